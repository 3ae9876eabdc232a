//! Which registers of a table are chosen, and where their words are.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use crateway::internal::{self, Span};
use crateway::{Board, Cause, Error, Mode, Node, Permission, Register};
use crateway_table::LitexRole;
use num_bigint::BigUint;

use super::reading::Reading;
use super::sweep::{Stretch, Stretches, address_step};
use crate::report::Value;

/// In one snapshot, over all its boards.
pub const MAX_VALUES: usize = 8_000_000;
const MAX_STARS: usize = 4;

/// Which registers a [`Snapshot`](super::Snapshot) has. The default is every register and field that can be read.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SnapshotOptions {
    /// Names, addresses, or patterns with `*` and `?`. A group stands for all below it. Reading a port consumes its
    /// data, so one is read only if its own name is here.
    pub only: Vec<String>,
    /// Names or patterns to leave out. A field takes its whole word with it, which is then not read at all.
    pub except: Vec<String>,
    /// Also every word of the blocks that are not named in `only`.
    pub blocks: bool,
}

pub fn too_many_values() -> Error {
    Error::Input(format!("these are more than the limit of {MAX_VALUES} values; choose fewer boards or registers"))
}

fn is_pattern(text: &str) -> bool {
    text.contains(['*', '?'])
}

/// Brackets are common in names, so they stand for themselves.
fn compile(text: &str) -> Result<glob::Pattern, Error> {
    if text.matches('*').count() > MAX_STARS {
        return Err(Error::Input(format!("the pattern {text:?} has more than the limit of {MAX_STARS} stars")));
    }
    let literal =
        |part: char| if "*?".contains(part) { part.into() } else { glob::Pattern::escape(&String::from(part)) };
    glob::Pattern::new(&text.chars().map(literal).collect::<String>())
        .map_err(|error| Error::Input(format!("{text:?} is not a pattern: {}", error.msg)))
}

/// The path itself, and those of the groups above it.
fn with_groups(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('.').map(|(dot, _)| &path[..dot]).chain([path])
}

pub fn ports_of(board: &Board) -> BTreeSet<u64> {
    let nodes = board.table().into_iter().flat_map(|table| table.nodes());
    nodes.filter(|node| node.mode() == Mode::Port).map(|node| node.address()).collect()
}

/// Turns options into the names of one table's registers.
pub struct Chooser<'a> {
    options: &'a SnapshotOptions,
    only: Vec<glob::Pattern>,
    except: Vec<glob::Pattern>,
    /// Those of the options' texts that some table has had a use for.
    used: HashSet<&'a str>,
}

