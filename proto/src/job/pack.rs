//! Cutting a job into the pieces of one packet.

use super::{
    Block, Capabilities, Cause, Change, Condition, Emulation, Job, JobOptions, Op, Position, RawPacket, Transfer,
};

/// What the job wants on the wire next. A block is what remains of the operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read(Block),
    Write(Block),
    Modify {
        address: u64,
        change: Change,
    },
    /// For a board that tests by itself. It may read many times if `may_repeat`.
    Test {
        address: u64,
        condition: Condition,
        may_repeat: bool,
    },
    Raw(RawPacket),
}

/// What a board does with the rest of a packet after an operation has failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AfterError {
    Stops,
    RunsOn,
}

/// Hands out the accesses that may share one packet. The job must be `Ready`.
pub struct Packer<'a> {
    job: &'a mut Job,
    board: &'a Capabilities,
    after_error: AfterError,
    start: Position,
    earlier_packets: bool,
    /// The packet starts within a group.
    continues_group: bool,
}

impl<'a> Packer<'a> {
    #[inline]
    pub fn new(job: &'a mut Job, board: &'a Capabilities, after_error: AfterError) -> Self {
        let start = job.progress.cursor;
        let earlier_packets = job.progress.pieces_in_flight > 0;
        let continues_group = job.hold_ends().is_some();
        Packer { job, board, after_error, start, earlier_packets, continues_group }
    }

    #[inline]
    pub fn start(&self) -> Position {
        self.start
    }

    pub fn options(&self) -> JobOptions {
        self.job.options
    }

    /// None once the packet must end.
    #[inline]
    pub fn peek(&self) -> Option<Access> {
        let progress = &self.job.progress;
        let op = self.job.next_op().filter(|_| !progress.awaits_value)?;
        if progress.cursor.op != self.start.op && !self.may_follow(&op) {
            return None;
        }
        let rest = |block: Block| {
            let done = progress.cursor.word;
            let address = block.address_of(done, self.board.address_step)?;
            Some(Block { address, count: block.count - done, data: block.data + done, ..block })
        };
        Some(match op {
            Op::Read(block) | Op::Verify(block) => Access::Read(rest(block)?),
            Op::Write(block) => Access::Write(rest(block)?),
            Op::Modify { address, change } if (self.board.is_atomic)(change) => Access::Modify { address, change },
            Op::Modify { address, .. } => match progress.emulation {
                Some(Emulation::Writing(_)) => Access::Write(Block::word(address)),
                _ => Access::Read(Block::word(address)),
            },
            Op::Test { address, condition } | Op::Wait { address, condition, .. }
                if (self.board.tests_on_board)(condition) =>
            {
                Access::Test { address, condition, may_repeat: matches!(op, Op::Wait { timeout_micros: 1.., .. }) }
            }
            Op::Test { address, .. } | Op::Wait { address, .. } => Access::Read(Block::word(address)),
            Op::TestWide(_) => Access::Read(rest(op.block()?)?),
            Op::Claim(master) => Access::Read(Block::word(master.status)),
            Op::Raw(raw) => Access::Raw(raw),
            Op::Delay { .. } | Op::Fence | Op::Urgent { .. } => return None,
        })
    }

    fn may_follow(&self, op: &Op) -> bool {
        if self.job.progress.has_one_packet_groups {
            if self.job.begins_group(self.job.progress.cursor.op) {
                return false;
            }
            if self.job.hold_ends().is_some() {
                return true;
            }
        }
        // A group may be taken whole once its first operation is in the packet.
        let has_effects = || op.has_effects() || self.job.begins_group_with_effects(self.job.progress.cursor.op);
        let is_guarded = !self.earlier_packets && (self.after_error == AfterError::Stops || !has_effects());
        // Otherwise every packet could end within a group, and no other client would get a turn.
        let would_chain = self.continues_group && self.job.begins_group(self.job.progress.cursor.op);
        // The scheduler decides on each claim, and sees only the start of a packet.
        !matches!(op, Op::Raw(_) | Op::Claim(_)) && !would_chain && (self.job.options.pipelined || is_guarded)
    }

    /// If a group that waits for nothing begins at the access just peeked: its blocks. Each is then taken whole.
    pub fn cycle(&self) -> Option<impl Iterator<Item = (Block, Transfer)> + Clone> {
        self.job.cycle_at(self.job.progress.cursor.op)
    }

    /// Before the job's first packet, refuses it whole if `check` finds fault with any such group.
    pub fn check_cycles(
        &mut self,
        mut check: impl FnMut(&Packer, &mut dyn Iterator<Item = (Block, Transfer)>) -> Result<(), Cause>,
    ) -> Result<(), Cause> {
        if !self.job.is_unstarted() {
            return Ok(());
        }
        let fault_at = |op| Some((check(self, &mut self.job.cycle_at(op)?).err()?, op));
        let fault = self.job.groups().map(|group| group.start).find_map(fault_at);
        let Some((cause, op)) = fault else { return Ok(()) };
        self.job.stop_at(cause, op);
        Err(cause)
    }

    /// Fills `to` with the job's data from `offset` on: the words of a write, or a raw request.
    #[inline]
    pub fn copy_data(&self, offset: u32, to: &mut [u8]) {
        match self.job.progress.emulation {
            Some(Emulation::Writing(value)) => to.copy_from_slice(&value.to_le_bytes()),
            _ => self.job.data.copy_out(offset, to),
        }
    }

    /// Records that `words` words of the access just peeked are in the packet, as one piece.
    #[inline]
    pub fn take(&mut self, words: u32) {
        self.job.take_hold();
        let at = self.job.progress.cursor;
        let next = self.job.after(at, words);
        let state = &mut self.job.ops[at.op as usize];
        let progress = &mut self.job.progress;
        state.pieces_in_flight += 1;
        progress.pieces_in_flight += 1;
        progress.cursor = next;
        progress.has_packed = true;
        progress.awaits_value = match state.op {
            Op::Test { .. } | Op::Wait { .. } | Op::Claim(_) => true,
            Op::Verify(_) | Op::TestWide(_) => next.op != at.op,
            Op::Modify { change, .. } if !(self.board.is_atomic)(change) => {
                progress.emulation.get_or_insert(Emulation::Reading);
                true
            }
            _ => false,
        };
    }
}

impl Job {
    /// Where the piece after one of `words` words at `at` begins.
    #[inline]
    pub fn after(&self, at: Position, words: u32) -> Position {
        match self.op(at.op) {
            Op::Read(block) | Op::Write(block) | Op::Verify(block) if at.word + words < block.count => {
                Position { op: at.op, word: at.word + words }
            }
            Op::TestWide(test) if at.word + words < test.layout.words() => {
                Position { op: at.op, word: at.word + words }
            }
            _ => Position { op: at.op + 1, word: 0 },
        }
    }
}
