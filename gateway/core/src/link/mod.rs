//! One worker's ways to and from its boards. A link moves frames, and knows nothing of jobs or engines.

mod departure;
pub mod drivers;
mod frame_queue;
pub(crate) mod handoff;
pub(crate) mod nic;
mod queues;
mod receive;
mod route;
pub(crate) mod sockets;
mod stream;
pub(crate) mod tap;
mod transmit;
pub mod umem;
pub(crate) mod xdp;
#[cfg_attr(target_pointer_width = "32", path = "xsk_absent.rs")]
pub mod xsk;

use std::io;
use std::net::SocketAddrV4;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use crateway_proto::engine::CHANNELS;
use crateway_proto::target::{Endpoint, InterfaceName};
use crateway_proto::time::Time;
use crateway_proto::traffic::Direction;
use departure::Receipts;
pub(crate) use departure::Ticket;
use handoff::Handoff;
use nic::Nic;
pub(crate) use nic::{QueueSet, Share};
use queues::{Queue, Rota};
pub(crate) use receive::{Arrival, HubNews, Receiver};
pub(crate) use route::{Route, RouteQuery, SocketKey};
use rustc_hash::FxHashMap;
use sockets::Sockets;
use stream::Stream;
use tap::Tap;

use crate::status::{DropCause, Drops, Medium};
use crateway_os::{Clock, FailedCall};

/// Whether this build has AF_XDP.
pub const HAS_XDP: bool = cfg!(target_pointer_width = "64");

/// A small number that stands for one board within its worker.
pub(crate) type BoardId = usize;

/// How frames get to one board.
#[derive(Default)]
enum BoardLink {
    #[default]
    Unknown,
    /// With the places of the route's own sockets.
    Direct { endpoint: Endpoint, route: Route, socket: Option<usize>, raw_socket: Option<usize> },
    /// Through another hub.
    Stream(Stream),
}

/// How a worker transmits on one AF_XDP interface.
#[derive(Clone, Copy)]
enum Transmitter {
    /// On this one of its own queues.
    Queue(usize),
    /// Through this worker: there are more workers than transmit queues.
    Worker(usize),
}

#[derive(Clone, Default)]
pub(crate) struct FrameCounts {
    pub drops: Drops,
    /// Through AF_XDP.
    pub received: u64,
    pub handed_off: u64,
}

/// A worker's sockets and NIC queues, and the routes of its boards. Its owner watches their descriptors.
pub(crate) struct Links {
    worker: usize,
    handoffs: Arc<[Handoff]>,
    clock: Clock,
    reaches: Vec<BoardLink>,
    /// Of the boards that have a route.
    ids: FxHashMap<Endpoint, BoardId>,
    sockets: Sockets,
    queues: Vec<Queue>,
    rota: Rota,
    /// For each interface.
    exits: Vec<Option<Transmitter>>,
    interface_names: Vec<Option<InterfaceName>>,
    unflushed_streams: Vec<BoardId>,
    /// One bit for each worker that has been handed a frame since the last flush.
    handed_to: u64,
    /// The kernel socket that last sent, and so the one worth reading without being told to.
    hot_socket: Option<usize>,
    taps: Vec<Arc<Tap>>,
    counts: FrameCounts,
    receipts: Receipts,
    /// Some queue needs a wake-up.
    has_sleeping_queue: bool,
    failure: Option<FailedCall>,
}

impl Links {
    pub fn new(
        worker: usize,
        handoffs: Arc<[Handoff]>,
        interface_names: Vec<Option<InterfaceName>>,
        clock: Clock,
    ) -> io::Result<Links> {
        Ok(Links {
            worker,
            handoffs,
            clock,
            reaches: Vec::new(),
            ids: FxHashMap::default(),
            sockets: Sockets::bind()?,
            queues: Vec::new(),
            rota: Rota::default(),
            exits: vec![None; interface_names.len()],
            receipts: Receipts::new(interface_names.len()),
            has_sleeping_queue: false,
            failure: None,
            interface_names,
            unflushed_streams: Vec::new(),
            handed_to: 0,
            hot_socket: None,
            taps: Vec::new(),
            counts: FrameCounts::default(),
        })
    }

