//! Counting what happens in simulated runs.

use std::collections::BTreeMap;

/// How often each thing has happened.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally(pub BTreeMap<&'static str, u64>);

impl Tally {
    pub(super) fn add(&mut self, what: &'static str, count: u64) {
        *self.0.entry(what).or_default() += count;
    }
}

/// What one run did. The same seed always gives the same.
pub struct Summary {
    pub tally: Tally,
    /// Of every job's time and outcome.
    pub digest: u64,
}
