//! Configure a whole crate of boards from a plan, and see whether it has changed since. `docs/plans.md` describes the format.
//!
//! ```no_run
//! # fn main() -> Result<(), crateway::Error> {
//! let plan = crateway_plan::Plan::load("crate.toml")?;
//! let report = plan.run(&mut crateway::Gateway::connect()?)?;
//! for (id, board) in report.boards() {
//!     println!("{id}: {}", board.outcome);
//! }
//! # Ok(())
//! # }
//! ```

#![warn(missing_docs)]

mod action;
mod audit;
mod chip_file;
mod compile;
mod data;
mod device;
mod expression;
mod format;
mod includes;
mod inspect;
mod json;
mod listing;
mod load;
mod memory;
mod options;
mod origin;
mod plan;
mod poll;
mod redo;
mod report;
mod rows;
mod run;
mod runner;
mod select;
mod settings;
mod words;

pub use audit::{Audit, Unchecked};
#[doc(hidden)]
pub use data::FileSummary;
#[doc(hidden)]
pub use inspect::Sampler;
pub use inspect::{Difference, Reading, Restoration, RestoreOptions, RestoredBoard, Snapshot, SnapshotOptions};
pub use options::PlanOptions;
pub use plan::{Plan, StageSummary};
pub use poll::{BackgroundPoller, Delivered, Point, PollOptions, Poller, Sample, Setpoint, Written};
pub use report::{BoardReport, PlanReport, Stop, Value};
pub use run::Progress;
#[doc(hidden)]
pub use select::{Roster, Sources, is_uri};
