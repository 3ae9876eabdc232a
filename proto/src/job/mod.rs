//! The job model, the same for every protocol.
//!
//! An engine cuts a job into *pieces* with a [`Packer`], which enforces what may share a packet or
//! be in flight together. It later settles each piece exactly once, with what the board said.

mod capabilities;
mod claim;
mod data;
mod gap;
mod group;
mod interruption;
pub mod masters;
mod merge;
mod op;
mod outcome;
mod pack;
mod settle;
mod table;
#[cfg(test)]
mod tests;
mod wide;
mod wind_down;
mod writes;

use std::ops::Range;
use std::time::Duration;

pub use capabilities::{Capabilities, Clients, Survey};
pub use claim::{MAX_CLAIMS, PendingClaim};
pub use data::{Data, SharedData};
pub use group::Grouping;
pub use masters::{Master, MasterKind, Occasion};
pub use merge::{OtherParts, merge};
pub use op::{Block, Change, Condition, Op, RawPacket, Space, Stride, Transfer};
pub use outcome::{Cause, OpResult, Outcome, Summary, cause_numbered, is_verdict, outcome_numbered};
pub use pack::{Access, AfterError, Packer};
pub use settle::TestResult;
pub use table::{JobId, Jobs};
pub use wide::{Layout, WideTest, WordOrder};
pub use writes::{Content, RawWrite, Written};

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
    /// It drives bus masters only to read chips. Those writes are left out of the journal, which a poller would fill.
    pub only_reads_chips: bool,
    /// It goes on from earlier jobs' writes, and must not run on a board that is found to have lost them in a reset.
    pub follows_writes: bool,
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

#[derive(Clone, Copy, Debug)]
pub struct WordsAhead {
    pub to_board: u32,
    pub from_board: u32,
}

/// One operation, and how far it has come.
struct OpState {
    op: Op,
    grouping: Grouping,
    result: OpResult,
    pieces_in_flight: u32,
    /// The board has acted on part of it.
    begun: bool,
    is_unconfirmed: bool,
    /// It is a write to a bus master, by which a chip is read.
    is_for_chip_read: bool,
}

/// What the client asked for, and how far it has come.
#[derive(Default)]
pub struct Job {
    ops: Vec<OpState>,
    pub data: Data,
    pub options: JobOptions,
    progress: Progress,
}

#[derive(Default)]
struct Progress {
    /// The next word to send.
    cursor: Position,
    pieces_in_flight: u32,
    /// So many operations from the first on were known to have succeeded, when that was last counted.
    succeeded_ops: u32,
    /// What comes next depends on a value in flight.
    awaits_value: bool,
    not_before: Time,
    /// When the delay or wait at the cursor began.
    began: Option<Time>,
    /// The modify at the cursor is being emulated.
    emulation: Option<Emulation>,
    /// Of the wide test at the cursor.
    gathered: wide::Gathered,
    has_groups: bool,
    /// Of the latest group that has been begun.
    hold: Option<group::Hold>,
    hold_limit: Duration,
    /// Each group goes in one packet, since another hub may put its own clients' between two.
    has_one_packet_groups: bool,
    claim_wait: Option<claim::ClaimWait>,
    /// The group whose claims have passed, for as long as it would need closing.
    claimed: Option<Range<u32>>,
    polled_at: Time,
    /// Why nothing more is sent, and at which operation.
    stopped: Option<(Cause, u32)>,
    /// It stops at the next place from which another gateway can go on with it.
    is_winding_down: bool,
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
    pub const BYTES_PER_OP: usize = size_of::<OpState>();

    #[inline]
    pub fn push(&mut self, op: Op) {
        self.push_grouped(op, Grouping::Alone);
    }

    #[inline]
    pub fn push_grouped(&mut self, op: Op, grouping: Grouping) {
        self.progress.has_groups |= grouping != Grouping::Alone;
        if matches!(op, Op::Claim(_)) && !self.has_place_for_claim(grouping) {
            self.stop_at(Cause::MalformedRequest, self.ops.len() as u32);
        }
        self.ops.push(OpState {
            op,
            grouping,
            result: OpResult::NOT_RUN,
            pieces_in_flight: 0,
            begun: false,
            is_unconfirmed: false,
            is_for_chip_read: false,
        });
    }

    pub fn len(&self) -> usize {
        self.ops.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ops.is_empty()
    }

    pub fn op(&self, index: u32) -> Op {
        self.ops[index as usize].op
    }

    /// The operation that will be sent next.
    pub fn next_op(&self) -> Option<Op> {
        self.ops.get(self.progress.cursor.op as usize).map(|state| state.op)
    }

    /// A small job must not pin the memory of a large one whose place it has taken.
    #[inline]
    pub fn trim(&mut self) {
        const SLACK_BYTES: usize = 20 << 10;
        if self.heap_bytes() > SLACK_BYTES + 4 * (self.ops.len() * size_of::<OpState>() + self.data.own.len()) {
            self.ops.shrink_to_fit();
            self.data.own.shrink_to_fit();
        }
    }

