//! A plan, read and checked in full.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crateway::{Board, Connections, FileError, Table};
use crateway_table::Library;
use crateway_text::LineIndex;
use toml::Value;

use crate::action::Action;
use crate::compile::{Compiler, Source};
use crate::data::FileSummary;
use crate::expression::Scope;
use crate::format::{self, Placed, PlanFile, StageSection, Variables};
use crate::memory::Budget;
use crate::select::{Roster, is_uri};

const MAX_FILE_BYTES: u64 = 16 << 20;
/// Boards times steps as written, over all stages.
const MAX_BOARD_STEPS: usize = 64_000_000;

/// One board's actions in one stage, by step. Boards that do the same share them.
pub(crate) type Program = Arc<[Arc<[Action]>]>;

#[derive(Debug)]
pub(crate) struct Stage {
    pub name: String,
    pub is_repeatable: bool,
    pub boards: Vec<(Board, Program)>,
}

/// The size of one stage of a [`Plan`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct StageSummary<'a> {
    /// As the plan names it.
    pub name: &'a str,
    /// How many take part.
    pub boards: usize,
    /// On all its boards together.
    pub operations: usize,
}

/// A plan whose every name, value and file has been checked. It can be run any number of times.
#[derive(Debug)]
pub struct Plan {
    pub(crate) stages: Vec<Stage>,
    pub(crate) emulate_modify: bool,
    warnings: Vec<FileError>,
    files: Vec<FileSummary>,
}

impl Plan {
    /// Reads a plan and all that it names. Nothing is sent.
    pub fn load(path: impl AsRef<Path>) -> Result<Plan, FileError> {
        load(path.as_ref(), None)
    }

    /// The same, with this connection file in place of the plan's own.
    pub fn load_with(path: impl AsRef<Path>, connections: Connections) -> Result<Plan, FileError> {
        load(path.as_ref(), Some(connections))
    }

    /// Each board once, in the order in which the stages name them.
    pub fn boards(&self) -> Vec<&Board> {
        let mut seen = HashSet::new();
        self.stages
            .iter()
            .flat_map(|stage| &stage.boards)
            .map(|(board, _)| board)
            .filter(|board| seen.insert(board.name()))
            .collect()
    }

    /// In the order in which they run.
    pub fn stages(&self) -> impl Iterator<Item = StageSummary<'_>> {
        self.stages.iter().map(|stage| {
            let operations =
                stage.boards.iter().flat_map(|(_, program)| program.iter()).map(|actions| actions.len()).sum();
            StageSummary { name: &stage.name, boards: stage.boards.len(), operations }
        })
    }

    #[doc(hidden)]
    pub fn files(&self) -> &[FileSummary] {
        &self.files
    }

    /// What is allowed and may still be a mistake, such as a skipped connection or a file without rows.
    pub fn warnings(&self) -> &[FileError] {
        &self.warnings
    }
}

fn load(path: &Path, connections: Option<Connections>) -> Result<Plan, FileError> {
    let text = crateway_text::read_text(path, MAX_FILE_BYTES)?;
    let lines = LineIndex::new(&text);
    let arena = toml_spanner::Arena::new();
    let root = format::parse(path, &text, &arena)?;
    let file = PlanFile::read(&root).map_err(|fault| FileError::at(path, lines.line_of(fault.offset), fault.value))?;
    if file.stages.is_empty() {
        return Err(FileError::of(path, "the plan has no [[stage]]"));
    }
    let own_connections = file.connections.as_ref().filter(|_| connections.is_none());
    let own_connections = own_connections.map(|name| open_named(path, &lines, name, Connections::load_from));
    let uris = file.stages.iter().flat_map(|stage| names_in(&stage.boards.value)).flatten();
    let roster = Roster::new(connections.or(own_connections.transpose()?), uris.filter(|name| is_uri(name)));
    let source = Source {
        path,
        lines,
        roster: &roster,
        files: Default::default(),
        emulate_modify: file.emulate_modify,
        expansion: 0,
        budget: Budget::half_of_what_is_allowed(),
        warnings: Default::default(),
    };
    let mut loader = Loader::new(&file, source)?;
    let stages =
        (1..).zip(&file.stages).map(|(number, stage)| loader.stage(number, stage)).collect::<Result<_, _>>()?;
    loader.refuse_stray_variables()?;
    let Source { files, warnings, .. } = loader.source;
    let skipped = roster.connections.iter().flat_map(Connections::warnings).cloned();
    let warnings = skipped.chain(files.warnings).chain(warnings.into_values()).collect();
    Ok(Plan { stages, emulate_modify: file.emulate_modify, warnings, files: files.summaries })
}

