//! The two kinds of client, behind one interface, so that every contender gets the same workloads.

use std::collections::VecDeque;
use std::net::SocketAddrV4;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use crateway::{Board, Gateway, Job, Step};
use crateway_os::{Poller, Trigger};
use rustc_hash::FxHashMap;

use super::responder::word_at;
use crate::hub_client::{HubClient, chunk, packet};
use crateway_emulator::bus::map;

/// As uHAL does by default: packets of at most 1400 bytes, three to a chunk, 60 ahead.
const READ_WORDS_PER_PACKET: usize = 344;
const WRITE_WORDS_PER_PACKET: usize = 343;
const PACKETS_PER_CHUNK: usize = 3;
const CHUNKS_AHEAD: usize = 20;
const BLOCK_WORDS: u32 = map::RAM_WORDS;
pub const BLOCK_BYTES: f64 = 4.0 * BLOCK_WORDS as f64;

/// What a workload asks of one board.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Word,
    BlockRead,
    BlockWrite,
    /// Of so many words, for a link on which a whole block would take too long.
    ShortRead(u32),
    ShortWrite(u32),
    /// One word of a real board, whose value is not known.
    WordAt(u32),
}

/// An address, and the words to write there or to expect.
type Content = (u32, Option<Vec<u32>>);

impl Request {
    fn is_write(self) -> bool {
        matches!(self, Request::BlockWrite | Request::ShortWrite(_))
    }

    fn content(self, board: SocketAddrV4) -> Content {
        let words = |count| Some((map::RAM..map::RAM + count).map(|address| word_at(board, address)).collect());
        match self {
            Request::Word => (map::RAM, words(1)),
            Request::BlockRead | Request::BlockWrite => (map::RAM, words(BLOCK_WORDS)),
            Request::ShortRead(count) | Request::ShortWrite(count) => (map::RAM, words(count)),
            Request::WordAt(address) => (address, None),
        }
    }
}

/// Repeats one request on a number of slots, each a board.
pub trait Driver: Send {
    fn start(&mut self, slot: usize) -> Result<()>;

    /// The slot of the next request to end, with its reply verified. None after `timeout`.
    fn finish(&mut self, timeout: Option<Duration>) -> Result<Option<usize>>;

    fn round_trip(&mut self, slot: usize) -> Result<()> {
        self.start(slot)?;
        self.finish(None)?.map(drop).context("no reply")
    }
}

/// The way by which a workload reaches a hub.
#[derive(Clone, Debug)]
pub enum Front {
    /// With how long the client spins for a report; None leaves the default.
    Queue(PathBuf, Option<Duration>),
    Port(SocketAddrV4),
    /// Whole jobs, to the gateway at this address.
    Remote(SocketAddrV4),
}

impl Front {
    pub fn driver(&self, boards: impl IntoIterator<Item = SocketAddrV4>, request: Request) -> Result<Box<dyn Driver>> {
        let (gateway, via) = match self {
            Front::Port(hub) => {
                return Ok(Box::new(PortDriver::new(boards.into_iter().map(|board| (*hub, board)), request)?));
            }
            Front::Remote(hub) => (Gateway::for_other_hosts()?, format!("?via={hub}")),
            Front::Queue(socket, spin) => {
                let mut gateway = Gateway::connect_to(socket)?;
                if let Some(spin) = *spin {
                    gateway.set_spin(spin);
                }
                (gateway, String::new())
            }
        };
        let board = |address| Ok((Board::new(&format!("ipbusudp-2.0://{address}{via}"))?, request.content(address)));
        Ok(Box::new(QueueDriver::new(gateway, boards.into_iter().map(board).collect::<Result<_>>()?, request)?))
    }

    /// For a client that shares its core with the emulator, and so must not spin.
    pub fn blocking(&self) -> Front {
        match self {
            Front::Queue(socket, _) => Front::Queue(socket.clone(), Some(Duration::ZERO)),
            _ => self.clone(),
        }
    }
}

/// Drives a workload through the job queue.
pub struct QueueDriver {
    gateway: Gateway,
    slots: Vec<(Job<'static>, Step, Option<Vec<u32>>)>,
    open: FxHashMap<crateway::Ticket, usize>,
}

impl QueueDriver {
    pub fn new(gateway: Gateway, boards: Vec<(Board, Content)>, request: Request) -> Result<QueueDriver> {
        let slot = |(board, (address, words)): (Board, Content)| {
            let mut job = Job::new(&board);
            let address = u64::from(address);
            Ok(match words {
                Some(words) if request.is_write() => (job.write_block(address, words)?, job, None),
                _ => (job.read_block(address, words.as_ref().map_or(1, Vec::len))?, job, words),
            })
            .map(|(step, job, expected)| (job, step, expected))
        };
        Ok(QueueDriver {
            gateway,
            slots: boards.into_iter().map(slot).collect::<Result<_>>()?,
            open: FxHashMap::default(),
        })
    }
}

impl Driver for QueueDriver {
    fn start(&mut self, slot: usize) -> Result<()> {
        self.open.insert(self.gateway.submit(&self.slots[slot].0)?, slot);
        Ok(())
    }

