//! ControlHub's TCP protocol, which uHAL speaks on `chtcp` URIs.

mod client;
pub mod wire;

pub use client::HubClient;
