//! Reading a register file against its table. `docs/registers.md` describes the format.

mod chips;
mod finder;
mod format;

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use crateway_text::{FileError, LineIndex};
use finder::Finder;
use format::{Entry, File, Statement};

use crate::chip::ChipDescription;
use crate::meaning::{Meaning, ReadBack, RegisterKind};
use crate::node::{Mode, Node, Permission};
use crate::pattern::NamePattern;

const MAX_BYTES: u64 = 4 << 20;
const MAX_DESCRIBED_NODES: usize = 1_000_000;
/// A message on a contradiction names at most so many of the earlier entries.
const MAX_LINES_NAMED: usize = 5;

/// What one file says of one table.
#[derive(Debug)]
pub(crate) struct RegisterFile {
    pub path: PathBuf,
    /// By the node's path.
    pub meanings: HashMap<String, Meaning>,
    pub chips: BTreeMap<String, ChipDescription>,
}

impl RegisterFile {
    pub fn read(path: &Path, root: &Node) -> Result<RegisterFile, FileError> {
        let text = crateway_text::read_text(path, MAX_BYTES)?;
        let file: File = crateway_text::parse_toml(path, &text)?;
        let lines = LineIndex::new(&text);
        let at = |offset: usize, cause: String| FileError::at(path, lines.line_of(offset), cause);

        let mut reader = Reader { root, finder: Finder::new(root), described: BTreeMap::new() };
        for entry in &file.register {
            let offset = entry.get_ref().pattern.as_ref().map_or(entry.span(), |pattern| pattern.span()).start;
            reader.add(entry.get_ref(), lines.line_of(offset)).map_err(|cause| at(offset, cause))?;
        }
        let meanings = reader.finish().map_err(|(line, cause)| FileError::at(path, line, cause))?;

        let mut chips = BTreeMap::new();
        let mut names_by_place = HashMap::new();
        for (spanned, device) in &file.device {
            let name = spanned.get_ref();
            let mut chip = chips::describe_chip(root, name, device)
                .map_err(|cause| at(spanned.span().start, format!("device {name:?}: {cause}")))?;
            // To read either by its name would give whichever chip a multiplexer has selected.
            if let Some(other) = names_by_place.insert((chip.master_address, chip.address), name) {
                let cause = format!(
                    "device {name:?} has the master and the address of {other:?}; describe chips behind a multiplexer in a plan"
                );
                return Err(at(spanned.span().start, cause));
            }
            for (register, entry) in &device.registers {
                let full_name = format!("{name}.{register}");
                let here = |cause: String| at(register.span().start, format!("{full_name:?}: {cause}"));
                if root.at(&full_name).is_some() {
                    return Err(here("the table has a node of that name".to_owned()));
                }
                let described = chips::describe_register(&chip, entry).map_err(here)?;
                chip.registers.insert(register.get_ref().clone(), described);
            }
            chips.insert(name.clone(), chip);
        }
        Ok(RegisterFile { path: path.to_owned(), meanings, chips })
    }
}

/// What the entries so far say of one node.
struct Described<'a> {
    node: Node<'a>,
    statement: Statement,
    read_back: Option<ReadBack>,
    is_named_as_setting: bool,
    /// Where the first of those entries stand in the file.
    lines: Vec<usize>,
}

impl Described<'_> {
    fn contradiction(&self, key: &str) -> String {
        let lines: Vec<_> = self.lines.iter().map(usize::to_string).collect();
        format!("{:?} already has another {key}, from line {}", self.node.path(), lines.join(" or "))
    }
}

struct Reader<'a, 'r> {
    root: &'r Node<'a>,
    finder: Finder<'a>,
    described: BTreeMap<String, Described<'a>>,
}

