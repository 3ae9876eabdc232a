//! The uplink: segments and their repeats, set acks, and interrupts.

use std::collections::VecDeque;
use std::time::Duration;

use crateway_proto::time::Time;

const TICK_NANOS: u64 = 8000;
const PAUSE_NANOS: u64 = 17_600;
const INTERRUPT_INTERVAL: Duration = Duration::from_nanos(98_500);
/// A real-time host wakes late. A paced board may catch up by this much, which keeps its average.
const CATCH_UP: Duration = Duration::from_micros(60);
/// Without the pause between frames, a timer near zero would repeat without bound.
const UNPACED_MIN_TICKS: u16 = 50;
const MIN_FRAME_BYTES: usize = 100;

pub struct Segment {
    pub number: u16,
    pub set: u8,
    pub is_last: bool,
    pub words: Vec<u32>,
    /// In ticks. A new segment starts half a turn of the clock ago.
    pub last_sent: u16,
}

/// Decides which frame leaves next, and when.
#[derive(Default)]
pub struct Transmitter {
    pub is_paced: bool,
    pub header: Vec<u8>,
    pub set_acks: Vec<u16>,
    pub owes_query_reply: u32,
    /// Unacknowledged, the next to be looked at first.
    pub segments: VecDeque<Segment>,
    /// 256 times the mean round trip, in ticks.
    pub average: u32,
    free_at: Time,
    next_interrupt: Time,
    frame: Vec<u8>,
}

pub fn ticks(now: Time) -> u16 {
    (now.0 / TICK_NANOS) as u16
}

impl Transmitter {
    pub fn feed_average(&mut self, now: Time, timestamp: u16) {
        self.average = self.average - (self.average >> 8) + u32::from(ticks(now).wrapping_sub(timestamp));
    }

    fn due_at(&self, now: Time, segment: &Segment) -> Time {
        let threshold = ((self.average >> 7) as u16).max(if self.is_paced { 0 } else { UNPACED_MIN_TICKS });
        match threshold.checked_sub(ticks(now).wrapping_sub(segment.last_sent)) {
            None => now,
            Some(left) => Time((now.0 / TICK_NANOS + u64::from(left) + 1) * TICK_NANOS),
        }
    }

    pub fn next_timer(&self, now: Time, lines: u8) -> Time {
        let segments = self.segments.iter().map(|segment| self.due_at(now, segment));
        let others = [
            (lines != 0).then_some(self.next_interrupt),
            (!self.set_acks.is_empty() || self.owes_query_reply > 0).then_some(now),
        ];
        segments.chain(others.into_iter().flatten()).min().map_or(Time::NEVER, |due| due.max(self.free_at))
    }

    /// The next frame, if one may leave by `now`.
    pub fn next_frame(&mut self, now: Time, lines: u8) -> Option<&[u8]> {
        if self.next_timer(now, lines) > now {
            return None;
        }
        let mut frame = std::mem::take(&mut self.frame);
        frame.clone_from(&self.header);
        if lines != 0 && now >= self.next_interrupt {
            frame.extend([0x59, lines]);
            self.next_interrupt = now + INTERRUPT_INTERVAL;
        }
        frame.extend(
            self.set_acks.drain(..self.set_acks.len().min(64)).flat_map(|number| (0x8000 | number).to_be_bytes()),
        );
        let due = self.segments.iter().position(|segment| self.due_at(now, segment) <= now);
        if self.owes_query_reply > 0 {
            self.owes_query_reply -= 1;
            frame.push(0x71);
        } else if let Some(mut segment) = due.and_then(|index| self.segments.remove(index)) {
            segment.last_sent = ticks(now);
            frame.extend([0x5a, segment.set]);
            frame.extend(segment.last_sent.to_be_bytes());
            frame.extend((segment.words.len() as u16).to_le_bytes());
            frame.extend((segment.number | u16::from(segment.is_last) << 15).to_le_bytes());
            frame.extend_from_slice(zerocopy::IntoBytes::as_bytes(&segment.words[..]));
            self.segments.push_back(segment);
        }
        frame.resize(frame.len().max(MIN_FRAME_BYTES), 0x51);
        if self.is_paced {
            let start = self.free_at.max(Time(now.0.saturating_sub(CATCH_UP.as_nanos() as u64)));
            self.free_at = start + Duration::from_nanos(PAUSE_NANOS + 8 * (frame.len() as u64 + 12));
        }
        self.frame = frame;
        Some(&self.frame)
    }
}
