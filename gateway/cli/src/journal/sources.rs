//! Reading journals, each on a thread, and putting their entries into one order.

use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use crateway::remote::{Desk, JournalQuery, Request};
use crateway_journal::{Entry, Reader};
use crossbeam::channel::{self, Receiver, Sender};
use serde::Deserialize;

use super::output::Printer;
use crate::exit::{Exit, note};

const WAITING_ENTRIES: usize = 1024;
const RETRY_EVERY: Duration = Duration::from_millis(200);
/// A note of 64 KiB, with every byte escaped.
const MAX_LINE_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub enum Origin {
    Desk(Desk),
    File(PathBuf),
}

/// One query to one journal.
pub struct Source {
    /// Of its origin, among all.
    pub place: usize,
    pub origin: Origin,
    pub query: JournalQuery,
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
        let mut stream = desk.ask(Request::Journal(self.query.clone()))?;
        while !self.read_stream(stream, items)? {
            // It goes on after the last entry that has come, so a restart of the gateway costs none.
            stream = loop {
                match desk.ask(Request::Journal(self.query.clone())) {
                    Err(_) if self.query.follows => std::thread::sleep(RETRY_EVERY),
                    asked => break asked?,
                }
            };
        }
        Ok(())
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
                    self.query.after = Some(entry.number);
                    items.send(Ok((self.place, *entry)))?;
                }
                Line::Fault(fault) => return Err(anyhow!(crateway_text::printable(&fault).into_owned())),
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

/// A journal that cannot be read costs only its own entries.
pub fn print_all(sources: Vec<Source>, follows: bool, printer: &mut Printer) -> Result<Exit> {
    let mut queues: Vec<Receiver<Item>> = Vec::new();
    let mut sender = None;
    for source in sources {
        // Entries that are followed are printed as they come, and so share a queue.
        if !follows || sender.is_none() {
            let (items, queue) = channel::bounded(WAITING_ENTRIES);
            queues.push(queue);
            sender = Some(items);
        }
        source.start(sender.clone().expect("it has just been made"));
    }
    drop(sender);
    let mut exit = Exit::Success;
    let mut next_of =
        |queue: &Receiver<Item>| queue.iter().find_map(|item| item.map_err(|error| exit = Exit::report(&error)).ok());
    let mut heads: Vec<_> = queues.iter().map(&mut next_of).collect();
    let mut last = None;
    let mut print_in_order = || {
        printer.begin()?;
        while let Some(first) = (0..heads.len())
            .filter(|&it| heads[it].is_some())
            .min_by_key(|&it| heads[it].as_ref().map(|(_, entry)| entry.time))
        {
            // Several queries to one journal all bring its gaps.
            if let Some((place, entry)) =
                heads[first].take().filter(|(place, entry)| last != Some((*place, entry.number)))
            {
                last = Some((place, entry.number));
                printer.print(place, &entry)?;
            }
            if queues[first].is_empty() {
                printer.flush()?;
            }
            heads[first] = next_of(&queues[first]);
        }
        printer.flush()
    };
    match print_in_order() {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            note(format_args!("cannot write the output: {error}"));
            Ok(Exit::Failed)
        }
        _ => Ok(exit),
    }
}
