//! The files that plans name. Each is read and held once, however many boards use it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crateway::{Board, Error, FileError};
use crateway_text::read_text;

use crate::inspect::{Snapshot, Wanted, WantedMaker};
use crate::memory::Budget;
use crate::rows::RowTable;
use crate::select::Roster;
use crate::settings::Settings;
use crate::words::{Hints, MAX_TEXT_BYTES, WordFile};

const MAX_TOTAL_WORDS: usize = 1 << 30;
/// Of each end of a file.
const SHOWN_WORDS: usize = 3;

/// How the file of a `load` step was understood, for `--dry-run`.
#[derive(Clone, Debug, serde::Serialize)]
#[expect(missing_docs, reason = "only the crateway command uses it")]
pub struct FileSummary {
    pub file: String,
    pub format: &'static str,
    pub radix: Option<u32>,
    pub title: Vec<String>,
    pub words: usize,
    /// Where each run of consecutive words starts.
    pub offsets: Vec<u32>,
    pub first: Vec<u32>,
    pub last: Vec<u32>,
}

/// The file of an `apply` step.
#[derive(Clone)]
pub enum Applied {
    Rows(Arc<Settings>),
    Snapshot(Arc<SnapshotFile>),
}

pub struct SnapshotFile {
    snapshot: Snapshot,
    /// For each board: which of the snapshot's boards are for it. Their names may have been made patterns.
    places: HashMap<String, Vec<usize>>,
}

impl SnapshotFile {
    fn parse(path: &Path, text: &str, roster: &Roster) -> Result<SnapshotFile, FileError> {
        let snapshot = Snapshot::parse(path, text)?;
        let mut places: HashMap<String, Vec<usize>> = HashMap::new();
        for (place, (pattern, line)) in snapshot.boards().zip(snapshot.first_lines()).enumerate() {
            for board in roster.matching(pattern).map_err(|cause| FileError::at(path, line, cause))? {
                places.entry(board).or_default().push(place);
            }
        }
        Ok(SnapshotFile { snapshot, places })
    }
}

/// The files that have been read so far, and what they have given to warn of.
#[derive(Default)]
pub struct Files {
    words: HashMap<(PathBuf, Hints), Arc<WordFile>>,
    applied: HashMap<PathBuf, Applied>,
    wanted_maker: WantedMaker,
    tables: HashMap<(PathBuf, Vec<String>), Arc<RowTable>>,
    total_words: usize,
    pub summaries: Vec<FileSummary>,
    pub warnings: Vec<FileError>,
}

/// The file's canonical name, if there is room to read it.
fn open(path: &Path, budget: &Budget) -> Result<PathBuf, FileError> {
    /// As bytes, as text, without comments, and as numbers.
    const COPIES: u64 = 4;
    let failed = |error| FileError::of(path, error);
    let bytes = path.metadata().map_err(failed)?.len().min(MAX_TEXT_BYTES);
    budget.check(COPIES * bytes).map_err(|cause| FileError::of(path, cause))?;
    path.canonicalize().map_err(failed)
}

impl Files {
    pub fn words(&mut self, path: &Path, hints: Hints, budget: &mut Budget) -> Result<Arc<WordFile>, FileError> {
        let key = (open(path, budget)?, hints);
        if let Some(file) = self.words.get(&key) {
            return Ok(file.clone());
        }
        let file = WordFile::read(path, hints)?;
        self.total_words += file.count();
        if self.total_words > MAX_TOTAL_WORDS {
            return Err(FileError::of(path, "the plan's files exceed the limit of 4 GiB"));
        }
        budget.take(4 * file.count() as u64).map_err(|cause| FileError::of(path, cause))?;
        self.warnings.extend(file.warnings.iter().map(|warning| warning.in_file(path)));
        self.summaries.push(summary(path, &file));
        Ok(self.words.entry(key).or_insert(Arc::new(file)).clone())
    }

    pub fn applied(&mut self, path: &Path, roster: &Roster, budget: &mut Budget) -> Result<Applied, FileError> {
        let key = open(path, budget)?;
        if let Some(applied) = self.applied.get(&key) {
            return Ok(applied.clone());
        }
        let text = read_text(path, MAX_TEXT_BYTES)?;
        let applied = if Settings::is_snapshot(&text) {
            Applied::Snapshot(Arc::new(SnapshotFile::parse(path, &text, roster)?))
        } else {
            let mut settings = Settings::parse(path, &text, roster, budget)?;
            self.warnings.append(&mut settings.warnings);
            Applied::Rows(Arc::new(settings))
        };
        Ok(self.applied.entry(key).or_insert(applied).clone())
    }

    pub fn wanted(&mut self, file: &SnapshotFile, board: &Board) -> Result<Wanted, Error> {
        self.wanted_maker.make(&file.snapshot, file.places.get(board.name()).map_or(&[], Vec::as_slice), board)
    }

    pub fn warn_once(&mut self, warning: FileError) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    /// `used` are the headings that steps name.
    pub fn table(
        &mut self,
        path: &Path,
        used: &[String],
        roster: &Roster,
        budget: &mut Budget,
    ) -> Result<Arc<RowTable>, FileError> {
        let key = (open(path, budget)?, used.to_vec());
        if let Some(table) = self.tables.get(&key) {
            return Ok(table.clone());
        }
        let table = RowTable::parse(path, &read_text(path, MAX_TEXT_BYTES)?, used, roster, budget)?;
        if table.rows.is_empty() {
            self.warnings.push(FileError::of(path, "it has no rows, so its steps do not run"));
        }
        Ok(self.tables.entry(key).or_insert(Arc::new(table)).clone())
    }
}

fn summary(path: &Path, file: &WordFile) -> FileSummary {
    let mut last: Vec<_> = file.words().rev().take(SHOWN_WORDS).collect();
    last.reverse();
    FileSummary {
        file: path.display().to_string(),
        format: file.format,
        radix: file.radix,
        title: file.title.clone(),
        words: file.count(),
        offsets: file.runs.iter().map(|run| run.offset).collect(),
        first: file.words().take(SHOWN_WORDS).collect(),
        last,
    }
}
