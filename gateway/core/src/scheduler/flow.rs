//! One client's jobs for one board, in order.

use std::collections::VecDeque;
use std::time::Duration;

use crateway_proto::job::{Cause, JobId, Jobs, Op, Readiness};
use crateway_proto::time::Time;

use super::ClientId;
use super::silence::Silence;

/// How long a cancelled job's packets in flight still get to be answered.
const CANCEL_GRACE: Duration = Duration::from_millis(100);

/// A client's turn: one full packet, or many small ones.
const QUANTUM_BYTES: isize = 1500;

/// One job in its flow.
pub(super) struct Entry {
    pub job: JobId,
    pub tag: u32,
    pub accepted: Time,
    pub deadline: Time,
    /// For a job without a timeout of its own: how much silence ends it. Its deadline then moves on.
    pub patience: Option<Duration>,
    /// Its client is uHAL, which has a timeout of its own.
    pub is_of_the_port: bool,
    /// A stall of the gateway has used up its time.
    pub is_overtaken_by_stall: bool,
    /// The jobs behind this one have been stopped because of it.
    pub is_gap: bool,
}

impl Entry {
    /// A job that ends after this much silence.
    #[inline]
    pub fn while_answered(job: JobId, tag: u32, now: Time, patience: Duration) -> Entry {
        Entry {
            job,
            tag,
            accepted: now,
            deadline: now + patience,
            patience: Some(patience),
            is_of_the_port: false,
            is_overtaken_by_stall: false,
            is_gap: false,
        }
    }
}

/// One client's jobs for one board, in order.
pub(super) struct Flow {
    pub client: ClientId,
    pub strand: u32,
    entries: VecDeque<Entry>,
    /// The jobs before this one will send nothing more.
    sending: usize,
    gaps: usize,
    /// While there are gaps: the jobs from this one on have been stopped.
    stopped_from: usize,
    last_finished: Time,
    /// Bytes that it may still send in this turn of the round-robin.
    pub deficit: isize,
    pub has_had_turn: bool,
}

