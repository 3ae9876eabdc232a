//! Who may come in: the limits on clients, their identities, and handing a new client to the workers.

use std::io;
use std::net::{SocketAddr, SocketAddrV4};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crateway_queue::WorkerLane;
use crateway_queue::handshake::{Attachment, Greeting};

use crate::config::limits::{self, Limits};
use crate::identity::{Client, Identity};
use crate::intake::connection::Connection;
use crate::intake::queue::NewLane;
use crate::mailbox::{Command, Mailboxes};
use crate::quota::Quota;
use crate::reporting::Reporter;

/// It allocates, so it is for every thread but the workers.
pub struct Admission {
    mailboxes: Arc<Mailboxes>,
    reporter: Arc<Reporter>,
    /// Where the ControlHub port is, so that a client can recognise its own gateway in a URI.
    pub controlhub: Option<SocketAddrV4>,
    pub traces: Quota,
    connections: Quota,
    clients: Quota,
    clients_ever: AtomicU64,
}

impl Admission {
    pub fn new(
        mailboxes: Arc<Mailboxes>,
        reporter: Arc<Reporter>,
        limits: Limits,

        controlhub: Option<SocketAddrV4>,
    ) -> Admission {
        Admission {
            mailboxes,
            reporter,
            controlhub,
            traces: Quota::new(limits::TRACES),
            connections: Quota::new(limits.connections.0),
            clients: Quota::new(limits.clients.0),
            clients_ever: AtomicU64::new(0),
        }
    }

    /// Gives a worker a client of the ControlHub port. It moves to its board's worker later.
    pub fn serve_connection(&self, stream: OwnedFd, peer: SocketAddr) -> io::Result<()> {
        let Some(permit) = self.connections.take() else {
            return Err(self.reporter.turn_away("the gateway has reached its limit on connections"));
        };
        let workers = &self.mailboxes.workers;
        let identity = Identity { address: Some(peer.ip()), is_uhal: true, ..Identity::default() };
        let client = Client { identity, name: format!("tcp {peer}"), process: None, _permit: permit };
        let connection = Box::new(Connection::new(stream, client));
        workers[usize::from(peer.port()) % workers.len()].send(Command::Connection(connection));
        Ok(())
    }

    /// Gives a new client a lane to each worker.
    pub fn attach(&self, identity: Identity, process: Option<OwnedFd>) -> io::Result<Attachment> {
        let Some(permit) = self.clients.take() else {
            return Err(self.reporter.turn_away("the gateway has reached its limit on clients"));
        };
        let number = self.clients_ever.fetch_add(1, Ordering::Relaxed) + 1;
        let name = format!("queue {number}, {}", identity.program);
        let client = Arc::new(Client { identity, name, process, _permit: permit });
        let mut lanes = Vec::new();
        for worker in &self.mailboxes.workers {
            let ((memory, bell), handles) = WorkerLane::create()?;
            worker.send(Command::Lane(NewLane { memory, bell, client: client.clone() }));
            lanes.push(handles);
        }
        Ok(Attachment { greeting: Greeting::new(self.controlhub), lanes })
    }
}
