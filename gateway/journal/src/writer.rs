//! The thread that takes the workers' records and stores them. Whatever holds it up holds up nobody else.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use crateway_core::journal::{Happening, Record, Records};
use crateway_core::status::DropCause;
use crateway_core::{Handle, User};
use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use rustc_hash::FxHashMap;

use crate::entry::{Entry, Kind, microseconds_of};
use crate::file::Fault;
use crate::store::Store;

/// So a kill cuts off about this much.
const COMMIT_EVERY: Duration = Duration::from_millis(50);
/// Less than a caller on another host waits for its answer.
const WAIT_FOR_OPENING: Duration = Duration::from_secs(2);
const MAX_NAMES: usize = 4096;

/// A journal that is being written. Dropping it stores what is left, and closes the file.
pub struct Journal {
    notes: Notes,
    /// Closing it is the stop.
    keeps_running: Option<Sender<()>>,
    /// It closes once the last entry is stored.
    stored: Receiver<()>,
    thread: Option<JoinHandle<()>>,
}

/// For the daemon's other threads.
#[derive(Clone)]
pub struct Notes {
    path: Arc<Path>,
    entries: Sender<Entry>,
    unusable: Arc<OnceLock<String>>,
    /// It closes once the writer has made or checked the file, or has failed to.
    opened: Receiver<()>,
}

impl Notes {
    pub fn add(&self, entry: Entry) {
        // The journal may have been closed already.
        let _ = self.entries.send(entry);
    }

    /// The error is why it is not being written. Just after the start, it waits until the file can be read.
    pub fn path(&self) -> Result<&Path, String> {
        let _ = self.opened.recv_timeout(WAIT_FOR_OPENING);
        self.unusable.get().map_or(Ok(&self.path), |why| Err(why.clone()))
    }
}

impl Journal {
    /// The file is opened on the new thread. If it cannot be, that is logged, and the gateway serves on.
    pub fn start(path: &Path, most_bytes: u64, records: Records, gateway: Handle) -> io::Result<Journal> {
        let (entries, own_entries) = channel::unbounded();
        let (keeps_running, stop) = channel::bounded(0);
        let (is_storing, stored) = channel::bounded(0);
        let (is_opening, opened) = channel::bounded(0);
        let notes = Notes { path: path.into(), entries, unusable: Arc::default(), opened };
        let writer = Writer {
            path: path.to_owned(),
            most_bytes,
            records,
            own_entries,
            gateway,
            store: None,
            unusable: notes.unusable.clone(),
            opening: vec![Entry {
                detail: Some(format!("crateway {}", env!("CARGO_PKG_VERSION"))),
                ..own(Kind::Start)
            }],
            missing: 0,
            why_missing: String::new(),
            user_names: FxHashMap::default(),
        };
        let thread = std::thread::Builder::new()
            .name("crateway-journal".to_owned())
            .spawn(move || writer.run(&stop, is_opening, is_storing))?;
        Ok(Journal { notes, keeps_running: Some(keeps_running), stored, thread: Some(thread) })
    }

    pub fn notes(&self) -> Notes {
        self.notes.clone()
    }

