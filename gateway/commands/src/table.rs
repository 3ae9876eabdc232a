//! `table dump`, `table devices` and `table check`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};
use crateway::{Connections, Limits, Meaning, Node, Permission, Table};
use crateway_text::printable;
use serde_json::json;

use crate::exit::{self, Exit, note};

#[derive(Subcommand)]
pub enum Command {
    /// Print every node of an address table as tab-separated values, with what its register file says
    Dump {
        #[command(flatten)]
        files: TableFiles,
        /// Print JSON, with tags, description, parameters and firmware info too
        #[arg(long)]
        json: bool,
    },
    /// Print the devices of a connection file, as tab-separated values
    Devices { file: PathBuf },
    /// Check a table's register file, and report overlapping nodes and endpoints that are too narrow
    Check(TableFiles),
}

#[derive(Args)]
pub struct TableFiles {
    file: PathBuf,
    /// A register file [default: $CRATEWAY_REGISTERS, or NAME.registers.toml beside NAME.xml]
    #[arg(long, value_name = "FILE")]
    registers: Option<PathBuf>,
}

impl TableFiles {
    fn load(&self) -> Result<Table> {
        Ok(Table::load_with_registers(&self.file, self.registers.as_deref())?)
    }
}

const COLUMNS: &str = "path\taddress\tmask\tmode\tsize\tpermission";
const COLUMNS_OF_MEANING: &str = "kind\tread_back\tformula\tunit\tnames\twarn\talarm";

pub fn run(command: &Command) -> Result<Exit> {
    match command {
        Command::Dump { files, json: true } => {
            let table = files.load()?;
            let objects = table.nodes().map(|node| object(&table, &node)).chain(chip_objects(&table));
            exit::print(|out| {
                serde::Serializer::collect_seq(&mut serde_json::Serializer::pretty(&mut *out), objects)?;
                writeln!(out)
            })?;
            Ok(Exit::Success)
        }
        Command::Dump { files, json: false } => dump(&files.load()?),
        Command::Devices { file } => {
            let connections = Connections::load(file)?;
            connections.warnings().iter().for_each(note);
            let rows = connections
                .devices()
                .map(|device| [device.id(), device.uri(), device.address_table()].map(printable).join("\t"));
            print_rows("id\turi\taddress_table", rows)
        }
        Command::Check(files) => {
            let table = files.load()?;
            let registers = table.register_file().map(|file| format!(" in the table or in {}", file.display()));
            let findings = crateway_table::check(&table);
            exit::print(|out| match findings.len() {
                0 => writeln!(
                    out,
                    "{} nodes, no faults found{}",
                    table.nodes().count(),
                    printable(&registers.unwrap_or_default())
                ),
                _ => findings.iter().try_for_each(|finding| writeln!(out, "{finding}")),
            })?;
            Ok(if findings.is_empty() { Exit::Success } else { Exit::Failed })
        }
    }
}

/// Without a register file, it has just the columns that uHAL knows.
fn dump(table: &Table) -> Result<Exit> {
    if table.register_file().is_none() {
        let mut rows: Vec<_> = table.nodes().map(|node| row(&node)).collect();
        rows.sort_unstable();
        return print_rows(COLUMNS, rows);
    }
    let with_meaning = |node: Node| {
        let permission = Some(node.permission()).filter(|_| node.has_words());
        format!("{}\t{}", row(&node), cells_of(&table.meaning_of(&node), permission))
    };
    let mut rows: Vec<_> = table.nodes().map(with_meaning).collect();
    rows.sort_unstable();
    for (name, number, meaning) in chip_registers(table) {
        let mask = u32::MAX >> (u32::BITS - meaning.bits);
        let cells = cells_of(meaning, Some(Permission::ReadWrite));
        rows.push(format!("{}\t{number:#010x}\t{mask:#010x}\tCHIP\t1\tREADWRITE\t{cells}", printable(&name)));
    }
    print_rows(&format!("{COLUMNS}\t{COLUMNS_OF_MEANING}"), rows)
}

/// Each with its full name and its number.
fn chip_registers(table: &Table) -> impl Iterator<Item = (String, u32, &Meaning)> {
    table.chips().iter().flat_map(|(chip, it)| {
        it.registers.iter().map(move |(name, it)| (format!("{chip}.{name}"), it.number, &it.meaning))
    })
}

/// A folder has no permission that counts, and no kind.
fn cells_of(meaning: &Meaning, permission: Option<Permission>) -> String {
    let limits = |limits: Limits| {
        let bounds = [("above", limits.above), ("below", limits.below)];
        let given: Vec<_> = bounds.into_iter().filter_map(|(side, bound)| Some(format!("{side} {}", bound?))).collect();
        given.join(", ")
    };
    let names: Vec<_> =
        meaning.names.iter().flat_map(|names| names.iter()).map(|(value, name)| format!("{value}={name}")).collect();
    let cells = [
        permission.map(|permission| meaning.kind_with(permission).to_string()).unwrap_or_default(),
        meaning.read_back.as_ref().map(|it| it.path.to_string()).unwrap_or_default(),
        meaning.formula.as_ref().map(ToString::to_string).unwrap_or_default(),
        meaning.unit.as_deref().unwrap_or_default().to_owned(),
        names.join(", "),
        limits(meaning.warn),
        limits(meaning.alarm),
    ];
    cells.map(|cell| printable(&cell).into_owned()).join("\t")
}

fn add_meaning(object: &mut serde_json::Value, meaning: &Meaning, permission: Option<Permission>) {
    object["kind"] = permission.map(|permission| meaning.kind_with(permission).to_string()).into();
    object["read_back"] = meaning.read_back.as_ref().map(|it| &*it.path).into();
    object["formula"] = meaning.formula.as_ref().map(ToString::to_string).into();
    object["unit"] = meaning.unit.as_deref().into();
    object["signed"] = meaning.is_signed.into();
    object["names"] = json!(meaning.names.as_deref());
    object["warn"] = json!(meaning.warn);
    object["alarm"] = json!(meaning.alarm);
}

fn chip_objects(table: &Table) -> impl Iterator<Item = serde_json::Value> {
    chip_registers(table).map(|(name, number, meaning)| {
        let mut object = json!({ "path": name, "address": number, "mode": "CHIP", "value_bytes": meaning.bits / 8 });
        add_meaning(&mut object, meaning, Some(Permission::ReadWrite));
        object
    })
}

fn row(node: &Node) -> String {
    let path = printable(node.path());
    let address = node.address();
    let mask = node.mask();
    format!("{path}\t{address:#010x}\t{mask:#010x}\t{}\t{}\t{}", node.mode(), node.size(), node.permission())
}

fn object(table: &Table, node: &Node) -> serde_json::Value {
    let mut object = json!({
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
    });
    add_meaning(&mut object, &table.meaning_of(node), Some(node.permission()).filter(|_| node.has_words()));
    object
}

fn print_rows(header: &str, rows: impl IntoIterator<Item = String>) -> Result<Exit> {
    exit::print(|out| {
        writeln!(out, "{header}").and_then(|()| rows.into_iter().try_for_each(|row| writeln!(out, "{row}")))
    })?;
    Ok(Exit::Success)
}
