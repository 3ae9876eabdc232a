//! Wire formats, the job model and one reliability engine per protocol.
//!
//! Nothing here does I/O or reads a clock: packets and the time go in, packets and the next timer
//! come out. This crate is internal; programs use the `crateway` crate.

#![forbid(unsafe_code)]

pub mod controlhub;
pub mod counters;
pub mod datagram;
pub mod describe;
pub mod e2bus;
pub mod engine;
pub mod ipbus2;
pub mod job;
pub mod net;
mod over_tcp;
pub mod protocols;
pub mod retry;
pub mod sdb;
mod store;
pub mod target;
pub mod time;
pub mod traffic;
pub mod uri;
pub mod words;
