//! A worker's own clock, which stands still while the worker cannot run.
//!
//! A process that is stopped, swapped out or starved finds every timer overdue when it runs again. On this
//! clock none is, so no board is blamed for our silence.

use std::time::Duration;

use crateway_proto::time::Time;

/// Shorter ones are too common to be worth the bookkeeping, and too short to fail a job.
const LEAST_STALL: Duration = Duration::from_millis(20);

/// Real time, less all of this worker's stalls.
pub struct OwnClock {
    stalled: Duration,
    /// When the next turn should come at the latest, on this clock.
    next_turn: Time,
}

pub struct Reading {
    pub now: Time,
    /// It has just ended.
    pub stall: Option<Duration>,
}

impl OwnClock {
    pub fn new() -> OwnClock {
        OwnClock { stalled: Duration::ZERO, next_turn: Time::NEVER }
    }

    /// Once in each turn.
    #[inline]
    pub fn read(&mut self, real: Time) -> Reading {
        let lateness = real - self.to_real(self.next_turn);
        let stall = (lateness >= LEAST_STALL).then_some(lateness);
        self.stalled += stall.unwrap_or_default();
        self.next_turn = real.earlier_by(self.stalled);
        Reading { now: self.next_turn, stall }
    }

    /// The time of the latest turn, unless the worker has said since that it will sleep.
    #[inline]
    pub fn now(&self) -> Time {
        self.next_turn
    }

    /// Returns the real time at which to wake.
    pub fn sleep_until(&mut self, wake: Time) -> Time {
        self.next_turn = self.next_turn.max(wake);
        self.to_real(wake)
    }

    #[inline]
    fn to_real(&self, time: Time) -> Time {
        time + self.stalled
    }
}
