//! A running gateway. It installs no signal handler, prints nothing and never exits the process.

pub(crate) mod assemble;
mod start;

use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV4};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use crateway_queue::handshake::Attachment;
use crossbeam::channel::{self, RecvTimeoutError};
pub use start::{StartError, check_settings};

use crate::config::{BoardRules, Config, FileError, IdlePolicy};
use crate::identity::Identity;
use crate::mailbox::Command;
use crate::reporting::{Complaint, Event};
use crate::shared::Shared;
use crate::status::{self, InterfaceStatus, Status};
use crate::worker::Worker;
use crate::worker::lending::{self, BorrowedWorker, Lender};
use crateway_os::privileges::{self, Capabilities};

/// Longer than cancelled jobs take to end.
const CANCEL_PATIENCE: Duration = Duration::from_millis(500);

/// The threads of one gateway. Dropping it cancels the open jobs, stops its threads and frees its interfaces.
pub struct Runtime {
    handle: Handle,
    config: Config,

    workers: Vec<JoinHandle<()>>,
    lender: Arc<Lender>,
    /// The control thread and the acceptor.
    helpers: Vec<JoinHandle<()>>,
}

/// Reaches a gateway from any thread.
#[derive(Clone)]
pub struct Handle(pub(crate) Arc<Shared>);

impl Handle {
    pub fn attach(&self, identity: impl Into<Identity>) -> io::Result<Attachment> {
        self.0.admission.attach(identity.into(), None)
    }

    pub fn status(&self) -> io::Result<Status> {
        self.0.status()
    }

    /// Takes a client of the ControlHub protocol that some other listener has accepted.
    pub fn serve_connection(&self, stream: OwnedFd, peer: SocketAddr) -> io::Result<()> {
        self.0.admission.serve_connection(stream, peer)
    }

    /// Logs a warning of a front's, with repeats folded.
    pub fn complain(&self, front: impl ToString, client: Option<IpAddr>, message: impl ToString) {
        self.0.reporter.log(Event::Front(Box::new(Complaint {
            front: front.to_string(),
            client,
            message: message.to_string(),
        })));
    }

    /// For a program whose own log has had to drop lines.
    pub fn count_lost_log_lines(&self, lines: u64) {
        self.0.reporter.count_drops(status::DropCause::LogFull, lines);
    }

    pub fn count_drop(&self, drop: status::DropCause) {
        self.0.reporter.count_drop(drop);
    }
}

impl Runtime {
    /// When this returns, every port accepts work.
    pub fn start(config: Config) -> Result<Runtime, StartError> {
        let start::Prepared { shared, control, acceptor, workers } = start::prepare(&config)?;
        let mut gateway = Runtime {
            handle: Handle(shared),
            config,
            workers: Vec::new(),
            lender: Arc::default(),
            helpers: Vec::new(),
        };
        let reloading = gateway.needed_to_reload();
        gateway.keep_only(control.needed_capabilities() | reloading)?;
        gateway.helpers.push(spawn("crateway-ctl".to_owned(), move || control.run())?);
        gateway.keep_only(reloading)?;
        let spawn_powerless = |name: String, run: Box<dyn FnOnce() + Send>| {
            if reloading.is_empty() {
                spawn(name, run)
            } else {
                privileges::without(|| spawn(name, run)).map_err(start::failed("cannot drop privileges"))?
            }
        };
        if let Some(acceptor) = acceptor {
            gateway.helpers.push(spawn_powerless("crateway-accept".to_owned(), Box::new(|| acceptor.run()))?);
        }
        // With several workers a reply may reach any of them. With a port, other processes must be served at once.
        let Config { socket, listen, idle, .. } = &gateway.config;
        let lends_turns = workers.len() == 1 && socket.is_none() && listen.is_none() && *idle == IdlePolicy::Adaptive;
        let mut cpus = gateway.config.cpus.iter().copied().cycle();
        for parts in workers {
            let cpu = cpus.next();
            let name = format!("crateway-w{}", parts.index);
            let doorbell = lends_turns
                .then(|| lending::doorbell_for(&parts))
                .transpose()
                .map_err(start::failed("cannot set up the worker"))?;
            let lender = gateway.lender.clone();
            let run = move || {
                if let Some(id) = cpu {
                    core_affinity::set_for_current(core_affinity::CoreId { id });
                }
                match doorbell {
                    Some(doorbell) => lender.run(parts, doorbell),
                    None => Worker::run(parts),
                }
            };
            gateway.workers.push(spawn_powerless(name, Box::new(run))?);
        }
        Ok(gateway)
    }

