//! A worker's kernel sockets: one for each channel, and then those that particular boards need.
//! They also reserve the ports that AF_XDP uses.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use crateway_proto::engine::CHANNELS;

use super::SocketKey;
use crateway_os::{self as os, BATCH, FailedCall, Outbox};

pub const BUFFER_BYTES: usize = 8 << 20;
/// What the kernel charges a socket's buffer for a full frame, at most.
const CHARGE_PER_FRAME: usize = 4608;

/// How one datagram leaves.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct SocketChoice {
    pub socket: usize,
    /// It may go through the kernel together with those after it.
    pub may_segment: bool,
}

/// One worker's kernel UDP sockets.
pub struct Sockets {
    sockets: Vec<(OwnedFd, Option<SocketKey>)>,
    /// Of the channels.
    pub ports: [u16; CHANNELS as usize],
    /// Replies that one socket can hold.
    pub capacity: usize,
    outbox: Outbox,
    staged_on: [SocketChoice; BATCH],
}

impl Sockets {
    pub fn bind() -> io::Result<Sockets> {
        let mut sockets = Vec::new();
        let mut ports = [0; CHANNELS as usize];
        let mut capacity = 0;
        for port in &mut ports {
            let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
            capacity = os::enlarge_buffers(&socket, BUFFER_BYTES)? / CHARGE_PER_FRAME;
            *port = socket.local_addr()?.port();
            sockets.push((socket.into(), None));
        }
        Ok(Sockets { sockets, ports, capacity, outbox: Outbox::default(), staged_on: [SocketChoice::default(); BATCH] })
    }

    pub fn add(&mut self, key: SocketKey, socket: OwnedFd) -> usize {
        let index = self.sockets.iter().position(|(_, known)| known.is_some_and(|known| key.replaces(known)));
        match index {
            Some(index) => self.sockets[index] = (socket, Some(key)),
            None => self.sockets.push((socket, Some(key))),
        }
        index.unwrap_or(self.sockets.len() - 1)
    }

    pub fn find(&self, key: SocketKey) -> Option<usize> {
        self.sockets.iter().position(|(_, known)| *known == Some(key))
    }

    #[inline]
    pub fn get(&self, index: usize) -> BorrowedFd<'_> {
        self.sockets[index].0.as_fd()
    }

    /// Workers share a fixed port, so only the first, which receives on it, counts for it.
    pub fn overruns(&self, worker: usize) -> u64 {
        let own = self.sockets.iter().filter(|(_, key)| worker == 0 || !matches!(key, Some(SocketKey::Udp(_))));
        own.map(|(socket, _)| os::overruns(socket.as_fd())).sum()
    }

    /// None for a channel.
    #[inline]
    pub fn key(&self, index: usize) -> Option<SocketKey> {
        self.sockets[index].1
    }

    #[inline]
    pub fn port(&self, index: usize) -> u16 {
        match self.ports.get(index).ok_or_else(|| self.key(index)) {
            Ok(&port) => port,
            Err(Some(SocketKey::Udp(local))) => local.port(),
            Err(_) => 0,
        }
    }

    /// A fixed port counts as channel 0.
    #[inline]
    pub fn channel_of(&self, port: u16) -> Option<u8> {
        let index = (0..self.sockets.len()).find(|&index| self.port(index) == port)?;
        Some(if index < self.ports.len() { index as u8 } else { 0 })
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        !self.outbox.is_full()
    }

    #[inline]
    pub fn stage(&mut self, way: SocketChoice, destination: Option<SocketAddrV4>, parts: &[&[u8]]) {
        self.staged_on[self.outbox.len()] = way;
        self.outbox.push(destination, parts);
    }

    #[inline]
    pub fn take_failure(&mut self) -> Option<FailedCall> {
        self.outbox.failure.take()
    }

    /// Sends in the order staged, which recovery relies on. Returns how many the kernel refused.
    #[inline]
    pub fn flush(&mut self) -> usize {
        let mut start = 0;
        let mut refused = 0;
        for run in self.staged_on[..self.outbox.len()].chunk_by(|a, b| a == b) {
            let SocketChoice { socket, may_segment } = run[0];
            let socket = self.sockets[socket].0.as_fd();
            let range = start..start + run.len();
            refused +=
                if may_segment { self.outbox.send_segmented(socket, range) } else { self.outbox.send(socket, range) };
            start += run.len();
        }
        self.outbox.clear();
        refused
    }
}
