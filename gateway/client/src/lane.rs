//! Putting jobs into one worker's shared memory, and taking their reports out.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crateway_proto::job::{Block, JobOptions, Op, RawPacket, SharedData, Summary};
use crateway_queue::layout::{DATA_WORDS, LONG_JOB_WORDS, MAX_LANE_OPS, NOTE_WORDS};
use crateway_queue::records::{
    Completion, OP_WORDS, OpRecord, Purpose, RESULT_WORDS, ResultRecord, Submission, TargetRecord,
};
use crateway_queue::{ClientLane, LaneHandles};
use range_alloc::RangeAllocator;
use rustc_hash::FxHashMap;
use slab::Slab;
use zerocopy::IntoBytes;

use crate::job::Source;
use crate::resume::sent_words_of;
use crate::transport::{Destination, Envelope, Remains, Unfinished};
use crate::{Board, Cause, Job, Outcome, Report, Ticket};

/// Blocks are whole cache lines, so that two jobs never share one.
const LINE_WORDS: u32 = 16;

struct OpenJob {
    envelope: Envelope,
    options: JobOptions,
    purpose: Purpose,
    serial: u64,
    /// How many jobs the lane had been given before it.
    number: u32,
    is_long: bool,
    is_withdrawn: bool,
    board: Board,
    /// Operations, results, words read, words sent.
    block: Range<u32>,
    ops: u32,
    read_words: u32,
    shared: Vec<usize>,
}

struct SharedWords {
    /// It also keeps its address, which is the key, from being reused.
    words: Arc<[u32]>,
    place: Range<u32>,
    users: usize,
}

/// The client's end of the memory that it shares with one worker, and the jobs that are open there.
pub struct Lane {
    pub end: ClientLane,
    space: RangeAllocator<u32>,
    open: Slab<OpenJob>,
    open_ops: u32,
    long_jobs: usize,
    shared: FxHashMap<usize, SharedWords>,
    /// How many of the last jobs are known never to have reached the worker. None until we have hung up.
    never_taken: Option<u32>,
    /// Those that the worker has stopped for the next gateway.
    handed_over: Vec<Unfinished>,
}

impl Lane {
    pub fn open(handles: LaneHandles) -> io::Result<Lane> {
        let end = ClientLane::open(handles)?;
        let space = RangeAllocator::new(NOTE_WORDS..DATA_WORDS);
        Ok(Lane {
            end,
            space,
            open: Slab::new(),
            open_ops: 0,
            long_jobs: 0,
            shared: FxHashMap::default(),
            never_taken: None,
            handed_over: Vec::new(),
        })
    }

    #[inline]
    fn allocate(&mut self, words: u32) -> Option<Range<u32>> {
        self.space.allocate_range(words.max(1).next_multiple_of(LINE_WORDS)).ok()
    }

    /// None if there is no room now.
    #[inline]
    pub fn submit(&mut self, job: &Job, envelope: Envelope) -> Option<()> {
        let ops = job.ops.len() as u32;
        if !self.end.has_free_slot() || self.open_ops + ops > MAX_LANE_OPS {
            return None;
        }
        let block = self.allocate(ops * (OP_WORDS + RESULT_WORDS) + job.read_words + job.sent_words)?;
        let mut open = OpenJob {
            envelope,
            options: job.options,
            purpose: job.purpose,
            serial: job.serial,
            number: self.end.submitted(),
            is_long: job.all_words > LONG_JOB_WORDS,
            is_withdrawn: false,
            board: job.board.clone(),
            block,
            ops,
            read_words: job.read_words,
            shared: Vec::new(),
        };
        if self.copy_job(job, &mut open).is_none() {
            self.release(&open);
            return None;
        }
        self.open_ops += ops;
        if open.is_long {
            self.long_jobs += 1;
            self.end.progress(self.open.vacant_key() as u32).store(0, Relaxed);
        }
        let submission = Submission {
            block: open.block.start,
            tag: self.open.insert(open) as u32,
            ops,
            flags: Submission::flags_for(job.options),
            timeout_micros: job.timeout_micros,
            completions_seen: self.end.taken(),
            target: TargetRecord::new(envelope.target),
            purpose: job.purpose as u16,
            strand: envelope.strand,
            padding: 0,
        };
        self.end.submit(submission);
        Some(())
    }