impl<'a> Reader<'a, '_> {
    fn add(&mut self, entry: &Entry, line: usize) -> Result<(), String> {
        if entry.address.is_some() || entry.value_bytes.is_some() || entry.bytes.is_some() {
            return Err("address, value_bytes and bytes are only for a device's registers".to_owned());
        }
        let pattern = entry.pattern.as_ref().ok_or("a [[register]] needs a match")?.get_ref();
        let statement = entry.statement()?;
        let matches = self.finder.matching(pattern)?;
        let mut fits_its_kind = statement.kind.is_none();
        for matched in &matches {
            self.finder.spend(matched.element.descendants as usize + 1)?;
            for node in matched.with_descendants().filter(Node::has_words) {
                let parent = node.path().rsplit_once('.').and_then(|(parent, _)| self.root.at(parent));
                let is_named = !NamePattern::is_pattern(pattern)
                    && (node.path() == matched.path() || parent.as_ref().is_some_and(|it| it.path() == matched.path()));
                let is_inherited_field = node.path() != matched.path() && parent.is_some_and(|it| it.has_words());
                fits_its_kind = fits_its_kind || statement.kind.is_some_and(|kind| self.can_be(&node, kind));
                let described = self.describe(&node)?;
                described.is_named_as_setting |= is_named && statement.kind == Some(RegisterKind::Setting);
                let own = if is_inherited_field { &statement.for_fields() } else { &statement };
                described.statement.merge(own).map_err(|key| described.contradiction(key))?;
                if described.lines.last() != Some(&line) && described.lines.len() < MAX_LINES_NAMED {
                    described.lines.push(line);
                }
            }
        }
        if let Some(kind) = statement.kind.filter(|_| !fits_its_kind) {
            let why = match kind {
                RegisterKind::Pointer => "a pointer is a single register, with a port beside it",
                _ => "the table's permissions rule that out",
            };
            return Err(format!("nothing that {pattern:?} matches can have the kind \"{kind}\": {why}"));
        }
        match (&entry.read_back, &matches[..]) {
            (None, _) => Ok(()),
            (Some(name), [written]) => self.add_read_back(written, name),
            (Some(_), _) => Err(format!("read_back is for one register, and {pattern:?} matches {}", matches.len())),
        }
    }

    fn describe(&mut self, node: &Node<'a>) -> Result<&mut Described<'a>, String> {
        if self.described.len() >= MAX_DESCRIBED_NODES {
            return Err(format!("the file describes more than the limit of {MAX_DESCRIBED_NODES} nodes"));
        }
        let new = || Described {
            node: node.clone(),
            statement: Statement::default(),
            read_back: None,
            is_named_as_setting: false,
            lines: Vec::new(),
        };
        Ok(self.described.entry(node.path().to_owned()).or_insert_with(new))
    }

    fn can_be(&self, node: &Node, kind: RegisterKind) -> bool {
        match kind {
            RegisterKind::Setting | RegisterKind::Action => node.permission() != Permission::Read,
            RegisterKind::Status | RegisterKind::ClearsOnRead => node.permission() != Permission::Write,
            RegisterKind::Pointer => node.mode() == Mode::Single && node.ports_beside(self.root).next().is_some(),
        }
    }

    /// `name` is that of a sibling, or a whole path.
    fn add_read_back(&mut self, written: &Node<'a>, name: &str) -> Result<(), String> {
        let sibling = written.path().rsplit_once('.').and_then(|(parent, _)| self.root.at(&format!("{parent}.{name}")));
        let shown = sibling.map_or_else(|| self.finder.named(name), Ok)?;
        let is_register = |node: &Node| node.mode() == Mode::Single && node.has_words();
        if !is_register(written) || !is_register(&shown) {
            return Err("read_back is for single registers and fields, not for blocks, ports or groups".to_owned());
        }
        if written.permission() == Permission::Read || shown.permission() == Permission::Write {
            return Err(format!("{:?} cannot be written, or {:?} cannot be read", written.path(), shown.path()));
        }
        if written.mask().trailing_zeros() != shown.mask().trailing_zeros() {
            return Err(format!("{:?} and {:?} do not start at the same bit", written.path(), shown.path()));
        }
        for node in written.with_descendants() {
            let mask = node.mask() & shown.mask();
            if mask == 0 || node.permission() == Permission::Read {
                continue;
            }
            let read_back = ReadBack { path: shown.path().into(), address: shown.address(), mask };
            let described = self.describe(&node)?;
            if *described.read_back.get_or_insert_with(|| read_back.clone()) != read_back {
                return Err(described.contradiction("read_back"));
            }
        }
        Ok(())
    }

    /// The error has its line.
    fn finish(self) -> Result<HashMap<String, Meaning>, (usize, String)> {
        let is_consumed = |it: &&Described| it.statement.kind == Some(RegisterKind::ClearsOnRead);
        let consumed: Vec<_> = self.described.values().filter(is_consumed).map(|it| it.node.address()).collect();
        let mut read_back_addresses = HashMap::new();
        let mut meanings = HashMap::with_capacity(self.described.len());
        for (path, Described { node, statement, read_back, is_named_as_setting, lines }) in self.described {
            let fault = |cause: &str| (lines.last().copied().unwrap_or(1), format!("{path:?}: {cause}"));
            if let Some(ReadBack { address, .. }) = read_back {
                if *read_back_addresses.entry(node.address()).or_insert(address) != address {
                    return Err(fault("another field of its word is read back from another word"));
                }
                if consumed.contains(&address) {
                    return Err(fault("it is read back from a word that clears when it is read"));
                }
            }
            let meaning = Meaning { read_back, is_named_as_setting, ..statement.over(Meaning::from_tags(&node)) };
            meaning.check().map_err(|cause| fault(&cause))?;
            meanings.insert(path, meaning);
        }
        Ok(meanings)
    }
}
