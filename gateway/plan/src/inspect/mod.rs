//! Snapshots of a running crate: taking them, comparing them, and putting them back.

mod catalog;
mod chooser;
mod file;
mod left_out;
mod reading;
mod restore;
mod restorer;
mod room;
mod snapshot;
mod sweep;
mod wanted;

pub use chooser::SnapshotOptions;
pub use reading::{Difference, Reading};
pub use restore::{Restoration, RestoreOptions};
pub use restorer::{RestoredBoard, Restorer};
pub use snapshot::{Sampler, Snapshot};
pub use sweep::{Stretch, Stretches, Sweep};
pub use wanted::{Obstacle, Wanted, WantedMaker};
