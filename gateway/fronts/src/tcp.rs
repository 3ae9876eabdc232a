//! What the two TCP fronts share: a client's stream, and its jobs.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::Result;
use crateway::{Board, Gateway, Job};
use crateway_core::status::DropCause;
use crateway_core::{Handle, Identity, User};
use crateway_proto::datagram::stream::{RecordBody, RecordHead};
use crateway_proto::job::Clients;

use crate::bad_setting;
use crate::listener::{Listener, Ports};
use crate::threads::Run;
use crate::tls::Tls;

const MAX_CLIENTS: usize = 256;
/// Well inside the 2 s after which LiteX's client makes up a zero.
pub(crate) const DEADLINE: Duration = Duration::from_millis(1500);

pub trait Stream: Read + Write {}

impl<T: Read + Write> Stream for T {}

/// One client's stream, and its own connection to the job queue.
pub struct Client<'a> {
    stream: BufReader<&'a mut dyn Stream>,
    handle: &'a Handle,
    pub(crate) gateway: Gateway,
    pub(crate) board: Board,
    /// What is beneath the stream, to see whether more has come.
    pub(crate) socket: Option<&'a TcpStream>,
}

impl<'a> Client<'a> {
    pub fn new(
        stream: &'a mut dyn Stream,
        peer: SocketAddr,
        user: User,
        handle: &'a Handle,
        board: Board,
    ) -> Result<Client<'a>> {
        let identity =
            Identity { user, program: format!("front client {peer}"), address: Some(peer.ip()), ..Identity::default() };
        let gateway = Gateway::inside(handle, identity)?;
        Ok(Client { stream: BufReader::new(stream), handle, gateway, board, socket: None })
    }

    /// False if the client has closed the connection between two requests.
    pub(crate) fn has_request(&mut self) -> bool {
        self.stream.fill_buf().is_ok_and(|bytes| !bytes.is_empty())
    }

    /// Waits for more to come, and returns true if nothing does.
    pub(crate) fn stays_silent_for(&mut self, time: Duration) -> Result<bool> {
        let Some(socket) = self.socket.filter(|_| self.stream.buffer().is_empty()) else { return Ok(false) };
        socket.set_read_timeout(Some(time))?;
        let is_silent = self.stream.fill_buf().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        socket.set_read_timeout(None)?;
        Ok(is_silent)
    }

    /// True if the client has sent something that has not been read yet.
    pub(crate) fn has_sent_more(&self) -> bool {
        let is_in_socket = |socket| rustix::io::ioctl_fionread(socket).is_ok_and(|bytes| bytes > 0);
        !self.stream.buffer().is_empty() || self.socket.is_some_and(is_in_socket)
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<()> {
        self.stream.read_exact(bytes).map_err(|error| self.malformed(format!("the request is cut short: {error}")))
    }

    pub(crate) fn read<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes)?;
        Ok(bytes)
    }

    pub(crate) fn read_body(&mut self, head: &RecordHead) -> Result<RecordBody> {
        let mut bytes = vec![0; head.body_bytes()];
        self.fill(&mut bytes)?;
        Ok(head.parse_body(&bytes))
    }

    /// In one piece, as the clients expect.
    pub(crate) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let stream = self.stream.get_mut();
        stream.write_all(bytes)?;
        Ok(stream.flush()?)
    }

    pub(crate) fn malformed(&self, fault: impl Into<String>) -> anyhow::Error {
        self.handle.count_drop(DropCause::MalformedRequest);
        anyhow::Error::msg(fault.into())
    }

    pub(crate) fn job(&self) -> Job<'static> {
        let mut job = Job::new(&self.board);
        job.timeout(DEADLINE);
        job
    }
}

pub(crate) fn bind(
    listen: &str,
    board: Board,
    tls: Option<Tls>,
    serve: fn(&mut Client) -> Result<()>,
    ports: &mut Ports,
) -> Result<(Run, SocketAddr)> {
    if board.target().protocol.capabilities().clients != Clients::Etherbone {
        return Err(bad_setting("this kind of front needs an etherbone:// or litex:// board"));
    }
    let listener = Listener::bind(listen.parse().map_err(|_| bad_setting("listen must be ADDRESS:PORT"))?, ports)?;

    let address = listener.address;
    let run = listener.serve_each(MAX_CLIENTS, move |handle, mut socket, peer| {
        let beneath = socket;
        let serve = |stream: &mut dyn Stream, user| {
            serve(&mut Client { socket: Some(beneath), ..Client::new(stream, peer, user, handle, board.clone())? })
        };
        match &tls {
            Some(tls) => {
                let (mut connection, user) = tls.accept(handle, socket)?;
                serve(&mut rustls::Stream::new(&mut connection, &mut socket), user)
            }
            None => serve(&mut socket, User::of(beneath, peer.ip())),
        }
    });
    Ok((run, address))
}
