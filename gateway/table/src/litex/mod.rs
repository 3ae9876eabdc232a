//! LiteX's `csr.csv` and `csr.json`, as an address table. Its addresses count bytes.

pub mod csv;
pub mod json;

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;

use crateway_proto::job::{Layout, WordOrder};
use crateway_text::FileError;

use crate::node::{Element, LitexRole, Mode, Permission, Shape};

/// What LiteX gives each `csr_base`, unless the SoC asks for another size.
const PAGE_BYTES: u64 = 0x800;

/// What either file says of an SoC.
#[derive(Default)]
pub struct Soc {
    entries: Vec<Entry>,
    /// In small letters.
    constants: HashMap<String, String>,
}

struct Entry {
    name: String,
    address: u64,
    kind: Kind,
    line: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Register { words: u32, permission: Permission },
    Region { bytes: u64 },
    Base,
}

impl Kind {
    fn register(words: u64, access: &str) -> Result<Kind, String> {
        let permission = match access.to_lowercase().as_str() {
            "ro" => Permission::Read,
            "wo" => Permission::Write,
            "rw" => Permission::ReadWrite,
            _ => return Err(format!("{access:?} is not ro, wo or rw")),
        };
        let words = words.try_into().map_err(|_| format!("{words} words are more than the address space holds"))?;
        Ok(Kind::Register { words, permission })
    }
}

impl Soc {
    fn constant(&self, name: &str) -> Option<&str> {
        // Before 2020 they had no prefix.
        self.constants.get(&format!("config_{name}")).or(self.constants.get(name)).map(String::as_str)
    }

    /// None if the file does not tell how a register's words make its value.
    fn layout(&self, words: u32) -> Option<Layout> {
        let says = |order: &str| {
            self.constant(&format!("csr_ordering_{order}")).is_some() || self.constant("csr_ordering") == Some(order)
        };
        let order = match (says("big"), says("little")) {
            (_, false) => WordOrder::MostSignificantFirst,
            (false, true) => WordOrder::LeastSignificantFirst,
            (true, true) => return None,
        };
        // With any other alignment, the words are not next to each other.
        let are_adjacent = words == 1 || self.constant("csr_alignment").is_none_or(|bits| bits == "32");
        let bits_per_word = self.constant("csr_data_width")?.parse().ok()?;
        Layout::new(words.try_into().ok()?, bits_per_word, order).filter(|_| are_adjacent)
    }

    fn shape(&self, entry: &Entry, bases: &BTreeSet<u64>) -> Shape {
        let words_in = |bytes: u64| u32::try_from(bytes / 4).unwrap_or(u32::MAX);
        let block =
            Shape { mask: u32::MAX, mode: Mode::Block, size: 1, permission: Permission::ReadWrite, litex: None };
        match entry.kind {
            Kind::Register { words, permission } => {
                let mode = if words == 1 { Mode::Single } else { Mode::Block };
                Shape { mode, size: words, permission, litex: Some(LitexRole::Register(self.layout(words))), ..block }
            }
            Kind::Region { bytes } => Shape { size: words_in(bytes), ..block },
            Kind::Base => {
                let to_next = bases.range(entry.address..).nth(1).map_or(PAGE_BYTES, |next| next - entry.address);
                Shape { size: words_in(to_next.min(PAGE_BYTES)), litex: Some(LitexRole::Base), ..block }
            }
        }
    }

    /// Leaves one entry for each name. A core can have both a base and a region, and then the region has the name.
    fn sort_entries(&mut self, file: &Path) -> Result<(), FileError> {
        // The region called csr only spans the registers.
        self.entries.retain(|entry| entry.name != "csr" || !matches!(entry.kind, Kind::Region { .. }));
        self.entries.sort_by(|a, b| (&a.name, a.kind == Kind::Base).cmp(&(&b.name, b.kind == Kind::Base)));
        for (first, second) in self.entries.iter().zip(self.entries.iter().skip(1)) {
            let are_alike = std::mem::discriminant(&first.kind) == std::mem::discriminant(&second.kind);
            if first.name == second.name && are_alike && (first.address, first.kind) != (second.address, second.kind) {
                let cause = format!("{:?} is defined differently on line {}", second.name, first.line);
                return Err(FileError::at(file, second.line, cause));
            }
        }
        self.entries.dedup_by(|later, earlier| later.name == earlier.name && later.kind == Kind::Base);
        match self.entries.iter().find(|entry| entry.name.is_empty() || entry.name.contains('.')) {
            Some(entry) => Err(FileError::at(file, entry.line, format!("{:?} is not a register's name", entry.name))),
            None => Ok(()),
        }
    }

    pub fn into_table(mut self, file: &Path) -> Result<Element, FileError> {
        let bases = self.entries.iter().filter(|entry| entry.kind == Kind::Base).map(|entry| entry.address).collect();
        self.sort_entries(file)?;
        if self.entries.is_empty() {
            return Err(FileError::of(file, "it names no register or memory region, so it is not a LiteX table"));
        }
        let root = Element {
            id: "".into(),
            offset: 0,
            shape: Shape { mask: u32::MAX, mode: Mode::Group, size: 1, permission: Permission::ReadWrite, litex: None },
            notes: None,
            children: Arc::new([]),
            descendants: 0,
            depth: 0,
            file: file.into(),
            line: 1,
        };
        let element = |entry: &Entry| Element {
            id: entry.name.as_str().into(),
            offset: entry.address,
            shape: self.shape(entry, &bases),
            line: entry.line,
            ..root.clone()
        };
        let children: Arc<[Element]> = self.entries.iter().map(element).collect();
        Ok(Element { descendants: children.len() as u64, depth: 1, children, ..root })
    }
}
