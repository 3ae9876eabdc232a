//! Groups: runs of operations between which no other client's packet may come.

use std::ops::Range;
use std::time::Duration;

use super::{AfterError, Block, Capabilities, Cause, Condition, Job, Op, OpState, Space, Stride, Transfer};
use crate::time::Time;

/// What one packet to another hub surely holds each way, in either version of IPbus.
const WORDS_IN_HUB_PACKET: u64 = 330;

/// Whether an operation belongs to a group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Grouping {
    #[default]
    Alone,
    /// The next operation belongs to the same group.
    Continues,
    Ends,
}

/// The group that has been sent in part.
#[derive(Clone, Copy)]
pub(super) struct Hold {
    since: Time,
    last_op: u32,
    /// Where the cursor stood at `since`.
    op_reached: u32,
}

fn transfer_of(state: &OpState) -> Option<(Block, Transfer)> {
    match state.op {
        Op::Read(block) => Some((block, Transfer::Read)),
        Op::Write(block) => Some((block, Transfer::Write)),
        _ => None,
    }
}

impl Job {
    pub fn has_groups(&self) -> bool {
        self.progress.has_groups
    }

    /// True if its next operation belongs to a group.
    #[inline]
    pub fn is_at_group(&self) -> bool {
        self.ops.get(self.progress.cursor.op as usize).is_some_and(|state| state.grouping != Grouping::Alone)
    }

    pub(super) fn begins_group(&self, op: u32) -> bool {
        let grouping_of = |op: u32| self.ops.get(op as usize).map_or(Grouping::Alone, |state| state.grouping);
        grouping_of(op) != Grouping::Alone && op.checked_sub(1).map(grouping_of) != Some(Grouping::Continues)
    }

    pub(super) fn begins_group_with_effects(&self, op: u32) -> bool {
        self.begins_group(op) && self.states(self.group_from(op)).iter().any(|state| state.op.has_effects())
    }

    /// From this operation to the end of its group.
    pub(super) fn group_from(&self, first: u32) -> Range<u32> {
        let continuing = self.ops[first as usize..].iter().take_while(|state| state.grouping == Grouping::Continues);
        first..(first + continuing.count() as u32 + 1).min(self.ops.len() as u32)
    }

    pub(super) fn groups(&self) -> impl Iterator<Item = Range<u32>> {
        let ops = if self.has_groups() { self.ops.len() as u32 } else { 0 };
        (0..ops).filter(|&op| self.begins_group(op)).map(|op| self.group_from(op))
    }

    fn states(&self, ops: Range<u32>) -> &[OpState] {
        &self.ops[ops.start as usize..ops.end as usize]
    }

    /// If a group begins here that only reads and writes, and so waits for nothing: its blocks.
    pub(super) fn cycle_at(&self, op: u32) -> Option<impl Iterator<Item = (Block, Transfer)> + Clone> {
        let states = self.begins_group(op).then(|| self.states(self.group_from(op)))?;
        states.iter().all(|state| transfer_of(state).is_some()).then(|| states.iter().filter_map(transfer_of))
    }

    /// Refuses the whole job if a group is malformed, or if its pauses alone are too long.
    pub fn limit_groups(&mut self, limit: Duration) {
        self.progress.hold_limit = limit;
        let fault_in = |group: Range<u32>| {
            let states = self.states(group.clone());
            let is_empty = |state: &OpState| state.op.block().is_some_and(|block| block.count == 0);
            let pause_of = |state: &OpState| if let Op::Delay { micros } = state.op { micros.into() } else { 0 };
            if states.last()?.grouping != Grouping::Ends || states.iter().any(is_empty) {
                return Some((Cause::MalformedRequest, group.start));
            }
            let pauses = Duration::from_micros(states.iter().map(pause_of).sum());
            (pauses >= limit).then_some((Cause::GroupTooLong, group.start))
        };
        let refusal = self.groups().find_map(fault_in);
        self.progress.stopped = self.progress.stopped.or(refusal);
    }

