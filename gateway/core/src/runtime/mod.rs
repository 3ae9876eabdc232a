//! A running gateway. It installs no signal handler, prints nothing and never exits the process.

pub(crate) mod assemble;
mod handle;
mod start;

use std::net::SocketAddrV4;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{self, RecvTimeoutError, Sender};
pub use handle::Handle;
pub use start::{StartError, check_settings};

use crate::config::{BoardRules, Config, FileError, IdlePolicy};
use crate::control::job_socket::SocketFile;
use crate::inheritance::Inheritance;
use crate::journal::Records;
use crate::mailbox::Command;
use crate::reservations::Reservations;
use crate::status::InterfaceStatus;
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
    control: Option<JoinHandle<()>>,
    acceptor: Option<JoinHandle<()>>,
    /// In a mutex only so that threads can share a runtime.
    records: Mutex<Records>,
    socket_file: SocketFile,
    is_handed_over: bool,
    /// What the thread that started it needed in order to do so.
    capabilities: Capabilities,
}

impl Runtime {
    /// When this returns, every port accepts work.
    pub fn start(config: Config) -> Result<Runtime, StartError> {
        Runtime::start_from(config, &Inheritance::default(), Reservations::default())
    }

    /// With the listeners and filters of the gateway before it. That one's connections wait for [`Runtime::adopt`].
    pub fn start_from(
        config: Config,
        inheritance: &Inheritance,
        reservations: Reservations,
    ) -> Result<Runtime, StartError> {
        let start::Prepared { shared, control, acceptor, workers, records, socket_file } =
            start::prepare(&config, inheritance, reservations)?;
        let mut gateway = Runtime {
            handle: Handle(shared),
            config,
            workers: Vec::new(),
            lender: Arc::default(),
            control: None,
            acceptor: None,
            records: records.into(),
            socket_file,
            is_handed_over: false,
            capabilities: control.needed_capabilities(),
        };
        let reloading = gateway.needed_to_reload();
        gateway.capabilities |= reloading;
        gateway.keep_only(gateway.capabilities)?;
        gateway.control = Some(spawn("crateway-ctl".to_owned(), move || control.run())?);
        gateway.keep_only(reloading)?;
        let spawn_powerless = |name: String, run: Box<dyn FnOnce() + Send>| {
            if reloading.is_empty() {
                spawn(name, run)
            } else {
                privileges::without(|| spawn(name, run)).map_err(start::failed("cannot drop privileges"))?
            }
        };
        if let Some(acceptor) = acceptor {
            gateway.acceptor = Some(spawn_powerless("crateway-accept".to_owned(), Box::new(|| acceptor.run()))?);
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

    /// Serves the connections of the gateway before it, which must not go on after this.
    pub fn adopt(&mut self, inheritance: Inheritance) {
        self.socket_file.0.clone_from(&self.config.socket);
        for (number, (stream, paused)) in inheritance.connections.into_iter().enumerate() {
            if let Err(error) = self.handle.0.admission.adopt_connection(number, stream, paused) {
                tracing::warn!("a connection of the gateway before is closed: {error}");
            }
        }
    }

    /// Stops without refusing any work, and returns what the next gateway needs. Jobs that cannot stop within
    /// `patience` are cancelled.
    pub fn hand_over(mut self, patience: Duration) -> Inheritance {
        let shared = self.handle.0.clone();
        self.socket_file.0 = None;
        self.is_handed_over = true;
        self.stop_accepting();
        if !self.waits_for_workers(Command::Pause, patience) {
            tracing::warn!("cancelling the jobs that are still open");
            self.cancel_jobs();
        }
        // A connection may have been on its way from one worker to another.
        let _ = shared.mailboxes.ping();
        let connections = shared.mailboxes.ask(Command::GiveUpConnections).unwrap_or_default();
        drop(self);
        let mut inheritance = std::mem::take(&mut *shared.bequest());
        inheritance.connections = connections.into_iter().flatten().collect();
        inheritance
    }

    fn stop_accepting(&mut self) {
        self.handle.0.is_accepting.store(false, Ordering::Relaxed);
        self.handle.0.acceptor.waker.wake();
        if let Some(acceptor) = self.acceptor.take() {
            let _ = acceptor.join();
        }
    }

    fn cancel_jobs(&self) {
        self.handle.0.mailboxes.broadcast(|| Command::Cancel);
        self.drain(CANCEL_PATIENCE);
    }

    /// What the workers tell of their writes, if the settings ask for a journal. It is given out once.
    pub fn take_records(&mut self) -> Records {
        self.records.get_mut().map(std::mem::take).unwrap_or_default()
    }

    /// What a thread must keep in order to start this gateway again.
    pub fn capabilities(&self) -> Capabilities {
        self.capabilities
    }

    /// Root needs a capability to read a file in another user's private folder.
    fn needed_to_reload(&self) -> Capabilities {
        let is_private = |path: &PathBuf| privileges::without(|| std::fs::File::open(path).is_err()).unwrap_or(true);
        if self.config.is_daemon
            && [&self.config.allow_list, &self.config.ethers, &self.config.file].into_iter().flatten().any(is_private)
        {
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
        !self.workers.iter().chain(&self.control).chain(&self.acceptor).any(JoinHandle::is_finished)
    }

    /// True if every thread goes round its loop within a few seconds.
    pub fn responds(&self) -> bool {
        let shared = &self.handle.0;
        let is_listening = self.config.socket.is_some() || self.config.listen.is_some();
        shared.mailboxes.ping().is_ok() && shared.control.beats() && (!is_listening || shared.acceptor.beats())
    }

    /// Puts new `[[board]]` sections in force.
    pub fn set_board_rules(&self, rules: BoardRules) {
        self.handle.0.mailboxes.broadcast(|| Command::Rules(rules.clone()));
        self.handle.0.rules.set(rules.into());
    }

    /// When this returns, the new list is in force. After an error the old one stays.
    pub fn reload_allow_list(&self) -> Result<(), FileError> {
        let list = Arc::new(start::load_allow_list(&self.config)?);
        self.handle.0.allow_list.set(list.clone());
        self.handle.0.mailboxes.broadcast(|| Command::AllowList(list.clone()));
        // A worker that is stuck will read the list before it takes much more work.
        let _ = self.handle.0.mailboxes.ping();
        Ok(())
    }

    /// After an error the old file stays in force.
    pub fn reload_ethers(&self) -> Result<(), FileError> {
        self.handle.0.ethers.set(Arc::new(start::load_ethers(&self.config)?));
        Ok(())
    }

    /// Refuses new jobs, and waits for the open ones. False if some are left after `patience`.
    pub fn drain(&self, patience: Duration) -> bool {
        self.waits_for_workers(Command::Drain, patience)
    }

    /// True if every worker has dropped its sender in time.
    fn waits_for_workers(&self, command: fn(Sender<()>) -> Command, patience: Duration) -> bool {
        let (sender, dropped) = channel::bounded(0);
        self.handle.0.mailboxes.broadcast(move || command(sender.clone()));
        dropped.recv_timeout(patience) != Err(RecvTimeoutError::Timeout)
    }
}

fn spawn(name: String, run: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, StartError> {
    crateway_os::spawn(name, run).map_err(start::failed("cannot start a thread"))
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if !self.drain(Duration::ZERO) {
            self.cancel_jobs();
        }
        self.handle.0.mailboxes.broadcast(|| Command::Stop);
        // A thread that panicked has already said so.
        for worker in self.workers.drain(..) {
            let _ = worker.join();
        }
        self.handle.0.is_stopped.store(true, Ordering::Relaxed);
        self.handle.0.control.waker.wake();
        self.stop_accepting();
        if let Some(control) = self.control.take() {
            let _ = control.join();
        }
        // Other threads may keep their handles, but must not keep the ports and the filters open.
        if !self.is_handed_over {
            *self.handle.0.bequest() = Inheritance::default();
        }
    }
}
