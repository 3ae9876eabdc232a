//! The little of IP that an FPGA core has: ARP, ping, and answering UDP by turning a frame round.

use std::net::{Ipv4Addr, SocketAddrV4};

use crateway_proto::net::{
    ArpFrame, ETHERNET_HEADER_BYTES, ETHERTYPE_ARP, ETHERTYPE_IPV4, EthernetHeader, Ipv4Header, Mac, PROTOCOL_UDP,
    UDP_FRAME_HEADER_BYTES, UdpFrameHeader, ones_complement_sum,
};
use zerocopy::{FromBytes, IntoBytes};

const ETHERTYPE_RARP: u16 = 0x8035;
const RARP_REPLY: u16 = 4;
const PROTOCOL_ICMP: u8 = 1;
const MIN_FRAME_BYTES: usize = 60;
const ECHO_REQUEST: u8 = 8;
const ICMP_START: usize = ETHERNET_HEADER_BYTES + size_of::<Ipv4Header>();

/// A board's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub mac: Mac,
    pub address: SocketAddrV4,
}

impl Identity {
    /// For a board without IP.
    pub fn raw(mac: Mac) -> Identity {
        Identity { mac, address: SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0) }
    }

    /// With a locally administered MAC that holds the address.
    pub fn at(address: SocketAddrV4) -> Identity {
        Identity { mac: Mac::from_bits(0x02cb << 32 | u64::from(address.ip().to_bits())), address }
    }
}

pub enum Arrival<'a> {
    /// For the board's own port.
    Datagram(&'a UdpFrameHeader, &'a [u8]),
    /// Each with its answer.
    Arp(Vec<u8>),
    Ping(Vec<u8>),
    Rarp(Ipv4Addr),
    /// Not for this board. True if it was a broadcast.
    Other(bool),
}

/// No checksum is checked, and only the IP length counts.
pub fn classify<'a>(frame: &'a [u8], board: &Identity) -> Arrival<'a> {
    let Ok((ethernet, rest)) = EthernetHeader::ref_from_prefix(frame) else { return Arrival::Other(false) };
    let is_ours = ethernet.destination == board.mac;
    let is_broadcast = ethernet.destination == Mac::BROADCAST;
    let ip = board.address.ip();
    let arrival = match ethernet.ethertype.get() {
        ETHERTYPE_IPV4 if is_ours => {
            Ipv4Header::ref_from_prefix(rest).ok().and_then(|(header, _)| classify_ip(frame, header, board))
        }
        ETHERTYPE_ARP if is_ours || is_broadcast => ArpFrame::parse(frame)
            .filter(|arp| arp.operation == ArpFrame::REQUEST && arp.target_ip == ip.octets())
            .map(|arp| ArpFrame::new(ArpFrame::REPLY, board.mac.at(*ip), arp.sender_mac.at(arp.sender_ip.into())))
            .map(|reply| Arrival::Arp(reply.as_bytes().to_vec())),
        ETHERTYPE_RARP if is_ours => ArpFrame::parse(frame)
            .filter(|rarp| rarp.operation == RARP_REPLY && rarp.target_mac == board.mac)
            .map(|rarp| Arrival::Rarp(rarp.target_ip.into())),
        _ => None,
    };
    arrival.unwrap_or(Arrival::Other(is_broadcast))
}

fn classify_ip<'a>(frame: &'a [u8], ip: &Ipv4Header, board: &Identity) -> Option<Arrival<'a>> {
    let frame = frame.get(..ETHERNET_HEADER_BYTES + usize::from(ip.total_length.get()))?;
    match ip.protocol {
        _ if !ip.is_plain() || ip.destination != board.address.ip().octets() => None,
        PROTOCOL_UDP => {
            let (header, _) =
                UdpFrameHeader::split(frame).filter(|(header, _)| header.destination() == board.address)?;
            Some(Arrival::Datagram(header, &frame[UDP_FRAME_HEADER_BYTES..]))
        }
        PROTOCOL_ICMP if frame.get(ICMP_START..ICMP_START + 4)?[..2] == [ECHO_REQUEST, 0] => {
            Some(Arrival::Ping(echo(frame)))
        }
        _ => None,
    }
}

fn echo(request: &[u8]) -> Vec<u8> {
    let mut reply = request.to_vec();
    reply[..12].rotate_left(6);
    reply[ICMP_START - 8..ICMP_START].rotate_left(4);
    reply[ICMP_START..][..4].fill(0);
    let checksum = !ones_complement_sum(0, &reply[ICMP_START..]);
    reply[ICMP_START + 2..][..2].copy_from_slice(&checksum.to_be_bytes());
    reply.resize(reply.len().max(MIN_FRAME_BYTES), 0);
    reply
}

/// The request's headers with both ends swapped. All other IP fields are copied.
#[inline]
pub fn reply_header(request: &UdpFrameHeader, payload_bytes: usize) -> UdpFrameHeader {
    let mut reply = *request;
    std::mem::swap(&mut reply.ethernet.source, &mut reply.ethernet.destination);
    std::mem::swap(&mut reply.ip.source, &mut reply.ip.destination);
    std::mem::swap(&mut reply.udp.source_port, &mut reply.udp.destination_port);
    reply.udp.checksum.set(0);
    reply.set_payload_length(payload_bytes);
    reply
}

/// A frame with this payload, back to the sender of `request`.
pub fn reply_frame(request: &UdpFrameHeader, payload: &[u8]) -> Vec<u8> {
    [reply_header(request, payload.len()).as_bytes(), payload].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reply_to_an_empty_ping_is_padded() {
        let mut request = vec![0; ICMP_START + 8];
        request[ICMP_START] = ECHO_REQUEST;
        assert_eq!(echo(&request).len(), 60);
    }
}
