//! Looking at a running crate without writing to it: snapshots, their differences, and audits.

mod audit;
mod catalog;
mod chooser;
mod expected;
mod file;
mod reading;
mod room;
mod snapshot;
mod sweep;

pub use audit::Audit;
pub use chooser::SnapshotOptions;
pub use expected::Unchecked;
pub use reading::{Difference, Reading};
pub use snapshot::{Sampler, Snapshot};
