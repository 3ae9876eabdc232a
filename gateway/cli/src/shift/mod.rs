//! The commands that look after a running crate. None of them writes to a board.

pub mod differences;
mod log;
pub mod many;
pub mod monitor;
mod plots;
pub mod scan;
pub mod snapshot;
