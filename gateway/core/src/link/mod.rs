//! One worker's ways to and from its boards.

pub(crate) mod handoff;
mod receive;
mod stream;
mod transmit;
pub(crate) mod udp;
pub(crate) mod xdp;
pub mod xsk;

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsFd;
use std::sync::Arc;

use crateway_proto::engine::CHANNELS;
use crateway_proto::net::Mac;
use crateway_proto::target::Endpoint;
pub(crate) use receive::Receiver;
use stream::Stream;
use udp::UdpPorts;
use xsk::Xsk;

use crate::gateway::Switchboard;
use crate::os::{Clock, Poller, Trigger};
use crate::scheduler::BoardId;
use crate::status::Drops;
use crate::worker::Token;

/// How the control thread found that a board can be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub mtu: usize,
    /// None for a kernel socket.
    pub frames: Option<FrameRoute>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FrameRoute {
    /// Its place among the gateway's interfaces.
    pub interface: usize,
    pub source: (Mac, Ipv4Addr),
    pub next_hop: Mac,
}

#[derive(Default)]
enum Path {
    #[default]
    None,
    Udp {
        board: SocketAddrV4,
        route: Route,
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
    ports: UdpPorts,
    queues: Vec<Queue>,
    exits: Vec<Option<Exit>>,
    unflushed_streams: Vec<BoardId>,
    /// Hubs that could not even be dialled.
    failed_streams: Vec<BoardId>,
    /// One bit for each worker that has been handed a frame since the last flush.
    handed_to: u64,
    /// The kernel socket that last sent, and so the one worth trying without asking epoll.
    hot_channel: Option<u8>,
    pub drops: Drops,
    pub frames_received: u64,
    pub frames_handed_off: u64,
}

impl Links {
    pub fn new(
        worker: usize,
        switchboard: Arc<Switchboard>,
        ports: UdpPorts,
        (queues, exits): (Vec<Queue>, Vec<Option<Exit>>),
    ) -> io::Result<Links> {
        let poller = Poller::new()?;
        for channel in 0..CHANNELS {
            poller.add(ports.socket(channel), Token::Udp(channel).into(), Trigger::Readable)?;
        }
        for socket in queues.iter().filter_map(|queue| queue.socket.as_deref()) {
            poller.add(socket.as_fd(), Token::Xsk.into(), Trigger::Readable)?;
        }
        Ok(Links {
            worker,
            clock: switchboard.clock,
            switchboard,
            poller,
            paths: Vec::new(),
            ports,
            queues,
            exits,
            unflushed_streams: Vec::new(),
            failed_streams: Vec::new(),
            handed_to: 0,
            hot_channel: None,
            drops: Drops::default(),
            frames_received: 0,
            frames_handed_off: 0,
        })
    }

    /// How many replies may be on their way without overflowing a receive buffer.
    pub fn budget(&self) -> usize {
        const MOST: usize = xsk::RECEIVE_FRAMES as usize / 8;
        if self.exits.iter().any(Option::is_some) { MOST } else { (self.ports.capacity / 2).clamp(16, MOST) }
    }

    pub fn set_route(&mut self, id: BoardId, endpoint: Endpoint, route: Route) {
        if let Endpoint::Udp(board) = endpoint {
            *self.path(id) = Path::Udp { board, route };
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
            Path::Udp { route, .. } => Some(route.frames?.interface),
            _ => None,
        }
    }

    pub fn overruns(&self) -> u64 {
        self.queues.iter().filter_map(|queue| queue.socket.as_deref()).map(Xsk::overruns).sum()
    }
}
