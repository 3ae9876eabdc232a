//! What a snapshot or a restore leaves out, and why.

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::sync::Arc;

use crateway::{Board, Mode, Node, Permission, RegisterKind, Table};
use crateway_table::{LitexRole, WordUse};

/// So many registers are named for each reason.
const EXAMPLES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    WriteOnly,
    Block,
    Port,
    ClearsOnRead,
    Action,
    Pointer,
    BusMaster,
    NotChosen,
    /// The others are for rows that a restore does not write.
    Status,
    Folder,
    Unread,
}

impl Reason {
    /// For one, and for several.
    fn words(self) -> [&'static str; 2] {
        match self {
            Reason::WriteOnly => {
                ["write-only register without a read_back", "write-only registers without a read_back"]
            }
            Reason::Block => ["block", "blocks"],
            Reason::Port => ["port", "ports"],
            Reason::ClearsOnRead => ["register that clears on read", "registers that clear on read"],
            Reason::Action => ["action", "actions"],
            Reason::Pointer => ["pointer", "pointers"],
            Reason::BusMaster => ["register of a bus master", "registers of bus masters"],
            Reason::NotChosen => ["register that was not chosen", "registers that were not chosen"],
            Reason::Status => ["register that is no setting", "registers that are no settings"],
            Reason::Folder => ["folder", "folders"],
            Reason::Unread => ["register that could not be read then", "registers that could not be read then"],
        }
    }

    /// Why a register of this kind is in no snapshot.
    pub fn of_kind(kind: Option<RegisterKind>) -> Option<Reason> {
        match kind? {
            RegisterKind::Action => Some(Reason::Action),
            RegisterKind::Pointer => Some(Reason::Pointer),
            RegisterKind::ClearsOnRead => Some(Reason::ClearsOnRead),
            _ => None,
        }
    }

    /// Why no register in this word is.
    pub fn of_word(word: WordUse) -> Option<Reason> {
        if word.is_port {
            Some(Reason::Port)
        } else if word.clears_on_read {
            Some(Reason::ClearsOnRead)
        } else if word.is_in_bus_master {
            Some(Reason::BusMaster)
        } else {
            None
        }
    }

    /// Why a snapshot does not have this node, unless it is asked for.
    pub fn of_node(board: &Board, table: &Table, node: &Node) -> Option<Reason> {
        let kind = table.register_file().and_then(|_| table.meaning_of(node).kind);
        let read_back = table.read_back(node.path());
        if let Some(reason) = Reason::of_kind(kind) {
            Some(reason)
        } else if node.mode() == Mode::Port {
            Some(Reason::Port)
        } else if node.permission() == Permission::Write && read_back.is_none() {
            Some(Reason::WriteOnly)
        } else if has_separate_words(node) {
            // A LiteX register whose word order is not known is still a register.
            if node.litex_role() == Some(LitexRole::Register(None)) { None } else { Some(Reason::Block) }
        } else {
            Reason::of_word(word_use(board, read_back.map_or(node.address(), |it| it.address)))
        }
    }
}

pub fn word_use(board: &Board, address: u64) -> WordUse {
    board.table().map(|table| table.word_uses().at(address, board.address_step())).unwrap_or_default()
}

/// Each of its words is a value of its own. A wide LiteX register is one value.
pub fn has_separate_words(node: &Node) -> bool {
    node.mode() == Mode::Block && !matches!(node.litex_role(), Some(LitexRole::Register(Some(_))))
}

/// A register with fields has a value of its own only if some of its bits have no name.
pub fn has_value(node: &Node) -> bool {
    let has_unnamed_bits = || {
        let fields = node.children();
        let named = fields.iter().fold(0, |bits, field| bits | field.mask());
        node.mode() == Mode::Single && named != u32::MAX && fields.iter().any(|it| it.permission() != Permission::Write)
    };
    node.has_words() && (!node.is_group() || has_unnamed_bits())
}

/// It prints as a list, such as `1 block (lut), 2 ports (fifo, log)`.
#[derive(Clone, Debug, Default)]
pub struct LeftOut(BTreeMap<Reason, (usize, Vec<String>)>);

impl LeftOut {
    /// What a board has besides the registers with these names.
    pub fn besides<'a>(board: &Board, names: impl Iterator<Item = &'a str>) -> LeftOut {
        let mut left_out = LeftOut::default();
        let Some(table) = board.table() else { return left_out };
        let names: HashSet<_> = names.collect();
        for node in table.nodes().filter(has_value) {
            let has_word = |word: u32| names.contains(format!("{}[{word}]", node.path()).as_str());
            let is_there = names.contains(node.path())
                || (has_separate_words(&node) && has_word(0) && has_word(node.size().saturating_sub(1)));
            if !is_there {
                left_out.add(Reason::of_node(board, table, &node).unwrap_or(Reason::NotChosen), node.path());
            }
        }
        for (name, kind) in chip_registers(board).filter(|(name, _)| !names.contains(name.as_str())) {
            left_out.add(Reason::of_kind(kind).unwrap_or(Reason::NotChosen), &name);
        }
        left_out
    }

    pub fn add(&mut self, reason: Reason, name: &str) {
        let (count, examples) = self.0.entry(reason).or_default();
        *count += 1;
        if examples.len() < EXAMPLES {
            examples.push(name.to_owned());
        }
    }

    pub fn first(&self, reason: Reason) -> Option<&str> {
        Some(self.0.get(&reason)?.1.first()?)
    }

    pub fn text(&self) -> Arc<str> {
        self.to_string().into()
    }
}

impl fmt::Display for LeftOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |(reason, (count, examples)): (&Reason, &(usize, Vec<String>))| {
            let more = if *count > examples.len() { ", …" } else { "" };
            format!("{count} {} ({}{more})", reason.words()[usize::from(*count > 1)], examples.join(", "))
        };
        let parts: Vec<_> = self.0.iter().map(describe).collect();
        f.write_str(&if parts.is_empty() { "nothing".to_owned() } else { parts.join(", ") })
    }
}

/// The full name and the kind of each chip register that the board's register file names.
pub fn chip_registers(board: &Board) -> impl Iterator<Item = (String, Option<RegisterKind>)> {
    let chips = board.table().into_iter().flat_map(Table::chips);
    chips.flat_map(|(chip, it)| it.registers.iter().map(move |(name, it)| (format!("{chip}.{name}"), it.meaning.kind)))
}

/// A line for each of the texts that boards have, with how many have it.
pub fn summarise<'a>(texts: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut boards: BTreeMap<&str, usize> = BTreeMap::new();
    for text in texts {
        *boards.entry(text).or_default() += 1;
    }
    let line = |(text, count): (&str, usize)| {
        format!("left out on {count} board{}: {}", if count == 1 { "" } else { "s" }, crateway_text::printable(text))
    };
    boards.into_iter().map(line).collect()
}
