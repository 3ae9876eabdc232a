//! `read` over many boards and registers.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use crateway::{Board, Meaning};
use crateway_plan::{Reading, Sampler, Snapshot, SnapshotOptions};
use serde_json::json;

use super::differences::value_json;
use super::snapshot::note_unread;
use crate::columns::print_table;
use crate::exit::{self, Exit};
use crate::session::{Session, note_unreachable};

/// With more registers than this, each value gets a row of its own.
const MOST_COLUMNS: usize = 8;

#[derive(Clone, Copy)]
pub enum Form {
    /// Of one register.
    Value,
    Table,
    Csv,
    Json,
}

pub struct Order<'a> {
    pub boards: &'a [Board],
    pub register: &'a str,
    pub timeout: Option<Duration>,
    pub form: Form,
    /// Converted values are shown, where a register has them.
    pub in_units: bool,
}

pub fn read(order: &Order, socket: Option<&Path>) -> Result<Exit> {
    let mut options = SnapshotOptions::default();
    options.only = vec![order.register.to_owned()];
    let sampler = Sampler::for_showing(order.boards, &options)?;
    let mut gateway = Session::open(socket, order.boards)?.gateway;
    let snapshot = sampler.take(&mut gateway, order.timeout)?;
    note_unreachable(&mut gateway);
    let show = |reading: &Reading, meaning: Option<&Meaning>| match meaning.zip(reading.raw()) {
        Some((meaning, raw)) if order.in_units => meaning.show(raw),
        _ => reading.to_string(),
    };
    exit::print(|out| match order.form {
        Form::Value => values(&snapshot, order, out),
        Form::Table => table(&snapshot, show, out),
        Form::Csv => snapshot.write_csv(out),
        Form::Json => {
            let rows = snapshot.readings_with_meanings().map(|(board, register, reading, meaning)| {
let mut row = json!({ "board": board, "register": register, "value": value_json(reading), "cause": reading.cause() });
if let Some((meaning, raw)) = meaning.zip(reading.raw()).filter(|_| order.in_units) {
row["converted"] = meaning.convert(raw).into();
row["unit"] = meaning.unit.as_deref().into();
row["name"] = meaning.name_of(raw).into();
row["severity"] = meaning.severity(raw).to_string().into();
}
row
});
            serde::Serializer::collect_seq(&mut serde_json::Serializer::pretty(&mut *out), rows)?;
            writeln!(out)
        }
    })?;
    Ok(note_unread(&snapshot))
}

/// As `read` prints those of one board: each value, and then its name unless that is the one asked for.
fn values(snapshot: &Snapshot, order: &Order, out: &mut impl Write) -> io::Result<()> {
    for (_, register, reading, meaning) in snapshot.readings_with_meanings() {
        let Some(number) = reading.number() else { continue };
        let value = match meaning.zip(reading.raw()) {
            Some((meaning, raw)) if order.in_units => meaning.show(raw),
            _ => format!("{number:#010x}"),
        };
        let line = if register == order.register { value } else { format!("{value} {register}") };
        writeln!(out, "{}", crateway_text::printable(&line))?;
    }
    Ok(())
}

fn table(
    snapshot: &Snapshot,
    show: impl Fn(&Reading, Option<&Meaning>) -> String,
    out: &mut impl Write,
) -> io::Result<()> {
    let mut registers = Vec::new();
    for (_, register, _) in snapshot.readings() {
        if registers.len() > MOST_COLUMNS {
            break;
        }
        if !registers.contains(&register) {
            registers.push(register);
        }
    }
    if registers.len() > MOST_COLUMNS {
        let rows = snapshot
            .readings_with_meanings()
            .map(|(board, register, it, meaning)| vec![board.into(), register.into(), show(it, meaning)]);
        return print_table(out, ["BOARD", "REGISTER", "VALUE"].map(str::to_owned).into(), rows);
    }
    let cells: HashMap<_, _> = snapshot
        .readings_with_meanings()
        .map(|(board, register, it, meaning)| ((board, register), show(it, meaning)))
        .collect();
    let row = |board: &str| {
        let cell = |&register: &&str| cells.get(&(board, register)).map_or("-".to_owned(), ToString::to_string);
        [board.to_owned()].into_iter().chain(registers.iter().map(cell)).collect()
    };
    let heading = ["BOARD"].iter().chain(&registers).map(ToString::to_string).collect();
    print_table(out, heading, snapshot.boards().map(row))
}
