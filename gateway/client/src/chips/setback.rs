//! Failures of a transfer that are worth another try, and for how long.

use std::time::{Duration, Instant};

use crate::Job;

/// Before a transfer is tried again.
const PAUSE: Duration = Duration::from_millis(1);

/// A failure that has changed nothing in the chip, and that trying the same transfer again may mend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setback {
    /// It has not acknowledged its address. An EEPROM does not while it stores what was written.
    ChipIsBusy,
    /// The value that was to be replaced is no longer there.
    ValueChanged,
}

/// Of one transfer. Make a new one for the next.
#[derive(Clone, Copy, Debug, Default)]
pub struct Patience {
    /// When it was first tried again, and when last.
    retries: Option<(Instant, Instant)>,
}

impl Patience {
    /// True if the transfer is to be tried again. Only a try that began after the time was over is the last one.
    pub fn allows(&mut self, setback: Setback) -> bool {
        let lasts = match setback {
            // Most EEPROMs take 5 or 10 ms, and those of some transceivers 80.
            Setback::ChipIsBusy => Duration::from_millis(100),
            Setback::ValueChanged => Duration::from_secs(5),
        };
        let now = Instant::now();
        let (first, last) = self.retries.unwrap_or((now, now));
        self.retries = Some((first, now));
        last - first < lasts
    }

    /// Starts an empty job with a short pause, if it is to try a transfer again.
    pub fn pause(&self, job: &mut Job) {
        if self.retries.is_some() {
            job.delay(PAUSE).expect("an empty job has room");
        }
    }
}
