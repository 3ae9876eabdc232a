//! uHAL's address tables and connection files, read as leniently as uHAL reads them, and the register files that
//! say what their registers mean.
//!
//! This crate is internal; the `crateway` crate offers what programs need of it.

mod bus_masters;
mod check;
mod chip;
mod connections;
mod formula;
mod library;
mod litex;
mod location;
mod meaning;
mod node;
mod notes;
mod parse;
mod pattern;
mod period;
mod register_file;
mod table;
mod word_use;
mod xml;

pub use check::check;
pub use chip::{ByteOrder, ChipBus, ChipDescription, ChipRegisterDescription, ChipSettings, Framing};
pub use connections::{Connections, Device};
pub use formula::Formula;
pub use library::Library;
pub use meaning::{Limits, Meaning, ReadBack, RegisterKind, Severity};
pub use node::{LitexRole, Mode, Node, OwnedNode, Permission};
pub use pattern::NamePattern;
pub use period::{check_period, parse_period};
pub use table::Table;
pub use word_use::{WordUse, WordUses};

/// Of one file, and of a table with all its modules filled in.
const MAX_FILE_BYTES: u64 = 64 << 20;
const MAX_NODES: u64 = 4_000_000;
const MAX_DEPTH: usize = 128;
