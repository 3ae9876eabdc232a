//! Whether a worker with nothing to do spins or sleeps.

use std::time::Duration;

use crateway_proto::time::Time;

use crate::config::IdlePolicy;

/// Spinning pays when the next work comes within this time.
const SPIN_FOR: Duration = Duration::from_micros(60);
/// After a burst, its client needs a while to send the next. Half the burst is spent on that, up to this.
const MAX_SPIN: Duration = Duration::from_micros(300);
/// This often, a spinning worker lets other threads have its core.
const YIELD_AFTER: Duration = Duration::from_micros(20);
/// A daemon's worker lingers for this long after its last work, if the pauses have mostly been shorter. A wake-up
/// costs some tens of microseconds, which after a longer pause is under 2% of the client's time.
const LINGER_FOR: Duration = Duration::from_millis(3);
/// A spinning worker that misses this much time has had its core taken by another thread.
const CORE_WAS_TAKEN: Duration = Duration::from_micros(200);
/// It then does not linger for a while. That doubles each time, within these bounds, until the core stays free.
const LEAST_RETREAT: Duration = Duration::from_millis(2);
const MOST_RETREAT: Duration = Duration::from_secs(1);
/// Longer than the kernel lets one thread run while another waits.
const CORE_IS_FREE_AFTER: Duration = Duration::from_millis(10);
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

/// How many of the recent pauses were short enough to be worth spinning through.
#[derive(Clone, Copy, Default)]
struct Credit(u32);

impl Credit {
    #[inline]
    fn note_pause(&mut self, was_short: bool) {
        self.0 = if was_short { (self.0 + 1).min(MAX_CREDIT) } else { self.0.saturating_sub(COST_OF_LONG_PAUSE) };
    }

    #[inline]
    fn is_enough(self) -> bool {
        self.0 >= CREDIT_TO_SPIN
    }
}

/// Whether other threads want this worker's core. Spinning would take time from them, and would delay our own
/// requests too: the kernel lets a thread in at once when it wakes, but not when it has yielded.
#[derive(Default)]
struct Company {
    retreat: Duration,
    retreats_until: Time,
    /// Spent spinning since the core was last taken.
    undisturbed: Duration,
}

impl Company {
    /// `gap` lay between two looks of a worker that was spinning.
    #[inline]
    fn note_look(&mut self, now: Time, gap: Duration) {
        if gap < CORE_WAS_TAKEN {
            self.undisturbed += gap;
            return;
        }
        let is_again = std::mem::take(&mut self.undisturbed) < CORE_IS_FREE_AFTER;
        self.retreat = if is_again { (2 * self.retreat).clamp(LEAST_RETREAT, MOST_RETREAT) } else { LEAST_RETREAT };
        self.retreats_until = now + self.retreat;
    }
}

/// Spins briefly while work comes densely, and after a long burst. A worker that has a core of its own also lingers
/// through the pauses of a program that works between its requests.
pub struct Idler {
    policy: IdlePolicy,
    has_own_core: bool,
    busy_since: Time,
    pause: Option<Pause>,
    /// For spinning briefly. Boards and clients keep their own pace, so waits for each are judged apart.
    credits: [Credit; 2],
    credit_to_linger: Credit,
    /// Frames that nobody has asked for are no reason to linger.
    last_served_client: Time,
    company: Company,
    /// None if it has slept or worked since.
    last_look: Option<Time>,
    last_yield: Time,
}

#[derive(Clone, Copy)]
struct Pause {
    since: Time,
    spin_for: Duration,
    awaited: Awaited,
}

impl Idler {
    pub fn new(policy: IdlePolicy, has_own_core: bool) -> Idler {
        let (credits, credit_to_linger, company) = Default::default();
        Idler {
            policy,
            has_own_core,
            busy_since: Time::ZERO,
            pause: None,
            credits,
            credit_to_linger,
            company,
            last_served_client: Time::ZERO,

            last_look: None,
            last_yield: Time::ZERO,
        }
    }

    #[inline]
    pub fn served_client(&mut self, now: Time) {
        self.last_served_client = now;
    }

    #[inline]
    pub fn worked(&mut self, now: Time) {
        let Some(pause) = self.pause.take() else { return };
        self.note_look(now);
        let length = now - pause.since;
        self.credits[pause.awaited as usize].note_pause(length <= SPIN_FOR);
        if length > SPIN_FOR {
            self.busy_since = now;
            self.credit_to_linger.note_pause(length <= LINGER_FOR);
        }
    }