    /// For a board behind another hub, which keeps only a packet whole. Refuses the job if a group needs more.
    pub fn limit_groups_to_one_packet(&mut self, board: &Capabilities, after_error: AfterError) {
        self.progress.has_one_packet_groups = true;
        let too_large = self.groups().find(|group| !self.fits_one_packet(group.clone(), board, after_error));
        if let Some(group) = too_large {
            self.stop_at(Cause::GroupBehindHub, group.start);
        }
    }

    fn fits_one_packet(&self, group: Range<u32>, board: &Capabilities, after_error: AfterError) -> bool {
        let may_follow_failure = self.options.pipelined || after_error == AfterError::Stops;
        let mut request_words = 0;
        let mut reply_words = 0;
        for index in group.clone() {
            let op = self.op(index);
            let fits = match op {
                Op::Read(_) | Op::Write(_) => true,
                Op::Modify { change, .. } => (board.is_atomic)(change),
                // Nothing follows them until their values have come.
                Op::Test { .. } | Op::Verify(_) | Op::Raw(_) => index + 1 == group.end,
                _ => false,
            };
            if !fits || (index > group.start && op.has_effects() && !may_follow_failure) {
                return false;
            }
            let Some(block) = op.block() else { return group.len() == 1 };
            let words = u64::from(block.count);
            let goes_word_by_word = block.stride == Stride::Falling || block.space == Space::Configuration;
            let transactions = if goes_word_by_word { words } else { words.div_ceil(255) };
            let (sent, received) = match op {
                Op::Write(_) => (words, 0),
                Op::Modify { .. } => (2, 1),
                _ => (0, words),
            };
            request_words += 2 * transactions + sent;
            reply_words += transactions + received;
        }
        request_words.max(reply_words) <= WORDS_IN_HUB_PACKET
    }

    pub(super) fn make_one_group(&mut self) {
        self.progress.has_groups = true;
        let count = self.ops.len();
        for (number, state) in (1..).zip(&mut self.ops) {
            state.grouping = if number == count { Grouping::Ends } else { Grouping::Continues };
        }
    }

    /// For a job that is one group: it holds the board from now, and not only from its first packet.
    pub fn hold_from(&mut self, now: Time) {
        self.progress.polled_at = now;
        self.take_hold();
    }

    /// The bus is to blame if one byte has taken half of the group's time. Otherwise the group is too long.
    #[cold]
    pub(super) fn end_overdue_group(&mut self, now: Time) {
        let progress = &self.progress;
        let awaited = progress.cursor.op - u32::from(progress.awaits_value);
        let awaits_byte = matches!(self.op(awaited), Op::Wait { condition: Condition::Settles { .. }, .. });
        let has_taken_long = progress.began.is_some_and(|began| now - began >= progress.hold_limit / 2);
        self.stop_at(if awaits_byte && has_taken_long { Cause::BusStuck } else { Cause::GroupTooLong }, awaited);
    }

    /// Before a piece of the operation at the cursor is packed.
    #[inline]
    pub(super) fn take_hold(&mut self) {
        let op = self.progress.cursor.op;
        if self.ops[op as usize].grouping != Grouping::Alone && self.progress.hold.is_none_or(|hold| op > hold.last_op)
        {
            self.progress.hold =
                Some(Hold { since: self.progress.polled_at, last_op: self.group_from(op).end - 1, op_reached: op });
        }
    }

    /// While nobody else wants the board, only each operation has the limit, so that a full link fails no group.
    #[inline]
    pub fn renew_hold(&mut self, now: Time) {
        let op = self.progress.cursor.op;
        if let Some(hold) = self.progress.hold.as_mut().filter(|hold| op > hold.op_reached) {
            hold.since = now;
            hold.op_reached = op;
        }
    }

    /// When the group that has been sent in part must end. None between groups.
    #[inline]
    pub(super) fn hold_ends(&self) -> Option<Time> {
        let progress = &self.progress;
        let hold = progress.hold?;
        // A wait at the end of the group may have to read again.
        let may_come_back = progress.awaits_value && self.ops[hold.last_op as usize].pieces_in_flight > 0;
        (progress.cursor.op <= hold.last_op || may_come_back).then(|| hold.since + progress.hold_limit)
    }
}
