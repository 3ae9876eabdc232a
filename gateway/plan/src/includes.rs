//! A plan's own file and those that it includes, and the variables, devices and sequences that they give together.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use crateway::FileError;
use crateway_text::LineIndex;
use toml_spanner::{Arena, Item};

use crate::format::{self, Placed, PlanFile, Role, Variables};

/// Of all files together.
const MAX_BYTES: u64 = 16 << 20;
const MAX_FILES: usize = 100;
pub const MAX_NESTING: usize = 100;

pub struct Document<'a> {
    pub path: PathBuf,
    pub lines: LineIndex,
    pub checksum: u32,
    root: Item<'a>,
}

impl Document<'_> {
    pub fn fault_at(&self, offset: usize, cause: impl std::fmt::Display) -> FileError {
        FileError::at(&self.path, self.lines.line_of(offset), cause)
    }

    /// A path that is written in this file.
    pub fn beside(&self, path: impl AsRef<Path>) -> PathBuf {
        self.path.with_file_name("").join(path)
    }
}

struct Reader<'a> {
    arena: &'a Arena,
    documents: Vec<Document<'a>>,
    /// Canonical paths: of the files that are being read, and of all so far.
    open: Vec<PathBuf>,
    seen: HashSet<PathBuf>,
    bytes: u64,
}

/// Each file comes after those that it includes, so the plan's own is the last.
pub fn read<'a>(path: &Path, arena: &'a Arena) -> Result<Vec<Document<'a>>, FileError> {
    let open = path.canonicalize().into_iter().collect();
    let mut reader = Reader { arena, documents: Vec::new(), open, seen: HashSet::new(), bytes: 0 };
    reader.add(path).map(|()| reader.documents)
}

impl Reader<'_> {
    fn add(&mut self, path: &Path) -> Result<(), FileError> {
        let text = self.arena.alloc_str(&crateway_text::read_text(path, MAX_BYTES)?);
        self.bytes += text.len() as u64;
        let document = Document {
            path: path.to_owned(),
            lines: LineIndex::new(text),
            checksum: crc32fast::hash(text.as_bytes()),
            root: format::parse(path, text, self.arena)?,
        };
        for name in format::includes(&document.root).map_err(|fault| document.fault_at(fault.offset, fault.value))? {
            let at = |cause: String| document.fault_at(name.offset, cause);
            let included = document.beside(&name.value);
            let canonical = included.canonicalize().map_err(|error| at(format!("{}: {error}", included.display())))?;
            if self.open.contains(&canonical) {
                return Err(at(format!("{} is included in a cycle", included.display())));
            }
            if self.seen.insert(canonical.clone()) {
                self.open.push(canonical);
                (self.seen.len() <= MAX_FILES)
                    .then_some(())
                    .ok_or_else(|| at(format!("more than the limit of {MAX_FILES} files are included")))?;
                self.add(&included)?;
                self.open.pop();
            }
            if self.bytes > MAX_BYTES {
                return Err(at(format!("the plan and its includes exceed the limit of {} MiB", MAX_BYTES >> 20)));
            }
        }
        self.documents.push(document);
        Ok(())
    }
}

/// Something with a name, and where it is written.
pub struct Defined<'a, T> {
    pub document: &'a Document<'a>,
    pub offset: usize,
    pub value: T,
}

#[derive(Default)]
pub struct Definitions<'a> {
    pub variables: Variables,
    pub devices: HashMap<&'a str, Defined<'a, Variables>>,
    pub sequences: HashMap<&'a str, Defined<'a, &'a [Item<'a>]>>,
}

fn define<'a, T>(
    all: &mut HashMap<&'a str, Defined<'a, T>>,
    document: &'a Document<'a>,
    sections: Vec<(&'a str, Placed<T>)>,
) -> Result<(), FileError> {
    for (name, Placed { offset, value }) in sections {
        if let Some(earlier) = all.insert(name, Defined { document, offset, value }) {
            return Err(
                document.fault_at(offset, format!("{name:?} is defined in {} too", earlier.document.path.display()))
            );
        }
    }
    Ok(())
}

/// Returns the plan's own file too. A later file's variable overrides an earlier one's.
pub fn gather<'a>(documents: &'a [Document<'a>]) -> Result<(PlanFile<'a>, Definitions<'a>), FileError> {
    let mut definitions = Definitions::default();
    let mut add = |document: &'a Document<'a>, role| {
        let mut file =
            PlanFile::read(&document.root, role).map_err(|fault| document.fault_at(fault.offset, fault.value))?;
        definitions.variables.append(&mut file.variables);
        define(&mut definitions.devices, document, std::mem::take(&mut file.devices))?;
        define(&mut definitions.sequences, document, std::mem::take(&mut file.sequences))?;
        Ok(file)
    };
    let (plan, included) = documents.split_last().expect("the plan's own file is there");
    for document in included {
        add(document, Role::Included).map(drop)?;
    }
    let file = add(plan, Role::Plan)?;
    let mut names: Vec<_> = definitions.sequences.keys().copied().collect();
    names.sort_unstable();
    let mut checked = HashSet::new();
    for name in names {
        definitions.check_calls(name, &mut Vec::new(), &mut checked)?;
    }
    Ok((file, definitions))
}

/// Each step that calls a sequence, at any depth.
fn calls_in<'a>(steps: &'a [Item<'a>], calls: &mut Vec<Placed<&'a str>>) {
    for (step, table) in steps.iter().filter_map(|step| Some((step, step.as_table()?))) {
        calls.extend(table.get("call").and_then(Item::as_str).map(|name| format::placed(step, name)));
        if let Some(inner) = table.get("steps").and_then(Item::as_array) {
            calls_in(inner.as_slice(), calls);
        }
    }
}

impl<'a> Definitions<'a> {
    /// A cycle is refused even if no stage calls into it.
    fn check_calls(
        &self,
        name: &'a str,
        callers: &mut Vec<&'a str>,
        checked: &mut HashSet<&'a str>,
    ) -> Result<(), FileError> {
        let Some(sequence) = self.sequences.get(name).filter(|_| !checked.contains(name)) else { return Ok(()) };
        let mut calls = Vec::new();
        calls_in(sequence.value, &mut calls);
        callers.push(name);
        for call in calls {
            if let Some(start) = callers.iter().position(|&caller| caller == call.value) {
                let cause = format!(
                    "sequences call each other in a cycle: {} -> {}",
                    callers[start..].join(" -> "),
                    call.value
                );
                return Err(sequence.document.fault_at(call.offset, cause));
            }
            if callers.len() > MAX_NESTING {
                return Err(sequence
                    .document
                    .fault_at(call.offset, format!("calls are nested more than the limit of {MAX_NESTING} deep")));
            }
            self.check_calls(call.value, callers, checked)?;
        }
        callers.pop();
        checked.insert(name);
        Ok(())
    }
}
