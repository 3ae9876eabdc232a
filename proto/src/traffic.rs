//! What an engine tells its owner of the bytes that it moves. Congestion control and deadlines rest on it.

use std::ops::{Add, Sub};
use std::time::Duration;

/// The way that a frame travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direction {
    ToBoard,
    FromBoard,
}

/// What a frame costs a link beside its payload: the headers up to UDP, checksum, preamble and gap.
pub const FRAME_OVERHEAD_BYTES: usize = 66;

/// Bytes on the wire, each way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    pub to_board: u64,
    pub from_board: u64,
}

impl Load {
    pub const NONE: Load = Load { to_board: 0, from_board: 0 };

    /// Of one frame with so many bytes of payload.
    #[inline]
    pub const fn request(bytes: usize) -> Load {
        Load { to_board: (bytes + FRAME_OVERHEAD_BYTES) as u64, from_board: 0 }
    }

    /// Of one frame each way.
    #[inline]
    pub const fn exchange(request_bytes: usize, reply_bytes: usize) -> Load {
        Load { from_board: (reply_bytes + FRAME_OVERHEAD_BYTES) as u64, ..Load::request(request_bytes) }
    }

    /// What it costs the direction that it loads more.
    #[inline]
    pub fn larger(self) -> u64 {
        self.to_board.max(self.from_board)
    }
}

impl Add for Load {
    type Output = Load;

    #[inline]
    fn add(self, other: Load) -> Load {
        Load { to_board: self.to_board + other.to_board, from_board: self.from_board + other.from_board }
    }
}

impl Sub for Load {
    type Output = Load;

    /// Never below zero.
    #[inline]
    fn sub(self, other: Load) -> Load {
        Load {
            to_board: self.to_board.saturating_sub(other.to_board),
            from_board: self.from_board.saturating_sub(other.from_board),
        }
    }
}

/// What has happened since the owner last looked.
#[derive(Clone, Copy, Debug, Default)]
pub struct News {
    pub answered: Load,
    /// Of the latest packet that was answered, if its reply can be told from that of another copy.
    pub round_trip: Option<Duration>,
    /// There is proof that a packet or its reply was lost.
    pub has_lost: bool,
    /// The board has said something that makes sense, if only its status.
    pub is_heard: bool,
    /// It has answered a job's packet.
    pub has_progressed: bool,
}

/// One board's ledger. The engine writes it, and the owner reads it after each call.
#[derive(Debug, Default)]
pub struct Traffic {
    in_flight: Load,
    /// The part of `in_flight` that gets no reply of its own. The next reply shows that it has passed.
    unacknowledged: Load,
    /// Since the start, each exchange by its larger half.
    total_bytes: u64,
    repeated_bytes: u64,
    news: News,
}

impl Traffic {
    /// A packet is on its way, and its reply will be.
    #[inline]
    pub(crate) fn sent(&mut self, load: Load) {
        self.in_flight = self.in_flight + load;
        self.total_bytes += load.larger();
    }

    /// A packet that the board will not answer.
    pub(crate) fn sent_one_way(&mut self, load: Load) {
        self.sent(load);
        self.unacknowledged = self.unacknowledged + load;
    }

    /// A question or an ack of the engine's own, which is too small and rare to be counted as in flight.
    pub(crate) fn sent_aside(&mut self, load: Load) {
        self.total_bytes += load.larger();
    }

    #[inline]
    pub(crate) fn answered(&mut self, load: Load, round_trip: Option<Duration>) {
        let passed = load + std::mem::take(&mut self.unacknowledged);
        self.in_flight = self.in_flight - passed;
        self.news.answered = self.news.answered + passed;
        self.news.round_trip = round_trip;
        self.news.is_heard = true;
    }

    /// These bytes were lost, and go again. So they stay in flight.
    pub(crate) fn lost(&mut self, load: Load) {
        self.news.has_lost = true;
        self.repeated(load);
    }

    /// These bytes went again, and need not have been lost.
    pub(crate) fn repeated(&mut self, load: Load) {
        self.total_bytes += load.larger();
        self.repeated_bytes += load.larger();
    }

    /// Nothing that is in flight will be waited for.
    pub(crate) fn given_up(&mut self) {
        self.in_flight = Load::NONE;
        self.unacknowledged = Load::NONE;
    }

    #[inline]
    pub(crate) fn heard(&mut self) {
        self.news.is_heard = true;
    }

    #[inline]
    pub(crate) fn progressed(&mut self) {
        self.news.has_progressed = true;
    }

    #[inline]
    pub fn in_flight(&self) -> Load {
        self.in_flight
    }

    /// True if only a further packet can show that those in flight have passed.
    #[inline]
    pub fn needs_another_packet(&self) -> bool {
        self.unacknowledged != Load::NONE && self.unacknowledged == self.in_flight
    }

    /// Packets that get no reply are taken to have passed.
    pub fn forget_one_way_packets(&mut self) {
        self.in_flight = self.in_flight - std::mem::take(&mut self.unacknowledged);
    }

    #[inline]
    pub fn total_bytes(&self) -> u64 {
        self.total_bytes
    }

    pub fn repeated_share(&self) -> f64 {
        self.repeated_bytes as f64 / self.total_bytes.max(1) as f64
    }

    #[inline]
    pub fn take_news(&mut self) -> News {
        std::mem::take(&mut self.news)
    }
}
