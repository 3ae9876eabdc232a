//! What may be done with each word of the bus, whichever of its names is used. Reading or writing one field reads
//! or writes all the others of its word.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use crate::meaning::{Meaning, RegisterKind};
use crate::node::{Mode, Node, Permission};

/// What a table and its register file say of one word. The default is that of a plain setting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WordUse {
    settings: u32,
    read_only: u32,
    write_only: u32,
    /// The bits that a register file says are no settings. That counts for more than any permission.
    not_settings: u32,
    /// The bits of actions and pointers. What they read as is no part of the board's state.
    pub passing: u32,
    /// Those of them that are actions.
    pub actions: u32,
    pub is_port: bool,
    pub clears_on_read: bool,
    /// The bits of the fields that reading clears.
    cleared: u32,
    pub is_in_bus_master: bool,
    /// The address at which it is read back, and the bits that show there.
    pub read_back: Option<(u64, u32)>,
    is_named_as_setting: bool,
}

impl WordUse {
    fn add(&mut self, node: &Node, meaning: Option<&Meaning>) {
        self.is_port |= node.mode() == Mode::Port;
        let kind = meaning.and_then(|meaning| meaning.kind);
        if let Some(read_back) = meaning.and_then(|meaning| meaning.read_back.as_ref()) {
            let earlier_bits = self.read_back.map_or(0, |(_, bits)| bits);
            self.read_back = Some((read_back.address, earlier_bits | read_back.mask));
        }
        self.is_named_as_setting |= meaning.is_some_and(|meaning| meaning.is_named_as_setting);
        self.clears_on_read |= kind == Some(RegisterKind::ClearsOnRead);
        if kind == Some(RegisterKind::ClearsOnRead) && !node.is_group() && node.permission() != Permission::Write {
            self.cleared |= node.mask();
        }
        if kind == Some(RegisterKind::Action) {
            self.actions |= node.mask();
        }
        if matches!(kind, Some(RegisterKind::Action | RegisterKind::Pointer)) {
            self.passing |= node.mask();
        }
        if kind.is_some_and(|kind| kind != RegisterKind::Setting) {
            self.not_settings |= node.mask();
        }
        // The permission of a register with fields is often left at its default, so only theirs count.
        match node.permission() {
            _ if node.is_group() => {}
            Permission::Read => self.read_only |= node.mask(),
            Permission::Write if meaning.is_none_or(|it| it.read_back.is_none()) => self.write_only |= node.mask(),
            _ => self.settings |= node.mask(),
        }
    }

    fn is_plain(&self) -> bool {
        WordUse { settings: 0, ..*self } == WordUse::default()
    }

    /// True if reading it takes something away.
    pub fn is_consumed(&self) -> bool {
        self.is_port || self.clears_on_read
    }

    /// True if to read only these bits would clear another field, and not show it.
    pub fn loses_others_through(&self, mask: u32) -> bool {
        self.cleared & !mask != 0
    }

    /// The bits that belong to the board's state when they are read. A status may share its bit with a write-only action.
    pub fn state_bits(&self) -> u32 {
        !self.passing | (self.read_only & self.write_only)
    }

    /// True if it has nodes, and none of them can be read.
    pub fn is_write_only(&self) -> bool {
        self.write_only != 0 && self.settings | self.read_only == 0
    }

    /// The bits that mean something else when they are written than when they are read.
    pub fn write_only_bits(&self) -> u32 {
        self.write_only & !self.settings
    }

    /// The bits that read back as they were written, those without a name included.
    pub fn setting_bits(&self) -> u32 {
        if self.is_consumed() || self.is_in_bus_master {
            return 0;
        }
        let one_way = (self.read_only | self.write_only) & !self.settings;
        !(self.not_settings | one_way) & self.read_back.map_or(u32::MAX, |(_, bits)| bits)
    }
}

/// Those of a whole table. Only the words that are no plain settings take room.
#[derive(Debug, Default)]
pub struct WordUses {
    words: BTreeMap<u64, WordUse>,
    /// Each with its first address and its number of words.
    blocks: Vec<(u64, u32, WordUse)>,
}

impl WordUses {
    pub(crate) fn new<'a>(
        root: &Node,
        described: impl Fn(&Node) -> Option<&'a Meaning>,
        bus_masters: &[(u64, u32)],
    ) -> WordUses {
        let mut uses = WordUses::default();
        for node in root.descendants().filter(Node::has_words) {
            if node.mode() == Mode::Block {
                let mut block = WordUse::default();
                block.add(&node, described(&node));
                uses.blocks.push((node.address(), node.size(), block));
            } else {
                uses.words.entry(node.address()).or_default().add(&node, described(&node));
            }
        }
        let master = WordUse { is_in_bus_master: true, ..WordUse::default() };
        for &(address, words) in bus_masters {
            if words == 1 {
                uses.words.entry(address).or_default().is_in_bus_master = true;
            } else {
                uses.blocks.push((address, words, master));
            }
        }
        uses.words.retain(|_, word| !word.is_plain());
        // A block's own permission is checked whenever it is named.
        uses.blocks.retain(|(.., block)| block.not_settings != 0 || block.is_in_bus_master);
        uses
    }

    /// `step` is the number of addresses in a word.
    pub fn at(&self, address: u64, step: u64) -> WordUse {
        let mut word = self.words.get(&address).copied().unwrap_or_default();
        for block in self.blocks_within(address..=address, step) {
            word.not_settings |= block.not_settings;
            word.passing |= block.passing;
            word.actions |= block.actions;
            word.clears_on_read |= block.clears_on_read;
            word.is_in_bus_master |= block.is_in_bus_master;
        }
        // The register file has the last word on what only looks like a master.
        word.is_in_bus_master &= !word.is_named_as_setting;
        word
    }

    /// The uses of those words among these addresses that are no plain settings.
    pub fn within(&self, addresses: RangeInclusive<u64>, step: u64) -> impl Iterator<Item = &WordUse> {
        self.words.range(addresses.clone()).map(|(_, word)| word).chain(self.blocks_within(addresses, step))
    }

    fn blocks_within(&self, addresses: RangeInclusive<u64>, step: u64) -> impl Iterator<Item = &WordUse> {
        let meets = move |&&(first, words, _): &&(u64, u32, WordUse)| {
            first <= *addresses.end() && *addresses.start() < first.saturating_add(u64::from(words) * step)
        };
        self.blocks.iter().filter(meets).map(|(.., block)| block)
    }
}
