//! A group as one bus cycle: as few records as its operations allow, and only the last ends the cycle.
//!
//! Few records matter. A hardware slave drops the cycle after a first record that has only one operation.

use super::Etherbone;
use super::wire::{MAX_RECORD, PLAIN, Part, RETURN_ADDRESS, Widths, flag};
use crate::datagram::{Check, Packet, Piece};
use crate::job::{Access, Block, Cause, Packer, Space, Transfer};

/// Whether a cycle asks which of its operations failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ErrorCheck {
    Read,
    /// Nobody would answer.
    None,
}

/// What the cycles of one packet may take.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub check: ErrorCheck,
    pub bytes: usize,
}

impl Etherbone {
    /// One packet has one pair of widths, so a cycle takes the widest that any of its blocks needs.
    fn widths_of_cycle(&self, blocks: &[(Block, Transfer)]) -> Option<Widths> {
        let highest =
            |(block, _): &(Block, Transfer)| Some(block.address.max(block.address_of(block.count - 1, 4)?) + 3);
        self.widths_for(blocks.iter().filter_map(highest).max()?)
    }

    /// Adds a whole group as one cycle, or else returns false and leaves the packet as it was.
    /// Its pieces still have to be taken from the packer.
    fn push_cycle(
        &self,
        widths: Widths,
        packer: &Packer,
        blocks: &[(Block, Transfer)],
        room: Room,
        packet: &mut Packet,
    ) -> bool {
        let bytes = packet.bytes.len();
        let pieces = packet.pieces.len();
        let tag_at = packet.tag_at;
        let mut cycle = CycleWriter::new(self, widths, room.check, packet);
        let has_room = blocks.iter().all(|&(block, transfer)| cycle.push_block(packer, block, transfer, room.bytes));
        cycle.end();
        let fits = has_room && packet.bytes.len() <= room.bytes;
        if !fits {
            packet.bytes.truncate(bytes);
            packet.pieces.truncate(pieces);
            packet.tag_at = tag_at;
        }
        fits
    }

    /// Refuses the job, before its first packet, if one of its cycles would not fit even by itself.
    pub(super) fn check_cycles(&self, packer: &mut Packer, room: Room, scratch: &mut Packet) -> Result<(), Cause> {
        let mut blocks = std::mem::take(&mut scratch.cycle);
        let checked = packer.check_cycles(|packer, cycle| {
            blocks.clear();
            blocks.extend(cycle);
            let widths = self.widths_of_cycle(&blocks).ok_or(Cause::BadAddress)?;
            widths.push_packet_header(&mut scratch.bytes, PLAIN);
            let fits = self.push_cycle(widths, packer, &blocks, room, scratch);
            scratch.clear();
            if fits { Ok(()) } else { Err(Cause::GroupTooLarge) }
        });
        scratch.cycle = blocks;
        checked
    }

    /// Adds and takes the cycle that comes next, and starts the packet if it is empty. False if it must wait for
    /// the next packet, and None if no cycle comes next.
    pub(super) fn take_cycle(&self, packer: &mut Packer, room: Room, packet: &mut Packet) -> Option<bool> {
        let cycle = packer.cycle()?;
        let mut blocks = std::mem::take(&mut packet.cycle);
        blocks.clear();
        blocks.extend(cycle);
        let first_piece = packet.pieces.len();
        let widths = self.widths_of_cycle(&blocks).filter(|&widths| Etherbone::begin_or_match(packet, widths));
        let fits = widths.is_some_and(|widths| self.push_cycle(widths, packer, &blocks, room, packet));
        packet.take_added(packer, first_piece);
        packet.cycle = blocks;
        Some(fits)
    }
}

/// The record at the end of the packet, which further operations may join.
#[derive(Clone, Copy)]
struct OpenRecord {
    /// Of its header in the packet.
    start: usize,
    enables: u8,
    writes: usize,
    reads: usize,
    write_base: u64,
}

struct CycleWriter<'a> {
    board: &'a Etherbone,
    widths: Widths,
    check: ErrorCheck,
    packet: &'a mut Packet,
    record: Option<OpenRecord>,
    /// Operations since the error register was last read.
    unchecked: u32,
}

impl<'a> CycleWriter<'a> {
    fn new(board: &'a Etherbone, widths: Widths, check: ErrorCheck, packet: &'a mut Packet) -> Self {
        CycleWriter { board, widths, check, packet, record: None, unchecked: 0 }
    }

