//! The boards, and all that the network does to their frames.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::ops::Range;
use std::time::Duration;

use crateway_emulator::Emulator;
use crateway_emulator::rack::Direction::{self, FromBoard, ToBoard};
use crateway_proto::describe::Description;
use crateway_proto::net::{ETHERNET_HEADER_BYTES, Mac, UDP_FRAME_HEADER_BYTES};
use crateway_proto::target::Protocol;
use crateway_proto::time::Time;
use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::boards::{HOST, Model};
use super::faults::{FrameFaults, corrupt};
use super::switch::Switch;
use super::tally::Tally;
use super::timed_resets::TimedResets;

pub const SWITCH_DROPS: &str = "fault: frames that a full switch dropped";
/// E2Bus has no defence against a frame that is overtaken by one sent 2 ms later, since that may be a reset.
const MAX_RAW_OVERTAKING_MICROS: u64 = 1500;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Flight {
    due: Time,
    number: u64,
    board: usize,
    direction: Direction,
    /// The network made it.
    is_copy: bool,
    sent: Time,
    frame: Vec<u8>,
}

/// When a bus cycle ran.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub time: Time,
    /// On a clock that stands still while the gateway is stopped.
    pub gateway_time: Time,
    /// When the gateway sent the frame, if the board ran it as it came.
    pub sent: Option<Time>,
}

/// One board, and the state of the cable to it.
pub struct Attached {
    pub emulator: Box<dyn Emulator>,
    /// The parts of its log that the network's own copies caused.
    pub copied: Vec<Range<usize>>,
    /// One for each cycle in its log.
    pub moments: Vec<Moment>,
    pub timed_resets: Option<TimedResets>,
    /// Longer ones are lost on the way to it.
    pub longest_request: usize,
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

    fn cycles_logged(&mut self) -> usize {
        self.emulator.bus().log.as_ref().map_or(0, Vec::len)
    }

    fn print(&self, flight: &Flight) {
        let mut description = Description::new(&|_, _| None);
        let start = if self.is_raw() { ETHERNET_HEADER_BYTES } else { UDP_FRAME_HEADER_BYTES };
        (self.model.protocol.capabilities().describe)(&flight.frame[start..], flight.direction, &mut description);
        let way = if flight.direction == ToBoard { "to  " } else { "from" };
        let copy = if flight.is_copy { " (copy)" } else { "" };
        let Flight { due, board, number, .. } = flight;
        println!("{:12} board {board}: {way} #{number}{copy} {}", due.0, description.lines.join("; "));
    }
}

/// Carries frames between the gateway and the boards, on a clock that its owner keeps.
pub struct Network {
    pub boards: Vec<Attached>,
    pub faults: FrameFaults,
    /// Without one, the wire has no rate and no queue.
    pub switch: Option<Switch>,
    by_mac: FxHashMap<Mac, usize>,
    /// Replies that have passed their crate's uplink, and not yet the host's port.
    in_switch: BinaryHeap<Reverse<Flight>>,
    flights: BinaryHeap<Reverse<Flight>>,
    timers: BTreeSet<(Time, usize)>,
    ever_launched: u64,
    /// By the gateway and by the boards.
    pub frames_offered: u64,
    random: Rng,
    pub tally: Tally,
    pub is_traced: bool,
    /// Its owner keeps this up to date, if the gateway is ever stopped.
    pub gateway_time: Time,
}

impl Network {
    pub fn new(boards: impl Iterator<Item = (Model, Box<dyn Emulator>)>, mut random: Rng) -> Network {
        let attach = |(model, emulator)| Attached {
            emulator,
            copied: Vec::new(),
            moments: Vec::new(),
            timed_resets: None,
            longest_request: usize::MAX,
            model,
            latency: Duration::from_micros([3, 10, 10, 60, 400][random.usize(..5)]),
            outage_until: [Time::ZERO; 2],
            last_due: [Time::ZERO; 2],
            batch_nanos: [1, 20_000, 100_000][random.usize(..3)],
            timer: Time::NEVER,
        };
        let boards: Vec<Attached> = boards.map(attach).collect();
        Network {
            by_mac: boards.iter().enumerate().map(|(index, board)| (board.model.identity.mac, index)).collect(),
            boards,
            faults: FrameFaults::default(),
            switch: None,
            in_switch: BinaryHeap::new(),
            flights: BinaryHeap::new(),
            timers: BTreeSet::new(),
            ever_launched: 0,
            frames_offered: 0,
            random,
            tally: Tally::default(),
            is_traced: false,
            gateway_time: Time::ZERO,
        }
    }

