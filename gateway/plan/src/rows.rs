//! The CSV files of `for … rows`: any columns, each known by its heading.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use crateway::FileError;
use crateway_text::cell::{cell_value, spreadsheet_error};
use crateway_text::{Sheet, is_spreadsheet_error};
use toml::Value;

use crate::memory::Budget;
use crate::select::Roster;

pub struct RowTable {
    pub headings: Vec<String>,
    pub rows: Vec<TableRow>,
    /// A column says which boards each row is for.
    pub has_boards: bool,
}

pub struct TableRow {
    pub line: usize,
    pub cells: Vec<Value>,
    /// Sorted. None for all.
    boards: Option<Arc<[String]>>,
}

impl TableRow {
    pub fn is_for(&self, board: &str) -> bool {
        self.boards.as_ref().is_none_or(|boards| boards.binary_search_by(|name| name.as_str().cmp(board)).is_ok())
    }
}

impl RowTable {
    /// `used` are the headings that steps name.
    pub fn parse(
        path: &Path,
        text: &str,
        used: &[String],
        roster: &Roster,
        budget: &mut Budget,
    ) -> Result<RowTable, FileError> {
        let sheet = Sheet::find(path, text, &used.iter().map(String::as_str).collect::<Vec<_>>())?;
        let has_boards = sheet.column("board").is_some();
        let mut matches: HashMap<String, Arc<[String]>> = HashMap::new();
        let mut rows = Vec::new();
        for row in sheet.rows() {
            let row = row?;
            let at = |cause| sheet.fault(&row, cause);
            let pattern = has_boards.then(|| sheet.needed(&row, "board")).transpose()?;
            if let Some(pattern) = pattern.filter(|&pattern| !matches.contains_key(pattern)) {
                let boards = roster.matching(pattern).map_err(at)?;
                budget.take(boards.iter().map(|name| (size_of::<String>() + name.len()) as u64).sum()).map_err(at)?;
                matches.insert(pattern.to_owned(), boards.into());
            }
            let cell = |(column, heading): (usize, &String)| match row.cell(column) {
                text if is_spreadsheet_error(text) && used.contains(heading) => Err(at(spreadsheet_error(text))),
                text => Ok(cell_value(text)
                    .ok()
                    .and_then(|number| number.try_into().ok())
                    .map_or_else(|| text.into(), Value::Integer)),
            };
            budget.take((2 * size_of::<Value>() * sheet.headings.len() + row.text.len()) as u64).map_err(at)?;
            let cells = sheet.headings.iter().enumerate().map(cell).collect::<Result<_, _>>()?;
            rows.push(TableRow { line: row.line, cells, boards: pattern.map(|pattern| matches[pattern].clone()) });
        }
        Ok(RowTable { headings: sheet.headings, rows, has_boards })
    }
}
