//! A board that runs every datagram as it comes, and keeps nothing.

use std::net::{Ipv4Addr, SocketAddrV4};

use crateway_proto::net::UdpFrameHeader;
use crateway_proto::time::Time;

use super::bus::Bus;
use super::stack::{self, Arrival};
use super::{Emulator, Identity, Output};

/// A core that answers each datagram at once, and keeps no timer.
pub trait Responder: Send {
    /// It replies to its own port number, not the sender's.
    const REPLIES_TO_OWN_PORT: bool = false;

    const TAKES_BROADCASTS: bool = false;

    fn respond(&mut self, now: Time, request: &[u8]) -> Option<Vec<u8>>;

    fn bus(&mut self) -> &mut Bus;

    fn reset(&mut self) {}

    fn provocations(&self) -> u64 {
        0
    }
}

/// A whole board made from a [`Responder`].
pub struct DatagramBoard<R>(pub Identity, pub R);

impl<R: Responder> Emulator for DatagramBoard<R> {
    fn receive(&mut self, now: Time, frame: &[u8], out: Output) {
        match stack::classify(frame, &self.0) {
            Arrival::Datagram(header, request) => {
                let mut header: UdpFrameHeader = *header;
                if R::REPLIES_TO_OWN_PORT {
                    header.udp.source_port = header.udp.destination_port;
                }
                if let Some(reply) = self.1.respond(now, request) {
                    out(&stack::reply_frame(&header, &reply));
                }
            }
            Arrival::Arp(reply) | Arrival::Ping(reply) => out(&reply),
            Arrival::Other(true) if R::TAKES_BROADCASTS => {
                let Some((header, rest)) = UdpFrameHeader::split(frame) else { return };
                let is_for_us = header.destination() == SocketAddrV4::new(Ipv4Addr::BROADCAST, self.0.address.port());
                let reply = header
                    .checked_payload(rest)
                    .ok()
                    .filter(|_| is_for_us)
                    .and_then(|request| self.1.respond(now, request));
                let as_if_to_us =
                    UdpFrameHeader::new(header.ethernet.source.at(header.source()), self.0.mac.at(self.0.address), 0);
                if let Some(reply) = reply {
                    out(&stack::reply_frame(&as_if_to_us, &reply));
                }
            }
            Arrival::Rarp(_) | Arrival::Other(_) => {}
        }
    }

    fn settle(&mut self, _now: Time, _out: Output) {}

    fn reset(&mut self) {
        self.1.reset();
    }

    fn bus(&mut self) -> &mut Bus {
        self.1.bus()
    }

    fn provocations(&self) -> u64 {
        self.1.provocations()
    }
}
