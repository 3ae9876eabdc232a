//! The rule for the outcome of something that ran in parts: a block, a job, a board's plan, a whole plan.

use super::Outcome;

/// What the other parts did, beside the one that fared worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OtherParts {
    NoneRan,
    SomeRan,
    /// Parts of the same operation were sent to a board that never acknowledges them.
    SomeUnconfirmed,
}

/// The outcome of the whole, given that of its worst part.
#[inline]
pub fn merge(worst: Outcome, others: OtherParts) -> Outcome {
    match others {
        _ if worst.is_success() => worst,
        OtherParts::NoneRan => worst,
        // "Not run" speaks for the whole.
        OtherParts::SomeRan => worst.max(Outcome::Failed),
        // "Failed" would say that what ran of it is known.
        OtherParts::SomeUnconfirmed => Outcome::Unknown,
    }
}
