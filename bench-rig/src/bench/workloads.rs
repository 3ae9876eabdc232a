//! What every hub is put through.

use std::net::SocketAddrV4;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::driver::{BLOCK_BYTES, Driver, Front, Request};
use super::load::{self, Latencies};
use super::responder;
use super::results::Metric;
use crate::network;
use crate::process::Child;
use crateway_emulator::rack::addresses;

pub const RESPONDER: &str = "XDP responder";
pub const EMULATOR: &str = "emulator";
pub const CRATE_BOARDS: usize = 256;

pub const fn on_responder(name: &'static str, unit: &'static str) -> Metric {
    Metric { boards: RESPONDER, name, unit }
}

pub const fn on_emulator(name: &'static str, unit: &'static str) -> Metric {
    Metric { boards: EMULATOR, name, unit }
}

pub const MEMORY: Metric = on_responder("memory, 512 boards and clients", "MiB");
pub const IDLE_CPU: Metric = on_responder("CPU when idle", "% of a core");
pub const WORD_P50: Metric = on_responder("one word, p50", "µs");
pub const WORD_P99: Metric = on_responder("one word, p99", "µs");
pub const CRATE_RATE: Metric = on_responder("256 boards, one packet each in flight", "packets/s");
pub const CRATE_CPU: Metric = on_responder("256 boards, CPU per packet", "µs");
pub const FARM_CPU: Metric = on_responder("4,096 boards, CPU per packet", "µs");
pub const BLOCK_READ: Metric = on_responder("block read", "MB/s");
pub const BLOCK_WRITE: Metric = on_responder("block write", "MB/s");
pub const BEHIND_BULK: Metric = on_responder("one word behind a bulk load, p50", "µs");
pub const MONITORING_CPU: Metric = on_responder("CPU for 9,000 reads/s on 232 boards", "% of a core");
pub const EMULATED_WORD: Metric = on_emulator("one word, p50", "µs");
pub const EMULATED_CRATE_RATE: Metric = on_emulator("256 boards, one packet each in flight", "packets/s");
pub const EMULATED_READ: Metric = on_emulator("block read", "MB/s");
pub const EMULATED_WRITE: Metric = on_emulator("block write", "MB/s");
pub const LOSSY_READ: Metric = on_emulator("block read, 1% loss", "MB/s");
pub const LOSSY_WRITE: Metric = on_emulator("block write, 1% loss", "MB/s");
pub const LOSSY_WORD_P99: Metric = on_emulator("one word, p99, 1% loss", "µs");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Boards {
    Responder,
    Emulator,
    LossyEmulator,
}

/// One hub, one way into it, and one kind of board.
pub struct Trial<'a> {
    pub hub: &'a Child,
    pub front: Front,
    pub first: SocketAddrV4,
    pub duration: Duration,
    pub latencies: Option<Latencies>,
}

pub type Figures = Vec<(Metric, f64)>;

/// One load that every contender is given.
pub struct Workload {
    pub name: &'static str,
    pub boards: Boards,
    pub run: fn(&mut Trial) -> Result<Figures>,
}

/// Memory comes first, while the process is fresh.
pub static WORKLOADS: [Workload; 9] = [
    Workload { name: "memory", boards: Boards::Responder, run: memory_and_idleness },
    Workload { name: "word", boards: Boards::Responder, run: word },
    Workload { name: "crate", boards: Boards::Responder, run: whole_crate },
    Workload { name: "block", boards: Boards::Responder, run: |trial| trial.blocks([BLOCK_READ, BLOCK_WRITE]) },
    Workload { name: "behind", boards: Boards::Responder, run: behind_bulk },
    Workload { name: "monitoring", boards: Boards::Responder, run: monitoring },
    Workload { name: "farm", boards: Boards::Responder, run: |trial| Ok(vec![(FARM_CPU, trial.many_boards(4096)?.1)]) },
    Workload { name: "emulator", boards: Boards::Emulator, run: emulated },
    Workload { name: "loss", boards: Boards::LossyEmulator, run: lossy },
];

