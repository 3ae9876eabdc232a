//! The retransmission timer, which follows the measured round trip (RFC 6298).

use std::time::Duration;

const FIRST_TIMEOUT: u64 = 2_000_000;
/// Firing early costs only traffic, so the floor is far below TCP's.
const MIN_MARGIN: u64 = 40_000;
/// Back-off stops here on a fast path, so that a board that comes back is found soon.
const MAX_BACKED_OFF: u64 = 20_000_000;
const MAX_TIMEOUT: u64 = 200_000_000;

/// All in nanoseconds.
#[derive(Debug, Default)]
pub(crate) struct RoundTrip {
    smoothed: Option<u64>,
    variation: u64,
    doublings: u32,
}

impl RoundTrip {
    /// Only for a reply that can be told from the reply to another copy.
    #[inline]
    pub fn measure(&mut self, sample: Duration) {
        let sample = (sample.as_nanos() as u64).min(MAX_TIMEOUT);
        let smoothed = self.smoothed.unwrap_or_else(|| {
            self.variation = sample / 2;
            sample
        });
        self.variation = (3 * self.variation + smoothed.abs_diff(sample)) / 4;
        self.smoothed = Some((7 * smoothed + sample) / 8);
        self.doublings = 0;
    }

    pub fn back_off(&mut self) {
        self.doublings = (self.doublings + 1).min(16);
    }

    #[inline]
    pub fn timeout(&self) -> Duration {
        let base = self.smoothed.map_or(FIRST_TIMEOUT, |mean| mean + (4 * self.variation).max(MIN_MARGIN));
        let ceiling = self.smoothed.map_or(0, |mean| 2 * mean).clamp(MAX_BACKED_OFF, MAX_TIMEOUT);
        Duration::from_nanos((base << self.doublings).min(ceiling))
    }

    pub fn smoothed(&self) -> Option<Duration> {
        self.smoothed.map(Duration::from_nanos)
    }
}
