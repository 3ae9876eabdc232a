//! A column of numbers, as a spreadsheet or a script saves it, and the text of `$readmemh` and `$readmemb`.

use std::collections::BTreeMap;

use crateway_text::{Row, rows};

use super::comments::{Syntax, refuse_errors_among_words, refuse_spreadsheet_errors, without_comments};
use super::numerals::{BareDigits, Numerals, number_in};
use super::{Remark, Run, WordFile};

const COMMENTS: Syntax = Syntax { to_line_end: &["#", "//"], opening: "/*", closing: "*/" };
const VERILOG_EXTENSIONS: [&str; 5] = ["mem", "hex", "vmem", "memh", "memb"];
const OTHER_FIRMWARE_EXTENSIONS: [&str; 2] = ["mif", "coe"];
const MAX_TITLE_LINES: usize = 50;
/// What programs and people write where a value is missing, or is no number.
const PLACEHOLDERS: &str = "nan snan nat inf infinity ind qnan none null nil na n/a nv undefined undef unknown missing empty \
                            blank invalid err error true false wahr falsch vrai faux yes no on off tbd todo masked zero";

/// What people write before a value that they are not sure of.
const HEDGES: &str =
    "about approx approximately around roughly circa ca nearly almost maybe perhaps probably over under etwa environ";

struct Reader {
    numerals: Numerals,
    /// Several words may share a line. In a column, that would be a table with addresses or names.
    is_verilog: bool,
    title: Vec<String>,
    /// By offset, each with the line on which it starts.
    runs: BTreeMap<u32, (usize, Vec<u32>)>,
    start: u32,
    start_line: usize,
    words: Vec<u32>,
    /// A row of separators alone, after some value.
    empty_row: Option<usize>,
}

pub fn is_verilog(code: &str, extension: &str) -> bool {
    VERILOG_EXTENSIONS.contains(&extension) || code.lines().any(|line| line.trim_start().starts_with('@'))
}

/// If every number of a `$readmem` text has two digits: the first line that has enough for a word, or that has
/// several below an address as objcopy writes it.
pub fn first_line_of_bytes(text: &str, extension: &str) -> Option<usize> {
    let code = without_comments(text, &COMMENTS).ok().filter(|code| is_verilog(code, extension))?;
    let is_byte = |token: &str| token.len() == 2 && token.chars().all(|digit| digit.is_ascii_hexdigit());
    let is_text = |line: &str| {
        line.trim_start().starts_with(char::is_alphabetic)
            && !line.split_whitespace().next().is_some_and(is_byte)
            && line.contains(' ')
    };
    let has_long_address = code
        .lines()
        .any(|line| line.starts_with('@') && line.trim().len() >= "@00000000".len() && !line.trim().contains(' '));
    let least_bytes = if has_long_address { 2 } else { 4 };
    let mut first = None;
    for (number, line) in (1..).zip(code.lines()).skip_while(|(_, line)| is_text(line)) {
        let numbers: Vec<_> = line.split_whitespace().filter(|token| !token.starts_with('@')).collect();
        if !numbers.iter().all(|token| is_byte(token)) {
            return None;
        }
        if numbers.len() >= least_bytes {
            first = first.or(Some(number));
        }
    }
    first
}

pub fn read(text: &str, extension: &str, radix: Option<u32>) -> Result<WordFile, Remark> {
    refuse_spreadsheet_errors(text)?;
    let code = without_comments(text, &COMMENTS)?;

    let mut reader = Reader {
        numerals: Numerals::new(radix),
        is_verilog: is_verilog(&code, extension),
        title: Vec::new(),
        runs: BTreeMap::new(),
        start: 0,
        start_line: 1,
        words: Vec::new(),
        empty_row: None,
    };
    if reader.is_verilog {
        refuse_errors_among_words(text)?;
    }
    let mut value_lines = None;
    for row in rows(&code, delimiter_of(&code)) {
        reader.take_row(&row)?;
        if reader.numerals.count() > 0 && !row.is_blank() {
            value_lines.get_or_insert(row.line..row.line).end = row.line;
        }
    }
    reader.end_run()?;
    let is_firmware = reader.is_verilog || OTHER_FIRMWARE_EXTENSIONS.contains(&extension);
    let mut file = reader.numerals.conclude(if is_firmware { BareDigits::NeedRadix } else { BareDigits::Decimal })?;
    let mut inner_lines =
        (1..).zip(text.lines()).filter(|(line, _)| value_lines.as_ref().is_some_and(|lines| lines.contains(line)));
    if let Some((line, _)) = inner_lines.find(|(_, text)| text.trim().is_empty()).filter(|_| !is_firmware) {
        file.warnings.push(Remark::at(
            line,
            "an empty line is passed over; if a value is missing here, every later word is shifted",
        ));
    }
    Ok(WordFile {
        format: if reader.is_verilog { "$readmem text" } else { "column of numbers" },
        title: reader.title,
        runs: reader.runs.into_iter().map(|(offset, (_, words))| Run { offset, words: words.into() }).collect(),
        ..file
    })
}

/// A comma can be a decimal one only in a file whose values end with another separator.
fn delimiter_of(code: &str) -> u8 {
    let last_line = code.trim_end_matches([' ', '\n']).rsplit('\n').next().unwrap_or_default();
    if last_line.ends_with(';') { b';' } else { b',' }
}

