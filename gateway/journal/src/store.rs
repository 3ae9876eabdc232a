//! Adding entries to the file, and keeping it within its size.

use std::path::Path;

use crateway_proto::target::Target;
use rusqlite::{Connection, OptionalExtension, Transaction, TransactionBehavior, params};
use rustc_hash::FxHashMap;

use crate::entry::{Entry, Kind};
use crate::file::{self, Fault, SEGMENT_ENTRIES};

/// When the file is full, its oldest entries go in parts of this fraction.
const TRIM_FRACTION: i64 = 16;
const MAX_KNOWN_BOARDS: usize = 1 << 16;

/// A journal that is open for writing.
pub struct Store {
    connection: Connection,
    most_bytes: u64,
    board_ids: FxHashMap<Target, i64>,
}

impl Store {
    pub fn open(path: &Path, most_bytes: u64) -> Result<Store, Fault> {
        Ok(Store { connection: file::open_to_write(path)?, most_bytes, board_ids: FxHashMap::default() })
    }

    /// True unless the last gateway to write it was cut off.
    pub(crate) fn was_closed(&self) -> Result<bool, Fault> {
        let last = "SELECT kind FROM entries ORDER BY number DESC LIMIT 1";
        let kind: Option<String> = self.connection.query_row(last, [], |row| row.get(0)).optional()?;
        Ok(kind.is_none_or(|kind| kind == <&str>::from(Kind::Stop)))
    }

    /// All of them, or none. Room is made first.
    pub fn add(&mut self, entries: impl Iterator<Item = Entry>) -> Result<(), Fault> {
        let result = self.add_in_one_transaction(entries);
        // After an error, some may be of boards whose rows have been rolled back.
        if result.is_err() || self.board_ids.len() > MAX_KNOWN_BOARDS {
            self.board_ids.clear();
        }
        result
    }

    fn add_in_one_transaction(&mut self, entries: impl Iterator<Item = Entry>) -> Result<(), Fault> {
        let transaction = self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let last: i64 = transaction.query_row("SELECT coalesce(max(number), 0) FROM entries", [], |row| row.get(0))?;
        file::check_numbers((0..i64::MAX / 2).contains(&last))?;
        make_room(&transaction, last, self.most_bytes)?;
        let mut insert =
            transaction.prepare_cached("INSERT INTO entries VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)")?;
        for (number, entry) in (last + 1..).zip(entries) {
            let board = entry.board.map(|board| board_id(&transaction, &mut self.board_ids, board)).transpose()?;
            let [address, last_address, count] =
                [entry.address, entry.last_address, entry.count].map(|number| number.map(u64::cast_signed));
            insert.execute(params![
                number,
                number / SEGMENT_ENTRIES,
                entry.time,
                <&str>::from(entry.kind),
                board,
                entry.user,
                entry.program,
                address,
                last_address,
                count,
                entry.mask,
                entry.value,
                entry.before,
                entry.checksum,
                entry.outcome,
                entry.cause,
                entry.detail,
            ])?;
        }
        drop(insert);
        Ok(transaction.commit()?)
    }
}

fn board_id(transaction: &Transaction, known: &mut FxHashMap<Target, i64>, board: Target) -> rusqlite::Result<i64> {
    if let Some(&id) = known.get(&board) {
        return Ok(id);
    }
    let uri = board.to_string();
    transaction.execute("INSERT OR IGNORE INTO boards (uri) VALUES (?)", [&uri])?;
    let id = transaction.query_row("SELECT id FROM boards WHERE uri = ?", [&uri], |row| row.get(0))?;
    known.insert(board, id);
    Ok(id)
}

/// The pages that this frees are used again, so the file stops growing. The last entry stays, and so the numbers go on.
fn make_room(transaction: &Transaction, last: i64, most_bytes: u64) -> rusqlite::Result<()> {
    let number = |query| transaction.query_row(query, [], |row| row.get::<_, i64>(0));
    loop {
        let used_bytes = file::bytes_in(transaction)? - number("PRAGMA freelist_count")? * number("PRAGMA page_size")?;
        let first = number("SELECT coalesce(min(number), 0) FROM entries")?;
        if used_bytes.cast_unsigned() <= most_bytes || first >= last {
            return Ok(());
        }
        let dropped = (last.saturating_sub(first) / TRIM_FRACTION).clamp(1, SEGMENT_ENTRIES);
        let deleted = transaction.execute("DELETE FROM entries WHERE number < ?", [first + dropped])?;
        file::check_numbers(deleted > 0)?;
    }
}
