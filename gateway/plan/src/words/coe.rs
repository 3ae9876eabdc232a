//! Xilinx's `.coe`. A semicolon ends a statement, and the rest of its line is a comment.

use super::numerals::{BareDigits, Numerals, number_in};
use super::{Remark, Run, WordFile, has_statement};

const RADIX_KEYWORDS: [&str; 2] = ["memory_initialization_radix", "radix"];
const VECTOR_KEYWORDS: [&str; 4] = ["memory_initialization_vector", "coefdata", "memdata", "pattern"];

/// They describe the core, and say nothing of its words.
const OTHER_KEYWORDS: [&str; 9] = [
    "coefficient_width",
    "component_name",
    "data_width",
    "address_width",
    "depth",
    "width",
    "number_of_taps",
    "input_width",
    "output_width",
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Vector {
    NotBegun,
    /// At its start, or after a comma.
    WantsValue,
    AfterValue,
    Ended,
}

struct Reader {
    numerals: Numerals,
    vector: Vector,
    /// The radix keyword has come, and its value has not.
    wants_radix: bool,
    /// A keyword will say where the values start, so no number before that is one.
    has_vector_keyword: bool,
    words: Vec<u32>,
}

pub fn is_coe(text: &str) -> bool {
    has_statement(text, &RADIX_KEYWORDS)
        || has_statement(text, &["component_name"])
        || has_statement(text, &VECTOR_KEYWORDS[..3])
}

pub fn read(text: &str, radix: Option<u32>) -> Result<WordFile, Remark> {
    let mut reader = Reader {
        numerals: Numerals::new(radix),
        vector: Vector::NotBegun,
        wants_radix: false,
        has_vector_keyword: has_statement(text, &VECTOR_KEYWORDS),
        words: Vec::new(),
    };
    for (line, text) in (1..).zip(text.lines()) {
        reader.take_line(text.trim(), line)?;
    }
    let mut file = reader.numerals.conclude(BareDigits::NeedRadix)?;
    if reader.vector != Vector::Ended {
        file.warnings.push(Remark::at(text.lines().count(), "no semicolon ends the values; is the file cut short?"));
    }
    Ok(WordFile { format: "Xilinx .coe", runs: vec![Run { offset: 0, words: reader.words.into() }], ..file })
}

fn keyword_of(statement: &str) -> Option<(String, &str)> {
    let (keyword, rest) = statement.split_once('=')?;
    Some((keyword.trim().to_lowercase(), rest))
}

impl Reader {
    fn take_line(&mut self, mut text: &str, line: usize) -> Result<(), Remark> {
        // Only a semicolon that stands alone can end the values from the start of a line.
        if text.starts_with(';') && text.len() > 1 {
            return Ok(());
        }
        while let Some((statement, rest)) = text.split_once(';') {
            self.take_statement(statement, line)?;
            if !self.words.is_empty() {
                self.vector = Vector::Ended;
            }
            if !self.holds_more_than_a_comment(rest) {
                return Ok(());
            }
            text = rest;
        }
        self.take_statement(text, line)
    }

    fn holds_more_than_a_comment(&self, rest: &str) -> bool {
        let next = rest.split(';').next().unwrap_or_default();
        let has_keyword =
            |keywords: &[&str]| keyword_of(next).is_some_and(|(keyword, _)| keywords.contains(&keyword.as_str()));
        if self.has_vector_keyword && self.vector == Vector::NotBegun {
            return has_keyword(&VECTOR_KEYWORDS) || (self.numerals.radix().is_none() && has_keyword(&RADIX_KEYWORDS));
        }
        let mut tokens =
            next.split(|c: char| c == ',' || c.is_whitespace()).filter(|token| !token.is_empty()).peekable();
        let radix = self.numerals.radix().unwrap_or(10);
        has_keyword(&RADIX_KEYWORDS)
            || has_keyword(&VECTOR_KEYWORDS)
            || (tokens.peek().is_some() && tokens.all(|token| number_in(token, radix).is_ok()))
    }

    fn take_statement(&mut self, statement: &str, line: usize) -> Result<(), Remark> {
        let values = match keyword_of(statement) {
            None => statement,
            Some((keyword, rest)) if RADIX_KEYWORDS.contains(&keyword.as_str()) => {
                self.wants_radix = true;
                rest
            }
            Some((keyword, rest)) if VECTOR_KEYWORDS.contains(&keyword.as_str()) && self.vector == Vector::NotBegun => {
                self.vector = Vector::WantsValue;
                rest
            }
            Some((keyword, _)) if OTHER_KEYWORDS.contains(&keyword.as_str()) => return Ok(()),
            Some((keyword, _)) => {
                return Err(Remark::at(line, format!("the keyword {keyword:?} is unknown, or comes twice")));
            }
        };
        if self.wants_radix && !values.trim().is_empty() {
            self.wants_radix = false;
            let radix = values.trim().parse().ok().filter(|radix| [2, 10, 16].contains(radix));
            let radix = radix.ok_or_else(|| format!("the radix {:?} is not 2, 10 or 16", values.trim()));
            return radix.and_then(|radix| self.numerals.declare(radix)).map_err(|cause| Remark::at(line, cause));
        }
        self.take_values(values, line)
    }

    fn take_values(&mut self, values: &str, line: usize) -> Result<(), Remark> {
        for part in values.split_inclusive(',') {
            for token in part.trim_end_matches(',').split_whitespace() {
                if self.vector == Vector::Ended {
                    return Err(Remark::at(line, format!("{token:?} comes after the semicolon that ends the values")));
                }
                self.words.push(self.numerals.word(token, line)?);
                self.vector = Vector::AfterValue;
            }
            match self.vector {
                _ if !part.ends_with(',') => {}
                Vector::AfterValue => self.vector = Vector::WantsValue,
                _ => return Err(Remark::at(line, "a value is missing before a comma")),
            }
        }
        Ok(())
    }
}
