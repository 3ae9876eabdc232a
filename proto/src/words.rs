//! 32-bit words in byte buffers, in either byte order.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByteOrder {
    Big,
    Little,
}

impl ByteOrder {
    /// Word number `index`, if the buffer holds all of it.
    #[inline]
    pub fn get(self, bytes: &[u8], index: usize) -> Option<u32> {
        let word = *bytes.as_chunks().0.get(index)?;
        Some(match self {
            ByteOrder::Big => u32::from_be_bytes(word),
            ByteOrder::Little => u32::from_le_bytes(word),
        })
    }

    #[inline]
    pub fn bytes(self, word: u32) -> [u8; 4] {
        match self {
            ByteOrder::Big => word.to_be_bytes(),
            ByteOrder::Little => word.to_le_bytes(),
        }
    }

    /// Overwrites word number `index`, which must exist.
    #[inline]
    pub fn set(self, bytes: &mut [u8], index: usize, word: u32) {
        bytes.as_chunks_mut().0[index] = self.bytes(word);
    }
}

/// So many words from word number `first` on, if the buffer holds them all.
pub(crate) fn words_at(bytes: &[u8], first: usize, count: usize) -> Option<&[u8]> {
    bytes.get(4 * first..4 * (first + count))
}

/// Appends to a buffer whose room the caller has checked.
pub struct Writer<'a> {
    buffer: &'a mut [u8],
    length: usize,
    order: ByteOrder,
}

impl<'a> Writer<'a> {
    pub fn new(buffer: &'a mut [u8], order: ByteOrder) -> Self {
        Writer { buffer, length: 0, order }
    }

    #[inline]
    pub fn word(&mut self, word: u32) {
        let bytes = self.order.bytes(word);
        self.reserve(4).copy_from_slice(&bytes);
    }

    /// The next `length` bytes, for the caller to fill.
    #[inline]
    pub fn reserve(&mut self, length: usize) -> &mut [u8] {
        self.length += length;
        &mut self.buffer[self.length - length..self.length]
    }

    #[inline]
    pub fn words_left(&self) -> usize {
        (self.buffer.len() - self.length) / 4
    }

    #[inline]
    pub fn length(&self) -> usize {
        self.length
    }
}

#[cfg(test)]
pub(crate) fn from_hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}
