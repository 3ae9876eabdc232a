//! The wire format of *The IPbus Protocol*, version 2.0, and where real firmware differs from it.

use strum::FromRepr;

use crate::job::{Change, Outcome, RawWrite, Space, Stride};
use crate::words::{ByteOrder, words_at};

pub const MAX_TRANSACTION_WORDS: u32 = 255;
pub const STATUS_BYTES: usize = 64;
const STATUS_HEADER: u32 = 0x2000_00f1;

pub const STATUS_REQUEST: [u8; STATUS_BYTES] = {
    let mut request = [0; STATUS_BYTES];
    request[0] = 0x20;
    request[3] = 0xf1;
    request
};

#[inline]
pub fn control_header(id: u16) -> u32 {
    0x2000_00f0 | u32::from(id) << 8
}

/// The type is 2, as in the document's tables. Its prose says 3, which boards ignore.
pub fn resend_request(id: u16) -> [u8; 4] {
    (control_header(id) | 2).to_be_bytes()
}

#[inline]
fn control_id(header: u32) -> Option<u16> {
    (header & 0xff00_00ff == control_header(0)).then_some((header >> 8) as u16)
}

/// The byte order and id of a control packet.
#[inline]
pub fn parse_control_header(packet: &[u8]) -> Option<(ByteOrder, u16)> {
    [ByteOrder::Little, ByteOrder::Big].into_iter().find_map(|order| Some((order, control_id(order.get(packet, 0)?)?)))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromRepr)]
#[repr(u8)]
pub enum Kind {
    Read = 0,
    Write = 1,
    ReadFixed = 2,
    WriteFixed = 3,
    ModifyBits = 4,
    ModifySum = 5,
    ReadConfiguration = 6,
    WriteConfiguration = 7,
}

impl Kind {
    #[inline]
    pub fn is_write(self) -> bool {
        matches!(self, Kind::Write | Kind::WriteFixed | Kind::WriteConfiguration)
    }

    #[inline]
    pub fn is_modify(self) -> bool {
        matches!(self, Kind::ModifyBits | Kind::ModifySum)
    }
}

pub mod info {
    pub const SUCCESS: u8 = 0;
    pub const READ_ERROR: u8 = 4;
    pub const WRITE_ERROR: u8 = 5;
    pub const READ_TIMEOUT: u8 = 6;
    pub const WRITE_TIMEOUT: u8 = 7;
    pub const REQUEST: u8 = 0xf;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transaction {
    /// 12 bits.
    pub id: u16,
    pub words: u8,
    pub kind: Kind,
    pub info: u8,
}

impl Transaction {
    #[inline]
    pub fn parse(header: u32) -> Option<Transaction> {
        let kind = Kind::from_repr((header >> 4 & 0xf) as u8).filter(|_| header >> 28 == 2)?;
        let id = (header >> 16 & 0xfff) as u16;
        let words = (header >> 8) as u8;
        let info = (header & 0xf) as u8;
        Some(Transaction { id, words, kind, info })
    }

    #[inline]
    pub fn header(self) -> u32 {
        let fields = u32::from(self.words) << 8 | (self.kind as u32) << 4 | u32::from(self.info);
        with_transaction_id(0x2000_0000 | fields, self.id)
    }

    /// The length of the request, its header included.
    #[inline]
    pub fn request_words(self) -> usize {
        2 + match self.kind {
            Kind::ModifyBits => 2,
            Kind::ModifySum => 1,
            kind if kind.is_write() => self.words.into(),
            _ => 0,
        }
    }

