//! Recordings of the IPbus 2.0 reference firmware.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::{Context, Result, bail, ensure};
use crateway_proto::time::Time;
use serde::Deserialize;

use super::{Verdict, unhex};
use crateway_emulator::bus::{Cycle, Fault};
use crateway_emulator::ipbus2::{Build, Firmware};
use crateway_emulator::{Emulator, Identity};

#[derive(Deserialize)]
struct Recording {
    board: BoardSection,
    scenarios: Vec<Scenario>,
}

#[derive(Deserialize)]
struct BoardSection {
    mac: String,
    ip: Ipv4Addr,
    udp_port: u16,
}

#[derive(Deserialize)]
struct Scenario {
    name: String,
    config: Config,
    steps: Vec<Step>,
}

#[derive(Deserialize)]
struct Config {
    buffers: usize,
    buffer_bytes: usize,
    first_id: u16,
    rarp: bool,
}

#[derive(Deserialize)]
struct Step {
    op: String,
    #[serde(default)]
    note: String,
    #[serde(default)]
    frames: Vec<String>,
    #[serde(default)]
    bad_fcs: bool,
    expect: Vec<Expected>,
    bus: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Expected {
    hex: String,
    #[serde(default)]
    ignore: Vec<(usize, usize)>,
}

pub fn replay(document: serde_json::Value) -> Result<Vec<Verdict>> {
    let Recording { board, scenarios } = serde_json::from_value(document)?;
    let mac = board.mac.parse().map_err(anyhow::Error::msg)?;
    let identity = Identity { mac, address: SocketAddrV4::new(board.ip, board.udp_port) };
    Ok(scenarios
        .into_iter()
        .map(|scenario| Verdict { result: Some(run(identity, &scenario)), name: scenario.name })
        .collect())
}

fn run(identity: Identity, scenario: &Scenario) -> Result<()> {
    let Config { buffers, buffer_bytes, first_id, rarp } = scenario.config;
    ensure!((1..=256).contains(&buffers) && (128..=8192).contains(&buffer_bytes), "no firmware has such buffers");
    let mut board =
        Firmware::new(identity, Build { buffers, buffer_bytes, first_id, uses_rarp: rarp, ..Build::default() });
    for (number, step) in (1..).zip(&scenario.steps) {
        run_step(&mut board, step).with_context(|| format!("step {number} ({:?})", step.note))?;
    }
    Ok(())
}

fn run_step(board: &mut Firmware, step: &Step) -> Result<()> {
    let mut sent = Vec::new();
    let out = &mut |frame: &[u8]| sent.push(frame.to_vec());
    board.bus().log = Some(Vec::new());
    match step.op.as_str() {
        "send" if step.bad_fcs => step.frames.iter().for_each(|_| board.receive_corrupt()),
        "send" => {
            step.frames.iter().try_for_each(|frame| unhex(frame).map(|frame| board.receive(Time::ZERO, &frame, out)))?
        }
        "reset" => board.reset(),
        "hold_bus" => board.bus().is_held = true,
        "release_bus" => board.bus().is_held = false,
        other => bail!("unknown op {other:?}"),
    }
    board.settle(Time::ZERO, out);
    ensure!(sent.len() == step.expect.len(), "{} frames were sent, and {} recorded", sent.len(), step.expect.len());
    for (frame, expected) in sent.iter().zip(&step.expect) {
        let recorded = unhex(&expected.hex)?;
        let is_ignored = |at: usize| expected.ignore.iter().any(|&(start, length)| at >= start && at - start < length);
        let differs =
            (0..recorded.len().max(frame.len())).find(|&at| frame.get(at) != recorded.get(at) && !is_ignored(at));
        if let Some(at) = differs {
            bail!("byte {at} differs\n  sent     {}\n  recorded {}", hex::encode(frame), hex::encode(recorded));
        }
    }
    let cycles: Vec<_> =
        board.bus().log.iter().flatten().filter(|cycle| cycle.fault != Some(Fault::Timeout)).map(describe).collect();
    if let Some(recorded) = step.bus.as_ref().filter(|&recorded| *recorded != cycles) {
        bail!("the bus saw {cycles:?}, and {recorded:?} was recorded");
    }
    Ok(())
}

fn describe(cycle: &Cycle) -> String {
    let Cycle { is_write, address, data, fault } = cycle;
    match (is_write, fault.is_some()) {
        (false, false) => format!("R {address:08x} {data:08x}"),
        (false, true) => format!("R {address:08x} -------- err"),
        (true, false) => format!("W {address:08x} {data:08x}"),
        (true, true) => format!("W {address:08x} {data:08x} err"),
    }
}
