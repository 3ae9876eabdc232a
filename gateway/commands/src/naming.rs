//! The flags that name boards and their registers.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use crateway::Board;
use crateway_plan::Sources;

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
    #[arg(long, global = true, value_name = "FILE", env = "CRATEWAY_CONNECTIONS")]
    connections: Option<PathBuf>,
    /// A uHAL address table or LiteX's csr.csv or csr.json, for registers named by name
    #[arg(long, global = true, value_name = "FILE")]
    table: Option<PathBuf>,
    /// A register file, which says what the registers mean [default: $CRATEWAY_REGISTERS, or NAME.registers.toml beside NAME.xml]
    #[arg(long = "registers", global = true, value_name = "FILE")]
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

impl Naming {
    pub fn connection_file(&self) -> Option<&Path> {
        self.connections.as_deref()
    }

    fn sources(&self) -> Sources<'_> {
        Sources {
            connections: self.connection_file(),
            table: self.table.as_deref(),
            registers: self.register_file.as_deref(),
        }
    }

    /// Each board once.
    pub fn matching(&self, patterns: &[String]) -> Result<Vec<Board>> {
        Ok(self.sources().matching(patterns)?)
    }

    pub fn boards(&self, names: &[String]) -> Result<Vec<Board>> {
        Ok(self.sources().named(names)?)
    }
}
