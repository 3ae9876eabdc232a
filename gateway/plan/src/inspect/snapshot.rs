//! The values of many boards' registers at one time.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use crateway::{Board, Error, Gateway, Meaning};

use super::catalog::{Catalog, Intent, Role};
use super::chooser::{Chooser, SnapshotOptions};
use super::left_out::summarise;
use super::reading::{Difference, Reading};
use super::sweep::Sweep;
use crate::runner::{check_is_free, run_tasks};
use crate::select::is_alike;

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub register: Arc<str>,
    pub reading: Reading,
    pub role: Role,
    pub meaning: Option<Arc<Meaning>>,
    /// In its file. Zero if it has just been read.
    pub line: u32,
}

/// One board's part of a snapshot.
#[derive(Clone, Debug)]
pub(super) struct BoardEntries {
    pub name: String,
    pub entries: Vec<Entry>,
    /// What else the board has, in words. Older files do not say.
    pub left_out: Option<Arc<str>>,
}

/// The values of many boards' registers and fields, by name.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub(super) boards: Vec<BoardEntries>,
    pub(super) taken: Option<SystemTime>,
    /// The file that it was read from.
    pub(super) path: Option<PathBuf>,
}

/// Boards and their chosen registers, looked up once for any number of snapshots.
#[derive(Debug)]
pub struct Sampler(Vec<(Board, Arc<Catalog>)>);

impl Sampler {
    /// Nothing is sent.
    pub fn new(boards: &[Board], options: &SnapshotOptions) -> Result<Sampler, Error> {
        Sampler::with_intent(boards, options, Intent::Save)
    }

    /// For values that are shown and not saved. They keep the bits of actions and pointers.
    #[doc(hidden)]
    pub fn for_showing(boards: &[Board], options: &SnapshotOptions) -> Result<Sampler, Error> {
        Sampler::with_intent(boards, options, Intent::Show)
    }

    fn with_intent(boards: &[Board], options: &SnapshotOptions, intent: Intent) -> Result<Sampler, Error> {
        let mut chooser = Chooser::new(options);
        let mut known: Vec<(&Board, Arc<Catalog>)> = Vec::new();
        let mut sampler = Sampler(Vec::new());
        let mut values = 0;
        for board in boards {
            let place = known.iter().position(|(other, _)| is_alike(board, other)).unwrap_or(known.len());
            if place == known.len() {
                known.push((board, Catalog::new(board, chooser.choose(board)?.into_iter(), intent)?.into()));
            }
            values += known[place].1.registers.len();
            let names = known.iter().map(|(_, catalog)| catalog.registers.len()).sum();
            chooser.room.check(values, names).map_err(Error::Input)?;
            sampler.0.push((board.clone(), known[place].1.clone()));
        }
        boards.first().map_or(Ok(()), |board| chooser.refuse_what_is_unused(board)).map(|()| sampler)
    }

    /// In each snapshot.
    pub fn values(&self) -> usize {
        self.0.iter().map(|(_, catalog)| catalog.registers.len()).sum()
    }

    /// True if some register has more to show than its raw value.
    pub fn has_conversions(&self) -> bool {
        self.0.iter().any(|(_, catalog)| catalog.registers.iter().any(|register| register.meaning.is_some()))
    }

    /// What has not been read within `timeout` is unread.
    pub fn take(&self, gateway: &mut Gateway, timeout: Option<Duration>) -> Result<Snapshot, Error> {
        check_is_free(gateway)?;
        let taken = Some(SystemTime::now());
        let deadline = timeout.map(|timeout| Instant::now() + timeout);
        let mut sweeps: Vec<_> =
            self.0.iter().map(|(board, catalog)| Sweep::new(board, &catalog.stretches, deadline)).collect();
        run_tasks(gateway, &mut sweeps, |_| ControlFlow::Continue(()));
        let entries = |((board, catalog), sweep): (&(Board, Arc<Catalog>), Sweep)| {
            let entries = catalog.registers.iter().map(|register| Entry {
                register: register.name.clone(),
                reading: catalog.reading_of(register, &sweep.words),
                role: register.role,
                meaning: register.meaning.clone(),
                line: 0,
            });
            BoardEntries {
                name: board.name().to_owned(),
                entries: entries.collect(),
                left_out: Some(catalog.left_out.clone()),
            }
        };
        Ok(Snapshot { boards: self.0.iter().zip(sweeps).map(entries).collect(), taken, path: None })
    }
}

