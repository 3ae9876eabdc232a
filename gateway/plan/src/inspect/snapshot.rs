//! The values of many boards' registers at one time.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crateway::{Board, Error, Gateway};

use super::catalog::{Catalog, Role};
use super::chooser::{Chooser, SnapshotOptions, address_of, ports_of};
use super::reading::{Difference, Reading};
use super::sweep::Sweep;
use crate::runner::{check_is_free, run_tasks};
use crate::select::is_alike;

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub register: Arc<str>,
    pub reading: Reading,
    pub role: Role,
}

/// The values of many boards' registers and fields, by name.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub(super) boards: Vec<(String, Vec<Entry>)>,
}

/// Boards and their chosen registers, looked up once for any number of snapshots.
#[derive(Debug)]
pub struct Sampler(Vec<(Board, Arc<Catalog>)>);

impl Sampler {
    /// Nothing is sent.
    pub fn new(boards: &[Board], options: &SnapshotOptions) -> Result<Sampler, Error> {
        let mut chooser = Chooser::new(options)?;
        let mut known: Vec<(&Board, Arc<Catalog>)> = Vec::new();
        let mut sampler = Sampler(Vec::new());
        let mut values = 0;
        for board in boards {
            let place = known.iter().position(|(other, _)| is_alike(board, other)).unwrap_or(known.len());
            if place == known.len() {
                known.push((board, Catalog::new(board, chooser.choose(board)?.into_iter()).into()));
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

    /// What has not been read within `timeout` is unread.
    pub fn take(&self, gateway: &mut Gateway, timeout: Option<Duration>) -> Result<Snapshot, Error> {
        check_is_free(gateway)?;
        let deadline = timeout.map(|timeout| Instant::now() + timeout);
        let mut sweeps: Vec<_> =
            self.0.iter().map(|(board, catalog)| Sweep::new(board, &catalog.stretches, deadline)).collect();
        run_tasks(gateway, &mut sweeps, |_| ControlFlow::Continue(()));
        let entries = |((board, catalog), sweep): (&(Board, Arc<Catalog>), Sweep)| {
            let entries = catalog.registers.iter().map(|register| Entry {
                register: register.name.clone(),
                reading: catalog.reading_of(register, &sweep.words),
                role: register.role,
            });
            (board.name().to_owned(), entries.collect())
        };
        Ok(Snapshot { boards: self.0.iter().zip(sweeps).map(entries).collect() })
    }
}

impl Snapshot {
    /// Reads all boards at once, and writes nothing. What cannot be read is recorded as such, and the rest goes on.
    /// The connection must have no job open.
    pub fn take(gateway: &mut Gateway, boards: &[Board], options: &SnapshotOptions) -> Result<Snapshot, Error> {
        Sampler::new(boards, options)?.take(gateway, None)
    }

    /// Reads the registers that this one has, from those of its boards that are given. Ports are left out.
    pub fn retake(&self, gateway: &mut Gateway, boards: &[Board]) -> Result<Snapshot, Error> {
        let by_name: HashMap<_, _> = boards.iter().map(|board| (board.name(), board)).collect();
        let mut sampler = Sampler(Vec::new());
        for (name, entries) in &self.boards {
            let Some(&board) = by_name.get(name.as_str()) else { continue };
            let names = || entries.iter().filter(|entry| entry.role != Role::Port).map(|entry| entry.register.clone());
            let fits = |(other, catalog): &&(Board, Arc<Catalog>)| {
                is_alike(board, other) && catalog.registers.iter().map(|it| it.name.clone()).eq(names())
            };
            let catalog = sampler.0.last().filter(fits).map(|(_, catalog)| catalog.clone()).unwrap_or_else(|| {
                // The file may not say so of a register that today's table makes a port.
                let ports = ports_of(board);
                let is_kept = |name: &Arc<str>| address_of(board, name).is_none_or(|at| !ports.contains(&at));
                Catalog::new(board, names().filter(is_kept)).into()
            });
            sampler.0.push((board.clone(), catalog));
        }
        sampler.take(gateway, None)
    }

    /// Its boards' names, in its order.
    #[doc(hidden)]
    pub fn boards(&self) -> impl Iterator<Item = &str> {
        self.boards.iter().map(|(name, _)| name.as_str())
    }

    /// Each board's name, each of its registers' names, and what was read there.
    pub fn readings(&self) -> impl Iterator<Item = (&str, &str, &Reading)> {
        let boards = self.boards.iter();
        boards.flat_map(|(board, entries)| entries.iter().map(|it| (board.as_str(), &*it.register, &it.reading)))
    }

    /// What differs in a newer snapshot, what only one of the two has, and what a silent board kept from being compared.
    pub fn diff(&self, newer: &Snapshot) -> Vec<Difference> {
        let mut newer_boards: HashMap<_, _> = newer.boards.iter().map(|(name, entries)| (name, entries)).collect();
        let mut differences = Vec::new();
        for (board, old) in &self.boards {
            compare(board, old, newer_boards.remove(board).map_or(&[], |new| new), &mut differences);
        }
        for (board, new) in newer.boards.iter().filter(|(board, _)| newer_boards.contains_key(board)) {
            compare(board, &[], new, &mut differences);
        }
        differences
    }
}

fn compare(board: &str, old: &[Entry], new: &[Entry], differences: &mut Vec<Difference>) {
    let mut unmatched: HashMap<_, _> = new.iter().map(|entry| (&entry.register, &entry.reading)).collect();
    let mut note = |entry: &Entry, expected: &Reading, found: &Reading| {
        differences.extend((entry.role != Role::Port && !expected.is_surely(found)).then(|| Difference {
            board: board.to_owned(),
            register: entry.register.to_string(),
            expected: expected.clone(),
            found: found.clone(),
            more_words: 0,
        }));
    };
    for entry in old {
        note(entry, &entry.reading, unmatched.remove(&entry.register).unwrap_or(&Reading::Absent));
    }
    for entry in new.iter().filter(|entry| unmatched.contains_key(&entry.register)) {
        note(entry, &Reading::Absent, &entry.reading);
    }
}
