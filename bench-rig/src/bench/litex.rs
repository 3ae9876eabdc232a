//! Workloads for a LiteX board, with LiteX's own `litex_server` as the rival.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddrV4, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use crateway::{Board, Gateway};

use super::driver::{Driver, QueueDriver, Request};
use super::hubs::{self, Cores};
use super::load;
use super::results::Metric;
use super::workloads::Figures;
use crate::network::{BOARD_INTERFACE, FIRST_BOARD, Network};
use crate::process::Child;
use crateway_emulator::liteeth::LiteEth;
use crateway_emulator::rack::{Rack, RunningRack};

pub const LITEX_SERVER: &str = "litex_server";
pub const LITEX_FRONT: &str = "litex front, AF_XDP";
pub const LITEX_WORD: Metric = Metric { boards: "LiteX emulator", name: "one LiteX word, p50", unit: "µs" };
pub const LITEX_READ: Metric = Metric { name: "a long LiteX read, one word a packet", unit: "MB/s", ..LITEX_WORD };

const LISTEN: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::LOCALHOST, 1234);
const BOARD: SocketAddrV4 = SocketAddrV4::new(*FIRST_BOARD.ip(), 1234);
/// The most that one request of `RemoteClient` can ask for.
const WORDS_PER_REQUEST: usize = 255;

/// One emulated board, and what it holds from address 0 up.
pub struct Litex {
    _rack: RunningRack,
    words: Vec<u32>,
    duration: Duration,
}

impl Litex {
    pub fn start(network: &Network, words: usize, duration: Duration) -> Result<Litex> {
        let words: Vec<_> = (0..words).map(|_| fastrand::u32(..)).collect();
        let mut rack = Rack::default().with_datagrams(BOARD, 1, || LiteEth::new(Default::default()));
        let is_filled = (0..).zip(&words).all(|(address, &word)| rack.bus(0).write(address, word).is_ok());
        ensure!(is_filled, "the emulator lacks its RAM");
        Ok(Litex { _rack: network.boards.run(|| RunningRack::on_interface(rack, BOARD_INTERFACE))?, words, duration })
    }

    /// The gateway's configuration. `litex_server` reads one word a packet, so it does too.
    pub fn write_config(folder: &Path) -> Result<PathBuf> {
        let file = folder.join("litex.toml");
        let board = format!("[[board]]\nmatch = '{}'\nburst = 1", BOARD.ip());
        fs::write(
            &file,
            format!("{board}\n[[front]]\nkind = 'litex'\nboard = 'litex://{BOARD}'\nlisten = '{LISTEN}'"),
        )?;
        Ok(file)
    }

    fn measure(&self, driver: impl Fn(&[u32]) -> Result<Box<dyn Driver>>) -> Result<Figures> {
        let latencies = load::closed_loop(driver(&self.words[..1])?.as_mut(), 1, self.duration)?;
        let reads_per_second = load::saturate(driver(&self.words)?.as_mut(), 1, |_| true)?;
        let megabytes = 4.0 * self.words.len() as f64 / 1e6;
        Ok(vec![(LITEX_WORD, latencies.micros_at(0.5)), (LITEX_READ, reads_per_second * megabytes)])
    }

    pub fn through_queue(&self, socket: &Path) -> Result<Figures> {
        self.measure(|words| {
            let mut gateway = Gateway::connect_to(socket)?;
            let board = Board::new(&format!("litex://{BOARD}"))?;
            gateway.set_spin(Duration::ZERO);
            Ok(Box::new(QueueDriver::new(gateway, vec![(board, (0, Some(words.to_vec())))], Request::BlockRead)?))
        })
    }

    pub fn through_port(&self) -> Result<Figures> {
        self.measure(|words| Ok(Box::new(StreamDriver::connect(words)?)))
    }

    pub fn through_litex_server(&self, cores: Cores, python: &Path) -> Result<Figures> {
        let mut command = Command::new(python);
        command.args(["-m", "litex.tools.litex_server", "--udp", "--udp-ip", &BOARD.ip().to_string()]);
        command.args(["--bind-ip", &LISTEN.ip().to_string()]).stdout(Stdio::null()).stderr(Stdio::null());
        let mut server = cores.on(&[cores.hub], || Child::spawn(&mut command))?;
        // It greets before it looks at the stream, and a thread that cannot greet ends.
        hubs::wait_for_port(&mut server, LISTEN)?.read(&mut [0; 128]).map(drop)?;
        self.through_port()
    }
}

/// Sends the bytes that `RemoteClient` sends, without the time that Python takes over them.
struct StreamDriver {
    stream: TcpStream,
    /// Requests, each with the words that must end its reply.
    exchanges: Vec<(Vec<u8>, Vec<u8>)>,
}

impl StreamDriver {
    const REPLY_HEAD_BYTES: usize = 16;

    fn connect(words: &[u32]) -> Result<StreamDriver> {
        let mut stream = TcpStream::connect(LISTEN)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(20)))?;
        ensure!(stream.read(&mut [0; 128])? > 0, "the server does not greet");
        let exchange = |(first, part): (u32, &[u32])| {
            let mut request = vec![0x4e, 0x6f, 0x10, 0x44, 0, 0, 0, 0, 0, 0xf, 0, part.len() as u8, 0, 0, 0, 0];
            request.extend((first..).take(part.len()).flat_map(|index| (4 * index).to_be_bytes()));
            (request, part.iter().flat_map(|word| word.to_be_bytes()).collect())
        };
        let exchanges = (0..).step_by(WORDS_PER_REQUEST).zip(words.chunks(WORDS_PER_REQUEST)).map(exchange).collect();
        Ok(StreamDriver { stream, exchanges })
    }
}

impl Driver for StreamDriver {
    fn start(&mut self, _: usize) -> Result<()> {
        Ok(())
    }

    fn finish(&mut self, _: Option<Duration>) -> Result<Option<usize>> {
        let mut buffer = [0; Self::REPLY_HEAD_BYTES + 4 * WORDS_PER_REQUEST];
        for (request, expected) in &self.exchanges {
            let reply = &mut buffer[..Self::REPLY_HEAD_BYTES + expected.len()];
            self.stream.write_all(request)?;
            self.stream.read_exact(reply).context("no reply")?;
            ensure!(reply.ends_with(expected), "wrong data from {BOARD}");
        }
        Ok(Some(0))
    }
}
