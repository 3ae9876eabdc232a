//! One word from each of 4,096 boards on one subnet, none of which the hub has met.

use std::net::SocketAddrV4;
use std::time::Instant;

use anyhow::Result;
use crateway::{Board, Gateway, Job};
use crateway_emulator::Identity;
use crateway_emulator::ipbus2::{Build, Firmware};
use crateway_emulator::rack::{Rack, addresses};

use super::results::{Contender, Metric, QUEUE_XDP, Results};
use super::stage::{self, Stage};
use crate::network::{FIRST_BOARD, Network};

const BOARDS: usize = 4096;

#[derive(Clone, Copy)]
pub struct Case {
    live_every: usize,
    pub missed: Metric,
    time: Metric,
}

const fn case(live_every: usize, missed: &'static str, time: &'static str) -> Case {
    let boards = "4,096 emulated boards on one subnet";
    Case {
        live_every,
        missed: Metric { boards, name: missed, unit: "boards" },
        time: Metric { boards, name: time, unit: "ms" },
    }
}

pub const CASES: [Case; 2] = [
    case(1, "first contact: live boards not done", "first contact: until all have ended"),
    case(20, "first contact, 95% dead: live boards not done", "first contact, 95% dead: until all have ended"),
];

/// ControlHub is left out: the kernel's table of neighbours, which all namespaces share, holds 1,024.
pub fn measure(stage: &Stage, results: &mut Results) -> Result<()> {
    for case in CASES {
        let network = Network::create(1, 1500)?;
        let live = addresses(FIRST_BOARD, BOARDS).step_by(case.live_every).map(Identity::at);
        let rack = Rack::default().with(live, |identity| Firmware::new(identity, Build::with_ram(1)));
        let live_boards = rack.identities().count();
        let _rack = stage::attach(&network, rack)?;
        let _hub = stage.start_crateway("")?;
        let mut gateway = Gateway::connect_to(stage.socket())?;
        let began = Instant::now();
        let done = read_all(&mut gateway, addresses(FIRST_BOARD, BOARDS))?;
        results.record(case.time, Contender::named(QUEUE_XDP), began.elapsed().as_secs_f64() * 1e3);
        results.record(case.missed, Contender::named(QUEUE_XDP), (live_boards - done) as f64);
    }
    Ok(())
}

/// Returns how many reads were done.
fn read_all(gateway: &mut Gateway, boards: impl Iterator<Item = SocketAddrV4>) -> Result<usize> {
    let mut reports = Vec::new();
    for address in boards {
        let mut job = Job::new(&Board::new(&format!("ipbusudp-2.0://{address}"))?);
        job.read(0)?;
        while let Err(error) = gateway.submit(&job) {
            reports.push(gateway.wait(None).ok_or(error)?);
        }
    }
    reports.extend(std::iter::from_fn(|| gateway.wait(None)));
    Ok(reports.iter().filter(|report| report.outcome().is_success()).count())
}
