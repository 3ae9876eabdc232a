//! Putting segments in order, acknowledging them, and knowing which acks have arrived.

use std::time::Duration;

use super::wire::{Ack, MAX_ACKS, NUMBERS, SEGMENT_WORDS, Segment};
use crate::time::Time;

/// The board starts segment `r` only when all up to `r - WINDOW` are acknowledged.
const WINDOW: u64 = 3;
/// A power of two above the window, so that it divides the range of the numbers.
const ACK_TIMES: usize = 4;
/// An ack is repeated only while its timestamp is this fresh. Stale ones slow the board's repeats.
pub const FRESH_FOR: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Default)]
struct Received {
    ack: Ack,
    at: Time,
    /// A set that carried its ack has reached the board.
    is_confirmed: bool,
}

#[derive(Clone)]
struct Early {
    ack: Ack,
    set: u8,
    is_last: bool,
    length: usize,
    words: [u8; 4 * SEGMENT_WORDS],
}

/// Acks that ride on every copy of one set, each with its segment's unwrapped number.
pub type Carried = [Option<(u64, Ack)>; WINDOW as usize];

/// One board's segments: those that came early, and the acks that are owed or unproven.
#[derive(Default)]
pub struct Segments {
    next: u64,
    recent: [Received; WINDOW as usize],
    early: Box<[Option<Early>; WINDOW as usize]>,
    /// When each of the latest segments was last acknowledged, by its number.
    acked_at: [Time; ACK_TIMES],
    pub unsent_acks: Vec<Ack>,
    /// The response so far.
    pub response: Vec<u8>,
}

/// Which acks a set must prove to have arrived.
#[derive(Clone, Copy)]
pub enum Proof {
    NotNeeded,
    OfFreshAcks,
    OfAllAcks,
}

pub enum Arrival {
    InOrder,
    Early,
    Repeated,
    Impossible,
}

impl Segments {
    pub fn restart(&mut self, response_bytes: usize) {
        (self.next, *self.early) = Default::default();
        self.unsent_acks.clear();
        self.unsent_acks.reserve(MAX_ACKS);
        self.response.clear();
        self.response.reserve(response_bytes);
    }

    /// Old copies are acknowledged too, since the board repeats a segment until it hears. But one that
    /// comes within `round_trip` of our last ack has crossed it, and is no sign of loss.
    pub fn classify(&mut self, now: Time, round_trip: Duration, segment: &Segment) -> Arrival {
        let ahead = (u64::from(segment.ack.segment) + NUMBERS - self.next % NUMBERS) % NUMBERS;
        let is_new = ahead < WINDOW && self.early[((self.next + ahead) % WINDOW) as usize].is_none();
        let arrival = match ahead {
            0 => Arrival::InOrder,
            1..WINDOW => {
                let mut early = Early {
                    ack: segment.ack,
                    set: segment.set,
                    is_last: segment.is_last,
                    length: segment.words.len(),
                    words: [0; _],
                };
                early.words[..early.length].copy_from_slice(segment.words);
                self.early[((self.next + ahead) % WINDOW) as usize] = Some(early);
                Arrival::Early
            }
            _ if NUMBERS - ahead <= self.next.min(NUMBERS / 2) => Arrival::Repeated,
            _ => return Arrival::Impossible,
        };
        let acked_at = &mut self.acked_at[usize::from(segment.ack.segment) % ACK_TIMES];
        if !is_new && now < *acked_at + round_trip {
            return arrival;
        }
        *acked_at = now;
        self.unsent_acks.retain(|ack| ack.segment != segment.ack.segment);
        if self.unsent_acks.len() < MAX_ACKS - WINDOW as usize {
            self.unsent_acks.push(segment.ack);
        }
        arrival
    }

    /// Adds the next segment to the response.
    pub fn append(&mut self, now: Time, segment: &Segment) {
        self.recent[(self.next % WINDOW) as usize] = Received { ack: segment.ack, at: now, is_confirmed: false };
        self.response.extend_from_slice(segment.words);
        self.next += 1;
    }

    /// Appends the next segment if it came early, and returns its set and whether it is the last.
    pub fn append_early(&mut self, now: Time) -> Option<(u8, bool)> {
        let early = self.early[(self.next % WINDOW) as usize].take()?;
        self.append(
            now,
            &Segment { ack: early.ack, set: early.set, is_last: early.is_last, words: &early.words[..early.length] },
        );
        Some((early.set, early.is_last))
    }

    /// With when its segment came.
    pub fn latest_ack(&self) -> (Ack, Time) {
        let latest = self.recent[((self.next + WINDOW - 1) % WINDOW) as usize];
        (latest.ack, latest.at)
    }

    /// The acks that the next set should carry, so that its own ack proves that they arrived.
    ///
    /// Segment 0's always rides along. A board that missed a reset can then repeat an old segment 0,
    /// and pass for freshly opened, only if it never got a set with work in it.
    pub fn to_carry(&self, now: Time, proof: Proof) -> Carried {
        std::array::from_fn(|back| {
            let number = self.next.checked_sub(1 + back as u64)?;
            let received = self.recent[(number % WINDOW) as usize];
            let is_wanted = match proof {
                Proof::NotNeeded => number == 0,
                Proof::OfFreshAcks => number == 0 || now <= received.at + FRESH_FOR,
                Proof::OfAllAcks => true,
            };
            (is_wanted && !received.is_confirmed).then_some((number, received.ack))
        })
    }

    pub fn confirm(&mut self, carried: &Carried) {
        for (number, _) in carried.iter().flatten().filter(|(number, _)| number + WINDOW >= self.next) {
            self.recent[(number % WINDOW) as usize].is_confirmed = true;
        }
    }

    /// True if the board can open the segment that comes after `between` more, whatever is lost.
    pub fn is_free_after(&self, between: u64) -> bool {
        let needed = self.next.saturating_sub(WINDOW)..(self.next + between + 1).saturating_sub(WINDOW);
        between < WINDOW && needed.into_iter().all(|number| self.recent[(number % WINDOW) as usize].is_confirmed)
    }
}
