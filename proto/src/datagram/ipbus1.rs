//! IPbus 1.3: a datagram is a bare list of transactions.

use super::{Answer, Dialect, Effect, Packet, Piece, ProbeReply, capabilities};
use crate::describe::{Description, Touch, Words};
use crate::engine::EngineSettings;
use crate::job::{Access, Capabilities, Cause, Change, Outcome, Packer, RawPacket, RawWrite, Space, Stride, Transfer};
use crate::traffic::Direction;
use crate::words::ByteOrder::{self, Little};
use crate::words::words_at;

pub(crate) const CAPABILITIES: Capabilities = Capabilities {
    has_configuration_space: true,
    describe,
    raw_writes: writes,
    raw_only_reads: |packet| reply_length(packet).is_some() && only_reads(packet),
    ..capabilities(1, u32::MAX as u64, |change| matches!(change, Change::Bits { .. } | Change::Add(_)))
};

const BYTE_ORDER: u32 = 0x1f;
const READ: u32 = 0x03;
const READ_FIXED: u32 = 0x08;
const WRITE: u32 = 0x04;
const WRITE_FIXED: u32 = 0x09;
const MODIFY_BITS: u32 = 0x05;
const MODIFY_SUM: u32 = 0x06;
/// Its two words are what a job finds in the configuration space.
const RESERVED_AREA: u32 = 0x1e;
const REPLY: u32 = 4;
const MAX_WORDS: u32 = 511;
const ID_MASK: u32 = 0x7ff;
/// uHAL pads every packet to this length, so boards may rely on it.
const MIN_WORDS: usize = 8;
/// These boards cannot be asked how much they take. This is uHAL's default.
const MAX_JOB_PACKET_BYTES: usize = 1388;

#[derive(Clone, Copy)]
struct Header(u32);

impl Header {
    fn request(id: u32, words: u32, kind: u32) -> Header {
        Header(1 << 28 | (id & ID_MASK) << 17 | words << 8 | kind << 3)
    }

    fn with_id(self, id: u32) -> u32 {
        self.0 & !(ID_MASK << 17) | (id & ID_MASK) << 17
    }

    fn id(self) -> u32 {
        self.0 >> 17 & ID_MASK
    }

    fn words(self) -> u32 {
        self.0 >> 8 & MAX_WORDS
    }

    fn kind(self) -> u32 {
        self.0 >> 3 & 0x1f
    }

    /// The words after the header, in the request and in a successful reply.
    fn lengths(self) -> Option<(usize, usize)> {
        let words = self.words() as usize;
        Some(match self.kind() {
            _ if self.0 >> 28 != 1 => return None,
            BYTE_ORDER => (0, 0),
            READ | READ_FIXED => (1, words),
            WRITE | WRITE_FIXED => (1 + words, 0),
            MODIFY_BITS => (3, 1),
            MODIFY_SUM => (2, 1),
            RESERVED_AREA => (0, 2),
            _ => return None,
        })
    }

    fn is_answered_by(self, reply: Header) -> bool {
        (reply.0 >> 28, reply.id(), reply.kind(), reply.0 & REPLY) == (1, self.id(), self.kind(), REPLY)
    }
}

/// A packet opens with a byte-order transaction.
fn byte_order(packet: &[u8]) -> Option<ByteOrder> {
    [Little, ByteOrder::Big]
        .into_iter()
        .find(|order| order.get(packet, 0).is_some_and(|word| word & 0xf001_fffb == 0x1000_00f8))
}

fn transactions(packet: &[u8], order: ByteOrder) -> impl Iterator<Item = (Header, usize, usize)> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let header = Header(order.get(packet, at)?);
        let (request, reply) = header.lengths()?;
        at += 1 + request;
        Some((header, request, reply))
    })
}

/// A packet of nothing but byte-order transactions, which touches no register. Each has this id.
pub(crate) fn empty_packet(id: u16) -> Vec<u8> {
    Header::request(id.into(), 0, BYTE_ORDER).0.to_le_bytes().repeat(MIN_WORDS)
}

