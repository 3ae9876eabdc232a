//! The real workers without threads, on a clock and a network card that the caller plays.

use std::collections::HashSet;
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use crateway_proto::net::{End, Mac};
use crateway_proto::target::Endpoint;
use crateway_proto::time::Time;

use crate::Handle;
use crate::config::Config;
use crate::config::allow_list::AllowList;
use crate::control::ControlInbox;
use crate::link::nic::{Nic, Rings};
use crate::link::{QueueSet, Route, SocketKey};
use crate::mailbox::{Command, RouteRequest};
use crate::runtime::assemble::{Assembly, Resources, assemble};
use crate::status::{InterfaceStatus, LinkMode};
use crate::worker::Worker;
use crateway_os::{Clock, Waker};

pub const INTERFACE: &str = "simulated0";
const INDEX: u32 = 1;

pub struct Host {
    pub address: End<Ipv4Addr>,
    pub mtu: usize,
    pub queues: usize,
    /// Frames that one queue takes in one turn.
    pub ring: usize,
    pub seed: u64,
}

struct SimulatedWorker {
    worker: Worker,
    /// When it wants its next turn.
    wake: Time,
    /// It sleeps until then, unless a descriptor calls.
    is_asleep: bool,
}

/// It also stands in for the control thread, and answers every route request at once.
pub struct Simulation {
    handle: Handle,
    host: Host,
    control_inbox: ControlInbox,
    fixed_ports: HashSet<SocketKey>,
    workers: Vec<SimulatedWorker>,
    /// While this is set, requests for routes wait. They are then answered last first.
    pub holds_routes: bool,
    held_routes: Vec<RouteRequest>,
}

impl Simulation {
    pub fn new(config: &Config, host: Host) -> io::Result<Simulation> {
        let interface = InterfaceStatus {
            name: INTERFACE.to_owned(),
            link: LinkMode::XdpCopy,
            queues: host.queues,
            busy_polling: false,
            up: true,
            reason: None,
        };
        let rings = (0..host.queues).map(|_| Nic::Simulated(Rings { room: host.ring, ..Rings::default() })).collect();
        let resources = Resources {
            interfaces: vec![interface],
            queues: vec![QueueSet { sockets: rings, senders: host.queues }],
            ..Resources::default()
        };
        let Assembly { shared, control_inbox, workers, .. } = assemble(config, resources)?;
        let workers = workers.into_iter().map(|mut parts| {
            parts.seed = host.seed.wrapping_add(parts.index as u64);
            SimulatedWorker { worker: Worker::new(parts), wake: Time::ZERO, is_asleep: false }
        });
        let workers = workers.collect();
        Ok(Simulation {
            handle: Handle(shared),
            workers,
            host,
            control_inbox,
            fixed_ports: HashSet::new(),
            holds_routes: false,
            held_routes: Vec::new(),
        })
    }

    /// For attaching clients. Nothing that waits for a worker's answer can work.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// A frame arrives on the queue that `hash` chooses.
    pub fn receive(&mut self, hash: usize, frame: Vec<u8>) {
        let queue = hash % self.host.queues;
        let workers = self.workers.len();
        let SimulatedWorker { worker, wake, .. } = &mut self.workers[queue % workers];
        if let Some(Nic::Simulated(rings)) = worker.links.nics().nth(queue / workers) {
            rings.received.push_back(frame);
            *wake = Time::ZERO;
        }
    }

    /// As on ice, whose queues sleep after a bind, and cannot be woken while the carrier is away.
    pub fn bind_anew_without_carrier(&mut self) {
        let asleep = |_| {
            Nic::Simulated(Rings { room: self.host.ring, is_asleep: true, lacks_carrier: true, ..Rings::default() })
        };
        let queues = QueueSet { sockets: (0..self.host.queues).map(asleep).collect(), senders: self.host.queues };
        for (share, mailbox) in queues.deal(0, self.workers.len()).into_iter().zip(&self.handle.0.mailboxes.workers) {
            mailbox.send(Command::Queues(share, crossbeam::channel::bounded(1).0));
        }
    }

    /// Nobody is told, and no queue wakes by itself.
    pub fn restore_carrier(&mut self) {
        for nic in self.workers.iter_mut().flat_map(|simulated| simulated.worker.links.nics()) {
            if let Nic::Simulated(rings) = nic {
                rings.lacks_carrier = false;
            }
        }
    }

