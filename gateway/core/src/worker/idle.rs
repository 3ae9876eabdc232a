//! Whether a worker with nothing to do spins or sleeps.

use std::time::Duration;

use crateway_proto::time::Time;

use crate::config::IdlePolicy;

/// Spinning pays when the next work comes within this time.
const SPIN_FOR: Duration = Duration::from_micros(60);
/// After this, a spinning worker lets other threads have its core.
const YIELD_AFTER: Duration = Duration::from_micros(8);
const MAX_CREDIT: u32 = 16;
const CREDIT_TO_SPIN: u32 = 8;
const COST_OF_LONG_GAP: u32 = 4;

#[derive(Debug, PartialEq, Eq)]
pub enum Rest {
    Spin,
    Yield,
    Sleep,
}

/// Spins only while most recent gaps in the work have been short. Slow, steady polling then costs
/// no more than its packets do.
pub struct Idler {
    policy: IdlePolicy,
    idle_since: Option<Time>,
    credit: u32,
    /// Whether a reply was expected when the gap began.
    awaited_reply: bool,
    /// The credit for the other kind of gap.
    other_credit: u32,
}

impl Idler {
    pub fn new(policy: IdlePolicy) -> Idler {
        Idler { policy, idle_since: None, credit: 0, awaited_reply: false, other_credit: 0 }
    }

    #[inline]
    pub fn worked(&mut self, now: Time) {
        if let Some(since) = self.idle_since.take() {
            self.credit = match now - since <= SPIN_FOR {
                true => (self.credit + 1).min(MAX_CREDIT),
                false => self.credit.saturating_sub(COST_OF_LONG_GAP),
            };
        }
    }

    /// Boards and clients keep their own pace, so waits for each are judged apart.
    #[inline]
    pub fn rest(&mut self, now: Time, expects_reply: bool) -> Rest {
        if self.idle_since.is_none() && std::mem::replace(&mut self.awaited_reply, expects_reply) != expects_reply {
            std::mem::swap(&mut self.credit, &mut self.other_credit);
        }
        let idle = now - *self.idle_since.get_or_insert(now);
        match self.policy {
            IdlePolicy::Spin => Rest::Spin,
            IdlePolicy::Adaptive if self.credit >= CREDIT_TO_SPIN && idle <= YIELD_AFTER => Rest::Spin,
            IdlePolicy::Adaptive if self.credit >= CREDIT_TO_SPIN && idle <= SPIN_FOR => Rest::Yield,
            IdlePolicy::Adaptive | IdlePolicy::Sleep => Rest::Sleep,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rest_after_gaps_of(micros: u64) -> Rest {
        let (mut idler, mut now) = (Idler::new(IdlePolicy::Adaptive), Time::ZERO);
        for _ in 0..20 {
            idler.rest(now, false);
            now = now + Duration::from_micros(micros);
            idler.worked(now);
        }
        idler.rest(now, false)
    }

    #[test]
    fn only_dense_work_is_worth_spinning_for() {
        assert_eq!(rest_after_gaps_of(10), Rest::Spin);
        assert_eq!(rest_after_gaps_of(110), Rest::Sleep);
    }
}
