//! Whether a worker with nothing to do spins or sleeps.

use std::time::Duration;

use crateway_proto::time::Time;

use crate::config::IdlePolicy;

/// Spinning pays when the next work comes within this time.
const SPIN_FOR: Duration = Duration::from_micros(60);
/// After a burst, its client needs a while to send the next. Half the burst is spent on that, up to this.
const MAX_SPIN: Duration = Duration::from_micros(300);
/// After this, a spinning worker lets other threads have its core.
const YIELD_AFTER: Duration = Duration::from_micros(20);
const MAX_CREDIT: u32 = 16;
const CREDIT_TO_SPIN: u32 = 8;
const COST_OF_LONG_PAUSE: u32 = 4;

#[derive(Debug, PartialEq, Eq)]
pub enum Rest {
    Spin,
    Yield,
    Sleep,
}

/// Whose packet or job is expected next.
#[derive(Clone, Copy)]
pub enum Awaited {
    Client,
    Board,
}

/// Spins only while most recent pauses in the work have been short, or after a long burst. Slow,
/// steady polling then costs no more than its packets do.
pub struct Idler {
    policy: IdlePolicy,
    busy_since: Time,
    pause: Option<Pause>,
    /// Boards and clients keep their own pace, so waits for each are judged apart.
    credits: [u32; 2],
}

#[derive(Clone, Copy)]
struct Pause {
    since: Time,
    spin_for: Duration,
    awaited: Awaited,
}

impl Idler {
    pub fn new(policy: IdlePolicy) -> Idler {
        Idler { policy, busy_since: Time::ZERO, pause: None, credits: [0; 2] }
    }

    #[inline]
    pub fn worked(&mut self, now: Time) {
        let Some(pause) = self.pause.take() else { return };
        let credit = &mut self.credits[pause.awaited as usize];
        if now - pause.since <= SPIN_FOR {
            *credit = (*credit + 1).min(MAX_CREDIT);
        } else {
            *credit = credit.saturating_sub(COST_OF_LONG_PAUSE);
            self.busy_since = now;
        }
    }

    #[inline]
    fn spin_time(&self, now: Time, awaited: Awaited) -> Duration {
        let burst = now - self.busy_since;
        match self.policy {
            IdlePolicy::Spin => Duration::MAX,
            IdlePolicy::Adaptive if burst > 2 * SPIN_FOR => (burst / 2).min(MAX_SPIN),
            IdlePolicy::Adaptive if self.credits[awaited as usize] >= CREDIT_TO_SPIN => SPIN_FOR,
            IdlePolicy::Adaptive | IdlePolicy::Sleep => Duration::ZERO,
        }
    }

    #[inline]
    pub fn would_spin(&self, now: Time, awaited: Awaited) -> bool {
        !self.pause.map_or_else(|| self.spin_time(now, awaited), |pause| pause.spin_for).is_zero()
    }

    #[inline]
    pub fn rest(&mut self, now: Time, awaited: Awaited) -> Rest {
        let pause = self.pause.unwrap_or_else(|| Pause { since: now, spin_for: self.spin_time(now, awaited), awaited });
        self.pause = Some(pause);
        match now - pause.since {
            idle if idle >= pause.spin_for => Rest::Sleep,
            idle if idle > YIELD_AFTER && self.policy != IdlePolicy::Spin => Rest::Yield,
            _ => Rest::Spin,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rest_after_pauses_of(micros: u64) -> Rest {
        let mut idler = Idler::new(IdlePolicy::Adaptive);
        let mut now = Time::ZERO;
        for _ in 0..20 {
            idler.rest(now, Awaited::Client);
            now = now + Duration::from_micros(micros);
            idler.worked(now);
        }
        idler.rest(now, Awaited::Client)
    }

    #[test]
    fn only_dense_work_is_worth_spinning_for() {
        assert_eq!(rest_after_pauses_of(10), Rest::Spin);
        assert_eq!(rest_after_pauses_of(110), Rest::Sleep);
    }
}