/// Opens a file that the plan names by a path or a file expression, relative to the plan.
fn open_named<T>(
    plan: &Path,
    lines: &LineIndex,
    name: &Placed<PathBuf>,
    open: impl FnOnce(&Path, &Path) -> Result<T, FileError>,
) -> Result<T, FileError> {
    let at = |cause: String| FileError::at(plan, lines.line_of(name.offset), cause);
    open(&name.value, &plan.with_file_name(""))
        .map_err(|error| if error.line().is_some() { error } else { at(error.to_string()) })
}

/// None for an item that is not text.
fn names_in(boards: &Value) -> Vec<Option<&str>> {
    boards.as_array().map_or_else(|| vec![boards.as_str()], |names| names.iter().map(Value::as_str).collect())
}

/// The steps of one stage as compiled for one table and protocol, where no board differs.
struct CommonSteps {
    board: Board,
    steps: Vec<Option<Compiled>>,
    /// All of them, if no step depends on the board.
    program: Option<Program>,
}

/// One step of the file.
#[derive(Clone)]
struct Compiled {
    actions: Arc<[Action]>,
    report_bytes: u64,
}

struct Loader<'a> {
    file: &'a PlanFile<'a>,
    source: Source<'a>,
    library: Library,
    boards: HashMap<String, Board>,
    variables: HashMap<String, Vec<&'a Variables>>,
    /// The variables that may differ from board to board, with whether a step has used each.
    varying: HashMap<&'a str, Cell<bool>>,
    board_steps: usize,
}

