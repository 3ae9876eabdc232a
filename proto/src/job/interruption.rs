//! Stopping a job because its board is no longer what it was when the job began.

use super::{Capabilities, Cause, Job, Op};

impl Job {
    /// The board has lost what this job has written so far, so the rest must not run as if it had not.
    /// A job that only has a pause left ends well, so that it can be the one that resets its board.
    pub fn stop_after_reset(&mut self) {
        let (earlier, later) = self.ops.split_at(self.ops.len().min(self.progress.cursor.op as usize));
        let mut begun = earlier.iter().chain(later.first()).filter(|state| state.begun);
        let has_written = begun.any(|state| matches!(state.op, Op::Write(_) | Op::Modify { .. }));
        if has_written && later.iter().any(|state| !matches!(state.op, Op::Delay { .. } | Op::Fence)) {
            self.stop(Cause::BoardReset);
        }
    }

    /// Another user has reserved the board.
    pub fn stop_if_it_writes(&mut self, board: &Capabilities) {
        let has_writes_left = (self.progress.cursor.op..self.len() as u32).any(|index| !self.is_read(index, board));
        if has_writes_left {
            self.stop(Cause::Reserved);
        }
    }
}
