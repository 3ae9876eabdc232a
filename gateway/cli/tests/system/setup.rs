//! A gateway process, a rack of boards, and the network between them.

use std::fs::{self, File};
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use crateway::{Board, Cause, Error, Failure, Gateway, Outcome};
use crateway_core::status::Status;
use crateway_emulator::ipbus2::Build;
use crateway_emulator::rack::{self, Direction, Faults, Rack, RunningRack};
use crateway_proto::net::UDP_FRAME_HEADER_BYTES;
use crateway_rig::hub_client::HubClient;
use crateway_rig::network::{self, BOARD_INTERFACE, Bridge, GATEWAY_INTERFACE, Namespace, Network, Shape};
use crateway_rig::process::Child;
use tempfile::TempDir;

pub const CRATEWAY: &str = env!("CARGO_BIN_EXE_crateway");

/// Says that a test is skipped, unless `.ci/run` has made every test compulsory.
pub fn can_run(condition: bool, need: &str) -> bool {
    if !condition {
        assert!(std::env::var_os("CRATEWAY_REQUIRE_ALL").is_none(), "this test needs {need}");
        say_skipped(need);
    }
    condition
}

pub fn say_skipped(need: &str) {
    let name = std::thread::current().name().unwrap_or_default().to_owned();
    #[expect(clippy::explicit_write, reason = "the test harness would hide eprintln")]
    writeln!(std::io::stderr(), "SKIPPED all or part of {name}: it needs {need}").unwrap();
}

pub fn has_root() -> bool {
    can_run(rustix::process::geteuid().is_root(), "root")
}

pub fn has_tool(name: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    can_run(std::env::split_paths(&path).any(|folder| folder.join(name).exists()), name)
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// A script of `tests/peers`, run with the real clients that `make test` installs.
pub fn peer(script: &str) -> Option<Command> {
    let python = in_repository("target/venv/bin/python");
    let mut command = Command::new(&python);
    command.arg(in_repository("gateway/cli/tests/peers").join(script));
    can_run(python.exists(), "the Python clients that `make test` installs").then_some(command)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Xdp,
    /// Kernel sockets over the same veth network.
    Socket,
    Loopback,
}

/// Kernel sockets, and with root AF_XDP.
pub fn links() -> Vec<Link> {
    if has_root() { vec![Link::Xdp, Link::Loopback] } else { vec![Link::Loopback] }
}

/// Loopback addresses and a port that no other test of this run uses.
fn fresh_loopback() -> SocketAddrV4 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let block = NEXT.fetch_add(1, Ordering::Relaxed);
    SocketAddrV4::new(
        Ipv4Addr::from_bits(0x7f01_0001 + (block << 11)),
        20_000 + ((std::process::id() * 200 + block) % 10_000) as u16,
    )
}

#[derive(Clone)]
pub struct Options {
    pub link: Link,
    pub boards: usize,
    pub build: Build,
    pub faults: Faults,
    pub queues: usize,
    pub workers: usize,
    pub mtu: usize,
    pub config: String,
    /// Puts a switch port between the gateway and the boards. Not on loopback.
    pub shape: Option<Shape>,
}

impl Link {
    pub fn options(self) -> Options {
        Options {
            link: self,
            boards: 2,
            build: Build::default(),
            faults: Faults::default(),
            queues: 1,
            workers: 1,
            mtu: 1500,
            config: String::new(),
            shape: None,
        }
    }

    pub fn start(self) -> Setup {
        self.options().start()
    }
}

impl Options {
    pub fn start(self) -> Setup {
        let count = self.boards;
        let build = self.build;
        self.start_with(|first| Rack::ipbus2(first, count, build))
    }

    pub fn start_with(self, make_rack: impl FnOnce(SocketAddrV4) -> Rack) -> Setup {
        crateway_os::raise_descriptor_limit();
        let network = (self.link != Link::Loopback).then(|| Network::create(self.queues, self.mtu).unwrap());
        let bridge = self.shape.zip(network.as_ref()).map(|(shape, network)| {
            let bridge = Bridge::insert(network, self.queues).unwrap();
            bridge.shape(shape).unwrap();
            bridge
        });
        let first = if network.is_some() { network::FIRST_BOARD } else { fresh_loopback() };
        let mut rack = make_rack(first);
        rack.set_faults(self.faults);
        let home = network.as_ref().map(|_| Namespace::current().unwrap());
        let rack = match &network {
            Some(network) => {
                network.gateway.enter().unwrap();
                network.boards.run(|| RunningRack::on_interface(rack, BOARD_INTERFACE))
            }
            None => RunningRack::on_sockets(rack),
        };
        let daemon = Daemon::start(&self);
        Setup { daemon, rack: rack.unwrap(), first, options: self, network, bridge, home }
    }
}

