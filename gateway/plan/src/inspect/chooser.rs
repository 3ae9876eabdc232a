//! Which registers of a table a snapshot's options stand for.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use crateway::{Board, Error, Mode, Node, Permission, Register, internal};
use crateway_table::LitexRole;

use super::room::Room;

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
    pub room: Room,
}

impl<'a> Chooser<'a> {
    pub fn new(options: &'a SnapshotOptions) -> Result<Chooser<'a>, Error> {
        let compile_all = |texts: &[String]| texts.iter().map(|text| compile(text)).collect::<Result<_, _>>();
        Ok(Chooser {
            options,
            only: compile_all(&options.only)?,
            except: compile_all(&options.except)?,
            used: HashSet::new(),
            room: Room::available(),
        })
    }

    pub fn choose(&mut self, board: &Board) -> Result<Vec<Arc<str>>, Error> {
        if board.table().is_none() && self.options.only.is_empty() {
            return Err(Error::Input(format!("{board} has no address table, so its registers are not known")));
        }
        let ports = ports_of(board);
        let mut names = Vec::new();
        // Reading any field of a word reads all of it, so an exception goes by the address.
        let mut spared = HashSet::new();
        for node in board.table().into_iter().flat_map(|table| table.nodes()).filter(has_value) {
            let excepted_by = matching(&self.options.except, &self.except, node.path());
            let is_wanted = self.wants(&node, &ports);
            if !excepted_by.is_empty() {
                spared.insert(node.address());
            } else if is_wanted {
                add_names(board, &node, &ports, self.room, &mut names)?;
            }
            self.used.extend(excepted_by);
        }
        names.extend(self.named_without_a_node(board));
        let mut seen = HashSet::new();
        let is_spared =
            |name: &str| !spared.is_empty() && address_of(board, name).is_some_and(|at| spared.contains(&at));
        names.retain(|name| seen.insert(name.clone()) && !is_spared(name));
        Ok(names)
    }

    /// Ports, and unless `blocks` is set blocks, are wanted only by their own names.
    fn wants(&mut self, node: &Node, ports: &BTreeSet<u64>) -> bool {
        let wanted_by = matching(&self.options.only, &self.only, node.path());
        let needs_its_name = match has_words(node) {
            true => node.litex_role() != Some(LitexRole::Register(None)) && !self.options.blocks,
            false => ports.contains(&node.address()),
        };
        let is_wanted = match needs_its_name {
            true => wanted_by.contains(&node.path()),
            false => self.options.only.is_empty() || !wanted_by.is_empty(),
        };
        if is_wanted {
            self.used.extend(wanted_by);
        }
        is_wanted
    }

    /// Addresses, and single words of blocks.
    fn named_without_a_node(&mut self, board: &Board) -> Vec<Arc<str>> {
        let has_no_node = |text: &&String| !is_pattern(text) && board.table().and_then(|it| it.node(text)).is_none();
        let texts = self.options.only.iter().filter(has_no_node).filter(|text| address_of(board, text).is_some());
        texts.inspect(|text| _ = self.used.insert(text)).map(|text| text.as_str().into()).collect()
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

/// The texts whose patterns match the path, or a group above it.
fn matching<'a>(texts: &'a [String], patterns: &[glob::Pattern], path: &str) -> Vec<&'a str> {
    let matches = |pattern: &glob::Pattern| with_groups(path).any(|path| pattern.matches(path));
    texts.iter().zip(patterns).filter(|(_, pattern)| matches(pattern)).map(|(text, _)| text.as_str()).collect()
}

pub fn address_of(board: &Board, name: &str) -> Option<u64> {
    internal::span_of(board, Register::parse(name, board)).ok().map(|span| span.address)
}

/// Each of its words is a value of its own. A wide LiteX register is one value.
fn has_words(node: &Node) -> bool {
    node.mode() == Mode::Block && !matches!(node.litex_role(), Some(LitexRole::Register(Some(_))))
}

fn add_names(
    board: &Board,
    node: &Node,
    ports: &BTreeSet<u64>,
    room: Room,
    names: &mut Vec<Arc<str>>,
) -> Result<(), Error> {
    let path = node.path();
    let count = names.len().saturating_add(if has_words(node) { node.size() as usize } else { 1 });
    room.check(count, count).map_err(Error::Input)?;
    if has_words(node) {
        let is_no_port =
            |word: &u32| !ports.contains(&(node.address() + u64::from(*word) * internal::address_step(board)));
        names.extend((0..node.size()).filter(is_no_port).map(|word| format!("{path}[{word}]").into()));
    } else {
        names.push(path.into());
    }
    Ok(())
}

/// A register with fields has a value of its own only if some of its bits have no name.
fn has_value(node: &Node) -> bool {
    let has_unnamed_bits = || {
        let fields = node.children();
        let named = fields.iter().fold(0, |bits, field| bits | field.mask());
        node.mode() == Mode::Single && named != u32::MAX && fields.iter().any(|it| it.permission() != Permission::Write)
    };
    let only_gathers = node.is_folder() || node.litex_role() == Some(LitexRole::Base);
    !only_gathers && node.permission() != Permission::Write && (!node.is_group() || has_unnamed_bits())
}
