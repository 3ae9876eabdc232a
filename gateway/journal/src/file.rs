//! The file's format, and opening it without changing one that is not ours to change.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags, ffi};

/// A change to the tables raises it, and needs a migration.
const VERSION: i32 = 1;
const APPLICATION_ID: i32 = i32::from_be_bytes(*b"CWJL");
/// A larger file would take too long to check at each start. Its damage shows when it is written or read.
const CHECKED_WHOLE_UP_TO: u64 = 16 << 20;
const WAIT_FOR_LOCK: Duration = Duration::from_secs(1);

/// The indexes begin with the segment, so that a commit touches only their newest pages, however many registers
/// there are. A search looks into each segment in turn.
pub(crate) const SEGMENT_ENTRIES: i64 = 1 << 16;

const TABLES: &str = "
    CREATE TABLE boards (id INTEGER PRIMARY KEY, uri TEXT NOT NULL UNIQUE);
    CREATE TABLE entries (
        number INTEGER PRIMARY KEY, segment INTEGER NOT NULL, time INTEGER NOT NULL, kind TEXT NOT NULL,
        board INTEGER REFERENCES boards, user TEXT NOT NULL, program TEXT NOT NULL,
        address INTEGER, last_address INTEGER, count INTEGER, mask INTEGER, value INTEGER, old_value INTEGER,
        checksum INTEGER, outcome TEXT, cause TEXT, detail TEXT);
    CREATE INDEX by_address ON entries (segment, board, address);
    CREATE INDEX blocks ON entries (segment, board) WHERE last_address > address;";

/// Why a journal cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// Trying again would not help, and could do harm.
    #[error("{0}; it is left as it is")]
    Unusable(String),
    /// Such as a full disk.
    #[error("{0}")]
    Passing(String),
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Fault {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown) | None => {
                Fault::Unusable(format!("it is damaged: {error}"))
            }
            Some(_) => Fault::Passing(error.to_string()),
        }
    }
}

/// Entries are numbered one by one. SQLite does not notice all damage to that, and a loop over them might never end.
pub(crate) fn check_numbers(are_sound: bool) -> rusqlite::Result<()> {
    if are_sound {
        return Ok(());
    }
    let cause = Some("the numbers of its entries are out of order".to_owned());
    Err(rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_CORRUPT), cause))
}

pub(crate) fn bytes_in(connection: &Connection) -> rusqlite::Result<i64> {
    let number = |query| connection.query_row(query, [], |row| row.get::<_, i64>(0));
    Ok(number("PRAGMA page_count")? * number("PRAGMA page_size")?)
}

fn open(path: &Path, access: OpenFlags) -> Result<Connection, Fault> {
    let connection = Connection::open_with_flags(path, access | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    connection.busy_timeout(WAIT_FOR_LOCK)?;
    Ok(connection)
}

/// False for a database with nothing in it.
fn check_format(connection: &Connection) -> Result<bool, Fault> {
    let number = |query| connection.query_row(query, [], |row| row.get::<_, i32>(0));
    match (number("PRAGMA application_id")?, number("PRAGMA user_version")?) {
        (APPLICATION_ID, VERSION) => Ok(true),
        (APPLICATION_ID, version) => {
            Err(Fault::Unusable(format!("it is of version {version}, from a later release; this one knows {VERSION}")))
        }
        _ if number("SELECT count(*) FROM sqlite_schema")? == 0 => Ok(false),
        _ => Err(Fault::Unusable("it is some other program's database".to_owned())),
    }
}

pub(crate) fn open_to_read(path: &Path) -> Result<Connection, Fault> {
    let connection = open(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    if check_format(&connection)? { Ok(connection) } else { Err(Fault::Passing("it is empty".to_owned())) }
}

/// Makes the file if there is none. Only its owner may read it.
pub(crate) fn open_to_write(path: &Path) -> Result<Connection, Fault> {
    // Opening and closing a file that exists would drop the locks that this process's readers hold on it.
    let made = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path).map(drop);
    let bytes = path.metadata().map_err(|error| Fault::Passing(made.err().unwrap_or(error).to_string()))?.len();
    let reader = open(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    // What a kill has left of a new file can be read only once it has been rolled back.
    let has_tables = bytes > 0 && check_format(&reader)?;
    if has_tables && bytes <= CHECKED_WHOLE_UP_TO {
        let verdict: String = reader.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        if verdict != "ok" {
            return Err(Fault::Unusable(format!("it is damaged: {}", verdict.replace('\n', " "))));
        }
    }
    let connection = open(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    // In this mode a kill, or a loss of power, can cost the last commits but never the file.
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 8388608;",
    )?;
    if !has_tables {
        connection.execute_batch(&format!(
            "BEGIN IMMEDIATE; {TABLES} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION}; COMMIT;"
        ))?;
    }
    Ok(connection)
}
