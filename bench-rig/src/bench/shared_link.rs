//! Blocks to and from many boards through one real switch port, and one word to another board meanwhile.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crateway_emulator::ipbus2::Build;
use crateway_emulator::rack::{Rack, addresses};

use super::driver::{Driver, Front, Request};
use super::hubs::{PORT, RAISED_TIMEOUT};
use super::load::Latencies;
use super::results::{CONTROLHUB, Contender, Metric, OF_LINK, OF_SHARE, PORT_XDP, QUEUE_XDP, Results};
use super::stage::{self, Stage};
use crate::network::{Bridge, FIRST_BOARD, Network, Shape};
use crate::process::Child;
use crate::simulate::loads::Transfer;

const MEGABITS: u32 = 100;
const MOST_BOARDS: usize = 256;
const BLOCK_WORDS: u32 = 4096;
/// Together about the 60 packets that uHAL sends ahead.
const BLOCKS_AHEAD: usize = 5;
const DEEP_BUFFER: usize = 16 << 20;

const fn metric(name: &'static str, unit: &'static str) -> Metric {
    Metric { boards: "emulator behind 100 Mb/s", name, unit }
}

pub const FAILED_CASES: Metric = metric("cases in which a job failed", "cases");
pub const LEAST_USE: Metric = metric("data, in the worst case", OF_LINK);
pub const MOST_DROPPED: Metric = metric("frames dropped, in the worst case", "%");
pub const LEAST_SHARE: Metric = metric("the board that got least, in the worst case", OF_SHARE);

pub struct Case {
    transfer: Transfer,
    pub boards: usize,
    buffer_bytes: usize,
    pub use_of_link: Metric,
    /// Only with the deep buffer.
    pub word_p99: Option<Metric>,
}

pub static CASES: LazyLock<Vec<Case>> = LazyLock::new(|| {
    let mut cases = Vec::new();
    for (transfer, verb) in [(Transfer::Read, "read"), (Transfer::Write, "write")] {
        for boards in [1, 12, 48, MOST_BOARDS] {
            for (buffer_bytes, buffer) in [(64 << 10, "64 kB"), (1 << 20, "1 MB"), (DEEP_BUFFER, "16 MB")] {
                let name = format!("{verb} × {boards}, {buffer}");
                let word_p99 = metric(format!("one word beside {name}, p99").leak(), "µs");
                let word_p99 = (buffer_bytes == DEEP_BUFFER).then_some(word_p99);
                cases.push(Case {
                    transfer,
                    boards,
                    buffer_bytes,
                    use_of_link: metric(name.leak(), OF_LINK),
                    word_p99,
                });
            }
        }
    }
    cases
});

struct Measured {
    use_of_link: f64,
    least_share: f64,
    word_p99: f64,
}

pub fn measure(stage: &Stage, results: &mut Results) -> Result<()> {
    let network = Network::create(1, 1500)?;
    let bridge = Bridge::insert(&network, 1)?;
    let mut rack = Rack::ipbus2(FIRST_BOARD, MOST_BOARDS + 1, Build::with_ram(BLOCK_WORDS));
    stage::fill_ram(&mut rack, BLOCK_WORDS)?;
    let _rack = stage::attach(&network, rack)?;
    let mut run = |contender, front, start: &dyn Fn() -> Result<Child>| {
        run_cases(stage, &bridge, &front, start, &mut |metric, value| results.record(metric, contender, value))
    };
    run(Contender::named(QUEUE_XDP), stage.queue(), &|| stage.start_crateway(""))?;
    run(Contender::named(PORT_XDP), Front::Port(PORT), &|| stage.start_crateway(""))?;
    if stage.controlhub.is_some() {
        for (tuning, timeout) in [("stock timeout", None), ("raised timeout", Some(RAISED_TIMEOUT))] {
            let contender = Contender { name: CONTROLHUB, tuning: Some(tuning) };
            run(contender, Front::Port(PORT), &|| stage.start_controlhub(timeout))?;
        }
    }
    Ok(())
}