/// Room in bytes for the reply to a packet, or None if the packet is not whole and well-formed.
pub fn reply_length(packet: &[u8]) -> Option<usize> {
    let sum = |(request, reply), (_, more_request, more_reply)| (request + 1 + more_request, reply + 1 + more_reply);
    let (request, reply): (usize, usize) = transactions(packet, byte_order(packet)?).fold((0, 0), sum);
    // A board may add a header to report an error.
    (4 * request == packet.len()).then_some(4 * (reply + 1))
}

fn only_reads(packet: &[u8]) -> bool {
    let is_read =
        |(header, ..): (Header, _, _)| matches!(header.kind(), BYTE_ORDER | READ | READ_FIXED | RESERVED_AREA);
    byte_order(packet).is_some_and(|order| transactions(packet, order).all(is_read))
}

fn writes(packet: &[u8], reply: &[u8], take: &mut dyn FnMut(RawWrite)) {
    let Some(order) = byte_order(packet) else { return };
    let mut at = 0;
    // After an error, the document does not say where the next answer is, or whether the rest ran.
    let mut reply_at = Some(0);
    for (asked, request_words, reply_words) in transactions(packet, order) {
        let answer = reply_at.and_then(|at| order.get(reply, at)).map(Header).filter(|&it| asked.is_answered_by(it));
        let outcome = match answer {
            Some(answer) if answer.0 & 3 == 0 => Outcome::Done,
            Some(_) => Outcome::Failed,
            None => Outcome::Unknown,
        };
        if let Some(write) = write_in(asked, packet, at, order) {
            take(RawWrite { outcome, ..write });
        }
        at += 1 + request_words;
        reply_at = reply_at.filter(|_| outcome == Outcome::Done).map(|at| at + 1 + reply_words);
    }
}

/// `at` is the place of the header. None if it writes nothing.
fn write_in(header: Header, packet: &[u8], at: usize, order: ByteOrder) -> Option<RawWrite<'_>> {
    let word = |index| order.get(packet, at + index);
    let data = words_at(packet, at + 2, header.words() as usize).filter(|data| !data.is_empty());
    Some(match header.kind() {
        WRITE => RawWrite::of_words(word(1)?, Stride::Rising, data?, order),
        WRITE_FIXED => RawWrite::of_words(word(1)?, Stride::Fixed, data?, order),
        MODIFY_BITS => RawWrite::of_change(word(1)?, Change::Bits { and: word(2)?, or: word(3)? }),
        MODIFY_SUM => RawWrite::of_change(word(1)?, Change::Add(word(2)?)),
        _ => return None,
    })
}

fn describe(packet: &[u8], direction: Direction, out: &mut Description) {
    let Some(order) = byte_order(packet) else { return out.unreadable(packet) };
    let mut words = Words::new(packet, order);
    out.line(format_args!("tag {}", Header(words.next().unwrap_or(0)).id()));
    while let Some(header) = words.next().map(Header) {
        let Some((request, reply)) = header.lengths() else { return out.unreadable(packet) };
        let name = match header.kind() {
            BYTE_ORDER => continue,
            READ => "read",
            READ_FIXED => "read FIFO",
            WRITE => "write",
            WRITE_FIXED => "write FIFO",
            MODIFY_BITS => "modify bits",
            MODIFY_SUM => "add",
            _ => "reserved area",
        };
        let touch = match header.kind() {
            READ | READ_FIXED => Touch::Reads,
            MODIFY_BITS => Touch::of_bits(words.clone()),
            _ => Touch::WRITES,
        };
        match direction {
            Direction::ToBoard => out.request(name, touch, header.words(), words.by_ref().take(request)),
            Direction::FromBoard => out.reply(
                name,
                ["done", "partly done", "failed", "failed"][header.0 as usize & 3],
                words.by_ref().take(reply),
            ),
        }
    }
}

fn push(packet: &mut Packet, word: u32) {
    packet.bytes.extend(word.to_le_bytes());
}

fn pad(packet: &mut Packet) {
    while packet.bytes.len() < 4 * MIN_WORDS {
        push(packet, Header::request(0, 0, BYTE_ORDER).0);
    }
    packet.tag_at = Some(0);
}

