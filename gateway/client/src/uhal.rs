//! For `libcrateway_uhal.so`, which runs uHAL's own packets on the job queue as if they had come to the ControlHub port.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use crateway_proto::controlhub::wire;
use crateway_queue::handshake::{ANSWER_TIMEOUT, Introduction};

use crate::origin::{self, Origin};
use crate::{Error, Gateway, Report};

/// A connection with the timeout and the rights that a client from `source` has on the port. `patience` bounds the
/// wait for the greeting. After that, only the caller's own timeouts end a wait for a gateway that hangs.
pub fn connect(source: Ipv4Addr, patience: Option<Duration>) -> Result<Gateway, Error> {
    let program = format!("uHAL in {}", Introduction::of_this_program().program);
    let introduction = Introduction { program, port_address: Some(source) };
    let patience = patience.unwrap_or(ANSWER_TIMEOUT).clamp(Duration::from_millis(250), ANSWER_TIMEOUT);
    origin::at_default_socket(|path| {
        Gateway::attach(Origin::Socket { path: path.to_owned(), introduction: introduction.clone(), patience })
    })
}

/// True if the gateway's ControlHub port is at this address.
pub fn is_own_hub(gateway: &mut Gateway, hub: SocketAddrV4) -> bool {
    gateway.router.own_hub.is(hub)
}

/// It asks the kernel, and so also knows of a gateway that was killed.
pub fn has_gateway_left(gateway: &Gateway) -> bool {
    gateway.router.own_transport().is_none_or(|transport| transport.has_gateway_left())
}

/// The code that the port would have put before the packet's reply.
pub fn reply_code(report: &Report) -> u16 {
    wire::code_for(report.summary)
}
