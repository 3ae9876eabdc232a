//! Stopping a job at a place from which the next gateway can go on with it.

use super::{Cause, Job, Op, Readiness};

impl Job {
    /// The job ends with [`Cause::HandedOver`], unless it finishes or fails first.
    pub fn wind_down(&mut self) {
        self.progress.is_winding_down = true;
    }

    /// Never within a group. Nor among writes that the board does not confirm, since a part of those counts as unknown.
    pub(super) fn can_be_handed_over(&self) -> bool {
        let Some(next) = self.next_op() else { return false };
        let would_wait = matches!(next, Op::Delay { .. }) || next.wait_micros().is_some();
        !self.is_stopped() && !self.holds_board() && (would_wait || !self.progress.has_unconfirmed)
    }

    /// What is in flight is answered first, so that a failure of it is reported as such.
    #[cold]
    pub(super) fn stop_for_hand_over(&mut self) -> Readiness {
        if self.progress.pieces_in_flight > 0 {
            return Readiness::Blocked;
        }
        self.progress.claimed = None;
        self.stop(Cause::HandedOver);
        Readiness::Finished
    }
}
