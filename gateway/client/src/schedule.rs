//! A file of timing messages.

use std::path::Path;

use crateway_text::cell::is_digits;
use crateway_text::{MAX_SHEET_BYTES, Sheet, parse_number, read_text};

use crate::{FileError, TimingMessage};

/// CSV with the columns `id`, `deadline` and perhaps `parameter`, or the lines of GSI's own tools.
pub fn read_schedule(path: &Path) -> Result<Vec<TimingMessage>, FileError> {
    let text = read_text(path, MAX_SHEET_BYTES)?;
    let mut lines = (1..).zip(text.lines().map(without_comment)).filter(|(_, line)| !line.is_empty()).peekable();
    if lines.peek().is_some_and(|(_, first)| first.to_lowercase().starts_with("0x") && !first.contains([',', ';'])) {
        return lines
            .map(|(number, line)| message_in(line).map_err(|cause| FileError::at(path, number, cause)))
            .collect();
    }
    let sheet = Sheet::find(path, &text, &["id", "deadline"])?;
    sheet.refuse_other_columns(&["id", "parameter", "deadline"])?;
    let has_parameters = sheet.column("parameter").is_some();
    let mut messages = Vec::new();
    for row in sheet.rows() {
        let row = row?;
        let parameter = if has_parameters { sheet.number(&row, "parameter")? } else { 0 };
        messages.push(TimingMessage {
            id: sheet.number(&row, "id")?,
            parameter,
            deadline: sheet.number(&row, "deadline")?,
        });
    }
    if messages.is_empty() { Err(FileError::of(path, "it has no messages")) } else { Ok(messages) }
}

fn without_comment(line: &str) -> &str {
    let is_damaged = |text: &str| text.split_whitespace().next().is_some_and(crateway_text::is_spreadsheet_error);
    match line.find('#') {
        Some(at) if !is_damaged(&line[at..]) || line[at..].starts_with("##") => line[..at].trim(),
        _ => line.trim(),
    }
}

/// An id, a parameter and nanoseconds, with spaces between them.
fn message_in(line: &str) -> Result<TimingMessage, String> {
    let [id, parameter, deadline] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return Err("a line has an id, a parameter and a time in nanoseconds, and nothing else".to_owned());
    };
    if let Some(bare) = [id, parameter].into_iter().find(|digits| digits.len() > 1 && is_digits(digits)) {
        return Err(format!("{bare:?} may be decimal or hexadecimal; write it with 0x"));
    }
    Ok(TimingMessage { id: parse_number(id)?, parameter: parse_number(parameter)?, deadline: parse_number(deadline)? })
}