    /// The data words in a reply that reports success.
    #[inline]
    pub fn reply_data_words(self) -> usize {
        if self.kind.is_write() { 0 } else { self.words.into() }
    }
}

/// A control packet that reads no word. It uses up its id, and touches no register.
pub fn empty_read(packet_id: u16, transaction_id: u16, order: ByteOrder) -> [u8; 12] {
    let read = Transaction { id: transaction_id, words: 0, kind: Kind::Read, info: info::REQUEST };
    let mut packet = [0; 12];
    order.set(&mut packet, 0, control_header(packet_id));
    order.set(&mut packet, 1, read.header());
    packet
}

#[inline]
pub fn with_transaction_id(header: u32, id: u16) -> u32 {
    header & 0xf000_ffff | u32::from(id & 0xfff) << 16
}

/// The transactions of a control packet, as far as their headers can be read.
#[inline]
pub fn transactions(packet: &[u8], order: ByteOrder) -> impl Iterator<Item = Transaction> {
    let mut at = 1;
    std::iter::from_fn(move || {
        let transaction = Transaction::parse(order.get(packet, at)?)?;
        at += transaction.request_words();
        Some(transaction)
    })
}

pub(crate) fn only_reads(packet: &[u8]) -> bool {
    let Some((order, _)) = parse_control_header(packet).filter(|_| reply_length(packet).is_some()) else {
        return false;
    };
    transactions(packet, order).all(|each| !each.kind.is_write() && !each.kind.is_modify())
}

pub(crate) fn writes(packet: &[u8], reply: &[u8], take: &mut dyn FnMut(RawWrite)) {
    let Some((order, _)) = parse_control_header(packet) else { return };
    let mut at = 1;
    let mut reply_at = 1;
    let mut has_failed = false;
    for asked in transactions(packet, order) {
        let answer = order.get(reply, reply_at).and_then(Transaction::parse).filter(|answer| answer.id == asked.id);
        let outcome = match answer {
            Some(answer) if answer.info == info::SUCCESS => Outcome::Done,
            Some(_) => Outcome::Failed,
            // The board ends its reply at the transaction that fails.
            None if has_failed && 4 * reply_at >= reply.len() => Outcome::NotRun,
            None => Outcome::Unknown,
        };
        if let Some(write) = write_in(asked, packet, at, order) {
            let old_value = order.get(reply, reply_at + 1).filter(|_| outcome == Outcome::Done);
            take(RawWrite { outcome, old_value, ..write });
        }
        has_failed |= outcome == Outcome::Failed;
        at += asked.request_words();
        reply_at += answer.map_or(0, |answer| 1 + answer.reply_data_words());
    }
}

/// `at` is the place of the transaction's header. None if it writes nothing.
fn write_in(transaction: Transaction, packet: &[u8], at: usize, order: ByteOrder) -> Option<RawWrite<'_>> {
    let word = |index| order.get(packet, at + index);
    let address = word(1)?;
    let data = words_at(packet, at + 2, transaction.words.into()).filter(|data| !data.is_empty());
    Some(match transaction.kind {
        Kind::Write => RawWrite::of_words(address, Stride::Rising, data?, order),
        Kind::WriteFixed => RawWrite::of_words(address, Stride::Fixed, data?, order),
        Kind::WriteConfiguration => {
            let mut write = RawWrite::of_words(address, Stride::Rising, data?, order);
            write.block.space = Space::Configuration;
            write
        }
        Kind::ModifyBits => RawWrite::of_change(address, Change::Bits { and: word(2)?, or: word(3)? }),
        Kind::ModifySum => RawWrite::of_change(address, Change::Add(word(2)?)),
        Kind::Read | Kind::ReadFixed | Kind::ReadConfiguration => return None,
    })
}

/// The length in bytes of the full reply to a control packet, or None if it is not safe to send.
///
/// Firmware checks no lengths: it would run a truncated write with stale data from its buffer.
pub fn reply_length(packet: &[u8]) -> Option<usize> {
    let (order, _) = parse_control_header(packet)?;
    let mut request_words = 1;
    let mut reply_words = 1;
    for transaction in transactions(packet, order) {
        if transaction.info != info::REQUEST || (transaction.kind.is_modify() && transaction.words != 1) {
            return None;
        }
        request_words += transaction.request_words();
        reply_words += 1 + transaction.reply_data_words();
    }
    (request_words > 1 && request_words * 4 == packet.len()).then_some(reply_words * 4)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub mtu: u32,
    pub buffers: u32,
    pub expected_id: u16,
    /// The last events, oldest first.
    pub history: [u8; 16],
    /// Headers of the last packets accepted and answered, each in the byte order that it had.
    /// Only hints: uHAL's dummy board fills them with other things.
    pub received: [[u8; 4]; 4],
    pub sent: [[u8; 4]; 4],
}

