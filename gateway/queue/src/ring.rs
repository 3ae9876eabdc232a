//! A ring with one writer and one reader, and the flag by which its reader asks to be woken.
//!
//! Each slot holds its own sequence number, so passing a record moves one cache line. There is no
//! shared read position: a lane never has more jobs open than slots, so a writer cannot overtake.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, fence};

use crate::layout::SLOT_WORDS;

pub(crate) type Record = [u32; SLOT_WORDS - 1];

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
    pub fn push(&mut self, ring: &[AtomicU32], record: &Record) {
        let [sequence, words @ ..] = self.slot(ring);
        words.iter().zip(record).for_each(|(word, &value)| word.store(value, Relaxed));
        self.count = self.count.wrapping_add(1);
        sequence.store(self.count, Release);
    }

    #[inline]
    pub fn has_record(&self, ring: &[AtomicU32]) -> bool {
        self.slot(ring)[0].load(Acquire) == self.count.wrapping_add(1)
    }

    #[inline]
    pub fn pop(&mut self, ring: &[AtomicU32]) -> Option<Record> {
        if !self.has_record(ring) {
            return None;
        }
        let slot = self.slot(ring);
        self.count = self.count.wrapping_add(1);
        Some(std::array::from_fn(|index| slot[index + 1].load(Relaxed)))
    }
}

/// For the reader. It may sleep only if it finds the ring empty after this.
#[inline]
pub(crate) fn announce_sleep(asleep: &AtomicU32) {
    asleep.store(1, Relaxed);
    // Pairs with the fence in `must_wake`: one side or the other sees the other's store.
    fence(SeqCst);
}

/// For the writer, after pushing.
#[inline]
pub(crate) fn must_wake(asleep: &AtomicU32) -> bool {
    fence(SeqCst);
    asleep.load(Relaxed) != 0 && asleep.swap(0, Relaxed) != 0
}
