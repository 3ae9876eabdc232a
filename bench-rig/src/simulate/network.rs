//! The boards, and all that the network does to their frames.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::time::Duration;

use crateway_proto::describe::Description;
use crateway_proto::net::{
    ETHERNET_HEADER_BYTES, PROTOCOL_UDP, UDP_FRAME_HEADER_BYTES, UdpFrameHeader, ones_complement_sum,
};
use crateway_proto::target::Protocol;
use crateway_proto::time::Time;
use fastrand::Rng;
use zerocopy::IntoBytes;

use super::Tally;
use super::boards::{HOST, Model};
use crateway_emulator::Emulator;

/// E2Bus has no defence against a frame that is overtaken by one sent 2 ms later, since that may be a reset.
const MAX_RAW_OVERTAKING_MICROS: u64 = 1500;

/// Chances for each frame.
#[derive(Clone, Copy, Default)]
pub struct FrameFaults {
    loss: f64,
    burst: f64,
    duplication: f64,
    reordering: f64,
    /// Held back for up to 300 ms.
    straggling: f64,
    corruption: f64,
}

impl FrameFaults {
    pub fn only_loss(loss: f64) -> FrameFaults {
        FrameFaults { loss, ..FrameFaults::default() }
    }

    pub fn random(random: &mut Rng) -> FrameFaults {
        let mut pick = |choices: [f64; 4]| choices[random.usize(..4)];
        FrameFaults {
            loss: pick([0.0, 0.002, 0.02, 0.2]),
            burst: pick([0.0, 0.0, 0.0005, 0.003]),
            duplication: pick([0.0, 0.0, 0.01, 0.1]),
            reordering: pick([0.0, 0.0, 0.02, 0.2]),
            straggling: pick([0.0, 0.0, 0.001, 0.01]),
            corruption: pick([0.0, 0.0, 0.002, 0.03]),
        }
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Flight {
    due: Time,
    number: u64,
    board: usize,
    is_request: bool,
    /// The network made it.
    is_copy: bool,
    frame: Vec<u8>,
}

pub struct Attached {
    pub emulator: Box<dyn Emulator>,
    /// The parts of its log that the network's own copies caused.
    pub copied: Vec<Range<usize>>,
    model: Model,
    latency: Duration,
    /// Each way: until when all is lost, and when the last frame in order is due.
    outage_until: [Time; 2],
    last_due: [Time; 2],
    /// A switch that batches frames delivers them back to back, which provokes the resend races.
    batch_nanos: u64,
    timer: Time,
}

impl Attached {
    fn is_raw(&self) -> bool {
        self.model.protocol == Protocol::E2bus
    }

    fn print(&self, flight: &Flight) {
        let (mut description, start) =
            (Description::new(&|_| None), if self.is_raw() { ETHERNET_HEADER_BYTES } else { UDP_FRAME_HEADER_BYTES });
        (self.model.protocol.capabilities().describe)(&flight.frame[start..], flight.is_request, &mut description);
        let (way, copy) =
            (if flight.is_request { "to  " } else { "from" }, if flight.is_copy { " (copy)" } else { "" });
        println!(
            "{:12} board {}: {way} #{}{copy} {}",
            flight.due.0,
            flight.board,
            flight.number,
            description.lines.join("; ")
        );
    }
}

pub struct Network {
    pub boards: Vec<Attached>,
    pub faults: FrameFaults,
    flights: BinaryHeap<Reverse<Flight>>,
    ever_sent: u64,
    random: Rng,
    pub tally: Tally,
    pub is_traced: bool,
}

impl Network {
    pub fn new(boards: impl Iterator<Item = (Model, Box<dyn Emulator>)>, mut random: Rng) -> Network {
        let boards = boards.map(|(model, emulator)| Attached {
            emulator,
            copied: Vec::new(),
            model,
            latency: Duration::from_micros([3, 10, 10, 60, 400][random.usize(..5)]),
            outage_until: [Time::ZERO; 2],
            last_due: [Time::ZERO; 2],
            batch_nanos: [1, 20_000, 100_000][random.usize(..3)],
            timer: Time::NEVER,
        });
        Network {
            boards: boards.collect(),
            faults: FrameFaults::default(),
            flights: BinaryHeap::new(),
            ever_sent: 0,
            random,
            tally: Tally::default(),
            is_traced: false,
        }
    }

    pub fn transmit(&mut self, now: Time, frame: Vec<u8>) {
        match self.boards.iter().position(|attached| frame[..6] == attached.model.identity.mac.0) {
            Some(board) => self.carry(now, board, true, frame),
            None => (0..self.boards.len()).for_each(|board| self.carry(now, board, true, frame.clone())),
        }
    }

    fn happens(&mut self, chance: f64, what: &'static str) -> bool {
        let happens = chance > 0.0 && self.random.f64() < chance;
        if happens {
            self.tally.add(what, 1);
        }
        happens
    }

    fn carry(&mut self, now: Time, board: usize, is_request: bool, mut frame: Vec<u8>) {
        let (faults, way) = (self.faults, usize::from(is_request));
        if self.happens(faults.burst, "fault: bursts of loss") {
            self.boards[board].outage_until[way] = now + Duration::from_micros(1 << self.random.u8(6..21));
        }
        if now < self.boards[board].outage_until[way] || self.happens(faults.loss, "fault: frames lost singly") {
            return;
        }
        if !is_request && !self.boards[board].is_raw() && self.happens(faults.corruption, "fault: frames corrupted") {
            corrupt(&mut frame, &mut self.random);
        }
        if self.happens(faults.duplication, "fault: frames duplicated") {
            self.launch(now, board, is_request, true, frame.clone());
        }
        self.launch(now, board, is_request, false, frame);
    }

    fn launch(&mut self, now: Time, board: usize, is_request: bool, is_copy: bool, frame: Vec<u8>) {
        let attached = &mut self.boards[board];
        let last_due = &mut attached.last_due[usize::from(is_request)];
        *last_due = Time((now + attached.latency).0.next_multiple_of(attached.batch_nanos)).max(*last_due);
        let (mut due, is_raw) = (*last_due, attached.is_raw());
        if is_raw && due > now + attached.latency + Duration::from_nanos(attached.batch_nanos) {
            // A stall brings frames together that were sent far apart.
        } else if self.happens(self.faults.straggling, "fault: frames held back long") {
            due = due
                + Duration::from_micros(self.random.u64(..if is_raw { MAX_RAW_OVERTAKING_MICROS } else { 300_000 }));
        } else if self.happens(self.faults.reordering, "fault: frames reordered") {
            due = due + Duration::from_micros(self.random.u64(..200));
        }
        self.ever_sent += 1;
        self.flights.push(Reverse(Flight { due, number: self.ever_sent, board, is_request, is_copy, frame }));
    }

    /// From now on, frames one way wait until then, and keep their order.
    pub fn stall(&mut self, board: usize, is_request: bool, until: Time) {
        let last_due = &mut self.boards[board].last_due[usize::from(is_request)];
        *last_due = until.max(*last_due);
    }

    /// A path holds no frame across a reset.
    fn lose_requests(&mut self, board: usize) {
        self.flights.retain(|Reverse(flight)| flight.board != board || !flight.is_request);
    }

    pub fn reset(&mut self, now: Time, board: usize) {
        self.lose_requests(board);
        self.boards[board].emulator.reset();
        self.settle(now, board);
    }

    pub fn intrude(&mut self, now: Time, board: usize, request: &[u8]) {
        // On E2Bus another master begins with a reset.
        if self.boards[board].is_raw() {
            self.lose_requests(board);
        }
        self.with_board(now, board, |emulator, out| emulator.receive(now, request, out));
        self.settle(now, board);
    }

    fn with_board(&mut self, now: Time, board: usize, act: impl FnOnce(&mut dyn Emulator, crateway_emulator::Output)) {
        let mut replies = Vec::new();
        act(self.boards[board].emulator.as_mut(), &mut |frame| {
            replies.extend((frame[..6] == HOST.0.0).then(|| frame.to_vec()))
        });
        replies.into_iter().for_each(|frame| self.carry(now, board, false, frame));
    }

    pub fn settle(&mut self, now: Time, board: usize) {
        self.with_board(now, board, |emulator, out| emulator.settle(now, out));
        self.boards[board].timer = self.boards[board].emulator.next_timer();
    }

    /// Delivers what is due. The gateway's frames go to `arrive`, each with its board.
    pub fn advance(&mut self, now: Time, mut arrive: impl FnMut(usize, Vec<u8>)) {
        while self.flights.peek().is_some_and(|Reverse(flight)| flight.due <= now)
            && let Some(Reverse(flight)) = self.flights.pop()
        {
            if self.is_traced {
                self.boards[flight.board].print(&flight);
            }
            if !flight.is_request {
                arrive(flight.board, flight.frame);
                continue;
            }
            let logged = |attached: &mut Attached| attached.emulator.bus().log.as_ref().map_or(0, Vec::len);
            let before = logged(&mut self.boards[flight.board]);
            self.with_board(now, flight.board, |emulator, out| emulator.receive(now, &flight.frame, out));
            let attached = &mut self.boards[flight.board];
            let after = logged(attached);
            attached.copied.extend((flight.is_copy && !attached.model.runs_once).then_some(before..after));
            attached.timer = now;
        }
        for board in 0..self.boards.len() {
            if self.boards[board].timer <= now {
                self.settle(now, board);
            }
        }
    }

    pub fn next_timer(&self) -> Time {
        self.boards.iter().map(|attached| attached.timer).fold(self.next_arrival(), Time::min)
    }

    pub fn next_arrival(&self) -> Time {
        self.flights.peek().map_or(Time::NEVER, |Reverse(flight)| flight.due)
    }
}

/// Flips one bit where a checksum covers it: in the IP header, or in a payload that is given a UDP checksum.
fn corrupt(frame: &mut [u8], random: &mut Rng) {
    let Some((header, payload)) = UdpFrameHeader::split(frame) else { return };
    let pseudo_header = ones_complement_sum(
        u64::from(PROTOCOL_UDP) + u64::from(header.udp.length.get()),
        [header.ip.source, header.ip.destination].as_bytes(),
    );
    let checksum =
        !ones_complement_sum(ones_complement_sum(pseudo_header.into(), header.udp.as_bytes()).into(), payload);
    let (in_ip, in_payload) = (
        random.usize(ETHERNET_HEADER_BYTES..UDP_FRAME_HEADER_BYTES - 8),
        random.usize(UDP_FRAME_HEADER_BYTES..frame.len()),
    );
    // These two values mean that the sender left the checksum out.
    let at = if random.bool() || checksum == 0 || checksum == pseudo_header { in_ip } else { in_payload };
    frame[UDP_FRAME_HEADER_BYTES - 2..][..2].copy_from_slice(&checksum.to_be_bytes());
    frame[at] ^= 1 << random.u8(..8);
}
