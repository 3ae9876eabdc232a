//! The files of `load` steps. `docs/plans.md` describes each format.
//!
//! A word that is skipped or misread shifts or spoils a table, and no read-back shows it. So whatever could
//! be read in two ways is refused.

mod coe;
mod comments;
mod list;
mod mif;
mod numerals;
#[cfg(test)]
pub mod tests;

use std::path::Path;
use std::sync::Arc;

use crateway::FileError;
use crateway_text::{read_bytes, read_text};

/// What one job holds.
pub const MAX_WORDS: usize = 8 << 20;
pub const MAX_TEXT_BYTES: u64 = 128 << 20;

/// Words for consecutive addresses.
#[derive(Debug)]
pub struct Run {
    /// In words, from the register that the step names.
    pub offset: u32,
    pub words: Arc<[u32]>,
}

/// What a file holds, and how it was understood.
#[derive(Debug, Default)]
pub struct WordFile {
    pub format: &'static str,
    /// None for a binary file.
    pub radix: Option<u32>,
    /// Lines above the first value that were taken for a title.
    pub title: Vec<String>,
    /// By rising offset.
    pub runs: Vec<Run>,
    /// Some number is negative, and the file gives no width. Its word is then that for 32 bits.
    pub has_negatives: bool,
    pub warnings: Vec<Remark>,
}

/// A fault or a warning, before it is given its file's name.
#[derive(Debug)]
pub struct Remark {
    line: usize,
    cause: String,
}

impl Remark {
    fn at(line: usize, cause: impl Into<String>) -> Remark {
        Remark { line, cause: cause.into() }
    }

    pub fn in_file(&self, path: &Path) -> FileError {
        FileError::at(path, self.line, &self.cause)
    }
}

impl WordFile {
    /// `radix` is the step's.
    pub fn read(path: &Path, radix: Option<u32>) -> Result<WordFile, FileError> {
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let file = match (extension.as_str(), radix) {
            ("bin", None) => binary(path)?,
            ("bin", Some(_)) => {
                return Err(FileError::of(path, "a .bin file holds bytes, not digits, so it takes no radix"));
            }
            _ => parse(&read_text(path, MAX_TEXT_BYTES)?, &extension, radix).map_err(|fault| fault.in_file(path))?,
        };
        if file.count() == 0 { Err(FileError::of(path, "it holds no words")) } else { Ok(file) }
    }

    pub fn count(&self) -> usize {
        self.runs.iter().map(|run| run.words.len()).sum()
    }

    pub fn words(&self) -> impl DoubleEndedIterator<Item = u32> {
        self.runs.iter().flat_map(|run| run.words.iter().copied())
    }
}

/// The keywords decide, since Xilinx's tools call a bare column of digits `.mif` too.
fn parse(text: &str, extension: &str, radix: Option<u32>) -> Result<WordFile, Remark> {
    if mif::is_mif(text) {
        mif::read(text, radix)
    } else if coe::is_coe(text) {
        coe::read(text, radix)
    } else {
        list::read(text, extension, radix)
    }
}

fn binary(path: &Path) -> Result<WordFile, FileError> {
    let bytes = read_bytes(path, 4 * MAX_WORDS as u64)?;
    let (words, []) = bytes.as_chunks() else {
        return Err(FileError::of(path, format!("its {} bytes are not a whole number of 32-bit words", bytes.len())));
    };
    let words = words.iter().map(|&word| u32::from_le_bytes(word)).collect();
    Ok(WordFile { format: "little-endian binary", runs: vec![Run { offset: 0, words }], ..WordFile::default() })
}

fn too_many_words() -> String {
    format!("the file holds more than the limit of {MAX_WORDS} words")
}

/// True if some line is `KEYWORD = …`, in any letter case.
fn has_statement(text: &str, keywords: &[&str]) -> bool {
    let keys = text.lines().filter_map(|line| Some(line.split_once('=')?.0.trim()));
    keys.into_iter().any(|key| keywords.iter().any(|keyword| keyword.eq_ignore_ascii_case(key)))
}
