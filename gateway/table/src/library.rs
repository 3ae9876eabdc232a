//! Loads each table file once, however many boards and modules name it, and finds its register file.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crateway_text::FileError;

use crate::node::{Element, Node};
use crate::register_file::RegisterFile;
use crate::table::Table;
use crate::{MAX_DEPTH, litex, location, parse, xml};

/// It names the register file for tables that are given none.
const REGISTERS_VARIABLE: &str = "CRATEWAY_REGISTERS";

impl Table {
    /// Reads a table and its modules, given a path or a uHAL file expression. Its register file is the one that
    /// `CRATEWAY_REGISTERS` names, or else `top.registers.toml` if that lies beside `top.xml`.
    pub fn load(file: impl AsRef<Path>) -> Result<Table, FileError> {
        Library::default().table(file.as_ref(), Path::new(""))
    }

    /// The same, with this register file if there is one.
    pub fn load_with_registers(file: impl AsRef<Path>, registers: Option<&Path>) -> Result<Table, FileError> {
        Library::with_registers(registers).table(file.as_ref(), Path::new(""))
    }
}

/// The tables that have been loaded so far.
#[derive(Debug, Default)]
pub struct Library {
    /// The register file for all its tables, if one has been named.
    registers: Option<PathBuf>,
    tables: HashMap<PathBuf, Table>,
    /// Of the tables and of their modules.
    roots: HashMap<PathBuf, Element>,
    /// The files being read, each a module of the one before.
    open: Vec<PathBuf>,
}

impl Library {
    pub fn with_registers(registers: Option<&Path>) -> Library {
        Library { registers: registers.map(Path::to_owned), ..Library::default() }
    }

    /// A path, or a file expression that names one file. A relative one starts from `folder`.
    pub fn table(&mut self, argument: &Path, folder: &Path) -> Result<Table, FileError> {
        match &location::expand_argument(argument, folder)?[..] {
            [file] => self.table_in(file),
            files => Err(FileError::of(argument, format!("it names {} files, and must name one", files.len()))),
        }
    }

    pub(crate) fn table_in(&mut self, file: &Path) -> Result<Table, FileError> {
        let identity = location::identity(file);
        if let Some(table) = self.tables.get(&identity) {
            return Ok(table.clone());
        }
        let root = self.root_of(file, 0)?;
        let registers = self.register_file_for(file).map(|path| RegisterFile::read(&path, &Node::root(&root)));
        let table = Table::new(root, registers.transpose()?);
        self.tables.insert(identity, table.clone());
        Ok(table)
    }

    fn register_file_for(&self, table: &Path) -> Option<PathBuf> {
        let from_environment =
            || std::env::var_os(REGISTERS_VARIABLE).filter(|path| !path.is_empty()).map(PathBuf::from);
        // A link that leads nowhere must be an error, and not a table without its safeguards.
        let beside = || Some(table.with_extension("registers.toml")).filter(|path| path.symlink_metadata().is_ok());
        self.registers.clone().or_else(from_environment).or_else(beside)
    }

    /// Loads the module that an attribute at this line of `includer` names, `depth` levels down.
    fn module(&mut self, expression: &str, includer: &Path, line: usize, depth: usize) -> Result<Element, FileError> {
        let here = |cause: String| FileError::at(includer, line, cause);
        let file = location::expand_one(expression, location::folder_of(includer)).map_err(here)?;
        if self.open.contains(&location::identity(&file)) {
            return Err(here(format!("the module {} includes itself", file.display())));
        }
        if self.open.len() > MAX_DEPTH {
            return Err(here(format!("modules are nested more than {MAX_DEPTH} deep")));
        }
        self.root_of(&file, depth)
    }

    fn root_of(&mut self, file: &Path, depth: usize) -> Result<Element, FileError> {
        let identity = location::identity(file);
        if let Some(root) = self.roots.get(&identity) {
            return Ok(root.clone());
        }
        let text = xml::decode(file, &location::read(file)?)?;
        self.open.push(identity.clone());
        let root = match file.extension().unwrap_or_default().to_string_lossy().to_lowercase().as_str() {
            extension if extension.starts_with("xml") => {
                let mut load_module = |expression: &str, line, depth| self.module(expression, file, line, depth);
                parse::table(&mut load_module, file, &text, depth)
            }
            "csv" => litex::csv::read(file, &text).and_then(|soc| soc.into_table(file)),
            "json" => litex::json::read(file, &text).and_then(|soc| soc.into_table(file)),
            _ => {
                Err(FileError::of(file, "the name of an address table must end in .xml, or in .csv or .json for LiteX"))
            }
        };
        self.open.pop();
        Ok(self.roots.entry(identity).or_insert(root?).clone())
    }
}
