//! The operator's limits on one board: `min_gap`, and its part of a `max_rate`.

use std::time::Duration;

use crateway_proto::engine::Wire;
use crateway_proto::job::WordsAhead;
use crateway_proto::time::Time;
use crateway_proto::traffic::Load;

use crate::config::RateLimit;
use crate::link::{BoardId, Links, Ticket};

/// How often to look whether a frame has left: after a quarter of the time waited so far, within these bounds.
const SOONEST_LOOK: Duration = Duration::from_micros(10);
const LATEST_LOOK: Duration = Duration::from_millis(50);

/// Where a board stands with its `min_gap`, which counts from when the card has sent the last frame.
#[derive(Default)]
pub(super) struct Pace {
    next_packet_at: Time,
    /// That frame, if it has not left yet, and when it was handed over.
    leaving: Option<(Ticket, Time)>,
}

/// The engine's view of the link, with `min_gap` applied.
pub(super) struct PacedWire<'a> {
    pub links: &'a mut Links,
    pub board: BoardId,
    pub now: Time,
    pub min_gap: Duration,
    /// How far the links' clock is ahead of ours.
    pub stalled: Duration,
    pub pace: &'a mut Pace,
    /// When to try again, if the engine has been told that there is no room, or a frame is still to leave.
    pub retry_at: Time,
    /// In a trace: the client whose work the next frame carries.
    pub sender: Option<&'a str>,
}

impl PacedWire<'_> {
    /// At the start of a turn.
    #[inline]
    pub fn follow_last_frame(&mut self) {
        let Some((ticket, since)) = self.pace.leaving else { return };
        if self.links.has_left(ticket) {
            self.begin_gap();
        } else {
            self.retry_at = self.now + ((self.now - since) / 4).clamp(SOONEST_LOOK, LATEST_LOOK);
        }
    }

    /// The time of this turn may be old, so the clock is read again.
    fn begin_gap(&mut self) {
        *self.pace = Pace { next_packet_at: self.links.now().earlier_by(self.stalled) + self.min_gap, leaving: None };
    }
}

impl Wire for PacedWire<'_> {
    #[inline]
    fn has_room(&mut self) -> bool {
        let has_room = self.now >= self.pace.next_packet_at && self.links.has_room(self.board);
        if !has_room {
            self.retry_at = self.retry_at.min(self.pace.next_packet_at);
        }
        has_room
    }

    #[inline]
    fn send(&mut self, channel: u8, payload: &[u8]) {
        if let Some(name) = self.sender.take() {
            self.links.trace_sender(self.board, name);
        }
        self.links.send(self.board, channel, payload);
        if !self.min_gap.is_zero() {
            // The gap must hold on the wire, however long the rest of the batch takes.
            match self.links.send_now(self.board) {
                Some(ticket) => *self.pace = Pace { next_packet_at: Time::NEVER, leaving: Some((ticket, self.now)) },
                None => self.begin_gap(),
            }
            self.follow_last_frame();
        }
    }

    #[inline]
    fn max_payload(&self) -> usize {
        self.links.max_payload(self.board)
    }
}

/// A packet's size is known only once it has been sent. So a guess is booked first, and put right afterwards.
pub(super) struct RateAccount {
    limit: RateLimit,
    /// When the next packet may go, and what was booked for it.
    booking: Option<(Time, u64)>,
    urgent_booking: Option<Time>,
    /// Of all that the board has sent.
    paid_bytes: u64,
}

impl RateAccount {
    /// A guess is at most one full packet.
    const MOST_WORDS: u32 = 368;

    pub fn new(limit: RateLimit, paid_bytes: u64) -> RateAccount {
        RateAccount { limit, booking: None, urgent_booking: None, paid_bytes }
    }

    fn guess(words: WordsAhead) -> u64 {
        Load::request(4 * words.to_board.max(words.from_board).min(Self::MOST_WORDS) as usize).larger()
    }

    /// When the next packet may go. Times are on the clock that all workers share.
    pub fn next_packet_at(&mut self, now: Time, words: WordsAhead) -> Time {
        let guess = Self::guess(words);
        self.booking.get_or_insert_with(|| (self.limit.book(now, guess), guess)).0
    }

    /// The same for a timing message, which passes the bytes that others have booked.
    pub fn next_urgent_packet_at(&mut self, now: Time, words: WordsAhead) -> Time {
        *self.urgent_booking.get_or_insert_with(|| self.limit.book_urgent(now, Self::guess(words)))
    }

    /// Pays for all that has been sent, recovery included.
    pub fn settle(&mut self, now: Time, total_bytes: u64) {
        let sent = total_bytes - std::mem::replace(&mut self.paid_bytes, total_bytes);
        self.urgent_booking.take_if(|&mut at| sent > 0 && at <= now);
        let booked = self.booking.take_if(|&mut (at, _)| sent > 0 && at <= now).map_or(0, |(_, bytes)| bytes);
        if sent > booked {
            self.limit.book(now, sent - booked);
        } else if sent < booked {
            self.limit.refund(booked - sent);
        }
    }
}
