//! The ZeroMQ interface of `e2bus_gw`: PAIR for commands and PUB for interrupts.

mod curve;
pub mod libzmq;

use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use anyhow::{Context, Result};
use crateway::{Board, Cause, Gateway, Job, Outcome, Report};
use crateway_core::Handle;

use crateway_core::status::DropCause;
use crateway_os::privileges;
use crateway_proto::e2bus::command::status;
use crateway_proto::e2bus::zmq::status::{NOT_RUN, REFUSED, UNKNOWN};
use crateway_proto::e2bus::zmq::{self as wire, Ending, Latch, Request, StatusWord};
use crateway_proto::job::Clients;

use crate::bad_setting;
use crate::listener::KEEPALIVE;
use crate::peers::Peers;
use crate::settings::ZmqSettings;
use crate::threads::{Run, Stop};

/// The longest request that its length field can describe, with room to spare.
const MAX_MESSAGE_BYTES: i64 = 128 << 10;
/// Messages that ZeroMQ queues each way. Beyond them a client that sends commands is made to wait.
const QUEUED_MESSAGES: i32 = 256;

const SUBSCRIBE_AGAIN_AFTER: Duration = Duration::from_secs(1);

const LOOK_FOR_STOP_EVERY: Duration = Duration::from_millis(500);
const MONITOR: &str = "inproc://monitor";

struct Front<'a> {
    board: Board,
    handle: &'a Handle,
    stop: &'a Stop,
    peers: Peers<'a>,
    commands: zmq::Socket,
    /// Tells of connections to `commands`.
    monitor: zmq::Socket,
    /// The descriptors of all connections, and of those that may have sent the current request.
    connections: Vec<Vec<u8>>,
    requesters: Vec<Vec<u8>>,
    /// The gateway clears the board's own latch for its other clients' sake. This one stands for it.
    latch: Latch,
    set_number: u16,
    /// Of the current request. None on a Unix socket.
    client: Option<IpAddr>,
    is_on_tcp: bool,
}

/// Commands, interrupts and authentication each get a thread, so that a long request delays neither of the others.
pub fn bind(listen: &str, config: &ZmqSettings, board: Board) -> Result<Vec<Run>> {
    if board.target().protocol.capabilities().clients != Clients::E2busGateway {
        return Err(bad_setting("an e2bus-zmq front needs an e2bus:// board"));
    }
    if config.curve_client_keys.is_some() && config.curve_secret_key.is_none() {
        return Err(bad_setting("curve_client_keys needs curve_secret_key"));
    }
    libzmq::load()?;
    let context = zmq::Context::new();
    let key = config.curve_secret_key.as_deref().map(curve::read_secret_key).transpose()?;
    // libzmq starts its threads with the first socket.
    let monitor = privileges::without(|| context.socket(zmq::PAIR))??;
    let authenticator =
        config.curve_client_keys.as_deref().map(|keys| curve::Authenticator::bind(&context, keys)).transpose()?;
    monitor.set_rcvhwm(0).and(monitor.connect(MONITOR))?;
    let open = |kind, address: &str| {
        let socket = context.socket(kind)?;
        socket.set_linger(0).and(socket.set_maxmsgsize(MAX_MESSAGE_BYTES))?;
        socket.set_rcvhwm(QUEUED_MESSAGES).and(socket.set_sndhwm(QUEUED_MESSAGES))?;
        socket.set_tcp_keepalive(1).and(socket.set_tcp_keepalive_idle(KEEPALIVE.as_secs() as i32))?;
        if let Some(key) = &key {
            socket.set_curve_server(true).and(socket.set_curve_secretkey(key)).context("this libzmq lacks CURVE")?;
        }
        if kind == zmq::PAIR {
            let events = zmq::SocketEvent::ACCEPTED.to_raw() | zmq::SocketEvent::DISCONNECTED.to_raw();
            socket.monitor(MONITOR, events.into())?;
        }
        socket.bind(address).with_context(|| format!("cannot listen on {address:?}"))?;
        anyhow::Ok(socket)
    };
    let interrupts = config.interrupts.as_deref().map(|address| open(zmq::PUB, address)).transpose()?;
    let commands = open(zmq::PAIR, listen)?;
    let name = format!("front {listen}");
    let is_on_tcp = listen.starts_with("tcp:");
    let mut runs: Vec<Run> = Vec::new();
    if let Some(authenticator) = authenticator {
        let board = board.clone();
        runs.push(Box::new(move |handle, stop| authenticator.serve(handle, &board, stop)));
    }
    if let Some(socket) = interrupts {
        let (board, name) = (board.clone(), name.clone());
        runs.push(Box::new(move |handle, stop| {
            publish(&socket, &board, Gateway::inside(handle, name.as_str())?, stop);
            Ok(())
        }));
    }
    runs.push(Box::new(move |handle, stop| {
        // A PAIR socket has one peer at a time.
        let peers = Peers::new(handle, name, 1);
        let (connections, requesters) = Default::default();
        Front {
            board,
            handle,
            stop,
            peers,
            commands,
            monitor,
            connections,
            requesters,
            latch: Latch::Clear,
            set_number: 0,
            client: None,
            is_on_tcp,
        }
        .serve();
        Ok(())
    }));
    Ok(runs)
}

