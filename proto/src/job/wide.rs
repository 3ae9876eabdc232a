//! Registers whose one value is spread over several bus words, as LiteX's are.

use super::Condition;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WordOrder {
    MostSignificantFirst,
    LeastSignificantFirst,
}

/// How a value is spread over consecutive words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    words: u16,
    bits_per_word: u8,
    order: WordOrder,
}

impl Layout {
    /// None unless there is a word, and each holds 8, 16 or 32 bits.
    pub fn new(words: u16, bits_per_word: u8, order: WordOrder) -> Option<Layout> {
        (words > 0 && matches!(bits_per_word, 8 | 16 | 32)).then_some(Layout { words, bits_per_word, order })
    }

    pub fn words(self) -> u32 {
        self.words.into()
    }

    pub fn bits_per_word(self) -> u32 {
        self.bits_per_word.into()
    }

    pub fn order(self) -> WordOrder {
        self.order
    }

    pub fn bits(self) -> u32 {
        self.words() * self.bits_per_word()
    }

    /// The bits of a bus word that count.
    pub fn word_mask(self) -> u32 {
        u32::MAX >> (32 - self.bits_per_word)
    }

    /// The place in the value of the lowest bit of word `index`.
    pub fn shift_of(self, index: u32) -> u32 {
        let significance = match self.order {
            WordOrder::MostSignificantFirst => self.words() - 1 - index,
            WordOrder::LeastSignificantFirst => index,
        };
        significance * self.bits_per_word()
    }

    /// Word `index` of a value that is given in 32-bit digits, the least significant first.
    pub fn word_of(self, digits: &[u32], index: u32) -> u32 {
        let shift = self.shift_of(index);
        digits.get(shift as usize / 32).map_or(0, |digit| digit >> (shift % 32) & self.word_mask())
    }

    /// The value of the register's words, in 32-bit digits, the least significant first.
    pub fn digits_of(self, words: &[u32]) -> Vec<u32> {
        let mut digits = vec![0; self.bits().div_ceil(32) as usize];
        for (index, word) in (0..self.words()).zip(words) {
            let shift = self.shift_of(index);
            digits[shift as usize / 32] |= (word & self.word_mask()) << (shift % 32);
        }
        digits
    }
}

/// A test or a wait on the whole value of such a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WideTest {
    pub address: u64,
    pub layout: Layout,
    pub condition: Condition,
    /// None for a test, which reads once.
    pub timeout_micros: Option<u32>,
}

/// What has come of a register's words so far. Conditions have 32 bits, so that is all that is kept.
#[derive(Clone, Copy, Default)]
pub(super) struct Gathered {
    pub words: u32,
    low_bits: u32,
    has_high_bits: bool,
}

impl Gathered {
    pub fn add(&mut self, layout: Layout, index: u32, word: u32) {
        let bits = word & layout.word_mask();
        match layout.shift_of(index) {
            shift @ ..32 => self.low_bits |= bits << shift,
            _ => self.has_high_bits |= bits != 0,
        }
        self.words += 1;
    }

    /// None if it has more than 32 bits.
    pub fn value(self) -> Option<u32> {
        (!self.has_high_bits).then_some(self.low_bits)
    }

    pub fn meets(self, condition: Condition) -> bool {
        match condition {
            Condition::Masked { .. } => condition.holds(self.low_bits),
            Condition::Above(_) if self.has_high_bits => true,
            _ => self.value().is_some_and(|value| condition.holds(value)),
        }
    }
}
