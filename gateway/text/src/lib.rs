//! The one place where users' files become text, and their text becomes numbers and times.
//!
//! This crate is internal; programs use the `crateway` crate.

mod file;
mod values;

pub use file::{FileError, LineIndex, decode, parse_toml, read_bytes, read_text};
pub use values::{Parsed, parse_duration, parse_number, parse_word, printable};
