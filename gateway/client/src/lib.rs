//! Run jobs on FPGA boards through a Crateway gateway.
//!
//! ```no_run
//! use crateway::{Gateway, Job, Table};
//!
//! # fn main() -> Result<(), crateway::Error> {
//! let mut gateway = Gateway::connect()?;
//! let board = gateway.board("ipbusudp-2.0://192.168.200.2:50001")?.with_table(Table::load("top.xml")?);
//! gateway.write(&board, "ctrl.enable", 1)?;
//! let counter = gateway.read(&board, 0x1000)?;
//!
//! // Several operations in as few packets as is safe. The job stops at the first that fails.
//! let mut job = Job::new(&board);
//! job.write("ctrl.reset", 1)?;
//! let ram = job.read_block("ram", 1024)?;
//! let report = gateway.run(&job)?.into_result()?;
//! println!("{counter} {:?}", report.words(ram));
//! # Ok(())
//! # }
//! ```
//!
//! [`Gateway::submit`] and [`Gateway::wait`] keep many jobs in flight, on many boards.
//! [`Gateway::prepare_to_poll`] fits them into an event loop, [`Gateway::subscribe`] delivers
//! interrupts, and the `crateway-plan` crate runs whole plans. The `examples` folder shows each.

#![warn(missing_docs)]

mod backlog;
mod board;
mod chips;
mod devices;
#[cfg(feature = "embed")]
mod embed;
mod error;
mod gateway;
mod groups;
#[doc(hidden)]
pub mod internal;
mod interrupts;
mod job;
mod lane;
mod latch;
mod origin;
mod register;
mod report;
mod running;
mod schedule;
mod shortcuts;
mod step;
mod step_names;
mod timing;
mod waiting;
mod wide;

pub use backlog::Backlog;
pub use board::Board;
pub use chips::{Chip, ChipRegister};
pub use crateway_proto::job::{Cause, Change, Condition, Outcome};
pub use crateway_table::{
    ByteOrder, ChipSettings, Connections, Device, Formula, Framing, Limits, Meaning, Mode, Node, Permission, ReadBack,
    RegisterKind, Severity, Table,
};
pub use crateway_text::FileError;
#[cfg(feature = "embed")]
pub use embed::Embed;
pub use error::{Error, Failure};
pub use gateway::{Gateway, Ticket};
pub use interrupts::Interrupt;
pub use job::{Job, Words};
pub use register::Register;
pub use report::Report;
pub use step::Step;
pub use timing::{Delivery, TimingMessage, TimingOptions};
