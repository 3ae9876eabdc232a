//! `max_rate`: one budget of bytes for all the boards of a section, whichever workers own them.

use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crateway_proto::time::Time;

const UNITS: [(&str, f64); 6] =
    [("kb/s", 1e3), ("Mb/s", 1e6), ("Gb/s", 1e9), ("kB/s", 8e3), ("MB/s", 8e6), ("GB/s", 8e9)];
const BITS_PER_SECOND: std::ops::RangeInclusive<f64> = 1e4..=1e12;
/// A worker that wakes late may catch up by this much.
const CATCH_UP: Duration = Duration::from_millis(1);

/// Clones share the budget. Bytes are paid for with time: each sender books the next free stretch.
#[derive(Clone, Debug)]
pub struct RateLimit {
    nanos_per_byte: f64,
    booked_until: Arc<AtomicU64>,
    /// Timing messages wait only for each other. The rest pays for them afterwards.
    urgent_booked_until: Arc<AtomicU64>,
}

impl FromStr for RateLimit {
    type Err = String;

    fn from_str(text: &str) -> Result<RateLimit, String> {
        let in_unit =
            |&(unit, bits): &(&str, f64)| Some(text.trim().strip_suffix(unit)?.trim().parse::<f64>().ok()? * bits);
        let Some(bits_per_second) = UNITS.iter().find_map(in_unit) else {
            let units = UNITS.map(|(unit, _)| unit).join(", ");
            return Err(format!("{text:?} is not a rate such as \"200Mb/s\"; the units are {units}"));
        };
        if !BITS_PER_SECOND.contains(&bits_per_second) {
            return Err(format!("{text:?} is not between 10kb/s and 1000Gb/s"));
        }
        Ok(RateLimit {
            nanos_per_byte: 8e9 / bits_per_second,
            booked_until: Arc::default(),
            urgent_booked_until: Arc::default(),
        })
    }
}

impl RateLimit {
    /// The same rate with a budget of its own, for another gateway on another clock.
    pub fn afresh(&self) -> RateLimit {
        RateLimit {
            nanos_per_byte: self.nanos_per_byte,
            booked_until: Arc::default(),
            urgent_booked_until: Arc::default(),
        }
    }

    fn cost(&self, bytes: u64) -> u64 {
        (bytes as f64 * self.nanos_per_byte) as u64
    }

    /// Returns when so many bytes may be sent.
    pub fn book(&self, now: Time, bytes: u64) -> Time {
        self.book_in(&self.booked_until, now, bytes)
    }

    /// The same for a timing message. Its bytes must be booked with [`Self::book`] too, once they are sent.
    pub fn book_urgent(&self, now: Time, bytes: u64) -> Time {
        self.book_in(&self.urgent_booked_until, now, bytes)
    }

    fn book_in(&self, booked_until: &AtomicU64, now: Time, bytes: u64) -> Time {
        let start = |until: u64| until.max(now.earlier_by(CATCH_UP).0);
        Time(start(booked_until.update(Relaxed, Relaxed, |until| start(until) + self.cost(bytes))))
    }

    /// For bytes that were booked and not sent.
    pub fn refund(&self, bytes: u64) {
        self.booked_until.update(Relaxed, Relaxed, |until| until.saturating_sub(self.cost(bytes)));
    }
}