    /// Gives all boards the same cable.
    pub fn make_even(&mut self, latency: Duration) {
        for board in &mut self.boards {
            board.latency = latency;
            board.batch_nanos = 1;
        }
    }

    pub fn transmit(&mut self, now: Time, frame: Vec<u8>) {
        let destination = frame.first_chunk().and_then(|&mac| self.by_mac.get(&Mac(mac)));
        match destination {
            Some(&board) => self.offer(now, board, ToBoard, frame),
            None => (0..self.boards.len()).for_each(|board| self.offer(now, board, ToBoard, frame.clone())),
        }
    }

    fn offer(&mut self, now: Time, board: usize, direction: Direction, frame: Vec<u8>) {
        self.frames_offered += 1;
        let flight =
            Flight { due: now, number: self.frames_offered, board, direction, is_copy: false, sent: now, frame };
        let Some(switch) = &mut self.switch else { return self.carry(now, flight) };
        let at_uplink = match direction {
            ToBoard => switch.pass_host_port(now, direction, &flight.frame),
            FromBoard => Some(now),
        };
        match at_uplink.and_then(|time| switch.pass_uplink(time, board, direction, &flight.frame)) {
            None => self.tally.add(SWITCH_DROPS, 1),
            Some(due) if direction == ToBoard => self.carry(now, Flight { due, ..flight }),
            Some(due) => self.in_switch.push(Reverse(Flight { due, ..flight })),
        }
    }

    fn pass_replies_to_host_port(&mut self, now: Time) {
        while let Some(flight) = pop_due(&mut self.in_switch, now) {
            match self.switch.as_mut().and_then(|switch| switch.pass_host_port(flight.due, FromBoard, &flight.frame)) {
                None => self.tally.add(SWITCH_DROPS, 1),
                Some(due) => self.carry(flight.due, Flight { due, ..flight }),
            }
        }
    }

    fn happens(&mut self, chance: f64, what: &'static str) -> bool {
        let happens = chance > 0.0 && self.random.f64() < chance;
        if happens {
            self.tally.add(what, 1);
        }
        happens
    }

    /// The flight is due when it leaves the last switch.
    fn carry(&mut self, now: Time, mut flight: Flight) {
        let faults = self.faults;
        let way = flight.direction as usize;
        if self.happens(faults.burst, "fault: bursts of loss") {
            self.boards[flight.board].outage_until[way] = now + Duration::from_micros(1 << self.random.u8(6..21));
        }
        let board = &self.boards[flight.board];
        let has_checksum = flight.direction == FromBoard && !board.is_raw();
        if now < board.outage_until[way] || self.happens(faults.loss, "fault: frames lost singly") {
            return;
        }
        if has_checksum && self.happens(faults.corruption, "fault: frames corrupted") {
            corrupt(&mut flight.frame, &mut self.random);
        }
        if self.happens(faults.duplication, "fault: frames duplicated") {
            self.launch(now, Flight { is_copy: true, ..flight.clone() });
        }
        self.launch(now, flight);
    }

    fn launch(&mut self, now: Time, flight: Flight) {
        let attached = &mut self.boards[flight.board];
        let last_due = &mut attached.last_due[flight.direction as usize];
        *last_due = Time((flight.due + attached.latency).0.next_multiple_of(attached.batch_nanos)).max(*last_due);
        let mut due = *last_due;
        let is_raw = attached.is_raw();
        if is_raw && due > now + attached.latency + Duration::from_nanos(attached.batch_nanos) {
            // A stall or a queue brings frames together that were sent far apart.
        } else if self.happens(self.faults.straggling, "fault: frames held back long") {
            let most_micros = if is_raw { MAX_RAW_OVERTAKING_MICROS } else { 300_000 };
            due = due + Duration::from_micros(self.random.u64(..most_micros));
        } else if self.happens(self.faults.reordering, "fault: frames reordered") {
            due = due + Duration::from_micros(self.random.u64(..200));
        }
        self.ever_launched += 1;
        self.flights.push(Reverse(Flight { due, number: self.ever_launched, ..flight }));
    }