impl Status {
    /// A board that did not even take a modify would be of no use, so a lower MTU means nothing.
    const MIN_MTU: u32 = 104;
    /// Every IPv4 host takes this much. A board that says less may be counting words.
    const BELIEVABLE_MTU: u32 = 576;
    /// What uHAL sends by default, and so what every board in use takes.
    const USUAL_PAYLOAD: usize = 1400;

    pub fn has_header(packet: &[u8]) -> bool {
        ByteOrder::Big.get(packet, 0) == Some(STATUS_HEADER)
    }

    pub fn parse(packet: &[u8]) -> Option<Status> {
        if packet.len() != STATUS_BYTES || !Status::has_header(packet) {
            return None;
        }
        let word = |index| ByteOrder::Big.get(packet, index);
        let headers = |first: usize| packet.as_chunks().0[first..first + 4].try_into().ok();
        Some(Status {
            mtu: word(1)?,
            buffers: word(2).filter(|&buffers| buffers > 0)?,
            expected_id: control_id(word(3)?).filter(|&id| id != 0)?,
            history: *packet[16..].first_chunk()?,
            received: headers(8)?,
            sent: headers(12)?,
        })
    }

    /// The firmware's buffer also holds 40 more bytes of headers than its MTU allows for.
    pub fn max_payload(&self) -> usize {
        if self.mtu < Status::MIN_MTU { Status::USUAL_PAYLOAD } else { self.mtu as usize - 40 }
    }

    /// It has had no packet since its last reset.
    pub fn is_untouched(&self) -> bool {
        self.expected_id == 1 && self.received == [[0; 4]; 4]
    }

    pub fn is_mtu_doubtful(&self) -> bool {
        self.mtu < Status::BELIEVABLE_MTU
    }

    /// For packets that a client has built. ControlHub ignores the MTU, so a wrong one has gone unnoticed.
    pub fn max_raw_payload(&self) -> usize {
        if self.is_mtu_doubtful() { usize::MAX } else { self.max_payload() }
    }

    /// Of the last replies, as far as the board keeps such a history.
    pub fn sent_ids(&self) -> impl Iterator<Item = u16> {
        self.sent.iter().filter_map(|header| Some(parse_control_header(header)?.1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::words::from_hex;

    #[test]
    fn recorded_requests_give_the_recorded_reply_lengths() {
        let big = "200001f0 2001031f 00000010 11223344 55667788 99aabbcc 2002030f 00000010";
        assert_eq!(reply_length(&from_hex(big)), Some(24));
        let little = "f0000020 1f010020 01000000 efbeadde 0f010120 01000000";
        assert_eq!(reply_length(&from_hex(little)), Some(16));
    }

    #[test]
    fn packets_that_firmware_would_misread_are_refused() {
        for packet in [
            "200001f0",
            "200001f0 2000041f 00000020 00000001",
            "200001f0 2000025f 00000020 00000001",
            "200001f0 2000028f 00001000",
            "200001f0 20000100 00001000",
            "200001f0 2000010f 00001000 1000010f 00001000",
            "200001f2 2000010f 00001000",
        ] {
            assert_eq!(reply_length(&from_hex(packet)), None, "{packet}");
        }
    }

    #[test]
    fn a_recorded_status_is_read() {
        let packet = from_hex(
            "200000f1 000007f8 00000010 200002f0 00000000 020c0b0d 0e054407 0e060e0f \
             00000000 00000000 00000000 200001f0 00000000 00000000 00000000 f0010020",
        );
        let status = Status::parse(&packet).unwrap();
        assert_eq!((status.max_payload(), status.buffers, status.expected_id), (2000, 16, 2));
        assert!(status.sent_ids().eq([1]));
        assert_eq!(Status::parse(&packet[..60]), None);
    }
}
