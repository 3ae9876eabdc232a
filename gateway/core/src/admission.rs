//! Who may come in: the limits on clients, their identities, and handing a new client to the workers.

use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV4};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crateway_queue::WorkerLane;
use crateway_queue::handshake::{Attachment, Greeting};

use crate::config::limits::{self, Limits};
use crate::identity::{Client, Identity, User};
use crate::inheritance::PausedConnection;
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
    pub fn serve_connection(&self, stream: OwnedFd, peer: SocketAddr, user: User) -> io::Result<()> {
        let client = self.port_client(format!("tcp {peer}"), user, Some(peer.ip()))?;
        self.give_to_worker(peer.port().into(), Connection::new(stream, client));
        Ok(())
    }

    /// The same for a client of the gateway before this one.
    pub fn adopt_connection(&self, number: usize, stream: OwnedFd, paused: PausedConnection) -> io::Result<()> {
        let client = self.port_client(paused.name.clone(), paused.user.clone(), paused.address)?;
        self.give_to_worker(number, Connection::resume(stream, client, paused).ok_or(io::ErrorKind::InvalidData)?);
        Ok(())
    }

    fn port_client(&self, name: String, user: User, address: Option<IpAddr>) -> io::Result<Client> {
        let Some(permit) = self.connections.take() else {
            return Err(self.reporter.turn_away("the gateway has reached its limit on connections"));
        };
        let identity = Identity { user, program: name.clone(), address, is_uhal: true, lease: None };
        Ok(Client { identity: Arc::new(identity), name, process: None, permit })
    }

    fn give_to_worker(&self, number: usize, connection: Connection) {
        let workers = &self.mailboxes.workers;
        workers[number % workers.len()].send(Command::Connection(Box::new(connection)));
    }

    /// Gives a new client a lane to each worker.
    pub fn attach(&self, identity: Identity, process: Option<OwnedFd>) -> io::Result<Attachment> {
        let Some(permit) = self.clients.take() else {
            return Err(self.reporter.turn_away("the gateway has reached its limit on clients"));
        };
        let number = self.clients_ever.fetch_add(1, Ordering::Relaxed) + 1;
        let name = format!("queue {number}, {}", identity.program);
        let client = Arc::new(Client { identity: Arc::new(identity), name, process, permit });
        let mut lanes = Vec::new();
        for worker in &self.mailboxes.workers {
            let ((memory, bell), handles) = WorkerLane::create()?;
            worker.send(Command::Lane(NewLane { memory, bell, client: client.clone() }));
            lanes.push(handles);
        }
        Ok(Attachment { greeting: Greeting::new(self.controlhub), lanes })
    }
}
