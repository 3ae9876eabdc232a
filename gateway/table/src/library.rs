//! Loads each table file once, however many boards and modules name it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crateway_text::FileError;

use crate::node::Table;
use crate::{MAX_DEPTH, csr, location, parse};

/// The tables that have been loaded so far.
#[derive(Debug, Default)]
pub struct Library {
    tables: HashMap<PathBuf, Table>,
    /// The files being read, each a module of the one before.
    open: Vec<PathBuf>,
}

impl Library {
    /// A path, or a file expression that names one file.
    pub fn table(&mut self, argument: &Path) -> Result<Table, FileError> {
        match &location::expand_argument(argument)?[..] {
            [file] => self.load(file, 0),
            files => Err(FileError::of(argument, format!("it names {} files, and must name one", files.len()))),
        }
    }

    /// Loads the table that an attribute at this line of `includer` names, `depth` levels down.
    pub(crate) fn include(
        &mut self,
        expression: &str,
        includer: &Path,
        line: usize,
        depth: usize,
    ) -> Result<Table, FileError> {
        let here = |cause: String| FileError::at(includer, line, cause);
        let file = location::expand_one(expression, location::folder_of(includer)).map_err(here)?;
        if self.open.contains(&location::identity(&file)) {
            return Err(here(format!("the module {} includes itself", file.display())));
        }
        if self.open.len() > MAX_DEPTH {
            return Err(here(format!("modules are nested more than {MAX_DEPTH} deep")));
        }
        self.load(&file, depth)
    }

    fn load(&mut self, file: &Path, depth: usize) -> Result<Table, FileError> {
        let identity = location::identity(file);
        if let Some(table) = self.tables.get(&identity) {
            return Ok(table.clone());
        }
        let text = location::read(file)?;
        self.open.push(identity.clone());
        let root = match file.extension().unwrap_or_default().to_string_lossy().to_lowercase() {
            extension if extension.starts_with("xml") => parse::table(self, file, &text, depth),
            extension if extension == "csv" => csr::table(file, &text),
            _ => Err(FileError::of(file, "the name of an address table must end in .xml, or in .csv for LiteX")),
        };
        self.open.pop();
        let table = Table(Arc::new(root?));
        self.tables.insert(identity, table.clone());
        Ok(table)
    }
}
