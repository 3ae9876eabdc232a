//! ControlHub's TCP protocol, which uHAL speaks on `chtcp` URIs.

mod client;
mod tunnel;
pub mod wire;

pub use client::HubClient;
pub use tunnel::Tunnel;
