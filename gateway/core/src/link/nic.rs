//! One queue of a network card: an AF_XDP socket, or its stand-in in a simulation.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::io::Errno;

use super::xsk::Xsk;
use crateway_os::{BATCH, FailedCall};

/// One queue of a network card, real or simulated.
pub enum Nic {
    Xdp(Box<Xsk>),
    Simulated(Rings),
}

#[derive(Default)]
pub struct Rings {
    pub received: VecDeque<Vec<u8>>,
    pub sent: Vec<Vec<u8>>,
    /// Of `sent`.
    pub room: usize,
    /// As on ice after a bind: it receives nothing until it is woken, and refuses that without a carrier.
    pub is_asleep: bool,
    pub lacks_carrier: bool,
}

impl Nic {
    pub fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Nic::Xdp(socket) => Some(socket.as_fd()),
            Nic::Simulated(_) => None,
        }
    }

    #[inline]
    pub fn receive(&mut self, mut deliver: impl FnMut(&[u8])) -> usize {
        match self {
            Nic::Xdp(socket) => socket.receive(deliver),
            Nic::Simulated(rings) if rings.is_asleep => 0,
            Nic::Simulated(rings) => {
                rings.received.drain(..rings.received.len().min(BATCH)).inspect(|frame| deliver(frame)).count()
            }
        }
    }

    #[inline]
    pub fn poll_card(&self) -> Result<(), FailedCall> {
        if let Nic::Xdp(socket) = self { socket.poll_card() } else { Ok(()) }
    }

    #[inline]
    pub fn is_receiver_asleep(&self) -> bool {
        matches!(self, Nic::Xdp(socket) if socket.is_receiver_asleep())
    }

    pub fn wake_receiver(&mut self) -> Result<(), FailedCall> {
        match self {
            Nic::Xdp(socket) => socket.wake_receiver(),
            Nic::Simulated(rings) if rings.lacks_carrier => Err(FailedCall::of("waking a queue")(Errno::NETDOWN)),
            Nic::Simulated(rings) => {
                rings.is_asleep = false;
                Ok(())
            }
        }
    }

    /// For [`Self::has_sent`].
    pub fn mark(&self) -> u64 {
        if let Nic::Xdp(socket) = self { socket.mark() } else { 0 }
    }

    pub fn has_sent(&mut self, mark: u64) -> bool {
        if let Nic::Xdp(socket) = self { socket.has_sent(mark) } else { true }
    }

    #[inline]
    pub fn has_room(&mut self) -> bool {
        match self {
            Nic::Xdp(socket) => socket.has_room(),
            Nic::Simulated(rings) => rings.sent.len() < rings.room,
        }
    }

    #[inline]
    pub fn stage(&mut self, header: &[u8], payload: &[u8]) {
        match self {
            Nic::Xdp(socket) => socket.stage(header, payload),
            Nic::Simulated(rings) => rings.sent.push([header, payload].concat()),
        }
    }

    #[inline]
    pub fn flush(&mut self) -> Result<bool, FailedCall> {
        match self {
            Nic::Xdp(socket) => socket.flush(),
            Nic::Simulated(_) => Ok(true),
        }
    }

    pub fn is_busy_polled(&self) -> bool {
        matches!(self, Nic::Xdp(socket) if socket.is_busy_polled())
    }

    pub fn overruns(&self) -> u64 {
        match self {
            Nic::Xdp(socket) => socket.overruns(),
            Nic::Simulated(_) => 0,
        }
    }
}

/// A socket for each receive queue of an interface.
#[derive(Default)]
pub(crate) struct QueueSet {
    pub sockets: Vec<Nic>,
    /// So many of the first can transmit too. The others would take frames and send nothing.
    pub senders: usize,
}

/// One worker's share of an interface's queues.
pub(crate) struct Share {
    pub interface: usize,
    pub sockets: Vec<Nic>,
    /// Over all workers.
    pub senders: usize,
}

impl QueueSet {
    pub fn deal(self, interface: usize, workers: usize) -> Vec<Share> {
        let mut shares: Vec<_> =
            (0..workers).map(|_| Share { interface, sockets: Vec::new(), senders: self.senders }).collect();
        for (queue, socket) in self.sockets.into_iter().enumerate() {
            shares[queue % workers].sockets.push(socket);
        }
        shares
    }
}
