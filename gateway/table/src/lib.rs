//! uHAL's address tables and connection files, read as leniently as uHAL reads them.
//!
//! This crate is internal; the `crateway` crate offers what programs need of it.

mod check;
mod connections;
mod library;
mod litex;
mod location;
mod node;
mod notes;
mod parse;
mod xml;

pub use check::check;
pub use connections::{Connections, Device};
pub use library::Library;
pub use node::{LitexRole, Mode, Node, OwnedNode, Permission, Table};

/// Of one file, and of a table with all its modules filled in.
const MAX_FILE_BYTES: u64 = 64 << 20;
const MAX_NODES: u64 = 4_000_000;
const MAX_DEPTH: usize = 128;