pub(crate) struct Ipbus1;

impl Ipbus1 {
    fn encode_raw(packer: &mut Packer, raw: RawPacket, limit: usize, packet: &mut Packet) -> Result<(), Cause> {
        let length = Some(4 * raw.request_words as usize).filter(|&length| length <= limit).ok_or(Cause::ExceedsMtu)?;
        packet.bytes.resize(length, 0);
        packer.copy_data(raw.request, &mut packet.bytes);
        let reply = reply_length(&packet.bytes).filter(|&bytes| bytes <= 4 * raw.reply_room as usize);
        if reply.ok_or(Cause::MalformedRequest)? > limit + 4 {
            return Err(Cause::ExceedsMtu);
        }
        packet.take(packer, Access::Raw(raw), 1);
        packet.client_head[..4].copy_from_slice(&packet.bytes[..4]);
        packet.tag_at = Some(0);
        let mut kinds =
            transactions(&packet.bytes, byte_order(&packet.bytes).unwrap_or(Little)).map(|(header, ..)| header.kind());
        if kinds.all(|kind| matches!(kind, BYTE_ORDER | READ | RESERVED_AREA)) {
            packet.effect = Effect::Reads;
        }
        Ok(())
    }
}

impl Dialect for Ipbus1 {
    const CAPABILITIES: &'static Capabilities = &CAPABILITIES;
    /// The board reports no buffers and keeps no order.
    const MAX_WINDOW: usize = 1;

    fn probe(&self, packet: &mut Packet) {
        pad(packet);
    }

    fn read_probe_reply(&mut self, reply: &[u8]) -> Option<ProbeReply> {
        Some(ProbeReply { tag: Some(self.tag_of(reply)?), verdict: Ok(()) })
    }

    fn encode(&self, packer: &mut Packer, _: &EngineSettings, limit: usize, packet: &mut Packet) -> Result<(), Cause> {
        if let Some(Access::Raw(raw)) = packer.peek() {
            return Ipbus1::encode_raw(packer, raw, limit, packet);
        }
        let limit = limit.min(MAX_JOB_PACKET_BYTES) / 4;
        // Padding is answered too.
        let mut reply_words = MIN_WORDS - 2;
        push(packet, Header::request(0, 0, BYTE_ORDER).0);
        while let Some(access) = packer.peek() {
            let request_room = limit - packet.bytes.len() / 4;
            let reply_room = limit - reply_words;
            let (kind, words, address, operands) = match (access, super::transfer(access)) {
                (_, Some((block, transfer))) if block.space == Space::Configuration => {
                    let is_valid = transfer == Transfer::Read
                        && block.stride == Stride::Rising
                        && block.address + u64::from(block.count) <= 2;
                    match (is_valid, packet.pieces.is_empty()) {
                        (true, _) => (RESERVED_AREA, block.count, None, [None; 2]),
                        (false, true) => return Err(Cause::Unsupported),
                        (false, false) => break,
                    }
                }
                (_, Some((block, transfer))) => {
                    let room = if transfer == Transfer::Write {
                        request_room.saturating_sub(2)
                    } else {
                        reply_room.saturating_sub(1)
                    };
                    let most = if block.stride == Stride::Falling { 1 } else { MAX_WORDS.min(room.max(1) as u32) };
                    let kinds = if block.stride == Stride::Fixed { [READ_FIXED, WRITE_FIXED] } else { [READ, WRITE] };
                    (kinds[transfer as usize], block.count.min(most), Some(block.address), [None; 2])
                }
                (Access::Modify { address, change: Change::Add(addend) }, _) => {
                    (MODIFY_SUM, 1, Some(address), [Some(addend), None])
                }
                (Access::Modify { address, change: Change::Bits { and, or } }, _) => {
                    (MODIFY_BITS, 1, Some(address), [Some(and), Some(or)])
                }
                _ => break,
            };
            let header =
                Header::request(packet.pieces.len() as u32 + 1, if kind == RESERVED_AREA { 0 } else { words }, kind);
            let Some((_, reply)) =
                header.lengths().filter(|&(request, reply)| request < request_room && reply < reply_room)
            else {
                break;
            };
            for word in [Some(header.0), address.map(|address| address as u32)].into_iter().chain(operands).flatten() {
                push(packet, word);
            }
            if let Access::Write(block) = access {
                let start = packet.bytes.len();
                packet.bytes.resize(start + 4 * words as usize, 0);
                packer.copy_data(block.data, &mut packet.bytes[start..]);
            }
            packet.take(packer, access, words);
            reply_words += 1 + reply;
        }
        pad(packet);
        Ok(())
    }

