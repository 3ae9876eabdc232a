//! The rings by which workers tell the journal's thread what was written. A worker never waits for that thread.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use crateway_proto::job::{Cause, Job, JobId, Jobs, Written};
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
    /// Clients' jobs, by their slots.
    open_jobs: Vec<Option<OpenJob>>,
}

struct OpenJob {
    author: Arc<Identity>,
    target: Target,
    /// So many of its operations have been recorded.
    recorded_ops: usize,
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
        Pen {
            ring: Some(producer),
            lost: self.lost.clone(),
            note_bytes: self.note_bytes.clone(),
            open_jobs: Vec::new(),
        }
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
    pub fn is_in_use(&self) -> bool {
        self.ring.is_some()
    }

    /// Its writes are recorded as they succeed, and the rest by [`Pen::end_job`].
    #[inline]
    pub fn begin_job(&mut self, id: JobId, author: &Arc<Identity>, target: Target) {
        if !self.is_in_use() {
            return;
        }
        if self.open_jobs.len() <= id.slot() {
            self.open_jobs.resize_with(id.slot() + 1, || None);
        }
        self.open_jobs[id.slot()] = Some(OpenJob { author: author.clone(), target, recorded_ops: 0 });
    }

    /// A job may wait for long after a write, and other clients may write the same register meanwhile.
    #[inline]
    pub fn note_answered_writes(&mut self, jobs: &mut Jobs) {
        jobs.take_answered(|id, job, succeeded_ops| {
            let Some(mut open) = self.open_jobs.get_mut(id.slot()).and_then(Option::take) else { return };
            let end = open.recorded_ops.max(succeeded_ops as usize);
            self.note_writes(&open.author, open.target, job, open.recorded_ops..end);
            open.recorded_ops = end;
            self.open_jobs[id.slot()] = Some(open);
        });
    }

    /// The job must have been concluded.
    #[inline]
    pub fn end_job(&mut self, id: JobId, job: &Job) {
        if let Some(open) = self.open_jobs.get_mut(id.slot()).and_then(Option::take) {
            self.note_writes(&open.author, open.target, job, open.recorded_ops..job.len());
        }
    }

    /// For a concluded job that has had no [`Pen::begin_job`].
    pub fn note_whole_job(&mut self, author: &Arc<Identity>, target: Target, job: &Job) {
        if self.is_in_use() {
            self.note_writes(author, target, job, 0..job.len());
        }
    }

    #[inline]
    fn note_writes(&mut self, author: &Arc<Identity>, target: Target, job: &Job, ops: Range<usize>) {
        let mut time = None;
        job.for_each_write(ops, target.protocol.capabilities(), |written| {
            // A board that is not served has no history here.
            if written.cause != Some(Cause::NotAllowed) {
                self.push(*time.get_or_insert_with(SystemTime::now), author, Happening::Write(target, written));
            }
        });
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
