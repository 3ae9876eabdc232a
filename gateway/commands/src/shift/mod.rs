//! The commands that look after a running crate. Only `restore` changes a board's settings.

pub mod differences;
mod log;
pub mod many;
pub mod monitor;
mod plots;
pub mod restore;
pub mod scan;
pub mod snapshot;
