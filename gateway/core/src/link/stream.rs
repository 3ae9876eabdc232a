//! A TCP connection to another hub, or to a board.

use std::io::{self, Read};
use std::net::SocketAddrV4;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

/// A TCP connection that carries a board's packets.
pub struct Stream {
    socket: Socket,
    /// Bounded by the engine's window.
    unsent: Vec<u8>,
    pub is_connected: bool,
}

impl Stream {
    /// Returns at once. The socket becomes writable when the attempt has ended.
    pub fn connect(hub: SocketAddrV4) -> io::Result<Stream> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        // If we are killed, what the socket holds must go with us: our clients have been told that it is unknown.
        socket.set_linger(Some(Duration::ZERO))?;
        match socket.connect(&hub.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Ok(Stream { socket, unsent: Vec::new(), is_connected: false }),
        }
    }

    /// Returns true if nothing was waiting before.
    pub fn stage(&mut self, bytes: &[u8]) -> bool {
        self.unsent.extend_from_slice(bytes);
        self.unsent.len() == bytes.len()
    }

    /// An error shows on the next read.
    pub fn flush(&mut self) {
        while !self.unsent.is_empty()
            && let Ok(sent @ 1..) = self.socket.send_with_flags(&self.unsent, libc::MSG_NOSIGNAL)
        {
            self.unsent.drain(..sent);
        }
    }

    /// Zero when there is nothing more for now.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.socket.read(buffer) {
            Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(0),
            result => result,
        }
    }

    pub fn has_peer(&self) -> bool {
        self.socket.peer_addr().is_ok()
    }
}

impl Drop for Stream {
    /// A write that has been given up must not land once the way is back. Closing would not do that while a forked
    /// child of an embedding program holds the socket too.
    fn drop(&mut self) {
        let _ = rustix::net::connect_unspec(&self.socket);
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