/// False once the stop has come.
fn wait_for(socket: &zmq::Socket, events: zmq::PollEvents, stop: &Stop) -> bool {
    let mut watched = [zmq::PollItem::from_fd(stop.as_fd().as_raw_fd(), zmq::POLLIN), socket.as_poll_item(events)];
    zmq::poll(&mut watched, 1000) != Err(zmq::Error::ETERM) && watched[0].get_revents().is_empty()
}

fn publish(socket: &zmq::Socket, board: &Board, mut gateway: Gateway, stop: &Stop) {
    while let Err(crateway::Error::Job(failure)) = gateway.subscribe(board) {
        // After these no subscription stands, and a reload may yet change that.
        if !matches!(failure.cause, Some(Cause::NotAllowed | Cause::LimitReached | Cause::WrongProtocol)) {
            tracing::warn!(%board, "its interrupts will come once it can be opened: {failure}");
            break;
        }
        if stop.comes_within(SUBSCRIBE_AGAIN_AFTER) {
            return;
        }
    }
    gateway.set_spin(Duration::ZERO);
    while gateway.is_connected() && !stop.comes_within(Duration::ZERO) {
        let Some(first) = gateway.wait_interrupt(Some(LOOK_FOR_STOP_EVERY)) else { continue };
        let more = std::iter::from_fn(|| gateway.wait_interrupt(Some(Duration::ZERO))).take(4096);
        let lines = more.fold(first.value, |lines, interrupt| lines | interrupt.value);
        // PUB drops what a slow subscriber cannot take, and never blocks.
        let _ = socket.send(&[lines as u8][..], zmq::DONTWAIT);
    }
}

