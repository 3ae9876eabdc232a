//! Counting the clients of one kind against their limit.

use std::sync::Arc;

/// A count with a limit, shared between threads.
pub struct Quota {
    taken: Arc<()>,
    limit: usize,
}

/// One client's place in a [`Quota`]. Dropping it, on any thread, frees the place.
pub struct Permit {
    _taken: Arc<()>,
}

impl Quota {
    pub fn new(limit: usize) -> Quota {
        Quota { taken: Arc::new(()), limit }
    }

    pub fn take(&self) -> Option<Permit> {
        (Arc::strong_count(&self.taken) <= self.limit).then(|| Permit { _taken: self.taken.clone() })
    }
}
