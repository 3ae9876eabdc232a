//! The time that passes on a chip's bus.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use crateway_proto::time::Time;

/// Real time, or that of a simulation. Clones show the same time.
#[derive(Clone, Debug)]
pub enum BusClock {
    Real(Instant),
    Simulated(Arc<AtomicU64>),
}

impl Default for BusClock {
    fn default() -> BusClock {
        BusClock::Real(Instant::now())
    }
}

impl BusClock {
    pub fn simulated() -> BusClock {
        BusClock::Simulated(Arc::default())
    }

    pub fn now(&self) -> Time {
        match self {
            BusClock::Real(start) => Time::ZERO + start.elapsed(),
            BusClock::Simulated(nanos) => Time(nanos.load(Relaxed)),
        }
    }

    /// Only a simulated clock can be set.
    pub fn set(&self, now: Time) {
        if let BusClock::Simulated(nanos) = self {
            nanos.store(now.0, Relaxed);
        }
    }
}
