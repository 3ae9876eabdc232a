//! The job model, the same for every protocol.
//!
//! An engine cuts a job into *pieces* with a [`Packer`], which enforces what may share a packet or
//! be in flight together. It later settles each piece exactly once, with what the board said.

mod data;
mod op;
mod outcome;
mod pack;
mod settle;
mod table;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use data::{Data, SharedData};
pub use op::{Block, Change, Condition, Op, RawPacket, Space, Stride};
pub use outcome::{Cause, OpResult, Outcome, Summary, is_verdict};
pub use pack::{Access, Packer};
pub use table::{JobId, Jobs};

use crate::time::Time;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct JobOptions {
    /// Send later operations without waiting to learn that earlier ones succeeded.
    pub pipelined: bool,
    /// Do a modify that the protocol lacks as a read and a write.
    pub emulate_modify: bool,
    /// Its plain reads and writes may be sent again, on a protocol where they then run again.
    pub repeatable: bool,
    /// Do not ask an EtherBone board whether each word written succeeded.
    pub unchecked_writes: bool,
}

/// What a protocol can do, as far as the job model needs to know.
#[derive(Clone, Copy, Debug)]
pub struct Capabilities {
    /// Addresses per 32-bit word.
    pub address_step: u64,
    pub max_address: u64,
    pub has_configuration_space: bool,
    pub has_byte_enables: bool,
    /// The board replies to its own port number, whatever port the request came from.
    pub replies_to_own_port: bool,
    /// The board may send writes of its own to a port of the host.
    pub writes_to_host: bool,
    pub is_atomic: fn(Change) -> bool,
    pub tests_on_board: fn(Condition) -> bool,
    /// How long a job without a deadline waits for the board's next answer.
    pub default_timeout: Duration,
}

impl Capabilities {
    pub(crate) const BASIC: Capabilities = Capabilities {
        address_step: 1,
        max_address: u32::MAX as u64,
        has_configuration_space: false,
        has_byte_enables: false,
        replies_to_own_port: false,
        writes_to_host: false,
        is_atomic: |_| false,
        tests_on_board: |_| false,
        default_timeout: Duration::from_secs(1),
    };

    /// Why the protocol cannot do this, if it cannot.
    #[inline]
    pub fn refusal_of(&self, op: &Op, options: JobOptions) -> Option<Cause> {
        match *op {
            Op::Modify { change, .. } if !(self.is_atomic)(change) && !options.emulate_modify => Some(Cause::NotAtomic),
            _ => self.fault_in(&op.block()?),
        }
    }

    #[inline]
    pub fn fault_in(&self, block: &Block) -> Option<Cause> {
        let last = block.address_of(block.count.saturating_sub(1), self.address_step);
        let is_aligned = block.address & (self.address_step - 1) == 0;
        if !is_aligned || last.is_none_or(|last| last.max(block.address) > self.max_address) {
            return Some(Cause::BadAddress);
        }
        let has_lanes =
            block.lanes == Block::ALL_LANES || (self.has_byte_enables && (1..Block::ALL_LANES).contains(&block.lanes));
        (!has_lanes || (block.space == Space::Configuration && !self.has_configuration_space))
            .then_some(Cause::Unsupported)
    }
}

/// A word of an operation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub op: u32,
    pub word: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    /// It has something to put in a packet.
    Ready,
    /// It has more to send, once a reply has come.
    Blocked,
    SleepingUntil(Time),
    /// It will send nothing more, so the client's next job may start.
    Draining,
    Finished,
}

struct Step {
    op: Op,
    result: OpResult,
    pieces_in_flight: u32,
    /// The board has acted on part of it.
    begun: bool,
    is_unconfirmed: bool,
}

/// What the client asked for, and how far it has come.
#[derive(Default)]
pub struct Job {
    steps: Vec<Step>,
    pub data: Data,
    pub options: JobOptions,
    progress: Progress,
}

