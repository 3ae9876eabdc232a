//! The protocol between uHAL and a hub.

pub mod opening;
pub mod wire;
