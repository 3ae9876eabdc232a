//! The name of one operation of a job.

use crateway_proto::job::Layout;

use crate::mask::Mask;

/// Names one operation of a [`Job`](crate::Job) in the [`Report`](crate::Report) of that job, or of a clone of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub(crate) job_serial: u64,
    pub(crate) index: u32,
    /// Where a read's words start among all that the job reads.
    pub(crate) read_at: Option<u32>,
    pub(crate) reads_fifo: bool,
    pub(crate) mask: Mask,
    /// Of a read of one value that has several words.
    pub(crate) layout: Option<Layout>,
}

impl Step {
    /// Its place in the job, from 0.
    pub fn index(self) -> usize {
        self.index as usize
    }

    /// A number that no other job of this process has, but for clones of its own.
    pub fn job_serial(self) -> u64 {
        self.job_serial
    }
}
