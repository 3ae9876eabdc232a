//! What a plan's steps leave in one board, as far as that can be known without running them.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use crateway::{Board, Change};
use crateway_proto::job::Stride;

use crateway_table::WordUse;

use super::chips::ChipExpectations;
use crate::action::{Action, Kind, with_conditions};
use crate::inspect::Wanted;

const A_PORT: &str = "it is a port";
const WRITE_ONLY: &str = "it is write-only";

/// Something that a plan writes, and an [`Audit`](super::Audit) cannot check.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unchecked {
    /// Its id, or else its URI.
    pub board: String,
    /// The first that the step writes.
    pub register: String,
    /// Of the step, in its file.
    pub line: usize,
    /// In a few words.
    pub reason: &'static str,
}

/// What one action does to some words.
pub struct Written<'a> {
    pub name: &'a str,
    line: u32,
    pub address: u64,
    /// It differs only with a `read_back`.
    pub read_address: u64,
    pub count: u32,
    /// The bits of each word that it sets.
    pub bits: u32,
    /// The bits that its name stands for.
    pub field: u32,
    /// None if they are not known or not to be checked. It still hides what earlier actions wrote.
    pub words: Option<Words>,
}

pub enum Words {
    One(u32),
    Rising(Arc<[u32]>),
    Falling(Arc<[u32]>),
}

impl Words {
    /// Counted from the lowest address.
    pub fn get(&self, index: usize) -> u32 {
        match self {
            Words::One(word) => *word,
            Words::Rising(words) => words[index],
            Words::Falling(words) => words[words.len() - 1 - index],
        }
    }
}

/// Why a word cannot be compared with what was written to it. `bits` are those that were.
fn obstacle_in(word: &WordUse, bits: u32) -> Option<&'static str> {
    if word.is_port {
        Some(A_PORT)
    } else if word.clears_on_read {
        Some("it clears when it is read")
    } else if word.is_in_bus_master {
        Some("it is part of a bus master")
    } else if word.is_write_only() {
        Some(WRITE_ONLY)
    } else if bits & !word.passing == 0 {
        Some("it is an action or a pointer")
    } else if bits & word.setting_bits() == 0 {
        Some("it is no setting")
    } else {
        None
    }
}

/// Of one board.
pub struct Expected<'a> {
    board: &'a Board,
    /// In the order in which they run.
    pub writes: Vec<Written<'a>>,
    pub chips: ChipExpectations<'a>,
    pub unchecked: Vec<Unchecked>,
    told: HashSet<(u32, &'static str)>,
    /// The addresses that some step uses as a FIFO, whatever the table says.
    fifos: BTreeSet<u64>,
}

impl<'a> Expected<'a> {
    pub fn new(board: &'a Board) -> Expected<'a> {
        Expected {
            board,
            writes: Vec::new(),
            chips: ChipExpectations::new(board),
            unchecked: Vec::new(),
            told: HashSet::new(),
            fifos: BTreeSet::new(),
        }
    }

    pub fn add_step(&mut self, actions: &'a [Action]) {
        for (action, is_conditional) in with_conditions(actions) {
            let kind = action.kind.once_decided();
            let is_undecided = is_conditional || matches!(action.kind, Kind::Later(_));
            let reason = if action.is_audited {
                is_undecided.then_some("it depends on a value that is read")
            } else {
                Some("it has audit = false")
            };
            if let Some(reason) = self.add(action, kind, reason) {
                self.tell(&action.name, action.line, reason);
            }
        }
    }

    fn tell(&mut self, register: &str, line: u32, reason: &'static str) {
        if self.told.insert((line, reason)) {
            let board = self.board.name().to_owned();
            self.unchecked.push(Unchecked { board, register: register.to_owned(), line: line as usize, reason });
        }
    }

    /// After the last step, since any step may show that an address is a port.
    pub fn spare_ports(&mut self) {
        let step = self.board.address_step();
        for index in 0..self.writes.len() {
            let Written { name, line, address, count, .. } = self.writes[index];
            if self.fifos.range(address..address + u64::from(count) * step).next().is_some() {
                self.writes[index].words = None;
                self.tell(name, line, A_PORT);
            }
        }
    }

    fn add_restored(&mut self, wanted: &'a Wanted, line: u32, reason: Option<&'static str>) -> Option<&'static str> {
        for part in wanted.parts.iter().filter(|part| part.bits != 0) {
            self.writes.push(Written {
                name: &part.home.name,
                line,
                address: part.address,
                read_address: part.read_address(),
                count: 1,
                bits: part.bits,
                field: part.field(),
                words: reason.is_none().then_some(Words::One(part.value)),
            });
        }
        for part in &wanted.chips {
            self.chips.add_value(&part.register, part.value, reason.is_none());
        }
        if let Some(register) = &wanted.write_only {
            self.tell(register, line, "it is write-only, and so beyond the snapshot");
        }
        reason.or(wanted.obstacle.map(|_| "the snapshot has no rows for this board"))
    }

