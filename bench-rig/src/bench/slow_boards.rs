//! A block write to one board that takes long over each datagram, with the one setting that says so.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use crateway_emulator::ipbus2::Build;
use crateway_emulator::rack::{Direction, Rack};
use crateway_emulator::slow::Process;
use crateway_proto::ipbus2::wire::parse_control_header;
use crateway_proto::net::{ArpFrame, UDP_FRAME_HEADER_BYTES};

use super::driver::{Front, Request};
use super::hubs::PORT;
use super::results::{CONTROLHUB, Contender, Metric, PORT_XDP, Results};
use super::stage::{self, Stage};
use crate::network::{FIRST_BOARD, Network};

const PACKETS: u32 = 8;
/// So many full packets of uHAL's.
const WORDS: u32 = PACKETS * 343;

#[derive(Clone, Copy)]
pub struct Case {
    takes: Duration,
    pub datagrams: Metric,
    pub repeats: Metric,
}

const fn case(milliseconds: u64, datagrams: &'static str, repeats: &'static str) -> Case {
    let boards = "one slow emulated board";
    Case {
        takes: Duration::from_millis(milliseconds),
        datagrams: Metric { boards, name: datagrams, unit: "for each packet needed" },
        repeats: Metric { boards, name: repeats, unit: "packets" },
    }
}

pub const CASES: [Case; 3] = [
    case(1, "1 ms: datagrams", "1 ms: data sent twice"),
    case(15, "15 ms: datagrams", "15 ms: data sent twice"),
    case(100, "100 ms: datagrams", "100 ms: data sent twice"),
];

#[derive(Default)]
struct Seen {
    datagrams: u32,
    ids: HashSet<u16>,
    repeats: u32,
}

impl Seen {
    fn note(&mut self, frame: &[u8]) {
        self.datagrams += 1;
        if let Some((_, id)) = frame.get(UDP_FRAME_HEADER_BYTES..).and_then(parse_control_header) {
            self.repeats += u32::from(!self.ids.insert(id));
        }
    }
}

pub fn measure(stage: &Stage, results: &mut Results) -> Result<()> {
    for case in &CASES[..if stage.is_quick { 1 } else { CASES.len() }] {
        for name in [PORT_XDP].into_iter().chain(stage.controlhub.as_ref().map(|_| CONTROLHUB)) {
            let network = Network::create(1, 1500)?;
            let rack = Rack::ipbus2(FIRST_BOARD, 1, Build::default()).slowed(|| Process::taking(case.takes));
            let rack = stage::attach(&network, rack)?;
            let _hub = match name {
                CONTROLHUB => stage.start_controlhub(Some(Duration::from_secs(1)))?,
                _ => stage.start_crateway("[[board]]\nmatch = '*'\ntimeout = '1s'")?,
            };
            // The opening is not counted.
            Front::Port(PORT).driver([FIRST_BOARD], Request::ShortWrite(1))?.round_trip(0)?;
            let seen = Arc::new(Mutex::new(Seen::default()));
            let counter = seen.clone();
            let count = move |_, direction, frame: &mut Vec<u8>| {
                if direction == Direction::ToBoard && ArpFrame::parse(frame).is_none() {
                    counter.lock().expect("nothing panics while it is held").note(frame);
                }
                true
            };
            rack.with(|rack| rack.set_tamper(Some(Box::new(count))));
            Front::Port(PORT).driver([FIRST_BOARD], Request::ShortWrite(WORDS))?.round_trip(0)?;
            let seen = seen.lock().expect("nothing panics while it is held");
            results.record(case.datagrams, Contender::named(name), f64::from(seen.datagrams) / f64::from(PACKETS));
            results.record(case.repeats, Contender::named(name), seen.repeats.into());
        }
    }
    Ok(())
}
