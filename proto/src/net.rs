//! Ethernet, IPv4, UDP and ARP framing.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::str::FromStr;

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub const ETHERTYPE_IPV4: u16 = 0x0800;
pub const ETHERTYPE_RARP: u16 = 0x8035;
pub const ETHERTYPE_ARP: u16 = 0x0806;
/// Of boards without IP. E2Bus is the one such protocol.
pub const RAW_ETHERTYPE: u16 = 0xe2b5;
pub const ETHERNET_HEADER_BYTES: usize = size_of::<EthernetHeader>();
pub const IP_UDP_HEADER_BYTES: usize = size_of::<Ipv4Header>() + size_of::<UdpHeader>();
pub const UDP_FRAME_HEADER_BYTES: usize = size_of::<UdpFrameHeader>();
/// The largest MTU that the gateway uses, whatever the interface allows.
pub const MAX_MTU: usize = 9000;
pub const ETHERTYPE_VLAN: u16 = 0x8100;
pub const VLAN_TAG_BYTES: usize = 4;
pub const MAX_FRAME_BYTES: usize = MAX_MTU + ETHERNET_HEADER_BYTES + VLAN_TAG_BYTES;
pub const PROTOCOL_UDP: u8 = 17;

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(transparent)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Mac = Mac([0xff; 6]);

    pub fn to_bits(self) -> u64 {
        self.0.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte))
    }

    pub fn from_bits(bits: u64) -> Mac {
        let [_, _, bytes @ ..] = bits.to_be_bytes();
        Mac(bytes)
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl FromStr for Mac {
    type Err = String;

    fn from_str(text: &str) -> Result<Mac, String> {
        let is_byte = |part: &str| part.len() == 2 && part.bytes().all(|c| c.is_ascii_hexdigit());
        text.split([':', '-'])
            .map(|part| u8::from_str_radix(part, 16).ok().filter(|_| is_byte(part)))
            .collect::<Option<Vec<u8>>>()
            .and_then(|bytes| bytes.try_into().ok().map(Mac))
            .ok_or_else(|| format!("{text:?} is not a MAC address such as 02:00:00:00:00:01"))
    }
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct EthernetHeader {
    pub destination: Mac,
    pub source: Mac,
    pub ethertype: U16,
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Ipv4Header {
    pub version_and_length: u8,
    pub type_of_service: u8,
    pub total_length: U16,
    pub identification: U16,
    pub flags_and_offset: U16,
    pub time_to_live: u8,
    pub protocol: u8,
    pub checksum: U16,
    pub source: [u8; 4],
    pub destination: [u8; 4],
}

impl Ipv4Header {
    /// True for a whole packet without options: all that boards send or accept.
    pub fn is_plain(&self) -> bool {
        self.version_and_length == 0x45 && self.flags_and_offset.get() & 0x3fff == 0
    }

    pub fn fill_checksum(&mut self) {
        self.checksum.set(0);
        self.checksum.set(!ones_complement_sum(0, self.as_bytes()));
    }
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct UdpHeader {
    pub source_port: U16,
    pub destination_port: U16,
    pub length: U16,
    pub checksum: U16,
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct UdpFrameHeader {
    pub ethernet: EthernetHeader,
    pub ip: Ipv4Header,
    pub udp: UdpHeader,
}

/// The sender or the receiver of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct End<Address> {
    pub mac: Mac,
    pub address: Address,
}

impl Mac {
    #[inline]
    pub const fn at<Address>(self, address: Address) -> End<Address> {
        End { mac: self, address }
    }
}

impl UdpFrameHeader {
    /// The type of service stays 0, because firmware before v1.11 drops any other. So does the UDP
    /// checksum, which boards do not check.
    #[inline]
    pub fn new(from: End<SocketAddrV4>, to: End<SocketAddrV4>, payload_bytes: usize) -> Self {
        const DO_NOT_FRAGMENT: u16 = 0x4000;
        let mut header = UdpFrameHeader {
            ethernet: EthernetHeader { destination: to.mac, source: from.mac, ethertype: ETHERTYPE_IPV4.into() },
            ip: Ipv4Header {
                version_and_length: 0x45,
                type_of_service: 0,
                total_length: 0.into(),
                identification: 0.into(),
                flags_and_offset: DO_NOT_FRAGMENT.into(),
                time_to_live: 64,
                protocol: PROTOCOL_UDP,
                checksum: 0.into(),
                source: from.address.ip().octets(),
                destination: to.address.ip().octets(),
            },
            udp: UdpHeader {
                source_port: from.address.port().into(),
                destination_port: to.address.port().into(),
                length: 0.into(),
                checksum: 0.into(),
            },
        };
        header.set_payload_length(payload_bytes);
        header
    }

    /// To every host of the segment, as GSI's data master sends it: from the same port, and with its time to live.
    pub fn broadcast(from: End<Ipv4Addr>, port: u16, payload_bytes: usize) -> Self {
        let everyone = Mac::BROADCAST.at(SocketAddrV4::new(Ipv4Addr::BROADCAST, port));
        let mut header =
            UdpFrameHeader::new(from.mac.at(SocketAddrV4::new(from.address, port)), everyone, payload_bytes);
        header.ip.time_to_live = 63;
        header.ip.fill_checksum();
        header
    }

    #[inline]
    pub fn set_payload_length(&mut self, bytes: usize) {
        self.ip.total_length.set((IP_UDP_HEADER_BYTES + bytes) as u16);
        self.udp.length.set((size_of::<UdpHeader>() + bytes) as u16);
        self.ip.fill_checksum();
    }

    #[inline]
    pub fn source(&self) -> SocketAddrV4 {
        SocketAddrV4::new(self.ip.source.into(), self.udp.source_port.get())
    }

    #[inline]
    pub fn destination(&self) -> SocketAddrV4 {
        SocketAddrV4::new(self.ip.destination.into(), self.udp.destination_port.get())
    }

    /// Splits a frame into its headers and what follows them, padding included.
    #[inline]
    pub fn split(frame: &[u8]) -> Option<(&UdpFrameHeader, &[u8])> {
        UdpFrameHeader::ref_from_prefix(frame).ok().filter(|(header, _)| {
            header.ethernet.ethertype == ETHERTYPE_IPV4 && header.ip.is_plain() && header.ip.protocol == PROTOCOL_UDP
        })
    }

    /// The payload within `rest`, after the checks that the kernel would have made.
    #[inline]
    pub fn checked_payload<'a>(&self, rest: &'a [u8]) -> Result<&'a [u8], Damage> {
        if ones_complement_sum(0, self.ip.as_bytes()) != 0xffff {
            return Err(Damage::Checksum);
        }
        let payload = usize::from(self.ip.total_length.get())
            .checked_sub(IP_UDP_HEADER_BYTES)
            .and_then(|length| rest.get(..length))
            .zip(usize::from(self.udp.length.get()).checked_sub(size_of::<UdpHeader>()))
            .and_then(|(body, length)| body.get(..length))
            .ok_or(Damage::Length)?;
        if self.udp.checksum != 0 && !self.udp_checksum_fits(payload) {
            return Err(Damage::Checksum);
        }
        Ok(payload)
    }

    fn udp_checksum_fits(&self, payload: &[u8]) -> bool {
        let start = u64::from(PROTOCOL_UDP) + u64::from(self.udp.length.get());
        let pseudo_header = ones_complement_sum(start, [self.ip.source, self.ip.destination].as_bytes());
        // A kernel at the far end of a veth leaves the rest of the sum to hardware that is not there.
        if self.udp.checksum == pseudo_header {
            return true;
        }
        let headers = ones_complement_sum(pseudo_header.into(), self.udp.as_bytes());
        ones_complement_sum(headers.into(), payload) == 0xffff
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    Checksum,
    Length,
}

/// The sum behind the Internet checksum (RFC 1071), continued from `start`.
#[inline]
pub fn ones_complement_sum(start: u64, bytes: &[u8]) -> u16 {
    let (words, tail) = bytes.as_chunks();
    let mut last = [0; 4];
    last[..tail.len()].copy_from_slice(tail);
    let mut sum = start + u64::from(u32::from_be_bytes(last));
    sum += words.iter().map(|&word| u64::from(u32::from_be_bytes(word))).sum::<u64>();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    sum as u16
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct ArpFrame {
    pub ethernet: EthernetHeader,
    formats: [u8; 6],
    pub operation: U16,
    pub sender_mac: Mac,
    pub sender_ip: [u8; 4],
    pub target_mac: Mac,
    pub target_ip: [u8; 4],
}

impl ArpFrame {
    pub const REQUEST: u16 = 1;
    pub const REPLY: u16 = 2;
    pub const REVERSE_REQUEST: u16 = 3;
    pub const REVERSE_REPLY: u16 = 4;
    const ETHERNET_AND_IPV4: [u8; 6] = [0, 1, 8, 0, 6, 4];

    /// A request goes to everyone, a reply to its target.
    pub fn new(operation: u16, sender: End<Ipv4Addr>, target: End<Ipv4Addr>) -> ArpFrame {
        let is_request = matches!(operation, Self::REQUEST | Self::REVERSE_REQUEST);
        let destination = if is_request { Mac::BROADCAST } else { target.mac };
        let ethertype = if operation < Self::REVERSE_REQUEST { ETHERTYPE_ARP } else { ETHERTYPE_RARP };
        ArpFrame {
            ethernet: EthernetHeader { destination, source: sender.mac, ethertype: ethertype.into() },
            formats: Self::ETHERNET_AND_IPV4,
            operation: operation.into(),
            sender_mac: sender.mac,
            sender_ip: sender.address.octets(),
            target_mac: target.mac,
            target_ip: target.address.octets(),
        }
    }

    /// RARP has the same layout, so the caller checks the ethertype.
    pub fn parse(frame: &[u8]) -> Option<&ArpFrame> {
        let (arp, _) = ArpFrame::ref_from_prefix(frame).ok()?;
        (arp.formats == Self::ETHERNET_AND_IPV4).then_some(arp)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::words::from_hex;

    /// A reply recorded from the reference firmware.
    const REPLY: &str = "020000000001 020ddba11502 0800 4500 0024 1234 4000 4011 1740 c0a8c802 c0a8c801 \
                         c351 9c40 0010 0000 200001f0 20000210";

    fn payload_of(frame: &[u8]) -> Result<Vec<u8>, Damage> {
        let (header, rest) = UdpFrameHeader::split(frame).unwrap();
        header.checked_payload(rest).map(<[u8]>::to_vec)
    }

    #[test]
    fn padding_is_not_payload() {
        let mut frame = from_hex(REPLY);
        frame.resize(60, 0xaa);
        assert_eq!(payload_of(&frame), Ok(from_hex("200001f0 20000210")));
    }

    #[test]
    fn damage_is_told_apart() {
        let frame = from_hex(REPLY);
        assert_eq!(payload_of(&frame[..48]), Err(Damage::Length));
        for checksum_byte in [24, 40] {
            let mut damaged = frame.clone();
            damaged[checksum_byte] ^= 1;
            assert_eq!(payload_of(&damaged), Err(Damage::Checksum));
        }
    }

    #[test]
    fn built_headers_match_the_recording() {
        let frame = from_hex(REPLY);
        let (recorded, _) = UdpFrameHeader::split(&frame).unwrap();
        let from = recorded.ethernet.source.at(recorded.source());
        let mut built = UdpFrameHeader::new(from, recorded.ethernet.destination.at(recorded.destination()), 8);
        built.ip.identification.set(0x1234);
        built.ip.fill_checksum();
        assert_eq!(built.as_bytes(), recorded.as_bytes());
    }
}