    pub fn set_clock(&mut self, clock: Clock) {
        self.clock = clock;
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    pub fn host_nanoseconds(&self) -> u64 {
        self.clock.host_nanoseconds()
    }

    /// The latest since the last call.
    #[inline]
    pub fn take_failure(&mut self) -> Option<FailedCall> {
        self.failure.take().or_else(|| self.sockets.take_failure())
    }

    /// Where other workers leave frames for this one.
    #[inline]
    pub fn handoff(&self) -> &Handoff {
        &self.handoffs[self.worker]
    }

    /// Returns the interface's earlier sockets. Closing one takes long, and discards the frames in it.
    pub fn set_queues(&mut self, Share { interface, sockets, senders }: Share) -> Vec<Nic> {
        let old_queues = self.queues.extract_if(.., |queue| queue.interface == interface);
        let old: Vec<_> = old_queues.filter_map(|queue| queue.socket).collect();
        self.counts.drops.add(DropCause::ReceiveOverrun, old.iter().map(Nic::overruns).sum());
        for (place, socket) in sockets.into_iter().enumerate() {
            let is_exit = place == 0 && self.worker < senders;
            self.queues.push(Queue { socket: Some(socket), is_exit, interface, full_since: None, needs_wake_up: true });
            self.has_sleeping_queue = true;
        }
        self.rota = Rota::of(self.queues.len());
        self.exits[interface] = self.worker.checked_rem(senders).map(Transmitter::Worker);
        for (index, queue) in self.queues.iter().enumerate().filter(|(_, queue)| queue.is_exit) {
            self.exits[queue.interface] = Some(Transmitter::Queue(index));
        }
        old
    }

    #[inline]
    pub fn has_sleeping_queue(&self) -> bool {
        self.has_sleeping_queue
    }

    /// A driver may refuse this while it has no carrier, and not look at its rings when that comes back.
    #[cold]
    pub fn wake_queues(&mut self) {
        for queue in self.queues.iter_mut().filter(|queue| queue.needs_wake_up) {
            let refusal = queue.socket.as_mut().and_then(|socket| socket.wake_receiver().err());
            queue.needs_wake_up = refusal.is_some();
            // The control thread tells of a link that is down.
            self.failure = refusal.filter(|refusal| refusal.errno != libc::ENETDOWN).or(self.failure);
        }
        self.has_sleeping_queue = self.queues.iter().any(|queue| queue.needs_wake_up);
    }

    pub fn nics(&mut self) -> impl Iterator<Item = &mut Nic> {
        self.queues.iter_mut().filter_map(|queue| queue.socket.as_mut())
    }

    pub fn busy_polled_interfaces(&self) -> Vec<usize> {
        let polled = self.queues.iter().filter(|queue| queue.socket.as_ref().is_some_and(Nic::is_busy_polled));
        polled.map(|queue| queue.interface).collect()
    }

    /// How many replies may be on their way without overflowing a receive buffer.
    pub fn reply_capacity(&self) -> usize {
        const MOST: usize = umem::RECEIVE_FRAMES as usize / 8;
        if self.exits.iter().any(Option::is_some) { MOST } else { (self.sockets.capacity / 2).clamp(16, MOST) }
    }

    pub fn channel_ports(&self) -> [u16; CHANNELS as usize] {
        self.sockets.ports
    }

    /// The channels come first.
    pub fn socket(&self, index: usize) -> BorrowedFd<'_> {
        self.sockets.get(index)
    }

    /// Returns its index, if this worker is to read it.
    pub fn add_socket(&mut self, key: SocketKey, socket: OwnedFd) -> Option<usize> {
        let index = self.sockets.add(key, socket);
        (self.worker == 0 || matches!(key, SocketKey::Packet(..))).then_some(index)
    }

