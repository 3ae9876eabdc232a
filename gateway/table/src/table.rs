//! An address table, together with what its register file says.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use crate::bus_masters;
use crate::chip::{ChipDescription, ChipRegisterDescription};
use crate::meaning::{Meaning, ReadBack};
use crate::node::{Element, Node};
use crate::register_file::RegisterFile;
use crate::word_use::WordUses;

/// An address table. Clones share it.
#[derive(Clone, Debug)]
pub struct Table(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    root: Element,
    registers: Option<Arc<RegisterFile>>,
    /// In a subtree: what comes before its paths in the whole table.
    prefix: String,
    word_uses: OnceLock<WordUses>,
}

impl Table {
    pub(crate) fn new(root: Element, registers: Option<RegisterFile>) -> Table {
        let registers = registers.map(Arc::new);
        Table(Arc::new(Inner { root, registers, prefix: String::new(), word_uses: OnceLock::new() }))
    }

    /// True if both are the same loaded file.
    #[doc(hidden)]
    pub fn is_same(&self, other: &Table) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// The node that holds all others. Its path is empty.
    pub fn root(&self) -> Node<'_> {
        Node::root(&self.0.root)
    }

    /// The node with this dotted path. Among siblings that share an id, the lowest address counts.
    pub fn node(&self, path: &str) -> Option<Node<'_>> {
        self.root().at(path)
    }

    /// The nodes below this path, named from there and still at their own addresses.
    #[doc(hidden)]
    pub fn subtree(&self, path: &str) -> Option<Table> {
        let node = self.node(path)?;
        Some(Table(Arc::new(Inner {
            root: Element { offset: node.address(), ..node.element.clone() },
            registers: self.0.registers.clone(),
            prefix: format!("{}{path}.", self.0.prefix),
            word_uses: OnceLock::new(),
        })))
    }

    /// Every node but the root, each before its children, and siblings by address.
    pub fn nodes(&self) -> impl Iterator<Item = Node<'_>> {
        self.root().descendants()
    }

    /// Up to three paths that may have been meant by one that does not exist.
    #[doc(hidden)]
    pub fn nearest(&self, path: &str) -> Vec<String> {
        self.root().nearest(path)
    }

    /// The register file that was read with it.
    pub fn register_file(&self) -> Option<&Path> {
        Some(&self.0.registers.as_ref()?.path)
    }

    fn described(&self, path: &str) -> Option<&Meaning> {
        let meanings = &self.0.registers.as_ref()?.meanings;
        if self.0.prefix.is_empty() { meanings.get(path) } else { meanings.get(&[&self.0.prefix, path].concat()) }
    }

    /// What the register file and the table's own tags say of one of its nodes.
    pub fn meaning_of(&self, node: &Node) -> Meaning {
        self.described(node.path()).cloned().unwrap_or_else(|| Meaning::from_tags(node))
    }

    /// The same by name: of a node, of a word such as `lut[5]`, or of a chip's register such as `sfp.temperature`.
    pub fn meaning(&self, name: &str) -> Option<Meaning> {
        let block = || self.node(crateway_text::split_index(name)?.0);
        match self.node(name).or_else(block) {
            Some(node) => Some(self.meaning_of(&node)),
            None => Some(self.chip_register(name)?.1.meaning.clone()),
        }
    }

    /// Where the node with this path is read, if that is not where it is written.
    #[inline]
    pub fn read_back(&self, path: &str) -> Option<&ReadBack> {
        self.described(path)?.read_back.as_ref()
    }

    /// The chips of its register file, by name. A subtree has none, since their masters may lie outside it.
    pub fn chips(&self) -> &BTreeMap<String, ChipDescription> {
        static NO_CHIPS: BTreeMap<String, ChipDescription> = BTreeMap::new();
        self.0.registers.as_ref().filter(|_| self.0.prefix.is_empty()).map_or(&NO_CHIPS, |file| &file.chips)
    }

    /// For a name such as `sfp.temperature`.
    pub fn chip_register(&self, name: &str) -> Option<(&ChipDescription, &ChipRegisterDescription)> {
        let (chip, register) = name.split_once('.')?;
        let chip = self.chips().get(chip)?;
        Some((chip, chip.registers.get(register)?))
    }

    /// What may be done with each word of the bus. It is worked out at the first call.
    pub fn word_uses(&self) -> &WordUses {
        self.0.word_uses.get_or_init(|| {
            let masters = bus_masters::find(&self.root(), self.chips());
            WordUses::new(&self.root(), |node| self.described(node.path()), &masters)
        })
    }
}
