//! What the other threads of a gateway's process can ask of it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use crateway_proto::target::Target;
use crateway_queue::handshake::Attachment;

use crate::config::BoardRules;
use crate::config::allow_list::Verdict;
use crate::identity::{Caller, Identity, User};
use crate::mailbox::Command;
use crate::reporting::{Complaint, Event};
use crate::reservations::Reservations;
use crate::shared::Shared;
use crate::status::{DropCause, Status};

/// Reaches a gateway from any thread.
#[derive(Clone)]
pub struct Handle(pub(crate) Arc<Shared>);

impl Handle {
    pub fn attach(&self, identity: impl Into<Identity>) -> io::Result<Attachment> {
        self.0.admission.attach(identity.into(), None)
    }

    pub fn status(&self) -> io::Result<Status> {
        self.0.status()
    }

    /// Returns the stream of these boards' frames.
    pub fn trace(&self, boards: &[Target]) -> io::Result<OwnedFd> {
        crate::trace::start(&self.0, boards)
    }

    /// Takes a client of the ControlHub protocol that some other listener has accepted.
    pub fn serve_connection(&self, stream: OwnedFd, peer: SocketAddr, user: User) -> io::Result<()> {
        self.0.admission.serve_connection(stream, peer, user)
    }

    /// Readable when a caller waits for the desk. Only a daemon has one.
    pub fn desk_bell(&self) -> Option<BorrowedFd<'_>> {
        Some(self.0.mailboxes.desk.as_ref()?.bell.as_fd())
    }

    pub fn take_callers(&self) -> Vec<Caller> {
        let Some(desk) = &self.0.mailboxes.desk else { return Vec::new() };
        desk.bell.reset();
        std::iter::from_fn(|| desk.callers.pop()).collect()
    }

    /// By the allow-list that is in force.
    pub fn may_write(&self, client: &Identity) -> bool {
        client.may_write(&self.0.allow_list.get())
    }

    /// By the allow-list that is in force.
    pub fn serves(&self, board: &Target) -> bool {
        self.0.allow_list.get().judge(&board.endpoint) != Verdict::Refused
    }

    /// The `[[board]]` sections that are in force.
    pub fn board_rules(&self) -> Arc<BoardRules> {
        self.0.rules.get()
    }

    pub fn reservations(&self) -> Arc<Reservations> {
        self.0.reservations.get()
    }

    /// When this returns, they bind every job that comes later.
    pub fn set_reservations(&self, reservations: Reservations) -> io::Result<()> {
        let reservations = Arc::new(reservations);
        self.0.reservations.set(reservations.clone());
        self.0.mailboxes.broadcast(|| Command::Reservations(reservations.clone()));
        self.0.mailboxes.ping()
    }

    /// Logs a warning of a front's, with repeats folded.
    pub fn complain(&self, front: impl ToString, client: Option<IpAddr>, message: impl ToString) {
        let complaint = Complaint { front: front.to_string(), client, message: message.to_string() };
        self.0.reporter.log(Event::Front(Box::new(complaint)));
    }

    pub fn count_drops(&self, cause: DropCause, count: u64) {
        self.0.reporter.count_drops(cause, count);
    }

    pub fn count_drop(&self, cause: DropCause) {
        self.count_drops(cause, 1);
    }
}
