//! The one place where users' files become text, and their text becomes numbers and times.
//!
//! This crate is internal; programs use the `crateway` crate.

pub mod cell;
mod file;
mod rows;
mod sheet;
mod values;

pub use file::{FileError, LineIndex, decode, parse_shared_toml, parse_toml, read_bytes, read_text, toml_fault};
pub use rows::{DELIMITERS, Row, is_spreadsheet_error, rows};
pub use sheet::{MAX_SHEET_BYTES, Sheet};
pub use values::{Parsed, parse_duration, parse_number, parse_wide, parse_word, printable, split_index};
