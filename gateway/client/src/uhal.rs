//! For `libcrateway_uhal.so`, which runs uHAL's own packets on the job queue as if they had come to the ControlHub port.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use crateway_proto::controlhub::wire;
use crateway_queue::handshake::{ANSWER_TIMEOUT, Attachment, Introduction};

use crate::board::OwnHub;
use crate::lanes::Lanes;
use crate::origin::{self, Origin};
use crate::{Error, Gateway, Report};

/// A connection with the timeout and the rights that a client from `source` has on the port. `patience` bounds the
/// wait for the greeting. After that, only the caller's own timeouts end a wait for a gateway that hangs.
pub fn connect(program: String, source: Ipv4Addr, patience: Option<Duration>) -> Result<Gateway, Error> {
    let introduction = Introduction { program, port_address: Some(source) };
    let patience = patience.unwrap_or(ANSWER_TIMEOUT).clamp(Duration::from_millis(250), ANSWER_TIMEOUT);
    origin::at_default_socket(|path| {
        let attachment =
            Attachment::request_as(path, &introduction, patience).map_err(|error| origin::socket_error(path, error))?;
        let mut lanes = Lanes::open(attachment.lanes)?;
        lanes.gives_up_on_hang = false;
        Gateway::open(Box::new(lanes), OwnHub::new(attachment.greeting.hub()), Origin::Socket(path.to_owned()))
    })
}

/// True if the gateway's ControlHub port is at this address.
pub fn is_own_hub(gateway: &mut Gateway, hub: SocketAddrV4) -> bool {
    gateway.own_hub.is(hub)
}

/// It asks the kernel, and so also knows of a gateway that was killed.
pub fn has_gateway_left(gateway: &Gateway) -> bool {
    gateway.transport.has_gateway_left()
}

/// The code that the port would have put before the packet's reply.
pub fn reply_code(report: &Report) -> u16 {
    wire::code_for(report.summary)
}
