//! Workers, scheduler, links, the two intakes and the control thread.
//!
//! This crate is internal; programs use the `crateway` crate. `docs/architecture.md` follows a job
//! through it. The modules stand here in layers, and each imports only from those above it in this file.

// Settings, clients and counters.
pub mod config;
mod quota;

mod identity;

pub mod inheritance;

pub mod reservations;
pub mod status;
mod token;

// What any thread may report.
mod reporting;

pub mod journal;

// The parts of a worker.
pub mod link;

mod scheduler;

mod intake;

// How threads reach each other.
mod admission;
mod mailbox;
mod shared;

// The threads.
pub mod trace;
mod worker;

mod control;

// Starting and stopping.
mod runtime;
pub mod simulation;

pub use identity::{Caller, Identity, User};
pub use runtime::{Handle, Runtime, StartError, check_settings};
