//! Standard EtherBone. Everything is big-endian, and addresses count bytes.

use super::{Answer, Dialect, Packet, Piece, ProbeReply, capabilities};
use crate::describe::{Description, values};
use crate::engine::{Context, EngineSettings, Interrupt, Notice};
use crate::job::{Block, Capabilities, Cause, Packer, Space, Stride, Transfer};

pub(crate) const CAPABILITIES: Capabilities = Capabilities {
    clients: crate::job::Clients::Etherbone,
    has_configuration_space: true,
    writes_to_host: true,
    has_interrupts: true,
    survey: crate::job::Survey::SelfDescribingBus,
    describe: |packet, _, out| describe(packet, None, out),
    ..capabilities(4, u64::MAX, |_| false)
};

pub const MAGIC: [u8; 2] = [0x4e, 0x6f];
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
const RETURN_ADDRESS: u64 = 0x8000;
const MAX_RECORD: usize = 255;

/// The bits of a word that these byte enables select.
pub fn byte_mask(enables: u8) -> u32 {
    (0..4).filter(|byte| enables >> byte & 1 == 1).fold(0, |mask, byte| mask | 0xff << (8 * byte))
}

pub(super) fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// In bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Widths {
    address: usize,
    data: usize,
}

impl Widths {
    fn of(packet: &[u8]) -> Option<Widths> {
        let &[first, second, flags, widths] = packet.first_chunk()?;
        let is_plain = [first, second] == MAGIC
            && flags & 0xf3 == 0x10
            && (widths >> 4).is_power_of_two()
            && (widths & 0xf).is_power_of_two();
        is_plain.then(|| Widths { address: usize::from(widths >> 4), data: usize::from(widths & 0xf) })
    }

    /// Of every address and value.
    fn field(self) -> usize {
        self.address.max(self.data).max(2)
    }

    fn header(self) -> usize {
        self.field().max(4)
    }

    /// Bus operations for one 32-bit word.
    fn parts(self) -> usize {
        (4 / self.data).max(1)
    }

    fn all_bytes(self) -> u8 {
        0xff >> (8 - self.data)
    }

    fn push_header(self, bytes: &mut Vec<u8>, header: [u8; 4]) {
        bytes.extend(&[header, [0; 4]].as_flattened()[..self.header()]);
    }

    fn push(self, bytes: &mut Vec<u8>, field: u64) {
        bytes.extend(&field.to_be_bytes()[8 - self.field()..]);
    }

    /// The flags, base address and values of each record that writes, as a reply's records do. A
    /// hardware slave pads its reply with records that do not.
    fn write_records(self, packet: &[u8]) -> impl Iterator<Item = (u8, u64, &[u8])> {
        self.records(packet.get(self.header()..).unwrap_or_default()).filter_map(move |record| {
            let (base, values) = record.writes.split_at_checked(self.field())?;
            Some((record.flags, number(base), values))
        })
    }

    fn records(self, mut rest: &[u8]) -> impl Iterator<Item = Record<'_>> {
        std::iter::from_fn(move || {
            let (header, body) = rest.split_at_checked(self.header())?;
            let length = |count: u8| if count == 0 { 0 } else { (1 + usize::from(count)) * self.field() };
            let (writes, after) = body.split_at_checked(length(header[2]))?;
            let (reads, after) = after.split_at_checked(length(header[3]))?;
            rest = after;
            Some(Record { flags: header[0], writes, reads })
        })
    }
}

/// `header_bytes` is for a dialect whose packet header has a length of its own.
pub(super) fn describe(packet: &[u8], header_bytes: Option<usize>, out: &mut Description) {
    let Some(widths) = Widths::of(packet) else {
        return match packet.strip_prefix(&MAGIC).and_then(<[u8]>::first).map(|flags| flags & 3) {
            Some(1) => out.line("probe"),
            Some(2) => out.line("probe reply"),
            _ => out.unreadable(packet),
        };
    };
    for Record { flags, writes, reads } in
        widths.records(packet.get(header_bytes.unwrap_or(widths.header())..).unwrap_or_default())
    {
        let mut writes = writes.chunks(widths.field()).map(number);
        let mut reads = reads.chunks(widths.field()).map(number);
        if let Some(base) = writes.next() {
            let place = if flags & flag::WCA == 0 { out.place(base) } else { format!("config {base:#x}") };
            out.line(format_args!("write {place}{}", values(writes)));
        }
        if let Some((tag, first)) = reads.next().zip(reads.next()) {
            let place = if flags & flag::RCA == 0 { out.place(first) } else { format!("config {first:#x}") };
            out.line(format_args!("read {place} × {}, to be written to {tag:#x}", 1 + reads.count()));
        }
    }
}

