//! The one CSV reader: for settings, for LiteX's tables, and for columns of numbers.

use csv::StringRecord;

/// Those that spreadsheets use.
pub const DELIMITERS: [u8; 4] = *b",;\t|";

/// A row that is not an empty line. A quoted cell can make it longer than one line.
pub struct Row<'a> {
    /// Where it starts, counted from 1.
    pub line: usize,
    /// As written, without its line end.
    pub text: &'a str,
    record: StringRecord,
}

impl Row<'_> {
    /// Without the spaces and quotes round them.
    pub fn cells(&self) -> impl Iterator<Item = &str> {
        self.record.iter().map(bare)
    }

    /// Empty beyond the end of the row.
    #[inline]
    pub fn cell(&self, index: usize) -> &str {
        self.record.get(index).map_or("", bare)
    }

    pub fn width(&self) -> usize {
        self.record.len()
    }

    pub fn is_blank(&self) -> bool {
        self.cells().all(str::is_empty)
    }

    /// Such a quote has swallowed the rows after it.
    pub fn has_open_quote(&self) -> bool {
        self.text.contains('\n') && self.text.matches('"').count() % 2 == 1
    }
}

/// The CSV reader leaves a quote in place if a space comes before it.
#[inline]
fn bare(cell: &str) -> &str {
    // Nearly all cells are bare already, and a snapshot has millions.
    let is_bare_end = |byte: Option<&u8>| byte.is_none_or(|&byte| byte.is_ascii_graphic() && byte != b'"');
    if is_bare_end(cell.as_bytes().first()) && is_bare_end(cell.as_bytes().last()) {
        return cell;
    }
    let cell = cell.trim();
    cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map_or(cell, str::trim)
}

/// The rows of a text with `\n` line ends.
pub fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Row<'_>> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true);
    let mut reader = builder.from_reader(text.as_bytes());
    let mut line = 1;
    let mut start = 0;
    std::iter::from_fn(move || {
        let mut record = StringRecord::with_capacity(128, 8);
        // The text is valid UTF-8 and rows may differ in length, so reading cannot fail.
        reader.read_record(&mut record).ok().filter(|&has_read| has_read)?;
        let end = reader.position().byte() as usize;
        let consumed = &text[start..end];
        let own = consumed.trim_start_matches('\n');
        let row = Row { line: line + consumed.len() - own.len(), text: own.trim_end_matches('\n'), record };
        line += consumed.bytes().filter(|&byte| byte == b'\n').count();
        start = end;
        Some(row)
    })
}

/// True for what a spreadsheet puts in place of a value, in any language: `#N/A`, `#REF!`, `####` and the like.
pub fn is_spreadsheet_error(cell: &str) -> bool {
    /// "Not available" has neither a slash nor a closing mark in these languages.
    const WORDS: [&str; 8] = ["NA", "NV", "ND", "YOK", "HIÁNYZIK", "NEDOSTUPNÝ", "NENÍ_K_DISPOZICI", "GETTING_DATA"];
    let Some(rest) = cell.strip_prefix('#').filter(|rest| !rest.is_empty()) else { return false };
    let is_abbreviation = rest.contains('/') && rest.chars().count() <= 5;
    let is_too_narrow = rest.chars().all(|character| character == '#');
    let is_word = WORDS.contains(&rest.to_uppercase().as_str());
    !rest.contains(char::is_whitespace) && (rest.ends_with(['!', '?']) || is_abbreviation || is_too_narrow || is_word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_knows_its_line_after_empty_lines_and_long_cells() {
        let found: Vec<_> =
            rows("\n\na;\"b\nc\"\n\n d ; \"e\"", b';').map(|row| (row.line, row.cell(1).to_owned())).collect();
        assert_eq!(found, [(3, "b\nc".to_owned()), (6, "e".to_owned())]);
    }

    #[test]
    fn errors_are_told_from_comments() {
        for error in ["#N/A", "#REF!", "#DIV/0!", "#NAME?", "####", "#NV", "#¡VALOR!", "#Н/Д", "#n/a"] {
            assert!(is_spreadsheet_error(error), "{error}");
        }
        for comment in ["#", "# N/A", "#gains", "#TODO", "#-----", "#12", "#see docs/plans"] {
            assert!(!is_spreadsheet_error(comment), "{comment}");
        }
    }
}