/// A case in which a job fails counts as no data, and as a word that took as long as the case.
fn run_cases(
    stage: &Stage,
    bridge: &Bridge,
    front: &Front,
    start_hub: &dyn Fn() -> Result<Child>,
    record: &mut dyn FnMut(Metric, f64),
) -> Result<()> {
    let mut hub = None;
    let mut failed_cases = 0.0;
    let mut least_use = f64::MAX;
    let mut most_dropped = 0.0_f64;
    let mut least_share = f64::MAX;
    for case in CASES.iter().filter(|case| !stage.is_quick || (case.boards == 12 && case.word_p99.is_some())) {
        bridge.shape(Shape { megabits: MEGABITS, buffer_bytes: case.buffer_bytes })?;
        let running = hub.take().map_or_else(start_hub, Ok)?;
        let began = Instant::now();
        let measured = match run_case(case, front) {
            Ok(measured) => {
                hub = Some(running);
                measured
            }
            Err(error) => {
                eprintln!("{}: {error}", case.use_of_link.name);
                failed_cases += 1.0;
                Measured { use_of_link: 0.0, least_share: 0.0, word_p99: began.elapsed().as_secs_f64() * 1e6 }
            }
        };
        record(case.use_of_link, 100.0 * measured.use_of_link);
        if let Some(metric) = case.word_p99 {
            record(metric, measured.word_p99);
        }
        least_use = least_use.min(measured.use_of_link);
        least_share = least_share.min(measured.least_share);
        most_dropped = most_dropped.max(bridge.frame_counts()?.dropped_share());
    }
    record(FAILED_CASES, failed_cases);
    record(LEAST_USE, 100.0 * least_use);
    record(MOST_DROPPED, 100.0 * most_dropped);
    record(LEAST_SHARE, 100.0 * least_share);
    Ok(())
}

fn run_case(case: &Case, front: &Front) -> Result<Measured> {
    let request = match case.transfer {
        Transfer::Read => Request::ShortRead(BLOCK_WORDS),
        Transfer::Write => Request::ShortWrite(BLOCK_WORDS),
    };
    let mut bulk = front.driver(addresses(FIRST_BOARD, case.boards), request)?;
    let mut word = front.driver(addresses(FIRST_BOARD, MOST_BOARDS + 1).last(), Request::Word)?;
    word.round_trip(0)?;
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let words = scope.spawn(|| poll_until(word.as_mut(), &is_over));
        let loaded = load(bulk.as_mut(), case.boards);
        is_over.store(true, Relaxed);
        let latencies = words.join().expect("polling does not panic");
        let (bytes_per_second, least_share) = loaded?;
        let capacity = f64::from(MEGABITS) * 1e6 / 8.0 * case.transfer.best_share();
        Ok(Measured { use_of_link: bytes_per_second / capacity, least_share, word_p99: latencies?.micros_at(0.99) })
    })
}

fn poll_until(driver: &mut dyn Driver, is_over: &AtomicBool) -> Result<Latencies> {
    let mut latencies = Latencies::default();
    while !is_over.load(Relaxed) {
        // Without the pause, quick answers would take a part of the link worth counting.
        std::thread::sleep(Duration::from_millis(2));
        let sent = Instant::now();
        driver.round_trip(0)?;
        latencies.record(sent.elapsed());
    }
    Ok(latencies)
}

/// Returns the bytes per second from the first request to the last reply, and the smallest share of them.
fn load(driver: &mut dyn Driver, boards: usize) -> Result<(f64, f64)> {
    // Half a second's worth, or enough for a fair share to be several blocks.
    let blocks = (4 * boards).max(360);
    let began = Instant::now();
    for number in 0..BLOCKS_AHEAD * boards {
        driver.start(number % boards)?;
    }
    let mut ended = vec![0_u32; boards];
    for _ in 0..blocks {
        let board = driver.finish(None)?.context("no reply")?;
        ended[board] += 1;
        driver.start(board)?;
    }
    for _ in 0..BLOCKS_AHEAD * boards {
        driver.finish(None)?.map(drop).context("no reply")?;
    }
    let bytes = (blocks + BLOCKS_AHEAD * boards) * 4 * BLOCK_WORDS as usize;
    let least = ended.into_iter().min().unwrap_or(0);
    Ok((bytes as f64 / began.elapsed().as_secs_f64(), f64::from(least) * boards as f64 / blocks as f64))
}
