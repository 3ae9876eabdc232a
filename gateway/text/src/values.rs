//! Numbers and times as users write them.

use std::borrow::Cow;
use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use num_bigint::BigUint;
use serde::{Deserialize, Deserializer};

/// More than any register holds. Converting a longer number would take long.
const MAX_DIGITS: usize = 4096;

/// Decimal, or hexadecimal after `0x`, or binary after `0b`, with optional `_`. There is no octal.
pub fn parse_number(text: &str) -> Result<u64, String> {
    let (digits, radix) = digits_of(text)?;
    u64::from_str_radix(&digits, radix).map_err(|_| format!("{text:?} does not fit in 64 bits"))
}

/// The same, for a register that may have more than 64 bits.
pub fn parse_wide(text: &str) -> Result<BigUint, String> {
    let (digits, radix) = digits_of(text)?;
    let number = (digits.len() <= MAX_DIGITS).then(|| BigUint::parse_bytes(digits.as_bytes(), radix));
    number.flatten().ok_or_else(|| format!("a number has more than the limit of {MAX_DIGITS} digits"))
}

fn digits_of(text: &str) -> Result<(String, u32), String> {
    let mut digits = text.trim().replace('_', "");
    let radix = match digits.get(..2) {
        Some("0x" | "0X") => 16,
        Some("0b" | "0B") => 2,
        _ => 10,
    };
    if radix != 10 {
        digits.drain(..2);
    }
    if digits.is_empty() || !digits.chars().all(|digit| digit.is_digit(radix)) {
        return Err(format!("{text:?} is not a whole number in decimal, or in hexadecimal after 0x"));
    }
    Ok((digits, radix))
}

pub fn parse_word(text: &str) -> Result<u32, String> {
    parse_number(text)?.try_into().map_err(|_| format!("{text:?} does not fit in 32 bits"))
}

/// `lut[5]` becomes `lut` and 5.
pub fn split_index(name: &str) -> Option<(&str, Result<u32, String>)> {
    let (block, index) = name.strip_suffix(']')?.rsplit_once('[')?;
    Some((block, parse_word(index)))
}

/// Such as `500ms`, `1.5s` or `80us`.
pub fn parse_duration(text: &str, most: Duration) -> Result<Duration, String> {
    match humantime::parse_duration(&text.trim().replace(['µ', 'μ'], "u")) {
        Ok(duration) if duration <= most => Ok(duration),
        Ok(_) => Err(format!("{text:?} is longer than the limit of {}", humantime::format_duration(most))),
        Err(_) => Err(format!("{text:?} is not a time with a unit, such as \"500ms\" or \"2s\"")),
    }
}

/// The text with control characters spelt out, so that it cannot forge a line or drive a terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// A value that a file gives as a string.
#[derive(Clone, Copy, Debug)]
pub struct Parsed<T>(pub T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map(Parsed).map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_decimal_unless_marked() {
        for (text, value) in [("010", 10), (" 0XfF ", 255), ("0b101", 5), ("1_000", 1000)] {
            assert_eq!(parse_word(text), Ok(value));
        }
        for text in ["", "0x", "-1", "+1", "1.5", "ff", "1,000", "0x100000000"] {
            assert!(parse_word(text).is_err(), "{text}");
        }
    }

    #[test]
    fn control_characters_stay_text() {
        assert_eq!(printable("a\nb\x1b[2J µ"), "a\\nb\\u{1b}[2J µ");
    }
}
