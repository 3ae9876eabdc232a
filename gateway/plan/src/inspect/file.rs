//! A snapshot as CSV. Its fourth column says whether a row may be written back, or why it has no value. The last two
//! are filled in on each board's first row.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;
use std::sync::Arc;

use crateway::FileError;
use crateway_text::cell::{guarded, unguarded};
use crateway_text::{Row, Sheet, parse_wide, read_text};

use rustc_hash::{FxHashMap, FxHashSet};

use super::catalog::Role;
use super::reading::Reading;
use super::room::Room;
use super::snapshot::{BoardEntries, Entry, Snapshot};
use crate::report::Value;
use crate::settings::SNAPSHOT_COLUMN;

const COLUMNS: [&str; 6] = ["board", "register", "value", SNAPSHOT_COLUMN, "taken", "left_out"];
const WRITABLE: &str = "writable";
const READ_ONLY: &str = "read-only";
const PORT: &str = "port";
const MAX_FILE_BYTES: u64 = 1 << 30;
/// The header row is within so many.
const HEADER_BYTES: u64 = 64 << 10;

impl Snapshot {
    /// An error if the file holds anything but a snapshot.
    pub fn check_may_replace(path: impl AsRef<Path>) -> Result<(), FileError> {
        let path = path.as_ref();
        if !path.metadata().is_ok_and(|found| found.is_file() && found.len() > 0) {
            return Ok(());
        }
        let mut start = Vec::new();
        File::open(path)
            .and_then(|file| file.take(HEADER_BYTES).read_to_end(&mut start))
            .map_err(|error| FileError::of(path, error))?;
        match crateway_text::decode(path, &start, "utf-8")
            .and_then(|text| Sheet::find(path, &text, &COLUMNS[..4]).map(drop))
        {
            Ok(()) => Ok(()),
            Err(_) => {
                Err(FileError::of(path, "it is there, and is no snapshot, so it is not replaced; name a new file"))
            }
        }
    }

    /// As `crateway snapshot` saves it. Only an older snapshot is replaced, and only once the new one is whole.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), FileError> {
        let path = path.as_ref();
        Snapshot::check_may_replace(path)?;
        let write = || {
            // A device or a pipe must stay what it is.
            if path.metadata().is_ok_and(|found| !found.is_file()) {
                return self.write_csv(File::create(path)?);
            }
            let mut file = atomic_write_file::AtomicWriteFile::open(path)?;
            self.write_csv(&mut file).and_then(|()| file.commit())
        };
        write().map_err(|error| FileError::of(path, error))
    }

    #[doc(hidden)]
    pub fn write_csv(&self, out: impl Write) -> io::Result<()> {
        let mut out = BufWriter::with_capacity(64 << 10, out);
        writeln!(out, "{}", COLUMNS.join(","))?;
        let taken = self.taken.map(|time| humantime::format_rfc3339_seconds(time).to_string()).unwrap_or_default();
        let mut row = RowBuilder::default();
        for BoardEntries { name, entries, left_out } in &self.boards {
            row.bytes.clear();
            row.add_text(name);
            let board_bytes = row.bytes.len();
            let mut notes = Some(left_out.as_deref().unwrap_or_default());
            for entry in entries {
                row.bytes.truncate(board_bytes);
                row.add_text(&entry.register);
                match &entry.reading {
                    Reading::Value(Value::Word(word)) => row.add_word(*word),
                    Reading::Value(_) => write!(row.bytes, "{},", entry.reading)?,
                    Reading::Unread(_) => row.bytes.push(b','),
                    Reading::Absent => continue,
                }
                match &entry.reading {
                    Reading::Unread(cause) if entry.role != Role::Passing => row.add_text(cause),
                    _ => row.add_role(entry.role),
                }
                match notes.take() {
                    Some(left_out) => {
                        write!(row.bytes, "{taken},")?;
                        row.add_text(left_out);
                        row.bytes.pop();
                    }
                    None => row.bytes.push(b','),
                }
                row.bytes.push(b'\n');
                out.write_all(&row.bytes)?;
            }
        }
        out.flush()
    }

    /// Also one that a spreadsheet has saved again, and any other file with the columns board, register and value.
    pub fn load(path: impl AsRef<Path>) -> Result<Snapshot, FileError> {
        let path = path.as_ref();
        Snapshot::parse(path, &read_text(path, MAX_FILE_BYTES.min(Room::available().bytes / 4))?)
    }

    pub(crate) fn parse(path: &Path, text: &str) -> Result<Snapshot, FileError> {
        let room = Room::available();
        let sheet = Sheet::find(path, text, &COLUMNS[..3])?;
        let [_, _, value, state, taken, left_out] = COLUMNS.map(|heading| sheet.column(heading));
        // Under a misspelt heading, every row would count as writable.
        if state.is_none() {
            sheet.refuse_other_columns(&COLUMNS)?;
        }
        let mut snapshot = Snapshot { path: Some(path.to_owned()), ..Snapshot::default() };
        let mut places: HashMap<String, usize> = HashMap::new();
        let mut place = 0;
        let mut numbers: FxHashMap<Arc<str>, u32> = FxHashMap::default();
        let mut seen: Vec<FxHashSet<u32>> = Vec::new();
        for (count, row) in (1..).zip(sheet.rows()) {
            let row = row?;
            if state.is_some_and(|column| row.width() <= column) && text.ends_with(row.text) {
                let cause = "the file ends within this row, so it may have been cut short and its value be wrong";
                return Err(sheet.fault(&row, cause));
            }
            let cell = |column: Option<usize>| column.map_or("", |column| row.cell(column));
            let board = unguarded(sheet.needed(&row, "board")?);
            if snapshot.boards.get(place).is_none_or(|last| last.name != board) {
                place = *places.entry(board.to_owned()).or_insert(snapshot.boards.len());
            }
            if place == snapshot.boards.len() {
                snapshot.boards.push(BoardEntries { name: board.to_owned(), entries: Vec::new(), left_out: None });
                seen.push(FxHashSet::default());
            }
            let name = unguarded(sheet.needed(&row, "register")?);
            let (register, number) = match numbers.get_key_value(name) {
                Some((name, &number)) => (name.clone(), number),
                None => {
                    let (name, number) = (Arc::<str>::from(name), numbers.len() as u32);
                    numbers.insert(name.clone(), number);
                    (name, number)
                }
            };
            if !seen[place].insert(number) {
                return Err(sheet.fault(&row, format!("{name:?} of {board:?} is there twice")));
            }
            room.check(count, numbers.len()).map_err(|cause| sheet.fault(&row, cause))?;
            let (reading, role) = content_of(&sheet, &row, cell(value), unguarded(cell(state)))?;
            let entries = &mut snapshot.boards[place];
            entries.entries.push(Entry { register, reading, role, meaning: None, line: row.line as u32 });
            if !cell(left_out).is_empty() {
                entries.left_out = Some(unguarded(cell(left_out)).into());
            }
            // A spreadsheet may have turned it into a date of its own, which is then just not known.
            if snapshot.taken.is_none() && !cell(taken).is_empty() {
                snapshot.taken = humantime::parse_rfc3339_weak(&cell(taken).to_uppercase()).ok();
            }
        }
        if seen.is_empty() { Err(FileError::of(path, "it has no rows")) } else { Ok(snapshot) }
    }
}

