//! Which boards a name or pattern stands for.

use std::collections::BTreeSet;
use std::path::Path;

use crateway::{Board, Connections, Error, Table};

/// Every board that a plan can name: the ids of its connection file, and the URIs in its stages.
pub struct Roster {
    pub(crate) connections: Option<Connections>,
    names: BTreeSet<String>,
}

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

/// The files that a server's command line names.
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
        let table = self.table.map(|table| Table::load_with_registers(table, self.registers)).transpose()?;
        let mut boards = Vec::new();
        if is_uri(pattern) {
            if self.registers.is_some() && table.is_none() {
                return Err(Error::Input("a register file needs its table; give --table FILE".to_owned()));
            }
            boards.push(Board::new(pattern)?);
        } else {
            let cause = "is not a URI such as ipbusudp-2.0://HOST:50001; for an id, give --connections FILE";
            let path = self.connections.ok_or_else(|| Error::Input(format!("{pattern:?} {cause}")))?;
            let connections = Connections::load(path)?.with_registers(self.registers);
            let roster = Roster::new(Some(connections.clone()), std::iter::empty());
            for id in roster.matching(pattern).map_err(Error::Input)? {
                boards.push(Board::from_connections(&connections, &id)?);
            }
        }
        let Some(table) = table else { return Ok(boards) };
        Ok(boards.into_iter().map(|board| board.with_table(table.clone())).collect())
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
