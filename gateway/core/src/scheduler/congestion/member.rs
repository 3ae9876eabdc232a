//! What congestion control keeps with each board, and what a board asks of it.

use std::time::Duration;

use crateway_proto::job::WordsAhead;
use crateway_proto::time::Time;
use crateway_proto::traffic::Load;

/// What a board would like to send.
#[derive(Clone, Copy)]
pub struct NextPacket {
    pub words: WordsAhead,
    /// Only its reply can show that the board's packets in flight have passed.
    pub confirms_earlier_ones: bool,
}

impl NextPacket {
    pub fn repeating(load: Load) -> NextPacket {
        let words = WordsAhead { to_board: load.to_board as u32 / 4, from_board: load.from_board as u32 / 4 };
        NextPacket { words, confirms_earlier_ones: false }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Line {
    pub cohort: usize,
    pub way: usize,
}

/// An exchange that was answered. The board's path carries at least its bytes in its round trip.
#[derive(Clone, Copy)]
pub(super) struct Exchange {
    pub bytes: u64,
    pub round_trip: Duration,
}

impl Exchange {
    /// Bytes per nanosecond.
    pub fn rate(self) -> f64 {
        self.bytes as f64 / self.round_trip.as_nanos().max(1) as f64
    }
}

#[derive(Default)]
pub struct Member {
    pub(super) cohort: usize,
    /// The part of its bytes in flight that counts against its cohort.
    pub(super) charged: Load,
    pub(super) in_flight: Load,
    pub(super) changed_at: Time,
    pub(super) overdue_at: Time,
    /// Since when it has been waiting in a line.
    pub(super) waiting_since: Option<Time>,
    pub(super) line: Line,
    /// It has just left the line, and may send one packet.
    pub(super) has_turn: bool,
    pub(super) known_since: Time,
    pub(super) votes: u8,
    pub(super) last_vote: Time,
    /// Since it last met its cohort's queue.
    pub(super) fastest: Option<Exchange>,
    /// While it waits in line: when to look again whether it is in the right one.
    pub(super) look_again_at: Option<Time>,
}

impl Member {
    #[inline]
    pub fn waiting_since(&self) -> Option<Time> {
        self.waiting_since
    }

    #[inline]
    pub fn is_in_line(&self) -> bool {
        self.waiting_since.is_some() && !self.has_turn
    }

    /// When its bytes in flight stop counting, or its place in line is to be looked at.
    #[inline]
    pub fn next_timer(&self) -> Time {
        let overdue_at = if self.charged == Load::NONE { Time::NEVER } else { self.overdue_at };
        overdue_at.min(self.look_again_at.unwrap_or(Time::NEVER))
    }

    /// It has bytes in flight that have stopped counting.
    #[inline]
    pub fn is_overdue(&self) -> bool {
        self.charged != self.in_flight
    }

    pub fn give_turn(&mut self) {
        self.has_turn = true;
    }

    /// After it has been served.
    #[inline]
    pub fn end_turn(&mut self, now: Time) {
        if self.has_turn {
            self.has_turn = false;
            self.waiting_since = None;
            self.look_again_at = None;
        }
        self.look_again_at.take_if(|at| *at <= now);
    }
}
