//! Framing and error codes. A chunk is a byte count and then records; all of it is big-endian.

use std::net::SocketAddrV4;

use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::datagram::ipbus1;
use crate::ipbus2;
use crate::job::{Cause, Outcome, Summary};
use crate::target::Protocol;

pub const DEFAULT_PORT: u16 = 10203;

pub mod code {
    pub const SUCCESS: u16 = 0;
    /// Never sent, or the board last said that it had not arrived. On IPbus 1.3,
    /// also a request that got no reply.
    pub const REQUEST_NOT_RECEIVED: u16 = 1;
    pub const HUB_ERROR: u16 = 2;
    pub const NO_STATUS: u16 = 3;
    pub const NO_REPLY: u16 = 4;
    pub const MALFORMED_STATUS: u16 = 5;
    pub const BAD_PACKET: u16 = 6;
    pub const NOT_ALLOWED: u16 = 7;
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct RequestHeader {
    ip: [u8; 4],
    port: U16,
    words: U16,
}

impl RequestHeader {
    pub fn new(board: SocketAddrV4, packet_bytes: usize) -> Self {
        RequestHeader { ip: board.ip().octets(), port: board.port().into(), words: ((packet_bytes / 4) as u16).into() }
    }
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct ReplyHeader {
    /// Of the rest of the record.
    bytes: U32,
    ip: [u8; 4],
    port: U16,
    code: U16,
}

impl ReplyHeader {
    pub fn new(board: SocketAddrV4, code: u16, packet_bytes: usize) -> Self {
        let bytes = (8 + packet_bytes as u32).into();
        ReplyHeader { bytes, ip: board.ip().octets(), port: board.port().into(), code: code.into() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HubRecord<'a> {
    pub board: SocketAddrV4,
    /// Zero in a request.
    pub code: u16,
    pub packet: &'a [u8],
}

/// The length that the chunk at the start of `stream` announces, its own count left out.
#[inline]
pub fn chunk_length(stream: &[u8]) -> Option<usize> {
    Some(u32::from_be_bytes(*stream.first_chunk()?) as usize)
}

/// The first request record of a chunk's body, if it is whole, and the rest.
#[inline]
pub fn split_request(body: &[u8]) -> Option<(HubRecord<'_>, &[u8])> {
    let (header, rest) = RequestHeader::ref_from_prefix(body).ok()?;
    let (packet, rest) = rest.split_at_checked(usize::from(header.words.get()) * 4)?;
    Some((HubRecord { board: SocketAddrV4::new(header.ip.into(), header.port.get()), code: 0, packet }, rest))
}

/// The first reply record of a chunk's body, if it is whole, and the rest.
pub(crate) fn split_reply(body: &[u8]) -> Option<(HubRecord<'_>, &[u8])> {
    let (header, rest) = ReplyHeader::ref_from_prefix(body).ok()?;
    let (packet, rest) = rest.split_at_checked((header.bytes.get() as usize).checked_sub(8)?)?;
    let board = SocketAddrV4::new(header.ip.into(), header.port.get());
    Some((HubRecord { board, code: header.code.get(), packet }, rest))
}

/// The protocol of a packet that is fit to send, and the length of its full reply.
#[inline]
pub fn classify(packet: &[u8]) -> Option<(Protocol, usize)> {
    let version_2 = ipbus2::wire::reply_length(packet).map(|length| (Protocol::Ipbus2, length));
    version_2.or_else(|| Some((Protocol::Ipbus1, ipbus1::reply_length(packet)?)))
}

/// The code that tells a uHAL client how its packet ended. uHAL takes 1, 3 and 4 for timeouts.
#[inline]
pub fn code_for(summary: Summary) -> u16 {
    let Some(cause) = summary.cause else { return code::SUCCESS };
    match (summary.outcome, cause) {
        (_, Cause::Silent | Cause::NoRoute) => code::NO_STATUS,
        (_, Cause::RequestLost | Cause::Unanswered) => code::REQUEST_NOT_RECEIVED,
        (Outcome::Unknown | Outcome::Failed, _) => code::NO_REPLY,
        (_, Cause::MalformedStatus) => code::MALFORMED_STATUS,
        (_, Cause::MalformedRequest | Cause::ExceedsMtu | Cause::WrongProtocol) => code::BAD_PACKET,
        (_, Cause::NotAllowed | Cause::ReadOnly | Cause::Reserved) => code::NOT_ALLOWED,
        (_, Cause::LimitReached | Cause::GatewayLate) => code::HUB_ERROR,
        _ => code::REQUEST_NOT_RECEIVED,
    }
}

/// What a hub's error code proves. ControlHub gives 1, 3 and 4 whether or not the packet ran.
pub fn meaning_of(code: u16) -> (Outcome, Cause) {
    match code {
        code::REQUEST_NOT_RECEIVED => (Outcome::Unknown, Cause::RequestLost),
        code::NO_STATUS => (Outcome::Unknown, Cause::Silent),
        code::MALFORMED_STATUS => (Outcome::Unknown, Cause::MalformedStatus),
        code::BAD_PACKET => (Outcome::NotRun, Cause::WrongProtocol),
        code::NOT_ALLOWED => (Outcome::NotRun, Cause::NotAllowed),
        _ => (Outcome::Unknown, Cause::NoReply),
    }
}