    #[inline]
    fn copy_job(&mut self, job: &Job, open: &mut OpenJob) -> Option<()> {
        let reads = open.block.start + open.ops * (OP_WORDS + RESULT_WORDS);
        let mut next_sent = reads + job.read_words;
        for (index, (op, source)) in (0..).zip(&job.ops) {
            let data = match source {
                None => reads,
                Some(Source::Shared(words)) => self.share(words, open)?,
                Some(source) => {
                    self.end.memory().copy_in(next_sent as usize, source.as_slice().as_bytes());
                    next_sent += source.as_slice().len() as u32;
                    next_sent - source.as_slice().len() as u32
                }
            };
            let placed = match *op {
                Op::Read(block) => Op::Read(Block { data: data + block.data, ..block }),
                Op::Write(block) => Op::Write(Block { data, ..block }),
                Op::Verify(block) => Op::Verify(Block { data, ..block }),
                Op::Raw(raw) => Op::Raw(RawPacket { request: data, reply: reads + raw.reply, ..raw }),
                other => other,
            };
            self.end.memory().copy_in(
                (open.block.start + index * OP_WORDS) as usize,
                OpRecord::new(&placed).grouped(job.grouping_of(index)).as_bytes(),
            );
        }
        Some(())
    }

    fn share(&mut self, words: &Arc<[u32]>, user: &mut OpenJob) -> Option<u32> {
        let key = Arc::as_ptr(words).addr();
        if !self.shared.contains_key(&key) {
            let place = self.allocate(words.len() as u32)?;
            self.end.memory().copy_in(place.start as usize, words.as_bytes());
            self.shared.insert(key, SharedWords { words: words.clone(), place, users: 0 });
        }
        let shared = self.shared.get_mut(&key)?;
        shared.users += 1;
        user.shared.push(key);
        Some(shared.place.start)
    }

    #[inline]
    fn release(&mut self, job: &OpenJob) {
        self.space.free_range(job.block.clone());
        for key in &job.shared {
            let Some(shared) = self.shared.get_mut(key) else { continue };
            shared.users -= 1;
            if shared.users == 0 {
                self.space.free_range(shared.place.clone());
                self.shared.remove(key);
            }
        }
    }

    #[inline]
    pub fn take(&mut self, destination: &mut Destination) -> Option<Report> {
        loop {
            let completion = self.end.take()?;
            let job = self.open.try_remove(completion.tag as usize)?;
            self.open_ops -= job.ops;
            self.long_jobs -= usize::from(job.is_long);
            if job.is_withdrawn {
                self.end.forget_withdrawal(completion.tag);
            }
            if completion.summary().cause != Some(Cause::HandedOver) {
                // Nothing reuses the block before this returns.
                self.release(&job);
                return Some(self.report(job, &completion, destination));
            }
            let unfinished = self.read_back(&job);
            self.release(&job);
            let first_part = Some(self.report(job, &completion, &mut None));
            self.handed_over.push(Unfinished { first_part, ..unfinished });
        }
    }

    #[inline]
    fn report(&self, job: OpenJob, completion: &Completion, destination: &mut Destination) -> Report {
        let memory = self.end.memory();
        let summary = completion.summary();
        let ticket = job.envelope.ticket;
        let mut report = Report::without_results(ticket, job.serial, job.board, summary);
        if completion.has_results != 0 {
            let results = job.block.start + job.ops * OP_WORDS;
            let result = |index| {
                let mut record = ResultRecord::default();
                memory.copy_out((results + index * RESULT_WORDS) as usize, record.as_mut_bytes());
                record.parse()
            };
            report.results = (0..job.ops).map(result).collect();
            let read = match destination {
                // The words beyond a failure are an earlier job's.
                Some((wanted, words)) if *wanted == ticket && summary.outcome.is_success() => words,
                _ => {
                    report.read = vec![0; job.read_words as usize];
                    &mut report.read[..]
                }
            };
            memory.copy_out((results + job.ops * RESULT_WORDS) as usize, read.as_mut_bytes());
        }
        if !summary.outcome.is_success() {
            report.detail = completion.holder().map(Arc::from);
            if summary.op < job.ops
                && let Some(op) = self.record_at(job.block.start, summary.op).parse()
            {
                report.blame(op, |block, index| self.words_at(block.data + index, 1)[0]);
            }
        }
        report
    }

