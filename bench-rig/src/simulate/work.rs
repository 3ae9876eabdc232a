//! What clients ask for, and what they are told. Every operation has a range of addresses to itself,
//! so each bus cycle names its operation.

use std::ops::Range;
use std::time::Duration;

use crateway::{Cause, Outcome};
use crateway_proto::job::Stride;
use crateway_proto::target::Protocol;
use crateway_proto::time::Time;
use fastrand::Rng;

use super::boards::Model;
use crateway_emulator::bus::{Bus, Slave};

pub const RANGE_WORDS: u32 = 4096;
/// This word of every range gives a bus error.
const FAILS_AT: u32 = RANGE_WORDS / 2;
/// A test passes, and a wait ends, below these.
pub const TEST_BOUND: u32 = 0xf000_0000;
pub const WAIT_BOUND: u32 = 0x4000_0000;

pub fn witness_bus(seed: u32) -> Bus {
    let mut bus = Bus::default();
    bus.add(0, 1 << 30, Slave::Witness { state: seed, period: RANGE_WORDS, fails_at: FAILS_AT });
    bus.log = Some(Vec::new());
    bus
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    Add,
    Test,
    Wait,
    Pause,
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub kind: Kind,
    pub stride: Stride,
    /// In words.
    pub address: u32,
    pub count: u32,
    /// None if its client died first.
    pub told: Option<Told>,
}

#[derive(Clone, Debug)]
pub struct Told {
    pub outcome: Outcome,
    pub cause: Option<Cause>,
    pub words: Vec<u32>,
    pub value: Option<u32>,
    /// Of a block that failed: the words that were transferred, if the client is told.
    pub transferred: Option<u32>,
}

impl Operation {
    pub fn address_of(&self, word: u32) -> u32 {
        match self.stride {
            Stride::Fixed => self.address,
            Stride::Falling => self.address - word,
            _ => self.address + word,
        }
    }

    /// What a write writes, or an add adds.
    pub fn data(&self, word: u32) -> u32 {
        (self.address ^ word << 20).wrapping_mul(0x9e37_79b9)
    }

    /// How long a pause lasts.
    pub fn pause(&self) -> Duration {
        Duration::from_micros((self.data(0) >> 26).into())
    }

    pub fn has_effects(&self) -> bool {
        matches!(self.kind, Kind::Write | Kind::Add) || self.stride == Stride::Fixed
    }
}

/// What kind of job is wanted.
#[derive(Clone, Copy, Debug)]
pub struct Purpose {
    pub client: usize,
    pub board: usize,
    /// It comes after the faults, and must succeed.
    pub is_final: bool,
    /// It goes through the ControlHub port, so it is only what one raw IPbus packet can hold.
    pub is_packet: bool,
}

/// One simulated job, and what its client was told of it.
#[derive(Clone, Debug)]
pub struct Work {
    /// Its place among all the jobs of its run.
    pub number: usize,
    pub operations: Vec<Operation>,
    /// Runs of them that are groups.
    pub groups: Vec<Range<usize>>,
    pub is_pipelined: bool,
    pub is_repeatable: bool,
    pub timeout: Option<Duration>,
    /// It is a timing message, which must leave by then or not at all.
    pub not_after: Option<Time>,
    /// When its client cancelled it or died, with time that the gateway was stopped left out.
    pub given_up_at: Option<Time>,
    /// For so long its client, on another host, had no connection.
    pub cut_off_for: Duration,
    pub purpose: Purpose,
    /// With time that the gateway was stopped left out.
    pub submitted: Time,
    pub ended: Option<(Time, Outcome)>,
    /// The jobs with lower numbers were submitted before its client knew how it ended.
    pub unknown_to_jobs_before: usize,
}

/// Which faults a run has. The fewer they are, the more the checker can demand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Regime {
    AllFaults,
    /// Every board keeps answering: there are only single losses, queues, and stalls of the gateway.
    BoardsAnswer,
    /// Boards are reset, and nothing else happens.
    OnlyResets,
}

/// Of one run: how likely each kind of job is.
pub struct JobMix {
    long_blocks: f64,
    bus_errors: f64,
    deadlines: f64,
    groups: f64,
    messages: f64,
    may_hang_boards: bool,
    /// For each board.
    ranges_used: Vec<u32>,
}

