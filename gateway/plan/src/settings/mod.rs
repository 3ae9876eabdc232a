//! The files of `apply` steps: a register and a value on each row, and perhaps a board.

mod c_header;
mod columns;
mod exports;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use columns::Columns;
pub use columns::SNAPSHOT_COLUMN;
use crateway::FileError;
use crateway_text::{Row, is_spreadsheet_error, parse_duration, rows};

use crate::memory::Budget;
use crate::select::Roster;
use crateway_text::cell::{cell_value, is_digits, is_zero_padded, split_sign, spreadsheet_error};

/// Counting a row once for each board that its pattern matches.
const MAX_ASSIGNMENTS: usize = 8_000_000;
const SHORTEST_ROW_BYTES: u64 = 5;
const MAX_PAUSE: Duration = Duration::from_secs(3600);

/// What one row asks for.
pub enum Order {
    /// With a mask, only those bits are changed.
    Write {
        register: String,
        value: i128,
        mask: Option<i128>,
    },
    Pause(Duration),
    /// Bytes for a chip, which name their register themselves.
    Frame(Vec<u8>),
}

pub struct Setting {
    pub line: usize,
    pub order: Order,
}

/// Those of an export. The error has its line.
type Rows = Result<Vec<Setting>, (usize, String)>;

/// One file's rows, and which of them are for which board.
#[derive(Default)]
pub struct Settings {
    rows: Vec<Setting>,
    /// None if the file has no board column, so that every row is for every board.
    by_board: Option<HashMap<String, Vec<usize>>>,
    /// The number of the chip that the file names, such as 5345 for a Si5345.
    pub part: Option<u16>,
    /// It is known to come from a chip maker's tool.
    pub is_export: bool,
    /// The line of a mask column or a pause that counts for nothing, because the file has a board column.
    pub unheeded_line: Option<usize>,
    pub warnings: Vec<FileError>,
}

impl Settings {
    pub fn is_snapshot(text: &str) -> bool {
        Columns::are_of_snapshot(text)
    }

    pub fn parse(path: &Path, text: &str, roster: &Roster, budget: &mut Budget) -> Result<Settings, FileError> {
        if Settings::is_snapshot(text) {
            return Err(FileError::of(path, "it is a snapshot, which is for a board and not for a chip"));
        }
        let settings = match exports::reader_for(text) {
            Some(read) => {
                budget
                    .take(2 * size_of::<Setting>() as u64 * text.len() as u64 / SHORTEST_ROW_BYTES)
                    .map_err(|cause| FileError::of(path, cause))?;
                let rows = read(text).map_err(|(line, cause)| FileError::at(path, line, cause))?;
                if rows.is_empty() {
                    return Err(FileError::of(path, "it names no register"));
                }
                Settings { rows, is_export: true, ..Settings::default() }
            }
            None => Settings::parse_csv(path, text, roster, budget)?,
        };
        Ok(Settings { part: exports::part_in(text), ..settings })
    }

    fn parse_csv(path: &Path, text: &str, roster: &Roster, budget: &mut Budget) -> Result<Settings, FileError> {
        let columns = Columns::find(path, text, roster)?;
        if columns.is_clock_builder
            && let Some(mark) = exports::missing_end_mark(text)
        {
            let cause = format!("there is no \"# {mark}\"; is the file cut short?");
            return Err(FileError::at(path, text.lines().count(), cause));
        }
        let mut settings = Settings {
            by_board: columns.board.map(|_| HashMap::new()),
            is_export: columns.is_clock_builder && exports::part_in(text).is_some(),
            unheeded_line: columns.unheeded_mask_line,
            ..Settings::default()
        };
        let mut matches: HashMap<String, Vec<String>> = HashMap::new();
        let mut assignments = 0;

        for row in rows(text, columns.delimiter).skip(columns.rows_before_data) {
            let at = |cause| FileError::at(path, row.line, cause);
            let Some(order) = order_of(&row, &columns).map_err(at)? else {
                if let Ok(Some(comment)) = comment_in(&row, &columns)
                    && let Ok(Some(_)) = pause_in(comment)
                {
                    settings.unheeded_line.get_or_insert(row.line);
                }
                continue;
            };
            if let Some((column, by_board)) = columns.board.zip(settings.by_board.as_mut()) {
                let pattern = needed(&row, column, "board").map_err(at)?;
                if !matches.contains_key(pattern) {
                    matches.insert(pattern.to_owned(), roster.matching(pattern).map_err(at)?);
                }
                assignments += matches[pattern].len();
                if assignments > MAX_ASSIGNMENTS {
                    return Err(at(format!("the file sets more than the limit of {MAX_ASSIGNMENTS} registers")));
                }
                for id in &matches[pattern] {
                    by_board.entry(id.clone()).or_default().push(settings.rows.len());
                }
            }
            let is_padded =
                [columns.register, columns.value].into_iter().any(|column| is_zero_padded(row.cell(column)));
            if is_padded && settings.warnings.is_empty() {
                settings
                    .warnings
                    .push(at("digits with leading zeros are read as decimal; hexadecimal ones need 0x".to_owned()));
            }
            budget.take((2 * size_of::<Setting>() + row.text.len()) as u64).map_err(at)?;
            settings.rows.push(Setting { line: row.line, order });
        }
        if settings.rows.is_empty() {
            settings.warnings.push(FileError::of(path, "it has no rows, so nothing is written"));
        }
        Ok(settings)
    }

