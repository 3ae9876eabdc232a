//! What the threads other than the workers have in common.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crateway_proto::time::Time;

use crate::admission::Admission;
use crate::mailbox::{Command, Mailboxes};
use crate::os::Clock;
use crate::reporting::Reporter;
use crate::status::{InterfaceStatus, Status};

/// What all threads of a gateway can reach.
pub struct Shared {
    pub mailboxes: Arc<Mailboxes>,
    pub reporter: Arc<Reporter>,
    pub admission: Admission,
    pub clock: Clock,
    pub is_stopped: AtomicBool,
    /// Turns of the control thread's loop.
    pub control_turns: AtomicU64,
    pub interfaces: Mutex<Vec<InterfaceStatus>>,
    pub board_ids: std::collections::BTreeMap<String, String>,
}

impl Shared {
    pub fn interfaces(&self) -> MutexGuard<'_, Vec<InterfaceStatus>> {
        self.interfaces.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn status(&self) -> io::Result<Status> {
        let snapshots = self.mailboxes.ask(Command::Snapshot)?;
        let interfaces = self.interfaces().clone();
        let uptime = self.clock.now() - Time::ZERO;
        Ok(Status::gather(uptime, interfaces, self.board_ids.clone(), &snapshots, |cause| self.reporter.drops(cause)))
    }
}
