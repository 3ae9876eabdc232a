//! Loads each table file once, however many boards and modules name it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crateway_text::{FileError, decode};

use crate::node::Table;
use crate::{MAX_DEPTH, litex, location, parse, xml};

/// The tables that have been loaded so far.
#[derive(Debug, Default)]
pub struct Library {
    tables: HashMap<PathBuf, Table>,
    /// The files being read, each a module of the one before.
    open: Vec<PathBuf>,
}

impl Library {
    /// A path, or a file expression that names one file. A relative one starts from `folder`.
    pub fn table(&mut self, argument: &Path, folder: &Path) -> Result<Table, FileError> {
        match &location::expand_argument(argument, folder)?[..] {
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
        let bytes = location::read(file)?;
        self.open.push(identity.clone());
        let root = match file.extension().unwrap_or_default().to_string_lossy().to_lowercase().as_str() {
            extension if extension.starts_with("xml") => parse::table(self, file, &xml::decode(&bytes), depth),
            "csv" => litex::csv::read(file, &decode(&bytes)).and_then(|soc| soc.into_table(file)),
            "json" => litex::json::read(file, &decode(&bytes)).and_then(|soc| soc.into_table(file)),
            _ => {
                Err(FileError::of(file, "the name of an address table must end in .xml, or in .csv or .json for LiteX"))
            }
        };
        self.open.pop();
        let table = Table(Arc::new(root?));
        self.tables.insert(identity, table.clone());
        Ok(table)
    }
}
