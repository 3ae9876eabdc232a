//! `crateway-rig qualify`: exact results, latency and rate on one board of the user's own.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use crateway::{Board, Change, Gateway, Job};
use serde_json::json;

use super::driver::{QueueDriver, Request};
use super::load;
use super::report::Machine;

const CLIENTS: u32 = 4;
const ADDS_IN_A_JOB: u32 = 16;

#[derive(Args)]
pub struct Arguments {
    /// The board's URI
    board: String,
    /// The first address of plain memory that nothing else uses. What it holds is overwritten
    #[arg(long, value_name = "ADDRESS", value_parser = crateway_text::parse_word)]
    scratch: u32,
    /// How many words that memory has
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(i64::from(CLIENTS)..=1 << 22))]
    words: u32,
    /// For each of the four parts
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// The report to write, as JSON
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    /// The gateway's job socket
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
}

struct Trial {
    board: Board,
    scratch: u64,
    words: u32,
    duration: Duration,
}

fn random_words(count: u32) -> Vec<u32> {
    (0..count).map(|_| fastrand::u32(..)).collect()
}

impl Trial {
    /// Runs `round` again and again on several connections at once, and returns how often in all.
    fn on_all_clients(&self, gateway: &Gateway, round: impl Fn(&mut Gateway, u32) -> Result<()> + Sync) -> Result<u64> {
        let connections = (0..CLIENTS).map(|_| gateway.try_clone()).collect::<Result<Vec<_>, _>>()?;
        let began = Instant::now();
        let work = |mut gateway: Gateway, client| -> Result<u64> {
            let mut rounds = 0;
            while began.elapsed() < self.duration {
                round(&mut gateway, client)?;
                rounds += 1;
            }
            Ok(rounds)
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = connections
                .into_iter()
                .zip(0..)
                .map(|(gateway, client)| scope.spawn(move || work(gateway, client)))
                .collect();
            threads.into_iter().map(|thread| thread.join().expect("a client does not panic")).sum()
        })
    }

    /// Each client writes blocks of any length to its own part, and reads them back.
    fn blocks(&self, gateway: &mut Gateway) -> Result<serde_json::Value> {
        let share = self.words / CLIENTS;
        let step = self.board.address_step();
        let rounds = self.on_all_clients(gateway, |gateway, client| {
            let address = self.scratch + u64::from(client * share) * step;
            let words = random_words(fastrand::u32(1..=share));
            let mut job = Job::new(&self.board);
            job.write_block(address, &words)?;
            job.verify(address, &words)?;
            gateway.run(&job)?.into_result()?;
            Ok(())
        })?;
        Ok(json!({ "verified": rounds }))
    }

    /// The sum shows any add that ran twice, or never.
    fn adds(&self, gateway: &mut Gateway) -> Result<serde_json::Value> {
        if !(self.board.target().protocol.capabilities().is_atomic)(Change::Add(1)) {
            return Ok("not tried, since the protocol has no atomic add".into());
        }
        gateway.write(&self.board, self.scratch, 0)?;
        let mut job = Job::new(&self.board);
        for _ in 0..ADDS_IN_A_JOB {
            job.modify(self.scratch, Change::Add(1)).map(drop)?;
        }
        let rounds = self.on_all_clients(gateway, |gateway, _| Ok(gateway.run(&job)?.into_result().map(drop)?))?;
        let adds = rounds * u64::from(ADDS_IN_A_JOB);
        let sum = gateway.read(&self.board, self.scratch)?;
        ensure!(sum == adds as u32, "{adds} adds were reported done, and the board has counted {sum}");
        Ok(json!({ "counted": adds }))
    }

    fn latency(&self, gateway: &mut Gateway) -> Result<serde_json::Value> {
        let address = self.scratch as u32;
        let boards = vec![(self.board.clone(), (address, None))];
        let mut driver = QueueDriver::new(gateway.try_clone()?, boards, Request::WordAt(address))?;
        let latencies = load::closed_loop(&mut driver, 1, self.duration)?;
        Ok(json!({ "p50_microseconds": latencies.micros_at(0.5), "p99_microseconds": latencies.micros_at(0.99) }))
    }

    fn rate(&self, gateway: &mut Gateway) -> Result<serde_json::Value> {
        let mut times = [Duration::ZERO; 2];
        let mut megabytes = 0.0;
        let mut read = vec![0; self.words as usize];
        while times[0] + times[1] < self.duration {
            let words = random_words(self.words);
            let began = Instant::now();
            gateway.write_block(&self.board, self.scratch, &words)?;
            let written = Instant::now();
            gateway.read_block_into(&self.board, self.scratch, &mut read)?;
            times = [times[0] + (written - began), times[1] + written.elapsed()];
            ensure!(read == words, "a block was read back wrong");
            megabytes += 4e-6 * f64::from(self.words);
        }
        let [write, read] = times.map(|time| megabytes / time.as_secs_f64());
        Ok(json!({ "write_megabytes_per_second": write, "read_megabytes_per_second": read }))
    }
}

type Part = fn(&Trial, &mut Gateway) -> Result<serde_json::Value>;

/// It stops at the first part that fails, and still writes the report.
pub fn run(arguments: &Arguments) -> Result<bool> {
    let board = Board::new(&arguments.board)?;
    let duration = Duration::from_secs(arguments.seconds);
    let trial = Trial { board, scratch: arguments.scratch.into(), words: arguments.words, duration };
    Job::new(&trial.board).read_block(trial.scratch, trial.words as usize)?;
    let mut gateway = arguments.socket.as_ref().map_or_else(Gateway::connect, Gateway::connect_to)?;
    let in_output = || arguments.output.display().to_string();
    let file = std::fs::File::create(&arguments.output).with_context(in_output)?;
    let mut report = json!({ "version": 1, "board": trial.board.uri(), "words": trial.words, "passed": true });
    let parts: [(&str, Part); 4] =
        [("blocks", Trial::blocks), ("adds", Trial::adds), ("latency", Trial::latency), ("rate", Trial::rate)];
    for (name, part) in parts {
        let result = part(&trial, &mut gateway);
        report["passed"] = result.is_ok().into();
        report[name] = result.unwrap_or_else(|error| json!({ "failure": format!("{error:#}") }));
        println!("{name}: {}", report[name]);
        if report["passed"] == false {
            break;
        }
    }
    let mut status: serde_json::Value = gateway.status_json().ok().and_then(|it| it.parse().ok()).unwrap_or_default();
    let mut boards = status["boards"].as_array().into_iter().flatten();
    report["counters"] = boards.find(|board| board["uri"] == report["board"]).cloned().unwrap_or_default();
    report["machine"] = json!(Machine::this_one(report["counters"]["link"].as_str().unwrap_or("unknown").to_owned()));
    // Other users' boards and programs stay out of a report that is to be sent in.
    for key in ["version", "workers", "interfaces", "drops"] {
        report["gateway"][key] = status[key].take();
    }
    serde_json::to_writer_pretty(file, &report).with_context(in_output)?;
    Ok(report["passed"] == true)
}
