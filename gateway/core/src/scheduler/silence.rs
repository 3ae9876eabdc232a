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
    /// While repairs wait for room on the link, or the engine for stragglers, the count stands still. It does not start
    /// anew, or a board that never gets its packets could keep a job for ever.
    paused_since: Option<Time>,
    paused_for: Duration,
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
            self.excuse(now);
        }
    }

    #[inline]
    fn excuse(&mut self, now: Time) {
        self.excused_until = now;
        self.paused_for = Duration::ZERO;
        self.paused_since = self.paused_since.map(|_| now);
    }

    #[inline]
    pub fn set_paused(&mut self, now: Time, is_paused: bool) {
        if is_paused {
            self.paused_since.get_or_insert(now);
        } else if let Some(since) = self.paused_since.take() {
            self.paused_for += now - since;
        }
    }

    #[inline]
    pub fn is_held_back(&self) -> bool {
        self.is_held_back || self.paused_since.is_some()
    }

    #[inline]
    pub fn hold_back(&mut self) {
        self.is_held_back = true;
    }

    #[inline]
    pub fn go_on(&mut self, now: Time) {
        if self.is_held_back {
            self.is_held_back = false;
            self.excuse(now);
        }
    }

    /// No job is left.
    #[inline]
    pub fn end(&mut self, now: Time) {
        self.go_on(now);
        self.paused_since = None;
        self.paused_for = Duration::ZERO;
    }

    /// Where the timeout starts for a job that has been waiting since `since`.
    ///
    /// A board that tells its status and never gets further must not keep a job for ever, so being
    /// heard helps only for a while.
    pub fn counted_from(&self, now: Time, since: Time) -> Time {
        let start = since.max(if self.is_held_back { now } else { self.excused_until });
        let start = start + self.paused_for + self.paused_since.map_or(Duration::ZERO, |since| now - since);
        self.last_heard.clamp(start, start + self.recovery_allowance).min(now.max(since))
    }
}
