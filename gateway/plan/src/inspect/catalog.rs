//! Where the values of the chosen registers are, and what may be done with each.

use std::sync::Arc;

use crateway::{Board, Cause, ChipRegister, Error, Meaning, Register, RegisterKind, Span};
use crateway_table::WordUse;
use num_bigint::BigUint;

use super::left_out::{LeftOut, word_use};
use super::reading::Reading;
use super::sweep::{Stretch, Stretches};
use crate::report::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Writing its value back restores it.
    Writable,
    ReadOnly,
    /// Its value is no state of the board, as that of a port is not. It is neither compared nor restored.
    Passing,
}

#[derive(Debug)]
enum Source {
    /// With the bits of its word that count.
    Bus(Span, u32),
    /// Its place among the chip registers of the sweep.
    Chip(usize),
    /// The table has no such register to read, or it must not be read.
    Nowhere,
}

#[derive(Debug)]
pub struct Chosen {
    pub name: Arc<str>,
    pub role: Role,
    /// None if there is no more to show than the raw value.
    pub meaning: Option<Arc<Meaning>>,
    source: Source,
}

/// What the values are read for. That decides what becomes of those that are no state of the board.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    /// Every bit is shown as it reads.
    Show,
    /// A register is saved without the bits of its actions and pointers.
    Save,
    /// The same, and a name whose value is no state at all is not read.
    Compare,
}

/// Boards with the same table and protocol share one.
#[derive(Debug)]
pub struct Catalog {
    pub registers: Vec<Chosen>,
    pub stretches: Stretches,
    pub left_out: Arc<str>,
}

impl Catalog {
    pub fn new(board: &Board, names: impl Iterator<Item = Arc<str>>, intent: Intent) -> Result<Catalog, Error> {
        let mut registers = Vec::new();
        let mut wanted = Vec::new();
        let mut on_chips = Vec::new();
        for name in names {
            let meaning = board.table().and_then(|table| table.meaning(&name));
            let on_chip = ChipRegister::named(board, &name).transpose()?;
            let span = board.span_of(Register::parse(&name, board)).ok();
            let span = span.filter(|span| span.is_readable && !span.is_on_sdb_device);
            let role = match span {
                Some(span) => role_on_bus(board, &name, &span),
                None if on_chip.is_some() => role_on_chip(meaning.as_ref().and_then(|it| it.kind)),
                None if is_folder(board, &name) => Role::Passing,
                None => Role::ReadOnly,
            };
            let source = match (span, on_chip) {
                _ if role == Role::Passing && intent == Intent::Compare => Source::Nowhere,
                (Some(span), _) => {
                    let word = word_use(board, span.read_address);
                    let count = span.layout.map_or(1, |layout| layout.words());
                    wanted.push(Stretch { address: span.read_address, count, place: 0, is_port: word.is_consumed() });
                    let has_every_bit = role == Role::Passing || intent == Intent::Show;
                    Source::Bus(span, if has_every_bit { u32::MAX } else { word.state_bits() })
                }
                (None, Some(register)) => {
                    on_chips.push(register);
                    Source::Chip(on_chips.len() - 1)
                }
                (None, None) => Source::Nowhere,
            };
            registers.push(Chosen {
                name,
                role,
                meaning: meaning.filter(Meaning::has_conversion).map(Arc::new),
                source,
            });
        }
        let read = registers.iter().filter(|it| !matches!(it.source, Source::Nowhere));
        let left_out = LeftOut::besides(board, read.map(|it| &*it.name)).text();
        let stretches = Stretches::covering(wanted, board.address_step()).with_chips(on_chips);
        Ok(Catalog { registers, stretches, left_out })
    }

    /// `words` are those of a sweep over its stretches.
    pub fn reading_of(&self, register: &Chosen, words: &[Result<u32, Cause>]) -> Reading {
        let value = match register.source {
            Source::Nowhere => return Reading::Absent,
            Source::Chip(index) => words[self.stretches.place_of_chip(index)].map(Value::Word),
            Source::Bus(span, bits) => {
                let words = &words[self.stretches.place_of(span.read_address)..];
                match span.layout {
                    None => words[0].map(|word| Value::Word(crateway::field_of(word & bits, span.read_mask))),
                    Some(layout) => {
                        let all: Result<Vec<_>, _> = words[..layout.words() as usize].iter().copied().collect();
                        all.map(|words| Value::of(&BigUint::new(layout.digits_of(&words))))
                    }
                }
            }
        };
        value.map_or_else(Reading::unread, Reading::Value)
    }
}

/// Older snapshots have rows for them.
pub fn is_folder(board: &Board, name: &str) -> bool {
    board.table().and_then(|table| table.node(name)).is_some_and(|node| !node.has_words())
}

fn role_on_chip(kind: Option<RegisterKind>) -> Role {
    match kind {
        Some(RegisterKind::Setting) => Role::Writable,
        Some(RegisterKind::Status) => Role::ReadOnly,
        _ => Role::Passing,
    }
}

fn role_on_bus(board: &Board, name: &str, span: &Span) -> Role {
    let word = word_use(board, span.address);
    if word_use(board, span.read_address).is_consumed() || span.mask & word.state_bits() == 0 {
        Role::Passing
    } else if restorable_bits(board, name, span, word) == 0 {
        Role::ReadOnly
    } else {
        Role::Writable
    }
}

/// The bits of its word that a restore may set from this register's value.
pub fn restorable_bits(board: &Board, name: &str, span: &Span, word: WordUse) -> u32 {
    let bits = span.mask & span.read_mask & word.setting_bits();
    // A status register's own node is often left with the default permission.
    let fields =
        board.table().and_then(|table| table.node(name)).filter(|node| node.is_group()).map(|node| node.children());
    let has_no_setting = fields.is_some_and(|fields| fields.iter().all(|field| field.mask() & bits == 0));
    let is_read_where_its_word_is = word.read_back.map_or(span.address, |(address, _)| address) == span.read_address;
    if span.is_writable && !has_no_setting && is_read_where_its_word_is { bits } else { 0 }
}
