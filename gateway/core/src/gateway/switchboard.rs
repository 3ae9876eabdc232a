//! What all threads of a gateway share.

use std::io;
use std::net::SocketAddrV4;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use crateway_proto::time::Time;
use crateway_queue::WorkerLane;
use crateway_queue::handshake::{Attachment, Greeting};
use crossbeam::channel::{self, Receiver, Sender};

use crate::control::{Event, RouteRequest};
use crate::front::Seats;
use crate::front::queue::{Identity, NewLane};
use crate::limits;
use crate::os::{Clock, Waker};
use crate::status::{InterfaceStatus, Status};
use crate::worker::{Command, Mailbox};

const MAX_WAITING_EVENTS: usize = 1024;
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Switchboard {
    pub workers: Vec<Mailbox>,
    pub clock: Clock,
    pub control_waker: Waker,
    /// The control thread has been woken and has not looked yet, so waking it again is needless.
    pub is_control_called: AtomicBool,
    pub is_stopped: AtomicBool,
    pub connection_seats: Seats,
    pub interfaces: Vec<InterfaceStatus>,
    pub controlhub: Option<SocketAddrV4>,
    client_seats: Seats,
    clients_ever: AtomicU64,
    route_requests: Sender<RouteRequest>,
    events: Sender<Event>,
}

pub type ControlChannels = (Receiver<RouteRequest>, Receiver<Event>);

impl Switchboard {
    pub fn new(
        workers: Vec<Mailbox>,
        interfaces: Vec<InterfaceStatus>,
        controlhub: Option<SocketAddrV4>,
    ) -> io::Result<(Arc<Switchboard>, ControlChannels)> {
        // Bounded channels never allocate, which a worker must not.
        let (route_requests, route_receiver) = channel::bounded(limits::BOARDS_PER_WORKER * workers.len());
        let (events, event_receiver) = channel::bounded(MAX_WAITING_EVENTS);
        let switchboard = Switchboard {
            workers,
            clock: Clock::start(),
            control_waker: Waker::new()?,
            is_control_called: AtomicBool::new(false),
            is_stopped: AtomicBool::new(false),
            connection_seats: Seats::new(limits::CONNECTIONS),
            interfaces,
            controlhub,
            client_seats: Seats::new(limits::QUEUE_CLIENTS),
            clients_ever: AtomicU64::new(0),
            route_requests,
            events,
        };
        Ok((Arc::new(switchboard), (route_receiver, event_receiver)))
    }

    /// A request that finds no room is as good as unanswered, which its board is ready for.
    pub fn seek_route(&self, request: RouteRequest) {
        let _ = self.route_requests.try_send(request);
        self.call_control();
    }

    /// A line that finds no room is lost; the counters still show the event.
    pub fn log(&self, event: Event) {
        let _ = self.events.try_send(event);
        self.call_control();
    }

    fn call_control(&self) {
        if !self.is_control_called.swap(true, Ordering::SeqCst) {
            self.control_waker.wake();
        }
    }

    /// Gives a new client a lane to each worker.
    pub fn attach(&self, name: &str) -> io::Result<Attachment> {
        let seat = self.client_seats.take().ok_or_else(|| {
            io::Error::other(format!("the gateway has reached its limit of {} clients", limits::QUEUE_CLIENTS))
        })?;
        let number = self.clients_ever.fetch_add(1, Ordering::Relaxed) + 1;
        let identity = Arc::new(Identity { name: format!("queue {number}, {name}"), _seat: seat });
        let lanes = self.workers.iter().map(|worker| {
            let ((memory, bell), handles) = WorkerLane::create()?;
            worker.send(Command::Lane(NewLane { memory, bell, identity: identity.clone() }));
            Ok(handles)
        });
        Ok(Attachment { greeting: Greeting::new(self.controlhub), lanes: lanes.collect::<io::Result<_>>()? })
    }

    pub fn status(&self) -> io::Result<Status> {
        let (sender, receiver) = channel::bounded(self.workers.len());
        self.workers.iter().for_each(|worker| worker.send(Command::Snapshot(sender.clone())));
        let snapshots: Result<Vec<_>, _> =
            self.workers.iter().map(|_| receiver.recv_timeout(SNAPSHOT_TIMEOUT)).collect();
        let snapshots = snapshots.map_err(|_| io::Error::new(io::ErrorKind::TimedOut, "a worker does not respond"))?;
        Ok(Status::gather(self.clock.now() - Time::ZERO, self.interfaces.clone(), &snapshots))
    }
}