    fn finish(&mut self, timeout: Option<Duration>) -> Result<Option<usize>> {
        let Some(report) = self.gateway.wait(timeout) else {
            timeout.filter(|_| self.open.is_empty()).into_iter().for_each(std::thread::sleep);
            return Ok(None);
        };
        let slot = self.open.remove(&report.ticket()).context("a report came twice")?;
        let report = report.into_result()?;
        let (_, step, expected) = &self.slots[slot];
        ensure!(
            expected.as_ref().is_none_or(|expected| report.words(*step) == expected),
            "wrong data from {}",
            report.board()
        );
        Ok(Some(slot))
    }
}

struct Connection {
    client: HubClient,
    board: SocketAddrV4,
    chunks: Vec<Vec<u8>>,
    expected: Option<Vec<u32>>,
    /// Counted in chunks since the start.
    wanted: usize,
    sent: usize,
    received: usize,
    words_seen: usize,
}

impl Connection {
    fn new(hub: SocketAddrV4, board: SocketAddrV4, request: Request) -> Result<Connection> {
        let (address, words) = request.content(board);
        let is_write = request.is_write();
        let size = if is_write { WRITE_WORDS_PER_PACKET } else { READ_WORDS_PER_PACKET };
        let parts = (address..=u32::MAX).step_by(size).zip(words.as_deref().unwrap_or(&[0]).chunks(size));
        let packets: Vec<_> = parts
            .map(|(at, part)| if is_write { packet::write(at, part) } else { packet::read(at, part.len() as u32) })
            .collect();
        let chunks = packets
            .chunks(PACKETS_PER_CHUNK)
            .map(|packets| chunk(packets.iter().map(|packet| (board, &packet[..]))))
            .collect();
        let client = HubClient::connect(hub)?;
        let expected = if is_write { Some(Vec::new()) } else { words };
        Ok(Connection { client, board, chunks, expected, wanted: 0, sent: 0, received: 0, words_seen: 0 })
    }

    fn send_ahead(&mut self) -> Result<()> {
        while self.sent < self.wanted.min(self.received + CHUNKS_AHEAD) {
            self.client.send(&self.chunks[self.sent % self.chunks.len()])?;
            self.sent += 1;
        }
        Ok(())
    }

    /// True if this chunk ends a request.
    fn receive(&mut self) -> Result<bool> {
        for reply in self.client.receive()? {
            let data = reply.data().with_context(|| format!("{} failed, with hub code {}", self.board, reply.code))?;
            let is_right = self.expected.as_ref().is_none_or(|expected| expected[self.words_seen..].starts_with(&data));
            ensure!(is_right && reply.board == self.board, "wrong data from {}", self.board);
            self.words_seen += data.len();
        }
        self.received += 1;
        self.send_ahead()?;
        let is_end = self.received.is_multiple_of(self.chunks.len());
        let words = if is_end { std::mem::take(&mut self.words_seen) } else { return Ok(false) };
        ensure!(
            self.expected.as_ref().is_none_or(|expected| expected.len() == words),
            "too little data from {}",
            self.board
        );
        Ok(true)
    }
}

/// One connection for each slot, as uHAL has one for each device.
pub struct PortDriver {
    connections: Vec<Connection>,
    poller: Poller,
    is_polled: bool,
    readable: VecDeque<usize>,
}

impl PortDriver {
    /// Takes each board with its hub.
    pub fn new(boards: impl Iterator<Item = (SocketAddrV4, SocketAddrV4)>, request: Request) -> Result<PortDriver> {
        let connections = boards.map(|(hub, board)| Connection::new(hub, board, request)).collect::<Result<_>>()?;
        Ok(PortDriver { connections, poller: Poller::new()?, is_polled: false, readable: VecDeque::new() })
    }

    fn next_readable(&mut self, timeout: Option<Duration>) -> Result<Option<usize>> {
        if self.connections.len() == 1 && timeout.is_none() && !self.is_polled {
            return Ok(Some(0));
        }
        if !std::mem::replace(&mut self.is_polled, true) {
            let streams = (0..).zip(self.connections.iter().map(|connection| connection.client.stream()));
            for (slot, stream) in streams {
                self.poller.add(stream, slot, Trigger::Readable)?;
            }
        }
        if self.readable.is_empty() {
            let events = self.poller.wait(timeout.or(Some(Duration::from_secs(20))));
            self.readable.extend((0..events).map(|index| self.poller.event(index).0 as usize));
        }
        Ok(self.readable.pop_front())
    }
}

impl Driver for PortDriver {
    fn start(&mut self, slot: usize) -> Result<()> {
        let connection = &mut self.connections[slot];
        connection.wanted += connection.chunks.len();
        connection.send_ahead()
    }

    fn finish(&mut self, timeout: Option<Duration>) -> Result<Option<usize>> {
        while let Some(slot) = self.next_readable(timeout)? {
            let is_end = self.connections[slot].receive()?;
            if self.is_polled && self.connections[slot].client.has_buffered() {
                self.readable.push_front(slot);
            }
            if is_end {
                return Ok(Some(slot));
            }
        }
        Ok(None)
    }
}