pub struct Daemon {
    pub child: Child,
    pub ready: String,
    pub hub: SocketAddrV4,
    pub folder: TempDir,
}

impl Daemon {
    pub fn start(options: &Options) -> Daemon {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("gateway.toml"), &options.config).unwrap();
        let (child, ready, hub) = Daemon::spawn(options, folder.path(), "127.0.0.1:0", &[]);
        Daemon { child, ready, hub, folder }
    }

    fn spawn(options: &Options, folder: &Path, listen: &str, flags: &[&str]) -> (Child, String, SocketAddrV4) {
        let mut command = Command::new(CRATEWAY);
        command.current_dir(folder).args([
            "serve",
            "--config",
            "gateway.toml",
            "--socket",
            "jobs.sock",
            "--listen",
            listen,
        ]);
        command.args(["--workers", &options.workers.to_string()]).args(flags);
        match options.link {
            Link::Xdp => command.args(["--interface", GATEWAY_INTERFACE, "--link", "xdp"]),
            Link::Socket => command.args(["--interface", GATEWAY_INTERFACE, "--link", "socket"]),
            Link::Loopback => &mut command,
        };
        command.stderr(File::options().create(true).append(true).open(folder.join("log")).unwrap());
        let (child, ready) = Child::spawn_ready(&mut command)
            .unwrap_or_else(|error| panic!("{error}\n{}", fs::read_to_string(folder.join("log")).unwrap()));
        let hub = address_in(&ready, "listen");
        (child, ready, hub)
    }

    /// After the process has ended: the same again, on the same port and socket.
    pub fn restart(&mut self, options: &Options) {
        (self.child, self.ready, self.hub) = Daemon::spawn(options, self.folder.path(), &self.hub.to_string(), &[]);
    }

    /// With `serve --replace`.
    pub fn replace(&mut self, options: &Options) {
        let (successor, ready, _) = Daemon::spawn(options, self.folder.path(), &self.hub.to_string(), &["--replace"]);
        assert!(self.child.wait(Duration::from_secs(20)).unwrap().success());
        (self.child, self.ready) = (successor, ready);
    }

    /// Stops it, and starts it with another configuration in the same folder.
    pub fn reconfigure(&mut self, options: &Options, config: &str) {
        self.child.signal(rustix::process::Signal::TERM);
        assert!(self.child.wait(Duration::from_secs(20)).unwrap().success());
        fs::write(self.folder.path().join("gateway.toml"), config).unwrap();
        self.restart(options);
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.path().join("jobs.sock")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    pub fn client(&self) -> Gateway {
        Gateway::connect_to(self.socket()).unwrap()
    }

    pub fn status(&self) -> Status {
        serde_json::from_str(&self.client().status_json().unwrap()).unwrap()
    }
}

/// From a gateway's `ready` line.
pub fn address_in(ready: &str, port: &str) -> SocketAddrV4 {
    ready.split(' ').find_map(|field| field.strip_prefix(port)?.strip_prefix('=')).unwrap().parse().unwrap()
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}\n{}", self.ready, self.log().lines().take(30).collect::<Vec<_>>().join("\n"));
        }
    }
}

/// While it lives, the test's thread is in the gateway's network namespace.
pub struct Setup {
    pub daemon: Daemon,
    pub rack: RunningRack,
    pub first: SocketAddrV4,
    pub options: Options,
    pub network: Option<Network>,
    pub bridge: Option<Bridge>,
    home: Option<Namespace>,
}

impl Drop for Setup {
    fn drop(&mut self) {
        self.home.iter().for_each(|home| home.enter().unwrap());
    }
}

impl Setup {
    pub fn address(&self, board: usize) -> SocketAddrV4 {
        rack::addresses(self.first, board + 1).last().unwrap()
    }

    pub fn uri(&self, board: usize) -> String {
        format!("ipbusudp-2.0://{}", self.address(board))
    }

    pub fn board(&self, board: usize) -> Board {
        Board::new(&self.uri(board)).unwrap()
    }

    pub fn client(&self) -> Gateway {
        self.daemon.client()
    }

    /// The URI for a client on another host.
    pub fn via(&self, uri: &str) -> String {
        format!("{uri}?via={}", self.daemon.hub)
    }

    pub fn far_board(&self, board: usize) -> Board {
        Board::new(&self.via(&self.uri(board))).unwrap()
    }

    pub fn hub(&self) -> HubClient {
        HubClient::connect(self.daemon.hub).unwrap()
    }

