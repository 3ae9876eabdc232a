//! Recording what the board said about each piece.

use std::time::Duration;

use super::{Block, Cause, Change, Condition, Emulation, Job, Op, OpState, Outcome, Position, Stride, WideTest};
use crate::time::Time;

/// A wait polls again after this fraction of the time that it has waited, so that it overshoots
/// by little and a long one loads the board little.
const POLL_FRACTION: u32 = 8;
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(5);

pub(super) fn poll_interval(waited: Duration) -> Duration {
    (waited / POLL_FRACTION).min(MAX_POLL_INTERVAL)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TestResult {
    /// A board that tests by itself does not tell the value that passed.
    Passed,
    /// With the value that was read.
    Failed(Option<u32>),
}

impl OpState {
    #[inline]
    fn count_words(&mut self, at: Position, words: u32) {
        self.begun = true;
        if at.word == self.result.words && self.result.outcome == Outcome::NotRun {
            self.result.words += words;
        } else {
            self.result.extra += words;
        }
    }

    /// Words that have left a FIFO exist nowhere else. So those that come after a failure are put right behind the rest.
    #[inline]
    fn place_for_words(&self, block: Block, at: Position) -> u32 {
        if block.stride == Stride::Fixed { self.result.words + self.result.extra } else { at.word }
    }

    #[inline]
    fn succeed_if_complete(&mut self) {
        let complete = self.op.block().is_none_or(|block| block.count == self.result.words);
        if complete && self.result.outcome == Outcome::NotRun {
            self.result.outcome = if self.is_unconfirmed { Outcome::Unconfirmed } else { Outcome::Done };
        }
    }
}

impl Job {
    #[inline]
    fn settle(&mut self, at: Position) -> &mut OpState {
        self.progress.pieces_in_flight -= 1;
        let state = &mut self.ops[at.op as usize];
        state.pieces_in_flight -= 1;
        state
    }

    /// Notes that the board has answered one of the job's packets. Call it before settling.
    #[inline]
    pub fn answered(&mut self, now: Time) {
        self.progress.last_reply = now;
    }

    /// The piece read these little-endian words.
    #[inline]
    pub fn settle_read(&mut self, at: Position, words: &[u8]) {
        let state = self.settle(at);
        state.begun |= !matches!(state.op, Op::Claim(_));
        let value = words.first_chunk().map_or(0, |&word| u32::from_le_bytes(word));
        match self.op(at.op) {
            Op::Claim(master) => self.judge_claim(at, master, value),
            Op::Test { condition, .. } | Op::Wait { condition, .. } => {
                let result = if condition.holds(value) { TestResult::Passed } else { TestResult::Failed(Some(value)) };
                self.judge(at, result, 1);
            }
            Op::TestWide(test) => self.gather(at, test, words),
            Op::Modify { change, .. } => {
                self.ops[at.op as usize].result.value = Some(value);
                self.progress.emulation = Some(Emulation::Writing(change.apply(value)));
                self.progress.cursor = at;
            }
            _ => {
                self.receive_words(at, words);
                self.ops[at.op as usize].succeed_if_complete();
            }
        }
    }

    /// Judges a wide test once all of its words have come.
    #[cold]
    fn gather(&mut self, at: Position, test: WideTest, words: &[u8]) {
        let mut gathered = if at.word == 0 { Default::default() } else { self.progress.gathered };
        for (index, &word) in (at.word..test.layout.words()).zip(words.as_chunks().0) {
            gathered.add(test.layout, index, u32::from_le_bytes(word));
        }
        let is_last = self.after(at, words.len() as u32 / 4).op != at.op;
        self.progress.gathered = if is_last { Default::default() } else { gathered };
        if gathered.words == test.layout.words() {
            let result =
                if gathered.meets(test.condition) { TestResult::Passed } else { TestResult::Failed(gathered.value()) };
            self.judge(Position { op: at.op, word: 0 }, result, 1);
        }
    }

    #[inline]
    fn receive_words(&mut self, at: Position, words: &[u8]) {
        let state = &mut self.ops[at.op as usize];
        let count = words.len() as u32 / 4;
        self.data.note_progress(count);
        match state.op {
            Op::Read(block) => {
                self.data.copy_in(block.data + state.place_for_words(block, at), words);
                state.count_words(at, count);
            }
            Op::Verify(block) => match self.data.first_difference(block.data + at.word, words) {
                Some(index) if state.result.outcome == Outcome::NotRun => {
                    state.count_words(at, index);
                    state.result.value = Some(u32::from_le_bytes(words.as_chunks().0[index as usize]));
                    self.fail(at, Cause::Mismatch);
                }
                _ => state.count_words(at, count),
            },
            _ => {}
        }
    }

    /// The board ran a test, or a slice of a wait, itself.
    pub fn settle_test(&mut self, at: Position, result: TestResult, tries: u32) {
        self.settle(at).begun = true;
        self.judge(at, result, tries);
    }

    /// Ends a test, and ends or repeats a wait.
    fn judge(&mut self, at: Position, result: TestResult, tries: u32) {
        let state = &mut self.ops[at.op as usize];
        let progress = &mut self.progress;
        state.result.value = match result {
            TestResult::Passed => None,
            TestResult::Failed(value) => value,
        };
        state.result.extra = state.result.extra.saturating_add(tries);
        if result == TestResult::Passed {
            state.result.words = state.op.words() as u32;
            state.succeed_if_complete();
            progress.began = None;
            return;
        }
        let is_final = matches!((state.op, state.result.value), (Op::Wait { condition, .. }, Some(value)) if condition.is_final(value));
        let Some(timeout_micros) = state.op.wait_micros().filter(|_| !is_final) else {
            return self.fail(at, Cause::Mismatch);
        };
        let now = progress.last_reply;
        let began = *progress.began.get_or_insert(now);
        let end = began + Duration::from_micros(timeout_micros.into());
        // Only a read sent after the end may fail the wait: a slow reply shows an old value.
        if progress.not_before >= end || timeout_micros == 0 {
            return self.fail(at, Cause::WaitTimedOut);
        }
        progress.cursor = at;
        progress.not_before = end.min(now + poll_interval(now - began));
    }

    #[inline]
    pub fn settle_write(&mut self, at: Position, words: u32) {
        self.data.note_progress(words);
        let state = self.settle(at);
        state.count_words(at, words);
        state.succeed_if_complete();
        if matches!(state.op, Op::Modify { .. }) {
            self.progress.emulation = None;
        }
    }

    /// The piece was sent, and the board will never say whether it succeeded.
    pub fn settle_unconfirmed(&mut self, at: Position, words: u32) {
        self.ops[at.op as usize].is_unconfirmed = true;
        self.progress.has_unconfirmed = true;
        self.settle_write(at, words);
    }

    /// So many words of a failed piece were transferred after the one that failed. For a read, `data` holds them.
    pub fn note_ran_on(&mut self, at: Position, words: u32, data: &[u8]) {
        let state = &mut self.ops[at.op as usize];
        if let Op::Read(block @ Block { stride: Stride::Fixed, .. }) = state.op {
            self.data.copy_in(block.data + state.place_for_words(block, at), data);
        }
        state.result.extra += words;
    }

    pub(super) fn confirm_by_read_back(&mut self) {
        for next in 1..self.ops.len() {
            self.confirm_if_read_back(next - 1);
        }
    }

    /// An unconfirmed write counts as done if the very next operation found its values in place.
    pub(super) fn confirm_if_read_back(&mut self, op: usize) {
        let (write, check) = (&self.ops[op], &self.ops[op + 1]);
        let is_pair = (write.result.outcome, check.result.outcome) == (Outcome::Unconfirmed, Outcome::Done);
        if is_pair && self.reads_back(write.op, check.op) {
            self.ops[op].result.outcome = Outcome::Done;
        }
    }

    fn reads_back(&self, write: Op, check: Op) -> bool {
        let word = |offset| {
            let mut bytes = [0; 4];
            self.data.copy_out(offset, &mut bytes);
            u32::from_le_bytes(bytes)
        };
        let is_same_place = write
            .block()
            .zip(check.block())
            .is_some_and(|(a, b)| a.stride != Stride::Fixed && Block { data: b.data, ..a } == b);
        is_same_place
            && match (write, check) {
                (Op::Write(a), Op::Verify(b)) => {
                    a.data == b.data || (0..a.count).all(|index| word(a.data + index) == word(b.data + index))
                }
                (Op::Write(a), Op::Test { condition, .. }) => condition == Condition::Equals(word(a.data)),
                (Op::Write(a), Op::TestWide(WideTest { layout, condition: Condition::Equals(value), .. })) => {
                    (0..a.count).all(|index| word(a.data + index) == layout.word_of(&[value], index))
                }
                (Op::Modify { change: Change::Bits { and, or }, .. }, Op::Test { condition, .. }) => {
                    condition == Condition::Masked { mask: !and, equals: or }
                }
                _ => false,
            }
    }

    pub fn settle_modify(&mut self, at: Position, old_value: Option<u32>) {
        let state = self.settle(at);
        state.result.value = old_value;
        state.count_words(at, 1);
        state.succeed_if_complete();
    }

    /// `head` replaces the start of the reply, to put back the client's own ids.
    pub fn settle_raw(&mut self, at: Position, head: &[u8], reply: &[u8]) {
        let Op::Raw(raw) = self.op(at.op) else { unreachable!("only a raw packet has a raw reply") };
        let words = (reply.len() / 4) as u32;
        if words > raw.reply_room {
            return self.settle_unknown(at, Cause::MalformedReply);
        }
        self.data.copy_in(raw.reply, &reply[..words as usize * 4]);
        self.data.copy_in(raw.reply, head);
        let state = self.settle(at);
        state.count_words(at, words);
        state.succeed_if_complete();
    }

    /// The piece failed after transferring `words` words. For a read, `data` holds them.
    pub fn settle_failure(&mut self, at: Position, words: u32, data: &[u8], cause: Cause) {
        let state = self.settle(at);
        state.begun = true;
        match state.op {
            Op::Write(_) => state.count_words(at, words),
            _ => self.receive_words(at, data),
        }
        self.fail(at, cause);
    }

    fn fail(&mut self, at: Position, cause: Cause) {
        let result = &mut self.ops[at.op as usize].result;
        if result.outcome < Outcome::Failed {
            result.outcome = Outcome::Failed;
            result.cause = Some(cause);
        }
        self.stop_at(cause, at.op);
    }

    /// There is proof that the piece did not run.
    pub fn settle_not_run(&mut self, at: Position, cause: Cause) {
        self.settle(at);
        self.stop_at(cause, at.op);
    }

    pub fn settle_unknown(&mut self, at: Position, cause: Cause) {
        let result = &mut self.settle(at).result;
        result.outcome = Outcome::Unknown;
        result.cause = Some(cause);
        self.progress.has_unknown = true;
        self.stop_at(cause, at.op);
    }
}
