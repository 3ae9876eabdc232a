//! Workers, scheduler, links, fronts and control thread.
//!
//! This crate is internal; programs use the `crateway` crate. `docs/architecture.md` follows a job
//! through it. The modules stand here in layers, and each imports only from those above it in this file.

// The operating system, settings and counters.
pub mod config;
pub mod os;
mod quota;
pub mod status;
mod token;

// What any thread may report.
mod reporting;

// The parts of a worker.
pub mod link;

mod scheduler;

mod front;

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

pub use runtime::{Handle, Runtime, StartError, check_settings};
