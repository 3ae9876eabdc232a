//! IPbus over a TCP connection: to another hub, or straight to a board.

mod framing;
mod ipbus2;
mod tunnel;

pub(crate) use framing::Framing;
pub(crate) use ipbus2::Ipbus2OverTcp;
pub(crate) use tunnel::Tunnel;