impl Snapshot {
    /// Reads all boards at once, and changes no setting. What cannot be read is recorded as such, and the rest goes on.
    /// The connection must have no job open.
    pub fn take(gateway: &mut Gateway, boards: &[Board], options: &SnapshotOptions) -> Result<Snapshot, Error> {
        Sampler::new(boards, options)?.take(gateway, None)
    }

    /// Reads the registers that this one has, from those of its boards that are given. Ports, actions and
    /// registers that clear on read are left out.
    pub fn retake(&self, gateway: &mut Gateway, boards: &[Board]) -> Result<Snapshot, Error> {
        let by_name: HashMap<_, _> = boards.iter().map(|board| (board.name(), board)).collect();
        let mut sampler = Sampler(Vec::new());
        for BoardEntries { name, entries, .. } in &self.boards {
            let Some(&board) = by_name.get(name.as_str()) else { continue };
            let names =
                || entries.iter().filter(|entry| entry.role != Role::Passing).map(|entry| entry.register.clone());
            let fits = |(other, catalog): &&(Board, Arc<Catalog>)| {
                is_alike(board, other) && catalog.registers.iter().map(|it| it.name.clone()).eq(names())
            };
            let catalog = match sampler.0.last().filter(fits) {
                Some((_, catalog)) => catalog.clone(),
                // Today's table and register file may know better than the snapshot what must not be read.
                None => Catalog::new(board, names(), Intent::Compare)?.into(),
            };
            sampler.0.push((board.clone(), catalog));
        }
        sampler.take(gateway, None)
    }

    /// Its boards' names, in its order.
    pub fn boards(&self) -> impl Iterator<Item = &str> {
        self.boards.iter().map(|board| board.name.as_str())
    }

    /// When its reading began. None for a file that does not say.
    pub fn taken(&self) -> Option<SystemTime> {
        self.taken
    }

    /// For people: what its boards have that it does not hold, in a line for each kind of board.
    pub fn left_out(&self) -> Vec<String> {
        let unsaid = "the file does not say, but no snapshot holds ports or write-only registers, and few hold blocks";
        summarise(self.boards.iter().map(|board| board.left_out.as_deref().unwrap_or(unsaid)))
    }

    /// Each board's name, each of its registers' names, and what was read there.
    pub fn readings(&self) -> impl Iterator<Item = (&str, &str, &Reading)> {
        self.readings_with_meanings().map(|(board, register, reading, _)| (board, register, reading))
    }

    /// The same, with the formula, unit, names and limits of those registers that have any. A file does not keep them.
    pub fn readings_with_meanings(&self) -> impl Iterator<Item = (&str, &str, &Reading, Option<&Meaning>)> {
        self.boards.iter().flat_map(|board| {
            board.entries.iter().map(|it| (board.name.as_str(), &*it.register, &it.reading, it.meaning.as_deref()))
        })
    }

    /// What differs in a newer snapshot, what only one of the two has, and what a silent board kept from being compared.
    pub fn diff(&self, newer: &Snapshot) -> Vec<Difference> {
        let mut newer_boards: HashMap<_, _> = newer.boards.iter().map(|board| (&board.name, &board.entries)).collect();
        let mut differences = Vec::new();
        for old in &self.boards {
            compare(&old.name, &old.entries, newer_boards.remove(&old.name).map_or(&[], |new| new), &mut differences);
        }
        for new in newer.boards.iter().filter(|new| newer_boards.contains_key(&new.name)) {
            compare(&new.name, &[], &new.entries, &mut differences);
        }
        differences
    }
}

fn compare(board: &str, old: &[Entry], new: &[Entry], differences: &mut Vec<Difference>) {
    let mut unmatched: HashMap<_, _> = new.iter().map(|entry| (&entry.register, entry)).collect();
    let mut note = |register: &str, old: Option<&Entry>, new: Option<&Entry>| {
        let [expected, found] = [old, new].map(|entry| entry.map_or(&Reading::Absent, |entry| &entry.reading));
        let is_state = old.into_iter().chain(new).all(|entry| entry.role != Role::Passing);
        if is_state && !expected.is_surely(found) {
            differences.push(Difference::new(board, register, expected.clone(), found.clone()));
        }
    };
    for entry in old {
        note(&entry.register, Some(entry), unmatched.remove(&entry.register));
    }
    for entry in new.iter().filter(|entry| unmatched.contains_key(&entry.register)) {
        note(&entry.register, None, Some(entry));
    }
}