    /// Refuses the whole job, before anything is sent, if the board cannot do all of it.
    pub fn check(&mut self, board: &Capabilities) {
        let fault = |(index, state): (usize, &OpState)| Some((self.fault_in(&state.op, board)?, index as u32));
        if let Some(refusal) = self.ops.iter().enumerate().find_map(fault) {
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
        self.progress.polled_at = now;
        if self.progress.is_winding_down && self.can_be_handed_over() {
            return self.stop_for_hand_over();
        }
        let readiness = self.skip_to_packet(now);
        match (readiness, self.hold_ends()) {
            (Readiness::Ready | Readiness::Blocked | Readiness::SleepingUntil(_), Some(end)) if now >= end => {
                self.end_overdue_group(now);
                self.skip_to_packet(now)
            }
            (Readiness::SleepingUntil(time), Some(end)) => Readiness::SleepingUntil(time.min(end)),
            (_, None) if self.progress.stopped.is_none() => {
                self.progress.claimed = None;
                readiness
            }
            _ => readiness,
        }
    }

    #[inline]
    fn skip_to_packet(&mut self, now: Time) -> Readiness {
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
            let Some(state) = self.ops.get_mut(progress.cursor.op as usize) else { return over };
            match state.op {
                Op::Fence | Op::Delay { .. } if !idle => return Readiness::Blocked,
                Op::Fence | Op::Urgent { .. } => {}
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
                _ if self.options.pipelined || progress.pieces_in_flight == state.pieces_in_flight => {
                    return Readiness::Ready;
                }
                _ => return Readiness::Blocked,
            }
            state.result.outcome = Outcome::Done;
            progress.cursor.op += 1;
        }
    }

    /// True within a group and between the halves of an emulated modify, when no other job may use the board.
    #[inline]
    pub fn holds_board(&self) -> bool {
        (self.progress.emulation.is_some() || self.hold_ends().is_some()) && self.progress.stopped.is_none()
    }

    /// Of a job that begins with [`Op::Urgent`].
    #[inline]
    pub fn urgent_until(&self) -> Option<u64> {
        if let Op::Urgent { not_after } = self.ops.first()?.op { Some(not_after) } else { None }
    }

    /// Takes away its place before other traffic.
    pub fn drop_urgency(&mut self) {
        if self.urgent_until().is_some() {
            self.ops[0].op = Op::Fence;
        }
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

    /// Roughly the data that it has yet to move each way, in words. It looks only at the next operation.
    #[inline]
    pub fn words_ahead(&self) -> WordsAhead {
        let cursor = self.progress.cursor;
        let later_ops = self.ops.len().saturating_sub(cursor.op as usize + 1) as u32;
        let (to_board, from_board) = match self.next_op() {
            Some(Op::Write(block)) => (block.count - cursor.word, 0),
            Some(Op::Read(block) | Op::Verify(block)) => (0, block.count - cursor.word),
            Some(Op::Raw(raw)) => (raw.request_words, raw.reply_room),
            _ => (0, 0),
        };
        // Each operation takes about three words of a request.
        WordsAhead { to_board: to_board.saturating_add(3 * later_ops), from_board }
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
        for state in self.ops.iter_mut().filter(|state| state.pieces_in_flight > 0) {
            state.pieces_in_flight = 0;
            state.result.outcome = Outcome::Unknown;
            state.result.cause = Some(cause);
        }
    }

    /// Gives every operation of a finished job its final result.
    #[inline]
    pub fn conclude(&mut self) -> Summary {
        if self.progress.has_unconfirmed {
            self.confirm_by_read_back();
        }
        let mut summary = Summary::DONE;
        let (stop_cause, stop_op) = self.progress.stopped.unwrap_or((Cause::EarlierFailure, 0));
        // The wait that a group's limit found in flight may have passed since.
        let has_passed = |state: &OpState| state.result.outcome == Outcome::Done;
        let was_overdue = matches!(stop_cause, Cause::GroupTooLong | Cause::BusStuck);
        let stop_op = stop_op + u32::from(was_overdue && self.ops.get(stop_op as usize).is_some_and(has_passed));
        let mut others = OtherParts::NoneRan;
        for (index, state) in (0..).zip(&mut self.ops) {
            let result = &mut state.result;
            if state.begun {
                others = OtherParts::SomeRan;
            }
            if result.outcome == Outcome::NotRun {
                // The board's verdict on one operation says nothing of another that it cut short.
                let is_culprit = index == stop_op || (state.begun && !is_verdict(stop_cause));
                result.cause = Some(if is_culprit { stop_cause } else { Cause::EarlierFailure });
                if state.begun {
                    let sent = if state.is_unconfirmed { OtherParts::SomeUnconfirmed } else { OtherParts::SomeRan };
                    result.outcome = merge(result.outcome, sent);
                }
            }
            let explains_better = result.outcome == summary.outcome && index == stop_op;
            if result.outcome > summary.outcome || (explains_better && summary.cause == Some(Cause::EarlierFailure)) {
                summary = Summary { outcome: result.outcome, cause: result.cause, op: index };
            }
        }
        Summary { outcome: merge(summary.outcome, others), ..summary }
    }

    /// The reply to the raw packet that makes up a job with data of its own.
    #[inline]
    pub fn raw_reply(&self) -> &[u8] {
        match self.ops[..] {
            [OpState { op: Op::Raw(raw), result, .. }] => {
                &self.data.own[raw.reply as usize * 4..][..result.words as usize * 4]
            }
            _ => &[],
        }
    }

    pub fn results(&self) -> impl Iterator<Item = &OpResult> {
        self.ops.iter().map(|state| &state.result)
    }

    fn clear(&mut self) {
        self.ops.clear();
        self.data.own.clear();
        self.data.shared = None;
        self.data.progress_at = None;
        self.data.words_moved = 0;
        self.options = JobOptions::default();
        self.progress = Progress::default();
    }

    fn heap_bytes(&self) -> usize {
        self.ops.capacity() * size_of::<OpState>() + self.data.own.capacity()
    }
}