    /// False as soon as the packet is longer than `limit`.
    fn push_block(&mut self, packer: &Packer, block: Block, transfer: Transfer, limit: usize) -> bool {
        let per_word = self.board.operations_of(self.widths, &block, 1);
        let access = if transfer == Transfer::Write { Access::Write(block) } else { Access::Read(block) };
        let piece = Piece { access, words: 0, check: Check::Shared };
        let mut is_piece_open = false;
        for index in 0..block.count {
            // The error register remembers as many operations as the bus has bits.
            if self.unchecked + per_word > 8 * self.widths.data as u32 && self.check == ErrorCheck::Read {
                self.read_errors();
                is_piece_open = false;
            }
            if !is_piece_open {
                self.packet.pieces.push(piece);
                is_piece_open = true;
            }
            if let Some(piece) = self.packet.pieces.last_mut() {
                piece.words += 1;
            }
            self.push_word(packer, &block, transfer, index);
            self.unchecked += per_word;
            if self.packet.bytes.len() > limit {
                return false;
            }
        }
        true
    }

    fn push_word(&mut self, packer: &Packer, block: &Block, transfer: Transfer, index: u32) {
        for part in self.board.parts(self.widths, block, index) {
            if transfer == Transfer::Read {
                self.push_read(part.address, part.enables, block.space);
                continue;
            }
            let mut word = [0; 4];
            packer.copy_data(block.data + index, &mut word);
            self.push_write(part, block.space, u32::from_le_bytes(word));
        }
    }

    fn has_flag(&self, record: &OpenRecord, flag: u8) -> bool {
        self.packet.bytes[record.start] & flag != 0
    }

    fn begin_record(&mut self, enables: u8) -> OpenRecord {
        let start = self.packet.bytes.len();
        self.widths.push_header(&mut self.packet.bytes, [0, enables, 0, 0]);
        OpenRecord { start, enables, writes: 0, reads: 0, write_base: 0 }
    }

    fn push_write(&mut self, part: Part, space: Space, word: u32) {
        let is_configuration = space == Space::Configuration;
        let joins = |record: &OpenRecord| {
            let is_fifo = self.has_flag(record, flag::WFF);
            let repeats = part.address == record.write_base && (is_fifo || record.writes == 1);
            let rises =
                !is_fifo && part.address == record.write_base.wrapping_add((record.writes * self.widths.data) as u64);
            let is_alike = record.enables == part.enables && self.has_flag(record, flag::WCA) == is_configuration;
            is_alike && record.reads == 0 && record.writes < MAX_RECORD && (repeats || rises)
        };
        let mut record = self.record.filter(joins).unwrap_or_else(|| self.begin_record(part.enables));
        let bytes = &mut self.packet.bytes;
        if record.writes == 0 {
            record.write_base = part.address;
            bytes[record.start] |= if is_configuration { flag::WCA } else { 0 };
            self.widths.push(bytes, part.address);
        } else if part.address == record.write_base {
            bytes[record.start] |= flag::WFF;
        }
        self.widths.push(bytes, part.place(word) & self.widths.data_mask());
        record.writes += 1;
        bytes[record.start + 2] = record.writes as u8;
        self.record = Some(record);
    }

    fn push_read(&mut self, address: u64, enables: u8, space: Space) {
        let is_configuration = space == Space::Configuration;
        let joins = |record: &OpenRecord| {
            let is_same_space = record.reads == 0 || self.has_flag(record, flag::RCA) == is_configuration;
            record.enables == enables && is_same_space && record.reads < MAX_RECORD
        };
        let mut record = self.record.filter(joins).unwrap_or_else(|| self.begin_record(enables));
        let bytes = &mut self.packet.bytes;
        if record.reads == 0 {
            bytes[record.start] |= flag::BCA | flag::RFF | if is_configuration { flag::RCA } else { 0 };
            self.packet.tag_at.get_or_insert(bytes.len());
            self.widths.push(bytes, RETURN_ADDRESS);
        }
        self.widths.push(bytes, address);
        record.reads += 1;
        bytes[record.start + 3] = record.reads as u8;
        self.record = Some(record);
    }

    fn read_errors(&mut self) {
        self.push_read(8 - self.widths.data as u64, self.widths.all_bytes(), Space::Configuration);
        if let Some(piece) = self.packet.pieces.last_mut() {
            piece.check = Check::Own;
        }
        self.unchecked = 0;
    }

    fn end(mut self) {
        if self.check == ErrorCheck::Read {
            self.read_errors();
        }
        if let Some(record) = self.record {
            self.packet.bytes[record.start] |= flag::CYC;
        }
    }
}
