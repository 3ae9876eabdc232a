//! Stragglers: packets that were given up, and may still be on their way.
//!
//! A filler that takes the id of one opens the way for the next, which would then run without it. So they first get
//! time to arrive. They then either run in their order, or are dropped for their ids.

use std::time::Duration;

use super::Ipbus2;
use super::recovery::Hold;
use crate::time::Time;

/// They get this fraction of the board's `timeout`, up to the longest wait.
const FRACTION_OF_TIMEOUT: u32 = 10;
const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) enum Stragglers {
    Gone,
    /// Their time begins with the next opening.
    Possible,
    AwaitedUntil(Time),
}

impl Stragglers {
    /// Another opening must then show how many of them have run.
    #[inline]
    pub fn have_had_their_time(self, now: Time) -> bool {
        matches!(self, Stragglers::AwaitedUntil(until) if now >= until)
    }
}

impl Ipbus2 {
    /// At each opening.
    pub(super) fn hold_for_stragglers(&mut self, now: Time) -> Option<Hold> {
        let until = match self.stragglers {
            Stragglers::Gone => return None,
            Stragglers::Possible => now + (self.retry.timing.timeout / FRACTION_OF_TIMEOUT).min(LONGEST_WAIT),
            Stragglers::AwaitedUntil(until) => until,
        };
        if now >= until || self.window.given_up_ids_ahead() < 2 {
            self.stragglers = Stragglers::Gone;
            return None;
        }
        self.stragglers = Stragglers::AwaitedUntil(until);
        Some(Hold::everything_until(until))
    }
}