impl<'a> Trial<'a> {
    pub fn new(hub: &'a Child, front: &Front, boards: Boards, duration: Duration) -> Trial<'a> {
        let (front, first) = match boards {
            Boards::Responder => (front.clone(), responder::FIRST_BOARD),
            Boards::Emulator | Boards::LossyEmulator => (front.blocking(), network::FIRST_BOARD),
        };
        Trial { hub, front, first, duration, latencies: None }
    }

    fn driver(&self, boards: usize, request: Request) -> Result<Box<dyn Driver>> {
        self.front.driver(addresses(self.first, boards), request)
    }

    fn one_word(&self) -> Result<Latencies> {
        load::closed_loop(self.driver(1, Request::Word)?.as_mut(), 1, self.duration)
    }

    /// The share of a core that the hub used during `act`.
    fn cpu_share<R>(&self, act: impl FnOnce() -> Result<R>) -> Result<(f64, R)> {
        let before = self.hub.cpu_time();
        let began = Instant::now();
        let result = act()?;
        let elapsed = began.elapsed();
        Ok((self.hub.cpu_time().saturating_sub(before).as_secs_f64() / elapsed.as_secs_f64(), result))
    }

    /// Packets per second, and the hub's CPU per packet in µs.
    fn many_boards(&self, boards: usize) -> Result<(f64, f64)> {
        let mut driver = self.driver(boards, Request::Word)?;
        for slot in 0..boards {
            driver.round_trip(slot)?;
        }
        let (share, rate) =
            self.cpu_share(|| load::saturate(driver.as_mut(), boards, |elapsed| elapsed >= self.duration))?;
        Ok((rate, 1e6 * share / rate))
    }

    fn blocks(&self, metrics: [Metric; 2]) -> Result<Figures> {
        let measure = |(metric, request)| {
            let mut driver = self.driver(1, request)?;
            driver.round_trip(0)?;
            Ok((metric, load::saturate(driver.as_mut(), 1, |elapsed| elapsed >= self.duration)? * BLOCK_BYTES / 1e6))
        };
        metrics.into_iter().zip([Request::BlockRead, Request::BlockWrite]).map(measure).collect()
    }
}

fn memory_and_idleness(trial: &mut Trial) -> Result<Figures> {
    let connect = |board| trial.front.driver([board], Request::Word);
    let mut clients = addresses(trial.first, 512).map(connect).collect::<Result<Vec<_>>>()?;
    for _ in 0..20 {
        for client in &mut clients {
            client.round_trip(0)?;
        }
    }
    let memory = trial.hub.memory_bytes("VmRSS") as f64 / f64::from(1 << 20);
    std::thread::sleep(Duration::from_millis(50));
    let (share, ()) = trial.cpu_share(|| {
        std::thread::sleep(trial.duration);
        Ok(())
    })?;
    Ok(vec![(MEMORY, memory), (IDLE_CPU, 100.0 * share)])
}

fn word(trial: &mut Trial) -> Result<Figures> {
    let latencies = trial.latencies.insert(trial.one_word()?);
    Ok(vec![(WORD_P50, latencies.micros_at(0.5)), (WORD_P99, latencies.micros_at(0.99))])
}

fn whole_crate(trial: &mut Trial) -> Result<Figures> {
    let (rate, cpu) = trial.many_boards(CRATE_BOARDS)?;
    Ok(vec![(CRATE_RATE, rate), (CRATE_CPU, cpu)])
}

fn behind_bulk(trial: &mut Trial) -> Result<Figures> {
    // Two loads, so that there is no pause between one and the next.
    let mut bulk = trial.front.blocking().driver([trial.first], Request::BlockWrite)?;
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let loader = scope.spawn(|| {
            bulk.start(0)?;
            load::saturate(bulk.as_mut(), 1, |_| is_over.load(Ordering::Relaxed))
        });
        let latencies = trial.one_word();
        is_over.store(true, Ordering::Relaxed);
        loader.join().expect("the loader does not panic")?;
        Ok(vec![(BEHIND_BULK, latencies?.micros_at(0.5))])
    })
}

pub fn monitoring(trial: &mut Trial) -> Result<Figures> {
    const CONNECTIONS: usize = 462;
    let boards: Vec<_> = addresses(trial.first, 232).collect();
    let mut driver = trial.front.driver(boards.into_iter().cycle().take(CONNECTIONS), Request::Word)?;
    for slot in 0..CONNECTIONS {
        driver.round_trip(slot)?;
    }
    let (share, _) = trial.cpu_share(|| load::fixed_rate(driver.as_mut(), CONNECTIONS, 9000.0, trial.duration))?;
    Ok(vec![(MONITORING_CPU, 100.0 * share)])
}

fn emulated(trial: &mut Trial) -> Result<Figures> {
    let small =
        [(EMULATED_WORD, trial.one_word()?.micros_at(0.5)), (EMULATED_CRATE_RATE, trial.many_boards(CRATE_BOARDS)?.0)];
    Ok([&small[..], &trial.blocks([EMULATED_READ, EMULATED_WRITE])?].concat())
}

fn lossy(trial: &mut Trial) -> Result<Figures> {
    Ok([vec![(LOSSY_WORD_P99, trial.one_word()?.micros_at(0.99))], trial.blocks([LOSSY_READ, LOSSY_WRITE])?].concat())
}