impl<'a> Loader<'a> {
    fn new(file: &'a PlanFile<'a>, source: Source<'a>) -> Result<Loader<'a>, FileError> {
        let mut variables: HashMap<String, Vec<&'a Variables>> = HashMap::new();
        for section in &file.boards {
            let at = |cause| source.fault_at(&section.pattern, cause);
            for name in source.roster.matching(&section.pattern.value).map_err(at)? {
                variables.entry(name).or_default().push(&section.variables);
            }
        }
        if [&file.variables]
            .into_iter()
            .chain(file.boards.iter().map(|section| &section.variables))
            .any(|names| names.contains_key("board"))
        {
            return Err(FileError::of(
                source.path,
                "a variable cannot be named \"board\": that name stands for each board's id",
            ));
        }
        let varying = file
            .boards
            .iter()
            .flat_map(|section| section.variables.keys())
            .map(String::as_str)
            .chain(["board"])
            .map(|name| (name, Cell::new(false)))
            .collect();
        Ok(Loader {
            file,
            source,
            library: Library::default(),
            boards: HashMap::new(),
            variables,
            varying,
            board_steps: 0,
        })
    }

    /// With a misspelt name, a board would silently get the common value in place of its own.
    fn refuse_stray_variables(&self) -> Result<(), FileError> {
        let is_stray = |name: &&String| !self.file.variables.contains_key(*name) && !self.varying[name.as_str()].get();
        for section in &self.file.boards {
            if let Some(name) = section.variables.keys().find(is_stray) {
                let cause =
                    format!("the variable {name:?} is not in [variables], and no step uses it: is it misspelt?");
                return Err(self.source.fault_at(&section.pattern, cause));
            }
        }
        Ok(())
    }

    fn stage(&mut self, number: usize, section: &StageSection<'a>) -> Result<Stage, FileError> {
        let boards = self.boards_of(section)?;
        let mut common: Vec<CommonSteps> = Vec::new();
        let mut programs = Vec::new();
        for board in boards {
            let index = common.iter().position(|steps| is_alike(&steps.board, &board)).unwrap_or_else(|| {
                common.push(CommonSteps {
                    board: board.clone(),
                    steps: vec![None; section.steps.len()],
                    program: None,
                });
                common.len() - 1
            });
            let program = self.program(&board, section, &mut common[index])?;
            programs.push((board, program));
        }
        Ok(Stage {
            name: section.name.clone().unwrap_or_else(|| format!("stage {number}")),
            is_repeatable: section.repeatable,
            boards: programs,
        })
    }

    fn boards_of(&mut self, section: &StageSection<'a>) -> Result<Vec<Board>, FileError> {
        let path = self.source.path;
        let line = self.source.lines.line_of(section.boards.offset);
        let at = |cause: String| FileError::at(path, line, cause);
        let table = section.table.as_ref().or(self.file.table.as_ref());
        let table = table
            .map(|name| open_named(path, &self.source.lines, name, |file, folder| self.library.table(file, folder)))
            .transpose()?;
        let mut boards = Vec::new();
        let mut seen = HashSet::new();
        for pattern in names_in(&section.boards.value) {
            let pattern =
                pattern.ok_or_else(|| at("\"boards\" takes a pattern, or a list of ids or URIs".to_owned()))?;
            for name in self.source.roster.matching(pattern).map_err(at)? {
                if seen.insert(name.clone()) {
                    boards.push(self.board(name, table.as_ref()).map_err(|error| match error {
                        crateway::Error::File(error) => error,
                        other => at(other.to_string()),
                    })?);
                }
            }
        }
        self.board_steps += boards.len() * section.steps.len();
        match self.board_steps {
            _ if boards.is_empty() => Err(at("the stage has no boards".to_owned())),
            ..=MAX_BOARD_STEPS => Ok(boards),
            _ => Err(at(format!("boards times steps exceeds the limit of {MAX_BOARD_STEPS}"))),
        }
    }

    /// `table` serves boards that are named by URI.
    fn board(&mut self, name: String, table: Option<&Table>) -> Result<Board, crateway::Error> {
        let connections = self.source.roster.connections.as_ref().filter(|known| known.device(&name).is_some());
        let board = match (self.boards.get(&name), connections) {
            (Some(board), _) => board.clone(),
            (None, Some(connections)) => Board::from_connections(connections, &name)?,
            (None, None) => Board::new(&name)?,
        };
        self.boards.insert(name, board.clone());
        Ok(match table {
            Some(table) if board.table().is_none() => board.with_table(table.clone()),
            _ => board,
        })
    }

    fn program(
        &mut self,
        board: &Board,
        section: &StageSection<'a>,
        common: &mut CommonSteps,
    ) -> Result<Program, FileError> {
        let id = Variables::from([("board".to_owned(), board.name().into())]);
        let own = self.variables.get(board.name()).into_iter().flatten().rev().copied().chain([&id]).collect();
        let varying = |name: &str| self.varying.get(name).map(|is_used| is_used.set(true)).is_some();
        let scope = Scope {
            common: &self.file.variables,
            own,
            varying: &varying,
            loops: Vec::new(),
            depends_on_board: false.into(),
        };
        let mut compiler = Compiler {
            source: &mut self.source,
            board,
            scope,
            actions: Vec::new(),
            context: None,
            report_bytes: 0,
            loop_depth: 0,
        };
        let mut steps = Vec::new();
        for (step, shared) in section.steps.iter().zip(&mut common.steps) {
            let compiled = match shared {
                Some(compiled) => compiled.clone(),
                None => {
                    compiler.step(step)?;
                    let actions = compiler.actions.drain(..).collect();
                    let compiled = Compiled { actions, report_bytes: std::mem::take(&mut compiler.report_bytes) };
                    *shared = (!compiler.scope.depends_on_board.take()).then(|| compiled.clone());
                    compiled
                }
            };
            let place_in_program = if common.program.is_none() { size_of::<Arc<[Action]>>() as u64 } else { 0 };
            let taken = compiler.source.budget.take(compiled.report_bytes + place_in_program);
            taken.map_err(|cause| compiler.source.fault_at(&format::placed(step, ()), cause))?;
            steps.push(compiled.actions);
        }
        match common.steps.iter().all(Option::is_some) {
            true => Ok(common.program.get_or_insert_with(|| steps.into()).clone()),
            false => Ok(steps.into()),
        }
    }
}

fn is_alike(one: &Board, other: &Board) -> bool {
    let same_table = match (one.table(), other.table()) {
        (Some(one), Some(other)) => one.is_same(other),
        (one, other) => one.is_none() && other.is_none(),
    };
    same_table && one.protocol() == other.protocol()
}
