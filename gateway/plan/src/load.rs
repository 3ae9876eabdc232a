//! Reading a plan, and compiling each of its stages for each of its boards.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crateway::{Board, Connections, FileError, Table};
use crateway_table::Library;
use toml::Value;

use crate::action::Action;
use crate::compile::{Compiler, Source};
use crate::expression::{Scope, Shape};
use crate::format::{self, Placed, PlanFile, StageSection, Variables};
use crate::includes::{self, Document};
use crate::memory::Budget;
use crate::options::{self, Choice, PlanOptions};
use crate::origin::Origin;
use crate::plan::{Plan, Program, Stage};
use crate::redo::EarlierRun;
use crate::select::{Roster, is_alike, is_uri};

/// Boards times steps as written, over all stages.
const MAX_BOARD_STEPS: usize = 64_000_000;

impl Plan {
    /// Reads a plan and all that it names. Nothing is sent.
    pub fn load(path: impl AsRef<Path>) -> Result<Plan, FileError> {
        Plan::load_with_options(path, &PlanOptions::default())
    }

    /// The same, with this connection file in place of the plan's own.
    pub fn load_with(path: impl AsRef<Path>, connections: Connections) -> Result<Plan, FileError> {
        Plan::load_with_options(path, &PlanOptions { connections: Some(connections), ..PlanOptions::default() })
    }

    /// The same, for some of its boards or with other values.
    pub fn load_with_options(path: impl AsRef<Path>, options: &PlanOptions) -> Result<Plan, FileError> {
        let path = path.as_ref();
        let arena = toml_spanner::Arena::new();
        let documents = includes::read(path, &arena)?;
        let (file, definitions) = includes::gather(&documents)?;
        let document = documents.last().expect("the plan's own file is there");
        if file.stages.is_empty() {
            return Err(FileError::of(path, "the plan has no [[stage]]"));
        }
        let own_connections = file.connections.as_ref().filter(|_| options.connections.is_none());
        let own_connections = own_connections.map(|name| open_named(document, name, Connections::load_from));
        let uris = file.stages.iter().flat_map(|stage| names_in(&stage.boards.value)).flatten();
        let registers = options.registers.clone().or(file.registers.as_ref().map(|name| document.beside(&name.value)));
        let connections = options.connections.clone().or(own_connections.transpose()?);
        let connections = connections.map(|connections| connections.with_registers(registers.as_deref()));
        let roster = Roster::new(connections, uris.filter(|name| is_uri(name)));
        let source = Source {
            plan: document,
            definitions: &definitions,
            roster: &roster,
            files: Default::default(),
            emulate_modify: file.emulate_modify,
            expansion: 0,
            budget: Budget::half_of_what_is_allowed(),
            warnings: Default::default(),
        };
        let mut origin = Origin::of_file(&document.path, document.checksum);
        origin.set.extend(options.set.iter().cloned());
        origin.stages.clone_from(&options.stages);
        let earlier = options.redo.as_deref().map(EarlierRun::read).transpose()?;
        if let Some(earlier) = &earlier {
            earlier.carry_over_to(&mut origin)?;
        }
        origin.add_variables(None, &definitions.variables);
        for section in &file.boards {
            origin.add_variables(Some(&section.pattern.value), &section.variables);
        }
        let choice = options.choose(path, &roster, earlier.as_ref())?;
        let mut loader = Loader::new(&file, source, &origin, choice)?;
        loader.library = Library::with_registers(registers.as_deref());
        let chosen = chosen_stages(&file, &origin.stages).map_err(|cause| FileError::of(path, cause))?;
        let stages: Vec<_> =
            chosen.into_iter().map(|(name, stage)| loader.stage(name, stage)).collect::<Result<_, _>>()?;
        loader.refuse_what_is_unused(options, stages.len() == file.stages.len())?;
        if let Some(earlier) = &earlier {
            for board in loader.boards.values() {
                earlier.check_is_same_board(board)?;
            }
        }
        let Source { files, warnings, .. } = loader.source;
        let skipped = roster.connections.iter().flat_map(Connections::warnings).cloned();
        let warnings = skipped.chain(files.warnings).chain(warnings.into_values()).collect();
        Ok(Plan { stages, emulate_modify: file.emulate_modify, warnings, files: files.summaries, origin })
    }
}

