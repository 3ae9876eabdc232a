//! The flags that name boards and their registers.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use crateway::{Board, Connections, Table};
use crateway_plan::Roster;

use crate::exit::bad_input;

#[derive(Args)]
pub struct BoardArguments {
    /// A URI, such as ipbusudp-2.0://HOST:50001, or an id from the connection file
    board: String,
    #[command(flatten)]
    naming: Naming,
}

#[derive(Args)]
pub struct Naming {
    /// A uHAL connection file, for boards named by id
    #[arg(long, value_name = "FILE", env = "CRATEWAY_CONNECTIONS")]
    connections: Option<PathBuf>,
    /// A uHAL address table or LiteX's csr.csv or csr.json, for registers named by name
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,
    /// A register file, which says what the registers mean [default: $CRATEWAY_REGISTERS, or NAME.registers.toml beside NAME.xml]
    #[arg(long = "registers", value_name = "FILE")]
    register_file: Option<PathBuf>,
}

impl BoardArguments {
    /// All that it stands for, if it is a pattern.
    pub fn matching(&self) -> Result<Vec<Board>> {
        self.naming.matching(std::slice::from_ref(&self.board))
    }

    pub fn is(&self, board: &Board) -> bool {
        self.board == board.name()
    }

    pub fn board(&self) -> Result<Board> {
        Ok(self.naming.boards(std::slice::from_ref(&self.board))?.swap_remove(0))
    }
}

fn is_uri(name: &str) -> bool {
    name.contains("://")
}

impl Naming {
    pub fn connection_file(&self) -> Option<&Path> {
        self.connections.as_deref()
    }

    fn connections_for(&self, names: &[String]) -> Result<Option<Connections>> {
        let is_needed = !names.iter().all(|name| is_uri(name));
        let connections = self.connections.as_ref().filter(|_| is_needed).map(Connections::load).transpose()?;
        Ok(connections.map(|connections| connections.with_registers(self.register_file.as_deref())))
    }

    /// Each board once.
    pub fn matching(&self, patterns: &[String]) -> Result<Vec<Board>> {
        let connections = self.connections_for(patterns)?;
        let roster = Roster::new(connections.clone(), std::iter::empty());
        let mut names = Vec::new();
        for pattern in patterns {
            if connections.is_some() && !is_uri(pattern) && pattern.contains(['*', '?', '[']) {
                names.extend(roster.matching(pattern).map_err(bad_input)?)
            } else {
                names.push(pattern.clone())
            }
        }
        let mut seen = HashSet::new();
        names.retain(|name| seen.insert(name.clone()));
        self.open(&names, connections)
    }

    pub fn boards(&self, names: &[String]) -> Result<Vec<Board>> {
        self.open(names, self.connections_for(names)?)
    }

    fn open(&self, names: &[String], connections: Option<Connections>) -> Result<Vec<Board>> {
        let load = |table| Table::load_with_registers(table, self.register_file.as_deref());
        let table = self.table.as_ref().map(load).transpose()?;
        if self.register_file.is_some() && table.is_none() && connections.is_none() {
            return Err(bad_input("a register file needs its table; give --table FILE"));
        }
        let board = |name: &String| {
            let board = match &connections {
                _ if is_uri(name) => Board::new(name)?,
                Some(connections) => Board::from_connections(connections, name)?,
                None => {
                    let cause = "is not a URI such as ipbusudp-2.0://HOST:50001; for an id, give --connections FILE";
                    return Err(bad_input(format!("{name:?} {cause}")));
                }
            };
            Ok(table.iter().cloned().fold(board, Board::with_table))
        };
        names.iter().map(board).collect()
    }
}
