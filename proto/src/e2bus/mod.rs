//! E2Bus: numbered command sets on raw Ethernet, each run exactly once and in order.
//!
//! The core has faults that hang it. They are named B1 to B8, as in `docs/protocols.md`.

mod codec;
pub mod command;
mod describe;
mod engine;
mod repeat_timer;
mod segments;
mod wire;
pub mod zmq;

pub use engine::E2bus;

use crate::job::{Capabilities, Condition};

pub(crate) const CAPABILITIES: Capabilities = Capabilities {
    is_atomic: |change| command::modify(change).is_some(),
    // B6: the core compares "above" as signed.
    tests_on_board: |condition| !matches!(condition, Condition::Above(_) | Condition::Settles { .. }),
    default_timeout: std::time::Duration::from_secs(2),
    has_packet_ids: true,
    has_interrupts: true,
    opening_takes_over: true,
    describe: describe::describe,
    raw_writes: command::writes,
    raw_only_reads: command::only_reads,
    clients: crate::job::Clients::E2busGateway,
    ..Capabilities::BASIC
};
