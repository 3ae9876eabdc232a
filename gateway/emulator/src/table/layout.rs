//! What an address table and its register file say is at each word of the bus.

use std::collections::BTreeMap;

use crateway_table::{Meaning, Mode, Node, Permission, RegisterKind, Table};
use rustc_hash::FxHashMap;

#[derive(Clone, Copy, Debug, Default)]
pub struct Word {
    pub is_readable: bool,
    pub is_writable: bool,
    pub is_port: bool,
    read_only_fields: u32,
    writable_fields: u32,
    /// Actions, which read as 0 again at once, and bits that only the board sets.
    unstored: u32,
    pub cleared_by_reading: u32,
    /// The word that shows what is written here, and the bits that it shows.
    pub read_back: Option<(u32, u32)>,
    /// Of a port with a RAM behind it: the word and the bits of its pointer, and the RAM's size.
    pub pointer: Option<(u32, u32, u32)>,
}

impl Word {
    fn add(&mut self, node: &Node, meaning: &Meaning, address_step: u64) {
        match meaning.kind {
            Some(RegisterKind::Action | RegisterKind::Status) => self.unstored |= node.mask(),
            Some(RegisterKind::ClearsOnRead) => self.cleared_by_reading |= node.mask(),
            _ => {}
        }
        if let Some(read_back) = &meaning.read_back {
            let earlier_bits = self.read_back.map_or(0, |(_, bits)| bits);
            self.read_back = Some(((read_back.address / address_step) as u32, earlier_bits | read_back.mask));
        }
        let is_writable = node.permission() != Permission::Read;
        self.is_readable |= node.permission() != Permission::Write;
        self.is_writable |= is_writable;
        self.is_port |= node.mode() == Mode::Port;
        match (node.is_group(), is_writable) {
            (true, _) => {}
            (false, true) => self.writable_fields |= node.mask(),
            (false, false) => self.read_only_fields |= node.mask(),
        }
    }

    /// Those that a write leaves as they are.
    pub fn fixed_bits(&self) -> u32 {
        self.read_only_fields & !self.writable_fields | self.unstored
    }
}

/// Many boards share one.
#[derive(Debug)]
pub struct Layout {
    pub table: Table,
    /// Of the table's addresses, so many make a word.
    pub address_step: u64,
    registers: FxHashMap<u32, Word>,
    /// By first word, with the last.
    blocks: BTreeMap<u32, (u32, Word)>,
}

impl Layout {
    pub fn new(table: Table, address_step: u64) -> Layout {
        let mut registers: FxHashMap<u32, Word> = FxHashMap::default();
        let mut blocks: BTreeMap<u32, (u32, Word)> = BTreeMap::new();
        let word_of = |node: &Node| (node.address() / address_step) as u32;
        for node in table.nodes().filter(|node| !node.is_folder()) {
            let first = word_of(&node);
            let meaning = if table.register_file().is_some() { table.meaning_of(&node) } else { Meaning::default() };
            if node.mode() == Mode::Block {
                let (last, word) = blocks.entry(first).or_default();
                *last = first.saturating_add(node.size().saturating_sub(1)).max(*last);
                word.add(&node, &meaning, address_step);
            } else {
                registers.entry(first).or_default().add(&node, &meaning, address_step);
            }
            if meaning.kind == Some(RegisterKind::Pointer) && !node.is_group() {
                let nearest = node
                    .ports_beside(&table.root())
                    .min_by_key(|port| (port.address().abs_diff(node.address()), port.address() < node.address()));
                if let Some(port) = nearest {
                    registers.entry(word_of(&port)).or_default().pointer = Some((first, node.mask(), port.size()));
                }
            }
        }
        Layout { table, address_step, registers, blocks }
    }

    pub fn at(&self, address: u32) -> Option<Word> {
        let in_block = || self.blocks.range(..=address).rev().find(|(_, (last, _))| address <= *last);
        self.registers.get(&address).copied().or_else(|| in_block().map(|(_, &(_, word))| word))
    }
}
