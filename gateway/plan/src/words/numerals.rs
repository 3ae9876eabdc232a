//! The numbers of one file, and whether their radix is certain.

use super::{MAX_WORDS, Remark, WordFile, too_many_words};
use crateway_text::cell::{cell_value, is_digits, is_zero_padded, split_sign};

/// What digits without a prefix or a radix mean.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BareDigits {
    Decimal,
    /// In firmware people's formats they are as likely to be binary or hexadecimal.
    NeedRadix,
}

pub struct Numerals {
    radix: Option<u32>,
    /// Of a word.
    pub bits: u32,
    count: usize,
    has_negatives: bool,
    /// The radix of the first number with a prefix.
    prefixed: Option<u32>,
    /// The lines of the first number without a prefix, of the first such with several digits, and of the
    /// first with a leading zero.
    first_bare: Option<usize>,
    first_long: Option<usize>,
    first_padded: Option<usize>,
    has_digit_above_one: bool,
}

pub fn prefix_radix(digits: &str) -> Option<u32> {
    match digits.get(..2)? {
        "0x" | "0X" => Some(16),
        "0b" | "0B" => Some(2),
        _ => None,
    }
}

/// Digits in a known radix, with an optional sign.
pub fn number_in(token: &str, radix: u32) -> Result<i128, String> {
    if radix == 10 {
        return cell_value(token);
    }
    let (sign, digits) = split_sign(token);
    // In hexadecimal, 0b is two digits.
    let digits = if prefix_radix(digits) == Some(radix) { &digits[2..] } else { digits };
    let digits = digits.replace('_', "");
    let magnitude =
        digits.chars().all(|digit| digit.is_digit(radix)).then(|| i128::from_str_radix(&digits, radix).ok());
    magnitude
        .flatten()
        .map(|magnitude| sign * magnitude)
        .ok_or_else(|| format!("{token:?} is not a word in radix {radix}"))
}

impl Numerals {
    pub fn new(radix: Option<u32>) -> Numerals {
        Numerals {
            radix,
            bits: u32::BITS,
            count: 0,
            has_negatives: false,
            prefixed: None,
            first_bare: None,
            first_long: None,
            first_padded: None,
            has_digit_above_one: false,
        }
    }

    pub fn radix(&self) -> Option<u32> {
        self.radix
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// The file says what its radix is.
    pub fn declare(&mut self, radix: u32) -> Result<(), String> {
        match self.radix.replace(radix) {
            _ if self.count > 0 => Err("the radix must be declared before the values".to_owned()),
            Some(other) if other != radix => {
                Err(format!("the file declares radix {radix}, but radix {other} was given before"))
            }
            _ => Ok(()),
        }
    }

    pub fn word(&mut self, token: &str, line: usize) -> Result<u32, Remark> {
        self.count += 1;
        if self.count > MAX_WORDS {
            return Err(Remark::at(line, too_many_words()));
        }
        let number = match self.radix {
            Some(radix) => number_in(token, radix),
            None => self.number_without_radix(token, line),
        };
        let number = number.map_err(|cause| Remark::at(line, cause))?;
        if !(-(1 << (self.bits - 1))..1 << self.bits).contains(&number) {
            let hint = if self.radix.is_none() && !self.has_digit_above_one {
                "; for binary digits, set radix = 2"
            } else {
                ""
            };
            return Err(Remark::at(line, format!("{token:?} does not fit in {} bits{hint}", self.bits)));
        }
        self.has_negatives |= number < 0;
        Ok(number as u32 & u32::MAX >> (u32::BITS - self.bits))
    }

    fn number_without_radix(&mut self, token: &str, line: usize) -> Result<i128, String> {
        let (_, digits) = split_sign(token);
        if let Some(radix) = prefix_radix(digits) {
            self.prefixed.get_or_insert(radix);
            self.has_digit_above_one |= radix != 2;
        } else {
            let digits = digits.replace('_', "");
            self.first_bare.get_or_insert(line);
            self.first_long = self.first_long.or((digits.len() > 1).then_some(line));
            self.first_padded = self.first_padded.or(is_zero_padded(&digits).then_some(line));
            self.has_digit_above_one |= !digits.trim_matches(['0', '1']).is_empty();
        }
        cell_value(token).map_err(|cause| {
            if digits.chars().all(|digit| digit.is_ascii_hexdigit()) && !is_digits(digits) {
                format!("{cause}; for bare hexadecimal digits, set radix = 16 in the step")
            } else {
                cause
            }
        })
    }

    /// After the last number. Gives what the numbers tell of the file, or refuses if the radix is in doubt.
    pub fn conclude(self, bare_digits: BareDigits) -> Result<WordFile, Remark> {
        // Among numbers with a prefix, a single digit is the same in any radix.
        let unexplained = if self.prefixed.is_some() { self.first_long } else { self.first_bare };
        let binary_looking = self.first_padded.filter(|_| !self.has_digit_above_one);
        if let Some(line) = unexplained.filter(|_| bare_digits == BareDigits::NeedRadix).or(binary_looking) {
            let cause = "these digits could be binary, decimal or hexadecimal; set radix = 2, 10 or 16 in the step";
            return Err(Remark::at(line, cause));
        }
        let padded = |line| {
            Remark::at(
                line,
                "digits with leading zeros are read as decimal; set radix in the step to confirm or change that",
            )
        };
        Ok(WordFile {
            radix: Some(self.radix.or(self.prefixed.filter(|_| unexplained.is_none())).unwrap_or(10)),
            has_negatives: self.has_negatives && self.bits == u32::BITS,
            warnings: self.first_padded.map(padded).into_iter().collect(),
            ..WordFile::default()
        })
    }
}
