//! From `node` elements to a table, by uHAL's rules.

use std::path::Path;
use std::sync::Arc;

use crateway_text::FileError;

use crate::node::{Element, Mode, Permission, Shape};
use crate::notes::Notes;
use crate::xml::{Document, Tag};
use crate::{MAX_DEPTH, MAX_NODES};

const ANYWHERE: [&str; 6] = ["id", "address", "tags", "description", "parameters", "fwinfo"];
const MAX_ID_BYTES: usize = 256;

/// Gives the root of the module that an expression names, at a line of this file and so many levels down.
pub type LoadModule<'a> = &'a mut dyn FnMut(&str, usize, usize) -> Result<Element, FileError>;

pub fn table(load_module: LoadModule, file: &Path, text: &str, depth: usize) -> Result<Element, FileError> {
    let mut parser =
        Parser { load_module, document: Document::new(file, text), file: file.into(), no_children: Arc::new([]) };
    let mut root = None;
    while let Some(tag) = parser.document.next_child(None)? {
        match root {
            None if tag.name == "node" => root = Some(parser.element(&tag, depth, Position::Root)?),
            _ => parser.document.skip(&tag)?,
        }
    }
    root.ok_or_else(|| FileError::of(file, "it has no root <node> element, so it is not an address table"))
}

/// Only the root of a file may go without an id.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Position {
    Root,
    Child,
}

struct Parser<'a> {
    load_module: LoadModule<'a>,
    document: Document<'a>,
    file: Arc<Path>,
    no_children: Arc<[Element]>,
}

impl Parser<'_> {
    fn fault(&self, tag: &Tag, cause: String) -> FileError {
        let name = tag.get("id").map_or("a node".to_owned(), |id| format!("node {id:?}"));
        self.document.error(tag.line, format!("{name}: {cause}"))
    }

    fn element(&mut self, tag: &Tag, depth: usize, position: Position) -> Result<Element, FileError> {
        let too_deep = || format!("nodes are nested more than {MAX_DEPTH} deep");
        if depth > MAX_DEPTH {
            return Err(self.fault(tag, too_deep()));
        }
        let own = self.own_part(tag, position).map_err(|cause| self.fault(tag, cause))?;
        let element = match tag.get("module") {
            Some(expression) => self.fill_from_module(own, tag, expression, depth)?,
            None => self.fill_from_children(own, tag, depth)?,
        };
        if element.descendants > MAX_NODES {
            return Err(self.fault(tag, format!("it holds more than the limit of {MAX_NODES} nodes")));
        }
        if element.depth > MAX_DEPTH { Err(self.fault(tag, too_deep())) } else { Ok(element) }
    }

    fn own_part(&self, tag: &Tag, position: Position) -> Result<Element, String> {
        check_attributes(tag)?;
        let offset = number(tag, "address")?.unwrap_or(0);
        Ok(Element {
            id: id(tag, position)?.into(),
            offset: offset.into(),
            shape: shape(tag, offset)?,
            notes: Notes::of(tag)?,
            children: self.no_children.clone(),
            descendants: 0,
            depth: 0,
            file: self.file.clone(),
            line: tag.line,
        })
    }

    fn fill_from_module(
        &mut self,
        own: Element,
        tag: &Tag,
        expression: &str,
        depth: usize,
    ) -> Result<Element, FileError> {
        self.document.skip(tag)?;
        let inner = (self.load_module)(expression, tag.line, depth)?;
        let notes = Notes::merged(own.notes, inner.notes.clone());
        // uHAL combines the two offsets by OR, not by adding.
        let offset = own.offset | inner.offset;
        check_fit(&inner.shape, offset as u32).map_err(|cause| self.fault(tag, cause))?;
        Ok(Element { id: own.id, offset, notes, file: own.file, line: own.line, ..inner })
    }

    fn fill_from_children(&mut self, mut own: Element, tag: &Tag, depth: usize) -> Result<Element, FileError> {
        let mut children = Vec::new();
        while let Some(child) = self.document.next_child(Some(tag))? {
            if child.name != "node" {
                self.document.skip(&child)?;
            } else if tag.get("mask").is_some() || own.shape.mode == Mode::Port {
                let kind = if own.shape.mode == Mode::Port { "a port" } else { "a node with a mask" };
                return Err(self.fault(tag, format!("{kind} cannot have child nodes")));
            } else {
                children.push(self.element(&child, depth + 1, Position::Child)?);
            }
        }
        if children.is_empty() {
            return Ok(own);
        }
        if tag.get("mode").is_none() && children.iter().any(|child| child.shape.mask == u32::MAX) {
            own.shape.mode = Mode::Group;
        }
        own.descendants = children.iter().map(|child| 1 + child.descendants).sum();
        own.depth = 1 + children.iter().map(|child| child.depth).max().unwrap_or(0);
        children.sort_by(|a, b| a.id.cmp(&b.id));
        own.children = children.into();
        Ok(own)
    }
}

