//! Reading a file within a limit, and naming the place of a fault in it.

use std::fmt;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8};
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, Deserializer};

use crate::printable;

/// A fault in a user's file. It prints as `FILE:LINE: CAUSE`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileError {
    path: PathBuf,
    line: Option<usize>,
    cause: String,
}

impl FileError {
    #[doc(hidden)]
    pub fn of(path: &Path, cause: impl fmt::Display) -> FileError {
        FileError { path: path.to_owned(), line: None, cause: cause.to_string() }
    }

    #[doc(hidden)]
    pub fn at(path: &Path, line: usize, cause: impl fmt::Display) -> FileError {
        FileError { line: Some(line), ..FileError::of(path, cause) }
    }

    /// The file with the fault.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Counted from 1. None if the fault concerns the whole file.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    /// What is wrong, without the place.
    pub fn cause(&self) -> &str {
        &self.cause
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(f, "{}{line}: {}", printable(&self.path.to_string_lossy()), printable(&self.cause))
    }
}

impl std::error::Error for FileError {}

/// Only regular files are read: a pipe or a device could block or never end.
pub fn read_bytes(path: &Path, limit: u64) -> Result<Vec<u8>, FileError> {
    let failed = |error| FileError::of(path, error);
    let metadata = fs::metadata(path).map_err(failed)?;
    if !metadata.is_file() {
        return Err(FileError::of(path, "not a regular file"));
    }
    let mut bytes = Vec::new();
    if metadata.len() <= limit {
        bytes.reserve_exact(metadata.len() as usize + 1);
        File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes)).map_err(failed)?;
    }
    if metadata.len().max(bytes.len() as u64) > limit {
        return Err(FileError::of(path, format!("larger than the limit of {} MiB", limit >> 20)));
    }
    Ok(bytes)
}

/// The file as UTF-8 with `\n` line ends, whatever it was saved as.
pub fn read_text(path: &Path, limit: u64) -> Result<String, FileError> {
    decode(path, &read_bytes(path, limit)?, "utf-8")
}

/// A byte order mark decides the encoding. Without one it is `declared`, as in XML, or UTF-8 if that name is unknown.
/// A byte that does not belong to the encoding becomes U+FFFD.
pub fn decode(path: &Path, bytes: &[u8], declared: &str) -> Result<String, FileError> {
    let (text, _, _) = Encoding::for_label(declared.as_bytes()).map_or(UTF_8, Encoding::output_encoding).decode(bytes);
    if let Some(at) = text.find('\0') {
        let cause = "it holds a zero byte, so it is no text, or is UTF-16 without a byte order mark; save it as UTF-8";
        return Err(FileError::at(path, LineIndex::new(&text).line_of(at), cause));
    }
    // A DOS editor may end the file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    if !text.contains('\r') {
        return Ok(text.to_owned());
    }
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

/// Finds the line of a byte offset.
pub struct LineIndex(Vec<usize>);

impl LineIndex {
    pub fn new(text: &str) -> LineIndex {
        LineIndex(text.match_indices('\n').map(|(at, _)| at).collect())
    }

    pub fn line_of(&self, offset: usize) -> usize {
        self.0.partition_point(|&end| end < offset) + 1
    }
}

pub fn parse_toml<T: DeserializeOwned>(path: &Path, text: &str) -> Result<T, FileError> {
    toml::from_str(text).map_err(|error| toml_fault(path, text, error.span().map(|span| span.start), error.message()))
}

/// For a file with two owners: the top-level `keys` make the second value, and all others the first.
pub fn parse_shared_toml<A: DeserializeOwned, B: DeserializeOwned>(
    path: &Path,
    text: &str,
    keys: &[&str],
) -> Result<(A, B), FileError> {
    let fault = |error: toml::de::Error| toml_fault(path, text, error.span().map(|span| span.start), error.message());
    let whole = DeTable::parse(text).map_err(fault)?.into_inner();
    let (second, first): (DeTable, DeTable) =
        whole.into_iter().partition(|(key, _)| keys.contains(&key.get_ref().as_ref()));
    let [first, second] = [first, second].map(|part| Deserializer::from(Spanned::new(0..0, part)));
    Ok((A::deserialize(first).map_err(fault)?, B::deserialize(second).map_err(fault)?))
}

/// A parser's complaint about the text at `offset`, with a hint for the mistakes that are hard to see.
pub fn toml_fault(path: &Path, text: &str, offset: Option<usize>, message: &str) -> FileError {
    let line = offset.map(|offset| LineIndex::new(text).line_of(offset));
    let hint = match line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default() {
        line if line.contains('\u{a0}') => "; the line holds a no-break space, which TOML does not take for a space",
        line if line.trim_start().starts_with('[') && message.contains("map, expected a sequence") => {
            "; a section that can be repeated needs [[double brackets]]"
        }
        _ => "",
    };
    FileError { line, ..FileError::of(path, format!("{message}{hint}")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_no_break_space_in_toml_is_named() {
        let fault = parse_toml::<toml::Table>(Path::new("file"), "a = 1\nb =\u{a0}2").unwrap_err();
        assert!(fault.line() == Some(2) && fault.cause().contains("no-break space"));
    }

    #[test]
    fn single_brackets_on_a_repeatable_section_are_named() {
        type Sections = std::collections::BTreeMap<String, Vec<toml::Table>>;
        let fault = parse_toml::<Sections>(Path::new("file"), "\n[stage]\na = 1").unwrap_err();
        assert!(fault.line() == Some(2) && fault.cause().contains("[[double brackets]]"), "{fault}");
    }

    #[test]
    fn every_usual_encoding_gives_the_same_text() {
        let utf16 =
            |text: &str, to_bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(to_bytes).collect::<Vec<_>>();
        for bytes in [
            "a µ\nb\n".into(),
            "\u{feff}a µ\r\nb\r\n".into(),
            "a µ\rb\r".into(),
            utf16("\u{feff}a µ\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}a µ\nb\n", u16::to_be_bytes),
        ] {
            assert_eq!(decode(Path::new("file"), &bytes, "utf-8").unwrap(), "a µ\nb\n", "{bytes:?}");
        }
        let unmarked = decode(Path::new("file"), &utf16("a\n", u16::to_le_bytes), "utf-8").unwrap_err();
        assert!(unmarked.cause().contains("UTF-16 without a byte order mark"));
    }

    #[test]
    fn an_8_bit_encoding_is_followed_only_where_it_is_declared() {
        let decode = |bytes, declared| decode(Path::new("file"), bytes, declared).unwrap();
        assert_eq!(decode(b"\xb5s", "ISO-8859-1"), "µs");
        assert_eq!(decode("µs".as_bytes(), "utf-16"), "µs");
        assert_eq!(decode(b"\xb5s", "utf-8"), "\u{fffd}s");
    }

    #[test]
    fn a_device_is_refused_unread() {
        assert_eq!(read_bytes(Path::new("/dev/zero"), 1 << 20).unwrap_err().cause(), "not a regular file");
    }
}
