//! The ZeroMQ interface of `e2bus_gw`: PAIR for commands and PUB for interrupts.

mod curve;
pub mod libzmq;

use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use anyhow::{Context, Result};
use crateway::{Board, Cause, Gateway, Job, Outcome, Report, internal};
use crateway_core::Handle;
use crateway_core::config::FrontConfig;
use crateway_core::os::privileges;
use crateway_core::status::DropCause;
use crateway_proto::e2bus::command::status;
use crateway_proto::e2bus::zmq::status::{NOT_RUN, REFUSED, UNKNOWN};
use crateway_proto::e2bus::zmq::{self as wire, Ending, Latch, Request, StatusWord};
use crateway_proto::job::Clients;

use crate::listener::KEEPALIVE;
use crate::{Run, bad_setting};

/// The longest request that its length field can describe, with room to spare.
const MAX_MESSAGE_BYTES: i64 = 128 << 10;
/// Messages that ZeroMQ queues each way. Beyond them a client that sends commands is made to wait.
const QUEUED_MESSAGES: i32 = 256;

const SUBSCRIBE_AGAIN_AFTER: Duration = Duration::from_secs(1);

const MONITOR: &str = "inproc://monitor";

struct Front {
    board: Board,
    handle: Handle,
    gateway: Gateway,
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

pub fn bind(config: &FrontConfig, board: Board) -> Result<Run> {
    if internal::target_of(&board).protocol.capabilities().clients != Clients::E2busGateway {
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
    let commands = open(zmq::PAIR, config.listen())?;
    let name = format!("front {}", config.listen());
    let is_on_tcp = config.listen().starts_with("tcp:");
    Ok(Box::new(move |handle| {
        let gateway = internal::attach(&handle, name)?;
        if let Some(authenticator) = authenticator {
            let handle = handle.clone();
            let board = board.clone();
            crate::spawn(move || authenticator.serve(&handle, &board))?;
        }
        if let Some(socket) = interrupts {
            // On a thread of its own, so that a long request delays no interrupt.
            let board = board.clone();
            let gateway = gateway.try_clone()?;
            crate::spawn(move || publish(&socket, &board, gateway))?;
        }
        let (connections, requesters) = Default::default();
        Front {
            board,
            handle,
            gateway,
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
    }))
}

fn publish(socket: &zmq::Socket, board: &Board, mut gateway: Gateway) {
    while let Err(crateway::Error::Job(failure)) = gateway.subscribe(board) {
        // After these no subscription stands, and a reload may yet change that.
        if !matches!(failure.cause, Some(Cause::NotAllowed | Cause::LimitReached | Cause::WrongProtocol)) {
            tracing::warn!(%board, "its interrupts will come once it can be opened: {failure}");
            break;
        }
        std::thread::sleep(SUBSCRIBE_AGAIN_AFTER);
    }
    gateway.set_spin(Duration::ZERO);
    while let Some(first) = gateway.wait_interrupt(None) {
        let more = std::iter::from_fn(|| gateway.wait_interrupt(Some(Duration::ZERO))).take(4096);
        let lines = more.fold(first.value, |lines, interrupt| lines | interrupt.value);
        // PUB drops what a slow subscriber cannot take, and never blocks.
        let _ = socket.send(&[lines as u8][..], zmq::DONTWAIT);
    }
}

impl Front {
    /// One request at a time: none may run behind one that fails.
    fn serve(&mut self) {
        while self.wait_for(zmq::POLLIN) {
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
                && self.wait_for(zmq::POLLOUT)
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

    /// False once the gateway has gone.
    fn wait_for(&mut self, events: zmq::PollEvents) -> bool {
        self.gateway.prepare_to_poll();
        let gateway = zmq::PollItem::from_fd(self.gateway.as_fd().as_raw_fd(), zmq::POLLIN);
        self.gateway.is_connected()
            && zmq::poll(&mut [self.commands.as_poll_item(events), gateway], 1000) != Err(zmq::Error::ETERM)
    }

    fn answer(&mut self, message: &[u8]) -> Vec<u8> {
        let is_read_only = self.client.is_some_and(|client| self.handle.is_read_only(client));
        let (id, rest) = wire::split_id(message);
        let mut response = Vec::new();
        let (status, consumed) = match Request::parse(rest, self.latch) {
            Ok(request) if self.latch == Latch::Set && !request.clears_latch => (status::REJECTED, 0),
            Ok(request) if is_read_only && request.writes => {
                self.handle.count_drop(DropCause::ReadOnly);
                self.handle.complain(&self.board, self.client, format_args!("refused a request: {}", Cause::ReadOnly));
                (REFUSED, 0)
            }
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
        self.gateway.submit(job)?;
        loop {
            if let Some(report) = self.gateway.wait(Some(Duration::from_millis(2))) {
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
            let step = internal::push_raw(&mut job, &request.words[part.words.clone()], part.response_words as u32 + 2);
            let Ok((report, step)) = step.and_then(|step| Ok((self.run_job(&job)?, step))) else {
                return (NOT_RUN, part.words.start);
            };
            let Some((&last, data)) = report.words(step).split_last() else {
                report.failure().iter().for_each(|failure| self.handle.complain(&self.board, self.client, failure));
                let status = match (report.outcome(), report.cause_of(step)) {
                    (Outcome::NotRun, Some(Cause::UnsafeFifoRead)) => REFUSED,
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
