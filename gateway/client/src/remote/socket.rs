//! The streams that a line can use.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::net::{RecvFlags, SendFlags};
use socket2::SockRef;

/// What the kernel may hold unsent. More would only make the signs of life behind it late.
const UNSENT_BYTES: u32 = 256 << 10;

/// A stream of bytes in both directions.
pub trait Duplex: Read + Write + Send {
    /// What is beneath it.
    fn socket(&self) -> &Socket;
}

/// A TCP or Unix socket that never raises SIGPIPE, which a program in C may not have ignored.
pub struct Socket(pub OwnedFd);

impl Socket {
    /// For each read and write. None waits for ever.
    pub fn set_patience(&self, patience: Option<Duration>) -> io::Result<()> {
        let socket = SockRef::from(&self.0);
        socket.set_nonblocking(false)?;
        socket.set_read_timeout(patience).and(socket.set_write_timeout(patience))
    }

    /// True if a read would not block.
    pub(super) fn has_input(&self) -> bool {
        rustix::io::ioctl_fionread(&self.0).is_ok_and(|bytes| bytes > 0)
    }

    /// From now on it never waits.
    pub fn prepare_for_line(&self) -> io::Result<()> {
        let socket = SockRef::from(&self.0);
        // A Unix socket has no such option, and needs none.
        let _ = socket.set_tcp_notsent_lowat(UNSENT_BYTES);
        socket.set_nonblocking(true)
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(rustix::io::retry_on_intr(|| rustix::net::recv(&self.0, &mut *buffer, RecvFlags::empty()))?.0)
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(rustix::io::retry_on_intr(|| rustix::net::send(&self.0, bytes, SendFlags::NOSIGNAL))?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Duplex for Socket {
    fn socket(&self) -> &Socket {
        self
    }
}

impl Duplex for rustls::StreamOwned<rustls::ClientConnection, Socket> {
    fn socket(&self) -> &Socket {
        &self.sock
    }
}

/// Ends every read by one deadline, so that a peer cannot keep us by trickling bytes.
pub struct Until<'a>(pub &'a mut dyn Duplex, pub Instant);

impl Read for Until<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.1.checked_duration_since(Instant::now()).ok_or(io::ErrorKind::WouldBlock)?;
        self.0.socket().set_patience(Some(left + Duration::from_millis(1)))?;
        self.0.read(buffer)
    }
}
