//! Recordings of the E2Bus core.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use crateway_proto::net::Mac;
use crateway_proto::time::Time;
use serde::Deserialize;

use super::{Verdict, unhex};
use crateway_emulator::Emulator;
use crateway_emulator::e2bus::{Build, Core};

/// Long enough for every repeat and interrupt to show.
const LISTEN_FOR: Duration = Duration::from_millis(1);

#[derive(Deserialize)]
struct Recording {
    board_mac: String,
    host_mac: String,
    scenarios: Vec<Scenario>,
}

#[derive(Deserialize)]
struct Scenario {
    name: String,
    kind: String,
    cores: Vec<String>,
    steps: Vec<Step>,
}

#[derive(Deserialize)]
struct Step {
    #[serde(default)]
    note: String,
    irq_pins: Option<u8>,
    #[serde(default)]
    down: Vec<String>,
    #[serde(default)]
    bad_fcs: bool,
    #[serde(default)]
    then_sets: u16,
    expect: Observed,
}

#[derive(Debug, Default, PartialEq, Deserialize)]
struct Observed {
    acks: Vec<u16>,
    segments: Vec<Segment>,
    repeating: BTreeSet<u16>,
    irq: u8,
    bus_count: usize,
    bus: Option<Vec<String>>,
    #[serde(default)]
    query_replies: usize,
    dst: Option<String>,
}

#[derive(Debug, PartialEq, Deserialize)]
struct Segment {
    num: u16,
    set: u8,
    last: bool,
    words: String,
}

pub fn replay(document: serde_json::Value) -> Result<Vec<Verdict>> {
    let recording: Recording = serde_json::from_value(document)?;
    let mac = Mac(unhex(&recording.board_mac)?.try_into().ok().context("board_mac is not a MAC address")?);
    let run = |scenario: &Scenario| {
        scenario.cores.iter().try_for_each(|core| {
            let build = Build { is_ext: core == "ext", is_paced: true, ignores_timestamps: true, ..Build::default() };
            let mut replay = Replay {
                core: Core::new(mac, build),
                mac,
                host: &recording.host_mac,
                now: Time::ZERO,
                seen: HashSet::new(),
            };
            (1..).zip(&scenario.steps).try_for_each(|(number, step)| {
                replay.step(step).with_context(|| format!("{core}, step {number} ({:?})", step.note))
            })
        })
    };
    let verdict = |scenario: &Scenario| Verdict {
        name: scenario.name.clone(),
        result: (scenario.kind != "undefined").then(|| run(scenario)),
    };
    Ok(recording.scenarios.iter().map(verdict).collect())
}

struct Replay<'a> {
    core: Core,
    mac: Mac,
    host: &'a str,
    now: Time,
    /// Segments seen since the last RESET.
    seen: HashSet<u16>,
}

impl Replay<'_> {
    fn step(&mut self, step: &Step) -> Result<()> {
        self.core.bus().log = Some(Vec::new());
        self.core.interrupt_pins = step.irq_pins.unwrap_or(self.core.interrupt_pins);
        for frame in step.down.iter().filter(|_| !step.bad_fcs) {
            let resets = self.core.resets;
            self.core.receive(self.now, &unhex(frame)?, &mut |_| {});
            if self.core.resets != resets {
                self.seen.clear();
            }
        }
        let mut observed = Observed::default();
        let mut settled = Observed::default();
        self.listen(&mut observed)?;
        while self.core.paused_until() + LISTEN_FOR / 2 > self.now {
            self.now = self.now.max(self.core.paused_until());
            self.listen(&mut observed)?;
        }
        self.listen(&mut settled)?;
        observed.repeating = settled.repeating;
        observed.irq = settled.irq;
        let first = observed.segments.first().map_or(0, |segment| segment.num);
        observed.segments.sort_by_key(|segment| segment.num.wrapping_sub(first).wrapping_add(8) & 0x7fff);
        let cycles = self.core.bus().log.take().unwrap_or_default();
        let describe = |cycle: &crateway_emulator::bus::Cycle| {
            format!("{} {:08x} {:08x}", if cycle.is_write { 'W' } else { 'R' }, cycle.address, cycle.data)
        };
        observed.bus_count = cycles.len();
        observed.bus = step.expect.bus.as_ref().map(|_| cycles.iter().map(describe).collect());
        ensure!(observed == step.expect, "\n  observed {observed:x?}\n  recorded {:x?}", step.expect);
        self.run_empty_sets(step.then_sets)
    }

    fn listen(&mut self, observed: &mut Observed) -> Result<()> {
        let end = self.now + LISTEN_FOR;
        let mut frames = Vec::new();
        while self.now < end {
            self.core.settle(self.now, &mut |frame| frames.push(frame.to_vec()));
            self.now = self.core.next_timer().clamp(self.now + Duration::from_nanos(1), end);
        }
        frames.iter().try_for_each(|frame| self.observe(frame, observed))
    }

    fn observe(&mut self, frame: &[u8], observed: &mut Observed) -> Result<()> {
        ensure!(
            frame.len() >= 100 && frame[6..12] == self.mac.0 && frame[12..16] == [0xe2, 0xb5, 0, 1],
            "a frame has a wrong header"
        );
        observed.dst = Some(hex::encode(&frame[..6])).filter(|destination| destination != self.host);
        let mut rest = &frame[16..];
        loop {
            match *rest {
                [] | [0x51, ..] => return Ok(()),
                [0x59, lines, ..] => observed.irq = lines,
                [high @ 0x80..=0xff, low, ..] => observed.acks.push(u16::from_be_bytes([high & 0x7f, low])),
                [0x71, ..] => observed.query_replies += 1,
                [0x5a, set, _, _, count, 0, low, high, ref words @ ..] => {
                    let words = words
                        .as_chunks()
                        .0
                        .iter()
                        .take(count.into())
                        .map(|&word| format!("{:08x}", u32::from_le_bytes(word)));
                    let segment = Segment {
                        num: u16::from_be_bytes([high & 0x7f, low]),
                        set,
                        last: high >= 0x80,
                        words: words.collect::<Vec<_>>().join(" "),
                    };
                    observed.repeating.insert(segment.num);
                    if self.seen.insert(segment.num) {
                        observed.segments.push(segment);
                    }
                    return Ok(());
                }
                _ => bail!("a frame has an unknown record"),
            }
            rest = &rest[2..];
        }
    }

    fn run_empty_sets(&mut self, count: u16) -> Result<()> {
        let header = [&self.mac.0[..], &unhex(self.host)?, &[0xe2, 0xb5, 0, 1]].concat();
        for number in 1..=count {
            let set = [&header[..], &[0x5a], &number.to_be_bytes(), &[0, 0xff, 0xff, 0xff, 0xef], &[0; 36]].concat();
            let ack = [&header[..], &(0x8000 | (number - 1)).to_be_bytes(), &[0, 0, 0x51]].concat();
            for frame in [set, ack] {
                self.now = self.now + LISTEN_FOR;
                self.core.receive(self.now, &frame, &mut |_| {});
                self.core.settle(self.now, &mut |_| {});
            }
        }
        Ok(())
    }
}
