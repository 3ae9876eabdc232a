//! What an address table says is at each word of the bus.

use std::collections::BTreeMap;

use crateway_table::{Mode, Node, Permission, Table};
use rustc_hash::FxHashMap;

#[derive(Clone, Copy, Debug, Default)]
pub struct Word {
    pub is_readable: bool,
    pub is_writable: bool,
    pub is_port: bool,
    read_only_fields: u32,
    writable_fields: u32,
}

impl Word {
    fn add(&mut self, node: &Node) {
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
        self.read_only_fields & !self.writable_fields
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
        for node in table.nodes() {
            let first = (node.address() / address_step) as u32;
            match node.mode() {
                Mode::Group => {}
                Mode::Block => {
                    let (last, word) = blocks.entry(first).or_default();
                    *last = first.saturating_add(node.size().saturating_sub(1)).max(*last);
                    word.add(&node);
                }
                _ => registers.entry(first).or_default().add(&node),
            }
        }
        Layout { table, address_step, registers, blocks }
    }

    pub fn at(&self, address: u32) -> Option<Word> {
        let in_block = || self.blocks.range(..=address).rev().find(|(_, (last, _))| address <= *last);
        self.registers.get(&address).copied().or_else(|| in_block().map(|(_, &(_, word))| word))
    }
}