/// Each list begins with its base or return address, unless it is empty.
struct Record<'a> {
    flags: u8,
    writes: &'a [u8],
    reads: &'a [u8],
}

/// One bus operation, which carries some bytes of a 32-bit word.
#[derive(Clone, Copy)]
struct Part {
    address: u64,
    enables: u8,
    /// How far left of its place in the word a byte stands in the operation's value.
    shift: i32,
}

impl Part {
    fn place(self, word: u32) -> u64 {
        if self.shift >= 0 { u64::from(word) << self.shift } else { u64::from(word >> -self.shift) }
    }

    fn extract(self, value: u64) -> u32 {
        (if self.shift >= 0 { value >> self.shift } else { value << -self.shift }) as u32
    }
}

pub(crate) struct Etherbone {
    /// The masks that the board gave.
    address_widths: u8,
    data_widths: u8,
    is_little_endian: bool,
}

impl Etherbone {
    pub fn new(settings: &EngineSettings) -> Etherbone {
        Etherbone { address_widths: 0, data_widths: 0, is_little_endian: settings.little_endian }
    }

    /// 32 bits where the board has them and they are enough, since a job's words are that wide.
    fn widths_for(&self, highest_address: u64) -> Option<Widths> {
        let among = |mask: u8| [4, 8, 2, 1].into_iter().filter(move |&width| usize::from(mask) & width != 0);
        let address = among(self.address_widths).find(|&width| width == 8 || highest_address >> (8 * width) == 0)?;
        Some(Widths { address, data: among(self.data_widths).next()? })
    }

    /// The operations for word `index` of a block. One whose bytes are all disabled is left out.
    fn parts(&self, widths: Widths, block: &Block, index: u32) -> impl Iterator<Item = Part> + use<> {
        let address = block.address_of(index, 4).unwrap_or(0);
        let data = widths.data as i32;
        let is_configuration = block.space == Space::Configuration;
        let enables = block.enables;
        let is_little_endian = self.is_little_endian && !is_configuration;
        let parts = (0..widths.parts() as i32).map(move |part| {
            let start = (address + (part * data) as u64) & !(data as u64 - 1);
            let offset = address.wrapping_sub(start) as i32;
            let shift = if is_little_endian { offset } else { data - 4 - offset };
            let enables = (if shift >= 0 { enables << shift } else { enables >> -shift }) & widths.all_bytes();
            Part {
                address: start,
                enables: if is_configuration { widths.all_bytes() } else { enables },
                shift: 8 * shift,
            }
        });
        parts.filter(|part| part.enables != 0)
    }

    /// How many words of the block fit one record, which may hold so many bus `operations`.
    fn words_that_fit(widths: Widths, block: &Block, transfer: Transfer, operations: usize) -> u32 {
        let is_uniform = match block.stride {
            _ if widths.data == 4 => block.stride != Stride::Falling || transfer == Transfer::Read,
            Stride::Rising => widths.data < 4 && block.enables == Block::ALL_BYTES,
            Stride::Fixed | Stride::Falling => false,
        };
        block.count.min(if is_uniform {
            (operations / widths.parts()) as u32
        } else {
            u32::from(operations >= widths.parts())
        })
    }

