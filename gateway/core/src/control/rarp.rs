//! Giving boards their addresses by RARP.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, OwnedFd};

use crateway_os::netlink::Netlink;
use crateway_os::{self as os, Inbox};
use crateway_proto::net::{ArpFrame, ETHERTYPE_RARP, Mac};
use rustix::net::SendFlags;
use zerocopy::IntoBytes;

use crate::reporting::{Complaint, Event};
use crate::shared::Shared;

const EVERY_INTERFACE: u32 = 0;
/// Ethernet's shortest frame, without its checksum.
const FRAME_BYTES: usize = 60;

/// Answers only the boards of the `ethers` file. The others may have another server.
pub struct Rarp {
    pub socket: OwnedFd,
    inbox: Inbox,
    netlink: Netlink,
    /// The interface of the last answer, with its socket. Closing one takes milliseconds, and a whole crate asks at once.
    sender: Option<(u32, OwnedFd)>,
}

impl Rarp {
    pub fn open() -> io::Result<Rarp> {
        let socket = os::packet_socket(EVERY_INTERFACE, ETHERTYPE_RARP)?;
        Ok(Rarp { socket, inbox: Inbox::default(), netlink: Netlink::open()?, sender: None })
    }

    pub fn answer_requests(&mut self, shared: &Shared) {
        self.inbox.receive(self.socket.as_fd());
        let frames = self.inbox.datagrams().filter_map(|(_, frame)| ArpFrame::parse(frame));
        let requests = frames.filter(|frame| frame.operation.get() == ArpFrame::REVERSE_REQUEST);
        for board in requests.map(|request| request.target_mac).collect::<Vec<_>>() {
            let Some(address) = shared.ethers.get().address_of(board) else { continue };
            if let Err(error) = self.answer(board, address) {
                self.sender = None;
                let message = format!("cannot give {address} to {board}: {error}");
                shared.reporter.log(Event::Front(Box::new(Complaint {
                    front: "RARP".to_owned(),
                    client: None,
                    message,
                })));
            }
        }
    }

    /// The answer leaves by the interface that leads to the board's address.
    fn answer(&mut self, board: Mac, address: Ipv4Addr) -> io::Result<()> {
        let route = self.netlink.route_to(address)?;
        if route.next_hop != address {
            return Err(io::Error::other("that address is on no subnet of this host"));
        }
        let interface = self.netlink.interface_numbered(route.interface)?;
        let socket = match self.sender.take() {
            Some((index, socket)) if index == interface.index => socket,
            // With no ethertype it receives nothing.
            _ => os::packet_socket(interface.index, 0)?,
        };
        let reply = ArpFrame::new(ArpFrame::REVERSE_REPLY, interface.mac.at(route.source), board.at(address));
        let mut frame = reply.as_bytes().to_vec();
        frame.resize(FRAME_BYTES, 0);
        rustix::net::send(&socket, &frame, SendFlags::DONTWAIT)?;
        tracing::debug!(%board, %address, "answered by RARP");
        self.sender = Some((interface.index, socket));
        Ok(())
    }
}