impl Flow {
    pub fn new(client: ClientId, strand: u32, entries: VecDeque<Entry>) -> Flow {
        Flow {
            client,
            strand,
            entries,
            sending: 0,
            gaps: 0,
            stopped_from: 0,
            last_finished: Time::ZERO,
            deficit: 0,
            has_had_turn: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub fn first_job(&self) -> Option<JobId> {
        self.entries.front().map(|entry| entry.job)
    }

    pub fn is_of_the_port(&self) -> bool {
        self.entries.front().is_some_and(|entry| entry.is_of_the_port)
    }

    pub fn into_storage(mut self) -> VecDeque<Entry> {
        // It then starts at the same place again, which is in the cache.
        self.entries.clear();
        self.entries
    }

    #[inline]
    pub fn push(&mut self, entry: Entry, jobs: &mut Jobs) {
        if self.gaps > 0 {
            jobs.get(entry.job).stop(Cause::EarlierFailure);
        }
        self.entries.push_back(entry);
    }

    /// After it has sent a packet.
    #[inline]
    pub fn spend(&mut self, bytes: usize) {
        if self.deficit <= 0 {
            self.deficit += QUANTUM_BYTES;
        }
        self.deficit = (self.deficit - bytes as isize).max(1 - QUANTUM_BYTES);
        self.has_had_turn |= self.deficit <= 0;
    }

    /// The job that has a packet to send. A sleeping job lowers `wake` instead.
    #[inline]
    pub fn ready_job(&mut self, jobs: &mut Jobs, now: Time, wake: &mut Time) -> Option<JobId> {
        loop {
            let id = self.entries.get(self.sending)?.job;
            // A pause counts from when the client's earlier jobs are done, not from when they were sent.
            if self.sending > 0 && matches!(jobs.get(id).next_op(), Some(Op::Delay { .. } | Op::Fence)) {
                return None;
            }
            match jobs.get(id).poll(now) {
                Readiness::Ready => return Some(id),
                Readiness::Blocked => return None,
                Readiness::SleepingUntil(time) => {
                    *wake = time.min(*wake);
                    return None;
                }
                Readiness::Draining | Readiness::Finished => {
                    self.stop_behind_gap(self.sending, jobs);
                    self.sending += 1;
                }
            }
        }
    }

    #[inline]
    pub fn holds_board(&self, jobs: &mut Jobs) -> bool {
        self.entries.get(self.sending).is_some_and(|entry| jobs.get(entry.job).holds_board())
    }

    /// True if its next packet could go now, and would not begin a group.
    pub fn is_ready_outside_group(&mut self, jobs: &mut Jobs, now: Time) -> bool {
        let mut wake = Time::NEVER;
        self.ready_job(jobs, now, &mut wake).is_some_and(|job| !jobs.get(job).is_at_group())
    }

    #[inline]
    pub fn is_urgent(&self, jobs: &mut Jobs) -> bool {
        self.entries.get(self.sending).is_some_and(|entry| jobs.get(entry.job).urgent_until().is_some())
    }

    /// A sequence must not go on after a part of it that did not run, or may not have.
    #[inline]
    fn stop_behind_gap(&mut self, index: usize, jobs: &mut Jobs) {
        let entry = &mut self.entries[index];
        if !entry.is_gap && jobs.get(entry.job).leaves_gap() {
            entry.is_gap = true;
            let end = if self.gaps == 0 { self.entries.len() } else { self.stopped_from };
            self.gaps += 1;
            self.stopped_from = end.min(index + 1);
            for later in self.entries.range(self.stopped_from..end) {
                jobs.get(later.job).stop(Cause::EarlierFailure);
            }
        }
    }

    /// The first job, if it is over and at least `min_latency` old. Otherwise it may lower `wake`.
    #[inline]
    pub fn pop_finished(
        &mut self,
        jobs: &mut Jobs,
        now: Time,
        min_latency: Duration,
        wake: &mut Time,
    ) -> Option<Entry> {
        self.entries.front()?;
        self.stop_behind_gap(0, jobs);
        let first = self.entries.front()?;
        if jobs.get(first.job).poll(now) != Readiness::Finished {
            return None;
        }
        if now < first.accepted + min_latency {
            *wake = (first.accepted + min_latency).min(*wake);
            for index in 1..self.sending {
                self.stop_behind_gap(index, jobs);
            }
            return None;
        }
        self.last_finished = self.last_finished.max(jobs.get(first.job).busy_until());
        self.remove(0, jobs)
    }

    #[inline]
    fn remove(&mut self, index: usize, jobs: &mut Jobs) -> Option<Entry> {
        self.stop_behind_gap(index, jobs);
        let entry = self.entries.remove(index)?;
        self.gaps -= usize::from(entry.is_gap);
        self.stopped_from -= usize::from(index < self.stopped_from);
        self.sending -= usize::from(index < self.sending);
        Some(entry)
    }

    /// Ends the jobs whose deadline has come, and returns the earliest deadline that remains.
    pub fn expire(
        &mut self,
        jobs: &mut Jobs,
        now: Time,
        silence: &Silence,
        cause: Cause,
        mut finish: impl FnMut(Entry, &mut Jobs),
    ) -> Time {
        let mut busy_until = self.last_finished;
        let mut earliest = Time::NEVER;
        for entry in &mut self.entries {
            let job = jobs.get(entry.job);
            busy_until = busy_until.max(job.busy_until());
            if let Some(patience) = entry.patience {
                entry.deadline = silence.counted_from(now, busy_until.max(entry.accepted)) + patience;
            }
            if entry.deadline > now {
                earliest = earliest.min(entry.deadline);
            } else {
                job.abort(if entry.is_overtaken_by_stall { Cause::GatewayLate } else { cause });
            }
        }
        let mut index = 0;
        while let Some(entry) = self.entries.get(index) {
            if entry.deadline > now {
                index += 1;
            } else if let Some(entry) = self.remove(index, jobs) {
                finish(entry, jobs);
            }
        }
        earliest
    }

    /// Our clock leaves a stall out, but a job's own timeout is its client's, whose clock ran on.
    pub fn note_stall(&mut self, now: Time, stall: Duration) {
        for entry in self.entries.iter_mut().filter(|entry| entry.patience.is_none()) {
            entry.deadline = entry.deadline.earlier_by(stall);
            entry.is_overtaken_by_stall = entry.deadline <= now;
        }
    }

    pub fn jobs(&self) -> impl Iterator<Item = JobId> {
        self.entries.iter().map(|entry| entry.job)
    }

    pub fn abort_all(&mut self, jobs: &mut Jobs, cause: Cause) {
        for entry in &self.entries {
            jobs.get(entry.job).abort(cause);
        }
    }

    /// Stops every job, and returns the time by which all will have ended.
    pub fn cancel(&mut self, jobs: &mut Jobs, now: Time, cause: Cause) -> Time {
        for entry in &mut self.entries {
            jobs.get(entry.job).stop(cause);
            entry.deadline =
                if entry.patience.is_some() { now + CANCEL_GRACE } else { entry.deadline.min(now + CANCEL_GRACE) };
            entry.patience = None;
        }
        now + CANCEL_GRACE
    }
}
