//! Standard EtherBone: from jobs to packets, and from replies back to results.

mod broadcast;
mod cycle;
mod wire;

pub(crate) use broadcast::{BROADCAST_CAPABILITIES, Broadcast};
use cycle::{ErrorCheck, Room};
pub use wire::{MAGIC, NO_READS, PLAIN, PROBE, PROBE_REPLY, byte_mask, flag};
use wire::{MAX_RECORD, Part, RETURN_ADDRESS, Widths};
pub(super) use wire::{describe, number};

use super::{Answer, Check, Dialect, Packet, Piece, ProbeReply, capabilities};
use crate::engine::{Context, EngineSettings, Interrupt, Notice};
use crate::job::{Access, Block, Capabilities, Cause, Packer, Space, Stride, Transfer};

pub(crate) const CAPABILITIES: Capabilities = Capabilities {
    clients: crate::job::Clients::Etherbone,
    has_configuration_space: true,
    writes_to_host: true,
    has_interrupts: true,
    survey: crate::job::Survey::SelfDescribingBus,
    describe: |packet, _, out| describe(packet, None, out),
    ..capabilities(4, u64::MAX, |_| false)
};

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
        let flags = if is_write {
            in_configuration & flag::WCA | if is_fifo { flag::WFF } else { 0 }
        } else {
            in_configuration & flag::RCA | flag::BCA | flag::RFF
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
                let value = part.place(u32::from_le_bytes(word)) & widths.data_mask();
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

    fn widths_of(&self, block: &Block) -> Option<Widths> {
        self.widths_for(block.address.max(block.address_of(block.count - 1, 4)?) + 3)
    }

    fn operations_of(&self, widths: Widths, block: &Block, words: u32) -> u32 {
        words * self.parts(widths, block, 0).count() as u32
    }

    /// False if the packet has been begun with other widths.
    fn begin_or_match(packet: &mut Packet, widths: Widths) -> bool {
        if packet.bytes.is_empty() {
            widths.push_packet_header(&mut packet.bytes, PLAIN);
        }
        Widths::of(&packet.bytes) == Some(widths)
    }

    /// Adds and takes as much of a block as fits, as a cycle of its own. False if that is nothing.
    fn take_block(
        &self,
        packer: &mut Packer,
        access: Access,
        limit: usize,
        packet: &mut Packet,
    ) -> Result<bool, Cause> {
        let Some((block, transfer)) = super::transfer(access) else {
            return if packet.pieces.is_empty() { Err(Cause::Unsupported) } else { Ok(false) };
        };
        let Some(widths) = self.widths_of(&block).filter(|&widths| Etherbone::begin_or_match(packet, widths)) else {
            return if packet.pieces.is_empty() { Err(Cause::BadAddress) } else { Ok(false) };
        };
        let is_checked = !(transfer == Transfer::Write && packer.options().unchecked_writes);
        let overhead = 2 * widths.header() + 3 * widths.field();
        let fields = (limit & !3).saturating_sub(packet.bytes.len() + overhead) / widths.field();
        let fields = fields.saturating_sub(if widths.data == 4 { 0 } else { 12 });
        // The error register remembers as many operations as the bus has bits.
        let operations = fields.min(if is_checked { 8 * widths.data } else { MAX_RECORD });
        let words = Etherbone::words_that_fit(widths, &block, transfer, operations);
        if words == 0 {
            return Ok(false);
        }
        self.push_operations(widths, packer, block, transfer, words, packet);
        if is_checked {
            Etherbone::push_error_read(widths, packet);
        }
        packet.pieces.push(Piece { access, words, check: if is_checked { Check::Own } else { Check::None } });
        packet.take_added(packer, packet.pieces.len() - 1);
        Ok(true)
    }

    /// Some pieces, the last of which is followed by a read of the error register.
    fn decode_checked(
        &self,
        widths: Widths,
        pieces: &[Piece],
        values: &mut dyn Iterator<Item = u64>,
        answer: &mut dyn FnMut(Answer),
    ) -> Option<()> {
        let operations = |piece: &Piece, counts: fn(&Block, Transfer) -> bool| {
            let counted = super::transfer(piece.access).filter(|(block, transfer)| counts(block, *transfer));
            counted.map_or(0, |(block, _)| self.operations_of(widths, &block, piece.words))
        };
        let reads = pieces.iter().map(|piece| operations(piece, |_, transfer| transfer == Transfer::Read)).sum::<u32>();
        let mut read = [0; 64];
        for value in read.get_mut(..reads as usize)? {
            *value = values.next()?;
        }
        // Bit 0 is the newest operation. Config accesses leave the register alone.
        let errors = values.next()?;
        let on_bus = |piece: &Piece| operations(piece, |block, _| block.space == Space::Bus);
        let mut later = pieces.iter().map(on_bus).sum::<u32>();
        let mut read = read.into_iter();
        pieces.iter().try_for_each(|piece| {
            later -= on_bus(piece);
            let own_errors = if on_bus(piece) == 0 { 0 } else { errors >> later };
            self.decode_piece(widths, piece, &mut read, own_errors, answer)
        })
    }

    fn decode_piece(
        &self,
        widths: Widths,
        piece: &Piece,
        values: &mut dyn Iterator<Item = u64>,
        errors: u64,
        answer: &mut dyn FnMut(Answer),
    ) -> Option<()> {
        let (block, transfer) = super::transfer(piece.access)?;
        let is_write = transfer == Transfer::Write;
        let mut words = [[0; 4]; 64];
        let mut operations = 0;
        for (index, word) in (0..piece.words).zip(&mut words) {
            let mut value = 0;
            for part in self.parts(widths, &block, index) {
                value |= if is_write { 0 } else { part.extract(values.next()? & widths.data_mask()) };
                operations += 1;
            }
            *word = (value & byte_mask(block.enables)).to_le_bytes();
        }
        let per_word = operations / piece.words;
        let has_failed = |index: &u32| errors >> (operations - per_word * (index + 1)) & ((1 << per_word) - 1) != 0;
        let first_failed = (0..piece.words).find(has_failed);
        let mut good = first_failed.unwrap_or(piece.words);
        for index in (good..piece.words).filter(|index| !has_failed(index)) {
            words[good as usize] = words[index as usize];
            good += 1;
        }
        let bytes_of = |count: u32| if is_write { 0 } else { 4 * count as usize };
        let data = &words.as_flattened()[..bytes_of(good)];
        answer(match first_failed {
            None => Answer::Done(data),
            Some(first) => {
                let (data, later_data) = data.split_at(bytes_of(first));
                Answer::Failed { cause: Cause::BusError, words: first, data, ran_on: good - first, later_data }
            }
        });
        Some(())
    }
}

