//! A ring with one writer and one reader.
//!
//! Each slot holds its own sequence number, so passing a record moves one cache line. There is no
//! shared read position: a lane never has more jobs open than slots, so a writer cannot overtake.

use crate::layout::SLOT_WORDS;
use crate::sync::AtomicU32;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

pub(crate) type SlotWords = [u32; SLOT_WORDS - 1];

/// One side's position in a ring. Both sides count records from 0.
#[derive(Debug, Default)]
pub(crate) struct Cursor {
    pub count: u32,
}

impl Cursor {
    #[inline]
    fn slot<'a>(&self, ring: &'a [AtomicU32]) -> &'a [AtomicU32; SLOT_WORDS] {
        let slots = ring.as_chunks().0;
        &slots[self.count as usize & (slots.len() - 1)]
    }

    #[inline]
    pub fn push(&mut self, ring: &[AtomicU32], record: &SlotWords) {
        let [sequence, words @ ..] = self.slot(ring);
        for (word, &value) in words.iter().zip(record) {
            word.store(value, Relaxed);
        }
        self.count = self.count.wrapping_add(1);
        sequence.store(self.count, Release);
    }

    /// For a ring without a bound of its own: false if the reader, which counts in `taken`, is a whole ring behind.
    pub fn push_if_room(&mut self, ring: &[AtomicU32], taken: &AtomicU32, record: &SlotWords) -> bool {
        let has_room = (self.count.wrapping_sub(taken.load(Acquire)) as usize) < ring.len() / SLOT_WORDS;
        if has_room {
            self.push(ring, record);
        }
        has_room
    }

    pub fn pop_and_tell(&mut self, ring: &[AtomicU32], taken: &AtomicU32) -> Option<SlotWords> {
        self.pop(ring).inspect(|_| taken.store(self.count, Release))
    }

    #[inline]
    pub fn has_record(&self, ring: &[AtomicU32]) -> bool {
        self.slot(ring)[0].load(Acquire) == self.count.wrapping_add(1)
    }

    #[inline]
    pub fn pop(&mut self, ring: &[AtomicU32]) -> Option<SlotWords> {
        if !self.has_record(ring) {
            return None;
        }
        let slot = self.slot(ring);
        self.count = self.count.wrapping_add(1);
        Some(std::array::from_fn(|index| slot[index + 1].load(Relaxed)))
    }
}
