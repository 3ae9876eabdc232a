//! Reading journals, each on a thread, and putting their entries into one order.

use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use crateway::remote::{Desk, Duplex, JournalQuery, Request};
use crateway_journal::{Entry, Reader};
use crateway_text::printable;
use crossbeam::channel::{self, Receiver, Sender};
use serde::Deserialize;

use super::output::Printer;
use crate::exit::{Exit, note};

const WAITING_ENTRIES: usize = 1024;
const RETRY_EVERY: Duration = Duration::from_millis(200);
const QUIET_FOR: Duration = Duration::from_secs(2);
/// A note of 64 KiB, with every byte escaped.
const MAX_LINE_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub enum Origin {
    Desk(Desk),
    File(PathBuf),
}

/// One query to one journal.
pub struct Source {
    /// Which of the journals it asks. Several sources may ask the same one.
    pub place: usize,
    pub origin: Origin,
    pub query: JournalQuery,
    /// A gateway that is down at first is no error, since others are being followed.
    pub waits_at_start: bool,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Line {
    Entry(Box<Entry>),
    Fault(String),
    End,
}

/// An entry with its origin's place, or why there will be no more of them.
type Item = Result<(usize, Entry)>;

impl Source {
    fn send_all(&mut self, items: &Sender<Item>) -> Result<()> {
        let desk = match self.origin.clone() {
            Origin::Desk(desk) => desk,
            Origin::File(file) => return self.read_file(Reader::open(&file, self.query.clone())?, items),
        };
        let mut stream = if self.waits_at_start { self.wait_for(&desk) } else { desk.ask(self.request())? };
        while !self.read_stream(stream, items)? {
            // It goes on after the last entry that has come, so a restart of the gateway costs none.
            stream = if self.query.follows { self.wait_for(&desk) } else { desk.ask(self.request())? };
        }
        Ok(())
    }

    fn request(&self) -> Request {
        Request::Journal(self.query.clone())
    }

    /// Asks until it is answered. A pause that is longer than a restart is reported once.
    fn wait_for(&self, desk: &Desk) -> Box<dyn Duplex> {
        let mut report_at = Some(Instant::now() + QUIET_FOR);
        loop {
            match desk.ask(self.request()) {
                Ok(stream) => return stream,
                Err(error) if report_at.take_if(|at| Instant::now() >= *at).is_some() => {
                    note(format_args!("{}; its entries will follow when it answers", printable(&error.to_string())));
                }
                Err(_) => std::thread::sleep(RETRY_EVERY),
            }
        }
    }

    fn read_file(&self, mut reader: Reader, items: &Sender<Item>) -> Result<()> {
        loop {
            match reader.next_batch()? {
                Some(entries) => {
                    for entry in entries {
                        items.send(Ok((self.place, entry)))?;
                    }
                }
                None if self.query.follows => std::thread::sleep(RETRY_EVERY),
                None => return Ok(()),
            }
        }
    }

    /// False if it was cut short.
    fn read_stream(&mut self, stream: impl Read, items: &Sender<Item>) -> Result<bool> {
        let began_after = self.query.after;
        let mut stream = BufReader::new(stream);
        let mut line = Vec::new();
        while stream.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line).is_ok() && line.ends_with(b"\n") {
            match serde_json::from_slice(&line)? {
                Line::Entry(entry) => {
                    self.query.after = Some((entry.number, entry.time));
                    items.send(Ok((self.place, *entry)))?;
                }
                Line::Fault(fault) => return Err(anyhow!(printable(&fault).into_owned())),
                Line::End => return Ok(true),
            }
            line.clear();
        }
        if self.query.after == began_after && !self.query.follows {
            bail!("the gateway has ended its answer early");
        }
        Ok(false)
    }

    fn start(mut self, items: Sender<Item>) {
        std::thread::spawn(move || {
            if let Err(error) = self.send_all(&items) {
                let _ = items.send(Err(error));
            }
        });
    }
}

/// Starts the sources. Each has a queue of its own, so that their entries can be merged by time. Entries that are
/// followed are printed as they come, and so share one.
fn start_all(sources: Vec<Source>, follows: bool) -> Vec<Receiver<Item>> {
    if follows {
        let (items, queue) = channel::bounded(WAITING_ENTRIES);
        for source in sources {
            source.start(items.clone());
        }
        return vec![queue];
    }
    let mut queues = Vec::new();
    for source in sources {
        let (items, queue) = channel::bounded(WAITING_ENTRIES);
        source.start(items);
        queues.push(queue);
    }
    queues
}

/// Waits for it. None once the queue's sources have ended. Their errors are reported on the way, and set `exit`.
fn next_entry(queue: &Receiver<Item>, exit: &mut Exit) -> Option<(usize, Entry)> {
    for item in queue {
        match item {
            Ok(entry) => return Some(entry),
            Err(error) => *exit = Exit::report(&error),
        }
    }
    None
}

/// Takes the oldest of the queues' next entries, and gives the index of its queue too.
fn take_oldest(heads: &mut [Option<(usize, Entry)>]) -> Option<(usize, (usize, Entry))> {
    let times = heads.iter().enumerate().filter_map(|(index, head)| Some((head.as_ref()?.1.time, index)));
    let (_, index) = times.min()?;
    Some((index, heads[index].take()?))
}

fn print_in_order(queues: &[Receiver<Item>], printer: &mut Printer, exit: &mut Exit) -> io::Result<()> {
    let mut heads: Vec<_> = queues.iter().map(|queue| next_entry(queue, exit)).collect();
    let mut last = None;
    printer.begin()?;
    while let Some((index, (place, entry))) = take_oldest(&mut heads) {
        // Several queries to one journal all bring its gaps.
        if last != Some((place, entry.number, entry.time)) {
            last = Some((place, entry.number, entry.time));
            printer.print(place, &entry)?;
        }
        if queues[index].is_empty() {
            printer.flush()?;
        }
        heads[index] = next_entry(&queues[index], exit);
    }
    printer.flush()
}

/// A journal that cannot be read costs only its own entries.
pub fn print_all(sources: Vec<Source>, follows: bool, printer: &mut Printer) -> Result<Exit> {
    let mut exit = Exit::Success;
    match print_in_order(&start_all(sources, follows), printer, &mut exit) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            note(format_args!("cannot write the output: {error}"));
            Ok(Exit::Failed)
        }
        _ => Ok(exit),
    }
}
