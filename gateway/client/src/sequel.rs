//! Jobs that go on from one another, as a plan's do, and so must not go on across a reset of their board.

use crateway_proto::job::Op;

use crate::Job;

#[doc(hidden)]
impl Job<'_> {
    pub fn has_writes(&self) -> bool {
        self.has_writes_before(self.len())
    }

    pub(crate) fn has_writes_before(&self, step: usize) -> bool {
        self.ops.iter().take(step).any(|(op, _)| matches!(op, Op::Write(_) | Op::Modify { .. }))
    }

    /// If the board is found to have been reset, the rest of this job is not run.
    pub fn follow_writes(&mut self) {
        self.options.follows_writes = true;
    }

    /// For a job that another will follow. If it ends with a pause, a read of no words then finds a reset within that.
    pub fn look_for_reset_after_last_pause(&mut self) {
        if self.board.target_at_gateway().shows_resets() && matches!(self.ops.last(), Some((Op::Delay { .. }, _))) {
            // A job that is full does without.
            let _ = self.read_block(0, 0);
        }
    }
}