    /// Root needs a capability to read a file in another user's private folder.
    fn needed_to_reload(&self) -> Capabilities {
        let is_private = |path: &PathBuf| privileges::without(|| std::fs::File::open(path).is_err()).unwrap_or(true);
        if self.config.is_daemon && self.config.allow_list.iter().chain(&self.config.file).any(is_private) {
            Capabilities::DAC_READ_SEARCH
        } else {
            Capabilities::empty()
        }
    }

    fn keep_only(&self, wanted: Capabilities) -> Result<(), StartError> {
        let result = if self.config.is_daemon { privileges::keep_only(wanted) } else { Ok(()) };
        result.map_err(start::failed("cannot drop privileges"))
    }

    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Lets the calling thread take the worker's turns, if the gateway has just one, no port, and nothing to do.
    #[inline]
    pub fn borrow_worker(&self) -> Option<BorrowedWorker<'_>> {
        self.lender.borrow()
    }

    pub fn interfaces(&self) -> Vec<InterfaceStatus> {
        self.handle.0.interfaces().clone()
    }

    /// Where the ControlHub port is, with the number that the kernel chose for port 0.
    pub fn controlhub(&self) -> Option<SocketAddrV4> {
        self.handle.0.admission.controlhub
    }

    /// False once a thread has died, which only a bug can cause.
    pub fn is_whole(&self) -> bool {
        !self.workers.iter().chain(&self.helpers).any(JoinHandle::is_finished)
    }

    /// True if every thread goes round its loop within a few seconds.
    pub fn responds(&self) -> bool {
        let shared = &self.handle.0;
        let is_listening = self.config.socket.is_some() || self.config.listen.is_some();
        shared.mailboxes.ping().is_ok() && shared.control.beats() && (!is_listening || shared.acceptor.beats())
    }

    /// Puts new `[[board]]` sections in force. What was inherited from ControlHub stays.
    pub fn set_board_rules(&self, mut rules: BoardRules) {
        rules.inherited = self.config.boards.inherited;
        self.handle.0.mailboxes.broadcast(|| Command::Rules(rules.clone()));
    }

    /// When this returns, the new list is in force. After an error the old one stays.
    pub fn reload_allow_list(&self) -> Result<(), FileError> {
        let list = Arc::new(start::load_allow_list(&self.config)?);
        self.handle.0.mailboxes.broadcast(|| Command::AllowList(list.clone()));
        // A worker that is stuck will read the list before it takes much more work.
        let _ = self.handle.0.mailboxes.ping();
        Ok(())
    }

    /// Refuses new jobs, and waits for the open ones. False if some are left after `patience`.
    pub fn drain(&self, patience: Duration) -> bool {
        let (sender, drained) = channel::bounded(0);
        self.handle.0.mailboxes.broadcast(move || Command::Drain(sender.clone()));
        drained.recv_timeout(patience) != Err(RecvTimeoutError::Timeout)
    }
}

fn spawn(name: String, run: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, StartError> {
    crateway_os::spawn(name, run).map_err(start::failed("cannot start a thread"))
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if !self.drain(Duration::ZERO) {
            self.handle.0.mailboxes.broadcast(|| Command::Cancel);
            self.drain(CANCEL_PATIENCE);
        }
        self.handle.0.mailboxes.broadcast(|| Command::Stop);
        // A thread that panicked has already said so.
        for worker in self.workers.drain(..) {
            let _ = worker.join();
        }
        self.handle.0.is_stopped.store(true, Ordering::Relaxed);
        self.handle.0.control.waker.wake();
        self.handle.0.acceptor.waker.wake();
        for helper in self.helpers.drain(..) {
            let _ = helper.join();
        }
    }
}