    /// What the board really holds, without going through the gateway.
    pub fn peek(&self, board: usize, address: u32) -> u32 {
        self.rack.with(|rack| rack.bus(board).peek(address)).unwrap()
    }

    pub fn poke(&self, board: usize, address: u32, value: u32) {
        self.rack.with(|rack| rack.bus(board).write(address, value)).unwrap();
    }

    /// Drops the datagrams of board 0 for which `condition` holds.
    pub fn drop_when(&self, mut condition: impl FnMut(Direction, &[u8]) -> bool + Send + 'static) {
        let tamper = move |board, direction, frame: &mut Vec<u8>| {
            board != 0 || frame[12..14] != [8, 0] || !condition(direction, &frame[UDP_FRAME_HEADER_BYTES..])
        };
        self.rack.with(|rack| rack.set_tamper(Some(Box::new(tamper))));
    }

    pub fn stop_tampering(&self) {
        self.rack.with(|rack| rack.set_tamper(None));
    }

    /// Summed over all boards.
    pub fn counter(&self, name: &str) -> u64 {
        self.daemon.status().boards.iter().map(|board| board.counters[named(name)]).sum()
    }

    #[track_caller]
    pub fn expect_log(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), || self.daemon.log().contains(text));
    }

    pub fn reconfigure(&mut self, config: &str) {
        self.daemon.reconfigure(&self.options, config);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.daemon.folder.path().join(name)
    }

    /// Starts a program with its output in the files NAME.out and NAME.err.
    pub fn spawn(&self, name: &str, command: &mut Command) -> Child {
        let [out, err] = ["out", "err"].map(|kind| File::create(self.path(&format!("{name}.{kind}"))).unwrap());
        Child::spawn(command.stdout(out).stderr(err)).unwrap()
    }

    pub fn read_file(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// A TCP port on loopback that is free just now.
    pub fn free_port(&self) -> SocketAddrV4 {
        let ip = if self.network.is_some() { Ipv4Addr::LOCALHOST } else { *self.first.ip() };
        SocketAddrV4::new(ip, std::net::TcpListener::bind((ip, 0)).unwrap().local_addr().unwrap().port())
    }

    pub fn write_file(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.daemon.folder.path().join(name), content).unwrap();
    }

    /// Puts files of `tests/inputs` into the daemon's folder.
    pub fn copy_inputs(&self) {
        for file in fs::read_dir(in_repository("gateway/cli/tests/inputs")).unwrap().flatten() {
            fs::copy(file.path(), self.daemon.folder.path().join(file.file_name())).unwrap();
        }
    }

    /// `crateway` with these arguments, in the daemon's folder and on its socket.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = crateway(self.daemon.folder.path(), arguments);
        command.env("CRATEWAY_SOCKET", self.daemon.socket());
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        Ran::of(&mut self.command(arguments))
    }
}

/// A client on a host without a gateway.
pub fn from_afar() -> Gateway {
    Gateway::for_other_hosts().unwrap()
}

pub fn crateway(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(CRATEWAY);
    command.current_dir(folder).env_remove("CRATEWAY_SOCKET").args(arguments.split_whitespace());
    command
}

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Ran {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ran { code: output.status.code().unwrap_or(-1), out: text(output.stdout), err: text(output.stderr) }
    }

    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, 0, "{self:#?}");
        self.out
    }

    #[track_caller]
    pub fn fails(&self, code: i32, words: &[&str]) {
        assert_eq!(self.code, code, "{self:#?}");
        for word in words {
            assert!(self.err.contains(word) || self.out.contains(word), "no {word:?} in {self:#?}");
        }
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("{self:#?}"))
    }
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(20), "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[track_caller]
pub fn failure<T: std::fmt::Debug>(result: Result<T, Error>) -> Failure {
    match result {
        Err(Error::Job(failure)) => *failure,
        other => panic!("expected a failed job, not {other:?}"),
    }
}

#[track_caller]
pub fn verdict<T: std::fmt::Debug>(result: Result<T, Error>) -> (Outcome, Cause) {
    let failure = failure(result);
    (failure.outcome, failure.cause.unwrap())
}

/// An IPbus 2.0 control packet, in either byte order.
pub fn is_control(payload: &[u8]) -> bool {
    matches!(payload, [0x20, _, _, 0xf0, ..] | [0xf0, _, _, 0x20, ..])
}

pub fn pattern(count: usize, seed: u32) -> Vec<u32> {
    (0..count as u32).map(|index| (index ^ seed << 20).wrapping_mul(0x9e37_79b9)).collect()
}

/// A counter, or a cause of drops, by the name that users see in JSON.
pub fn named<T: serde::de::DeserializeOwned>(name: &str) -> T {
    serde_json::from_value(name.into()).unwrap()
}
