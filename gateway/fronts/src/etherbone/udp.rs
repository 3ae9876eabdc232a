//! Standard EtherBone over UDP. As on a real board, a datagram that comes twice runs twice.

use std::net::{SocketAddr, UdpSocket};

use anyhow::Result;
use crateway::{Board, Cause, Gateway};
use crateway_core::Handle;
use crateway_core::status::DropCause;
use crateway_proto::datagram::stream::standard::{self, Datagram};
use crateway_proto::target::Endpoint;
use rustix::net::RecvFlags;

use super::cycle::Cycle;
use crate::bad_setting;
use crate::peers::Peers;
use crate::threads::{Run, Stop};

const MAX_DATAGRAM_BYTES: usize = 1 << 16;
/// Hosts whose connections to the job queue are kept. Further ones are served too, but more slowly.
const KEPT_PEERS: usize = 16;
/// More than a socket's buffer holds, so that a flood cannot keep us discarding.
const MOST_DISCARDED: usize = 4096;

pub(crate) fn bind(address: SocketAddr, board: Board) -> Result<Run> {
    let is_the_boards_own = matches!(board.target().endpoint, Endpoint::Udp(at)
        if at.port() == address.port()
            && (address.ip() == *at.ip() || (address.ip().is_unspecified() && UdpSocket::bind((*at.ip(), 0)).is_ok())));
    let bound = if is_the_boards_own {
        Err(std::io::Error::other("the board has that port"))
    } else {
        UdpSocket::bind(address)
    };
    let socket = bound.map_err(|error| {
        bad_setting(format!("its UDP port is not to be had: {error}; choose another port, or set udp = false"))
    })?;
    socket.set_nonblocking(true)?;
    Ok(Box::new(move |handle, stop| serve(&socket, handle, &board, stop)))
}

fn serve(socket: &UdpSocket, handle: &Handle, board: &Board, stop: &Stop) -> Result<()> {
    let address = socket.local_addr()?;
    let mut peers = Peers::new(handle, format!("UDP front {address}"), KEPT_PEERS);
    let mut buffer = vec![0; MAX_DATAGRAM_BYTES];
    while stop.allows_reading(socket) {
        let Ok((length, peer)) = socket.recv_from(&mut buffer) else { continue };
        let client = peers.client_for(Some(peer.ip())).map_err(anyhow::Error::from);
        match client.and_then(|gateway| answer(&buffer[..length], handle, gateway, board)) {
            // A reply that cannot be sent is lost, as on the wire.
            Ok(reply) => reply.iter().for_each(|reply| _ = socket.send_to(reply, peer)),
            Err(error) => {
                handle.complain(address, Some(peer.ip()), format!("left a datagram unanswered: {error:#}"));
                // A refusal that is one client's own fault must not cost the others their datagrams.
                let failure = error.downcast_ref::<crateway::Failure>();
                if failure.is_some_and(|it| !matches!(it.cause, Some(Cause::GroupTooLarge | Cause::ReadOnly))) {
                    discard_waiting(socket);
                }
            }
        }
    }
    Ok(())
}

/// They would run behind a gap, and perhaps long after their clients have given up.
fn discard_waiting(socket: &UdpSocket) {
    let _ = (0..MOST_DISCARDED).try_for_each(|_| rustix::net::recv(socket, &mut [0; 1], RecvFlags::DONTWAIT).map(drop));
}

/// The reply to one datagram, if it gets one.
pub fn answer(request: &[u8], handle: &Handle, gateway: &mut Gateway, board: &Board) -> Result<Option<Vec<u8>>> {
    let parsed = standard::parse_datagram(request).inspect_err(|_| handle.count_drop(DropCause::MalformedRequest));
    let (records, wants_reply) = match parsed.map_err(anyhow::Error::msg)? {
        Datagram::Probe(reply) => return Ok(Some(reply.into())),
        Datagram::Records { records, wants_reply } => (records, wants_reply),
    };
    let mut reply = standard::REPLY_HEADER.to_vec();
    let mut cycle = Cycle::default();
    let mut records = records.into_iter().peekable();
    while let Some((head, body)) = records.next() {
        cycle.add(head, body)?;
        if head.ends_cycle() || records.peek().is_none() {
            reply.extend(cycle.run(gateway, board)?);
        }
    }
    Ok(Some(reply).filter(|reply| wants_reply && reply.len() > standard::REPLY_HEADER.len()))
}