#[derive(Default)]
struct Progress {
    /// The next word to send.
    cursor: Position,
    pieces_in_flight: u32,
    /// What comes next depends on a value in flight.
    awaits_value: bool,
    not_before: Time,
    /// When the delay or wait at the cursor began.
    began: Option<Time>,
    /// The modify at the cursor is being emulated.
    emulation: Option<Emulation>,
    /// Why nothing more is sent, and at which operation.
    stopped: Option<(Cause, u32)>,
    has_packed: bool,
    has_unconfirmed: bool,
    has_unknown: bool,
    /// Late replies no longer count.
    aborted: bool,
    last_reply: Time,
}

#[derive(Clone, Copy)]
enum Emulation {
    Reading,
    Writing(u32),
}

impl Job {
    pub fn push(&mut self, op: Op) {
        self.steps.push(Step {
            op,
            result: OpResult::NOT_RUN,
            pieces_in_flight: 0,
            begun: false,
            is_unconfirmed: false,
        });
    }

    pub fn len(&self) -> usize {
        self.steps.len()
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn op(&self, index: u32) -> Op {
        self.steps[index as usize].op
    }

    /// The operation that will be sent next.
    pub fn next_op(&self) -> Option<Op> {
        self.steps.get(self.progress.cursor.op as usize).map(|step| step.op)
    }

    /// A small job must not pin the memory of a large one whose place it has taken.
    #[inline]
    pub fn trim(&mut self) {
        const SLACK_BYTES: usize = 20 << 10;
        if self.heap_bytes() > SLACK_BYTES + 4 * (self.steps.len() * size_of::<Step>() + self.data.own.len()) {
            self.steps.shrink_to_fit();
            self.data.own.shrink_to_fit();
        }
    }

    /// Refuses the whole job, before anything is sent, if the board cannot do all of it.
    pub fn check(&mut self, board: &Capabilities) {
        let fault = |(index, step): (usize, &Step)| Some((self.fault_in(&step.op, board)?, index as u32));
        if let Some(refusal) = self.steps.iter().enumerate().find_map(fault) {
            self.progress.stopped = Some(refusal);
        }
    }

    fn fault_in(&self, op: &Op, board: &Capabilities) -> Option<Cause> {
        if op.data_end() > self.data.words() as u64 {
            return Some(Cause::MalformedRequest);
        }
        board.refusal_of(op, self.options)
    }

    /// Runs the operations that need no packet, and says what the job needs next.
    #[inline]
    pub fn poll(&mut self, now: Time) -> Readiness {
        let progress = &mut self.progress;
        loop {
            let idle = progress.pieces_in_flight == 0;
            let over = if idle { Readiness::Finished } else { Readiness::Draining };
            if progress.stopped.is_some() {
                return over;
            }
            if progress.awaits_value && !idle {
                return Readiness::Blocked;
            }
            progress.awaits_value = false;
            let Some(step) = self.steps.get_mut(progress.cursor.op as usize) else { return over };
            match step.op {
                Op::Fence | Op::Delay { .. } if !idle => return Readiness::Blocked,
                Op::Fence => {}
                Op::Delay { micros } => {
                    let began = *progress.began.get_or_insert(now);
                    progress.not_before = began + Duration::from_micros(micros.into());
                    if now < progress.not_before {
                        return Readiness::SleepingUntil(progress.not_before);
                    }
                    progress.began = None;
                }
                _ if now < progress.not_before => return Readiness::SleepingUntil(progress.not_before),
                // A board runs later packets after an error, so only one block's packets overlap.
                _ if self.options.pipelined || progress.pieces_in_flight == step.pieces_in_flight => {
                    return Readiness::Ready;
                }
                _ => return Readiness::Blocked,
            }
            step.result.outcome = Outcome::Done;
            progress.cursor.op += 1;
        }
    }

    /// True between the halves of an emulated modify, when no other job may use the board.
    #[inline]
    pub fn holds_board(&self) -> bool {
        self.progress.emulation.is_some() && self.progress.stopped.is_none()
    }

    /// True if the client's later jobs for the board must not be sent.
    #[inline]
    pub fn leaves_hole(&self) -> bool {
        self.progress.has_unknown || self.progress.stopped.is_some_and(|(cause, _)| outcome::leaves_hole(cause))
    }

    /// The last moment at which the job was answered or chose to sleep.
    pub fn busy_until(&self) -> Time {
        self.progress.last_reply.max(self.progress.not_before)
    }

    /// Sends nothing more, but still listens for what is in flight.
    pub fn stop(&mut self, cause: Cause) {
        self.stop_at(cause, self.progress.cursor.op);
    }

    pub fn cursor(&self) -> Position {
        self.progress.cursor
    }

    /// True unless its next packet begins with a write.
    pub fn reads_next(&self) -> bool {
        !matches!(self.next_op(), Some(Op::Write(_))) && !matches!(self.progress.emulation, Some(Emulation::Writing(_)))
    }

    pub fn is_stopped(&self) -> bool {
        self.progress.stopped.is_some()
    }

    /// True until a piece of it has been packed.
    pub fn is_unstarted(&self) -> bool {
        !self.progress.has_packed
    }

    /// The same, with `op` as the operation to blame.
    pub fn stop_at(&mut self, cause: Cause, op: u32) {
        self.progress.stopped.get_or_insert((cause, op));
    }

    /// Ends the job now. Whatever is in flight becomes unknown.
    pub fn abort(&mut self, cause: Cause) {
        if self.progress.pieces_in_flight > 0 || self.next_op().is_some() {
            self.stop(cause);
        }
        self.progress.has_unknown |= self.progress.pieces_in_flight > 0;
        self.progress.aborted = true;
        self.progress.pieces_in_flight = 0;
        for step in self.steps.iter_mut().filter(|step| step.pieces_in_flight > 0) {
            step.pieces_in_flight = 0;
            step.result.outcome = Outcome::Unknown;
            step.result.cause = Some(cause);
        }
    }

    /// Gives every operation of a finished job its final result.
    #[inline]
    pub fn conclude(&mut self) -> Summary {
        if self.progress.has_unconfirmed {
            self.confirm_by_read_back();
        }
        let mut summary = Summary { outcome: Outcome::Done, cause: None, op: 0 };
        let (stop_cause, stop_op) = self.progress.stopped.unwrap_or((Cause::EarlierFailure, 0));
        let mut anything_ran = false;
        for (index, step) in (0..).zip(&mut self.steps) {
            let result = &mut step.result;
            anything_ran |= step.begun;
            if result.outcome == Outcome::NotRun {
                let is_culprit = step.begun || index == stop_op;
                result.cause = Some(if is_culprit { stop_cause } else { Cause::EarlierFailure });
                if step.begun {
                    result.outcome = Outcome::Failed;
                }
            }
            let explains_better = result.outcome == summary.outcome && index == stop_op;
            if result.outcome > summary.outcome || (explains_better && summary.cause == Some(Cause::EarlierFailure)) {
                summary = Summary { outcome: result.outcome, cause: result.cause, op: index };
            }
        }
        // "Not run" speaks for the whole job.
        if summary.outcome == Outcome::NotRun && anything_ran {
            summary.outcome = Outcome::Failed;
        }
        summary
    }

    /// The reply to the raw packet that makes up a job with data of its own.
    #[inline]
    pub fn raw_reply(&self) -> &[u8] {
        match self.steps[..] {
            [Step { op: Op::Raw(raw), result, .. }] => {
                &self.data.own[raw.reply as usize * 4..][..result.words as usize * 4]
            }
            _ => &[],
        }
    }

    pub fn results(&self) -> impl Iterator<Item = &OpResult> {
        self.steps.iter().map(|step| &step.result)
    }

    fn clear(&mut self) {
        self.steps.clear();
        self.data.own.clear();
        self.data.shared = None;
        self.options = JobOptions::default();
        self.progress = Progress::default();
    }

    fn heap_bytes(&self) -> usize {
        self.steps.capacity() * size_of::<Step>() + self.data.own.capacity()
    }
}
