//! Who may come in: the limits on clients, the allow-list, and handing a new client to the workers.

use std::io;
use std::net::{SocketAddr, SocketAddrV4};
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use crateway_queue::WorkerLane;
use crateway_queue::handshake::{Attachment, Greeting};

use crate::config::allow_list::AllowList;
use crate::config::limits::{self, Limits};
use crate::front::connection::Connection;
use crate::front::queue::{Identity, NewLane};
use crate::mailbox::{Command, Mailboxes};
use crate::quota::Quota;
use crate::reporting::Reporter;

/// It locks and allocates, so it is for every thread but the workers.
pub struct Admission {
    mailboxes: Arc<Mailboxes>,
    reporter: Arc<Reporter>,
    /// Where the ControlHub port is, so that a client can recognise its own gateway in a URI.
    pub controlhub: Option<SocketAddrV4>,
    pub traces: Quota,
    connections: Quota,
    clients: Quota,
    clients_ever: AtomicU64,
    allow_list: Mutex<Arc<AllowList>>,
}

impl Admission {
    pub fn new(
        mailboxes: Arc<Mailboxes>,
        reporter: Arc<Reporter>,
        limits: Limits,
        allow_list: Arc<AllowList>,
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
            allow_list: allow_list.into(),
        }
    }

    pub fn allow_list(&self) -> Arc<AllowList> {
        self.allow_list.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// When this returns, it is in force.
    pub fn set_allow_list(&self, list: AllowList) {
        let list = Arc::new(list);
        self.mailboxes.broadcast(|| Command::AllowList(list.clone()));
        *self.allow_list.lock().unwrap_or_else(PoisonError::into_inner) = list;
        // A worker that is stuck will read the list before it takes much more work.
        let _ = self.mailboxes.ping();
    }

    /// Gives a worker a client of the ControlHub port. It moves to its board's worker later.
    pub fn serve_connection(&self, stream: OwnedFd, peer: SocketAddr) -> io::Result<()> {
        let Some(permit) = self.connections.take() else {
            return Err(self.reporter.turn_away("the gateway has reached its limit on connections"));
        };
        let workers = &self.mailboxes.workers;
        let connection = Box::new(Connection::new(stream, peer, permit));
        workers[usize::from(peer.port()) % workers.len()].send(Command::Connection(connection));
        Ok(())
    }

    /// Gives a new client a lane to each worker.
    pub fn attach(&self, name: &str, process: Option<OwnedFd>) -> io::Result<Attachment> {
        let Some(permit) = self.clients.take() else {
            return Err(self.reporter.turn_away("the gateway has reached its limit on clients"));
        };
        let number = self.clients_ever.fetch_add(1, Ordering::Relaxed) + 1;
        let identity = Arc::new(Identity { name: format!("queue {number}, {name}"), process, _permit: permit });
        let mut lanes = Vec::new();
        for worker in &self.mailboxes.workers {
            let ((memory, bell), handles) = WorkerLane::create()?;
            worker.send(Command::Lane(NewLane { memory, bell, identity: identity.clone() }));
            lanes.push(handles);
        }
        Ok(Attachment { greeting: Greeting::new(self.controlhub), lanes })
    }
}
