//! Which boards a name or pattern stands for.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;

use crateway::{Board, Connections, Error, Table};

/// Every board that a plan can name: the ids of its connection file, and the URIs in its stages.
pub struct Roster {
    pub(crate) connections: Option<Connections>,
    names: BTreeSet<String>,
}

/// Any other name of a board is an id, or a pattern for ids.
pub fn is_uri(name: &str) -> bool {
    name.contains("://")
}

impl Roster {
    /// `uris` are the boards that have no id.
    pub fn new<'a>(connections: Option<Connections>, uris: impl Iterator<Item = &'a str>) -> Roster {
        let ids = connections.iter().flat_map(Connections::devices).map(|device| device.id().to_owned());
        let names = ids.chain(uris.map(str::to_owned)).collect();
        Roster { connections, names }
    }

    /// A pattern that matches nothing is a mistake, so it is an error.
    pub fn matching(&self, pattern: &str) -> Result<Vec<String>, String> {
        if self.names.contains(pattern) {
            return Ok(vec![pattern.to_owned()]);
        }
        // Matching time grows as a power of the number of stars.
        if pattern.matches('*').count() > 4 {
            return Err(format!("the pattern {pattern:?} has more than the limit of 4 stars"));
        }
        let glob =
            glob::Pattern::new(pattern).map_err(|error| format!("{pattern:?} is not a pattern: {}", error.msg))?;
        let names: Vec<_> = self.names.iter().filter(|name| glob.matches(name)).cloned().collect();
        if !names.is_empty() {
            return Ok(names);
        }
        let hint = match &self.connections {
            None => "; the plan names no connection file".to_owned(),
            Some(known) => known.nearest(pattern).map(|near| format!("; did you mean {near:?}?")).unwrap_or_default(),
        };
        Err(format!("no board matches {pattern:?}{hint}"))
    }
}

/// The files that a command line gives for naming boards and their registers.
#[derive(Clone, Copy)]
pub struct Sources<'a> {
    /// Needed for ids.
    pub connections: Option<&'a Path>,
    /// It replaces those of the connection file.
    pub table: Option<&'a Path>,
    /// It replaces the register files beside the tables.
    pub registers: Option<&'a Path>,
}

impl Sources<'_> {
    /// The boards that a URI, an id or a pattern stands for.
    pub fn boards(self, pattern: &str) -> Result<Vec<Board>, Error> {
        self.matching(&[pattern.to_owned()])
    }

    /// The same for several. Each board comes once.
    pub fn matching(self, patterns: &[String]) -> Result<Vec<Board>, Error> {
        let connections = self.connections_for(patterns)?;
        let roster = Roster::new(connections.clone(), std::iter::empty());
        let mut names = Vec::new();
        for pattern in patterns {
            if connections.is_some() && !is_uri(pattern) && pattern.contains(['*', '?', '[']) {
                names.extend(roster.matching(pattern).map_err(Error::Input)?)
            } else {
                names.push(pattern.clone())
            }
        }
        let mut seen = HashSet::new();
        names.retain(|name| seen.insert(name.clone()));
        self.open(&names, connections)
    }

    /// One board for each URI or id, in their order. None is taken for a pattern.
    pub fn named(self, names: &[String]) -> Result<Vec<Board>, Error> {
        self.open(names, self.connections_for(names)?)
    }

    /// The file is not read if all the names are URIs.
    fn connections_for(self, names: &[String]) -> Result<Option<Connections>, Error> {
        match self.connections {
            Some(path) if !names.iter().all(|name| is_uri(name)) => {
                Ok(Some(Connections::load(path)?.with_registers(self.registers)))
            }
            _ => Ok(None),
        }
    }

    fn open(self, names: &[String], connections: Option<Connections>) -> Result<Vec<Board>, Error> {
        let table = self.table.map(|table| Table::load_with_registers(table, self.registers)).transpose()?;
        if self.registers.is_some() && table.is_none() && connections.is_none() {
            return Err(Error::Input("a register file needs its table; give --table FILE".to_owned()));
        }
        let mut boards = Vec::new();
        for name in names {
            let mut board = if is_uri(name) {
                Board::new(name)?
            } else if let Some(connections) = &connections {
                Board::from_connections(connections, name)?
            } else {
                let cause = "is not a URI such as ipbusudp-2.0://HOST:50001; for an id, give --connections FILE";
                return Err(Error::Input(format!("{name:?} {cause}")));
            };
            if let Some(table) = &table {
                board = board.with_table(table.clone());
            }
            boards.push(board);
        }
        Ok(boards)
    }
}

/// Whatever is worked out from the table of one holds for the other.
pub fn is_alike(one: &Board, other: &Board) -> bool {
    let same_table = match (one.table(), other.table()) {
        (Some(one), Some(other)) => one.is_same(other),
        (one, other) => one.is_none() && other.is_none(),
    };
    same_table && one.protocol() == other.protocol()
}
