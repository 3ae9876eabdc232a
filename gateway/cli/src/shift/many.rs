//! `read` over many boards and registers.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use crateway::Board;
use crateway_plan::{Sampler, Snapshot, SnapshotOptions};
use serde_json::json;

use super::differences::value_json;
use super::snapshot::note_unread;
use crate::columns::print_table;
use crate::exit::{self, Exit};
use crate::session::Session;

/// With more registers than this, each value gets a row of its own.
const MOST_COLUMNS: usize = 8;

#[derive(Clone, Copy)]
pub enum Form {
    Table,
    Csv,
    Json,
}

pub fn read(
    boards: &[Board],
    registers: Vec<String>,
    timeout: Option<Duration>,
    form: Form,
    socket: Option<&Path>,
) -> Result<Exit> {
    let mut options = SnapshotOptions::default();
    options.only = registers;
    let sampler = Sampler::new(boards, &options)?;
    let snapshot = sampler.take(&mut Session::open(socket, boards)?.gateway, timeout)?;
    exit::print(|out| match form {
        Form::Table => table(&snapshot, out),
        Form::Csv => snapshot.write_csv(out),
        Form::Json => {
            let rows = snapshot.readings().map(|(board, register, reading)| {
                json!({ "board": board, "register": register, "value": value_json(reading), "cause": reading.cause() })
            });
            serde::Serializer::collect_seq(&mut serde_json::Serializer::pretty(&mut *out), rows)?;
            writeln!(out)
        }
    })?;
    Ok(note_unread(&snapshot))
}

fn table(snapshot: &Snapshot, out: &mut impl Write) -> io::Result<()> {
    let mut registers = Vec::new();
    for (_, register, _) in snapshot.readings() {
        if registers.len() > MOST_COLUMNS {
            break;
        }
        registers.extend((!registers.contains(&register)).then_some(register));
    }
    if registers.len() > MOST_COLUMNS {
        let rows = snapshot.readings().map(|(board, register, it)| vec![board.into(), register.into(), it.to_string()]);
        return print_table(out, ["BOARD", "REGISTER", "VALUE"].map(str::to_owned).into(), rows);
    }
    let cells: HashMap<_, _> = snapshot.readings().map(|(board, register, it)| ((board, register), it)).collect();
    let row = |board: &str| {
        let cell = |&register: &&str| cells.get(&(board, register)).map_or("-".to_owned(), ToString::to_string);
        [board.to_owned()].into_iter().chain(registers.iter().map(cell)).collect()
    };
    let heading = ["BOARD"].iter().chain(&registers).map(ToString::to_string).collect();
    print_table(out, heading, snapshot.boards().map(row))
}
