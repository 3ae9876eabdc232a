//! Whole jobs over the network, and the daemon's desk. Programs need none of this: [`Gateway`](crate::Gateway) uses
//! it by itself. It is public for the daemon, the `crateway` command and the simulator, and changes with them.
//!
//! From the bottom up: a `line` is a stream of frames that outlives its connections; `frames` are jobs and reports;
//! a [`Caller`] and a [`Session`] are the two ends, and do no I/O of their own; a `link` gives a caller its socket.

mod caller;
mod desk;
mod dial;
mod frames;
mod hello;
mod line;
pub(crate) mod link;
#[cfg(feature = "embed")]
mod session;
mod socket;
pub mod tls;

pub use caller::Caller;
pub use desk::Desk;
pub use hello::{Answer, BoardUse, Hello, JournalQuery, Request, Resume, VERSION, Welcome, read_chunk};
pub use line::Fault;

#[cfg(feature = "embed")]
pub use session::Session;
pub use socket::{Duplex, Socket, Until};
