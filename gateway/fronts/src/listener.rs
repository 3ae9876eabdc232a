//! A TCP port with a thread for each client.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crateway_core::Handle;
use crateway_core::inheritance::Inheritance;
use crateway_core::status::DropCause;
use socket2::{SockRef, TcpKeepalive};

use crate::threads::{self, Run, Stop};

pub const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// A client's host that vanishes sends no FIN.
pub const KEEPALIVE: Duration = Duration::from_secs(120);

/// The ports of the gateway before this one, and those that the next will get.
pub struct Ports<'a> {
    pub inherited: &'a Inheritance,
    pub bequest: Inheritance,
}

/// A front's TCP port.
pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
    /// Its clients' threads end when the workers do, and so need not be cut off.
    pub ends_with_workers: bool,
}

impl Listener {
    pub fn bind(address: SocketAddr, ports: &mut Ports) -> Result<Listener> {
        let socket = ports
            .inherited
            .listen_on(address, &mut ports.bequest)
            .with_context(|| format!("cannot listen on {address}"))?;
        Ok(Listener { address: socket.local_addr()?, socket, ends_with_workers: false })
    }

    /// A client that is turned away, whose `serve` fails, or that is cut off by the stop, has its connection reset. After an
    /// orderly close LiteX's client returns zeros as if they were data; only a reset makes it raise.
    pub fn serve_each(
        self,
        max_clients: usize,
        serve: impl Fn(&Handle, &TcpStream, SocketAddr) -> Result<()> + Send + Sync + 'static,
    ) -> Run {
        let Listener { address, ends_with_workers, .. } = self;
        let serve_one =
            Arc::new(move |gateway: &Handle, stop: &Stop, stream: &TcpStream, peer: SocketAddr| {
                match serve(gateway, stream, peer) {
                    Ok(()) if !ends_with_workers && stop.comes_within(Duration::ZERO) => {}
                    Ok(()) => _ = SockRef::from(stream).set_linger(None),
                    Err(error) => gateway.complain(address, Some(peer.ip()), format!("reset a connection: {error:#}")),
                }
            });
        Box::new(move |gateway, stop| {
            let mut clients: Vec<Weak<TcpStream>> = Vec::new();
            while stop.allows_reading(&self.socket) {
                clients.retain(|client| client.strong_count() > 0);
                let mut admit = || {
                    let Some((stream, peer)) = self.accept()? else { return Ok(()) };
                    ensure!(clients.len() < max_clients, "the limit of {max_clients} clients is reached");
                    let stream = Arc::new(stream);
                    clients.push(Arc::downgrade(&stream));
                    let (serve_one, gateway, stop) = (serve_one.clone(), gateway.clone(), stop.clone());
                    Ok(threads::builder().spawn(move || serve_one(&gateway, &stop, &stream, peer)).map(drop)?)
                };
                if let Err(error) = admit() {
                    gateway.count_drop(DropCause::ClientTurnedAway);
                    gateway.complain(address, None, format!("turned a client away: {error:#}"));
                }
            }
            // Their threads then read the end of the stream, and can still send their last replies.
            for client in clients.iter().filter(|_| !ends_with_workers).filter_map(Weak::upgrade) {
                let _ = client.shutdown(Shutdown::Read);
            }
            Ok(())
        })
    }

    /// None if the caller has left again.
    fn accept(&self) -> io::Result<Option<(TcpStream, SocketAddr)>> {
        let (stream, peer) = match self.socket.accept() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
            accepted => accepted.inspect_err(|_| std::thread::sleep(ACCEPT_PAUSE))?,
        };
        SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        stream.set_nodelay(true)?;
        Ok(Some((stream, peer)))
    }
}

/// Bounds the next read or write, so that a client cannot hold its seat by trickling bytes.
pub fn allow_until(stream: &TcpStream, deadline: Instant) -> io::Result<()> {
    let left = deadline
        .checked_duration_since(Instant::now())
        .filter(|left| !left.is_zero())
        .ok_or(io::ErrorKind::TimedOut)?;
    stream.set_read_timeout(Some(left)).and(stream.set_write_timeout(Some(left)))
}
