//! One worker's ways to and from its boards.

pub(crate) mod handoff;
mod receive;
pub(crate) mod sockets;
mod stream;
mod transmit;
pub(crate) mod xdp;
pub mod xsk;

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use crateway_proto::engine::CHANNELS;
use crateway_proto::net::Mac;
use crateway_proto::target::{Endpoint, InterfaceName};
pub(crate) use receive::Receiver;
use sockets::Sockets;
use stream::Stream;
use xsk::Xsk;

use crate::gateway::Switchboard;
use crate::os::{Clock, Poller, Trigger};
use crate::scheduler::BoardId;
use crate::status::Drops;
use crate::worker::Token;

/// A socket that some boards need, beside the channels that every worker has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum SocketKey {
    /// Raw frames on the interface with this name and index.
    Packet(InterfaceName, u32),
    /// A fixed local port. All workers send on it, and the first receives.
    Udp(SocketAddrV4),
}

/// How the control thread found that a board can be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub mtu: usize,
    pub source: (Mac, Ipv4Addr),
    pub next_hop: Mac,
    /// The AF_XDP interface's place among the gateway's. None for a kernel socket.
    pub interface: Option<usize>,
    /// In place of the worker's channels.
    pub socket: Option<SocketKey>,
}

#[derive(Default)]
enum Path {
    #[default]
    None,
    /// `socket` is the place of the route's own socket.
    Direct {
        endpoint: Endpoint,
        route: Route,
        socket: Option<usize>,
    },
    Stream(Stream),
}

/// How a worker transmits on one AF_XDP interface.
#[derive(Clone, Copy)]
pub(crate) enum Exit {
    /// On this one of its own sockets.
    Socket(usize),
    /// Through this worker: there are more workers than NIC queues.
    Worker(usize),
}

pub(crate) struct Queue {
    /// Taken out while its frames are being delivered.
    socket: Option<Box<Xsk>>,
    interface: usize,
    /// Since when it has had no free frame.
    full_since: Option<std::time::Instant>,
}

impl Queue {
    pub fn new(socket: Xsk, interface: usize) -> Queue {
        Queue { socket: Some(Box::new(socket)), interface, full_since: None }
    }
}

pub(crate) struct Links {
    worker: usize,
    switchboard: Arc<Switchboard>,
    pub clock: Clock,
    pub poller: Poller,
    paths: Vec<Path>,
    sockets: Sockets,
    queues: Vec<Queue>,
    exits: Vec<Option<Exit>>,
    unflushed_streams: Vec<BoardId>,
    /// Hubs that could not even be dialled.
    failed_streams: Vec<BoardId>,
    /// One bit for each worker that has been handed a frame since the last flush.
    handed_to: u64,
    /// The kernel socket that last sent, and so the one worth trying without asking epoll.
    hot_socket: Option<usize>,
    interface_names: Vec<Option<InterfaceName>>,
    pub drops: Drops,
    pub frames_received: u64,
    pub frames_handed_off: u64,
}

impl Links {
    pub fn new(
        worker: usize,
        switchboard: Arc<Switchboard>,
        sockets: Sockets,
        (queues, exits): (Vec<Queue>, Vec<Option<Exit>>),
    ) -> io::Result<Links> {
        let poller = Poller::new()?;
        for channel in 0..CHANNELS.into() {
            poller.add(sockets.get(channel), Token::Socket(channel).into(), Trigger::Readable)?;
        }
        for socket in queues.iter().filter_map(|queue| queue.socket.as_deref()) {
            poller.add(socket.as_fd(), Token::Xsk.into(), Trigger::Readable)?;
        }
        Ok(Links {
            worker,
            clock: switchboard.clock,
            interface_names: switchboard
                .interfaces
                .iter()
                .map(|interface| InterfaceName::new(&interface.name))
                .collect(),
            switchboard,
            poller,
            paths: Vec::new(),
            sockets,
            queues,
            exits,
            unflushed_streams: Vec::new(),
            failed_streams: Vec::new(),
            handed_to: 0,
            hot_socket: None,
            drops: Drops::default(),
            frames_received: 0,
            frames_handed_off: 0,
        })
    }

    /// How many replies may be on their way without overflowing a receive buffer.
    pub fn budget(&self) -> usize {
        const MOST: usize = xsk::RECEIVE_FRAMES as usize / 8;
        if self.exits.iter().any(Option::is_some) { MOST } else { (self.sockets.capacity / 2).clamp(16, MOST) }
    }

    pub fn set_route(&mut self, id: BoardId, endpoint: Endpoint, route: Route) {
        let socket = route.socket.and_then(|key| self.sockets.find(key));
        *self.path(id) = Path::Direct { endpoint, route, socket };
    }

    pub fn add_socket(&mut self, key: SocketKey, socket: OwnedFd) {
        let index = self.sockets.add(key, socket);
        if self.worker == 0 || matches!(key, SocketKey::Packet(..)) {
            // Unwatched, its boards look silent, and their jobs say so.
            let _ = self.poller.add(self.sockets.get(index), Token::Socket(index).into(), Trigger::Readable);
        }
    }

    fn path(&mut self, id: BoardId) -> &mut Path {
        if id >= self.paths.len() {
            self.paths.resize_with(id + 1, Path::default);
        }
        &mut self.paths[id]
    }

    /// The interface that a board is reached on, if that is by AF_XDP.
    pub fn interface_of(&self, id: BoardId) -> Option<usize> {
        match self.paths.get(id)? {
            Path::Direct { route, .. } => route.interface,
            _ => None,
        }
    }

    pub fn overruns(&self) -> u64 {
        self.queues.iter().filter_map(|queue| queue.socket.as_deref()).map(Xsk::overruns).sum()
    }
}