fn check_attributes(tag: &Tag) -> Result<(), String> {
    const PLAIN: &[&str] = &["permission", "mode", "size", "class"];
    let (kind, allowed): (&str, &[&str]) = match (tag.get("module"), tag.get("mask")) {
        (Some(_), _) => ("module", &["module", "class"]),
        (None, Some(_)) => ("mask", &["mask", "permission"]),
        (None, None) => ("", PLAIN),
    };
    let mut names = tag.attributes.iter().map(|(name, _)| name.as_str());
    match names.find(|name| !ANYWHERE.contains(name) && !allowed.contains(name)) {
        None => Ok(()),
        Some(name) if name == "mask" || PLAIN.contains(&name) => {
            Err(format!("the attribute {name:?} cannot be used together with {kind:?}"))
        }
        Some(name) => Err(format!("unknown attribute {name:?}")),
    }
}

fn id(tag: &Tag, position: Position) -> Result<&str, String> {
    match tag.get("id") {
        None if position == Position::Root => Ok(""),
        None => Err("the attribute \"id\" is missing".to_owned()),
        Some("") => Err("its id is empty".to_owned()),
        Some(id) if id.contains('.') => Err("its id contains a dot".to_owned()),
        Some(id) if id.starts_with(' ') || id.ends_with(' ') => Err("its id starts or ends with a space".to_owned()),
        Some(id) if id.len() > MAX_ID_BYTES => Err(format!("its id is longer than the limit of {MAX_ID_BYTES} bytes")),
        Some(id) => Ok(id),
    }
}

/// Decimal, or hexadecimal after `0x` or `x`. There is no octal.
fn number(tag: &Tag, name: &str) -> Result<Option<u32>, String> {
    let Some(text) = tag.get(name) else { return Ok(None) };
    let hexadecimal = ["0x", "0X", "x", "X"].into_iter().find_map(|prefix| text.strip_prefix(prefix));
    let (digits, radix) = hexadecimal.map_or((text, 10), |digits| (digits, 16));
    let is_well_formed = digits.len() <= 10 && digits.chars().all(|digit| digit.is_digit(radix));
    match u32::from_str_radix(digits, radix) {
        Ok(number) if is_well_formed => Ok(Some(number)),
        _ => Err(format!("{name}={text:?} is not a 32-bit number in decimal, or in hexadecimal after 0x")),
    }
}

fn shape(tag: &Tag, offset: u32) -> Result<Shape, String> {
    let permission = match tag.get("permission") {
        Some("r" | "read") => Permission::Read,
        Some("w" | "write") => Permission::Write,
        None | Some("rw" | "wr" | "readwrite" | "writeread") => Permission::ReadWrite,
        Some(other) => return Err(format!("permission={other:?} is not one of r, w, rw, read, write and readwrite")),
    };
    let (mode, size) = match tag.get("mode") {
        None | Some("single") => (Mode::Single, 1),
        Some("block" | "incremental" | "inc") => (Mode::Block, number(tag, "size")?.ok_or("a block needs a size")?),
        Some("port" | "non-incremental" | "non-inc") => (Mode::Port, number(tag, "size")?.unwrap_or(1)),
        Some(other) => {
            return Err(format!("mode={other:?} is not one of single, block, incremental, port and non-incremental"));
        }
    };
    let shape = Shape { litex: None, mask: number(tag, "mask")?.unwrap_or(u32::MAX), mode, size, permission };
    check_fit(&shape, offset).map(|()| shape)
}

/// As in uHAL, the offsets of parents are not counted.
fn check_fit(shape: &Shape, offset: u32) -> Result<(), String> {
    if shape.mode == Mode::Block && offset.checked_add(shape.size.wrapping_sub(1)).is_none() {
        Err(format!("a block of size {} at {offset:#x} does not fit in the address space", shape.size))
    } else {
        Ok(())
    }
}
