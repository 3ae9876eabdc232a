//! A TCP port with a thread for each client.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crateway_core::Handle;
use crateway_core::status::DropCause;
use socket2::{SockRef, TcpKeepalive};

use crate::Run;

pub const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// A client's host that vanishes sends no FIN.
pub const KEEPALIVE: Duration = Duration::from_secs(120);

/// A front's TCP port.
pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> Result<Listener> {
        let socket = TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
        Ok(Listener { address: socket.local_addr()?, socket })
    }

    /// A client that is turned away, or whose `serve` fails, has its connection reset. After an
    /// orderly close LiteX's client returns zeros as if they were data; only a reset makes it raise.
    pub fn serve_each(
        self,
        max_clients: usize,
        serve: impl Fn(&Handle, &TcpStream, SocketAddr) -> Result<()> + Send + Sync + 'static,
    ) -> Run {
        let serve = Arc::new(serve);
        let port = self.address;
        Box::new(move |gateway| {
            let admit = |(stream, peer): (TcpStream, SocketAddr)| {
                SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
                SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
                stream.set_nodelay(true)?;
                ensure!(Arc::strong_count(&serve) <= max_clients, "the limit of {max_clients} clients is reached");
                let serve = serve.clone();
                let gateway = gateway.clone();
                crate::spawn(move || match serve(&gateway, &stream, peer) {
                    Ok(()) => _ = SockRef::from(&stream).set_linger(None),
                    Err(error) => gateway.complain(port, Some(peer.ip()), format!("reset a connection: {error:#}")),
                })
            };
            loop {
                let accepted = self.socket.accept().inspect_err(|_| std::thread::sleep(ACCEPT_PAUSE));
                if let Err(error) = accepted.map_err(anyhow::Error::from).and_then(admit) {
                    gateway.count_drop(DropCause::ClientTurnedAway);
                    gateway.complain(port, None, format!("turned a client away: {error:#}"));
                }
            }
        })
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
