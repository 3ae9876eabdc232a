//! The CSV files of `apply` steps: a board, a register and a value on each row.

use std::collections::HashMap;
use std::path::Path;

use crateway::FileError;
use crateway_text::LineIndex;
use csv::StringRecord;

use crate::cell::cell_value;
use crate::select::Roster;

const COLUMNS: [&str; 3] = ["board", "register", "value"];
const DELIMITERS: [u8; 4] = *b",;\t|";
/// Titles and notes above the header.
const MAX_PREAMBLE_ROWS: usize = 50;
/// Counting a row once for each board that its pattern matches.
const MAX_ASSIGNMENTS: usize = 8_000_000;

pub struct Row {
    pub line: usize,
    pub register: String,
    pub value: u32,
}

#[derive(Default)]
pub struct Settings {
    rows: Vec<Row>,
    by_board: HashMap<String, Vec<usize>>,
}

struct Layout {
    delimiter: u8,
    columns: [usize; 3],
    /// Rows before the data, the header included.
    skip: usize,
    width: usize,
}

impl Settings {
    pub fn parse(path: &Path, text: &str, roster: &Roster) -> Result<Settings, FileError> {
        let layout = find_layout(text)
            .ok_or_else(|| FileError::of(path, "no header row names the columns board, register and value"))?;
        let lines = LineIndex::new(text);
        let mut settings = Settings::default();
        let mut matches: HashMap<String, Vec<String>> = HashMap::new();
        let mut assignments = 0;
        for record in records(text, layout.delimiter).skip(layout.skip).filter(has_content) {
            // A record's position is that of any empty lines before it.
            let start = record.position().map_or(0, |position| position.byte() as usize);
            let line = lines.line_of(start + text[start..].len() - text[start..].trim_start_matches('\n').len());
            let at = |cause| FileError::at(path, line, cause);
            if header_columns(&record) == Some(layout.columns) {
                continue;
            }
            let [board, register, value] = cells(&record, &layout).map_err(at)?;
            if !matches.contains_key(board) {
                matches.insert(board.to_owned(), roster.matching(board).map_err(at)?);
            }
            assignments += matches[board].len();
            if assignments > MAX_ASSIGNMENTS {
                return Err(at(format!("the file sets more than the limit of {MAX_ASSIGNMENTS} registers")));
            }
            for id in &matches[board] {
                settings.by_board.entry(id.clone()).or_default().push(settings.rows.len());
            }
            settings.rows.push(Row { line, register: register.to_owned(), value: cell_value(value).map_err(at)? });
        }
        Ok(settings)
    }

    /// In the file's order.
    pub fn rows_for(&self, board: &str) -> impl Iterator<Item = &Row> {
        self.by_board.get(board).into_iter().flatten().map(|&index| &self.rows[index])
    }
}

fn records(text: &str, delimiter: u8) -> impl Iterator<Item = StringRecord> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).trim(csv::Trim::All);
    // The text is valid UTF-8 and rows may differ in length, so reading cannot fail.
    builder.from_reader(text.as_bytes()).into_records().flatten()
}

fn has_content(record: &StringRecord) -> bool {
    record.iter().find(|cell| !cell.is_empty()).is_some_and(|first| !first.starts_with('#'))
}

/// A quote after a space is left in place by the CSV reader.
fn unquoted(cell: &str) -> &str {
    cell.trim_matches('"').trim()
}

fn header_columns(record: &StringRecord) -> Option<[usize; 3]> {
    let column = |name: &str| {
        let is_named = |cell: &str| unquoted(cell.trim_start_matches(['#', ' '])).eq_ignore_ascii_case(name);
        let mut found = record.iter().enumerate().filter(|(_, cell)| is_named(cell)).map(|(index, _)| index);
        found.next().filter(|_| found.next().is_none())
    };
    Some([column(COLUMNS[0])?, column(COLUMNS[1])?, column(COLUMNS[2])?])
}

fn find_layout(text: &str) -> Option<Layout> {
    let with_header = |delimiter| {
        let mut preamble = records(text, delimiter).take(MAX_PREAMBLE_ROWS).enumerate();
        preamble.find_map(|(index, row)| {
            Some(Layout { delimiter, columns: header_columns(&row)?, skip: index + 1, width: row.len() })
        })
    };
    let without_header = |delimiter| {
        let first = records(text, delimiter).find(has_content)?;
        (first.len() == 3 && cell_value(&first[2]).is_ok()).then_some(Layout {
            delimiter,
            columns: [0, 1, 2],
            skip: 0,
            width: 3,
        })
    };
    DELIMITERS.into_iter().find_map(with_header).or_else(|| DELIMITERS.into_iter().find_map(without_header))
}

fn cells<'a>(record: &'a StringRecord, layout: &Layout) -> Result<[&'a str; 3], String> {
    // As with an unquoted 1,000 in a file of commas, which would otherwise be read as 1.
    if record.iter().skip(layout.width).any(|cell| !cell.is_empty() && !cell.starts_with('#')) {
        return Err(format!("the row has more than the header's {} columns", layout.width));
    }
    // A quote that is never closed swallows the rows after it.
    if record
        .iter()
        .any(|cell| cell.lines().skip(1).any(|line| line.matches(char::from(layout.delimiter)).count() >= 2))
    {
        return Err("a quote is not closed".to_owned());
    }
    let cell = |index: usize| {
        let text = record.get(layout.columns[index]).map(unquoted).filter(|text| !text.is_empty());
        text.ok_or_else(|| format!("the row has no {}", COLUMNS[index]))
    };
    Ok([cell(0)?, cell(1)?, cell(2)?])
}