/// Each with its name. All of them, if no name is given.
fn chosen_stages<'f, 'a>(
    file: &'f PlanFile<'a>,
    wanted: &[String],
) -> Result<Vec<(String, &'f StageSection<'a>)>, String> {
    let with_name = |(number, stage): (usize, &'f StageSection<'a>)| {
        (stage.name.clone().unwrap_or_else(|| format!("stage {number}")), stage)
    };
    let mut stages: Vec<_> = (1..).zip(&file.stages).map(with_name).collect();
    let names: Vec<_> = stages.iter().map(|(name, _)| name).collect();
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(name)) {
        return Err(format!("the plan has no stage {unknown:?}; it has {names:?}"));
    }
    stages.retain(|(name, _)| wanted.is_empty() || wanted.contains(name));
    Ok(stages)
}

/// Opens a file that the plan names by a path or a file expression, relative to the plan.
fn open_named<T>(
    plan: &Document,
    name: &Placed<PathBuf>,
    open: impl FnOnce(&Path, &Path) -> Result<T, FileError>,
) -> Result<T, FileError> {
    let at = |cause: String| plan.fault_at(name.offset, cause);
    open(&name.value, &plan.beside(""))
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
    /// The values that it reads, and those of earlier steps that it uses.
    defines: Box<[(String, Shape)]>,
    uses: Box<[(String, Shape)]>,
}

struct Loader<'a> {
    file: &'a PlanFile<'a>,
    source: Source<'a>,
    library: Library,
    boards: HashMap<String, Board>,
    variables: HashMap<String, Vec<&'a Variables>>,
    /// The variables that may differ from board to board, with whether a step has used each.
    varying: HashMap<&'a str, Cell<bool>>,
    set: HashMap<String, (Value, Cell<bool>)>,
    choice: Choice,
    /// For each board, what its stages so far read under a name.
    read: HashMap<String, HashMap<String, Shape>>,
    board_steps: usize,
}

impl<'a> Loader<'a> {
    fn new(
        file: &'a PlanFile<'a>,
        source: Source<'a>,
        origin: &Origin,
        choice: Choice,
    ) -> Result<Loader<'a>, FileError> {
        let mut variables: HashMap<String, Vec<&'a Variables>> = HashMap::new();
        for section in &file.boards {
            let at = |cause| source.plan.fault_at(section.pattern.offset, cause);
            for name in source.roster.matching(&section.pattern.value).map_err(at)? {
                variables.entry(name).or_default().push(&section.variables);
            }
        }
        let set = options::variables(&origin.set);
        if set.contains_key("board")
            || [&source.definitions.variables]
                .into_iter()
                .chain(file.boards.iter().map(|section| &section.variables))
                .any(|names| names.contains_key("board"))
        {
            return Err(FileError::of(
                &source.plan.path,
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
            set,
            choice,
            read: HashMap::new(),
            source,
            library: Library::default(),
            boards: HashMap::new(),
            variables,
            varying,
            board_steps: 0,
        })
    }

    fn refuse_what_is_unused(&self, options: &PlanOptions, has_all_stages: bool) -> Result<(), FileError> {
        let fault = |cause: String| Err(FileError::of(&self.source.plan.path, cause));
        if let Some(name) = self.choice.to_redo.iter().find(|&name| !self.boards.contains_key(name)) {
            return fault(format!("the report has the board {name:?}, which is in no stage of this plan"));
        }
        if self.boards.is_empty() {
            return if options.redo.is_some() { Ok(()) } else { fault("no board is left to take part".to_owned()) };
        }
        let is_known =
            |name: &str| self.source.definitions.variables.contains_key(name) || self.varying.contains_key(name);
        if let Some((name, _)) = self.set.iter().find(|(name, (_, is_used))| !is_used.get() && !is_known(name)) {
            return fault(format!("the plan has no variable {name:?} to set"));
        }
        // The steps that would use a variable may be those of the boards or stages that are left out.
        if self.choice.is_everyone() && has_all_stages { self.refuse_stray_variables() } else { Ok(()) }
    }

