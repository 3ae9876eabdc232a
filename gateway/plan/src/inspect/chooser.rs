//! Which registers of a table a snapshot's options stand for.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use crateway::{Board, Error, Node, Register, Table};
use crateway_table::NamePattern;

use super::left_out::{Reason, chip_registers, has_separate_words, has_value, word_use};
use super::room::Room;

/// Which registers a [`Snapshot`](super::Snapshot) has. The default is every register and field that holds some of
/// the board's state, and every register of a chip that the register file names.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SnapshotOptions {
    /// Names, addresses, or patterns with `*` and `?`. A group stands for all below it. A port, an action, a pointer and a
    /// register that clears on read are read only if their own names are here.
    pub only: Vec<String>,
    /// Names or patterns to leave out. A field takes its whole word with it, which is then not read at all.
    pub except: Vec<String>,
    /// Also every word of the blocks that are not named in `only`.
    pub blocks: bool,
}

/// Each with its text.
struct Patterns<'a>(Vec<(&'a str, NamePattern)>);

impl<'a> Patterns<'a> {
    fn new(texts: &'a [String]) -> Patterns<'a> {
        Patterns(texts.iter().map(|text| (text.as_str(), NamePattern::new(text))).collect())
    }

    /// The texts of those that match the path, or a group above it.
    fn covering(&self, path: &str) -> Vec<&'a str> {
        self.0.iter().filter(|(_, pattern)| pattern.covers(path)).map(|&(text, _)| text).collect()
    }
}

/// Turns options into the names of one table's registers.
pub struct Chooser<'a> {
    options: &'a SnapshotOptions,
    only: Patterns<'a>,
    except: Patterns<'a>,
    /// Those of the options' texts that some table has had a use for.
    used: HashSet<&'a str>,
    pub room: Room,
}

