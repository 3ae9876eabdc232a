//! When to ask a board again, and whether it still counts as answering. Every engine keeps one [`Retry`].

use std::time::Duration;

use crate::time::Time;

/// Asking early costs only a small frame, so the floor is far below TCP's.
const MIN_MARGIN: Duration = Duration::from_micros(40);
/// After this much silence, an engine checks on its board first. A reset is then found with no work at risk.
const IDLE_CHECK_AFTER: Duration = Duration::from_millis(90);
/// A wait in which the board is heard may outlast its timeout by so many round trips: recovery takes
/// two or three for each attempt.
const RECOVERY_ROUND_TRIPS: u32 = 16;

/// How long one board may take. All of an engine's timers follow from this and from what it measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// How long to wait before asking again, until a round trip has been measured.
    pub first_retry: Duration,
    /// A board that has not been answering fails after this long.
    pub open_timeout: Duration,
    /// One that has been answering fails after this much silence.
    pub timeout: Duration,
}

impl Timing {
    /// For hardware, which answers in microseconds.
    pub const USUAL: Timing = Timing {
        first_retry: Duration::from_millis(2),
        open_timeout: Duration::from_millis(230),
        timeout: Duration::from_secs(1),
    };

    /// For a board whose operator has said how long it may take.
    pub fn for_timeout(timeout: Duration) -> Timing {
        // A very long timeout means "never give up", and must not make a lost first packet cost as long.
        let first_retry = (timeout / 8).clamp(Timing::USUAL.first_retry, Duration::from_secs(1));
        Timing { first_retry, open_timeout: timeout, timeout }
    }

    /// The first retries must fit into it.
    pub fn opening_within(self, open_timeout: Duration) -> Timing {
        let first_retry = self.first_retry.min(Timing::for_timeout(open_timeout).first_retry);
        Timing { first_retry, open_timeout, ..self }
    }

    /// True if the board may take long over each datagram, so that needless ones do harm.
    pub(crate) fn may_be_slow(&self) -> bool {
        self.first_retry > 10 * Timing::USUAL.first_retry
    }
}

impl Default for Timing {
    fn default() -> Timing {
        Timing::USUAL
    }
}

/// How much longer than its timeout a board with this round trip may take to recover from losses.
pub fn recovery_allowance(round_trip: Option<Duration>) -> Duration {
    RECOVERY_ROUND_TRIPS * round_trip.unwrap_or_default()
}

/// Smoothed as in RFC 6298, in nanoseconds.
#[derive(Clone, Copy, Debug)]
struct RoundTrip {
    mean: u64,
    variation: u64,
    /// How long it takes for the next reply to come. With many packets queued in a board, that is far
    /// less than a round trip.
    between_replies: u64,
    measured_at: Time,
}

/// The timer of one engine, with its back-off. It sends nothing itself.
#[derive(Debug)]
pub(crate) struct Retry {
    pub timing: Timing,
    due: Time,
    started: Time,
    round_trip: Option<RoundTrip>,
    /// Since the last progress: how often the timer has fired, and how often a loss has been repaired.
    timeouts: u32,
    repairs: u32,
    doublings: u32,
    last_heard: Option<Time>,
    unanswered_since: Option<Time>,
    is_given_up: bool,
}

impl Retry {
    pub fn new(timing: Timing) -> Retry {
        Retry {
            timing,
            due: Time::NEVER,
            started: Time::ZERO,
            round_trip: None,
            timeouts: 0,
            repairs: 0,
            doublings: 0,
            last_heard: None,
            unanswered_since: None,
            is_given_up: false,
        }
    }

    /// How long to wait now. `queued_round_trip` is what other boards on the same link see.
    #[inline]
    pub fn interval(&self, queued_round_trip: Duration) -> Duration {
        let nanos = |span: Duration| span.as_nanos() as u64;
        let queued = 2 * nanos(queued_round_trip);
        // Many questions fit into the time that is left, and yet they stay few.
        let ceiling = nanos(self.timing.timeout) / 16;
        let (first, ceiling) = match self.round_trip {
            None => (nanos(self.timing.first_retry).max(queued), ceiling.min(nanos(self.timing.open_timeout) / 8)),
            Some(RoundTrip { mean, variation, between_replies, .. }) => {
                let margin = (4 * variation).max(mean / 4).max(nanos(MIN_MARGIN));
                // One slow reply, or a long queue in the board, must not use up the timeout in one wait.
                let most = ceiling.max(between_replies + between_replies / 2);
                ((mean + margin).max(queued).min(most), ceiling)
            }
        };
        Duration::from_nanos(first.saturating_mul(1 << self.doublings).min(ceiling.max(first)))
    }

