//! An index and a value on each line, as in the trigger tables of CMS.

use std::collections::BTreeMap;

use crateway_text::cell::is_digits;

use super::numerals::{BareDigits, Numerals};
use super::{MAX_WORDS, Remark, Run, WordFile};

const HEADER: &str = "#<header>";

fn header_in(line: &str) -> Option<&str> {
    let (start, rest) = line.trim_start().split_at_checked(HEADER.len())?;
    start.eq_ignore_ascii_case(HEADER).then_some(rest)
}

/// Each line that is more than a comment, as its number and its cells.
fn rows(text: &str) -> impl Iterator<Item = (usize, Vec<&str>)> {
    let cells = (1..).zip(text.lines()).map(|(number, line)| {
        (number, line.split('#').next().unwrap_or_default().split_whitespace().collect::<Vec<_>>())
    });
    let mut rows = cells.filter(|(_, cells)| !cells.is_empty()).peekable();
    // A title hides no value here, since every index has to be there.
    rows.next_if(|(_, cells)| cells[0].starts_with(char::is_alphabetic));
    rows
}

/// Without the header, only the indices 0 and 1 at the start tell it from two words on a line.
pub fn is_indexed(text: &str) -> bool {
    let starts: Vec<_> = rows(text).take(2).map(|(_, cells)| cells).collect();
    let counts =
        starts.len() == 2 && starts.iter().zip(["0", "1"]).all(|(cells, index)| cells.len() == 2 && cells[0] == index);
    counts || text.lines().any(|line| header_in(line).is_some())
}

/// The bits of an index, and of a value.
fn widths_in(header: &str) -> Option<(u32, u32)> {
    let [_version, index_bits, value_bits] = header.split('<').next()?.split_whitespace().collect::<Vec<_>>()[..]
    else {
        return None;
    };
    let widths = (index_bits.parse().ok()?, value_bits.parse().ok()?);
    (widths.0 <= MAX_WORDS.ilog2() && (1..=u32::BITS).contains(&widths.1)).then_some(widths)
}

pub fn read(text: &str, radix: Option<u32>) -> Result<WordFile, Remark> {
    let mut numerals = Numerals::new(radix);
    let mut count = None;
    if let Some((line, header)) = (1..).zip(text.lines()).find_map(|(number, line)| Some((number, header_in(line)?))) {
        let form = format!(
            "the header must give a version, the bits of an index (at most {}) and those of a value",
            MAX_WORDS.ilog2()
        );
        let (index_bits, value_bits) = widths_in(header).ok_or_else(|| Remark::at(line, form))?;
        numerals.bits = value_bits;
        count = Some(1usize << index_bits);
    }
    let mut words = BTreeMap::new();
    for (line, cells) in rows(text) {
        let at = |cause: String| Remark::at(line, cause);
        let [index, value] = cells[..] else { return Err(at("expected an index and a value".to_owned())) };
        let place = index.parse().ok().filter(|&place: &usize| is_digits(index) && place < count.unwrap_or(MAX_WORDS));
        let place = place.ok_or_else(|| at(format!("{index:?} is not an index of this table")))?;
        if let Some((earlier, _)) = words.insert(place, (line, numerals.word(value, line)?)) {
            return Err(at(format!("the index {place} is on line {earlier} too")));
        }
    }
    if let Some((missing, (_, (line, _)))) = words.iter().enumerate().find(|&(place, (&index, _))| place != index) {
        return Err(Remark::at(*line, format!("the index {missing} is missing")));
    }
    if count.is_some_and(|count| words.len() < count) {
        return Err(Remark::at(
            text.lines().count(),
            format!("the index {} is missing; is the file cut short?", words.len()),
        ));
    }
    let words = words.into_values().map(|(_, word)| word).collect();
    Ok(WordFile {
        format: "index and value",
        runs: vec![Run { offset: 0, words }],
        ..numerals.conclude(BareDigits::Decimal)?
    })
}
