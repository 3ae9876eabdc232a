//! Reading a crate again and again, for `monitor` and for control systems, and writing what an operator sets.

mod background;
mod choice;
mod point;
mod poller;
mod round;
mod setpoint;
mod writer;

pub use background::{BackgroundPoller, Delivered};
pub use choice::PollOptions;
pub use point::{Point, Sample};
pub use poller::Poller;
pub use setpoint::Setpoint;
pub use writer::Written;
