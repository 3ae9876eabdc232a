//! Boards in software, frame by frame. They share no protocol code with the gateway's engines.
//!
//! Each board does no I/O. A [`rack`] holds many behind a faulty network, and can attach them to an
//! interface or to UDP sockets. This crate is internal.

pub mod bus;
pub mod chips;
#[cfg(feature = "command")]
pub mod command;
pub mod datagram;
pub mod e2bus;
pub mod etherbone;
pub mod ipbus1;
pub mod ipbus2;
pub mod liteeth;
pub mod rack;
pub mod slow;
mod stack;
pub mod table;
pub mod timing;
pub mod wishbone;

use bus::Bus;
use crateway_proto::time::Time;
pub use stack::Identity;

/// Takes each frame that a board sends.
pub type Output<'a> = &'a mut dyn FnMut(&[u8]);

/// A board of any protocol. Frames and the time go in, and frames come out; it does no I/O.
pub trait Emulator: Send {
    /// The frame follows the one before it back to back, unless `settle` came between.
    fn receive(&mut self, now: Time, frame: &[u8], out: Output);

    /// Lets the board do all that it can by `now`.
    fn settle(&mut self, now: Time, out: Output);

    /// When `settle` next has something to do without a frame.
    fn next_timer(&self) -> Time {
        Time::NEVER
    }

    /// A hard reset of the core. The slaves keep their state.
    fn reset(&mut self);

    fn bus(&mut self) -> &mut Bus;

    /// How often it has been sent something that a host must never send.
    fn provocations(&self) -> u64 {
        0
    }

    /// A request that another host might send now, and that the board would accept.
    fn foreign_request(&self) -> Option<Vec<u8>> {
        None
    }
}
