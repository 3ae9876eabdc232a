//! Workloads for E2Bus boards, which have no rival to run against.

use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crateway::{Board, Gateway};

use super::driver::{Driver, QueueDriver, Request};
use super::load::{self, Latencies};
use super::results::Metric;
use super::workloads::{CRATE_BOARDS, Figures};
use crate::network::{BOARD_INTERFACE, FIRST_MAC, GATEWAY_INTERFACE, Network};
use crateway_emulator::bus::e2bus_map as map;
use crateway_emulator::e2bus::Build;
use crateway_emulator::rack::{self, Direction, Rack, RunningRack};

const fn on_e2bus(name: &'static str, unit: &'static str) -> Metric {
    Metric { boards: "E2Bus emulator", name, unit }
}

pub const PACED_SETS: Metric = on_e2bus("one paced E2Bus board, one-word sets", "sets/s");
pub const PACED_READ: Metric = on_e2bus("one paced E2Bus board, block read", "MB/s");
pub const CRATE_SETS: Metric = on_e2bus("256 E2Bus boards, one set each in flight", "sets/s");
const INTERRUPT_P50: Metric = on_e2bus("interrupt frame to subscriber, p50", "µs");
const INTERRUPT_P99: Metric = on_e2bus("interrupt frame to subscriber, p99", "µs");

const BLOCK_WORDS: u32 = 1 << 16;
/// Enough one-word jobs to keep a board's window full.
const JOBS_AHEAD: usize = 64;

fn word_at(board: usize, index: u32) -> u32 {
    (board as u32) << 16 | (index % map::RAM_WORDS)
}

/// The first board is paced; a crate of unpaced ones follows, and then the one that interrupts.
pub fn measure(network: &Network, socket: &Path, duration: Duration) -> Result<Figures> {
    let macs: Vec<_> = rack::macs(FIRST_MAC, CRATE_BOARDS + 2).collect();
    let mut rack = Rack::default().with_e2bus(macs[0], 1, Build { is_paced: true, ..Build::default() });
    rack = rack.with_e2bus(macs[1], CRATE_BOARDS + 1, Build::default());
    for board in 0..macs.len() {
        let is_filled =
            (0..map::RAM_WORDS).all(|index| rack.bus(board).write(map::RAM + index, word_at(board, index)).is_ok());
        ensure!(is_filled, "the emulator lacks its RAM");
    }
    let rack = network.boards.run(|| RunningRack::on_interface(rack, BOARD_INTERFACE))?;
    let board = |index: usize| Board::new(&format!("e2bus://{GATEWAY_INTERFACE}/{}", macs[index]));
    let connect = || -> Result<Gateway> {
        let mut gateway = Gateway::connect_to(socket)?;
        gateway.set_spin(Duration::ZERO);
        Ok(gateway)
    };
    let rate = |boards: Vec<usize>, words: u32| -> Result<f64> {
        let expected = |board| Some((0..words).map(|index| word_at(board, index)).collect());
        let slots = boards.iter().map(|&index| Ok((board(index)?, (map::RAM, expected(index)))));
        let mut driver = QueueDriver::new(connect()?, slots.collect::<Result<_>>()?, Request::BlockRead)?;
        for slot in 0..boards.len() {
            driver.round_trip(slot)?;
        }
        load::saturate(&mut driver, boards.len(), |elapsed| elapsed >= duration)
    };
    let mut figures = vec![
        (PACED_SETS, rate(vec![0; JOBS_AHEAD], 1)?),
        (PACED_READ, rate(vec![0; 2], BLOCK_WORDS)? * 4.0 * f64::from(BLOCK_WORDS) / 1e6),
        (CRATE_SETS, rate((1..=CRATE_BOARDS).collect(), 1)?),
    ];
    let latencies = interrupts(&rack, connect()?, &board(CRATE_BOARDS + 1)?, duration)?;
    figures.extend([(INTERRUPT_P50, latencies.micros_at(0.5)), (INTERRUPT_P99, latencies.micros_at(0.99))]);
    ensure!(rack.with(|rack| rack.provocations()) == 0, "the gateway provoked a bug of the E2Bus core");
    Ok(figures)
}

/// A board repeats its interrupt while a line is high. Each frame is timed from before it is sent.
fn interrupts(rack: &RunningRack, mut gateway: Gateway, board: &Board, duration: Duration) -> Result<Latencies> {
    const INTERRUPT_RECORD: [u8; 2] = [0x59, 1];
    let (sender, departures) = mpsc::channel();
    let note_departure = move |_, direction, frame: &mut Vec<u8>| {
        if direction == Direction::FromBoard && frame.get(16..18) == Some(&INTERRUPT_RECORD) {
            let _ = sender.send(Instant::now());
        }
        true
    };
    rack.with(|rack| rack.set_tamper(Some(Box::new(note_departure))));
    gateway.subscribe(board)?;
    gateway.write(board, u64::from(map::INTERRUPT_LINES), 1)?;
    let mut latencies = Latencies::default();
    let began = Instant::now();
    while latencies.0.is_empty() || began.elapsed() < duration {
        let interrupt = gateway.wait_interrupt(Some(Duration::from_secs(20))).context("no interrupt came")?;
        ensure!((interrupt.value, interrupt.lost) == (1, 0), "an interrupt was wrong or lost");
        latencies.record(departures.try_recv().context("an interrupt came unsent")?.elapsed());
    }
    Ok(latencies)
}
