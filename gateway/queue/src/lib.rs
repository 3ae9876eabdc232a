//! The shared-memory job queue between a client and the gateway's workers.
//!
//! A client has one *lane* to each worker: a sealed memfd with three rings and a data area, and a
//! socket on which either side wakes the other and learns of its death. `docs/architecture.md`
//! describes how they are used. This crate is internal; programs use the `crateway` crate.

#[cfg(target_endian = "big")]
compile_error!("job data is little-endian, and is copied to and from packets as it stands");

mod clock;
pub mod fine_wait;
mod fork;
pub mod handshake;
mod lane;
pub mod layout;
mod memory;
pub mod records;
mod ring;
pub mod sleep;
pub mod socket_paths;

/// `tests/loom.rs` puts its own in place of this.
use std::sync::atomic as sync;

pub use clock::monotonic_nanoseconds;
pub use fork::OwningProcess;
pub use lane::{ClientLane, LaneHandles, Signal, WorkerLane};
pub use memory::LaneMemory;
