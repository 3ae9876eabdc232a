//! ClockBuilder's C header: one array of `{ address, value }` or `{ address, value, mask }`, with pauses as comments.

use crateway_text::cell::is_zero_padded;
use crateway_text::{LineIndex, parse_number};

use super::{Order, Rows, Setting, pause_in};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    BeforeArray,
    AfterEquals,
    InArray,
    AfterArray,
}

pub fn read(text: &str) -> Rows {
    let lines = LineIndex::new(text);
    let mut rows = Vec::new();
    let mut place = Place::BeforeArray;
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let line = lines.line_of(text.len() - rest.len());
        let at = |cause: String| (line, cause);
        if let Some((comment, after)) = split_comment(rest).map_err(at)? {
            if place == Place::InArray
                && let Some(time) = pause_in(comment).map_err(at)?
            {
                rows.push(Setting { line, order: Order::Pause(time) });
            }
            rest = after.trim_start();
            continue;
        }
        rest = &rest[first.len_utf8()..];
        match (place, first) {
            (Place::BeforeArray, '=') => place = Place::AfterEquals,
            (Place::AfterEquals, '{') => place = Place::InArray,
            (Place::AfterEquals, _) => place = Place::BeforeArray,
            (Place::InArray, '{') => {
                let (inside, after) =
                    rest.split_once('}').ok_or_else(|| at("a row has no end; is the file cut short?".to_owned()))?;
                rows.push(Setting { line, order: order_in(inside).map_err(at)? });
                rest = after;
            }
            (Place::InArray, '}') => place = Place::AfterArray,
            (Place::InArray, ',') => {}
            (Place::InArray, _) => {
                return Err(at("this is not a row such as { 0x0B24, 0xC0 }, nor a comment".to_owned()));
            }
            (Place::AfterArray, '=') => {
                return Err(at("here is a second array; keep only the one that is to be applied".to_owned()));
            }
            _ => {}
        }
        rest = rest.trim_start();
    }
    match place {
        Place::AfterArray => Ok(rows),
        _ => Err((text.lines().count(), "no array of registers ends here; is the file cut short?".to_owned())),
    }
}

/// The comment with which the text starts, and what follows it.
fn split_comment(text: &str) -> Result<Option<(&str, &str)>, String> {
    if let Some(rest) = text.strip_prefix("//") {
        return Ok(Some(rest.split_once('\n').unwrap_or((rest, ""))));
    }
    let Some(rest) = text.strip_prefix("/*") else { return Ok(None) };
    rest.split_once("*/").map(Some).ok_or_else(|| "a comment has no closing */".to_owned())
}

fn order_in(row: &str) -> Result<Order, String> {
    let number = |text: &str| match text.trim() {
        digits if is_zero_padded(digits) => {
            Err(format!("C takes {digits} for octal; write it without its first zeros, or with 0x"))
        }
        digits => parse_number(digits).map(i128::from),
    };
    let (register, value, mask) = match row.split(',').map(number).collect::<Result<Vec<_>, _>>()?[..] {
        [register, value] => (register, value, None),
        [register, value, mask] => (register, value, Some(mask)),
        _ => return Err("a row has an address, a value and perhaps a mask".to_owned()),
    };
    Ok(Order::Write { register: register.to_string(), value, mask })
}