fn name_of(role: Role) -> &'static str {
    match role {
        Role::Writable => WRITABLE,
        Role::ReadOnly => READ_ONLY,
        Role::Passing => PORT,
    }
}

/// Only the cells with text go through the CSV library. For whole rows it takes four times as long, and there may be millions.
#[derive(Default)]
struct RowBuilder {
    bytes: Vec<u8>,
    csv: csv_core::Writer,
}

/// Each cell is added with the comma after it.
impl RowBuilder {
    fn add_text(&mut self, text: &str) {
        let (text, start) = (guarded(text), self.bytes.len());
        // Every byte may be a quote, which is doubled. Two more go round the cell.
        self.bytes.resize(start + 2 * text.len() + 3, 0);
        let (_, _, cell_bytes) = self.csv.field(text.as_bytes(), &mut self.bytes[start..]);
        let (_, closing_bytes) = self.csv.delimiter(&mut self.bytes[start + cell_bytes..]);
        self.bytes.truncate(start + cell_bytes + closing_bytes);
    }

    /// As `{word:#x},` would, which takes much longer.
    fn add_word(&mut self, word: u32) {
        let digits = word.checked_ilog2().unwrap_or(0) / 4 + 1;
        self.bytes.extend_from_slice(b"0x");
        self.bytes.extend((0..digits).rev().map(|place| b"0123456789abcdef"[(word >> (4 * place)) as usize & 0xf]));
        self.bytes.push(b',');
    }

    /// No role's name needs quotes.
    fn add_role(&mut self, role: Role) {
        self.bytes.extend_from_slice(name_of(role).as_bytes());
        self.bytes.push(b',');
    }
}

fn content_of(sheet: &Sheet, row: &Row, value: &str, state: &str) -> Result<(Reading, Role), FileError> {
    let is_meant = |&role: &Role| name_of(role).eq_ignore_ascii_case(if state.is_empty() { WRITABLE } else { state });
    let role = [Role::Writable, Role::ReadOnly, Role::Passing].into_iter().find(is_meant);
    if value.is_empty() && role.is_none_or(|role| role == Role::Passing) {
        return Ok((Reading::Unread(state.to_lowercase().into()), role.unwrap_or(Role::Writable)));
    }
    let unknown =
        || sheet.fault(row, format!("the row has a value, so {state:?} must be {WRITABLE:?} or {READ_ONLY:?}"));
    let role = role.ok_or_else(unknown)?;
    // Nearly all are written so, and a snapshot has millions.
    let plain = value.strip_prefix("0x").filter(|digits| !digits.starts_with('+'));
    let value = match plain.and_then(|digits| u32::from_str_radix(digits, 16).ok()) {
        Some(word) => Value::Word(word),
        None => Value::of(&parse_wide(value).or_else(|_| sheet.number::<u128>(row, "value").map(Into::into))?),
    };
    Ok((Reading::Value(value), role))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_rows_and_those_that_need_quotes_or_guards_are_written_as_they_were_read() {
        let text = "board,register,value,state,taken,left_out\n\
            b0,first,0x0,writable,2030-01-31T03:00:00Z,'1 block (lut)\n\
            b0,ctrl.ram[5],0xfedcba98,read-only,,\n\
            b0,zero,0x0,writable,,\n\
            b0,short,0x10203,writable,,\n\
            b0,\"a,\"\"b\"\"\",0x1,writable,,\n\
            b0,'-minus,0x2,writable,,\n\
            b0,\"two\nlines\",0x5,writable,,\n\
            b0,Größe: a/b,0x6,writable,,\n\
            b0,wide,0x100000000,writable,,\n\
            b0,dead,,bus_error,,\n\
            \"b,1\",first,0x3,writable,2030-01-31T03:00:00Z,\n\
            \"b,1\",second,0x4,port,,\n"
            .replace("state", SNAPSHOT_COLUMN);
        let mut written = Vec::new();
        Snapshot::parse(Path::new("a.csv"), &text).unwrap().write_csv(&mut written).unwrap();
        assert_eq!(String::from_utf8(written).unwrap(), text);
    }
}
