//! One register of one board, and what was read there.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crateway::{Board, Error, Meaning, Severity};

use super::setpoint::Setpoint;
use crate::inspect::Reading;

/// What is the same for a register on all boards that are alike.
#[derive(Debug)]
pub struct Facts {
    pub register: Arc<str>,
    pub meaning: Meaning,
    pub description: String,
    pub period: Option<Duration>,
    pub is_writable: bool,
}

/// One register or field of one board, as a [`Poller`](super::Poller) offers it.
#[derive(Clone, Debug)]
pub struct Point {
    pub(super) board: Board,
    pub(super) board_index: usize,
    pub(super) facts: Arc<Facts>,
}

impl Point {
    /// The board that it is on.
    pub fn board(&self) -> &Board {
        &self.board
    }

    /// The board's place among those that the poller was given.
    pub fn board_index(&self) -> usize {
        self.board_index
    }

    /// Its path in the table, or its address as it was given.
    pub fn register(&self) -> &str {
        &self.facts.register
    }

    /// Its width, and what the register file says of it.
    pub fn meaning(&self) -> &Meaning {
        &self.facts.meaning
    }

    /// The same, but None if there is no more to show than the raw value.
    pub fn conversion(&self) -> Option<&Meaning> {
        Some(self.meaning()).filter(|meaning| meaning.has_conversion())
    }

    /// From the table. It may be empty.
    pub fn description(&self) -> &str {
        &self.facts.description
    }

    /// None if it is only written.
    pub fn period(&self) -> Option<Duration> {
        self.facts.period
    }

    /// True if [`PollOptions::writable`](super::PollOptions::writable) covers it.
    pub fn is_writable(&self) -> bool {
        self.facts.is_writable
    }

    /// The bits that writing this value would set. It is an error if the point is not writable, or the value does not fit.
    pub fn raw_for(&self, value: Setpoint) -> Result<u64, Error> {
        let raw = if self.is_writable() { value.raw(self.meaning()) } else { Err("it is not writable".to_owned()) };
        raw.map_err(|cause| Error::Input(format!("{} of {}: {cause}", self.register(), self.board)))
    }
}

/// One reading of one point.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sample {
    /// Its place among [`Poller::points`](super::Poller::points).
    pub point: usize,
    /// The raw value, or why there is none.
    pub reading: Reading,
    /// When the board's answer came, or was given up.
    pub time: SystemTime,
    /// None if there is no value.
    pub severity: Option<Severity>,
    /// It differs from the point's last one. Each value from a port, or from a register that clears on read, is new.
    pub is_new: bool,
    /// If this is true and there is no value, the fault is the register's or the chip's own.
    pub board_answered: bool,
}