    /// Takes the `[[board]]` sections of these settings.
    pub fn reload(&self, config: &Config) {
        let rules = config.boards.afresh();
        self.handle.0.mailboxes.broadcast(|| Command::Rules(rules.clone()));
    }

    pub fn set_allow_list(&self, list: AllowList) {
        let list = Arc::new(list);
        self.handle.0.mailboxes.broadcast(|| Command::AllowList(list.clone()));
    }

    /// As at SIGTERM.
    pub fn drain(&self) {
        self.handle.0.mailboxes.broadcast(|| Command::Drain(crossbeam::channel::bounded(1).0));
    }

    /// As at the start of a hand-over. Dropping the simulation then ends it.
    pub fn pause(&self) {
        self.handle.0.mailboxes.broadcast(|| Command::Pause(crossbeam::channel::bounded(1).0));
    }

    /// As when the interface goes down and comes back.
    pub fn lose_routes(&self) {
        self.handle.0.mailboxes.broadcast(|| Command::Reroute(INDEX));
    }

    /// Gives a turn to each worker that is awake, or that a timer, frame or descriptor would wake.
    /// Returns when the next step is due if nothing happens meanwhile; zero means at once.
    pub fn step(&mut self, now: Time, mac_of: impl Fn(Ipv4Addr) -> Mac, mut transmit: impl FnMut(Vec<u8>)) -> Time {
        let mut has_run = false;
        for SimulatedWorker { worker, wake, is_asleep } in &mut self.workers {
            let events = is_asleep.then(|| worker.poller.wait(Some(Duration::ZERO)));
            if events == Some(0) && now < *wake {
                continue;
            }
            worker.links.handoff().announce_waking();
            worker.links.set_clock(Clock::StoppedAt(now));
            let sleeps_until = if worker.turn(now, events) == 0 { worker.prepare_to_sleep() } else { None };
            *wake = sleeps_until.unwrap_or(Time::ZERO);
            *is_asleep = sleeps_until.is_some();
            has_run = true;
            for nic in worker.links.nics() {
                if let Nic::Simulated(rings) = nic {
                    rings.sent.drain(..).for_each(&mut transmit);
                }
            }
        }
        let routes = self.answer_routes(mac_of);
        // A descriptor may be calling a worker that has only just fallen asleep.
        let may_be_called = routes > 0 || has_run;
        self.workers.iter().map(|worker| worker.wake).min().filter(|_| !may_be_called).unwrap_or(Time::ZERO)
    }

    fn answer_routes(&mut self, mac_of: impl Fn(Ipv4Addr) -> Mac) -> usize {
        self.control_inbox.events.try_iter().for_each(drop);
        let requests = self.control_inbox.route_requests.take(usize::MAX);
        if self.holds_routes {
            self.held_routes.extend(requests);
            return 0;
        }
        let answer = |request: &RouteRequest| {
            let next_hop = match request.query.target.endpoint {
                Endpoint::Udp(board) | Endpoint::Tcp(board) | Endpoint::Hub { board, .. } => mac_of(*board.ip()),
                Endpoint::Ethernet { mac, .. } => mac,
                Endpoint::Broadcast { .. } => Mac::BROADCAST,
            };
            // The descriptor only holds the port's place, and is never used.
            let socket =
                request.query.local_port.map(|port| SocketKey::Udp(SocketAddrV4::new(self.host.address.address, port)));
            if let Some(key) = socket.filter(|&key| self.fixed_ports.insert(key)) {
                self.handle
                    .0
                    .mailboxes
                    .broadcast(|| Command::Socket(key, Waker::new().expect("a descriptor is left").0));
            }
            let route = Route {
                index: INDEX,
                mtu: request.query.mtu.map_or(self.host.mtu, |mtu| mtu.min(self.host.mtu)),
                source: self.host.address,
                next_hop,
                interface: Some(0),
                may_segment: false,
                socket,
                raw_socket: None,
                marks: request.query.marks,
            };
            self.handle.0.mailboxes.workers[request.worker].send(Command::Route(request.query, Ok(route)));
        };
        requests.chain(self.held_routes.drain(..).rev()).inspect(answer).count()
    }
}
