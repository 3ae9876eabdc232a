//! The flags that name boards and their registers.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use crateway::{Board, Connections, Table};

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
    #[arg(long, value_name = "FILE")]
    connections: Option<PathBuf>,
    /// A uHAL address table or LiteX's csr.csv or csr.json, for registers named by name
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,
}

impl BoardArguments {
    pub fn board(&self) -> Result<Board> {
        Ok(self.naming.boards(std::slice::from_ref(&self.board))?.swap_remove(0))
    }
}

impl Naming {
    pub fn boards(&self, names: &[String]) -> Result<Vec<Board>> {
        let is_uri = |name: &String| name.contains("://");
        let connections =
            self.connections.as_ref().filter(|_| !names.iter().all(is_uri)).map(Connections::load).transpose()?;
        let table = self.table.as_ref().map(Table::load).transpose()?;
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