    /// After the workers have stopped: waits so long at most until their last records are stored.
    pub fn finish(&mut self, patience: Duration) {
        self.keeps_running = None;
        let _ = self.stored.recv_timeout(patience);
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.keeps_running = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn own(kind: Kind) -> Entry {
    Entry { user: User::Gateway.name(), program: "crateway".to_owned(), ..Entry::now(kind) }
}

struct Writer {
    path: PathBuf,
    most_bytes: u64,
    records: Records,
    own_entries: Receiver<Entry>,
    gateway: Handle,
    store: Option<Store>,
    unusable: Arc<OnceLock<String>>,
    /// The entries with which this gateway begins, until they are stored.
    opening: Vec<Entry>,
    /// Entries that have been lost since the last gap was stored.
    missing: u64,
    why_missing: String,
    user_names: FxHashMap<User, String>,
}

impl Writer {
    fn run(mut self, stop: &Receiver<()>, is_opening: Sender<()>, is_storing: Sender<()>) {
        let mut batch = Vec::new();
        self.take_turn(&mut batch, None);
        drop(is_opening);
        while stop.recv_timeout(COMMIT_EVERY) == Err(RecvTimeoutError::Timeout) {
            self.take_turn(&mut batch, None);
        }
        self.take_turn(&mut batch, Some(own(Kind::Stop)));
        // Closing the file waits for the disk, and the next gateway need not.
        drop(is_storing);
    }

    fn take_turn(&mut self, batch: &mut Vec<Record>, last: Option<Entry>) {
        self.records.take(batch);
        let overflow = self.records.take_lost();
        let own_entries: Vec<_> = self.own_entries.try_iter().collect();
        let count = (batch.len() + own_entries.len()) as u64;
        if count + self.missing > 0 || !self.opening.is_empty() || last.is_some() {
            // What has not found room in the rings came after this batch, so its gap must come before the last entry.
            let ending = last.map(|last| (overflow > 0).then(|| gap(overflow, TOO_SLOW)).into_iter().chain([last]));
            match self.store(batch, own_entries, ending.into_iter().flatten()) {
                Ok(()) => self.missing = 0,
                Err(fault) => self.note_fault(fault, count),
            }
        }
        batch.clear();
        if overflow > 0 {
            self.lose(overflow, TOO_SLOW);
        }
    }

    fn store(
        &mut self,
        batch: &mut Vec<Record>,
        own_entries: Vec<Entry>,
        ending: impl Iterator<Item = Entry>,
    ) -> Result<(), Fault> {
        if let Some(why) = self.unusable.get() {
            return Err(Fault::Passing(why.clone()));
        }
        let store = match &mut self.store {
            Some(store) => store,
            None => {
                let store = Store::open(&self.path, self.most_bytes)?;
                if !store.was_closed()? {
                    let detail = "the gateway before was cut off, and its last writes may be missing".to_owned();
                    self.opening.insert(0, Entry { detail: Some(detail), ..own(Kind::Gap) });
                }
                self.store.insert(store)
            }
        };
        if self.user_names.len() > MAX_NAMES {
            self.user_names.clear();
        }
        let missing = (self.missing > 0).then(|| gap(self.missing, &self.why_missing));
        // Each worker has a ring of its own.
        batch.sort_by_key(|record| record.time);
        let mut own_entries = own_entries.into_iter().peekable();
        let mut records = batch.drain(..).map(|record| entry_of(record, &mut self.user_names)).peekable();
        let in_order = std::iter::from_fn(|| {
            let next_time = records.peek().map_or(i64::MAX, |entry| entry.time);
            own_entries.next_if(|entry| entry.time <= next_time).or_else(|| records.next())
        });
        store.add(self.opening.iter().cloned().chain(missing).chain(in_order).chain(ending))?;
        self.opening.clear();
        Ok(())
    }

    fn note_fault(&mut self, fault: Fault, count: u64) {
        let message = format!("the journal {} is not being written: {fault}", self.path.display());
        if matches!(fault, Fault::Unusable(_)) {
            tracing::error!("{}", crateway_text::printable(&message));
            self.unusable.get_or_init(|| message);
            self.store = None;
        } else if self.unusable.get().is_none() {
            self.gateway.complain("journal", None, message);
        }
        self.lose(count, &format!("the file could not be written: {fault}"));
    }

    fn lose(&mut self, count: u64, why: &str) {
        self.missing += count;
        why.clone_into(&mut self.why_missing);
        self.gateway.count_drops(DropCause::JournalGap, count);
    }
}

const TOO_SLOW: &str = "they came faster than they could be stored";

fn gap(count: u64, why: &str) -> Entry {
    Entry { count: Some(count), detail: Some(format!("{count} entries are missing: {why}")), ..own(Kind::Gap) }
}

fn entry_of(Record { time, author, happening }: Record, user_names: &mut FxHashMap<User, String>) -> Entry {
    let entry = match happening {
        Happening::Write(board, written) => Entry::of_write(board, written),
        Happening::Reset(board) => Entry { kind: Kind::Reset, board: Some(board), ..Entry::default() },
        Happening::Note(text) => Entry { kind: Kind::Note, detail: Some(text.into()), ..Entry::default() },
    };
    let user = user_names.entry(author.user.clone()).or_insert_with(|| author.user.name()).clone();
    Entry { time: microseconds_of(time), user, program: author.program.clone(), ..entry }
}
