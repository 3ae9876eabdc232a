//! Carrying one client's bytes between TLS and a worker's plain socket.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use anyhow::Result;
use rustix::event::{PollFd, PollFlags};
use rustls::ServerConnection;

/// Each direction holds one buffer at most, so back-pressure passes through.
struct Relay<'a> {
    tls: ServerConnection,
    client: &'a TcpStream,
    worker: UnixStream,
    buffer: Vec<u8>,
    requests: Vec<u8>,
    has_client_ended: bool,
    has_worker_ended: bool,
}

/// None if it would block.
fn ready(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    }
}

pub fn run(tls: ServerConnection, client: &TcpStream, worker: UnixStream) -> Result<()> {
    client.set_nonblocking(true).and(worker.set_nonblocking(true))?;
    let mut relay = Relay {
        tls,
        client,
        worker,
        buffer: vec![0; 16 << 10],
        requests: Vec::new(),
        has_client_ended: false,
        has_worker_ended: false,
    };
    while !relay.has_worker_ended || relay.tls.wants_write() {
        if !(relay.move_requests()? | relay.move_replies()?) {
            relay.wait();
        }
    }
    Ok(())
}

impl Relay<'_> {
    /// Each of these two returns false if nothing can move.
    fn move_requests(&mut self) -> Result<bool> {
        if !self.requests.is_empty() {
            return Ok(ready(self.worker.write(&self.requests))?.map(|sent| self.requests.drain(..sent)).is_some());
        }
        if self.has_client_ended {
            return Ok(false);
        }
        // A stream that is cut short loses only a chunk that is not whole, and that never runs.
        let read = self
            .tls
            .reader()
            .read(&mut self.buffer)
            .or_else(|error| if error.kind() == io::ErrorKind::UnexpectedEof { Ok(0) } else { Err(error) });
        match ready(read)? {
            Some(0) => self.has_client_ended = self.worker.shutdown(Shutdown::Write).map(|()| true)?,
            Some(length) => self.requests.extend(&self.buffer[..length]),
            None if ready(self.tls.read_tls(&mut self.client))?.is_none() => return Ok(false),
            None => _ = self.tls.process_new_packets()?,
        }
        Ok(true)
    }

    fn move_replies(&mut self) -> Result<bool> {
        if self.tls.wants_write() {
            return Ok(ready(self.tls.write_tls(&mut self.client))?.is_some());
        }
        match ready(self.worker.read(&mut self.buffer))? {
            Some(0) => {
                self.has_worker_ended = true;
                self.tls.send_close_notify();
            }
            Some(length) => self.tls.writer().write_all(&self.buffer[..length])?,
            None => return Ok(false),
        }
        Ok(true)
    }

    fn wait(&self) {
        let client = self.client.as_fd();
        let worker = self.worker.as_fd();
        let replies = if self.tls.wants_write() { (client, PollFlags::OUT) } else { (worker, PollFlags::IN) };
        let requests = match self.requests.is_empty() {
            true if self.has_client_ended => replies,
            true => (client, PollFlags::IN),
            false => (worker, PollFlags::OUT),
        };
        let _ = rustix::event::poll(
            &mut [requests, replies].map(|(socket, flags)| PollFd::from_borrowed_fd(socket, flags)),
            None,
        );
    }
}
