//! The port's floor: a bare TCP server joined to the bare AF_XDP loop. It spins, checks nothing and repairs nothing,
//! and serves one connection for each board.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::{SocketAddrV4, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use crateway_os::{Poller, Trigger};

use super::floor::{Floor, slot_of};
use super::hubs::{self, Cores};
use super::workloads::CRATE_BOARDS;

const LISTENER: u64 = u64::MAX;
/// As many as a board has buffers for.
const PACKETS_IN_FLIGHT: usize = 15;

struct Connection {
    stream: TcpStream,
    input: Vec<u8>,
    /// Each with its board, and whether it ends its chunk.
    unsent: VecDeque<(usize, Vec<u8>, bool)>,
    /// For each packet in flight, whether it ends its chunk.
    sent: VecDeque<bool>,
    chunk: Vec<u8>,
    /// Whole chunks.
    output: Vec<u8>,
}

impl Connection {
    fn take_chunks(&mut self) {
        let mut rest = &self.input[..];
        while let Some((length, after)) = rest.split_first_chunk()
            && let Some((mut chunk, next)) = after.split_at_checked(u32::from_be_bytes(*length) as usize)
        {
            while let Some((&[a, b, c, d, _, _, high, low], after)) = chunk.split_first_chunk() {
                let (packet, later) = after.split_at(4 * usize::from(u16::from_be_bytes([high, low])));
                self.unsent.push_back((
                    slot_of(SocketAddrV4::new([a, b, c, d].into(), 0)),
                    packet.to_vec(),
                    later.is_empty(),
                ));
                chunk = later;
            }
            rest = next;
        }
        let used = self.input.len() - rest.len();
        self.input.drain(..used);
    }

    fn add_reply(&mut self, board: SocketAddrV4, packet: &[u8]) {
        self.chunk.extend((8 + packet.len() as u32).to_be_bytes());
        self.chunk.extend(board.ip().octets());
        self.chunk.extend(board.port().to_be_bytes());
        // No error, and the packet's header without its id.
        self.chunk.extend([0, 0, 0xf0, 0, 0, 0x20]);
        self.chunk.extend_from_slice(&packet[4..]);
        if self.sent.pop_front() == Some(true) {
            self.output.extend((self.chunk.len() as u32).to_be_bytes());
            self.output.append(&mut self.chunk);
        }
    }
}

/// Serves the ControlHub port on the hub's core for as long as `act` takes. The responder must be attached.
pub fn serving<R>(cores: Cores, act: impl FnOnce() -> Result<R>) -> Result<R> {
    hubs::wait_for_free_port()?;
    let listener = TcpListener::bind(hubs::PORT)?;
    rustix::net::listen(&listener, 1024)?;
    let floor = Floor::open(CRATE_BOARDS)?;
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let server = scope.spawn(|| hubs::pin(&[cores.hub]).and_then(|()| serve(&listener, floor, &is_over)));
        let result = act();
        is_over.store(true, Ordering::Relaxed);
        server.join().expect("the server does not panic").and(result)
    })
}

fn serve(listener: &TcpListener, mut floor: Floor, is_over: &AtomicBool) -> Result<()> {
    let mut poller = Poller::new()?;
    poller.add(listener, LISTENER, Trigger::Readable)?;
    let mut connections: Vec<Connection> = Vec::new();
    let mut owners = [0; CRATE_BOARDS];
    let mut buffer = vec![0; 64 << 10];
    let mut with_news = Vec::new();
    while !is_over.load(Ordering::Relaxed) {
        for event in 0..poller.wait(Some(Duration::ZERO)) {
            let token = poller.event(event).0;
            if token == LISTENER {
                let (stream, _) = listener.accept()?;
                stream.set_nodelay(true)?;
                poller.add(&stream, connections.len() as u64, Trigger::Readable)?;
                let (input, unsent, sent, chunk, output) = Default::default();
                connections.push(Connection { stream, input, unsent, sent, chunk, output });
                continue;
            }
            let connection = &mut connections[token as usize];
            match connection.stream.read(&mut buffer) {
                Ok(length @ 1..) => connection.input.extend_from_slice(&buffer[..length]),
                _ => poller.remove(&connection.stream),
            }
            connection.take_chunks();
            with_news.push(token as usize);
        }
        for index in with_news.drain(..) {
            let connection = &mut connections[index];
            while connection.sent.len() < PACKETS_IN_FLIGHT
                && let Some((slot, mut packet, ends_chunk)) = connection.unsent.pop_front()
            {
                *owners.get_mut(slot).context("no such board")? = index;
                floor.stage_packet(slot, &mut packet)?;
                connection.sent.push_back(ends_chunk);
            }
        }
        floor.exchange(|board, packet| {
            let index = owners[slot_of(board)];
            connections[index].add_reply(board, packet);
            with_news.push(index);
        })?;
        with_news.dedup();
        for &index in &with_news {
            let Connection { stream, output, .. } = &mut connections[index];
            stream.write_all(output)?;
            output.clear();
        }
    }
    Ok(())
}