    #[inline]
    pub fn set(&mut self, now: Time, due: Time) {
        self.started = now;
        self.due = due;
    }

    /// The queue may have grown since the timer was set. Our packet is then still in it, and the timer moves.
    #[inline]
    pub fn has_fired(&mut self, now: Time, queued_round_trip: Duration) -> bool {
        if now >= self.due {
            let most = if self.round_trip.is_some() { self.timing.timeout / 4 } else { Duration::MAX };
            self.due = self.due.max(self.started + (2 * queued_round_trip).min(most));
        }
        now >= self.due
    }

    #[inline]
    pub fn stop(&mut self) {
        self.due = Time::NEVER;
    }

    #[inline]
    pub fn due(&self) -> Time {
        self.due
    }

    #[inline]
    pub fn timeouts(&self) -> u32 {
        self.timeouts
    }

    pub fn repairs(&self) -> u32 {
        self.repairs
    }

    pub fn timed_out(&mut self, now: Time) {
        self.timeouts = self.timeouts.saturating_add(1);
        self.doublings = (self.doublings + 1).min(32);
        // Before the shortest deadline, so that the jobs after that one fail fast.
        let silence = now - *self.unanswered_since.get_or_insert(now);
        self.is_given_up |= silence >= self.timing.timeout * 5 / 8;
    }

    /// The board has proved a loss, so it is there and the wait was no longer than needed. Only
    /// repairs that fail again and again still back off.
    pub fn repairing(&mut self) {
        self.doublings = self.doublings.min(self.repairs);
        self.repairs = self.repairs.saturating_add(1);
    }

    /// What was waited for has come, or is waited for no more. The back-off stays until a round trip
    /// has been measured, since the board may have become slower (Karn's rule).
    #[inline]
    pub fn start_afresh(&mut self) {
        self.timeouts = 0;
        self.repairs = 0;
    }

    /// Only for a reply that can be told from the reply to another copy.
    #[inline]
    pub fn measure(&mut self, now: Time, sample: Duration) {
        self.smooth(now, sample);
        self.doublings = 0;
    }

    /// A packet with work in it would have taken at least this long. So what was learnt about a board
    /// that is quick to tell its status and slow to work is kept.
    pub fn measure_at_least(&mut self, now: Time, sample: Duration) {
        if self.round_trip().is_none_or(|mean| sample > mean) {
            self.smooth(now, sample);
        }
    }

    /// The board has answered an opening, so its earlier silence says nothing of what comes next.
    pub fn opened(&mut self, now: Time, round_trip: Duration) {
        self.measure_at_least(now, round_trip);
        self.doublings = 0;
        self.start_afresh();
        self.stop();
    }

    #[inline]
    fn smooth(&mut self, now: Time, sample: Duration) {
        let sample = sample.as_nanos() as u64;
        self.round_trip = Some(match self.round_trip {
            None => RoundTrip { mean: sample, variation: sample / 2, between_replies: sample, measured_at: now },
            Some(old) => RoundTrip {
                mean: (7 * old.mean + sample) / 8,
                variation: (3 * old.variation + old.mean.abs_diff(sample)) / 4,
                between_replies: (7 * old.between_replies + sample.min(now.0.saturating_sub(old.measured_at.0))) / 8,
                measured_at: now,
            },
        });
    }

    #[inline]
    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip.map(|round_trip| Duration::from_nanos(round_trip.mean))
    }

    /// `least`, or so many round trips if that is longer.
    #[inline]
    pub fn stretch(&self, least: Duration, round_trips: u64) -> Duration {
        least.max(Duration::from_nanos(self.round_trip.map_or(0, |round_trip| round_trips * round_trip.mean)))
    }

    #[inline]
    pub fn heard(&mut self, now: Time) {
        self.last_heard = Some(now);
        self.unanswered_since = None;
        self.is_given_up = false;
    }

    pub fn give_up(&mut self) {
        self.is_given_up = true;
    }

    /// How long the board may be left alone before it is checked. A check costs a slow board more.
    #[inline]
    pub fn idle_limit(&self) -> Duration {
        self.stretch(IDLE_CHECK_AFTER, 4)
    }

    /// True if the board should be checked before it is given work that came at `wanted_since`.
    #[inline]
    pub fn is_stale(&self, wanted_since: Time) -> bool {
        self.last_heard.is_none_or(|heard| wanted_since >= heard + self.idle_limit())
    }

    pub fn is_answering(&self) -> bool {
        self.last_heard.is_some() && !self.is_given_up
    }

    /// When to give up an opening that starts now. A board that was answering gets until the
    /// deadlines of its jobs.
    pub fn opening_limit(&self, now: Time) -> Time {
        if self.is_answering() { Time::NEVER } else { now + self.timing.open_timeout }
    }
}
