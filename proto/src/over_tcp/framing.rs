//! Packets in a stream. Each travels in a chunk of its own, which starts with a big-endian byte count.

use std::net::SocketAddrV4;

use zerocopy::IntoBytes;

use crate::controlhub::wire::{self, ReplyHeader, RequestHeader, code};
use crate::job::Cause;

/// Neither a hub nor a TCP board tells its MTU. This is what uHAL sends by default.
pub(super) const MAX_PACKET_BYTES: usize = 1388;
const COUNT_BYTES: usize = 4;

/// What a chunk holds besides its packet.
#[derive(Clone, Copy)]
pub(crate) enum Framing {
    /// Nothing, as with uHAL's `ipbustcp`.
    Plain,
    /// The address of this board, and in a reply the hub's error code.
    Hub(SocketAddrV4),
}

pub(super) struct Reply<'a> {
    /// A hub's.
    pub code: u16,
    pub packet: &'a [u8],
}

impl Framing {
    /// Before the packet of a request.
    pub(super) fn header_bytes(self) -> usize {
        match self {
            Framing::Plain => COUNT_BYTES,
            Framing::Hub(_) => COUNT_BYTES + size_of::<RequestHeader>(),
        }
    }

    /// Fills in the start of a chunk whose packet is in place.
    pub(super) fn write_header(self, chunk: &mut [u8]) {
        let packet_bytes = chunk.len() - self.header_bytes();
        let (count, body) = chunk.split_at_mut(COUNT_BYTES);
        count.copy_from_slice(&(body.len() as u32).to_be_bytes());
        if let Framing::Hub(board) = self {
            body[..size_of::<RequestHeader>()].copy_from_slice(RequestHeader::new(board, packet_bytes).as_bytes());
        }
    }

    fn reply_in(self, body: &[u8]) -> Option<Reply<'_>> {
        let Framing::Hub(board) = self else { return Some(Reply { code: code::SUCCESS, packet: body }) };
        let (record, rest) = wire::split_reply(body)?;
        (record.board == board && rest.is_empty()).then_some(Reply { code: record.code, packet: record.packet })
    }
}

/// Replies, as TCP delivers them.
#[derive(Default)]
pub(super) struct ReplyStream(Vec<u8>);

impl ReplyStream {
    /// After an error the connection is out of step, and must be made anew.
    pub fn read(
        &mut self,
        framing: Framing,
        bytes: &[u8],
        mut take: impl FnMut(Reply) -> Result<(), Cause>,
    ) -> Result<(), Cause> {
        self.0.extend_from_slice(bytes);
        let mut rest = &self.0[..];
        while let Some(length) = wire::chunk_length(rest) {
            if length > size_of::<ReplyHeader>() + MAX_PACKET_BYTES + 4 {
                return Err(Cause::MalformedReply);
            }
            let Some((body, after)) = rest[COUNT_BYTES..].split_at_checked(length) else { break };
            take(framing.reply_in(body).ok_or(Cause::MalformedReply)?)?;
            rest = after;
        }
        self.0.drain(..self.0.len() - rest.len());
        Ok(())
    }
}
