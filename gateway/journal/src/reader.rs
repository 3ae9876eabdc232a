//! Finding entries. It reads a segment at a time, so a slow reader keeps no lock and needs little memory.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use crateway::remote::JournalQuery;
use crateway_proto::target::Target;
use crateway_text::FileError;
use rusqlite::{Connection, OptionalExtension, Params, Row, params};
use rustc_hash::FxHashMap;

use crate::entry::{Entry, Kind, microseconds_of};
use crate::file::{self, Fault, SEGMENT_ENTRIES};

const COLUMNS: &str = "number, time, kind, board, user, program, address, last_address, count, mask, value, \
    old_value, checksum, outcome, cause, detail";
/// Conditions for a search. Each takes the segment and the board's id first. A `+` before a column keeps SQLite from
/// using an index for that term.
const IN_RANGE: &str = "segment = ?1 AND board = ?2 AND address BETWEEN ?3 AND ?4";
const COVERING: &str =
    "segment = ?1 AND board = ?2 AND last_address > address AND +address < ?3 AND last_address >= ?3";
const WITHOUT_ADDRESS: &str = "segment = ?1 AND board IS ?2 AND address IS NULL";
const MAX_REMEMBERED: usize = 1 << 20;
/// Boards times ranges of addresses. Each costs two searches in each segment.
const MAX_SEARCHES: usize = 1 << 17;

/// One query's way through a journal.
pub struct Reader {
    path: Box<Path>,
    connection: Connection,
    query: JournalQuery,
    /// The number of the last entry that has been looked at.
    position: i64,
    /// As it was when the present segment was read.
    file_bytes: i64,
    boards: FxHashMap<i64, Target>,
    ids: FxHashMap<Target, i64>,
    /// What each register that has been met was last given. It only saves searches.
    last_values: BTreeMap<(Target, u64), Option<u32>>,
}

/// The number to go on from. If the journal no longer has the query's last entry, the query goes on from its time.
fn find_position(connection: &Connection, query: &mut JournalQuery) -> rusqlite::Result<i64> {
    let Some((number, time)) = query.after else { return Ok(0) };
    if connection.prepare("SELECT 1 FROM entries WHERE number = ? AND time = ?")?.exists([number, time])? {
        return Ok(number);
    }
    query.since = UNIX_EPOCH.checked_add(Duration::from_micros(time.max(0).cast_unsigned() + 1));
    Ok(0)
}

impl Reader {
    pub fn open(path: &Path, mut query: JournalQuery) -> Result<Reader, FileError> {
        query.boards.sort_unstable();
        query.boards.dedup();
        if query.boards.len() * query.addresses.len() > MAX_SEARCHES {
            return Err(FileError::of(
                path,
                format!("a query names at most {MAX_SEARCHES} registers of all its boards"),
            ));
        }
        let connection = file::open_to_read(path).map_err(|fault| FileError::of(path, fault))?;
        let position =
            find_position(&connection, &mut query).map_err(|error| FileError::of(path, Fault::from(error)))?;
        Ok(Reader {
            path: path.into(),
            connection,
            position,
            file_bytes: 0,
            query,
            boards: FxHashMap::default(),
            ids: FxHashMap::default(),
            last_values: BTreeMap::new(),
        })
    }

    /// The next entries, which may be none. None at the end of what has been stored so far.
    pub fn next_batch(&mut self) -> Result<Option<Vec<Entry>>, FileError> {
        self.read_segment().map_err(|error| FileError::of(&self.path, Fault::from(error)))
    }

    fn read_segment(&mut self) -> rusqlite::Result<Option<Vec<Entry>>> {
        let bound = |query, number| {
            let mut statement = self.connection.prepare_cached(query)?;
            statement.query_row([number], |row| Ok((row.get::<_, i64>(0)?, row.get::<_, i64>(1)?))).optional()
        };
        let after = "SELECT number, time FROM entries WHERE number > ? ORDER BY number LIMIT 1";
        let Some((first, first_time)) = bound(after, self.position)? else { return Ok(None) };
        file::check_numbers(first > self.position)?;
        let segment = first / SEGMENT_ENTRIES;
        let before = "SELECT number, time FROM entries WHERE number < ? ORDER BY number DESC LIMIT 1";
        let (last, last_time) =
            bound(before, (segment + 1).saturating_mul(SEGMENT_ENTRIES))?.unwrap_or((first, first_time));
        self.position = last.max(first);
        let times =
            self.query.since.map_or(i64::MIN, microseconds_of)..=self.query.until.map_or(i64::MAX, microseconds_of);
        let mut entries = Vec::new();
        if first_time.max(last_time) >= *times.start() && first_time.min(last_time) <= *times.end() {
            self.file_bytes = file::bytes_in(&self.connection)?;
            self.learn_boards()?;
            entries = self.candidates(segment, first, last)?;
        }
        entries.retain(|entry| (first..=last).contains(&entry.number) && times.contains(&entry.time));
        for entry in &mut entries {
            self.add_value_before(entry)?;
        }
        Ok(Some(entries))
    }

    fn learn_boards(&mut self) -> rusqlite::Result<()> {
        let mut statement = self.connection.prepare_cached("SELECT id, uri FROM boards WHERE id > ?")?;
        let mut rows = statement.query([self.boards.keys().max().copied().unwrap_or(0)])?;
        while let Some(row) = rows.next()? {
            let board: Target = row.get::<_, String>(1)?.parse().map_err(|_| rusqlite::Error::InvalidQuery)?;
            self.boards.insert(row.get(0)?, board);
            self.ids.insert(board, row.get(0)?);
        }
        Ok(())
    }

