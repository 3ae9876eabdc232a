//! The rule that nothing runs behind a gap.
//!
//! A job leaves a *gap* in its client's sequence if it is unknown, or if it was cut short without the
//! board's own verdict. The jobs for that board that the client submitted before it could know must
//! then not run. They can be waiting in three places, and each asks here: the client library, the
//! intake that accepts them, and the scheduler's flow.

use super::{Cause, Job, Outcome, Summary, is_verdict};

/// A job that only followed a gap makes no new one, or a busy client would never recover. Nor does one that
/// was withdrawn, since the jobs behind it are other tasks', or one that the next gateway will finish.
#[inline]
fn is_cut_short(cause: Option<Cause>) -> bool {
    cause.is_some_and(|cause| {
        !is_verdict(cause) && !matches!(cause, Cause::EarlierFailure | Cause::Withdrawn | Cause::HandedOver)
    })
}

impl Job {
    /// True once it is certain, which may be before the job has ended.
    #[inline]
    pub fn leaves_gap(&self) -> bool {
        self.progress.has_unknown || is_cut_short(self.progress.stopped.map(|(cause, _)| cause))
    }
}

impl Summary {
    #[inline]
    pub fn leaves_gap(&self) -> bool {
        self.outcome == Outcome::Unknown || is_cut_short(self.cause)
    }
}