impl Dialect for Etherbone {
    const CAPABILITIES: &'static Capabilities = &CAPABILITIES;
    const MAX_WINDOW: usize = 64;

    fn reconfigure(&mut self, settings: &EngineSettings) {
        self.is_little_endian = settings.little_endian;
    }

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
        let room = Room { check: ErrorCheck::Read, bytes: limit };
        self.check_cycles(packer, room, packet)?;
        while let Some(access) = packer.peek() {
            let has_added = match self.take_cycle(packer, room, packet) {
                Some(has_added) => has_added,
                None => self.take_block(packer, access, limit, packet)?,
            };
            if !has_added {
                break;
            }
        }
        let (last, widths) = packet.pieces.last().zip(Widths::of(&packet.bytes)).ok_or(Cause::ExceedsMtu)?;
        if last.check == Check::None {
            // Its reply proves that the datagram arrived.
            Etherbone::push_error_read(widths, packet);
        }
        Ok(())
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
        for pieces in packet.pieces.split_inclusive(|piece| piece.check != Check::Shared) {
            match pieces.last()?.check {
                Check::None => answer(Answer::Unchecked),
                Check::Own | Check::Shared => self.decode_checked(widths, pieces, &mut values, answer)?,
            }
        }
        (values.count() == usize::from(packet.pieces.last()?.check == Check::None)).then_some(())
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