impl JobMix {
    pub fn new(boards: usize, random: &mut Rng) -> JobMix {
        let mut pick = |choices: [f64; 4]| choices[random.usize(..4)];
        JobMix {
            long_blocks: pick([0.0, 0.002, 0.01, 0.05]),
            bus_errors: pick([0.0, 0.002, 0.02, 0.1]),
            deadlines: pick([0.0, 0.0, 0.02, 0.3]),
            groups: pick([0.0, 0.02, 0.2, 0.6]),
            messages: pick([0.0, 0.0, 0.02, 0.2]),
            may_hang_boards: true,
            ranges_used: vec![0; boards],
        }
    }

    /// For a run in which no job should end as unknown.
    pub fn make_patient(&mut self) {
        self.deadlines = 0.0;
        self.may_hang_boards = false;
    }

    pub fn invent(&mut self, number: usize, purpose: Purpose, model: &Model, now: Time, random: &mut Rng) -> Work {
        let Purpose { is_final, is_packet, .. } = purpose;
        let length = [1, 1, 1, 2, 3, 6][random.usize(..6)];
        let operations: Vec<_> = (0..length).map(|_| self.operation(purpose, model, random)).collect();
        let groups = if is_final || is_packet { Vec::new() } else { self.groups_in(&operations, random) };
        let is_hurried = !is_final && !is_packet && random.f64() < self.deadlines;
        let timeout = is_hurried.then(|| Duration::from_micros(1 << random.u8(..18)));
        let is_message = model.protocol == Protocol::Etherbone && !is_final && random.f64() < self.messages;
        let not_after = is_message.then(|| now + Duration::from_micros(1 << random.u8(..16)));
        Work {
            number,
            operations,
            groups,
            is_pipelined: if is_packet { model.runs_past_errors } else { random.u8(..6) == 0 },
            is_repeatable: !is_packet && !is_message && random.u8(..4) == 0,
            timeout,
            not_after,
            given_up_at: None,
            cut_off_for: Duration::ZERO,
            purpose,
            submitted: Time::ZERO,
            ended: None,
            unknown_to_jobs_before: 0,
        }
    }

    fn groups_in(&self, operations: &[Operation], random: &mut Rng) -> Vec<Range<usize>> {
        let mut groups = Vec::new();
        let mut start = 0;
        while start < operations.len() {
            let end = random.usize(start + 1..=operations.len());
            if random.f64() < self.groups {
                groups.push(start..end);
            }
            start = end;
        }
        groups
    }

    fn operation(&mut self, purpose: Purpose, model: &Model, random: &mut Rng) -> Operation {
        use Kind::*;
        let Purpose { board, is_final, is_packet, .. } = purpose;
        let kinds = [Read, Read, Read, Write, Write, Write, Write, Add, Add, Test, Wait, Pause];
        let kind = kinds[random.usize(..if is_packet || is_final { 9 } else { kinds.len() })];
        let is_block = matches!(kind, Read | Write);
        let stride = [Stride::Fixed, Stride::Falling]
            .get(random.usize(..10))
            .copied()
            .filter(|_| is_block && !is_packet)
            .unwrap_or_default();
        let count = match stride {
            _ if !is_block => 1,
            Stride::Rising if !is_packet && random.f64() < self.long_blocks => random.u32(200..FAILS_AT),
            Stride::Fixed if random.f64() < self.long_blocks => random.u32(1..=250),
            _ => [1, 1, 2, 9][random.usize(..4)],
        };
        // LiteX shows no bus error. On E2Bus one outside a block hangs the core for a second.
        let may_fail = !is_final
            && model.protocol != Protocol::Litex
            && (is_block || model.protocol != Protocol::E2bus || (self.may_hang_boards && random.u8(..50) == 0));
        let fails_at_word = (may_fail && random.f64() < self.bus_errors).then(|| random.u32(..count));
        let offset = match (stride, fails_at_word) {
            (Stride::Falling, None) => count,
            (_, None) => 0,
            (Stride::Falling, Some(word)) => FAILS_AT + word,
            (Stride::Fixed, Some(_)) => FAILS_AT,
            (_, Some(word)) => FAILS_AT - word,
        };
        self.ranges_used[board] += 1;
        Operation { kind, stride, address: self.ranges_used[board] * RANGE_WORDS + offset, count, told: None }
    }
}
