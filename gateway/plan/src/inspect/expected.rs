//! What a plan's steps leave in one board, as far as that can be known without running them.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use crateway::internal::address_step;
use crateway::{Board, Change, Mode, Permission, internal};
use crateway_proto::job::Stride;

use super::chooser::ports_of;
use crate::action::{Action, ChipOrder, Kind, with_conditions};

const A_PORT: &str = "it is a port";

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

/// The addresses that a table says not to read, however a step names them.
pub struct Unreadable {
    ports: BTreeSet<u64>,
    write_only: BTreeSet<u64>,
    /// By address: the bits that can be both written and read, and those of other fields.
    fields: HashMap<u64, (u32, u32)>,
}

impl Unreadable {
    pub fn of(board: &Board) -> Unreadable {
        let leaves = || {
            board
                .table()
                .into_iter()
                .flat_map(|table| table.nodes())
                .filter(|it| !it.is_group() && it.mode() != Mode::Group)
        };
        let readable: HashSet<_> =
            leaves().filter(|node| node.permission() != Permission::Write).map(|node| node.address()).collect();
        let write_only = leaves().map(|node| node.address()).filter(|address| !readable.contains(address));
        let mut fields: HashMap<u64, (u32, u32)> = HashMap::new();
        for node in leaves().filter(|node| node.mask() != u32::MAX) {
            let (two_way, one_way) = fields.entry(node.address()).or_default();
            *if node.permission() == Permission::ReadWrite { two_way } else { one_way } |= node.mask();
        }
        Unreadable { ports: ports_of(board), write_only: write_only.collect(), fields }
    }

    /// Those that do not read back as they were written.
    fn one_way_bits(&self, address: u64) -> u32 {
        self.fields.get(&address).map_or(0, |(two_way, one_way)| one_way & !two_way)
    }
}

/// Of one board.
pub struct Expected<'a> {
    board: &'a Board,
    /// In the order in which they run.
    pub writes: Vec<Written<'a>>,
    pub unchecked: Vec<Unchecked>,
    told: HashSet<(u32, &'static str)>,
    /// The addresses that some step uses as a FIFO, whatever the table says.
    fifos: BTreeSet<u64>,
}

impl<'a> Expected<'a> {
    pub fn new(board: &'a Board) -> Expected<'a> {
        Expected { board, writes: Vec::new(), unchecked: Vec::new(), told: HashSet::new(), fifos: BTreeSet::new() }
    }

    pub fn add_step(&mut self, actions: &'a [Action], unreadable: &Unreadable) {
        for (action, is_conditional) in with_conditions(actions) {
            let kind = action.kind.once_decided();
            let is_undecided = is_conditional || matches!(action.kind, Kind::Later(_));
            let reason = match () {
                () if !action.is_audited => Some("it has audit = false"),
                () if is_undecided => Some("it depends on a value that is read"),
                () => None,
            };
            if let Some(reason) = self.add(action, kind, reason, unreadable) {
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
        let step = address_step(self.board);
        for index in 0..self.writes.len() {
            let Written { name, line, address, count, .. } = self.writes[index];
            if self.fifos.range(address..address + u64::from(count) * step).next().is_some() {
                self.writes[index].words = None;
                self.tell(name, line, A_PORT);
            }
        }
    }

    /// Returns why it cannot be checked, if it writes and cannot.
    fn add(
        &mut self,
        action: &'a Action,
        kind: &Kind,
        reason: Option<&'static str>,
        unreadable: &Unreadable,
    ) -> Option<&'static str> {
        match kind {
            Kind::Chip(access) => {
                return matches!(access.order, ChipOrder::Write(_)).then_some("it is on a chip behind a bus");
            }
            Kind::Write(_) | Kind::Load(_) | Kind::Modify(_) => {}
            Kind::Read { .. } => {
                let span = internal::span_of(self.board, action.register).ok();
                self.fifos.extend(span.filter(|span| span.stride == Stride::Fixed).map(|span| span.address));
                return None;
            }
            _ => return None,
        }
        let Some(span) = internal::span_of(self.board, action.register).ok().filter(|span| !span.is_on_sdb_device)
        else {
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
        let length = (count as u64).checked_sub(1)? * address_step(self.board);
        let address = if span.stride == Stride::Falling { span.address.saturating_sub(length) } else { span.address };
        let meets = |addresses: &BTreeSet<u64>| addresses.range(address..=address + length).next().is_some();
        if span.stride == Stride::Fixed {
            self.fifos.insert(address);
            return Some(A_PORT);
        }
        let reason = reason.or(match () {
            () if meets(&unreadable.ports) => Some(A_PORT),
            () if !span.is_readable || meets(&unreadable.write_only) => Some("it is write-only"),
            () if words.is_none() => Some("it depends on what was there before"),
            () => None,
        });
        let words = words.filter(|_| reason.is_none());
        let bits = if count == 1 { bits & !unreadable.one_way_bits(address) } else { bits };
        self.writes.push(Written {
            name: &action.name,
            line: action.line,
            address,
            count: count as u32,
            bits,
            field,
            words,
        });
        reason
    }
}
