//! Since when a board has been silent. Only time in which we were asking it counts.

use std::time::Duration;

use crateway_proto::time::Time;
use crateway_proto::traffic::News;

/// One board's account of when it was last heard, and when we last excused it.
#[derive(Default)]
pub(super) struct Silence {
    /// When the board last answered anyone's job, or when we last had not asked it anything.
    excused_until: Time,
    last_heard: Time,
    /// It is we who wait: for a route, for room on the link, or for `max_rate`.
    is_held_back: bool,
    /// For how long a board that is heard may be without progress, on top of its timeout.
    pub recovery_allowance: Duration,
}

impl Silence {
    #[inline]
    pub fn note(&mut self, now: Time, news: &News) {
        if news.is_heard {
            self.last_heard = now;
        }
        if news.has_progressed {
            self.excused_until = now;
        }
    }

    #[inline]
    pub fn is_held_back(&self) -> bool {
        self.is_held_back
    }

    #[inline]
    pub fn hold_back(&mut self) {
        self.is_held_back = true;
    }

    #[inline]
    pub fn go_on(&mut self, now: Time) {
        if self.is_held_back {
            self.is_held_back = false;
            self.excused_until = now;
        }
    }

    /// Where the timeout starts for a job that has been waiting since `since`.
    ///
    /// A board that tells its status and never gets further must not keep a job for ever, so being
    /// heard helps only for a while.
    pub fn counted_from(&self, now: Time, since: Time) -> Time {
        let start = since.max(if self.is_held_back { now } else { self.excused_until });
        self.last_heard.clamp(start, start + self.recovery_allowance)
    }
}
