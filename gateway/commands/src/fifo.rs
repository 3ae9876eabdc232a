//! `read --output`: a FIFO to a file. A word that has been taken exists nowhere else, so none may go missing unsaid.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::Path;

use std::time::Duration;

use anyhow::Result;
use crateway::{Board, Error, Gateway, Job, Outcome, Register, Step};
use indicatif::{ProgressBar, ProgressStyle};
use rustix::fs::FallocateFlags;
use rustix::io::Errno;
use zerocopy::IntoBytes;

use crate::exit::{Exit, bad_input, note};
use crate::session::Session;

/// Of one job. Two such may have been taken and not yet be saved.
const CHUNK_WORDS: u64 = 1 << 16;
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(1);

pub struct Order<'a> {
    pub board: &'a Board,
    pub fifo: &'a str,
    /// The register that says how many words are waiting.
    pub level: Option<&'a str>,
    pub follows: bool,
    pub count: Option<u64>,
    pub timeout: Option<Duration>,
    pub output: &'a Path,
}

struct Source<'a> {
    order: &'a Order<'a>,
    fifo: Register<'a>,
    /// Words that the user still wants, and those that the board is known to have.
    wanted: u64,
    known: u64,
    has_read_level: bool,
}

impl Source<'_> {
    fn is_exhausted(&self) -> bool {
        self.wanted == 0 || (self.known == 0 && self.has_read_level && !self.order.follows)
    }

    /// None if there is nothing to read just now.
    fn submit(&mut self, gateway: &mut Gateway) -> Result<Option<Step>, Error> {
        if let Some(level) = self.order.level.filter(|_| self.known == 0) {
            self.known = gateway.read(self.order.board, Register::parse(level, self.order.board))?.into();
            self.has_read_level = true;
        }
        let count = self.known.min(self.wanted).min(CHUNK_WORDS);
        if count == 0 {
            return Ok(None);
        }
        let mut job = Job::new(self.order.board);
        if let Some(timeout) = self.order.timeout {
            let _ = job.timeout(timeout);
        }
        let step = job.read_block(self.fifo, count as usize)?;
        gateway.submit(&job)?;
        self.known -= count;
        self.wanted -= count;
        Ok(Some(step))
    }
}

struct Sink {
    file: File,
    /// None for the standard output, which is not ours to extend.
    bytes_reserved: Option<u64>,
    bytes_saved: u64,
    words_taken: u64,
    fault: Option<io::Error>,
    bar: ProgressBar,
}

impl Sink {
    fn create(path: &Path, words: Option<u64>) -> Result<Sink> {
        let in_path = |cause: &dyn std::fmt::Display| bad_input(format!("{}: {cause}", path.display()));
        let is_standard_output = path == "-";
        if !is_standard_output && path.metadata().is_ok_and(|found| found.is_file() && found.len() > 0) {
            return Err(in_path(&"it holds data, which may exist nowhere else; name a new file"));
        }
        let (bar, template) = match words {
            Some(words) => (ProgressBar::new(4 * words), "[{bar:30}] {decimal_bytes} {decimal_bytes_per_sec} {eta}"),
            None => (ProgressBar::no_length(), "{spinner} {decimal_bytes} {decimal_bytes_per_sec}"),
        };
        let bar = bar.with_style(ProgressStyle::with_template(template)?.progress_chars("=> "));
        if is_standard_output && io::stdout().is_terminal() {
            return Err(bad_input("the words are binary, and would be lost on a terminal; redirect the output"));
        }
        // Without the buffer of `Stdout`, which would hide how many words a failed write has lost.
        let file = if is_standard_output {
            io::stdout().as_fd().try_clone_to_owned().map(File::from)
        } else {
            File::create(path)
        };
        let file = file.map_err(|error| in_path(&error))?;
        let bytes_reserved = if is_standard_output { None } else { Some(0) };
        Ok(Sink { file, bytes_reserved, bytes_saved: 0, words_taken: 0, fault: None, bar })
    }

    /// Has the disk set aside room for a file of so many words, before they are taken from the board.
    fn reserve(&mut self, words: u64) -> io::Result<()> {
        let Some(reserved) = self.bytes_reserved.filter(|&reserved| reserved < 4 * words) else { return Ok(()) };
        match rustix::fs::fallocate(&self.file, FallocateFlags::KEEP_SIZE, reserved, 4 * words - reserved) {
            Ok(()) => self.bytes_reserved = Some(4 * words),
            Err(error @ (Errno::NOSPC | Errno::DQUOT)) => return Err(error.into()),
            // A pipe, a device, or a file system that reserves nothing.
            Err(_) => self.bytes_reserved = None,
        }
        Ok(())
    }

