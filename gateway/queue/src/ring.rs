//! A ring with one writer and one reader.
//!
//! Each slot holds its own sequence number, so passing a record moves one cache line. There is no
//! shared read position: a lane never has more jobs open than slots, so a writer cannot overtake.
//!
//! A ring has a short part and a long one, and each record says in which of them the next will be. The writer keeps to
//! the short part while few records are unread. Otherwise even one job at a time would in the end use every page.

use crate::layout::SLOT_WORDS;
use crate::sync::AtomicU32;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

pub(crate) type SlotWords = [u32; SLOT_WORDS - 1];

/// In a slot's first word, below its sequence number.
const NEXT_IS_IN_LONG_PART: u32 = 1;

/// The number of slots in each part is a power of two.
#[derive(Clone, Copy)]
pub(crate) struct Ring<'a> {
    pub short: &'a [AtomicU32],
    pub long: &'a [AtomicU32],
}

/// One side's position in a ring. Both sides count records from 0.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cursor {
    pub count: u32,
    /// Each part numbers its own records, so a slot never holds a sequence number older than one lap.
    count_in_long_part: u32,
    is_in_long_part: bool,
}

impl Cursor {
    /// The next record's slot, and its sequence number as that stands in the first word.
    #[inline]
    fn place<'a>(&self, ring: Ring<'a>) -> (&'a [AtomicU32; SLOT_WORDS], u32) {
        let (part, count) = if self.is_in_long_part {
            (ring.long, self.count_in_long_part)
        } else {
            (ring.short, self.count.wrapping_sub(self.count_in_long_part))
        };
        let slots = part.as_chunks().0;
        (&slots[count as usize & (slots.len() - 1)], count.wrapping_add(1) << 1)
    }

    #[inline]
    fn advance(&mut self, is_next_in_long_part: bool) {
        self.count = self.count.wrapping_add(1);
        self.count_in_long_part = self.count_in_long_part.wrapping_add(self.is_in_long_part.into());
        self.is_in_long_part = is_next_in_long_part;
    }

    /// The reader is known to have taken at least `taken` records.
    #[inline]
    pub fn push(&mut self, ring: Ring, record: &SlotWords, taken: u32) {
        let ([first, words @ ..], sequence) = self.place(ring);
        for (word, &value) in words.iter().zip(record) {
            word.store(value, Relaxed);
        }
        let unread = self.count.wrapping_add(1).wrapping_sub(taken);
        let is_short_part_full = unread as usize >= ring.short.len() / SLOT_WORDS;
        self.advance(is_short_part_full);
        first.store(if is_short_part_full { sequence | NEXT_IS_IN_LONG_PART } else { sequence }, Release);
    }

    /// For a ring without a bound of its own: false if the reader, which counts in `taken`, is a whole ring behind.
    pub fn push_if_room(&mut self, ring: Ring, taken: &AtomicU32, record: &SlotWords) -> bool {
        let taken = taken.load(Acquire);
        let has_room = (self.count.wrapping_sub(taken) as usize) < ring.long.len() / SLOT_WORDS;
        if has_room {
            self.push(ring, record, taken);
        }
        has_room
    }

    pub fn pop_and_tell(&mut self, ring: Ring, taken: &AtomicU32) -> Option<SlotWords> {
        self.pop(ring).inspect(|_| taken.store(self.count, Release))
    }

    #[inline]
    pub fn has_record(&self, ring: Ring) -> bool {
        let (slot, sequence) = self.place(ring);
        slot[0].load(Acquire) & !NEXT_IS_IN_LONG_PART == sequence
    }

    #[inline]
    pub fn pop(&mut self, ring: Ring) -> Option<SlotWords> {
        let (slot, sequence) = self.place(ring);
        let first = slot[0].load(Acquire);
        if first & !NEXT_IS_IN_LONG_PART != sequence {
            return None;
        }
        self.advance(first & NEXT_IS_IN_LONG_PART != 0);
        Some(std::array::from_fn(|index| slot[index + 1].load(Relaxed)))
    }
}
