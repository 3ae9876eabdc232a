//! The layout of standard EtherBone packets. Everything is big-endian, and addresses count bytes.

use crate::describe::{Description, Touch, values};

pub const MAGIC: [u8; 2] = [0x4e, 0x6f];
/// The third byte of a packet: plain, without reads, a probe, and its reply.
pub const PLAIN: u8 = 0x10;
pub const NO_READS: u8 = 0x14;
pub const PROBE: u8 = 0x11;
pub const PROBE_REPLY: u8 = 0x16;

pub mod flag {
    /// Results go to the master's config space.
    pub const BCA: u8 = 0x80;
    /// Reads are of the config space.
    pub const RCA: u8 = 0x40;
    /// Results all go to one address.
    pub const RFF: u8 = 0x20;
    /// The bus cycle ends after this record.
    pub const CYC: u8 = 0x08;
    /// Writes are to the config space.
    pub const WCA: u8 = 0x04;
    /// Writes all go to one address.
    pub const WFF: u8 = 0x02;
}

/// Return addresses from here up are the master's to choose.
pub(super) const RETURN_ADDRESS: u64 = 0x8000;
pub(super) const MAX_RECORD: usize = 255;

/// The bits of a word that these byte enables select.
pub fn byte_mask(enables: u8) -> u32 {
    (0..4).filter(|byte| enables >> byte & 1 == 1).fold(0, |mask, byte| mask | 0xff << (8 * byte))
}

pub(in crate::datagram) fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// In bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Widths {
    pub address: usize,
    pub data: usize,
}

impl Widths {
    pub const WORDS: Widths = Widths { address: 4, data: 4 };

    pub fn of(packet: &[u8]) -> Option<Widths> {
        let &[first, second, flags, widths] = packet.first_chunk()?;
        let is_plain = [first, second] == MAGIC
            && flags & 0xf3 == 0x10
            && (widths >> 4).is_power_of_two()
            && (widths & 0xf).is_power_of_two();
        is_plain.then(|| Widths { address: usize::from(widths >> 4), data: usize::from(widths & 0xf) })
    }

    /// Of every address and value.
    pub fn field(self) -> usize {
        self.address.max(self.data).max(2)
    }

    pub fn header(self) -> usize {
        self.field().max(4)
    }

    /// Bus operations for one 32-bit word.
    pub fn parts(self) -> usize {
        (4 / self.data).max(1)
    }

    pub fn all_bytes(self) -> u8 {
        0xff >> (8 - self.data)
    }

    pub fn push_packet_header(self, bytes: &mut Vec<u8>, flags: u8) {
        self.push_header(bytes, [MAGIC[0], MAGIC[1], flags, (self.address << 4 | self.data) as u8]);
    }

    /// The bits of a value that the bus has.
    pub fn data_mask(self) -> u64 {
        u64::MAX >> (64 - 8 * self.data)
    }

    pub fn push_header(self, bytes: &mut Vec<u8>, header: [u8; 4]) {
        bytes.extend(&[header, [0; 4]].as_flattened()[..self.header()]);
    }

    pub fn push(self, bytes: &mut Vec<u8>, field: u64) {
        bytes.extend(&field.to_be_bytes()[8 - self.field()..]);
    }

    /// The flags, base address and values of each record that writes, as a reply's records do. A
    /// hardware slave pads its reply with records that do not.
    pub fn write_records(self, packet: &[u8]) -> impl Iterator<Item = (u8, u64, &[u8])> {
        self.records(packet.get(self.header()..).unwrap_or_default()).filter_map(move |record| {
            let (base, values) = record.writes.split_at_checked(self.field())?;
            Some((record.flags, number(base), values))
        })
    }

    fn records(self, mut rest: &[u8]) -> impl Iterator<Item = WireRecord<'_>> {
        std::iter::from_fn(move || {
            let (header, body) = rest.split_at_checked(self.header())?;
            let length = |count: u8| if count == 0 { 0 } else { (1 + usize::from(count)) * self.field() };
            let (writes, after) = body.split_at_checked(length(header[2]))?;
            let (reads, after) = after.split_at_checked(length(header[3]))?;
            rest = after;
            Some(WireRecord { flags: header[0], writes, reads })
        })
    }
}

/// `header_bytes` is for a dialect whose packet header has a length of its own.
pub(in crate::datagram) fn describe(packet: &[u8], header_bytes: Option<usize>, out: &mut Description) {
    let Some(widths) = Widths::of(packet) else {
        return match packet.strip_prefix(&MAGIC).and_then(<[u8]>::first).map(|flags| flags & 3) {
            Some(1) => out.line("probe"),
            Some(2) => out.line("probe reply"),
            _ => out.unreadable(packet),
        };
    };
    for WireRecord { flags, writes, reads } in
        widths.records(packet.get(header_bytes.unwrap_or(widths.header())..).unwrap_or_default())
    {
        let mut writes = writes.chunks(widths.field()).map(number);
        let mut reads = reads.chunks(widths.field()).map(number);
        if let Some(base) = writes.next() {
            let place =
                if flags & flag::WCA == 0 { out.place(base, Touch::WRITES) } else { format!("config {base:#x}") };
            out.line(format_args!("write {place}{}", values(writes)));
        }
        if let Some((tag, first)) = reads.next().zip(reads.next()) {
            let place =
                if flags & flag::RCA == 0 { out.place(first, Touch::Reads) } else { format!("config {first:#x}") };
            out.line(format_args!("read {place} × {}, to be written to {tag:#x}", 1 + reads.count()));
        }
    }
}

/// Each list begins with its base or return address, unless it is empty.
struct WireRecord<'a> {
    flags: u8,
    writes: &'a [u8],
    reads: &'a [u8],
}

/// One bus operation, which carries some bytes of a 32-bit word.
#[derive(Clone, Copy)]
pub(super) struct Part {
    pub address: u64,
    pub enables: u8,
    /// How far left of its place in the word a byte stands in the operation's value.
    pub shift: i32,
}

impl Part {
    pub fn place(self, word: u32) -> u64 {
        if self.shift >= 0 { u64::from(word) << self.shift } else { u64::from(word >> -self.shift) }
    }

    pub fn extract(self, value: u64) -> u32 {
        (if self.shift >= 0 { value >> self.shift } else { value << -self.shift }) as u32
    }
}
