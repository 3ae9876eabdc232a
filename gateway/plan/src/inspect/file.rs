//! A snapshot as CSV. Its fourth column says whether `apply` may write a row back, or why it has no value.

use std::collections::{HashMap, HashSet};
use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;
use std::sync::Arc;

use crateway::FileError;
use crateway_text::cell::{guarded, unguarded};
use crateway_text::{Row, Sheet, parse_wide, read_text};

use super::catalog::Role;
use super::reading::Reading;
use super::room::Room;
use super::snapshot::{Entry, Snapshot};
use crate::report::Value;
use crate::settings::{PORT, READ_ONLY, SNAPSHOT_COLUMN, WRITABLE};

const COLUMNS: [&str; 4] = ["board", "register", "value", SNAPSHOT_COLUMN];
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
        match Sheet::find(path, &crateway_text::decode(&start), &COLUMNS) {
            Ok(_) => Ok(()),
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
        let mut writer = csv::Writer::from_writer(BufWriter::with_capacity(64 << 10, out));
        writer.write_record(COLUMNS)?;
        let mut value = String::new();
        for (board, entries) in &self.boards {
            let board = guarded(board);
            for entry in entries {
                value.clear();
                let state = match &entry.reading {
                    Reading::Value(_) => {
                        write!(value, "{}", entry.reading).map_err(io::Error::other)?;
                        match entry.role {
                            Role::Writable => WRITABLE,
                            Role::ReadOnly => READ_ONLY,
                            Role::Port => PORT,
                        }
                        .into()
                    }
                    Reading::Unread(_) if entry.role == Role::Port => PORT.into(),
                    Reading::Unread(cause) => guarded(cause),
                    Reading::Absent => continue,
                };
                writer.write_record([&*board, &guarded(&entry.register), &value, &state])?;
            }
        }
        writer.flush()
    }

    /// Also one that a spreadsheet has saved again, and any other file with the columns board, register and value.
    pub fn load(path: impl AsRef<Path>) -> Result<Snapshot, FileError> {
        let path = path.as_ref();
        let room = Room::available();
        let text = read_text(path, MAX_FILE_BYTES.min(room.bytes / 4))?;
        let sheet = Sheet::find(path, &text, &COLUMNS[..3])?;
        sheet.refuse_other_columns(&COLUMNS)?;
        let mut snapshot = Snapshot::default();
        let mut places: HashMap<String, usize> = HashMap::new();
        let mut numbers: HashMap<Arc<str>, u32> = HashMap::new();
        let mut seen = HashSet::new();
        for row in sheet.rows() {
            let row = row?;
            let board = unguarded(sheet.needed(&row, "board")?);
            let name = unguarded(sheet.needed(&row, "register")?);
            if !places.contains_key(board) {
                places.insert(board.to_owned(), snapshot.boards.len());
                snapshot.boards.push((board.to_owned(), Vec::new()));
            }
            let known = numbers.get_key_value(name).map(|(name, &number)| (name.clone(), number));
            let (register, number) = known.unwrap_or_else(|| (name.into(), numbers.len() as u32));
            numbers.entry(register.clone()).or_insert(number);
            if !seen.insert((places[board] as u32, number)) {
                return Err(sheet.fault(&row, format!("{name:?} of {board:?} is there twice")));
            }
            room.check(seen.len(), numbers.len()).map_err(|cause| sheet.fault(&row, cause))?;
            snapshot.boards[places[board]].1.push(entry_in(&sheet, &row, register)?);
        }
        if seen.is_empty() { Err(FileError::of(path, "it has no rows")) } else { Ok(snapshot) }
    }
}

fn entry_in(sheet: &Sheet, row: &Row, register: Arc<str>) -> Result<Entry, FileError> {
    let cell = |heading| sheet.column(heading).map_or("", |column| row.cell(column));
    let state = unguarded(cell(SNAPSHOT_COLUMN)).to_lowercase();
    let role = match state.as_str() {
        READ_ONLY => Role::ReadOnly,
        PORT => Role::Port,
        _ => Role::Writable,
    };
    let reading = match cell("value") {
        "" if !["", WRITABLE, READ_ONLY].contains(&state.as_str()) => Reading::Unread(state.into()),
        text => {
            let number = parse_wide(text).or_else(|_| sheet.number::<u128>(row, "value").map(Into::into))?;
            Reading::Value(Value::of(&number))
        }
    };
    Ok(Entry { register, reading, role })
}
