//! Finding a gateway for one command, and stopping its work on Ctrl-C.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use crateway::{Board, Error, Gateway};
use crateway_proto::controlhub::wire::DEFAULT_PORT;
use crateway_queue::socket_paths;
use crateway_text::printable;
use rustix::net::{AddressFamily, SocketType, sockopt};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::exit::{Exit, bad_input, note};

const LOOK_FOR_DAEMON_EVERY: Duration = Duration::from_millis(5);

/// To this host's daemon.
pub fn connect(socket: Option<&Path>) -> Result<Gateway, Error> {
    match socket.map_or_else(Gateway::connect, Gateway::connect_to)? {
        gateway if gateway.has_own_gateway() => Ok(gateway),
        _ => Err(Error::NoGateway(socket_paths::for_clients().pop().unwrap_or_default())),
    }
}

/// For a command that embeds no gateway. Boards of other hosts need no daemon here.
pub fn connect_for<'a>(socket: Option<&Path>, boards: impl IntoIterator<Item = &'a Board>) -> Result<Gateway, Error> {
    match connect(socket) {
        Err(_) if socket.is_none() && boards.into_iter().all(|board| board.gateway().is_some()) => {
            Gateway::for_other_hosts()
        }
        connected => connected,
    }
}

/// For work whose report gives only each board's cause.
pub fn note_unreachable(gateway: &mut Gateway) {
    for why in gateway.take_unreachable() {
        note(printable(&why));
    }
}

/// One command's connection to a gateway.
pub struct Session {
    pub gateway: Gateway,
    pub interrupted: Arc<AtomicBool>,
    cancels_on_signal: Arc<AtomicBool>,
    /// While the gateway is embedded: when to look for a daemon again.
    look_again_at: Option<Instant>,
}

impl Session {
    /// Uses the gateway that is named or running, and otherwise embeds one if a board needs that.
    pub fn open<'a>(socket: Option<&Path>, boards: impl IntoIterator<Item = &'a Board>) -> Result<Session> {
        let boards: Vec<_> = boards.into_iter().collect();
        let (gateway, look_again_at) = match connect_for(socket, boards.iter().copied()) {
            Err(Error::NoGateway(_)) if socket.is_none() => (embed(&boards)?, Some(Instant::now())),
            connected => (connected?, None),
        };
        let mut session =
            Session { gateway, interrupted: Arc::default(), cancels_on_signal: Arc::new(true.into()), look_again_at };
        watch_signals(session.interrupted.clone())?;
        session.answer_signals();
        Ok(session)
    }

    fn answer_signals(&mut self) {
        let flags = [self.interrupted.clone(), self.cancels_on_signal.clone()];
        self.gateway.cancel_when(move || flags.iter().all(|flag| flag.load(Ordering::Relaxed)));
    }

    /// A signal then leaves the open job to end by itself.
    pub fn never_cancel(&self) {
        self.cancels_on_signal.store(false, Ordering::Relaxed);
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    /// A command that goes on for long calls this between its jobs: a board has room for one master, so an embedded
    /// gateway gives way to a daemon that has started since. True if the connection is now another.
    pub fn move_to_daemon(&mut self) -> bool {
        if self.look_again_at.is_none_or(|at| Instant::now() < at) {
            return false;
        }
        self.look_again_at = Some(Instant::now() + LOOK_FOR_DAEMON_EVERY);
        let Ok(daemon) = connect(None) else { return false };
        self.gateway = daemon;
        self.look_again_at = None;
        self.answer_signals();
        note("a gateway has started, and this command now uses it");
        true
    }
}

/// The first signal cancels the work. A later one does not wait for the report.
fn watch_signals(interrupted: Arc<AtomicBool>) -> Result<()> {
    /// `timeout` and some shells signal a process and then its group, and mean it once.
    const COUNTS_AS_ONE: Duration = Duration::from_secs(1);
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    std::thread::spawn(move || {
        let mut first = None;
        for _ in &mut signals {
            interrupted.store(true, Ordering::Relaxed);
            if first.get_or_insert_with(Instant::now).elapsed() > COUNTS_AS_ONE {
                signal_hook::low_level::exit(Exit::Unknown as i32);
            }
        }
    });
    Ok(())
}

fn embed(boards: &[&Board]) -> Result<Gateway> {
    let is_direct = |board: &&&Board| board.gateway().is_none() && board.target().endpoint.tcp_peer().is_none();
    if let Some(board) = boards.iter().find(is_direct).filter(|_| is_hub_port_taken()) {
        let advice = match board.target().through(SocketAddrV4::new(Ipv4Addr::LOCALHOST, DEFAULT_PORT)) {
            Some(target) => format!("use {target}"),
            None => "use chtcp URIs, or name its job socket with --socket".to_owned(),
        };
        return Err(bad_input(format!(
            "another hub serves local port {DEFAULT_PORT}, and speaking to {board} directly would take its packet ids; {advice}"
        )));
    }
    note("no gateway is running, so this command embeds one, on kernel sockets");
    Ok(Gateway::embed()?)
}

/// Binding without listening disturbs nobody, and fails only if something listens there.
fn is_hub_port_taken() -> bool {
    let bound = rustix::net::socket(AddressFamily::INET, SocketType::STREAM, None).and_then(|socket| {
        sockopt::set_socket_reuseaddr(&socket, true)?;
        rustix::net::bind(&socket, &SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, DEFAULT_PORT))
    });
    bound == Err(rustix::io::Errno::ADDRINUSE)
}
