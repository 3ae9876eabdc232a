//! IPbus 2.0: each packet runs exactly once and in order.

mod codec;
mod engine;
mod status;
mod window;
pub mod wire;

pub(crate) use codec::{Codec, Request};
pub use engine::Ipbus2;

use crate::job::{Capabilities, Change};

pub(crate) const CAPABILITIES: Capabilities = Capabilities {
    address_step: 1,
    max_address: u32::MAX as u64,
    has_configuration_space: true,
    is_atomic: |change| matches!(change, Change::Bits { .. } | Change::Add(_)),
    tests_on_board: |_| false,
    default_timeout: std::time::Duration::from_secs(1),
};