    pub fn set_route(&mut self, id: BoardId, endpoint: Endpoint, route: Route) {
        let socket = route.socket.and_then(|key| self.sockets.find(key));
        let raw_socket = route.raw_socket.and_then(|key| self.sockets.find(key));
        self.set_reach(id, BoardLink::Direct { endpoint, route, socket, raw_socket });
        self.ids.insert(endpoint, id);
    }

    /// Starts to connect to the hub that serves a board, and returns the descriptor to watch.
    pub fn dial(&mut self, id: BoardId, hub: SocketAddrV4) -> io::Result<BorrowedFd<'_>> {
        self.set_reach(id, BoardLink::Stream(Stream::connect(hub)?));
        match &self.reaches[id] {
            BoardLink::Stream(stream) => Ok(stream.as_fd()),
            _ => unreachable!("it has just been set"),
        }
    }

    pub fn forget_route(&mut self, id: BoardId) {
        self.set_reach(id, BoardLink::Unknown);
    }

    /// Forgets every route through the interface that the kernel knows by this index, and returns their boards.
    pub fn forget_routes_through(&mut self, index: u32) -> Vec<BoardId> {
        let is_through = |&id: &BoardId| self.route(id).is_some_and(|route| route.index == index);
        let boards: Vec<_> = (0..self.reaches.len()).filter(is_through).collect();
        for &id in &boards {
            self.forget_route(id);
        }
        boards
    }

    fn set_reach(&mut self, id: BoardId, reach: BoardLink) {
        if id >= self.reaches.len() {
            self.reaches.resize_with(id + 1, BoardLink::default);
        }
        if let BoardLink::Direct { endpoint, .. } = std::mem::replace(&mut self.reaches[id], reach)
            && self.ids.get(&endpoint) == Some(&id)
        {
            self.ids.remove(&endpoint);
        }
    }

    fn route(&self, id: BoardId) -> Option<&Route> {
        if let BoardLink::Direct { route, .. } = self.reaches.get(id)? { Some(route) } else { None }
    }

    fn route_to(&self, endpoint: &Endpoint) -> Option<&Route> {
        self.route(*self.ids.get(endpoint)?)
    }

    pub fn medium_to(&self, id: BoardId) -> Option<Medium> {
        match *self.reaches.get(id)? {
            BoardLink::Unknown => None,
            BoardLink::Direct { route: Route { interface: Some(interface), .. }, .. } => {
                Some(Medium::Xdp { interface })
            }
            BoardLink::Direct { .. } | BoardLink::Stream(_) => Some(Medium::Socket),
        }
    }

    pub fn add_tap(&mut self, tap: Arc<Tap>) {
        self.taps.push(tap);
    }

    pub fn remove_tap(&mut self, tap: &Arc<Tap>) {
        self.taps.retain(|other| !Arc::ptr_eq(other, tap));
    }

    #[inline]
    pub fn is_traced(&self) -> bool {
        !self.taps.is_empty()
    }

    /// Tells the traces whose work the board's next frame carries.
    #[cold]
    pub fn trace_sender(&self, id: BoardId, name: &str) {
        if let BoardLink::Direct { endpoint, .. } = self.reaches[id] {
            for tap in &self.taps {
                tap.record_sender(endpoint, name);
            }
        }
    }

    /// Copies a frame for each trace of its board.
    #[cold]
    fn trace(&mut self, endpoint: Endpoint, direction: Direction, header: &[u8], payload: &[u8]) {
        let now = self.clock.now();
        for tap in &self.taps {
            if !tap.record(now, endpoint, direction, header, payload) {
                self.counts.drops.count(DropCause::TraceFull);
            }
        }
    }

    /// With what the kernel has dropped for want of room.
    pub fn counts(&self) -> FrameCounts {
        let in_rings: u64 = self.queues.iter().flat_map(|queue| &queue.socket).map(Nic::overruns).sum();
        let mut counts = self.counts.clone();
        counts.drops.add(DropCause::ReceiveOverrun, in_rings + self.sockets.overruns(self.worker));
        counts
    }
}