/// Only text that cannot be a value, a mistyped or bare hexadecimal one, or the place of a missing one.
fn is_title(row: &Row) -> bool {
    let text = row.text.trim().trim_start_matches('"').to_lowercase();
    let first_word = text.split(|c: char| !c.is_alphabetic() && c != '/').next().unwrap_or_default();
    let has_more_words = text[first_word.len()..].chars().any(char::is_alphabetic);
    let is_placeholder = !has_more_words && PLACEHOLDERS.split_whitespace().any(|word| word == first_word);
    // These pass for digits, or stand for unknown ones.
    let could_be_digits = text.chars().all(|c| c.is_ascii_hexdigit() || "oilxzh_,;\" ".contains(c));
    text.starts_with(char::is_alphabetic)
        && text.chars().filter(|c| c.is_alphabetic() && !c.is_ascii_hexdigit()).count() >= 2
        && !(is_placeholder || could_be_digits || text.contains('\n') || text.contains("radix"))
}

/// Such as `about 1200`. Only the first line of a file is likely to be a title like `run 7`.
fn may_be_value_with_remark(text: &str, is_first: bool) -> bool {
    let words: Vec<_> = text.split([' ', '\t', ',', ';', '"', '~', '=']).filter(|word| !word.is_empty()).collect();
    let is_number =
        |word: &&str| word.parse::<f64>().is_ok_and(f64::is_finite) || crateway_text::parse_number(word).is_ok();
    let is_hedge =
        |word: &str| HEDGES.split_whitespace().any(|hedge| hedge.eq_ignore_ascii_case(word.trim_end_matches('.')));
    words.iter().any(is_number) && if is_first { is_hedge(words[0]) } else { words.len() <= 3 || is_hedge(words[0]) }
}

impl Reader {
    fn take_row(&mut self, row: &Row) -> Result<(), Remark> {
        let at = |cause: &str| Remark::at(row.line, cause);
        let has_begun = self.numerals.count() > 0;
        let cell = row.cell(0).trim_end_matches(|c: char| c.is_whitespace() || c == ',' || c == ';');
        if row.has_open_quote() {
            return Err(at("a quote is not closed"));
        }
        if !has_begun && self.title.len() < MAX_TITLE_LINES && is_title(row) {
            if may_be_value_with_remark(row.text, self.title.is_empty()) {
                return Err(at(&format!(
                    "{:?} may be a title, or a value with a remark; if it is a title, start it with #",
                    row.text.trim()
                )));
            }
            self.title.push(row.text.trim().to_owned());
            return Ok(());
        }
        if row.cells().skip(1).any(|cell| !cell.is_empty()) {
            let shown: String = row.text.chars().take(40).collect();
            return Err(at(&format!(
                "{shown:?} has several columns, or a comma inside a number; a file to load has one column"
            )));
        }
        // A writer quotes the one cell of a row to say that it is there, and empty.
        if cell.is_empty() && row.text.matches('"').count() == 2 {
            return Err(at("the cell is empty"));
        }
        if cell.is_empty() {
            self.empty_row = self.empty_row.or((has_begun && !row.text.trim().is_empty()).then_some(row.line));
            return Ok(());
        }
        if let Some(line) = self.empty_row {
            return Err(Remark::at(line, "the cell is empty; fill it in, or remove the row"));
        }
        if self.is_verilog {
            cell.split_whitespace().try_for_each(|token| self.take_token(token, row.line))
        } else if cell.contains(char::is_whitespace) {
            Err(at(&format!("{cell:?} is not one number; several words may share a line only in a .mem or .hex file")))
        } else {
            self.take_token(cell, row.line)
        }
    }

    fn take_token(&mut self, token: &str, line: usize) -> Result<(), Remark> {
        if token.starts_with(':') {
            return Err(Remark::at(line, "Intel HEX records are not read; export the memory as .mif"));
        }
        let Some(digits) = token.strip_prefix('@') else {
            let word = self.numerals.word(token, line)?;
            self.words.push(word);
            return Ok(());
        };
        // An address is hexadecimal for $readmemb too.
        let address = number_in(digits, 16).ok().and_then(|address| u32::try_from(address).ok());
        let address =
            address.ok_or_else(|| Remark::at(line, format!("{token:?} is not a hexadecimal address of 32 bits")))?;
        if u64::from(address) != u64::from(self.start) + self.words.len() as u64 {
            self.end_run()?;
            self.start = address;
            self.start_line = line;
        }
        Ok(())
    }

    fn end_run(&mut self) -> Result<(), Remark> {
        let words = std::mem::take(&mut self.words);
        let Some(after_first) = words.len().checked_sub(1) else { return Ok(()) };
        let at = |cause: String| Remark::at(self.start_line, cause);
        let last =
            self.start.checked_add(after_first as u32).ok_or_else(|| at("its addresses pass 32 bits".to_owned()))?;
        if let Some((&start, (line, earlier))) = self.runs.range(..=last).next_back()
            && u64::from(start) + earlier.len() as u64 > self.start.into()
        {
            return Err(at(format!("the words from here overlap those from line {line}")));
        }
        self.runs.insert(self.start, (self.start_line, words));
        Ok(())
    }
}