    #[inline]
    fn note_look(&mut self, now: Time) {
        if let Some(last) = self.last_look.take() {
            self.company.note_look(now, now - last);
        }
    }

    #[inline]
    fn brief_spin(&self, now: Time, awaited: Awaited) -> Duration {
        let burst = now - self.busy_since;
        match self.policy {
            IdlePolicy::Spin => Duration::MAX,
            IdlePolicy::Adaptive if burst > 2 * SPIN_FOR => (burst / 2).min(MAX_SPIN),
            IdlePolicy::Adaptive if self.credits[awaited as usize].is_enough() => SPIN_FOR,
            IdlePolicy::Adaptive | IdlePolicy::Sleep => Duration::ZERO,
        }
    }

    #[inline]
    fn lingers(&self, now: Time) -> bool {
        self.policy == IdlePolicy::Adaptive
            && self.has_own_core
            && self.credit_to_linger.is_enough()
            && now < self.last_served_client + LINGER_FOR
            && now >= self.company.retreats_until
    }

    #[inline]
    pub fn would_spin(&self, now: Time, awaited: Awaited) -> bool {
        self.lingers(now) || !self.pause.map_or_else(|| self.brief_spin(now, awaited), |pause| pause.spin_for).is_zero()
    }

    #[inline]
    pub fn rest(&mut self, now: Time, awaited: Awaited) -> Rest {
        self.note_look(now);
        let pause =
            self.pause.unwrap_or_else(|| Pause { since: now, spin_for: self.brief_spin(now, awaited), awaited });
        self.pause = Some(pause);
        let idle = now - pause.since;
        if idle >= pause.spin_for && !self.lingers(now) {
            return Rest::Sleep;
        }
        self.last_look = Some(now);
        if self.policy == IdlePolicy::Spin || now < pause.since.max(self.last_yield) + YIELD_AFTER {
            return Rest::Spin;
        }
        self.last_yield = now;
        Rest::Yield
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One request after each pause. A rival takes the core for 3 ms whenever it is offered. Returns the share
    /// of the later requests that found the worker spinning.
    fn share_met_spinning(has_own_core: bool, pause_micros: u64, has_rival: bool) -> f64 {
        let mut idler = Idler::new(IdlePolicy::Adaptive, has_own_core);
        let mut now = Time::ZERO;
        let mut spinning = 0;
        for request in 0..2000 {
            let due = now + Duration::from_micros(pause_micros);
            let mut rest = Rest::Spin;
            while now < due {
                rest = idler.rest(now, Awaited::Client);
                now = match rest {
                    Rest::Sleep => due,
                    Rest::Yield if has_rival => now + Duration::from_millis(3),
                    _ => now + Duration::from_micros(5),
                };
            }
            idler.worked(now);
            idler.served_client(now);
            spinning += u32::from(request >= 1000 && rest != Rest::Sleep);
        }
        f64::from(spinning) / 1000.0
    }

    #[test]
    fn an_embedded_worker_spins_only_for_dense_work() {
        assert_eq!([10, 110].map(|pause| share_met_spinning(false, pause, false)), [1.0, 0.0]);
    }

    #[test]
    fn a_daemons_worker_lingers_at_a_programs_pace_but_not_between_slow_polls() {
        assert_eq!([110, 1000, 2500, 5000].map(|pause| share_met_spinning(true, pause, false)), [1.0, 1.0, 1.0, 0.0]);
    }

    #[test]
    fn it_does_not_linger_for_frames_that_nobody_has_asked_for() {
        let mut idler = Idler::new(IdlePolicy::Adaptive, true);
        for micros in (1..100).map(|frame| 100 * frame) {
            idler.rest(Time::ZERO + Duration::from_micros(micros), Awaited::Client);
            idler.worked(Time::ZERO + Duration::from_micros(micros + 99));
        }
        assert_eq!(idler.rest(Time::ZERO + Duration::from_millis(10), Awaited::Client), Rest::Sleep);
    }

    #[test]
    fn it_hardly_ever_lingers_on_a_core_that_another_thread_wants() {
        assert!(share_met_spinning(true, 1000, true) < 0.005);
    }
}
