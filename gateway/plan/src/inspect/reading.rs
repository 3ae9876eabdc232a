//! What is known of one register, and how two such things differ.

use std::fmt;
use std::sync::Arc;

use num_bigint::BigUint;

use crate::report::Value;

/// What is known of one register or field.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reading {
    /// It was read.
    Value(Value),
    /// It could not be read. This is the cause's name, such as `bus_error`.
    Unread(Arc<str>),
    /// Only the other side of a [`Difference`] has this register.
    Absent,
}

impl Reading {
    pub(crate) fn unread(cause: crateway::Cause) -> Reading {
        Reading::Unread(cause.name().into())
    }

    pub(crate) fn of_word(word: Result<u32, crateway::Cause>) -> Reading {
        word.map_or_else(Reading::unread, |word| Reading::Value(Value::Word(word)))
    }

    /// Its value, if it has one of at most 64 bits.
    pub fn raw(&self) -> Option<u64> {
        let Reading::Value(value) = self else { return None };
        match *value.words() {
            [word] => Some(word.into()),
            [low, high] => Some(u64::from(high) << 32 | u64::from(low)),
            _ => None,
        }
    }

    /// Its value, of any width.
    #[doc(hidden)]
    pub fn number(&self) -> Option<BigUint> {
        if let Reading::Value(value) = self { Some(BigUint::from_slice(value.words())) } else { None }
    }

    /// Why it has no value, if it has none.
    #[doc(hidden)]
    pub fn cause(&self) -> Option<&str> {
        match self {
            Reading::Value(_) => None,
            Reading::Unread(cause) => Some(cause),
            Reading::Absent => Some("absent"),
        }
    }

    /// A register that could not be read either time may have changed.
    pub(crate) fn is_surely(&self, other: &Reading) -> bool {
        self == other && self.cause().is_none()
    }
}

impl fmt::Display for Reading {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Reading::Value(Value::Word(word)) => write!(f, "{word:#x}"),
            Reading::Value(value) => write!(f, "{:#x}", BigUint::from_slice(value.words())),
            Reading::Unread(cause) => write!(f, "({})", crateway_text::printable(cause)),
            Reading::Absent => f.write_str("(absent)"),
        }
    }
}

/// A register that is not as it was or should be, or that could not be read to tell.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// Its id, or else its URI.
    pub board: String,
    /// A register, a field, or a word such as `ram[5]`.
    pub register: String,
    /// What the older snapshot has, or what the plan leaves there.
    pub expected: Reading,
    /// What the newer snapshot or the board has.
    pub found: Reading,
    /// In an audit: so many later words of the same block differ too.
    pub more_words: usize,
}

impl Difference {
    pub(crate) fn new(board: &str, register: &str, expected: Reading, found: Reading) -> Difference {
        Difference { board: board.to_owned(), register: register.to_owned(), expected, found, more_words: 0 }
    }

    /// Why the two could not be compared. None if both have a value.
    pub fn cause(&self) -> Option<&str> {
        self.found.cause().or(self.expected.cause())
    }
}