    /// In order, and each once.
    fn candidates(&self, segment: i64, first: i64, last: i64) -> rusqlite::Result<Vec<Entry>> {
        if self.query.boards.is_empty() {
            return self.select("number BETWEEN ? AND ? ORDER BY number", [first, last]);
        }
        let mut found = BTreeMap::new();
        let mut keep = |entries: Vec<Entry>| found.extend(entries.into_iter().map(|entry| (entry.number, entry)));
        keep(self.select(WITHOUT_ADDRESS, params![segment, None::<i64>])?);
        for &board in self.query.boards.iter().filter_map(|board| self.ids.get(board)) {
            if self.query.addresses.is_empty() {
                keep(self.select("segment = ? AND board = ? AND +number >= ?", [segment, board, first])?);
                continue;
            }
            keep(self.select(WITHOUT_ADDRESS, [segment, board])?);
            for &(low, high) in &self.query.addresses {
                keep(self.select(IN_RANGE, [segment, board, low.cast_signed(), high.cast_signed()])?);
                keep(self.select(COVERING, [segment, board, low.cast_signed()])?);
            }
        }
        let mut entries: Vec<_> = found.into_values().collect();
        if !self.query.addresses.is_empty() {
            entries.retain(|entry| matches!(entry.kind, Kind::Write | Kind::Modify | Kind::Reset | Kind::Gap));
        }
        Ok(entries)
    }

    fn select(&self, condition: &str, values: impl Params) -> rusqlite::Result<Vec<Entry>> {
        // Without statistics, SQLite would look for blocks among all of a board's writes.
        let index = if condition.starts_with(COVERING) { "INDEXED BY blocks" } else { "" };
        let mut statement =
            self.connection.prepare_cached(&format!("SELECT {COLUMNS} FROM entries {index} WHERE {condition}"))?;
        statement.query_map(values, |row| self.entry_of(row))?.collect()
    }

    fn entry_of(&self, row: &Row) -> rusqlite::Result<Entry> {
        let unsigned = |index| Ok::<_, rusqlite::Error>(row.get::<_, Option<i64>>(index)?.map(i64::cast_unsigned));
        Ok(Entry {
            number: row.get(0)?,
            time: row.get(1)?,
            kind: row.get::<_, String>(2)?.parse().map_err(|_| rusqlite::Error::InvalidQuery)?,
            board: row.get::<_, Option<i64>>(3)?.and_then(|id| self.boards.get(&id).copied()),
            user: row.get(4)?,
            program: row.get(5)?,
            address: unsigned(6)?,
            last_address: unsigned(7)?,
            count: unsigned(8)?,
            mask: row.get(9)?,
            value: row.get(10)?,
            before: row.get(11)?,
            checksum: row.get(12)?,
            outcome: row.get(13)?,
            cause: row.get(14)?,
            detail: row.get(15)?,
        })
    }

    /// Entries must come here in their order.
    fn add_value_before(&mut self, entry: &mut Entry) -> rusqlite::Result<()> {
        if matches!(entry.kind, Kind::Gap | Kind::Reset) || self.last_values.len() > MAX_REMEMBERED {
            self.last_values.clear();
        }
        let (Kind::Write | Kind::Modify, Some(board), Some(address)) = (entry.kind, entry.board, entry.address) else {
            return Ok(());
        };
        if entry.count == Some(1) && entry.before.is_none() {
            entry.before = match self.last_values.get(&(board, address)) {
                Some(&value) => value,
                None => self.search_value_before(entry.number, board, address.cast_signed())?,
            };
        }
        if entry.may_have_written() {
            let last_address = entry.last_address.unwrap_or(address).max(address);
            for (_, value) in self.last_values.range_mut((board, address)..=(board, last_address)) {
                *value = None;
            }
            self.last_values.insert((board, address), entry.value_left());
        }
        Ok(())
    }

    /// None unless the last thing that can have changed the register was a write of a known value. A block, a reset
    /// and a gap all can have.
    fn search_value_before(&self, number: i64, board: Target, address: i64) -> rusqlite::Result<Option<u32>> {
        let Some(&board) = self.ids.get(&board) else { return Ok(None) };
        let oldest: i64 = self.connection.query_row("SELECT min(number) FROM entries", [], |row| row.get(0))?;
        // Every entry takes more than a byte.
        file::check_numbers(number.saturating_sub(oldest) < self.file_bytes)?;
        let latest =
            |place: &str, kinds: &str| format!("{place} AND +number < ?5 AND {kinds} ORDER BY +number DESC LIMIT 1");
        let has_written = "kind IN ('write', 'modify') AND outcome != 'not_run'";
        let same_word = format!(
            "segment = ?1 AND board = ?2 AND address = ?3 AND number < ?5 AND {has_written} ORDER BY number DESC LIMIT 1"
        );
        let searches = [
            (same_word, Some(board)),
            (latest(COVERING, has_written), Some(board)),
            (latest(WITHOUT_ADDRESS, "kind = 'reset'"), Some(board)),
            (latest(WITHOUT_ADDRESS, "kind = 'gap'"), None),
        ];
        for segment in (oldest / SEGMENT_ENTRIES..=number / SEGMENT_ENTRIES).rev() {
            let mut found = Vec::new();
            for (condition, board) in &searches {
                found.extend(self.select(condition, params![segment, board, address, address, number])?);
            }
            if let Some(entry) = found.into_iter().max_by_key(|entry| entry.number) {
                return Ok(entry.value_left());
            }
        }
        Ok(None)
    }
}
