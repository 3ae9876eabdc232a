//! Intel's memory initialization file: a header, and then addresses or ranges with their words.

use super::comments::{Syntax, without_comments};
use super::numerals::{BareDigits, Numerals, number_in};
use super::{MAX_WORDS, Remark, Run, WordFile, has_statement, too_many_words};

const COMMENTS: Syntax = Syntax { to_line_end: &["--"], opening: "%", closing: "%" };
/// Ranges may lie over each other, and filling them must not take for ever.
const MAX_FILLED_WORDS: usize = 8 * MAX_WORDS;

/// How a word got its value. Only a range may be written over: it often gives a background.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    NotGiven,
    Range,
    OwnEntry,
}

struct Reader {
    numerals: Numerals,
    address_radix: Option<u32>,
    has_width: bool,
    words: Vec<u32>,
    origins: Vec<Origin>,
    filled: usize,
}

pub fn is_mif(text: &str) -> bool {
    let begins_content =
        |line: &str| line.trim_start().get(..7).is_some_and(|start| start.eq_ignore_ascii_case("content"));
    has_statement(text, &["data_radix", "address_radix"])
        || (has_statement(text, &["depth", "width"]) && text.lines().any(begins_content))
}

/// Each statement, with the line on which it starts.
fn statements(code: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut line = 1;
    code.split(';').filter_map(move |statement| {
        let leading = statement.len() - statement.trim_start().len();
        let start = line + statement[..leading].matches('\n').count();
        line += statement.matches('\n').count();
        Some((start, statement.trim())).filter(|(_, text)| !text.is_empty())
    })
}

fn after_keyword<'a>(text: &'a str, keyword: &str) -> Option<&'a str> {
    let (start, rest) = text.trim_start().split_at_checked(keyword.len())?;
    start.eq_ignore_ascii_case(keyword).then_some(rest)
}

pub fn read(text: &str, radix: Option<u32>) -> Result<WordFile, Remark> {
    let code = without_comments(text, &COMMENTS)?;
    let mut reader = Reader {
        numerals: Numerals::new(radix),
        address_radix: None,
        has_width: false,
        words: Vec::new(),
        origins: Vec::new(),
        filled: 0,
    };
    let mut statements = statements(&code);
    let cut_short = || Remark::at(code.lines().count(), "the file ends before its END");
    let mut entry = loop {
        let (line, statement) = statements.next().ok_or_else(cut_short)?;
        let Some(rest) = after_keyword(statement, "content").and_then(|rest| after_keyword(rest, "begin")) else {
            reader.take_setting(statement).map_err(|cause| Remark::at(line, cause))?;
            continue;
        };
        if !reader.has_width || reader.words.is_empty() {
            return Err(Remark::at(line, "WIDTH and DEPTH must come before the content"));
        }
        let skipped = &statement[..statement.len() - rest.trim_start().len()];
        break (line + skipped.matches('\n').count(), rest.trim_start());
    };
    while !entry.1.eq_ignore_ascii_case("end") {
        reader.take_entry(entry.1, entry.0)?;
        entry = statements.next().ok_or_else(cut_short)?;
    }
    if let Some((line, _)) = statements.next() {
        return Err(Remark::at(line, "something follows the END"));
    }
    let mut file = reader.numerals.conclude(BareDigits::NeedRadix)?;
    if let Some(address) = reader.origins.iter().position(|&origin| origin == Origin::NotGiven) {
        let cause = format!("no word is given for address {address:#x}; such words are loaded as 0, as Quartus does");
        file.warnings.push(Remark::at(entry.0, cause));
    }
    Ok(WordFile { format: "Intel .mif", runs: vec![Run { offset: 0, words: reader.words.into() }], ..file })
}

fn radix_named(name: &str) -> Result<u32, String> {
    match name.to_uppercase().as_str() {
        "BIN" => Ok(2),
        "OCT" => Ok(8),
        "DEC" | "UNS" => Ok(10),
        "HEX" => Ok(16),
        _ => Err(format!("the radix {name:?} is not BIN, OCT, DEC, UNS or HEX")),
    }
}

impl Reader {
    fn take_setting(&mut self, statement: &str) -> Result<(), String> {
        let (key, value) = statement.split_once('=').ok_or("expected a setting such as WIDTH = 8; or CONTENT BEGIN")?;
        let value = value.trim();
        match key.trim().to_uppercase().as_str() {
            "WIDTH" => {
                let bits = value.parse().ok().filter(|bits| (1..=u32::BITS).contains(bits));
                self.numerals.bits =
                    bits.ok_or_else(|| format!("the width {value:?} is not from 1 to 32, as that of a bus word is"))?;
                self.has_width = true;
            }
            "DEPTH" if self.words.is_empty() => {
                let depth = value.parse().map_err(|_| format!("the depth {value:?} is not a decimal number"))?;
                if depth > MAX_WORDS {
                    return Err(too_many_words());
                }
                self.words = vec![0; depth];
                self.origins = vec![Origin::NotGiven; depth];
            }
            "ADDRESS_RADIX" => self.address_radix = Some(radix_named(value)?),
            "DATA_RADIX" => self.numerals.declare(radix_named(value)?)?,
            other => return Err(format!("the setting {other:?} is unknown, or comes twice")),
        }
        Ok(())
    }

    fn address(&self, digits: &str) -> Result<usize, String> {
        let digits = digits.trim();
        let radix = self.address_radix.or((digits.len() == 1).then_some(16));
        let radix = radix.ok_or_else(|| format!("the file has no ADDRESS_RADIX to tell what {digits:?} means"))?;
        let address = usize::try_from(number_in(digits, radix)?).ok().filter(|&address| address < self.words.len());
        address.ok_or_else(|| format!("the address {digits:?} is not within the depth of {}", self.words.len()))
    }

    /// `A : D`, `A : D0 D1 …`, or `[A0..A1] : D0 D1 …`, whose words are repeated until the range is full.
    fn take_entry(&mut self, entry: &str, line: usize) -> Result<(), Remark> {
        let at = |cause: String| Remark::at(line, cause);
        let parts = entry.split_once(':').filter(|(_, data)| !data.contains(':') && !data.trim().is_empty());
        let (place, data) = parts.ok_or_else(|| at("expected ADDRESS : WORD; with its semicolon".to_owned()))?;
        let values =
            data.split_whitespace().map(|token| self.numerals.word(token, line)).collect::<Result<Vec<_>, _>>()?;
        let range = place.trim().strip_prefix('[').and_then(|inside| inside.strip_suffix(']')?.split_once(".."));
        let first = self.address(range.map_or(place, |(first, _)| first)).map_err(at)?;
        let last = range.map_or(Ok(first + values.len() - 1), |(_, last)| self.address(last)).map_err(at)?;
        if last >= self.words.len() || last + 1 < first + values.len() {
            return Err(at(format!("its {} words do not fit its range, or the depth", values.len())));
        }
        self.filled += last + 1 - first;
        if self.filled > MAX_FILLED_WORDS {
            return Err(at(format!("the ranges cover more than the limit of {MAX_FILLED_WORDS} words")));
        }
        for (address, &value) in (first..=last).zip(values.iter().cycle()) {
            if self.origins[address] == Origin::OwnEntry {
                return Err(at(format!("the address {address:#x} has been given a word already")));
            }
            self.origins[address] = if range.is_some() { Origin::Range } else { Origin::OwnEntry };
            self.words[address] = value;
        }
        Ok(())
    }
}
