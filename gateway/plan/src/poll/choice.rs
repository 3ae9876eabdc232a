//! Which registers of a table are polled, how often, and which may be written.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use crateway::{Board, ChipRegister, Error, Meaning, Register, RegisterKind};
use crateway_table::NamePattern;

use super::point::Facts;
use super::setpoint;
use crate::inspect::{Catalog, Intent, Reason, Role, word_use};

/// What a [`Poller`](super::Poller) reads.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PollOptions {
    /// Names, groups, patterns or addresses, as in [`SnapshotOptions::only`](crate::SnapshotOptions::only).
    pub registers: Vec<String>,
    /// The period of the registers that have none in the register file. The default is a second.
    pub every: Duration,
    /// A pattern or a group makes the settings among `registers` writable. Anything else, such as an action, must be given
    /// by its own name, and need not be among `registers`.
    pub writable: Vec<String>,
    /// The poller is over after this many times `every`.
    pub count: Option<u64>,
}

impl Default for PollOptions {
    fn default() -> PollOptions {
        PollOptions { registers: Vec::new(), every: Duration::from_secs(1), writable: Vec::new(), count: None }
    }
}

/// Registers that are read together: those of the bus, or of one chip, that have one period.
#[derive(Debug)]
pub struct Batch {
    pub period: Duration,
    pub catalog: Catalog,
    /// For each register of the catalog, its place among the board's points.
    pub places: Vec<usize>,
}

/// Boards with the same table and protocol share one.
pub struct Choice {
    pub facts: Vec<Arc<Facts>>,
    /// The quickest first.
    pub batches: Vec<Arc<Batch>>,
}

/// Decides which registers may be written.
pub struct WritePermits<'a> {
    patterns: Vec<(&'a str, NamePattern)>,
    used: HashSet<&'a str>,
}

impl<'a> WritePermits<'a> {
    pub fn new(texts: &'a [String]) -> WritePermits<'a> {
        let patterns = texts.iter().map(|text| (text.as_str(), NamePattern::new(text))).collect();
        WritePermits { patterns, used: HashSet::new() }
    }

    fn allow(&mut self, board: &Board, name: &str, role: Role, meaning: &Meaning) -> bool {
        let mut is_allowed = false;
        for (text, pattern) in &self.patterns {
            let covers = *text == name || (pattern.covers(name) && is_plain_setting(board, name, role));
            if covers && can_be_written(board, name, meaning) {
                self.used.insert(text);
                is_allowed = true;
            }
        }
        is_allowed
    }

    /// What no table has a use for is a mistake.
    pub fn refuse_what_is_unused(&self, board: &Board) -> Result<(), Error> {
        let Some((text, _)) = self.patterns.iter().find(|(text, _)| !self.used.contains(text)) else { return Ok(()) };
        let cause = setpoint::obstacle(&meaning_of(board, text)).unwrap_or_else(|| {
            "it matches no setting among the registers that are read, and is not the name of a register that can be written"
                .to_owned()
        });
        Err(Error::Input(format!("{text:?} cannot be made writable: {cause}")))
    }
}

fn is_on_chip(board: &Board, name: &str) -> bool {
    ChipRegister::named(board, name).is_some()
}

fn can_be_written(board: &Board, name: &str, meaning: &Meaning) -> bool {
    let is_writable_on_bus =
        || board.span_of(Register::parse(name, board)).is_ok_and(|span| span.is_writable && !span.is_on_sdb_device);
    let node = board.table().and_then(|table| table.node(name));
    if node.as_ref().is_some_and(|node| board.would_clear_another(node)) {
        return false;
    }
    let is_one_value = node.is_none_or(|node| node.has_words() && (node.size() == 1 || node.bits() > u32::BITS));
    setpoint::obstacle(meaning).is_none() && (is_on_chip(board, name) || (is_one_value && is_writable_on_bus()))
}

/// False if writing it could start something: it has an action among its bits, or drives a chip's bus.
fn is_plain_setting(board: &Board, name: &str, role: Role) -> bool {
    let Some(table) = board.table().filter(|_| role == Role::Writable) else { return false };
    let Some(node) = table.node(name) else { return true };
    let is_setting = table.meaning_of(&node).kind_with(node.permission()) == RegisterKind::Setting;
    let has_action = word_use(board, node.address()).passing & node.mask() != 0;
    is_setting && !has_action && Reason::of_node(board, table, &node) != Some(Reason::BusMaster)
}

fn meaning_of(board: &Board, name: &str) -> Meaning {
    board.table().and_then(|table| table.meaning(name)).unwrap_or_else(|| {
        let mut plain = Meaning::default();
        plain.bits = u32::BITS;
        plain
    })
}

fn description_of(board: &Board, name: &str) -> String {
    let path = crateway_text::split_index(name).map_or(name, |(block, _)| block);
    board.table().and_then(|table| table.node(path)).map(|node| node.description().to_owned()).unwrap_or_default()
}

/// The fields of a word that reading changes share their shortest period, or one would take the other's value away.
fn periods_of(board: &Board, names: &[Arc<str>], every: Duration) -> Vec<Duration> {
    let consumed_word = |name: &str| {
        let address = board.span_of(Register::parse(name, board)).ok()?.read_address;
        Some(address).filter(|&address| word_use(board, address).is_consumed())
    };
    let wishes: Vec<_> =
        names.iter().map(|name| (consumed_word(name), meaning_of(board, name).every.unwrap_or(every))).collect();
    let mut shortest = HashMap::new();
    for &(word, period) in &wishes {
        let known = shortest.entry(word).or_insert(period);
        *known = period.min(*known);
    }
    wishes.iter().map(|(word, period)| if word.is_some() { shortest[word] } else { *period }).collect()
}

impl Choice {
    /// `names` are the registers to read.
    pub fn new(
        board: &Board,
        names: &[Arc<str>],
        every: Duration,
        permits: &mut WritePermits,
    ) -> Result<Choice, Error> {
        let periods = periods_of(board, names, every);
        let mut by_batch: BTreeMap<_, Vec<usize>> = BTreeMap::new();
        for (place, name) in names.iter().enumerate() {
            let chip = name.split('.').next().filter(|_| is_on_chip(board, name));
            by_batch.entry((periods[place], chip)).or_default().push(place);
        }
        let mut batches = Vec::new();
        let mut roles = vec![Role::Passing; names.len()];
        for ((period, _), places) in by_batch {
            let catalog = Catalog::new(board, places.iter().map(|&place| names[place].clone()), Intent::Show)?;
            for (&place, register) in places.iter().zip(&catalog.registers) {
                roles[place] = register.role;
            }
            batches.push(Arc::new(Batch { period, catalog, places }));
        }

        let mut unread: Vec<Arc<str>> = Vec::new();
        for &(text, _) in &permits.patterns {
            if !names.iter().chain(&unread).any(|name| **name == *text) {
                unread.push(text.into());
            }
        }
        let mut facts = Vec::new();
        for (place, name) in names.iter().chain(&unread).enumerate() {
            let period = periods.get(place).copied();
            let meaning = meaning_of(board, name);
            let role = roles.get(place).copied().unwrap_or(Role::Passing);
            // To name a group is not to name the word that its fields are in.
            let is_group = || board.table().and_then(|table| table.node(name)).is_some_and(|node| node.is_group());
            let is_writable = (period.is_some() || !is_group()) && permits.allow(board, name, role, &meaning);
            if period.is_some() || is_writable {
                let description = description_of(board, name);
                facts.push(Arc::new(Facts { register: name.clone(), meaning, description, period, is_writable }));
            }
        }
        Ok(Choice { facts, batches })
    }
}