impl<'a> Chooser<'a> {
    pub fn new(options: &'a SnapshotOptions) -> Chooser<'a> {
        Chooser {
            options,
            only: Patterns::new(&options.only),
            except: Patterns::new(&options.except),
            used: HashSet::new(),
            room: Room::available(),
        }
    }

    pub fn choose(&mut self, board: &Board) -> Result<Vec<Arc<str>>, Error> {
        let mut names = match board.table() {
            Some(table) => self.nodes(board, table)?,
            None if self.options.only.is_empty() => {
                return Err(Error::Input(format!("{board} has no address table, so its registers are not known")));
            }
            None => Vec::new(),
        };
        names.extend(self.named_without_a_node(board));
        for (name, kind) in chip_registers(board) {
            if self.wants(&name, Reason::of_kind(kind), None) && !self.excepts(&name) {
                names.push(name.into());
            }
        }
        let spared = self.spared_addresses(board);
        let is_spared =
            |name: &str| !spared.is_empty() && address_of(board, name).is_some_and(|at| spared.contains(&at));
        let mut seen = HashSet::new();
        names.retain(|name| seen.insert(name.clone()) && !is_spared(name));
        Ok(names)
    }

    fn nodes(&mut self, board: &Board, table: &Table) -> Result<Vec<Arc<str>>, Error> {
        let mut names = Vec::new();
        // For each word that clears on read: the first of its fields that is chosen, and the bits of all of them.
        let mut clearing: BTreeMap<u64, (Node, u32)> = BTreeMap::new();
        for node in table.nodes().filter(has_value) {
            let reason = Reason::of_node(board, table, &node);
            let above = node.path().rsplit_once('.').map(|(above, _)| above);
            // To name a register is to name the word that its fields are in.
            let register = above.filter(|above| {
                reason == Some(Reason::ClearsOnRead) && table.node(above).is_some_and(|it| it.has_words())
            });
            if self.wants(node.path(), reason, register) && !self.excepts(node.path()) {
                if word_use(board, node.address()).clears_on_read {
                    clearing.entry(node.address()).or_insert((node.clone(), 0)).1 |= node.mask();
                }
                add_names(board, &node, self.room, &mut names)?;
            }
        }
        for (field, bits) in clearing.into_values() {
            if board.would_clear_another(&field) && word_use(board, field.address()).loses_others_through(bits) {
                return Err(Error::Input(format!("{:?} {}", field.path(), Board::WOULD_CLEAR_ANOTHER)));
            }
        }
        Ok(names)
    }

    /// `reason` says why it is not taken as a matter of course. `other_name` counts as its own name too.
    fn wants(&mut self, name: &str, reason: Option<Reason>, other_name: Option<&str>) -> bool {
        let wanted_by = self.only.covering(name);
        let is_named = wanted_by.iter().any(|&text| text == name || Some(text) == other_name);
        let is_matched = !wanted_by.is_empty();
        let is_wanted = match reason {
            None => is_matched || self.options.only.is_empty(),
            Some(Reason::Block) if self.options.blocks => is_matched || self.options.only.is_empty(),
            Some(Reason::BusMaster) => is_matched,
            Some(Reason::WriteOnly) => false,
            Some(_) => is_named,
        };
        if is_wanted {
            self.used.extend(wanted_by);
        }
        is_wanted
    }

    fn excepts(&mut self, name: &str) -> bool {
        let excepted_by = self.except.covering(name);
        self.used.extend(&excepted_by);
        !excepted_by.is_empty()
    }

    /// Reading any field of a word reads all of it, so an exception goes by the address.
    fn spared_addresses(&mut self, board: &Board) -> HashSet<u64> {
        let mut spared = HashSet::new();
        let Some(table) = board.table().filter(|_| !self.options.except.is_empty()) else { return spared };
        for node in table.nodes().filter(has_value) {
            if self.excepts(node.path()) && Reason::of_node(board, table, &node) != Some(Reason::WriteOnly) {
                spared.insert(node.address());
            }
        }
        for (name, _) in chip_registers(board) {
            self.excepts(&name);
        }
        spared
    }

    /// Addresses, and single words of blocks.
    fn named_without_a_node(&mut self, board: &Board) -> Vec<Arc<str>> {
        let mut names = Vec::new();
        for text in &self.options.only {
            let is_node = board.table().is_some_and(|table| table.node(text).is_some());
            if !is_node && address_of(board, text).is_some() {
                self.used.insert(text);
                names.push(text.as_str().into());
            }
        }
        names
    }

    /// What no table has a use for is a mistake.
    pub fn refuse_what_is_unused(&self, board: &Board) -> Result<(), Error> {
        let mut all = self.options.only.iter().chain(&self.options.except);
        let Some(text) = all.find(|text| !self.used.contains(text.as_str())) else { return Ok(()) };
        let is_known =
            board.table().is_some_and(|table| table.node(text).is_some() || table.chips().contains_key(text));
        if !NamePattern::is_pattern(text) && !is_known {
            return Err(board.no_node(text));
        }
        Err(Error::Input(format!(
            "{text:?} matches nothing that can be read; a block, a port, an action or a register that clears on read \
must be given by its own name"
        )))
    }
}

fn address_of(board: &Board, name: &str) -> Option<u64> {
    board.span_of(Register::parse(name, board)).ok().map(|span| span.address)
}

fn add_names(board: &Board, node: &Node, room: Room, names: &mut Vec<Arc<str>>) -> Result<(), Error> {
    let path = node.path();
    let count = names.len().saturating_add(if has_separate_words(node) { node.size() as usize } else { 1 });
    room.check(count, count).map_err(Error::Input)?;
    if !has_separate_words(node) {
        names.push(path.into());
        return Ok(());
    }
    // A block that clears on read comes here only by its own name. One that merely covers such a word spares it.
    let is_named_for_that = word_use(board, node.address()).clears_on_read
        && board.table().is_some_and(|table| Reason::of_node(board, table, node) == Some(Reason::ClearsOnRead));
    for word in 0..node.size() {
        let address = node.address() + u64::from(word) * board.address_step();
        if is_named_for_that || !word_use(board, address).is_consumed() {
            names.push(format!("{path}[{word}]").into());
        }
    }
    Ok(())
}
