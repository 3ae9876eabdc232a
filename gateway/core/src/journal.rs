//! The rings by which workers tell the journal's thread what was written. A worker never waits for that thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use crateway_proto::job::{Cause, Job, Written};
use crateway_proto::target::Target;

use crate::identity::Identity;

/// For each worker: two full jobs, or more than two seconds at 50,000 writes a second.
const RING_RECORDS: usize = 1 << 17;
/// Of the notes that wait in all rings.
const MAX_NOTE_BYTES: u64 = 1 << 20;

pub enum Happening {
    Write(Target, Written),
    Reset(Target),
    /// A client's own words, such as the name of the plan that it begins.
    Note(Box<str>),
}

pub struct Record {
    pub time: SystemTime,
    pub author: Arc<Identity>,
    pub happening: Happening,
}

/// One worker's end. The default belongs to a gateway without a journal, and does nothing.
#[derive(Default)]
pub(crate) struct Pen {
    ring: Option<rtrb::Producer<Record>>,
    lost: Arc<AtomicU64>,
    note_bytes: Arc<AtomicU64>,
}

/// The other end of all workers' rings.
#[derive(Default)]
pub struct Records {
    rings: Vec<rtrb::Consumer<Record>>,
    lost: Arc<AtomicU64>,
    note_bytes: Arc<AtomicU64>,
}

impl Records {
    pub(crate) fn new_pen(&mut self) -> Pen {
        let (producer, consumer) = rtrb::RingBuffer::new(RING_RECORDS);
        self.rings.push(consumer);
        Pen { ring: Some(producer), lost: self.lost.clone(), note_bytes: self.note_bytes.clone() }
    }

    /// Moves all that has come into `batch`.
    pub fn take(&mut self, batch: &mut Vec<Record>) {
        self.note_bytes.store(0, Ordering::Relaxed);
        for ring in &mut self.rings {
            batch.extend(ring.read_chunk(ring.slots()).into_iter().flatten());
        }
    }

    /// How many have found their ring full since the last call.
    pub fn take_lost(&self) -> u64 {
        self.lost.swap(0, Ordering::Relaxed)
    }
}

impl Pen {
    /// The job must have been concluded.
    #[inline]
    pub fn note_job(&mut self, author: &Arc<Identity>, target: Target, job: &Job) {
        if self.ring.is_some() {
            let mut time = None;
            job.for_each_write(target.protocol.capabilities(), |written| {
                // A board that is not served has no history here.
                if written.cause != Some(Cause::NotAllowed) {
                    self.push(*time.get_or_insert_with(SystemTime::now), author, Happening::Write(target, written));
                }
            });
        }
    }

    pub fn note(&mut self, author: &Arc<Identity>, happening: Happening) {
        if let Happening::Note(text) = &happening
            && self.note_bytes.fetch_add(text.len() as u64, Ordering::Relaxed) > MAX_NOTE_BYTES
        {
            self.lost.fetch_add(1, Ordering::Relaxed);
            return;
        }
        self.push(SystemTime::now(), author, happening);
    }

    #[inline]
    fn push(&mut self, time: SystemTime, author: &Arc<Identity>, happening: Happening) {
        let Some(ring) = &mut self.ring else { return };
        if ring.push(Record { time, author: author.clone(), happening }).is_err() {
            self.lost.fetch_add(1, Ordering::Relaxed);
        }
    }
}
