//! The journal: who wrote what, and when. It is one SQLite file, which `docs/night-shift.md` describes.
//!
//! This crate is internal.

mod entry;
mod file;
mod reader;
mod store;
mod writer;

pub use entry::{Entry, Kind};
pub use reader::Reader;
pub use store::Store;
pub use writer::{Journal, Notes};
