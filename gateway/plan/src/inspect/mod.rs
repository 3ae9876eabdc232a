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

pub use catalog::{Catalog, Intent, Role};
pub use chooser::{Chooser, SnapshotOptions};
pub use left_out::{Reason, word_use};
pub use reading::{Difference, Reading};
pub use restore::{Restoration, RestoreOptions};
pub use restorer::{RestoredBoard, Restorer};
pub use snapshot::{Sampler, Snapshot};
pub use sweep::{Stretch, Stretches, Sweep};
pub use wanted::{Obstacle, Wanted, WantedMaker};
