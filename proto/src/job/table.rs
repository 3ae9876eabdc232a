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

/// One worker's open jobs.
#[derive(Default)]
pub struct Jobs {
    slots: Vec<(u32, Job)>,
    free: Vec<u32>,
    spare_bytes: usize,
}

impl Jobs {
    /// An empty job to fill in.
    #[inline]
    pub fn create(&mut self) -> (JobId, &mut Job) {
        let index = self.free.pop().unwrap_or_else(|| {
            self.slots.push((0, Job::default()));
            self.free.reserve(self.slots.len());
            self.slots.len() as u32 - 1
        });
        let (generation, job) = &mut self.slots[index as usize];
        self.spare_bytes -= job.heap_bytes();
        (JobId { index, generation: *generation }, job)
    }

    /// The job, if it still wants to hear of its packets.
    #[inline]
    pub fn listening(&mut self, id: JobId) -> Option<&mut Job> {
        let (generation, job) = &mut self.slots[id.index as usize];
        (*generation == id.generation && !job.progress.aborted).then_some(job)
    }

    /// A job that has not been removed.
    #[inline]
    pub fn get(&mut self, id: JobId) -> &mut Job {
        let (generation, job) = &mut self.slots[id.index as usize];
        assert_eq!(*generation, id.generation, "the job has been removed");
        job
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
        self.slots[id.index as usize].0 = id.generation.wrapping_add(1);
        self.free.push(id.index);
    }

    pub fn open(&self) -> usize {
        self.slots.len() - self.free.len()
    }
}
