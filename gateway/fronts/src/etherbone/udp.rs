//! Standard EtherBone over UDP. As on a real board, a datagram that comes twice runs twice.

use std::net::{SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use crateway::{Board, Cause, Gateway, internal};
use crateway_core::Handle;
use crateway_core::status::DropCause;
use crateway_proto::datagram::stream::standard::{self, Datagram};
use crateway_proto::target::Endpoint;
use rustix::net::RecvFlags;

use super::cycle::Cycle;
use crate::{Run, bad_setting};

const MAX_DATAGRAM_BYTES: usize = 1 << 16;
/// More than a socket's buffer holds, so that a flood cannot keep us discarding.
const MOST_DISCARDED: usize = 4096;

pub(crate) fn bind(address: SocketAddr, board: Board) -> Result<Run> {
    let is_the_boards_own = matches!(internal::target_of(&board).endpoint, Endpoint::Udp(at)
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
    Ok(Box::new(move |handle| serve(&socket, &handle, &board)))
}

fn serve(socket: &UdpSocket, handle: &Handle, board: &Board) -> Result<()> {
    let address = socket.local_addr()?;
    let mut gateway = None;
    let mut buffer = vec![0; MAX_DATAGRAM_BYTES];
    loop {
        let Ok((length, peer)) = socket.recv_from(&mut buffer) else { continue };
        let mut respond = || {
            // Not before it is needed, since it counts as a client.
            if !gateway.as_ref().is_some_and(Gateway::is_connected) {
                gateway = Some(internal::attach(handle, format!("UDP front {address}"))?);
            }
            answer(&buffer[..length], peer, handle, gateway.as_mut().context("it is attached")?, board)
        };
        match respond() {
            // A reply that cannot be sent is lost, as on the wire.
            Ok(reply) => reply.iter().for_each(|reply| _ = socket.send_to(reply, peer)),
            Err(error) => {
                handle.complain(address, Some(peer.ip()), format!("left a datagram unanswered: {error:#}"));
                if error.downcast_ref::<crateway::Failure>().is_some_and(|it| it.cause != Some(Cause::GroupTooLarge)) {
                    discard_waiting(socket);
                }
            }
        }
    }
}

/// They would run behind a gap, and perhaps long after their clients have given up.
fn discard_waiting(socket: &UdpSocket) {
    let _ = (0..MOST_DISCARDED).try_for_each(|_| rustix::net::recv(socket, &mut [0; 1], RecvFlags::DONTWAIT).map(drop));
}

/// The reply to one datagram, if it gets one.
pub fn answer(
    request: &[u8],
    peer: SocketAddr,
    handle: &Handle,
    gateway: &mut Gateway,
    board: &Board,
) -> Result<Option<Vec<u8>>> {
    let parsed = standard::parse_datagram(request).inspect_err(|_| handle.count_drop(DropCause::MalformedRequest));
    let (records, wants_reply) = match parsed.map_err(anyhow::Error::msg)? {
        Datagram::Probe(reply) => return Ok(Some(reply.into())),
        Datagram::Records { records, wants_reply } => (records, wants_reply),
    };
    if handle.is_read_only(peer.ip()) && records.iter().any(|(head, _)| head.writes > 0) {
        handle.count_drop(DropCause::ReadOnly);
        return Err(Cause::ReadOnly.into());
    }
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
