//! One number in a file, as a spreadsheet may have saved it.

use std::borrow::Cow;

use num_bigint::BigUint;

use crate::rows::is_spreadsheet_error;
use crate::values::{parse_number, parse_wide};

/// The sign, and the rest.
pub fn split_sign(cell: &str) -> (i128, &str) {
    match cell.strip_prefix(['-', '\u{2212}']) {
        Some(rest) => (-1, rest),
        None => (1, cell.strip_prefix('+').unwrap_or(cell)),
    }
}

/// Decimal, or with a prefix.
pub fn cell_value(cell: &str) -> Result<i128, String> {
    if is_spreadsheet_error(cell) {
        return Err(spreadsheet_error(cell));
    }
    let (sign, unsigned) = split_sign(cell);
    let whole = match unsigned.rsplit_once(['.', ',']) {
        Some((_, fraction)) if fraction.len() == 3 && is_digits(fraction) => {
            return Err(format!(
                "{cell:?} is ambiguous: it may have a thousands separator or a fraction; write it without"
            ));
        }
        Some((whole, fraction)) if is_digits(whole) && is_digits(fraction) && fraction.trim_matches('0').is_empty() => {
            whole
        }
        _ => unsigned,
    };
    // Nearly all are short, and files have millions.
    let magnitude = match parse_number(whole) {
        Ok(number) => number.into(),
        Err(_) => i128::try_from(parse_wide(whole)?).map_err(|_| format!("{cell:?} has more than 127 bits"))?,
    };
    Ok(sign * magnitude)
}

pub fn spreadsheet_error(cell: &str) -> String {
    format!("{cell:?} is what a spreadsheet writes in place of a value; if it is a comment, put a space after the #")
}

pub fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|digit| digit.is_ascii_digit())
}

/// Such as `0016`, which may have been meant in another radix.
pub fn is_zero_padded(cell: &str) -> bool {
    cell.len() > 1 && cell.starts_with('0') && is_digits(cell)
}

/// A negative number becomes its two's complement.
pub fn in_width(number: i128, bits: u32) -> Result<BigUint, String> {
    let magnitude = BigUint::from(number.unsigned_abs());
    if number >= 0 {
        return Ok(magnitude);
    }
    let modulus = BigUint::from(1u8) << bits;
    if &magnitude * 2u8 <= modulus {
        Ok(modulus - magnitude)
    } else {
        Err(format!("{number} does not fit in {bits} bits"))
    }
}

/// A spreadsheet would take a name that starts with one of these for a formula, a number or a comment.
fn needs_guard(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_digit() || first.is_whitespace() || "=+-@#'.".contains(first))
}

/// A name as a cell that every spreadsheet keeps as text.
pub fn guarded(name: &str) -> Cow<'_, str> {
    if needs_guard(name) { format!("'{name}").into() } else { name.into() }
}

/// The name in such a cell, whether or not a spreadsheet has kept the apostrophe.
pub fn unguarded(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|name| needs_guard(name)).unwrap_or(cell)
}
