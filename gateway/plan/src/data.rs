//! The files that plans name. Each is read and held once, however many boards use it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crateway::FileError;
use crateway_text::{read_bytes, read_text};

use crate::cell::cell_value;
use crate::select::Roster;
use crate::settings::Settings;

/// What one job holds.
pub const MAX_WORDS: usize = 8 << 20;
const MAX_TEXT_BYTES: u64 = 128 << 20;
const MAX_TOTAL_WORDS: usize = 1 << 30;

#[derive(Default)]
pub struct Files {
    words: HashMap<PathBuf, Arc<[u32]>>,
    settings: HashMap<PathBuf, Arc<Settings>>,
    total_words: usize,
}

impl Files {
    pub fn words(&mut self, path: &Path) -> Result<Arc<[u32]>, FileError> {
        let key = path.canonicalize().map_err(|error| FileError::of(path, error))?;
        if let Some(words) = self.words.get(&key) {
            return Ok(words.clone());
        }
        let is_binary = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("bin"));
        let words = if is_binary { binary_words(path)? } else { text_words(path)? };
        self.total_words += words.len();
        match words.len() {
            0 => Err(FileError::of(path, "it holds no words")),
            count if count > MAX_WORDS => {
                Err(FileError::of(path, format!("it holds more than the limit of {MAX_WORDS} words")))
            }
            _ if self.total_words > MAX_TOTAL_WORDS => {
                Err(FileError::of(path, "the plan's files exceed the limit of 4 GiB"))
            }
            _ => Ok(self.words.entry(key).or_insert(words).clone()),
        }
    }

    pub fn settings(&mut self, path: &Path, roster: &Roster) -> Result<Arc<Settings>, FileError> {
        if let Some(settings) = self.settings.get(path) {
            return Ok(settings.clone());
        }
        let settings = Settings::parse(path, &read_text(path, MAX_TEXT_BYTES)?, roster)?;
        Ok(self.settings.entry(path.to_owned()).or_insert(Arc::new(settings)).clone())
    }
}

fn binary_words(path: &Path) -> Result<Arc<[u32]>, FileError> {
    let bytes = read_bytes(path, 4 * MAX_WORDS as u64)?;
    match bytes.as_chunks() {
        (words, []) => Ok(words.iter().map(|&word| u32::from_le_bytes(word)).collect()),
        _ => Err(FileError::of(path, format!("its {} bytes are not a whole number of 32-bit words", bytes.len()))),
    }
}

fn text_words(path: &Path) -> Result<Arc<[u32]>, FileError> {
    let mut words = Vec::new();
    for (line, text) in (1..).zip(read_text(path, MAX_TEXT_BYTES)?.lines()) {
        let uncommented = text.split('#').next().unwrap_or(text);
        let cell =
            uncommented.trim_end_matches(|c: char| c.is_whitespace() || c == ',' || c == ';').trim().trim_matches('"');
        if !(cell.is_empty() || words.is_empty() && is_title(cell)) {
            words.push(cell_value(cell).map_err(|cause| FileError::at(path, line, cause))?);
        }
    }
    Ok(words.into())
}

/// Only text that cannot be a mistyped or bare hexadecimal number: skipping one would shift every word.
fn is_title(text: &str) -> bool {
    text.starts_with(char::is_alphabetic)
        && text.chars().filter(|c| c.is_alphabetic() && !c.is_ascii_hexdigit()).count() >= 2
}