    fn record_at(&self, block: u32, index: u32) -> OpRecord {
        let mut record = OpRecord::default();
        self.end.memory().copy_out((block + index * OP_WORDS) as usize, record.as_mut_bytes());
        record
    }

    fn words_at(&self, offset: u32, count: u32) -> Vec<u32> {
        let mut words = vec![0; count as usize];
        self.end.memory().copy_out(offset as usize, words.as_mut_bytes());
        words
    }

    /// The reverse of [`Lane::copy_job`]. So a job costs no second copy, unless another gateway needs it.
    #[cold]
    fn read_back(&self, open: &OpenJob) -> Unfinished {
        let reads = open.block.start + open.ops * (OP_WORDS + RESULT_WORDS);
        let mut job = Job {
            serial: open.serial,
            options: open.options,
            purpose: open.purpose,
            read_words: open.read_words,
            ..Job::new(&open.board)
        };
        let shared: FxHashMap<_, _> =
            open.shared.iter().filter_map(|key| self.shared.get(key)).map(|it| (it.place.start, &it.words)).collect();
        for index in 0..open.ops {
            let record = self.record_at(open.block.start, index);
            let op = record.parse().expect("we have written it");
            let source = sent_words_of(&op).map(|(offset, count)| match shared.get(&offset) {
                Some(&words) if words.len() == count as usize => Source::Shared(words.clone()),
                _ => Source::Owned(self.words_at(offset, count)),
            });
            let op = match op {
                Op::Read(block) => Op::Read(Block { data: block.data - reads, ..block }),
                Op::Raw(raw) => Op::Raw(RawPacket { reply: raw.reply - reads, ..raw }),
                other => other,
            };
            job.append(op, source, record.grouping().unwrap_or_default());
        }
        Unfinished { job, envelope: open.envelope, first_part: None }
    }

    pub fn withdraw(&mut self, is_meant: impl Fn(Ticket) -> bool) {
        for (tag, job) in self.open.iter_mut().filter(|(_, job)| is_meant(job.envelope.ticket)) {
            job.is_withdrawn = true;
            self.end.withdraw(tag as u32);
        }
    }

    /// Only if no job is open.
    #[cfg(feature = "embed")]
    pub fn give_back_pages(&self) {
        if self.open.is_empty() {
            self.end.memory().discard_data();
        }
    }

    /// Of the long jobs that are open.
    pub fn words_moved(&self) -> u64 {
        let long = self.open.iter().filter(|(_, job)| job.is_long).take(self.long_jobs);
        long.map(|(tag, _)| u64::from(self.end.progress(tag as u32).load(Relaxed))).sum()
    }

    /// A worker that is leaving gets `patience` to do so.
    pub fn hang_up(&mut self, patience: Duration) {
        // A worker that only hangs may yet take more. Our own hanging up closes the bell too, and proves nothing.
        if self.never_taken.is_none() {
            self.never_taken = Some(if self.end.bell_closes_within(patience) { self.end.never_taken() } else { 0 });
        }
        self.end.hang_up();
    }

    /// Ends every open job. The lane is not used again.
    pub fn abandon(&mut self, remains: &mut Remains) {
        remains.unfinished.append(&mut self.handed_over);
        for job in std::mem::take(&mut self.open).drain() {
            if self.end.submitted().wrapping_sub(job.number) <= self.never_taken.unwrap_or(0) {
                remains.unfinished.push(self.read_back(&job));
            } else {
                let summary = Summary { outcome: Outcome::Unknown, cause: Some(Cause::GatewayLost), op: 0 };
                remains.reports.push(Report::without_results(job.envelope.ticket, job.serial, job.board, summary));
            }
        }
    }
}
