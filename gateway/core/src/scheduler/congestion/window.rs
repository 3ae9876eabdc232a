//! How many bytes a cohort of boards may have in flight in one direction.
//!
//! The limit is what the link carries in one round trip without a queue, and a little more. That little
//! more is all that can ever wait in a switch, however fast the link is and however many boards share it.

use std::time::Duration;

use crateway_proto::time::Time;

/// A full frame, as the link sees it.
pub const FRAME_BYTES: u64 = 1538;
/// Beyond what the link needs, so that the limit grows by this factor until the link is full.
const GAIN: f64 = 1.25;
/// A worker that sends in batches needs this much on top of the link's own round trip.
const BATCHING: Duration = Duration::from_micros(80);
/// The rate is measured over a round trip, or this long if that is longer.
const MIN_PERIOD: Duration = Duration::from_micros(500);
/// What was measured before a pause of this length says nothing of the boards that come next.
const FORGET_AFTER: Duration = Duration::from_millis(20);

/// The queue is emptied this often, or every so many round trips, to measure the round trip without it.
const DRAIN_EVERY: Duration = Duration::from_millis(128);
const ROUND_TRIPS_PER_DRAIN: u32 = 48;
/// And once after so many periods, since the first packet may have met a sleeping host.
const FIRST_DRAIN_AFTER: u32 = 3;
const SAMPLES_PER_DRAIN: u32 = 4;
/// A shorter wait may be a hiccup of the host, and no queue.
const BEYOND_NOISE: Duration = Duration::from_millis(20);

/// Loss is judged over so many packets. More than this share, while there is a queue, is our doing.
const PACKETS_PER_VERDICT: u32 = 64;
const TOLERATED_LOSS: f64 = 0.05;
const SHRINK: f64 = 0.7;
const REGROW: f64 = 0.02;
const MIN_SCALE: f64 = 0.1;

/// Round trips, each weighted by its packet's bytes.
#[derive(Clone, Copy, Default)]
struct Mean {
    sum: f64,
    bytes: u64,
    count: u32,
}

impl Mean {
    #[inline]
    fn add(&mut self, round_trip: Duration, bytes: u64) {
        self.sum += round_trip.as_nanos() as u64 as f64 * bytes as f64;
        self.bytes += bytes;
        self.count += 1;
    }

    fn get(&self) -> Option<Duration> {
        (self.bytes > 0).then(|| Duration::from_nanos((self.sum / self.bytes as f64) as u64))
    }
}

#[derive(Clone, Copy, Default)]
struct Period {
    began: Time,
    bytes: u64,
    round_trips: Mean,
    /// Some board had to wait for room.
    was_full: bool,
}

#[derive(Clone, Copy)]
struct Drain {
    /// Packets sent from then on meet no queue of ours.
    empty_since: Time,
    round_trips: Mean,
}

/// It only counts and computes. Its owner says which board goes next.
pub struct Window {
    pub in_flight: u64,
    limit: u64,
    /// What may wait in a queue.
    allowance: u64,
    /// Bytes per nanosecond.
    rate: f64,
    /// The round trip without a queue, as last measured and as measured before. One slow measurement is not believed.
    unqueued: Option<[Duration; 2]>,
    period: Period,
    last_answer: Time,
    /// Periods in a row in which it was full.
    full_periods: u32,
    drain: Option<Drain>,
    /// On the clock that all workers share, so that they empty a common queue together.
    next_drain: Time,
    /// Of what may wait in a queue: below 1 where a buffer has proved too small for all of it.
    scale: f64,
    packets: u32,
    losses: u32,
}

impl Window {
    pub fn new(allowance: u64) -> Window {
        Window {
            in_flight: 0,
            limit: allowance,
            allowance,
            rate: 0.0,
            unqueued: None,
            period: Period::default(),
            last_answer: Time::ZERO,
            full_periods: 0,
            drain: None,
            next_drain: Time::NEVER,
            scale: 1.0,
            packets: 0,
            losses: 0,
        }
    }

    #[inline]
    pub fn limit(&self) -> u64 {
        self.limit
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.in_flight >= self.limit
    }

    #[inline]
    pub fn is_draining(&self) -> bool {
        self.drain.is_some()
    }