    /// Consecutive operations share a record while their byte enables agree and a write can count to them.
    fn push_operations(
        &self,
        widths: Widths,
        packer: &Packer,
        block: Block,
        transfer: Transfer,
        words: u32,
        packet: &mut Packet,
    ) {
        let is_write = transfer == Transfer::Write;
        let is_fifo = block.stride == Stride::Fixed && widths.parts() == 1;
        let in_configuration = if block.space == Space::Configuration { flag::RCA | flag::WCA } else { 0 };
        let flags = match is_write {
            true => in_configuration & flag::WCA | if is_fifo { flag::WFF } else { 0 },
            false => in_configuration & flag::RCA | flag::BCA | flag::RFF,
        };
        let mut record: Option<(usize, u8)> = None;
        for index in 0..words {
            let mut word = [0; 4];
            if is_write {
                packer.copy_data(block.data + index, &mut word);
            }
            for part in self.parts(widths, &block, index) {
                let is_joined = |&(_, enables): &(usize, u8)| {
                    enables == part.enables && (!is_write || block.enables == Block::ALL_BYTES || widths.parts() == 1)
                };
                let (start, _) = *record.insert(record.filter(is_joined).unwrap_or_else(|| {
                    let start = packet.bytes.len();
                    widths.push_header(&mut packet.bytes, [flags, part.enables, 0, 0]);
                    if !is_write {
                        packet.tag_at.get_or_insert(packet.bytes.len());
                    }
                    widths.push(&mut packet.bytes, if is_write { part.address } else { RETURN_ADDRESS });
                    (start, part.enables)
                }));
                packet.bytes[start + if is_write { 2 } else { 3 }] += 1;
                let value = part.place(u32::from_le_bytes(word)) & (u64::MAX >> (64 - 8 * widths.data));
                widths.push(&mut packet.bytes, if is_write { value } else { part.address });
            }
        }
    }

    /// It must be in the same datagram as the operations: a software slave starts each one at zero.
    fn push_error_read(widths: Widths, packet: &mut Packet) {
        widths
            .push_header(&mut packet.bytes, [flag::BCA | flag::RCA | flag::RFF | flag::CYC, widths.all_bytes(), 0, 1]);
        packet.tag_at.get_or_insert(packet.bytes.len());
        widths.push(&mut packet.bytes, RETURN_ADDRESS);
        widths.push(&mut packet.bytes, 8 - widths.data as u64);
    }

    fn decode_piece(
        &self,
        widths: Widths,
        piece: &Piece,
        values: &mut dyn Iterator<Item = u64>,
        answer: &mut dyn FnMut(Answer),
    ) -> Option<()> {
        let (block, transfer) = super::transfer(piece.access)?;
        let is_write = transfer == Transfer::Write;
        let mut words = [[0; 4]; 64];
        let mut operations = 0;
        for (index, word) in (0..piece.words).zip(&mut words) {
            let mut value = 0;
            for part in self.parts(widths, &block, index) {
                value |= if is_write { 0 } else { part.extract(values.next()? & (u64::MAX >> (64 - 8 * widths.data))) };
                operations += 1;
            }
            *word = (value & byte_mask(block.enables)).to_le_bytes();
        }
        // Bit 0 is the newest operation. Config accesses leave the register alone.
        let errors = values.next().map(|errors| if block.space == Space::Bus { errors } else { 0 })?;
        let per_word = operations / piece.words;
        let has_failed = |index: &u32| errors >> (operations - per_word * (index + 1)) & ((1 << per_word) - 1) != 0;
        let data = |count: u32| &words.as_flattened()[..if is_write { 0 } else { 4 * count as usize }];
        answer(match (0..piece.words).find(has_failed) {
            None => Answer::Done(data(piece.words)),
            Some(first) => Answer::Failed {
                cause: Cause::BusError,
                words: first,
                data: data(first),
                ran_on: (first..piece.words).filter(|index| !has_failed(index)).count() as u32,
            },
        });
        Some(())
    }
}

impl Dialect for Etherbone {
    const CAPABILITIES: &'static Capabilities = &CAPABILITIES;
    const MAX_WINDOW: usize = 64;

    /// This form hangs a LiteX board, so a board's dialect is never guessed.
    fn probe(&self, packet: &mut Packet) {
        packet.bytes.extend([MAGIC[0], MAGIC[1], PROBE, 0xff, 0, 0, 0, 0]);
        packet.tag_at = Some(4);
    }

    fn read_probe_reply(&mut self, reply: &[u8]) -> Option<ProbeReply> {
        let &[PROBE_REPLY, widths, a, b, c, d] = reply.strip_prefix(&MAGIC)? else { return None };
        let is_usable = widths >> 4 != 0 && widths & 0xf != 0;
        if is_usable {
            self.address_widths = widths >> 4;
            self.data_widths = widths & 0xf;
        }
        let verdict = if is_usable { Ok(()) } else { Err(Cause::MalformedStatus) };
        Some(ProbeReply { tag: Some(u32::from_be_bytes([a, b, c, d])), verdict })
    }

