//! The files of `load` steps. `docs/plans.md` describes each format.
//!
//! A word that is skipped or misread shifts or spoils a table, and no read-back shows it. So whatever could
//! be read in two ways is refused.

mod bytes;
mod coe;
mod comments;
mod indexed;
mod list;
mod mif;
mod numerals;
#[cfg(test)]
pub mod tests;

use std::path::Path;
use std::sync::Arc;

pub use bytes::Packing;
use crateway::FileError;
use crateway_text::{read_bytes, read_text};

/// What one job holds.
pub const MAX_WORDS: usize = 8 << 20;
pub const MAX_TEXT_BYTES: u64 = 128 << 20;

/// What a step says of its file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Hints {
    pub radix: Option<u32>,
    pub bytes: Option<Packing>,
}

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
    /// It holds bytes, and the step does not say in which order they make a word.
    pub has_open_byte_order: bool,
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
    pub fn read(path: &Path, hints: Hints) -> Result<WordFile, FileError> {
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let file = match (extension.as_str(), hints.radix) {
            ("bin", None) => bytes::binary(&read_bytes(path, 4 * MAX_WORDS as u64)?, hints.bytes)
                .map_err(|cause| FileError::of(path, cause))?,
            ("bin", Some(_)) => {
                return Err(FileError::of(path, "a .bin file holds bytes, not digits, so it takes no radix"));
            }
            _ => parse(&read_text(path, MAX_TEXT_BYTES)?, &extension, hints).map_err(|fault| fault.in_file(path))?,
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
fn parse(text: &str, extension: &str, Hints { radix, bytes }: Hints) -> Result<WordFile, Remark> {
    // Such a file has bytes, and their digits are hexadecimal.
    let radix = radix.or(bytes.map(|_| 16).filter(|_| list::first_line_of_bytes(text, extension).is_some()));
    let file = if mif::is_mif(text) {
        mif::read(text, radix)
    } else if coe::is_coe(text) {
        coe::read(text, radix)
    } else if indexed::is_indexed(text) && !list::is_verilog(text, extension) {
        indexed::read(text, radix)
    } else if bytes.is_none()
        && radix.is_none_or(|radix| radix == 16)
        && let Some(line) = list::first_line_of_bytes(text, extension)
    {
        let advice =
            "set bytes = \"little\" or \"big\" to make a word of every four, or \"single\" to make one of each";
        Err(Remark::at(line, format!("these look like bytes, as objcopy writes them; {advice}")))
    } else {
        list::read(text, extension, radix)
    }?;
    bytes::packed(file, bytes.unwrap_or(Packing::Single))
}

fn too_many_words() -> String {
    format!("the file holds more than the limit of {MAX_WORDS} words")
}

/// True if some line is `KEYWORD = …`, in any letter case.
fn has_statement(text: &str, keywords: &[&str]) -> bool {
    let keys = text.lines().filter_map(|line| Some(line.split_once('=')?.0.trim()));
    keys.into_iter().any(|key| keywords.iter().any(|keyword| keyword.eq_ignore_ascii_case(key)))
}
