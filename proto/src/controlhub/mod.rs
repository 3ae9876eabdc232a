//! The protocol between uHAL and a hub.

pub mod wire;