    fn encode(&self, packer: &mut Packer, _: &EngineSettings, limit: usize, packet: &mut Packet) -> Result<(), Cause> {
        let widths_of = |block: &Block| self.widths_for(block.address.max(block.address_of(block.count - 1, 4)?) + 3);
        let (first, _) = packer.peek().and_then(super::transfer).ok_or(Cause::Unsupported)?;
        let widths = widths_of(&first).ok_or(Cause::BadAddress)?;
        widths.push_header(&mut packet.bytes, [MAGIC[0], MAGIC[1], 0x10, (widths.address << 4 | widths.data) as u8]);
        let overhead = 2 * widths.header() + 3 * widths.field();
        let mut ends_checked = false;
        while let Some((access, (block, transfer))) =
            packer.peek().and_then(|access| Some((access, super::transfer(access)?)))
        {
            let is_checked = !(transfer == Transfer::Write && packer.options().unchecked_writes);
            let fields = (limit & !3).saturating_sub(packet.bytes.len() + overhead) / widths.field();
            let fields = fields.saturating_sub(if widths.data == 4 { 0 } else { 12 });
            // The error register remembers as many operations as the bus has bits.
            let operations = fields.min(if is_checked { 8 * widths.data } else { MAX_RECORD });
            let words = Etherbone::words_that_fit(widths, &block, transfer, operations);
            if words == 0 || widths_of(&block) != Some(widths) {
                break;
            }
            self.push_operations(widths, packer, block, transfer, words, packet);
            if is_checked {
                Etherbone::push_error_read(widths, packet);
            }
            packet.take(packer, access, words);
            packet.pieces.last_mut().into_iter().for_each(|piece| piece.is_checked = is_checked);
            ends_checked = is_checked;
        }
        if !ends_checked {
            // Its reply proves that the datagram arrived.
            Etherbone::push_error_read(widths, packet);
        }
        if packet.pieces.is_empty() { Err(Cause::ExceedsMtu) } else { Ok(()) }
    }

    /// The return address is the only tag there is.
    fn set_tag(&self, packet: &mut Packet, tag: u32) -> u32 {
        let length = Widths::of(&packet.bytes).map_or(4, Widths::field);
        let tag = if length == 2 { tag & 0xffff | RETURN_ADDRESS as u32 } else { tag };
        if let Some(at) = packet.tag_at {
            packet.bytes[at..at + length].copy_from_slice(&u64::from(tag).to_be_bytes()[8 - length..]);
        }
        tag
    }

    fn tag_of(&self, reply: &[u8]) -> Option<u32> {
        let (flags, address, _) = Widths::of(reply)?.write_records(reply).next()?;
        address.try_into().ok().filter(|_| flags & flag::WCA != 0)
    }

    fn decode(&self, packet: &Packet, reply: &[u8], answer: &mut dyn FnMut(Answer)) -> Option<()> {
        let widths = Widths::of(&packet.bytes).filter(|&widths| Widths::of(reply) == Some(widths))?;
        let mut values =
            widths.write_records(reply).flat_map(|(_, _, values)| values.chunks(widths.field())).map(number);
        for piece in &packet.pieces {
            if piece.is_checked {
                self.decode_piece(widths, piece, &mut values, answer)?
            } else {
                answer(Answer::Unchecked)
            }
        }
        (values.count() == usize::from(!packet.pieces.last()?.is_checked)).then_some(())
    }

    /// Our replies all go to config space, so a write to the bus is the board's own doing.
    fn receive_unasked(&self, cx: &mut Context, payload: &[u8]) -> bool {
        let Some(widths) = Widths::of(payload) else { return false };
        let before = cx.notices.len();
        for (flags, base, values) in widths.write_records(payload).filter(|(flags, ..)| flags & flag::WCA == 0) {
            let step = if flags & flag::WFF == 0 { widths.data as u64 } else { 0 };
            let interrupt = |(index, value): (u64, &[u8])| Interrupt {
                value: number(value),
                address: Some(base.wrapping_add(index * step)),
            };
            cx.notices.extend((0..).zip(values.chunks(widths.field())).map(interrupt).map(Notice::Interrupt));
        }
        cx.notices.len() > before
    }
}
