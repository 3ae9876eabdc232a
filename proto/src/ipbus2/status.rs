//! Telling status replies apart.
//!
//! A status reply carries no id, and an old one looks like a reset. It does go to the port that
//! asked, so each request leaves from the next of several ports, and the port names the question.

use std::time::Duration;

use crate::engine::CHANNELS;
use crate::time::Time;

/// Control packets use the channels below this one, a new one at each opening.
pub(super) const DATA_CHANNELS: u8 = 4;
const STATUS_CHANNELS: usize = (CHANNELS - DATA_CHANNELS) as usize;

/// How things stood when a status request was sent.
#[derive(Clone, Copy, Debug)]
pub(super) struct Question {
    pub number: u64,
    pub sent_at: Time,
    /// The oldest unanswered packet, and the next unused one.
    pub oldest: u64,
    pub next: u64,
}

#[derive(Debug, Default)]
pub(super) struct Questions {
    open: [Option<Question>; STATUS_CHANNELS],
    asked: u64,
    /// Earlier questions were asked in another session. Their answers show only that the board is there.
    current_from: u64,
    pub unanswered_in_a_row: u32,
    /// Of the question at the last opening, when the board had nothing else to do.
    pub round_trip: Duration,
}

impl Questions {
    /// The number that the next question will have.
    pub fn next_number(&self) -> u64 {
        self.asked
    }

    /// Returns the channel to ask on.
    pub fn ask(&mut self, now: Time, oldest: u64, next: u64) -> u8 {
        let index = (self.asked % STATUS_CHANNELS as u64) as usize;
        self.open[index] = Some(Question { number: self.asked, sent_at: now, oldest, next });
        self.asked += 1;
        self.unanswered_in_a_row = self.unanswered_in_a_row.saturating_add(1);
        DATA_CHANNELS + index as u8
    }

    pub fn answered_on(&mut self, channel: u8) -> Option<Question> {
        let question = self.open.get_mut(usize::from(channel.checked_sub(DATA_CHANNELS)?))?.take()?;
        self.unanswered_in_a_row = 0;
        Some(question)
    }

    /// How long the next answer may take. It doubles, since a question may be waiting behind the board's work.
    pub fn patience(&self, timeout: Duration, queued_round_trip: Duration) -> Duration {
        let first = (2 * self.round_trip.max(queued_round_trip)).max(timeout / 64);
        first * (1 << self.unanswered_in_a_row.min(8))
    }

    pub fn retire(&mut self) {
        self.current_from = self.asked;
    }

    pub fn is_current(&self, question: &Question) -> bool {
        question.number >= self.current_from
    }
}