impl Front<'_> {
    /// One request at a time: none may run behind one that fails.
    fn serve(&mut self) {
        while wait_for(&self.commands, zmq::POLLIN, self.stop) {
            let message = self.commands.recv_msg(zmq::DONTWAIT);
            self.has_requester();
            let Ok(mut message) = message else { continue };
            // A second peer is ignored, and libzmq may never notice that it has left. This property is ZMQ_SRCFD.
            let source = message.gets("__fd").and_then(|descriptor| descriptor.parse::<u32>().ok());
            self.requesters.clone_from(&self.connections);
            self.requesters.retain(|descriptor| source.is_none_or(|source| *descriptor == source.to_ne_bytes()));
            // libzmq does not tell the address of a peer that speaks an old ZMTP.
            let unknown = self.is_on_tcp.then_some(Ipv6Addr::UNSPECIFIED.into());
            self.client = message.gets("Peer-Address").and_then(|address| address.parse().ok()).or(unknown);
            let mut is_multipart = false;
            while self.commands.get_rcvmore() == Ok(true) && self.commands.recv_msg(0).is_ok() {
                is_multipart = true;
            }
            let reply = self.answer(if is_multipart { &message[..message.len().min(2)] } else { &message });
            while self.has_requester()
                && self.commands.send(&reply[..], zmq::DONTWAIT) == Err(zmq::Error::EAGAIN)
                && wait_for(&self.commands, zmq::POLLOUT, self.stop)
            {}
        }
    }

    /// A reply whose client has left must not reach the next one.
    fn has_requester(&mut self) -> bool {
        while let Ok(event) = self.monitor.recv_multipart(zmq::DONTWAIT) {
            match event[0].strip_prefix(&zmq::SocketEvent::ACCEPTED.to_raw().to_ne_bytes()) {
                Some(descriptor) => self.connections.push(descriptor.to_vec()),
                None => {
                    for open in [&mut self.connections, &mut self.requesters] {
                        open.retain(|descriptor| !event[0].ends_with(descriptor));
                    }
                }
            }
        }
        !self.requesters.is_empty()
    }

    fn answer(&mut self, message: &[u8]) -> Vec<u8> {
        let (id, rest) = wire::split_id(message);
        let mut response = Vec::new();
        let (status, consumed) = match Request::parse(rest, self.latch) {
            Ok(request) if self.latch == Latch::Set && !request.clears_latch => (status::REJECTED, 0),
            Ok(request) => self.run(&request, &mut response),
            Err(cause) => {
                self.handle.count_drop(DropCause::MalformedRequest);
                self.handle.complain(&self.board, self.client, format_args!("refused a request: {cause}"));
                (REFUSED, 0)
            }
        };
        self.latch = if status == status::SUCCESS { Latch::Clear } else { Latch::Set };
        self.set_number = (self.set_number + 1) & 0x7fff;
        wire::reply(self.set_number, id, &response, StatusWord { status, consumed })
    }

    /// libzmq lets go of a departed peer only when its socket is looked at, and until then turns the
    /// next one away for good.
    fn run_job(&mut self, job: &Job) -> Result<Report, crateway::Error> {
        let gateway = self.peers.client_for(self.client)?;
        gateway.submit(job)?;
        loop {
            if let Some(report) = gateway.wait(Some(Duration::from_millis(2))) {
                return Ok(report);
            }
            let _ = self.commands.get_events();
        }
    }

    /// Returns the status and the words consumed, as if the request had been one set.
    fn run(&mut self, request: &Request, response: &mut Vec<u32>) -> (u32, usize) {
        for part in &request.parts {
            let mut job = Job::new(&self.board);
            // The engine's own patience, which allows for the longest poll, ends it first.
            job.timeout(Duration::from_secs(3600));
            let step = job.raw_packet(&request.words[part.words.clone()], part.response_words as u32 + 2);
            let Ok((report, step)) = step.and_then(|step| Ok((self.run_job(&job)?, step))) else {
                return (NOT_RUN, part.words.start);
            };
            let Some((&last, data)) = report.words(step).split_last() else {
                if let Some(failure) = &report.failure() {
                    self.handle.complain(&self.board, self.client, failure);
                }
                let status = match (report.outcome(), report.cause_of(step)) {
                    (Outcome::NotRun, Some(Cause::UnsafeFifoRead | Cause::ReadOnly)) => REFUSED,
                    (Outcome::NotRun, _) => NOT_RUN,
                    _ => UNKNOWN,
                };
                return (status, part.words.start);
            };
            response.extend_from_slice(data);
            let last = StatusWord::parse(last);
            if last.status != status::SUCCESS {
                return (last.status, part.words.start + last.consumed);
            }
        }
        match request.ending {
            Ending::Success(consumed) => (status::SUCCESS, consumed),
            Ending::UnknownOpcode(consumed) => (status::UNKNOWN_OPCODE, consumed),
        }
    }
}