    fn add(&mut self, words: &[u32]) {
        self.words_taken += words.len() as u64;
        let mut rest = words.as_bytes();
        // `write_all` would not tell how much it had written.
        while !rest.is_empty() && self.fault.is_none() {
            match self.file.write(rest) {
                Ok(0) => self.fault = Some(io::ErrorKind::WriteZero.into()),
                Ok(bytes) => {
                    rest = &rest[bytes..];
                    self.bytes_saved += bytes as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => self.fault = Some(error),
            }
        }
        self.bar.set_position(self.bytes_saved);
    }

    fn finish(self, path: &Path) -> Exit {
        self.bar.abandon();
        if self.bytes_reserved.is_some() {
            // It gives back the room that was not needed.
            let _ = self.file.set_len(self.bytes_saved);
        }
        let saved = self.bytes_saved / 4;
        let name = if path == "-" { Path::new("the standard output") } else { path };
        note(format_args!("{saved} words are in {}", name.display()));
        if let Some(fault) = self.fault {
            note(format_args!(
                "cannot write: {fault}; {} words were taken from the board and are lost",
                self.words_taken - saved
            ));
            return Exit::Failed;
        }
        let is_on_disk = self.file.metadata().is_ok_and(|found| found.is_file());
        match is_on_disk.then(|| self.file.sync_data()) {
            Some(Err(fault)) => {
                note(format_args!("the disk has not confirmed them: {fault}"));
                Exit::Failed
            }
            _ => Exit::Success,
        }
    }
}

pub fn run(order: &Order, socket: Option<&Path>) -> Result<Exit> {
    let board = order.board;
    let named = Register::parse(order.fifo, board).fifo();
    Job::new(board).read_block(named, 1)?;
    order.level.map(|level| Job::new(board).read(Register::parse(level, board))).transpose()?;
    if order.count.is_none() && order.level.is_none() {
        return Err(bad_input("say how much to read, with --count or --level"));
    }
    // A table's size of a port is no limit on how often it can be filled again.
    let span = board.span_of(named)?;
    let fifo = if span.is_on_sdb_device { named } else { Register::from(span.address).fifo() };
    let wanted = order.count.unwrap_or(u64::MAX);
    let known = if order.level.is_some() { 0 } else { wanted };
    let mut source = Source { order, fifo, wanted, known, has_read_level: false };
    let mut session = Session::open(socket, [board])?;
    // After a signal, the job that is running ends by itself. Cancelling it could lose words on the wire.
    session.never_cancel();
    // A limit on the size of files then fails the write, as a full disk does, and does not kill the process.
    signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Default::default())?;
    let mut sink = Sink::create(order.output, order.count)?;

    let mut unsaved: Option<(crateway::Report, Step)> = None;
    let exit = loop {
        let goes_on = !source.is_exhausted() && sink.fault.is_none() && !session.is_interrupted();
        session.move_to_daemon();
        let gateway = &mut session.gateway;
        let unsaved_words = unsaved.as_ref().map_or(0, |(report, step)| report.words(*step).len() as u64);
        let words_after_next_job = sink.words_taken + unsaved_words + source.wanted.min(CHUNK_WORDS);
        if goes_on && let Err(fault) = sink.reserve(words_after_next_job) {
            if let Some((report, step)) = &unsaved {
                sink.add(report.words(*step));
            }
            note(format_args!("no more words are taken: {fault}"));
            break Exit::Failed;
        }
        let submitted = if goes_on { source.submit(gateway) } else { Ok(None) };
        // The file is written while the next words are on their way.
        if let Some((report, step)) = unsaved.take() {
            sink.add(report.words(step));
        }
        // Room for the job after that is reserved meanwhile too. If there is none, the next round says so.
        if goes_on {
            let _ = sink.reserve(words_after_next_job + source.wanted.min(CHUNK_WORDS));
        }
        let step = match submitted {
            Ok(Some(step)) => step,
            Ok(None) if goes_on => {
                std::thread::sleep(LOOK_AGAIN_AFTER);
                continue;
            }
            Ok(None) if source.is_exhausted() || order.follows => break Exit::Success,
            Ok(None) => break Exit::Failed,
            Err(error) => {
                note(error);
                break Exit::Failed;
            }
        };
        let report = std::iter::repeat_with(|| gateway.wait(None)).flatten().next().expect("each job has a report");
        let Some(failure) = report.failure_at(Some(order.fifo)) else {
            unsaved = Some((report, step));
            continue;
        };
        sink.add(report.words(step));
        note(&failure);
        if failure.outcome == Outcome::Unknown {
            note("more words may have been taken from the board, and are then lost");
        }
        break failure.outcome.into();
    };
    Ok(match sink.finish(order.output) {
        Exit::Failed if exit == Exit::Success => Exit::Failed,
        _ => exit,
    })
}
