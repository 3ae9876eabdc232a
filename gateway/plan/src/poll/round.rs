//! When one batch of one board is read, and what comes of it.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use crateway::{Board, Cause, Severity};

use super::choice::Batch;
use super::point::Sample;
use crate::inspect::{Reading, Role, Sweep};

/// A reading that has begun.
pub struct Round {
    pub sweep: Sweep,
    /// No job of it is submitted after then.
    pub deadline: Instant,
    /// Of a board's rounds, that with the earliest has its job submitted.
    pub rank: Instant,
    /// It is given up then, whatever the gateway does. That is a little later, since the gateway knows the cause.
    pub expiry: Instant,
}

/// The rounds of one batch on one board.
pub struct Rounds {
    pub batch: Arc<Batch>,
    pub current: Option<Round>,
    /// It is to be read at once, besides its periods.
    pub is_wanted: bool,
    /// In its last round.
    pub was_answered: Option<bool>,
    /// What a quicker batch has newly found: that the board answers, or that it does not.
    pub heard: Option<bool>,
    has_quicker: bool,
    /// None before the first round.
    due: Option<Instant>,
    periods_left: Option<u64>,
    last: Vec<Reading>,
}

/// True if only a board that answers can give this result.
fn shows_life(word: &Result<u32, Cause>) -> bool {
    use Cause::{ArbitrationLost, BusBusy, BusError, BusStuck, BusTimeout, MasterNotSetUp, NoAcknowledge, Rejected};
    matches!(
        word,
        Ok(_)
            | Err(BusError
                | BusTimeout
                | Rejected
                | NoAcknowledge
                | ArbitrationLost
                | BusStuck
                | BusBusy
                | MasterNotSetUp)
    )
}

impl Rounds {
    pub fn new(batch: Arc<Batch>, periods: Option<u64>, has_quicker: bool) -> Rounds {
        Rounds {
            batch,
            current: None,
            is_wanted: false,
            was_answered: None,
            heard: None,
            has_quicker,
            due: None,
            periods_left: periods,
            last: Vec::new(),
        }
    }

    fn is_urgent(&self) -> bool {
        self.is_wanted || (self.heard.is_some() && self.heard != self.was_answered)
    }

    /// When it next needs attention, other than for a report. None once it is over.
    pub fn timer(&self, now: Instant) -> Option<Instant> {
        match &self.current {
            Some(round) => Some(round.expiry),
            None if self.periods_left == Some(0) => None,
            None if self.is_urgent() => Some(now),
            None => Some(self.due.unwrap_or(now)),
        }
    }

    /// Returns how many periods have passed without a round. They are not made up for.
    pub fn begin(&mut self, board: &Board, now: Instant) -> u64 {
        let period = self.batch.period;
        let due = self.due.unwrap_or(now);
        let mut missed = 0;
        if due <= now {
            let late = (now - due).as_nanos();
            missed = (late / period.as_nanos()) as u64;
            self.due = Some(now + period - Duration::from_nanos((late % period.as_nanos()) as u64));
            self.periods_left = self.periods_left.map(|left| left - 1);
        }
        let deadline = now + period * 4 / 5;
        // A job with a timeout waits for a dead board all that time, and would keep the quicker batches out.
        let sweep = Sweep::new(board, &self.batch.catalog.stretches, Some(deadline).filter(|_| !self.has_quicker));
        let rank = if self.is_urgent() { now } else { deadline };
        self.current = Some(Round { sweep, deadline, rank, expiry: now + period * 9 / 10 });
        self.is_wanted = false;
        self.heard = None;
        missed
    }

    /// Adds a sample for each of its registers, and returns whether the board has answered. `first_point` is the board's.
    pub fn end(&mut self, words: &[Result<u32, Cause>], first_point: usize, samples: &mut Vec<Sample>) -> bool {
        let Batch { catalog, places, .. } = &*self.batch;
        let time = SystemTime::now();
        let board_answered = words.iter().any(shows_life);
        // A quicker batch may only have been late because it waited for this one.
        self.heard = self.heard.filter(|&answers| answers);
        let is_first = self.last.is_empty();
        self.last.resize(places.len(), Reading::Absent);
        for ((register, place), last) in catalog.registers.iter().zip(places).zip(&mut self.last) {
            let reading = catalog.reading_of(register, words);
            let is_valid = reading.cause().is_none();
            let severity = match (&register.meaning, reading.raw()) {
                (Some(meaning), Some(raw)) => Some(meaning.severity(raw)),
                _ if is_valid => Some(Severity::Ok),
                _ => None,
            };
            let is_new = is_first || reading != *last || (is_valid && register.role == Role::Passing);
            if is_new {
                last.clone_from(&reading);
            }
            samples.push(Sample { point: first_point + place, reading, time, severity, is_new, board_answered });
        }
        board_answered
    }
}
