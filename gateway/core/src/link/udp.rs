//! A worker's kernel sockets, one for each channel. They also reserve the ports that AF_XDP uses.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};

use crateway_proto::engine::CHANNELS;

use crate::os::{self, BATCH, Outbox};

const BUFFER_BYTES: usize = 8 << 20;
/// What the kernel charges a socket's buffer for a full frame, at most.
const CHARGE_PER_FRAME: usize = 4608;

pub struct UdpPorts {
    sockets: Vec<UdpSocket>,
    pub numbers: [u16; CHANNELS as usize],
    /// Replies that one socket can hold.
    pub capacity: usize,
    outbox: Outbox,
    channels: [u8; BATCH],
}

impl UdpPorts {
    pub fn bind() -> io::Result<UdpPorts> {
        let (mut sockets, mut numbers, mut capacity) = (Vec::new(), [0; CHANNELS as usize], 0);
        for number in &mut numbers {
            let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
            capacity = os::enlarge_buffers(&socket, BUFFER_BYTES)? / CHARGE_PER_FRAME;
            *number = socket.local_addr()?.port();
            sockets.push(socket);
        }
        Ok(UdpPorts { sockets, numbers, capacity, outbox: Outbox::default(), channels: [0; BATCH] })
    }

    #[inline]
    pub fn socket(&self, channel: u8) -> BorrowedFd<'_> {
        self.sockets[usize::from(channel)].as_fd()
    }

    #[inline]
    pub fn channel_of(&self, port: u16) -> Option<u8> {
        self.numbers.iter().position(|&number| number == port).map(|channel| channel as u8)
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        !self.outbox.is_full()
    }

    #[inline]
    pub fn stage(&mut self, channel: u8, board: SocketAddrV4, payload: &[u8]) {
        self.channels[self.outbox.len()] = channel;
        self.outbox.push(Some(board), &[payload]);
    }

    /// Sends in the order staged, which recovery relies on. Returns how many the kernel refused.
    #[inline]
    pub fn flush(&mut self) -> usize {
        let (mut start, mut refused) = (0, 0);
        for run in self.channels[..self.outbox.len()].chunk_by(|a, b| a == b) {
            refused += self.outbox.send(self.sockets[usize::from(run[0])].as_fd(), start..start + run.len());
            start += run.len();
        }
        self.outbox.clear();
        refused
    }
}