    /// In the file's order.
    pub fn rows_for(&self, board: &str) -> Vec<&Setting> {
        let Some(by_board) = &self.by_board else { return self.rows.iter().collect() };
        by_board.get(board).into_iter().flatten().map(|&index| &self.rows[index]).collect()
    }

    pub fn has_masks(&self) -> bool {
        self.rows.iter().any(|row| matches!(row.order, Order::Write { mask: Some(_), .. }))
    }

    pub fn depends_on_board(&self) -> bool {
        self.by_board.is_some()
    }
}

/// None for a row that asks for nothing.
fn order_of(row: &Row, columns: &Columns) -> Result<Option<Order>, String> {
    refuse_swallowed_rows(row, columns)?;
    if row.is_blank() || columns.is_header(row) {
        return Ok(None);
    }
    if let Some(comment) = comment_in(row, columns)? {
        let pause = if columns.board.is_none() { pause_in(comment)? } else { None };
        return Ok(pause.map(Order::Pause));
    }
    // As with an unquoted 1,000 in a file of commas, which would otherwise be read as 1.
    if row.cells().skip(columns.width).any(|cell| !cell.is_empty() && !cell.starts_with('#')) {
        return Err(format!("the row has more than the header's {} columns", columns.width));
    }
    let register = needed(row, columns.register, "register")?;
    let value = needed(row, columns.value, "value")?;
    refuse_split_number(row, value, columns)?;
    let register =
        columns.suffixed_hexadecimal(register).map_or_else(|| register.to_owned(), |address| format!("{address:#x}"));
    let number = |cell| columns.suffixed_hexadecimal(cell).map_or_else(|| cell_value(cell), |value| Ok(value.into()));
    let mask = columns.mask.map(|column| number(needed(row, column, "mask")?)).transpose()?;
    Ok(Some(Order::Write { register, value: number(value)?, mask }))
}

fn needed<'a>(row: &'a Row, column: usize, name: &str) -> Result<&'a str, String> {
    match row.cell(column) {
        "" => Err(format!("the row has no {name}")),
        cell if is_spreadsheet_error(cell) => Err(spreadsheet_error(cell)),
        cell => Ok(cell),
    }
}

/// The text after the `#`, if the row is a comment.
fn comment_in<'a>(row: &'a Row, columns: &Columns) -> Result<Option<&'a str>, String> {
    let Some((column, cell)) = row.cells().enumerate().find(|(_, cell)| !cell.is_empty()) else { return Ok(None) };
    let Some(comment) = cell.strip_prefix('#') else { return Ok(None) };
    let is_alone = row.cells().filter(|cell| !cell.is_empty()).count() == 1;
    if is_spreadsheet_error(cell) && !(is_alone && comment.starts_with('#')) {
        return Err(spreadsheet_error(cell));
    }
    let starts_a_setting = column == 0 && (columns.board == Some(0) || columns.register == 0 || columns.value == 0);
    if !starts_a_setting && cell_value(row.cell(columns.value)).is_ok() {
        return Err(format!("the row has a value, and {cell:?} may be a note or may make it a comment"));
    }
    Ok(Some(comment.trim()))
}

/// ClockBuilder writes its pauses as comments: `# Delay 300 msec`.
fn pause_in(comment: &str) -> Result<Option<Duration>, String> {
    let mut words = comment.split_whitespace();
    let is_delay = words.next().is_some_and(|word| word.eq_ignore_ascii_case("delay"));
    let time = words.collect::<String>().to_lowercase();
    if is_delay && time.starts_with(|first: char| first.is_ascii_digit()) {
        parse_duration(&time, MAX_PAUSE).map(Some)
    } else {
        Ok(None)
    }
}

/// A quote that is not closed takes the rows after it into its cell.
fn refuse_swallowed_rows(row: &Row, columns: &Columns) -> Result<(), String> {
    let holds_value = |line: &str| {
        let cell = line.split(char::from(columns.delimiter)).nth(columns.value);
        cell.is_some_and(|cell| cell_value(cell.trim().trim_matches('"')).is_ok())
    };
    let has_rows_inside = row.cells().any(|cell| cell.lines().skip(1).any(holds_value));
    if row.has_open_quote() || has_rows_inside { Err("a quote is not closed".to_owned()) } else { Ok(()) }
}

/// An unquoted `1,000` or `1,5` spills into the next column, where a row may well have nothing.
fn refuse_split_number(row: &Row, value: &str, columns: &Columns) -> Result<(), String> {
    let next = row.cell(columns.value + 1);
    let next_digits = next.split('.').next().unwrap_or(next);
    let could_be_one = is_digits(split_sign(value).1) && is_digits(next_digits) && next_digits.len() <= 3;
    let is_expected = columns.has_numbers_after_value && !is_zero_padded(next_digits);
    if could_be_one && !is_expected && row.text.contains(&format!("{value},{next}")) {
        Err(format!("\"{value},{next}\" is ambiguous: it may be one number with a comma; put the value in quotes"))
    } else {
        Ok(())
    }
}
