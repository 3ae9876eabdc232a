//! The first chunks by which one of our own clients tells a gateway from any other hub, on the same port.
//!
//! A client that does not know the hub *knocks*. That is a sound request, with no work in it, for a board that the
//! client is about to use. Another hub passes it on and answers as usual. A gateway knows it by its ids, and answers
//! with a marked chunk. From then on both send marked chunks, which have a length that ControlHub drops in silence.

use std::net::SocketAddrV4;

use zerocopy::IntoBytes;

use super::wire::{self, RequestHeader};
use crate::datagram::ipbus1;
use crate::ipbus2;
use crate::target::Protocol;
use crate::words::ByteOrder;

/// As a request it would be cut short, and as a reply it would be a gigabyte long.
const MARK: &[u8; 8] = b"CRATEWAY";
const KNOCK_PACKET_ID: u16 = 0xc7a7;
const KNOCK_TRANSACTION_ID: u16 = 0x5e7;

fn knock_packet(protocol: Protocol) -> Vec<u8> {
    match protocol {
        Protocol::Ipbus1 => ipbus1::empty_packet(KNOCK_TRANSACTION_ID),
        _ => ipbus2::wire::empty_read(KNOCK_PACKET_ID, KNOCK_TRANSACTION_ID, ByteOrder::Little).to_vec(),
    }
}

fn chunk(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_be_bytes(), body].concat()
}

/// A whole chunk.
pub fn knock(board: SocketAddrV4, protocol: Protocol) -> Vec<u8> {
    let packet = knock_packet(protocol);
    chunk(&[RequestHeader::new(board, packet.len()).as_bytes(), &packet].concat())
}

pub fn is_knock(body: &[u8]) -> bool {
    let Some((record, [])) = wire::split_request(body) else { return false };
    [Protocol::Ipbus2, Protocol::Ipbus1].into_iter().any(|protocol| record.packet == knock_packet(protocol))
}

/// A whole chunk. The text may get a space at its end.
pub fn marked(version: u32, text: &[u8]) -> Vec<u8> {
    let padding = if text.len().is_multiple_of(4) { " " } else { "" };
    chunk(&[MARK, &version.to_be_bytes()[..], text, padding.as_bytes()].concat())
}

/// The version and the text, if this is the body of a marked chunk.
pub fn unmark(body: &[u8]) -> Option<(u32, &[u8])> {
    let (&version, text) = body.strip_prefix(MARK)?.split_first_chunk()?;
    Some((u32::from_be_bytes(version), text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_knock_is_a_sound_request_that_only_reads() {
        for protocol in [Protocol::Ipbus2, Protocol::Ipbus1] {
            let chunk = knock("127.0.0.1:50001".parse().unwrap(), protocol);
            let (record, _) = wire::split_request(&chunk[4..]).unwrap();
            assert_eq!(wire::classify(record.packet).unwrap().0, protocol);
            assert!((protocol.capabilities().raw_only_reads)(record.packet) && is_knock(&chunk[4..]));
        }
    }

    #[test]
    fn a_marked_chunk_never_has_whole_words() {
        for length in 0..8 {
            assert!(!wire::chunk_length(&marked(1, &b"12345678"[..length])).unwrap().is_multiple_of(4));
        }
    }
}
