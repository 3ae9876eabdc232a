//! `table dump`, `table devices` and `table check`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use crateway::{Connections, Node, Table};
use crateway_text::printable;

use crate::exit::{self, Exit, note};

#[derive(Subcommand)]
pub enum Command {
    /// Print every node of an address table, as tab-separated values
    Dump {
        file: PathBuf,
        /// Print JSON, with tags, description, parameters and firmware info too
        #[arg(long)]
        json: bool,
    },
    /// Print the devices of a connection file, as tab-separated values
    Devices { file: PathBuf },
    /// Report overlapping nodes, and endpoints that are too narrow
    Check { file: PathBuf },
}

pub fn run(command: &Command) -> Result<Exit> {
    match command {
        Command::Dump { file, json: true } => {
            let table = Table::load(file)?;
            exit::print(|out| {
                let mut serializer = serde_json::Serializer::pretty(&mut *out);
                serde::Serializer::collect_seq(&mut serializer, table.nodes().map(|node| object(&node)))?;
                writeln!(out)
            })?;
            Ok(Exit::Success)
        }
        Command::Dump { file, json: false } => {
            let mut rows: Vec<_> = Table::load(file)?.nodes().map(|node| row(&node)).collect();
            rows.sort_unstable();
            print_rows("path\taddress\tmask\tmode\tsize\tpermission", rows)
        }
        Command::Devices { file } => {
            let connections = Connections::load(file)?;
            connections.warnings().iter().for_each(note);
            let rows = connections
                .devices()
                .map(|device| [device.id(), device.uri(), device.address_table()].map(printable).join("\t"));
            print_rows("id\turi\taddress_table", rows)
        }
        Command::Check { file } => {
            let table = Table::load(file)?;
            let findings = crateway_table::check(&table);
            exit::print(|out| match findings.len() {
                0 => writeln!(out, "{} nodes, no faults found", table.nodes().count()),
                _ => findings.iter().try_for_each(|finding| writeln!(out, "{finding}")),
            })?;
            Ok(if findings.is_empty() { Exit::Success } else { Exit::Failed })
        }
    }
}

fn row(node: &Node) -> String {
    let path = printable(node.path());
    let address = node.address();
    let mask = node.mask();
    format!("{path}\t{address:#010x}\t{mask:#010x}\t{}\t{}\t{}", node.mode(), node.size(), node.permission())
}

fn object(node: &Node) -> serde_json::Value {
    serde_json::json!({
        "path": node.path(),
        "address": node.address(),
        "mask": node.mask(),
        "mode": node.mode().to_string(),
        "size": node.size(),
        "permission": node.permission().to_string(),
        "tags": node.tags(),
        "description": node.description(),
        "parameters": node.parameters(),
        "firmware_info": node.firmware_info(),
    })
}

fn print_rows(header: &str, rows: impl IntoIterator<Item = String>) -> Result<Exit> {
    exit::print(|out| {
        writeln!(out, "{header}").and_then(|()| rows.into_iter().try_for_each(|row| writeln!(out, "{row}")))
    })?;
    Ok(Exit::Success)
}