    /// Clients' own ids collide, so the tag goes in the opening transaction's.
    fn set_tag(&self, packet: &mut Packet, tag: u32) -> u32 {
        let order = byte_order(&packet.bytes).unwrap_or(Little);
        let first = Header(order.get(&packet.bytes, 0).unwrap_or(0));
        order.set(&mut packet.bytes, 0, first.with_id(tag));
        tag & ID_MASK
    }

    fn tag_of(&self, reply: &[u8]) -> Option<u32> {
        let first = Header(byte_order(reply)?.get(reply, 0)?);
        (first.0 & REPLY != 0).then(|| first.id())
    }

    fn decode(&self, packet: &Packet, reply: &[u8], answer: &mut dyn FnMut(Answer)) -> Option<()> {
        let order = byte_order(&packet.bytes).filter(|&order| byte_order(reply) == Some(order))?;
        let is_raw = matches!(packet.pieces.first()?.access, Access::Raw(_));
        let mut pieces = packet.pieces.iter().filter(|_| !is_raw);
        // After an error, the document does not say how long the data is or whether the rest ran.
        let mut starts = [1; 3];
        let mut has_failed = false;
        for (asked, _, length) in transactions(&packet.bytes, order).skip(1) {
            let piece = pieces.next();
            let header_at = |at: usize| {
                Some((at, order.get(reply, at).map(Header).filter(|&header| asked.is_answered_by(header))?))
            };
            let found = starts.into_iter().find_map(header_at);
            let data = |at: usize, words: usize| reply.get(4 * (at + 1)..4 * (at + 1 + words));
            let result = match found {
                Some((at, header)) if header.0 & 3 == 0 => data(at, length).map(|data| {
                    starts = [at + 1 + length; 3];
                    piece.map(|piece| success(piece, data))
                }),
                Some((at, header)) => {
                    let words = if header.0 & 3 == 1 { header.words().min(asked.words().saturating_sub(1)) } else { 0 };
                    let data = data(at, length.min(words as usize)).unwrap_or_default();
                    starts = [at + 1 + data.len() / 4, at + 1 + length, at + 1];
                    has_failed = true;
                    Some(piece.map(|_| Answer::Failed {
                        words,
                        data,
                        cause: Cause::BusError,
                        ran_on: 0,
                        later_data: &[],
                    }))
                }
                None => None,
            };
            match result {
                Some(result) => result.into_iter().for_each(&mut *answer),
                None if has_failed => piece.iter().for_each(|_| answer(Answer::Unreadable)),
                None => return None,
            }
        }
        if is_raw {
            let client_id = Header(order.get(&packet.client_head, 0)?).id();
            answer(Answer::Raw {
                head: &order.bytes(Header(order.get(reply, 0)?).with_id(client_id)),
                reply,
                has_bus_error: has_failed,
            });
        }
        Some(())
    }
}

/// A 1.3 board returns the value after a modify. Only a sum can be undone to find the one before.
fn success<'a>(piece: &Piece, data: &'a [u8]) -> Answer<'a> {
    match piece.access {
        Access::Modify { change: Change::Add(addend), .. } => {
            Answer::Modified(Little.get(data, 0).map(|new| new.wrapping_sub(addend)))
        }
        Access::Modify { .. } => Answer::Modified(None),
        Access::Read(block) if block.space == Space::Configuration => {
            Answer::Done(&data[4 * block.address as usize..][..4 * piece.words as usize])
        }
        _ => Answer::Done(data),
    }
}
