//! The jobs of one worker. Their memory is reused, so steady traffic allocates nothing.

use super::Job;

/// Finished jobs keep at most this much memory for reuse.
const MAX_SPARE_BYTES: usize = 32 << 20;

/// Stays invalid once its job has ended, so a late reply cannot reach the slot's next job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobId {
    index: u32,
    generation: u32,
}

impl JobId {
    /// No two open jobs have the same, and none is higher than the most jobs that have been open at once.
    pub fn slot(self) -> usize {
        self.index as usize
    }
}

/// A job had got this far when another was next answered.
#[derive(Clone, Copy)]
struct Answered {
    job: JobId,
    succeeded_ops: u32,
}

#[derive(Default)]
struct Slot {
    generation: u32,
    job: Job,
}

/// None if the job has been removed.
#[inline]
fn open_job(slots: &mut [Slot], id: JobId) -> Option<&mut Job> {
    let slot = &mut slots[id.slot()];
    (slot.generation == id.generation).then_some(&mut slot.job)
}

/// One worker's open jobs.
#[derive(Default)]
pub struct Jobs {
    slots: Vec<Slot>,
    free: Vec<u32>,
    spare_bytes: usize,
    /// In the order of the answers, which for one board is the order in which it ran them. Only a journal needs it.
    answered: Option<Vec<Answered>>,
}

impl Jobs {
    /// An empty job to fill in.
    #[inline]
    pub fn create(&mut self) -> (JobId, &mut Job) {
        let index = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot::default());
            self.free.reserve(self.slots.len());
            self.slots.len() as u32 - 1
        });
        let Slot { generation, job } = &mut self.slots[index as usize];
        self.spare_bytes -= job.heap_bytes();
        (JobId { index, generation: *generation }, job)
    }

    /// The job, if it still wants to hear of its packets.
    #[inline]
    pub fn listening(&mut self, id: JobId) -> Option<&mut Job> {
        if open_job(&mut self.slots, id)?.progress.aborted {
            return None;
        }
        Some(self.for_settling(id))
    }

    /// As [`Jobs::get`], for a caller that may settle pieces of the job.
    #[inline]
    pub fn for_settling(&mut self, id: JobId) -> &mut Job {
        self.end_run_of_answers(Some(id));
        self.get(id)
    }

    /// From now on, [`Jobs::take_answered`] must be called after every turn.
    pub fn keep_order_of_answers(&mut self) {
        self.answered = Some(Vec::with_capacity(1024));
    }

    /// Notes how far the job that was answered last has got, if `next` is another.
    #[inline]
    fn end_run_of_answers(&mut self, next: Option<JobId>) {
        let Some(answered) = &mut self.answered else { return };
        if let Some(last) = answered.last_mut() {
            if Some(last.job) == next {
                return;
            }
            if let Some(job) = open_job(&mut self.slots, last.job) {
                last.succeeded_ops = job.count_succeeded_ops();
            }
        }
        answered.extend(next.map(|job| Answered { job, succeeded_ops: 0 }));
    }

    /// Gives each job that has been answered since the last call, with how many of its operations had succeeded by
    /// then. A job comes again if it has had more answers after another's.
    #[inline]
    pub fn take_answered(&mut self, mut take: impl FnMut(JobId, &Job, u32)) {
        self.end_run_of_answers(None);
        let Some(answered) = &mut self.answered else { return };
        for Answered { job: id, succeeded_ops } in answered.drain(..) {
            if let Some(job) = open_job(&mut self.slots, id) {
                take(id, job, succeeded_ops);
            }
        }
    }

    /// A job that has not been removed.
    #[inline]
    pub fn get(&mut self, id: JobId) -> &mut Job {
        open_job(&mut self.slots, id).expect("the job has not been removed")
    }

    #[inline]
    pub fn remove(&mut self, id: JobId) {
        let spare_bytes = self.spare_bytes;
        let job = self.get(id);
        job.clear();
        if spare_bytes + job.heap_bytes() > MAX_SPARE_BYTES {
            *job = Job::default();
        }
        self.spare_bytes += job.heap_bytes();
        self.slots[id.slot()].generation = id.generation.wrapping_add(1);
        self.free.push(id.index);
    }

    pub fn open(&self) -> usize {
        self.slots.len() - self.free.len()
    }
}
