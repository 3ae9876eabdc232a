//! LiteX's `csr.csv` and `csr.json`, as an address table. Its addresses count bytes.

pub mod csv;
pub mod json;

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crateway_proto::job::{Layout, WordOrder};
use crateway_text::FileError;

use crate::node::{Element, LitexRole, Mode, Permission, Shape};

/// What LiteX gives each `csr_base` by default, and the most that an SoC can ask for.
const LEAST_PAGE_BYTES: u64 = 0x800;
const MOST_PAGE_BYTES: u64 = 0x4000;
const MAX_JOINED_SOCS: usize = 256;
const DATA_WIDTH: &str = "config_csr_data_width";

/// What either file says of an SoC.
#[derive(Default)]
pub struct Soc {
    entries: Vec<Entry>,
    /// In small letters.
    constants: HashMap<String, String>,
    /// The further SoCs that have been joined into the file.
    joined: Vec<JoinedSoc>,
}

/// Its names and its constants all start with a prefix, such as `aux_`.
struct JoinedSoc {
    prefix: String,
    /// Those of its region `csr`, if the file has that.
    addresses: Option<Range<u64>>,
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
    fn find_joined_socs(&mut self) {
        let prefixes = self.constants.keys().filter_map(|name| name.strip_suffix(DATA_WIDTH));
        for prefix in prefixes.filter(|prefix| !prefix.is_empty()).take(MAX_JOINED_SOCS) {
            let region = format!("{prefix}csr");
            let addresses = self.entries.iter().find_map(|entry| match entry.kind {
                Kind::Region { bytes } if entry.name.eq_ignore_ascii_case(&region) => {
                    Some(entry.address..entry.address.saturating_add(bytes))
                }
                _ => None,
            });
            self.joined.push(JoinedSoc { prefix: prefix.to_owned(), addresses });
        }
    }

    /// That of the constants which bind this entry. It is empty for the main SoC.
    fn prefix_of(&self, entry: &Entry) -> &str {
        let has_it = |soc: &&JoinedSoc| {
            entry.name.to_lowercase().starts_with(&soc.prefix)
                && soc.addresses.as_ref().is_none_or(|addresses| addresses.contains(&entry.address))
        };
        self.joined.iter().filter(has_it).max_by_key(|soc| soc.prefix.len()).map_or("", |soc| &soc.prefix)
    }

    /// None if the file does not tell how a register's words make its value.
    fn layout(&self, prefix: &str, words: u32) -> Option<Layout> {
        // Before 2020 their names did not start with config.
        let constant = |name: &str| {
            let find = |start: &str| self.constants.get(&format!("{prefix}{start}{name}"));
            find("config_").or_else(|| find("")).map(String::as_str)
        };
        let says = |order: &str| {
            constant(&format!("csr_ordering_{order}")).is_some() || constant("csr_ordering") == Some(order)
        };
        let order = match (says("big"), says("little")) {
            (_, false) => WordOrder::MostSignificantFirst,
            (false, true) => WordOrder::LeastSignificantFirst,
            (true, true) => return None,
        };
        // With any other alignment, the words are not next to each other.
        let are_adjacent = words == 1 || constant("csr_alignment").is_none_or(|bits| bits == "32");
        let bits_per_word = constant("csr_data_width")?.parse().ok()?;
        Layout::new(words.try_into().ok()?, bits_per_word, order).filter(|_| are_adjacent)
    }

    fn shape(&self, entry: &Entry, bases: &BTreeSet<u64>, page_bytes: u64) -> Shape {
        let words_in = |bytes: u64| u32::try_from(bytes / 4).unwrap_or(u32::MAX);
        let block =
            Shape { mask: u32::MAX, mode: Mode::Block, size: 1, permission: Permission::ReadWrite, litex: None };
        match entry.kind {
            Kind::Register { words, permission } => {
                let mode = if words == 1 { Mode::Single } else { Mode::Block };
                Shape {
                    mode,
                    size: words,
                    permission,
                    litex: Some(LitexRole::Register(self.layout(self.prefix_of(entry), words))),
                    ..block
                }
            }
            Kind::Region { bytes } => Shape { size: words_in(bytes), ..block },
            Kind::Base => {
                let to_next = bases.range(entry.address..).nth(1).map_or(page_bytes, |next| next - entry.address);
                Shape { size: words_in(to_next.min(page_bytes)), litex: Some(LitexRole::Base), ..block }
            }
        }
    }

    /// Leaves one entry for each name. A core can have both a base and a region, and then the region has the name.
    fn sort_entries(&mut self, file: &Path) -> Result<(), FileError> {
        // The region called csr only spans the registers.
        let is_csr = |name: &str| {
            let prefix = name.strip_suffix("csr");
            prefix.is_some_and(|prefix| prefix.is_empty() || self.joined.iter().any(|soc| soc.prefix == prefix))
        };
        self.entries.retain(|entry| !is_csr(&entry.name) || !matches!(entry.kind, Kind::Region { .. }));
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
        let page_bytes = page_bytes(&bases);
        self.find_joined_socs();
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
            shape: self.shape(entry, &bases, page_bytes),
            line: entry.line,
            ..root.clone()
        };
        let children: Arc<[Element]> = self.entries.iter().map(element).collect();
        Ok(Element { descendants: children.len() as u64, depth: 1, children, ..root })
    }
}

/// The file does not state it, but every base is a multiple of it.
fn page_bytes(bases: &BTreeSet<u64>) -> u64 {
    let all_bits = bases.iter().fold(MOST_PAGE_BYTES, |bits, base| bits | base);
    (1 << all_bits.trailing_zeros()).max(LEAST_PAGE_BYTES)
}
