//! Connection files: the id, URI and table of each board.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use crateway_text::FileError;

use crate::xml::{self, Document, Tag};
use crate::{Library, Table, location};

/// One entry of a connection file.
#[derive(Clone, Debug)]
pub struct Device {
    id: String,
    uri: String,
    address_table: String,
    file: Arc<Path>,
    line: usize,
}

impl Device {
    /// The name that users know it by.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// As written: neither checked nor resolved.
    pub fn uri(&self) -> &str {
        &self.uri
    }

    /// The file expression, as written.
    pub fn address_table(&self) -> &str {
        &self.address_table
    }

    #[doc(hidden)]
    pub fn fault(&self, cause: impl std::fmt::Display) -> FileError {
        FileError::at(&self.file, self.line, format!("device {:?}: {cause}", self.id))
    }
}

/// The devices of uHAL connection files. Tables are read when first needed, and each only once.
#[derive(Clone, Debug, Default)]
pub struct Connections {
    devices: BTreeMap<String, Device>,
    warnings: Vec<FileError>,
    library: Arc<Mutex<Library>>,
}

impl Connections {
    /// Takes a path, or a uHAL file expression that may name several files.
    pub fn load(files: impl AsRef<Path>) -> Result<Connections, FileError> {
        Connections::load_from(files.as_ref(), Path::new(""))
    }

    /// The same, where a relative path starts from `folder`.
    #[doc(hidden)]
    pub fn load_from(files: &Path, folder: &Path) -> Result<Connections, FileError> {
        let mut files = location::expand_argument(files, folder)?;
        let mut seen = HashSet::new();
        files.retain(|file| seen.insert(location::identity(file)));
        let mut connections = Connections::default();
        for file in &files {
            match entries(file) {
                Ok(tags) => tags.iter().try_for_each(|tag| connections.add(file, tag))?,
                // A pattern may match files of other kinds, which uHAL passes over too.
                Err(error) if files.len() > 1 => connections.warnings.push(error),
                Err(error) => return Err(error),
            }
        }
        Ok(connections)
    }

    /// The same devices, with this register file for all their tables, if there is one.
    #[must_use]
    pub fn with_registers(self, registers: Option<&Path>) -> Connections {
        if registers.is_none() {
            return self;
        }
        Connections { library: Arc::new(Library::with_registers(registers).into()), ..self }
    }

    fn add(&mut self, file: &Path, tag: &Tag) -> Result<(), FileError> {
        let [Some(id), Some(uri), Some(address_table)] =
            ["id", "uri", "address_table"].map(|name| tag.get(name).map(str::to_owned))
        else {
            self.warnings.push(FileError::at(
                file,
                tag.line,
                "skipped a connection that lacks id, uri or address_table",
            ));
            return Ok(());
        };
        let device = Device { id: id.clone(), uri, address_table, file: file.into(), line: tag.line };
        match self.devices.entry(id) {
            Entry::Vacant(place) => _ = place.insert(device),
            Entry::Occupied(first)
                if (&first.get().uri, &first.get().address_table) == (&device.uri, &device.address_table) => {}
            Entry::Occupied(first) => {
                let Device { file, line, .. } = first.get();
                return Err(device.fault(format!("it is defined differently at {}:{line}", file.display())));
            }
        }
        Ok(())
    }

    /// In the byte order of their ids.
    pub fn devices(&self) -> impl Iterator<Item = &Device> {
        self.devices.values()
    }

    /// The device with exactly this id.
    pub fn device(&self, id: &str) -> Option<&Device> {
        self.devices.get(id)
    }

    /// Entries and files that were skipped.
    pub fn warnings(&self) -> &[FileError] {
        &self.warnings
    }

    /// The device's address table.
    pub fn table(&self, device: &Device) -> Result<Table, FileError> {
        let mut library = self.library.lock().unwrap_or_else(PoisonError::into_inner);
        let file = location::expand_one(&device.address_table, location::folder_of(&device.file));
        library.table_in(&file.map_err(|cause| FileError::at(&device.file, device.line, cause))?)
    }

    /// The id that may have been meant by one that does not exist.
    #[doc(hidden)]
    pub fn nearest(&self, id: &str) -> Option<&str> {
        let wanted: String = id.to_lowercase().chars().take(200).collect();
        let distance = |known: &str| strsim::osa_distance(&known.to_lowercase(), &wanted);
        self.devices.keys().map(String::as_str).min_by_key(|known| distance(known)).filter(|known| distance(known) <= 3)
    }
}

fn entries(file: &Path) -> Result<Vec<Tag>, FileError> {
    let text = xml::decode(file, &location::read(file)?)?;
    let mut document = Document::new(file, &text);
    let mut entries = None;
    while let Some(root) = document.next_child(None)? {
        if root.name != "connections" || entries.is_some() {
            document.skip(&root)?;
            continue;
        }
        let found = entries.insert(Vec::new());
        while let Some(child) = document.next_child(Some(&root))? {
            document.skip(&child)?;
            found.extend(Some(child).filter(|child| child.name == "connection"));
        }
    }
    entries.ok_or_else(|| FileError::of(file, "it has no root <connections> element, so it is not a connection file"))
}