    /// From now on, frames one way wait until then, and keep their order.
    pub fn stall(&mut self, board: usize, direction: Direction, until: Time) {
        let last_due = &mut self.boards[board].last_due[direction as usize];
        *last_due = until.max(*last_due);
    }

    /// A path holds no frame across a reset.
    fn lose_requests(&mut self, board: usize) {
        self.flights.retain(|Reverse(flight)| flight.board != board || flight.direction == FromBoard);
    }

    pub fn reset(&mut self, now: Time, board: usize) {
        self.lose_requests(board);
        self.boards[board].emulator.reset();
        self.boards[board].timed_resets.iter_mut().for_each(TimedResets::note_reset);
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
            replies.extend((frame[..6] == HOST.mac.0).then(|| frame.to_vec()))
        });
        let attached = &mut self.boards[board];
        let cycles = attached.cycles_logged();
        attached.moments.resize(cycles, Moment { time: now, gateway_time: self.gateway_time, sent: None });
        for reply in replies {
            if let Some(resets) = &mut self.boards[board].timed_resets {
                resets.note_reply(&reply);
            }
            self.offer(now, board, FromBoard, reply);
        }
    }

    pub fn settle(&mut self, now: Time, board: usize) {
        self.with_board(now, board, |emulator, out| emulator.settle(now, out));
        self.set_timer(board, self.boards[board].emulator.next_timer());
    }

    fn set_timer(&mut self, board: usize, timer: Time) {
        let old = std::mem::replace(&mut self.boards[board].timer, timer);
        self.timers.remove(&(old, board));
        if timer != Time::NEVER {
            self.timers.insert((timer, board));
        }
    }

    /// Delivers what is due. The gateway's frames go to `arrive`, each with its board.
    pub fn advance(&mut self, now: Time, mut arrive: impl FnMut(usize, Vec<u8>)) {
        self.pass_replies_to_host_port(now);
        while let Some(flight) = pop_due(&mut self.flights, now) {
            if self.is_traced {
                self.boards[flight.board].print(&flight);
            }
            match flight.direction {
                FromBoard => arrive(flight.board, flight.frame),
                ToBoard => self.deliver(now, &flight),
            }
        }
        let due: Vec<usize> =
            self.timers.iter().take_while(|(timer, _)| *timer <= now).map(|&(_, board)| board).collect();
        for board in due {
            self.settle(now, board);
        }
    }

    fn deliver(&mut self, now: Time, flight: &Flight) {
        if flight.frame.len() > self.boards[flight.board].longest_request {
            return;
        }
        if let Some(resets) = &mut self.boards[flight.board].timed_resets {
            if TimedResets::strikes_at(&flight.frame) {
                self.tally.add("fault: board resets at the wrap", 1);
                return self.reset(now, flight.board);
            }
            if let Some(reply) = resets.stale_reply_to(&flight.frame) {
                self.tally.add("fault: replies from before a reset", 1);
                self.offer(now, flight.board, FromBoard, reply);
            }
        }
        let before = self.boards[flight.board].cycles_logged();
        self.with_board(now, flight.board, |emulator, out| emulator.receive(now, &flight.frame, out));
        let attached = &mut self.boards[flight.board];
        let after = attached.cycles_logged();
        if !attached.model.runs_once {
            if flight.is_copy {
                attached.copied.push(before..after);
            }
            for moment in &mut attached.moments[before..after] {
                moment.sent = Some(flight.sent);
            }
        }
        self.set_timer(flight.board, now);
    }

    pub fn next_timer(&self) -> Time {
        self.timers.first().map_or(Time::NEVER, |&(timer, _)| timer).min(self.next_arrival())
    }

    pub fn next_arrival(&self) -> Time {
        let firsts = [self.flights.peek(), self.in_switch.peek()];
        firsts.into_iter().flatten().map(|Reverse(flight)| flight.due).min().unwrap_or(Time::NEVER)
    }
}

fn pop_due(flights: &mut BinaryHeap<Reverse<Flight>>, now: Time) -> Option<Flight> {
    flights.peek().filter(|Reverse(flight)| flight.due <= now)?;
    flights.pop().map(|Reverse(flight)| flight)
}
