//! Fields: some of the bits of a word.

/// The bits of a word that a register stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mask(pub u32);

impl Mask {
    pub const ALL: Mask = Mask(u32::MAX);

    #[inline]
    pub fn extract(self, word: u32) -> u32 {
        (word & self.0).checked_shr(self.0.trailing_zeros()).unwrap_or(0)
    }

    /// The value in place. It is never cut to fit.
    pub fn place(self, value: u32) -> Option<u32> {
        let placed = u64::from(value) << self.0.trailing_zeros();
        (placed & !u64::from(self.0) == 0).then_some(placed as u32)
    }
}

/// A field's value, shifted down from the word that holds it.
pub fn field_of(word: u32, mask: u32) -> u32 {
    Mask(mask).extract(word)
}
