//! Entries as text, JSON or CSV, with the names of their boards and registers.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, BufWriter, Stdout, Write};

use crateway::Board;
use crateway_journal::{Entry, Kind};
use crateway_plan::is_uri;
use crateway_proto::describe::Touch;
use crateway_proto::target::Target;
use crateway_text::{cell, printable};
use serde_json::{Value, json};

use crate::register_names::Names;

/// The columns of a CSV file whose numbers are not decimal.
const HEXADECIMAL: [&str; 5] = ["address", "mask", "value", "before", "checksum"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Text,
    Json,
    Csv,
}

/// The names that go with one journal.
pub struct Labels {
    /// Only if there are several.
    gateway: Option<String>,
    boards: HashMap<Target, Board>,
    /// The gateway's own, by URI.
    ids: BTreeMap<String, String>,
    registers: HashMap<Target, Names>,
}

impl Labels {
    pub fn new<'b>(
        gateway: Option<String>,
        boards: impl Iterator<Item = &'b Board>,
        ids: BTreeMap<String, String>,
    ) -> Labels {
        let mut known = HashMap::new();
        for board in boards {
            known.entry(board.target_at_gateway()).or_insert_with(|| board.clone());
        }
        Labels { gateway, boards: known, ids, registers: HashMap::new() }
    }

    fn board(&self, target: Target) -> String {
        let id = self.boards.get(&target).map(Board::name).filter(|name| !is_uri(name));
        let uri = target.to_string();
        id.or(self.ids.get(&uri).map(String::as_str)).map_or(uri.clone(), str::to_owned)
    }

    fn register(&mut self, entry: &Entry) -> Option<String> {
        let board = self.boards.get(&entry.board?).filter(|_| entry.kind != Kind::WriteConfiguration)?;
        let table = board.table()?;
        let names = self.registers.entry(entry.board?).or_insert_with(|| Names::of(table));
        names.at(entry.address?, Touch::Changes(entry.mask.unwrap_or(u32::MAX)), board.address_step())
    }
}

pub struct Printer {
    form: Form,
    /// For each journal.
    labels: Vec<Labels>,
    out: BufWriter<Stdout>,
}

impl Printer {
    pub fn new(form: Form, labels: Vec<Labels>) -> Printer {
        Printer { form, labels, out: BufWriter::new(io::stdout()) }
    }

    pub fn begin(&mut self) -> io::Result<()> {
        if self.form != Form::Csv {
            return Ok(());
        }
        let columns = fields(&Entry::default(), None, None, None).map(|(column, _)| column);
        writeln!(self.out, "{}", columns.join(","))
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }

    pub fn print(&mut self, journal: usize, entry: &Entry) -> io::Result<()> {
        let labels = &mut self.labels[journal];
        let board = entry.board.map(|board| labels.board(board));
        let register = labels.register(entry);
        let gateway = labels.gateway.as_deref();
        match self.form {
            Form::Text => {
                let place: String = [gateway, board.as_deref()].iter().flatten().map(|it| format!(" {it}")).collect();
                let (time, deed) = (time_of(entry), in_words(entry, register));
                let line = format!("{time}{place} {deed}  [{}; {}]", entry.user, entry.program);
                writeln!(self.out, "{}", printable(&line))
            }
            Form::Json => writeln!(self.out, "{}", Value::from_iter(fields(entry, gateway, board, register))),
            Form::Csv => {
                let cells = fields(entry, gateway, board, register).map(|(column, value)| cell_of(column, &value));
                let mut row = csv::WriterBuilder::new().buffer_capacity(256).from_writer(Vec::new());
                row.write_record(cells)?;
                self.out.write_all(&row.into_inner().map_err(|error| error.into_error())?)
            }
        }
    }
}

/// The columns of a CSV file and the keys of a JSON line, in their order, each with its value.
fn fields(
    entry: &Entry,
    gateway: Option<&str>,
    board: Option<String>,
    register: Option<String>,
) -> [(&'static str, Value); 17] {
    [
        ("number", json!(entry.number)),
        ("time", json!(time_of(entry))),
        ("gateway", json!(gateway)),
        ("kind", json!(entry.kind)),
        ("user", json!(entry.user)),
        ("program", json!(entry.program)),
        ("board", json!(board)),
        ("register", json!(register)),
        ("address", json!(entry.address)),
        ("count", json!(entry.count)),
        ("mask", json!(entry.mask)),
        ("value", json!(entry.value)),
        ("before", json!(entry.before)),
        ("checksum", json!(entry.checksum)),
        ("outcome", json!(entry.outcome)),
        ("cause", json!(entry.cause)),
        ("detail", json!(entry.detail)),
    ]
}

fn time_of(entry: &Entry) -> String {
    humantime::format_rfc3339_micros(entry.system_time()).to_string()
}

fn cell_of(column: &str, value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(time) if column == "time" => time.clone(),
        // It is neither a formula to a spreadsheet, nor a command to a terminal.
        Value::String(text) => cell::guarded(&printable(text)).into_owned(),
        _ if let Some(number) = value.as_u64().filter(|_| HEXADECIMAL.contains(&column)) => format!("{number:#x}"),
        _ => value.to_string(),
    }
}

fn in_words(entry: &Entry, register: Option<String>) -> String {
    let mut text = <&str>::from(entry.kind).to_owned();
    match (register, entry.address) {
        (Some(register), Some(address)) => text += &format!(" {register} ({address:#010x})"),
        (None, Some(address)) => text += &format!(" {address:#010x}"),
        (_, None) => {}
    }
    if let Some(value) = entry.value {
        text += &format!(" = {value:#010x}");
    }
    if let Some(before) = entry.before {
        text += &format!(", was {before:#010x}");
    }
    if let Some((words, checksum)) = entry.count.zip(entry.checksum) {
        text += &format!(", {words} words, CRC-32 {checksum:08x}");
    }
    if let Some(detail) = &entry.detail {
        text += &format!("{} {detail}", if entry.address.is_some() { "," } else { ":" });
    }
    match (&entry.outcome, &entry.cause) {
        (Some(outcome), Some(cause)) => format!("{text}: {outcome} ({cause})"),
        (Some(outcome), None) => format!("{text}: {outcome}"),
        (None, _) => text,
    }
}
