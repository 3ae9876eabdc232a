//! A CSV file whose columns are known by the headings in its header row.

use std::path::Path;

use crate::cell::{cell_value, is_digits, spreadsheet_error};
use crate::file::FileError;
use crate::rows::{DELIMITERS, Row, is_spreadsheet_error, rows};

pub const MAX_SHEET_BYTES: u64 = 128 << 20;
/// Titles and notes above the header.
const MAX_PREAMBLE_ROWS: usize = 50;
const NOTES: [&str; 7] = ["note", "notes", "comment", "comments", "description", "remark", "remarks"];

pub struct Sheet<'a> {
    path: &'a Path,
    text: &'a str,
    delimiter: u8,
    header_line: usize,
    /// In lower case.
    pub headings: Vec<String>,
}

fn headings_of(row: &Row) -> Vec<String> {
    row.cells().map(|cell| cell.trim_start_matches(['#', ' ']).to_lowercase()).collect()
}

fn is_comment_or_blank(row: &Row) -> bool {
    let is_comment = |first: &str| first.starts_with('#') && !is_spreadsheet_error(first);
    row.is_blank() || is_comment(row.cell(0))
}

fn filled_cells(row: &Row) -> usize {
    row.cells().filter(|cell| !cell.is_empty()).count()
}

impl<'a> Sheet<'a> {
    /// The header is the first row that has all the `required` headings, which are in lower case.
    pub fn find(path: &'a Path, text: &'a str, required: &[&str]) -> Result<Sheet<'a>, FileError> {
        let header_with = |delimiter| {
            let mut others = 0;
            let preamble = rows(text, delimiter).take_while(|row| {
                others += usize::from(!is_comment_or_blank(row));
                others <= MAX_PREAMBLE_ROWS
            });
            let mut candidates = preamble.filter(|row| !required.is_empty() || !is_comment_or_blank(row));
            let header =
                candidates.find(|row| required.iter().all(|name| headings_of(row).iter().any(|it| it == name)))?;
            Some(Sheet { path, text, delimiter, header_line: header.line, headings: headings_of(&header) })
        };
        let found = DELIMITERS.into_iter().rev().filter_map(header_with).max_by_key(|sheet| sheet.headings.len());
        let sheet = found
            .ok_or_else(|| FileError::of(path, format!("no header row names the columns {}", required.join(", "))))?;
        sheet.check_header().map(|()| sheet)
    }

    fn check_header(&self) -> Result<(), FileError> {
        let is_repeated = |&(index, name): &(usize, &String)| !name.is_empty() && self.headings[..index].contains(name);
        if let Some((_, name)) = self.headings.iter().enumerate().take(1000).find(is_repeated) {
            return Err(FileError::at(self.path, self.header_line, format!("two columns are called {name:?}")));
        }
        let may_be_data = |row: &Row| {
            let numbers = row.cells().filter(|cell| cell_value(cell).is_ok()).count();
            !is_comment_or_blank(row) && numbers > 0 && (filled_cells(row) > 1 || self.headings.len() == 1)
        };
        match rows(self.text, self.delimiter).take_while(|row| row.line < self.header_line).find(may_be_data) {
            Some(row) => Err(self.fault(
                &row,
                "the row may hold values, but it stands above the header; if it is a title, start it with #",
            )),
            None => Ok(()),
        }
    }

    pub fn column(&self, heading: &str) -> Option<usize> {
        self.headings.iter().position(|known| known == heading)
    }

    /// Refuses a heading that is neither among `known` nor that of notes, since it may be a misspelt one.
    pub fn refuse_other_columns(&self, known: &[&str]) -> Result<(), FileError> {
        let is_other =
            |name: &&String| !name.is_empty() && !known.contains(&name.as_str()) && !NOTES.contains(&name.as_str());
        self.headings.iter().find(is_other).map_or(Ok(()), |name| {
            let cause = format!("there is no column {name:?}; the columns are {} and note", known.join(", "));
            Err(FileError::at(self.path, self.header_line, cause))
        })
    }

    /// Those below the header, but for comments, empty rows and repeats of the header.
    pub fn rows(&self) -> impl Iterator<Item = Result<Row<'a>, FileError>> {
        let below = rows(self.text, self.delimiter).skip_while(|row| row.line <= self.header_line);
        let is_header =
            |row: &Row| row.cell(0).eq_ignore_ascii_case(&self.headings[0]) && headings_of(row) == self.headings;
        below.filter_map(move |row| match self.fault_in(&row) {
            Some(cause) => Some(Err(self.fault(&row, cause))),
            None if is_comment_or_blank(&row) || is_header(&row) => None,
            None => Some(Ok(row)),
        })
    }

    fn fault_in(&self, row: &Row) -> Option<String> {
        let delimiter = char::from(self.delimiter);
        let looks_like_row = |line: &str| line.split(delimiter).count() >= self.headings.len().max(2);
        let has_rows_inside = || row.cells().any(|cell| cell.lines().skip(1).any(looks_like_row));
        if row.text.contains('\n') && (row.has_open_quote() || has_rows_inside()) {
            return Some("a quote is not closed".to_owned());
        }
        if is_comment_or_blank(row) {
            return None;
        }
        let is_note = |column: usize| {
            self.headings.get(column).is_none_or(|name| name.is_empty() || NOTES.contains(&name.as_str()))
        };
        let is_split_number = |&column: &usize| {
            let spill = row.cell(column);
            let ends_in_digit = || row.cell(column - 1).ends_with(|last: char| last.is_ascii_digit());
            spill.len() <= 3 && is_digits(spill) && ends_in_digit() && delimiter == ',' && is_note(column)
        };
        if let Some(column) = (1..row.width()).find(is_split_number) {
            let both = format!("{},{}", row.cell(column - 1), row.cell(column));
            return Some(format!("{both:?} is ambiguous: it may be one number with a comma"));
        }
        let mut further_cells = (self.headings.len()..row.width()).map(|column| row.cell(column));
        let has_more = further_cells.any(|cell| !cell.is_empty() && !cell.starts_with('#'));
        has_more.then(|| format!("the row has more than the header's {} columns", self.headings.len()))
    }

    /// A cell that must hold something.
    pub fn needed<'r>(&self, row: &'r Row, heading: &str) -> Result<&'r str, FileError> {
        match self.column(heading).map_or("", |column| row.cell(column)) {
            "" => Err(self.fault(row, format!("the row has no {heading}"))),
            cell if is_spreadsheet_error(cell) => Err(self.fault(row, spreadsheet_error(cell))),
            cell => Ok(cell),
        }
    }

    /// A cell that must hold a whole number which fits `T`.
    pub fn number<T: TryFrom<i128>>(&self, row: &Row, heading: &str) -> Result<T, FileError> {
        let cell = self.needed(row, heading)?;
        let number = cell_value(cell).map_err(|cause| self.fault(row, format!("{heading}: {cause}")))?;
        number.try_into().map_err(|_| self.fault(row, format!("{heading}: {cell} is negative or too large")))
    }

    pub fn fault(&self, row: &Row, cause: impl std::fmt::Display) -> FileError {
        FileError::at(self.path, row.line, cause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn delays(text: &str) -> Result<Vec<u32>, String> {
        let read = || {
            let sheet = Sheet::find(Path::new("f"), text, &["channel", "delay"])?;
            sheet.rows().map(|row| sheet.number(&row?, "delay")).collect::<Result<_, FileError>>()
        };
        read().map_err(|error| error.to_string())
    }

    #[test]
    fn files_as_people_save_them_read_the_same() {
        for text in [
            "channel,delay\n0,5\n1,7",
            "Delays, crate three\n\nChannel; DELAY ;Note\n0;5;a, b\n;;\n# off\n1;7.0;",
            "# delay\tchannel\n5\t0\ndelay\tchannel\n\"7\"\t1\n",
        ] {
            assert_eq!(delays(text).unwrap(), [5, 7], "{text}");
        }
    }

    #[test]
    fn what_could_be_misread_is_refused_with_its_line() {
        for (text, fault) in [
            ("0,5\nchannel,delay\n1,7", "f:1: the row may hold values"),
            ("channel,delay,note\n0,1,000", "f:2: \"1,000\" is ambiguous"),
            ("channel,delay\n0,\n", "f:2: the row has no delay"),
            ("channel,delay\n#N/A,#N/A", "f:2: \"#N/A\" is what a spreadsheet"),
            ("channel,delay,note\n0,5,\"x\n1,7,y\n", "f:2: a quote is not closed"),
            ("channel,dealy\n0,5", "no header row"),
        ] {
            assert!(delays(text).unwrap_err().contains(fault), "{text}: {:?}", delays(text));
        }
    }
}
