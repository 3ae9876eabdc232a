//! Which column of a settings file holds what.

use std::path::Path;

use crateway::FileError;
use crateway_text::{DELIMITERS, Row, is_spreadsheet_error, rows};

use crate::select::Roster;
use crateway_text::cell::cell_value;

/// Titles and notes above the header. Comments are not counted: ClockBuilder writes a whole report.
const MAX_PREAMBLE_ROWS: usize = 50;
const NOTES: [&str; 9] = ["", "note", "notes", "comment", "comments", "description", "remark", "remarks", "unit"];

/// The heading of a snapshot's fourth column.
pub const SNAPSHOT_COLUMN: &str = "snapshot";

pub struct Columns {
    pub delimiter: u8,
    pub board: Option<usize>,
    pub register: usize,
    pub value: usize,
    /// Only a chip's file has one.
    pub mask: Option<usize>,
    /// The header's line, if it names a mask that is taken for a note.
    pub unheeded_mask_line: Option<usize>,
    pub width: usize,
    /// The header included.
    pub rows_before_data: usize,
    /// The column after the value is not one of notes, and has a number in every row.
    pub has_numbers_after_value: bool,
    pub is_clock_builder: bool,
}

fn heading(cell: &str) -> String {
    cell.trim_start_matches(['#', ' ']).to_lowercase()
}

/// None unless exactly one column has this heading.
fn column_named(row: &Row, name: &str) -> Option<usize> {
    let mut found = row.cells().enumerate().filter(|(_, cell)| heading(cell) == name).map(|(index, _)| index);
    found.next().filter(|_| found.next().is_none())
}

fn has_content(row: &Row) -> bool {
    row.cells()
        .find(|cell| !cell.is_empty())
        .is_some_and(|first| !first.starts_with('#') || is_spreadsheet_error(first))
}

impl Columns {
    pub fn are_of_snapshot(text: &str) -> bool {
        let header = DELIMITERS.into_iter().find_map(|delimiter| Columns::from_header(text, delimiter));
        header.is_some_and(|(columns, row)| columns.board.is_some() && column_named(&row, SNAPSHOT_COLUMN).is_some())
    }

    pub fn find(path: &Path, text: &str, roster: &Roster) -> Result<Columns, FileError> {
        let with_header = DELIMITERS.into_iter().find_map(|delimiter| Columns::from_header(text, delimiter));
        let Some((mut columns, header)) = with_header else {
            let columns = DELIMITERS.into_iter().find_map(|delimiter| Columns::from_first_row(text, delimiter));
            return columns
                .ok_or_else(|| FileError::of(path, "no header row names the columns board, register and value"));
        };
        let is_note = |index: usize| NOTES.contains(&heading(header.cell(index)).as_str());
        // Under a misspelt heading, every board would get the rows of all the others.
        let unknown = (0..columns.width).find(|&index| {
            ![Some(columns.register), Some(columns.value), columns.mask].contains(&Some(index)) && !is_note(index)
        });
        if let Some(index) = unknown.filter(|_| columns.board.is_none()) {
            let cause = format!("there is no board column; call {:?} either \"board\" or \"note\"", header.cell(index));
            return Err(FileError::at(path, header.line, cause));
        }
        let mut all = rows(text, columns.delimiter);
        let is_setting = |row: &Row| {
            let names_board = columns.board.is_none_or(|column| roster.matching(row.cell(column)).is_ok());
            has_content(row) && names_board && cell_value(row.cell(columns.value)).is_ok()
        };
        if let Some(row) = all.by_ref().take(columns.rows_before_data).find(is_setting) {
            return Err(FileError::at(
                path,
                row.line,
                "the row may hold a value, but it stands above the header; if it is a title, start it with #",
            ));
        }
        let next = columns.value + 1;
        columns.has_numbers_after_value =
            !is_note(next) && all.filter(has_content).all(|row| cell_value(row.cell(next)).is_ok());
        Ok(columns)
    }

    fn named_by(row: &Row, delimiter: u8) -> Option<Columns> {
        let pair = |register, value| column_named(row, register).zip(column_named(row, value));
        let usual = pair("register", "value");
        let clock_builder = pair("address", "data").filter(|_| usual.is_none());
        let (register, value) = usual.or(clock_builder).or_else(|| pair("address", "value"))?;
        let (board, mask) = (column_named(row, "board"), column_named(row, "mask"));
        let is_mask_heeded = clock_builder.is_some() || board.is_none();
        Some(Columns {
            delimiter,
            board,
            mask: mask.filter(|_| is_mask_heeded),
            unheeded_mask_line: mask.filter(|_| !is_mask_heeded).map(|_| row.line),
            register,
            value,
            width: row.width(),
            rows_before_data: 0,
            has_numbers_after_value: false,
            is_clock_builder: clock_builder.is_some(),
        })
    }

    fn from_header(text: &str, delimiter: u8) -> Option<(Columns, Row<'_>)> {
        let mut preamble_rows = 0;
        let mut preamble = rows(text, delimiter).enumerate().take_while(|(_, row)| {
            preamble_rows += usize::from(has_content(row));
            preamble_rows <= MAX_PREAMBLE_ROWS
        });
        preamble.find_map(|(index, row)| {
            Some((Columns { rows_before_data: index + 1, ..Columns::named_by(&row, delimiter)? }, row))
        })
    }

    fn from_first_row(text: &str, delimiter: u8) -> Option<Columns> {
        let first = rows(text, delimiter).find(has_content).filter(|row| matches!(row.width(), 2 | 3))?;
        let value = first.width() - 1;
        cell_value(first.cell(value)).ok()?;
        Some(Columns {
            delimiter,
            board: value.checked_sub(2),
            mask: None,
            unheeded_mask_line: None,
            register: value - 1,
            value,
            width: first.width(),
            rows_before_data: 0,
            has_numbers_after_value: false,
            is_clock_builder: false,
        })
    }

    /// It comes again where files have been joined.
    pub fn is_header(&self, row: &Row) -> bool {
        let is_same =
            |other: Columns| (other.board, other.register, other.value) == (self.board, self.register, self.value);
        row.cell(self.value).ends_with(char::is_alphabetic)
            && Columns::named_by(row, self.delimiter).is_some_and(is_same)
    }

    /// Older versions of ClockBuilder write `0B24h`.
    pub fn suffixed_hexadecimal(&self, cell: &str) -> Option<u64> {
        u64::from_str_radix(cell.strip_suffix(['h', 'H']).filter(|_| self.is_clock_builder)?, 16).ok()
    }
}
