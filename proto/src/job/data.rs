//! The words that a job writes and reads, little-endian and addressed by word.

use std::rc::Rc;

/// Memory that a client shares with the gateway. Callers stay within `words()`.
pub trait SharedData {
    fn words(&self) -> usize;
    fn copy_out(&self, offset: usize, to: &mut [u8]);
    fn copy_in(&self, offset: usize, from: &[u8]);
}

/// A job's data lies in its client's shared memory if it has any, and otherwise in `own`.
#[derive(Default)]
pub struct Data {
    pub own: Vec<u8>,
    pub shared: Option<Rc<dyn SharedData>>,
    /// Where the client of a long job looks for the number of words moved so far.
    pub progress_at: Option<u32>,
    pub(super) words_moved: u32,
}

impl Data {
    pub fn words(&self) -> usize {
        self.shared.as_ref().map_or(self.own.len() / 4, |shared| shared.words())
    }

    #[inline]
    pub fn copy_out(&self, offset: u32, to: &mut [u8]) {
        match &self.shared {
            Some(shared) => shared.copy_out(offset as usize, to),
            None => to.copy_from_slice(&self.own[offset as usize * 4..][..to.len()]),
        }
    }

    #[inline]
    pub fn copy_in(&mut self, offset: u32, from: &[u8]) {
        match &self.shared {
            Some(shared) => shared.copy_in(offset as usize, from),
            None => self.own[offset as usize * 4..][..from.len()].copy_from_slice(from),
        }
    }

    #[inline]
    pub(super) fn note_progress(&mut self, words: u32) {
        if let Some(offset) = self.progress_at {
            self.words_moved += words;
            self.copy_in(offset, &self.words_moved.to_le_bytes());
        }
    }

    /// The index of the first word of `actual` that differs from the data at `offset`.
    pub(super) fn first_difference(&self, offset: u32, actual: &[u8]) -> Option<u32> {
        let mut buffer = [0; 1024];
        let mut index = 0;
        for part in actual.chunks(buffer.len()) {
            let expected = &mut buffer[..part.len()];
            self.copy_out(offset + index, expected);
            if expected != part {
                let byte = expected.iter().zip(part).position(|(a, b)| a != b)?;
                return Some(index + byte as u32 / 4);
            }
            index += part.len() as u32 / 4;
        }
        None
    }
}
