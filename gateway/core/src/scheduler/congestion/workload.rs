//! How the workers divide what may wait in a link's queue. It is all that their controllers share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// What all workers together keep waiting in one link's queue. It fits a small switch's buffer, and keeps
/// a link busy while the gateway is interrupted.
const ALLOWANCE_BYTES: u64 = 32 << 10;

/// For each worker, how many of its boards are loading a link.
pub struct Workload {
    worker: usize,
    boards: Arc<[AtomicU32]>,
    allowance: u64,
}

impl Workload {
    pub fn for_each_of(workers: usize) -> impl Iterator<Item = Workload> {
        let boards: Arc<[AtomicU32]> = (0..workers).map(|_| AtomicU32::new(0)).collect();
        (0..workers).map(move |worker| Workload { worker, boards: boards.clone(), allowance: 0 })
    }

    pub(super) fn workers(&self) -> usize {
        self.boards.len()
    }

    pub(super) fn was_busy(&self) -> bool {
        self.boards[self.worker].load(Relaxed) > 0
    }

    /// Tells the others, and returns this worker's part of the allowance.
    pub(super) fn share(&mut self, own: u32) -> u64 {
        self.boards[self.worker].store(own, Relaxed);
        let all: u32 = self.boards.iter().map(|boards| boards.load(Relaxed)).sum();
        let equal = ALLOWANCE_BYTES / self.boards.len() as u64;
        // The others may be about to start too, so more than an equal part is taken only little by little.
        let most = equal.max(self.allowance + self.allowance / 16);
        self.allowance = if own == 0 { equal } else { most.min(ALLOWANCE_BYTES * u64::from(own) / u64::from(all)) };
        self.allowance
    }
}
