//! IPbus 2.0: each packet runs exactly once and in order.

pub(crate) mod codec;
mod describe;
mod engine;
pub(crate) mod reply;
mod status;
mod window;
pub mod wire;

pub(crate) use codec::{Codec, Request};
pub use engine::Ipbus2;

use crate::job::{Capabilities, Change};

pub(crate) const CAPABILITIES: Capabilities = Capabilities {
    has_configuration_space: true,
    has_packet_ids: true,
    survey: crate::job::Survey::StatusPacket,
    describe: describe::describe,
    shows_resets: true,
    raw_writes: wire::writes,
    raw_only_reads: wire::only_reads,
    is_atomic: |change| matches!(change, Change::Bits { .. } | Change::Add(_)),
    ..Capabilities::BASIC
};
