//! Stopping a job because its board is no longer what it was when the job began.

use super::{Capabilities, Cause, Job, Op};

impl Job {
    /// The board has lost what this job has written so far, so the rest must not run as if it had not.
    /// A job that only has a pause left ends well, so that it can be the one that resets its board.
    pub fn stop_after_reset(&mut self, board: &Capabilities) {
        let is_begun_write = |op: u32| self.ops[op as usize].begun && !self.is_read(op, board);
        let has_written = self.options.follows_writes || (0..self.len() as u32).any(is_begun_write);
        let mut rest = self.ops.iter().skip(self.progress.cursor.op as usize);
        if has_written && rest.any(|state| !matches!(state.op, Op::Delay { .. } | Op::Fence)) {
            self.stop(Cause::BoardReset);
        }
    }

    /// Another user has reserved the board.
    pub fn stop_if_it_writes(&mut self, board: &Capabilities) {
        // While the read of an emulated modify is in flight, the cursor is beyond it.
        let is_amid_modify = self.progress.emulation.is_some();
        if is_amid_modify || (self.progress.cursor.op..self.len() as u32).any(|op| !self.is_read(op, board)) {
            self.stop(Cause::Reserved);
        }
    }
}
