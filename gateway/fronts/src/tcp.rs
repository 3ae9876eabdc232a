//! What the two TCP fronts share: a thread for each client, and how a request fails.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use crateway::{Board, Gateway, Job};
use crateway_core::config::FrontConfig;
use socket2::{SockRef, TcpKeepalive};

use crate::log::Complaints;
use crate::{Run, bad_setting};

const MAX_CLIENTS: usize = 256;
/// Well inside the 2 s after which LiteX's client makes up a zero.
const DEADLINE: Duration = Duration::from_millis(1500);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// A client's host that vanishes sends no FIN.
const KEEPALIVE: Duration = Duration::from_secs(120);

pub struct Client {
    stream: BufReader<TcpStream>,
    pub gateway: Gateway,
    pub board: Board,
    pub is_greeted: bool,
}

impl Client {
    /// False if the client has closed the connection between two requests.
    pub fn has_request(&mut self) -> bool {
        io::BufRead::fill_buf(&mut self.stream).is_ok_and(|bytes| !bytes.is_empty())
    }

    pub fn read<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.stream.read_exact(&mut bytes).context("the request is cut short")?;
        Ok(bytes)
    }

    pub fn read_words(&mut self, count: u8) -> Result<Vec<u32>> {
        (0..count).map(|_| self.read().map(u32::from_be_bytes)).collect()
    }

    /// In one piece, as the clients expect.
    pub fn write(&mut self, head: &[u8], words: &[u32]) -> Result<()> {
        let bytes: Vec<_> = head.iter().copied().chain(words.iter().flat_map(|word| word.to_be_bytes())).collect();
        Ok(self.stream.get_mut().write_all(&bytes)?)
    }

    pub fn local_address(&self) -> io::Result<SocketAddr> {
        self.stream.get_ref().local_addr()
    }

    pub fn job(&self) -> Job<'static> {
        let mut job = Job::new(&self.board);
        job.timeout(DEADLINE);
        job
    }
}

pub fn bind(config: &FrontConfig, board: Board, gateway: Gateway, serve: fn(&mut Client) -> Result<()>) -> Result<Run> {
    if !matches!(board.protocol(), "etherbone" | "litex") {
        return Err(bad_setting("this kind of front needs an etherbone:// or litex:// board"));
    }
    let address: SocketAddr = config.listen.parse().map_err(|_| bad_setting("listen must be ADDRESS:PORT"))?;
    let (listener, is_greeted) =
        (TcpListener::bind(address).context("cannot listen")?, config.greeting.unwrap_or(true));
    let complaints = Arc::new(Mutex::new(Complaints::new()));
    let admit = move |stream: TcpStream| {
        // Neither stream can carry an error. After an orderly close, LiteX's client returns zeros as
        // if they were data; only a reset makes it raise.
        SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        stream.set_nodelay(true)?;
        anyhow::ensure!(Arc::strong_count(&complaints) <= MAX_CLIENTS, "the limit of {MAX_CLIENTS} clients is reached");
        let mut client =
            Client { stream: BufReader::new(stream), gateway: gateway.try_clone()?, board: board.clone(), is_greeted };
        let complaints = complaints.clone();
        thread::Builder::new().name("crateway-front".to_owned()).spawn(move || match serve(&mut client) {
            Ok(()) => _ = SockRef::from(client.stream.get_ref()).set_linger(None),
            Err(error) => complaints
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .warn(&client.board, format_args!("reset a client's connection: {error:#}")),
        })?;
        Ok(())
    };
    Ok(Box::new(move || {
        for stream in listener.incoming() {
            if let Err(error) = stream.map_err(anyhow::Error::from).and_then(&admit) {
                tracing::warn!(%address, "turned a client away: {error:#}");
                thread::sleep(ACCEPT_PAUSE);
            }
        }
    }))
}