    /// Returns why it cannot be checked, if it writes and cannot.
    fn add(&mut self, action: &'a Action, kind: &'a Kind, reason: Option<&'static str>) -> Option<&'static str> {
        match kind {
            Kind::Chip(access) => return self.chips.add(access, reason),
            Kind::Restore(wanted) => return self.add_restored(wanted, action.line, reason),
            Kind::Write(_) | Kind::Load(_) | Kind::Modify(_) => {}
            Kind::Read { .. } => {
                let span = self.board.span_of(action.register).ok();
                self.fifos.extend(span.filter(|span| span.stride == Stride::Fixed).map(|span| span.address));
                return None;
            }
            _ => return None,
        }
        let Some(span) = self.board.span_of(action.register).ok().filter(|span| !span.is_on_sdb_device) else {
            return Some("it is on a device that is found by SDB");
        };
        let field = span.layout.map_or(span.mask, |layout| layout.word_mask());
        let in_field = |word: u32| Some(Words::One(word.unbounded_shl(span.mask.trailing_zeros())));
        let (count, bits, words) = match kind {
            Kind::Write(word) => (1, field, in_field(*word)),
            Kind::Load(words) if words.len() == 1 => (1, field, in_field(words[0])),
            Kind::Load(words) if span.stride == Stride::Falling => {
                (words.len(), field, Some(Words::Falling(words.clone())))
            }
            Kind::Load(words) => (words.len(), field, Some(Words::Rising(words.clone()))),
            Kind::Modify(Change::Bits { and, or }) => (1, !and | or, Some(Words::One(*or))),
            Kind::Modify(Change::Xor(bits)) => (1, *bits, None),
            _ => (1, field, None),
        };
        let length = (count as u64).checked_sub(1)? * self.board.address_step();
        let address = if span.stride == Stride::Falling { span.address.saturating_sub(length) } else { span.address };

        if span.stride == Stride::Fixed {
            self.fifos.insert(address);
            return Some(A_PORT);
        }
        let step = self.board.address_step();
        let uses = self.board.table().map(|table| table.word_uses());
        let first = uses.map(|uses| uses.at(address, step)).unwrap_or_default();
        let obstacle = if count == 1 {
            obstacle_in(&first, bits)
        } else {
            let is_partly_apart = |word: &WordUse| word.passing != 0 || word.read_back.is_some();
            let mut within = uses.into_iter().flat_map(|uses| uses.within(address..=address + length, step));
            within.find_map(|word| {
                obstacle_in(word, bits).or(is_partly_apart(word).then_some("some of its bits do not read back"))
            })
        };
        let reason = reason.or(obstacle).or((!span.is_readable).then_some(WRITE_ONLY));
        let reason = reason.or(words.is_none().then_some("it depends on what was there before"));
        let words = words.filter(|_| reason.is_none());
        let bits = if count == 1 && reason.is_none() { bits & first.setting_bits() } else { bits };
        self.writes.push(Written {
            name: &action.name,
            line: action.line,
            address,
            read_address: first.read_back.map_or(address, |(address, _)| address),
            count: count as u32,
            bits,
            field,
            words,
        });
        reason
    }
}
