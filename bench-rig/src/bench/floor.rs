//! The floor: a bare AF_XDP loop against the responder, with no gateway and no client in it.

use std::net::{SocketAddrV4, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crateway_bpf::{Filter, Mode};
use crateway_core::link::xsk::Xsk;
use crateway_os::BATCH;
use crateway_proto::net::{Mac, UdpFrameHeader};
use crateway_proto::words::ByteOrder;
use zerocopy::IntoBytes;

use super::driver::Driver;
use super::responder::{FIRST_BOARD, ROUTER_MAC, word_at};
use crate::network::{GATEWAY_ADDRESS, GATEWAY_INTERFACE};
use crateway_emulator::bus::map;
use crateway_emulator::rack;

/// A bare AF_XDP socket with no gateway in it: the best that this machine can do.
pub struct Floor {
    socket: Xsk,
    _filter: Filter,
    _port: UdpSocket,
    /// For each board, its request's headers and next packet id.
    boards: Vec<(UdpFrameHeader, u32)>,
    /// What follows the packet header: a read of one word, or of a full packet.
    transactions: Vec<u32>,
    staged: usize,
    answered: Vec<usize>,
}

impl Floor {
    pub fn open(boards: usize) -> Result<Floor> {
        let port = UdpSocket::bind((GATEWAY_ADDRESS, 0))?;
        port.set_read_timeout(Some(Duration::from_secs(5)))?;
        let local = SocketAddrV4::new(GATEWAY_ADDRESS, port.local_addr()?.port());
        let router: Mac = ROUTER_MAC.parse().map_err(anyhow::Error::msg)?;
        let open = |board| {
            let mut status = crateway_proto::ipbus2::wire::STATUS_REQUEST;
            port.send_to(&status, board).and_then(|_| port.recv(&mut status))?;
            let id = u16::from_be_bytes([status[13], status[14]]);
            Ok((UdpFrameHeader::new(Mac::from_bits(2 << 40).at(local), router.at(board), 12), id.into()))
        };
        let boards = rack::addresses(FIRST_BOARD, boards).map(open).collect::<Result<_>>()?;
        let filter = Filter::attach(
            crateway_os::interface_index(GATEWAY_INTERFACE)?,
            1,
            Mode::Native,
            crateway_bpf::Frames::Plain,
        )?;
        let socket = Xsk::bind(GATEWAY_INTERFACE, 0, crateway_core::status::LinkMode::XdpCopy, 1500)?;
        filter.add_socket(0, socket.as_fd()).and_then(|()| filter.claim_port(local))?;
        Ok(Floor {
            socket,
            _filter: filter,
            _port: port,
            boards,
            transactions: vec![0x2000_010f, map::RAM],
            staged: 0,
            answered: Vec::new(),
        })
    }
}

impl Floor {
    pub const FULL_PACKET_BYTES: f64 = 4.0 * 365.0;

    /// From now on, each request reads a full packet. Only its first word is checked.
    pub fn read_full_packets(&mut self) {
        self.transactions = vec![0x2000_ff0f, map::RAM, 0x2001_6e0f, map::RAM + 255];
        for (header, _) in &mut self.boards {
            header.set_payload_length(20);
        }
    }
}

impl Floor {
    /// Gives a client's packet the board's next id, and stages it.
    pub fn stage_packet(&mut self, slot: usize, packet: &mut [u8]) -> Result<()> {
        let (header, id) = &mut self.boards[slot];
        ensure!(self.socket.has_room(), "the transmit ring is stuck");
        packet[1..3].copy_from_slice(&(*id as u16).to_le_bytes());
        *id = *id % 0xffff + 1;
        header.set_payload_length(packet.len());
        self.socket.stage(header.as_bytes(), packet);
        Ok(())
    }

    /// Sends what is staged, and passes on each reply that has come, with its board.
    pub fn exchange(&mut self, mut take: impl FnMut(SocketAddrV4, &[u8])) -> Result<()> {
        self.socket.flush()?;
        let mut deliver = |frame: &[u8]| {
            if let Some((header, rest)) = UdpFrameHeader::split(frame)
                && let Ok(payload) = header.checked_payload(rest)
            {
                take(header.source(), payload);
            }
        };
        while self.socket.receive(&mut deliver) > 0 {}
        Ok(())
    }
}

pub fn slot_of(board: SocketAddrV4) -> usize {
    (board.ip().to_bits() - FIRST_BOARD.ip().to_bits()) as usize
}

impl Driver for Floor {
    fn start(&mut self, slot: usize) -> Result<()> {
        let (header, id) = &mut self.boards[slot];
        ensure!(self.socket.has_room(), "the transmit ring is stuck");
        let mut packet = [0x2000_00f0 | *id << 8; 5];
        packet[1..][..self.transactions.len()].copy_from_slice(&self.transactions);
        self.socket.stage(header.as_bytes(), packet[..=self.transactions.len()].as_bytes());
        *id = *id % 0xffff + 1;
        self.staged += 1;
        if self.staged == BATCH {
            self.staged = 0;
            self.socket.flush()?;
        }
        Ok(())
    }

    fn finish(&mut self, _timeout: Option<Duration>) -> Result<Option<usize>> {
        let mut is_right = true;
        let mut began = None;
        while self.answered.is_empty() {
            if self.socket.receive(|frame| match check(frame) {
                Some(slot) => self.answered.push(slot),
                None => is_right = false,
            }) == 0
            {
                if std::mem::take(&mut self.staged) == 0 {
                    ensure!(began.get_or_insert_with(Instant::now).elapsed() < Duration::from_secs(5), "no reply");
                }
                self.socket.flush()?;
            }
            ensure!(is_right, "wrong data from the responder");
        }
        self.answered.pop().map(Some).context("no reply")
    }
}

/// The board's number, if its reply is right.
fn check(frame: &[u8]) -> Option<usize> {
    let (header, payload) = UdpFrameHeader::split(frame)?;
    let is_right = ByteOrder::Little.get(payload, 2)? == word_at(header.source(), map::RAM);
    is_right.then(|| slot_of(header.source()))
}
