//! XML as pugixml reads it by default, which real files rely on.

use std::borrow::Cow;
use std::path::Path;

use crateway_text::{FileError, LineIndex};
use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

const MAX_ATTRIBUTES: usize = 256;

/// The file as text, in the encoding that its declaration names.
pub fn decode(path: &Path, bytes: &[u8]) -> Result<String, FileError> {
    const DECLARATION_BYTES: usize = 256;
    let start = crateway_text::decode(path, &bytes[..bytes.len().min(DECLARATION_BYTES)], "utf-8")?;
    let name = match Reader::from_str(start.trim_start()).read_event() {
        Ok(Event::Decl(declaration)) => declaration.encoding().and_then(Result::ok).map(|name| name.to_string()),
        _ => None,
    };
    crateway_text::decode(path, bytes, name.as_deref().unwrap_or("utf-8"))
}

/// An element's start.
pub struct Tag {
    pub name: String,
    pub line: usize,
    /// Of a repeated attribute, only the first.
    pub attributes: Vec<(String, String)>,
    is_empty: bool,
}

impl Tag {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }
}

/// An XML file, read one element at a time.
pub struct Document<'a> {
    path: &'a Path,
    reader: Reader<&'a [u8]>,
    lines: LineIndex,
}

impl<'a> Document<'a> {
    pub fn new(path: &'a Path, text: &'a str) -> Document<'a> {
        let mut reader = Reader::from_str(text);
        reader.config_mut().allow_dangling_amp = true;
        Document { path, reader, lines: LineIndex::new(text) }
    }

    pub fn error(&self, line: usize, cause: impl std::fmt::Display) -> FileError {
        FileError::at(self.path, line, cause)
    }

    /// The next child of `parent`, or with None the next root. The caller reads or skips its content.
    pub fn next_child(&mut self, parent: Option<&Tag>) -> Result<Option<Tag>, FileError> {
        if parent.is_some_and(|parent| parent.is_empty) {
            return Ok(None);
        }
        loop {
            let line = self.lines.line_of(self.reader.buffer_position() as usize);
            let event = self.reader.read_event().map_err(|error| {
                self.error(self.lines.line_of(self.reader.error_position() as usize), format!("bad XML: {error}"))
            })?;
            let tag = |start| tag(start, line).map_err(|cause| self.error(line, format!("bad XML: {cause}")));
            return match (&event, parent) {
                (Event::Start(start), _) => tag(start).map(Some),
                (Event::Empty(start), _) => tag(start).map(|tag| Some(Tag { is_empty: true, ..tag })),
                (Event::Eof, Some(open)) => {
                    Err(self.error(open.line, format!("bad XML: <{}> is never closed", open.name)))
                }
                (Event::End(_) | Event::Eof, _) => Ok(None),
                _ => continue,
            };
        }
    }

    /// Passes over an element's content, which must still be well-formed.
    pub fn skip(&mut self, tag: &Tag) -> Result<(), FileError> {
        let mut depth = 1;
        while depth > 0 {
            match self.next_child(Some(tag))? {
                Some(child) => depth += usize::from(!child.is_empty),
                None => depth -= 1,
            }
        }
        Ok(())
    }
}

fn tag(start: &BytesStart, line: usize) -> Result<Tag, String> {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let mut tag = Tag { name: text(start.name().as_ref().as_bytes()), line, attributes: Vec::new(), is_empty: false };
    if !is_name(&tag.name) {
        return Err(format!("{:?} is not an element name", tag.name));
    }
    require_spaces(start.attributes_raw().as_bytes())?;
    for (index, attribute) in start.attributes().with_checks(false).enumerate() {
        let attribute = attribute.map_err(|error| format!("in <{}>, {error}", tag.name))?;
        let key = text(attribute.key.as_ref().as_bytes());
        if !is_name(&key) || index == MAX_ATTRIBUTES {
            return Err(format!("{key:?} is not an attribute name, or is beyond the limit of {MAX_ATTRIBUTES}"));
        }
        if tag.get(&key).is_none() {
            tag.attributes
                .push((key, unescape(&text(attribute.value.as_bytes()).replace(['\t', '\n'], " ")).into_owned()));
        }
    }
    Ok(tag)
}

fn is_name(text: &str) -> bool {
    let may_start = |c: char| c.is_ascii_alphabetic() || matches!(c, '_' | ':') || !c.is_ascii();
    text.starts_with(may_start) && text.chars().all(|c| may_start(c) || c.is_ascii_digit() || matches!(c, '-' | '.'))
}

fn require_spaces(attributes: &[u8]) -> Result<(), String> {
    let mut quote = None;
    for (index, &byte) in attributes.iter().enumerate() {
        match quote {
            None if matches!(byte, b'"' | b'\'') => quote = Some(byte),
            Some(open) if byte == open => match attributes.get(index + 1) {
                Some(next) if !next.is_ascii_whitespace() => {
                    return Err("two attributes have no space between them".into());
                }
                _ => quote = None,
            },
            _ => {}
        }
    }
    Ok(())
}

/// A bare `&` and an unknown entity stay as written.
fn unescape(value: &str) -> Cow<'_, str> {
    let Some((before, rest)) = value.split_once('&') else { return value.into() };
    let mut text = before.to_owned();
    for part in rest.split('&') {
        let decoded = part.split_once(';').and_then(|(name, after)| {
            Some(quick_xml::escape::unescape(&format!("&{name};")).ok()?.into_owned() + after)
        });
        text += &decoded.unwrap_or_else(|| format!("&{part}"));
    }
    text.into()
}
