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

mod address;
mod backlog;
mod board;
mod by_hand;
mod chips;
mod devices;
#[cfg(feature = "embed")]
mod embed;
mod error;
mod gateway;
mod groups;

mod interrupts;
mod job;
mod lane;
mod lanes;
mod latch;
mod mask;
mod naming;
mod origin;
mod register;
pub mod remote;
mod report;
mod reserving;
mod resume;
mod router;
mod running;
mod schedule;
mod sequel;
mod shortcuts;
mod span;
mod step;
mod step_names;
mod ticket;
mod timing;
mod transport;
pub mod uhal;
mod waiting;
mod way;
mod wide;

pub use address::GatewayAddress;
pub use backlog::Backlog;
pub use board::Board;
#[doc(hidden)]
pub use by_hand::ByHand;
pub use chips::{Chip, ChipReading, ChipRegister, Patience, Setback, Transfers};
pub use crateway_proto::job::{Cause, Change, Condition, Outcome};
pub use crateway_table::{
    ByteOrder, ChipSettings, Connections, Device, Formula, Framing, Limits, Meaning, Mode, Node, Permission, ReadBack,
    RegisterKind, Severity, Table,
};
pub use crateway_text::FileError;
pub use devices::{Locator, WalkFault};
#[cfg(feature = "embed")]
pub use embed::Embed;
pub use error::{Error, Failure};
pub use gateway::Gateway;
pub use interrupts::Interrupt;
pub use job::{Job, Words};
pub use mask::field_of;
pub use register::Register;
pub use report::Report;
pub use schedule::read_schedule;
pub use span::Span;
pub use step::Step;
pub use step_names::NamedSteps;
pub use ticket::Ticket;
pub use timing::{Delivery, EVENT_INPUT, TimingMessage, TimingOptions};
