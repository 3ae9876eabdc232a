//! A file of timing messages.

use std::path::Path;

use crateway_text::{MAX_SHEET_BYTES, Sheet, read_text};

use crate::{FileError, TimingMessage};

/// CSV with the columns `id`, `deadline` and perhaps `parameter`.
pub fn read_schedule(path: &Path) -> Result<Vec<TimingMessage>, FileError> {
    let text = read_text(path, MAX_SHEET_BYTES)?;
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