    /// With a misspelt name, a board would silently get the common value in place of its own.
    fn refuse_stray_variables(&self) -> Result<(), FileError> {
        let is_stray = |name: &&String| {
            !self.source.definitions.variables.contains_key(*name) && !self.varying[name.as_str()].get()
        };
        for section in &self.file.boards {
            if let Some(name) = section.variables.keys().find(is_stray) {
                let cause =
                    format!("the variable {name:?} is not in [variables], and no step uses it: is it misspelt?");
                return Err(self.source.plan.fault_at(section.pattern.offset, cause));
            }
        }
        Ok(())
    }

    fn stage(&mut self, name: String, section: &StageSection<'a>) -> Result<Stage, FileError> {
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
        Ok(Stage { name, is_repeatable: section.repeatable, is_required: section.required, boards: programs })
    }

    fn boards_of(&mut self, section: &StageSection<'a>) -> Result<Vec<Board>, FileError> {
        let plan = self.source.plan;
        let at = |cause: String| plan.fault_at(section.boards.offset, cause);
        let table = section.table.as_ref().or(self.file.table.as_ref());
        let table =
            table.map(|name| open_named(plan, name, |file, folder| self.library.table(file, folder))).transpose()?;
        let mut boards = Vec::new();
        let mut seen = HashSet::new();
        for pattern in names_in(&section.boards.value) {
            let pattern =
                pattern.ok_or_else(|| at("\"boards\" takes a pattern, or a list of ids or URIs".to_owned()))?;
            for name in self.source.roster.matching(pattern).map_err(at)? {
                if seen.insert(name.clone()) && self.choice.has(&name) {
                    boards.push(self.board(name, table.as_ref()).map_err(|error| match error {
                        crateway::Error::File(error) => error,
                        other => at(other.to_string()),
                    })?);
                }
            }
        }
        self.board_steps += boards.len() * section.steps.len();
        match self.board_steps {
            _ if seen.is_empty() => Err(at("the stage has no boards".to_owned())),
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
        let definitions = self.source.definitions;
        let scope = Scope {
            set: &self.set,
            common: &definitions.variables,
            own,
            varying: &varying,
            loops: Vec::new(),
            depends_on_board: false.into(),
            read: self.read.remove(board.name()).unwrap_or_default(),
            used: Default::default(),
        };
        let mut compiler = Compiler::new(&mut self.source, board, scope);
        let mut steps = Vec::new();
        let mut is_common = true;
        for (step, shared) in section.steps.iter().zip(&mut common.steps) {
            let has_its_values = |compiled: &&Compiled| {
                compiled.uses.iter().all(|(name, shape)| compiler.scope.read.get(name) == Some(shape))
            };
            let compiled = match shared.as_ref().filter(has_its_values) {
                Some(compiled) => compiled.clone(),
                None => {
                    compiler.step(step)?;
                    let compiled = Compiled {
                        actions: compiler.actions.drain(..).collect(),
                        report_bytes: std::mem::take(&mut compiler.report_bytes),
                        defines: compiler.defined.drain(..).collect(),
                        uses: compiler.scope.used.take().into(),
                    };
                    if compiler.scope.depends_on_board.take() || shared.is_some() {
                        is_common = false
                    } else {
                        *shared = Some(compiled.clone())
                    }
                    compiled
                }
            };
            compiler.scope.read.extend(compiled.defines);
            let place_in_program = if common.program.is_none() { size_of::<Arc<[Action]>>() as u64 } else { 0 };
            let taken = compiler.source.budget.take(compiled.report_bytes + place_in_program);
            taken.map_err(|cause| compiler.source.plan.fault_at(format::placed(step, ()).offset, cause))?;
            steps.push(compiled.actions);
        }
        self.read.insert(board.name().to_owned(), compiler.scope.read);
        Ok(if is_common { common.program.get_or_insert_with(|| steps.into()).clone() } else { steps.into() })
    }
}