    /// True if it has been holding boards back.
    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.period.was_full || self.full_periods > 0
    }

    /// None until something has been answered since the last pause.
    #[inline]
    pub fn unqueued_round_trip(&self) -> Option<Duration> {
        self.unqueued.map(|[last, before]| last.min(before))
    }

    /// Bytes per nanosecond.
    pub fn rate(&self) -> f64 {
        self.rate
    }

    /// False until a whole period has been measured since the last pause.
    #[inline]
    pub fn knows_rate(&self) -> bool {
        self.rate > 0.0
    }

    #[inline]
    pub fn note_full(&mut self) {
        self.period.was_full = true;
    }

    pub fn set_allowance(&mut self, allowance: u64) {
        self.allowance = allowance;
        self.set_limit();
    }

    /// Before the first packet after a time with none in flight.
    #[inline]
    pub fn resume(&mut self, now: Time) {
        if now > self.last_answer + FORGET_AFTER {
            *self = Window { scale: self.scale, last_answer: now, ..Window::new(self.allowance) };
            self.period.began = now;
            self.set_limit();
        }
    }

    pub fn note_loss(&mut self) {
        self.losses += 1;
    }

    /// `in_flight` must already be without these bytes. True if a period has ended.
    #[inline]
    pub fn note_answer(&mut self, now: Time, common_now: Time, bytes: u64, round_trip: Option<Duration>) -> bool {
        self.last_answer = now;
        self.packets += 1;
        if let Some(round_trip) = round_trip {
            self.unqueued.get_or_insert([round_trip; 2]);
            self.period.round_trips.add(round_trip, bytes);
        }
        if self.drain.is_some() {
            self.go_on_draining(now, bytes, round_trip);
            return false;
        }
        self.period.bytes += bytes;
        if common_now >= self.next_drain {
            self.begin_draining(now);
            return false;
        }
        let is_over = now >= self.period.began + round_trip.unwrap_or(Duration::MAX).max(MIN_PERIOD);
        if is_over {
            self.end_period(now, common_now);
        }
        is_over
    }

    #[cold]
    fn end_period(&mut self, now: Time, common_now: Time) {
        let period = std::mem::replace(&mut self.period, Period { began: now, ..Period::default() });
        let rate = period.bytes as f64 / (now - period.began).as_nanos() as f64;
        // It follows a rise at once, so that the limit can grow in each round trip.
        self.rate = if self.has_become_slow(&period) { rate } else { rate.max((3.0 * self.rate + rate) / 4.0) };
        let (Some(round_trip), Some(unqueued)) = (period.round_trips.get(), &mut self.unqueued) else { return };
        unqueued[0] = unqueued[0].min(round_trip);
        self.judge_losses(round_trip);
        self.full_periods = if period.was_full { self.full_periods + 1 } else { 0 };
        self.next_drain = match self.full_periods {
            0 => Time::NEVER,
            FIRST_DRAIN_AFTER => common_now,
            _ => {
                let every = (ROUND_TRIPS_PER_DRAIN * round_trip).div_duration_f32(DRAIN_EVERY).ceil() as u64;
                let every = every.next_power_of_two() * DRAIN_EVERY.as_nanos() as u64;
                Time((common_now.0 + 1).next_multiple_of(every))
            }
        };
        self.set_limit();
    }

    /// At its old rate, the link would have emptied a queue of two whole windows in the time that packets now wait.
    fn has_become_slow(&self, period: &Period) -> bool {
        let Some((round_trip, unqueued)) = period.round_trips.get().zip(self.unqueued_round_trip()) else {
            return false;
        };
        let queued_for = round_trip.saturating_sub(unqueued);
        queued_for > BEYOND_NOISE && self.bytes_in(queued_for) > 2.0 * self.limit as f64
    }

    /// Random loss comes without a queue too, and sending less would not lessen it.
    fn judge_losses(&mut self, round_trip: Duration) {
        if self.packets + self.losses < PACKETS_PER_VERDICT {
            return;
        }
        let queued = self.bytes_in(round_trip.saturating_sub(self.unqueued_round_trip().unwrap_or_default()));
        let is_lossy = f64::from(self.losses) > TOLERATED_LOSS * f64::from(self.packets + self.losses);
        let is_our_doing = is_lossy && self.is_crowded() && queued > FRAME_BYTES as f64;
        self.scale = if is_our_doing { (SHRINK * self.scale).max(MIN_SCALE) } else { (self.scale + REGROW).min(1.0) };
        self.packets = 0;
        self.losses = 0;
    }

    fn bytes_in(&self, span: Duration) -> f64 {
        self.rate * span.as_nanos() as f64
    }

    fn set_limit(&mut self) {
        let unqueued = self.unqueued_round_trip().unwrap_or_default();
        let on_the_wire = self.bytes_in(unqueued);
        let limit = match self.drain {
            Some(_) => on_the_wire / 2.0,
            None => {
                let queued = GAIN * self.bytes_in(unqueued + BATCHING) - on_the_wire + self.allowance as f64;
                on_the_wire + self.scale * queued
            }
        };
        self.limit = (limit as u64).max(2 * FRAME_BYTES);
    }

    #[cold]
    fn begin_draining(&mut self, now: Time) {
        self.drain = Some(Drain { empty_since: Time::NEVER, round_trips: Mean::default() });
        self.next_drain = Time::NEVER;
        self.set_limit();
        self.go_on_draining(now, 0, None);
    }

    #[cold]
    fn go_on_draining(&mut self, now: Time, bytes: u64, round_trip: Option<Duration>) {
        let Some(drain) = &mut self.drain else { return };
        if self.in_flight < self.limit {
            drain.empty_since = drain.empty_since.min(now);
        }
        if let Some(round_trip) = round_trip.filter(|&round_trip| now >= drain.empty_since + round_trip) {
            drain.round_trips.add(round_trip, bytes);
        }
        if drain.round_trips.count >= SAMPLES_PER_DRAIN {
            self.unqueued = drain.round_trips.get().zip(self.unqueued).map(|(latest, [last, _])| [latest, last]);
            self.drain = None;
            self.period = Period { began: now, ..Period::default() };
            self.set_limit();
        }
    }
}