impl<'a> Chooser<'a> {
    pub fn new(options: &'a SnapshotOptions) -> Result<Chooser<'a>, Error> {
        let compile_all = |texts: &[String]| texts.iter().map(|text| compile(text)).collect::<Result<_, _>>();
        Ok(Chooser {
            options,
            only: compile_all(&options.only)?,
            except: compile_all(&options.except)?,
            used: HashSet::new(),
        })
    }

    pub fn choose(&mut self, board: &Board) -> Result<Vec<Arc<str>>, Error> {
        let options = self.options;
        let table = board.table();
        if table.is_none() && options.only.is_empty() {
            return Err(Error::Input(format!("{board} has no address table, so its registers are not known")));
        }
        let ports = ports_of(board);
        let mut names: Vec<Arc<str>> = Vec::new();
        // Reading any field of a word reads all of it.
        let mut spared = HashSet::new();
        for node in table.into_iter().flat_map(|table| table.nodes()).filter(has_value) {
            let path = node.path();
            let matching = |texts: &'a [String], patterns: &[glob::Pattern]| -> Vec<&'a str> {
                let matches = |pattern: &glob::Pattern| with_groups(path).any(|path| pattern.matches(path));
                texts.iter().zip(patterns).filter(|(_, it)| matches(it)).map(|(text, _)| text.as_str()).collect()
            };
            let wanted_by = matching(&options.only, &self.only);
            let excepted_by = matching(&options.except, &self.except);
            self.used.extend(&excepted_by);
            spared.extend(excepted_by.first().map(|_| node.address()));
            let is_named = wanted_by.contains(&path);
            let is_block =
                node.mode() == Mode::Block && !matches!(node.litex_role(), Some(LitexRole::Register(Some(_))));
            let is_on_request = match is_block {
                true => node.litex_role() != Some(LitexRole::Register(None)) && !options.blocks,
                false => ports.contains(&node.address()),
            };
            if (wanted_by.is_empty() && !options.only.is_empty()) || (is_on_request && !is_named) {
                continue;
            }
            self.used.extend(wanted_by);
            if names.len() + if is_block { node.size() as usize } else { 1 } > MAX_VALUES {
                return Err(too_many_values());
            }
            let is_free = |word: &u32| !ports.contains(&(node.address() + u64::from(*word) * address_step(board)));
            match is_block {
                _ if !excepted_by.is_empty() => {}
                true => names.extend((0..node.size()).filter(is_free).map(|word| format!("{path}[{word}]").into())),
                false => names.push(path.into()),
            }
        }
        // What is left are addresses, and single words of blocks.
        for text in options.only.iter().filter(|text| !is_pattern(text) && table.and_then(|it| it.node(text)).is_none())
        {
            if internal::span_of(board, Register::parse(text, board)).is_ok() {
                self.used.insert(text);
                names.push(text.as_str().into());
            }
        }
        let mut seen = HashSet::new();
        let is_spared = |name: &str| {
            !spared.is_empty()
                && internal::span_of(board, Register::parse(name, board))
                    .is_ok_and(|span| spared.contains(&span.address))
        };
        names.retain(|name| seen.insert(name.clone()) && !is_spared(name));
        Ok(names)
    }

    /// What no table has a use for is a mistake.
    pub fn refuse_what_is_unused(&self, board: &Board) -> Result<(), Error> {
        let mut all = self.options.only.iter().chain(&self.options.except);
        match all.find(|text| !self.used.contains(text.as_str())) {
            None => Ok(()),
            Some(text) if !is_pattern(text) && board.table().and_then(|table| table.node(text)).is_none() => {
                Err(internal::no_node(board, text))
            }
            Some(text) => Err(Error::Input(format!(
                "{text:?} matches nothing that can be read; a block or a port must be given by its own name"
            ))),
        }
    }
}

/// A register with fields has a value of its own only if some of its bits have no name.
fn has_value(node: &Node) -> bool {
    let has_unnamed_bits = || {
        let fields = node.children();
        let named = fields.iter().fold(0, |bits, field| bits | field.mask());
        node.mode() == Mode::Single && named != u32::MAX && fields.iter().any(|it| it.permission() != Permission::Write)
    };
    let only_gathers = node.mode() == Mode::Group || node.litex_role() == Some(LitexRole::Base);
    !only_gathers && node.permission() != Permission::Write && (!node.is_group() || has_unnamed_bits())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Writing its value back restores it.
    Writable,
    ReadOnly,
    /// Its value is data that has been consumed, and no state. It is neither compared nor restored.
    Port,
}

#[derive(Debug)]
pub struct Chosen {
    pub name: Arc<str>,
    pub role: Role,
    /// None if the table has no such register to read.
    span: Option<Span>,
}

/// Boards with the same table and protocol share one.
#[derive(Debug)]
pub struct Catalog {
    pub registers: Vec<Chosen>,
    pub stretches: Stretches,
}

impl Catalog {
    pub fn new(board: &Board, names: impl Iterator<Item = Arc<str>>) -> Catalog {
        let ports = ports_of(board);
        let mut wanted = Vec::new();
        let chosen = |name: Arc<str>| {
            let span = internal::span_of(board, Register::parse(&name, board)).ok();
            let span = span.filter(|span| span.is_readable && !span.is_on_sdb_device);
            let is_port = span.is_some_and(|span| ports.contains(&span.address));
            let count = span.and_then(|span| span.layout).map_or(1, |layout| layout.words());
            wanted.extend(span.map(|span| Stretch { address: span.address, count, place: 0, is_port }));
            // A status register's own node is often left with the default permission.
            let fields =
                board.table().and_then(|table| table.node(&name)).map(|node| node.children()).unwrap_or_default();
            let has_only_status =
                !fields.is_empty() && fields.iter().all(|field| field.permission() == Permission::Read);
            let role = match span.is_some_and(|span| span.is_writable) && !has_only_status {
                _ if is_port => Role::Port,
                true => Role::Writable,
                false => Role::ReadOnly,
            };
            Chosen { name, role, span }
        };
        let registers = names.map(chosen).collect();
        Catalog { registers, stretches: Stretches::covering(wanted, address_step(board)) }
    }

    /// `words` are those of a sweep over its stretches.
    pub fn reading_of(&self, register: &Chosen, words: &[Result<u32, Cause>]) -> Reading {
        let Some(span) = register.span else { return Reading::Absent };
        let words = &words[self.stretches.place_of(span.address)..];
        let value = match span.layout {
            None => words[0].map(|word| Value::Word(internal::field_of(word, span.mask))),
            Some(layout) => {
                let all: Result<Vec<_>, _> = words[..layout.words() as usize].iter().copied().collect();
                all.map(|words| Value::of(&BigUint::new(layout.digits_of(&words))))
            }
        };
        value.map_or_else(Reading::unread, Reading::Value)
    }
}
