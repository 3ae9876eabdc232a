//! Steering the timer by which a board repeats its segments.
//!
//! The board repeats after twice the mean age of the timestamps in its last 256 or so acks. A reset
//! makes that far too long (B7), so that a lost segment stalls. A queue on the link makes it too
//! short, and the board then floods that queue with copies. Frames full of acks put both right.

use std::time::Duration;

use super::wire::{Ack, MAX_ACKS};
use crate::time::Time;
use crate::traffic::Load;

/// On the fastest known core. A slower one is merely made more patient.
const TICK: Duration = Duration::from_micros(8);
const ACKS_IN_MEAN: u32 = 256;
/// After a reset. So many bring the timer below the 0.26 s from which it delays first copies too.
const FIRST_FRAMES: u32 = 4;
/// The rest go with later segments, so that a crate that is opened does not flood its link.
const LATER_FRAMES: u32 = 12;
const FRAMES_PER_SEGMENT: u32 = 2;
const LONG_BYTES: u64 = 1000;
/// A board that is slower than this gains little from a short timer, and takes long over each frame.
const SLOW: Duration = Duration::from_millis(20);
/// The range of round trips for which the timer is lengthened. Its clock wraps in 0.52 s.
const LEAST_WORTH_RAISING: Duration = Duration::from_micros(150);
const MOST_RAISED: Duration = Duration::from_millis(50);

/// One frame's worth of the same ack.
#[derive(Clone, Copy)]
pub struct Training {
    pub ack: Ack,
    pub count: usize,
}

/// What one board's timer is believed to be, and the frames that it is still owed.
#[derive(Default)]
pub struct RepeatTimer {
    /// The board is taken to allow for a round trip of at least this.
    believed: Duration,
    /// They go before the first set with work, and take their turns on the link as it does.
    first_frames: u32,
    later_frames: u32,
    /// Of those, the ones that go at once, while their timestamp is fresh.
    due_frames: u32,
    /// The latest timestamp was taken after this.
    timestamp_after: Time,
}

impl RepeatTimer {
    pub fn after_reset(round_trip: Duration) -> RepeatTimer {
        if round_trip < SLOW {
            RepeatTimer { first_frames: FIRST_FRAMES, later_frames: LATER_FRAMES, ..RepeatTimer::default() }
        } else {
            RepeatTimer::default()
        }
    }

    /// A new segment has come, so there is a fresh timestamp, and its ack will move the board's mean.
    #[inline]
    pub fn note_segment(&mut self, round_trip: Duration, exchange: Load, queued_round_trip: Duration) {
        // On a busy link, these frames must stay a small part of the traffic that they come with.
        let most =
            if queued_round_trip.is_zero() { FRAMES_PER_SEGMENT } else { u32::from(exchange.larger() > LONG_BYTES) };
        self.due_frames = self.later_frames.min(most);
        self.believed -= self.believed.saturating_sub(round_trip) / ACKS_IN_MEAN;
    }

    /// The latest segment belongs to a set that was first sent at this time.
    #[inline]
    pub fn note_timestamp(&mut self, set_sent_at: Time) {
        self.timestamp_after = set_sent_at;
    }

    /// A timestamp from before a stall of ours is older than it seems. One frame full of it can make the
    /// timer so long that two lost segments look like a hung board.
    #[inline]
    pub fn has_usable_timestamp(&self, last_stall: Time) -> bool {
        self.timestamp_after > last_stall
    }

    pub fn owes_first_frame(&self) -> bool {
        self.first_frames > 0
    }

    pub fn owes_frame_now(&self) -> bool {
        self.due_frames > 0
    }

    /// Only if it owes a frame. `age` is what the board will measure for `latest`.
    pub fn shorten(&mut self, latest: Ack, age: Duration) -> Training {
        if self.due_frames > 0 {
            self.due_frames -= 1;
            self.later_frames -= 1;
        } else {
            self.first_frames -= 1;
        }
        self.believed = (3 * self.believed + 2 * age) / 5;
        Training { ack: latest, count: MAX_ACKS }
    }

    /// What the board must be sent before it can be left to wait for `round_trip`. `age` is that of `latest`.
    #[inline]
    pub fn lengthen(&mut self, round_trip: Duration, latest: Ack, age: Duration) -> Option<Training> {
        if round_trip < LEAST_WORTH_RAISING || round_trip.min(MOST_RAISED) <= self.believed {
            return None;
        }
        // Copies lengthen the queue, which brings more copies. So it is better to be well on the safe side.
        let wanted = (2 * round_trip).min(MOST_RAISED);
        self.believed = wanted;
        // One frame moves the mean by two fifths, so its timestamps are made twice as old as is wanted.
        let backdating = (2 * wanted).saturating_sub(age);
        let timestamp = u16::from_be_bytes(latest.timestamp).wrapping_sub(backdating.div_duration_f32(TICK) as u16);
        let count = ((ACKS_IN_MEAN * wanted).div_duration_f32(age + backdating) as usize).clamp(1, MAX_ACKS);
        Some(Training { ack: Ack { timestamp: timestamp.to_be_bytes(), ..latest }, count })
    }
}
