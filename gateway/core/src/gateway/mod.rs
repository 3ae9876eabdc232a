//! A running gateway. It installs no signal handler, prints nothing and never exits the process.

mod start;
mod switchboard;

use std::io;
use std::net::SocketAddrV4;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crateway_queue::handshake::Attachment;
use crossbeam::channel::{self, RecvTimeoutError};
pub use start::StartError;
pub(crate) use switchboard::Switchboard;

use crate::config::{Config, FileError};
use crate::status::{InterfaceStatus, Status};
use crate::worker::{Command, Worker};

/// Longer than cancelled jobs take to end.
const CANCEL_PATIENCE: Duration = Duration::from_millis(500);

/// Dropping it cancels the open jobs, stops its threads and frees its interfaces.
pub struct Gateway {
    handle: Handle,
    config: Config,
    workers: Vec<JoinHandle<()>>,
    control: Option<JoinHandle<()>>,
}

/// Reaches a gateway from any thread.
#[derive(Clone)]
pub struct Handle(Arc<Switchboard>);

impl Handle {
    pub fn attach(&self, name: &str) -> io::Result<Attachment> {
        self.0.attach(name)
    }

    pub fn status(&self) -> io::Result<Status> {
        self.0.status()
    }
}

impl Gateway {
    /// When this returns, every port accepts work.
    pub fn start(config: Config) -> Result<Gateway, StartError> {
        let (switchboard, control, parts) = start::prepare(&config)?;
        let mut gateway = Gateway { handle: Handle(switchboard), config, workers: Vec::new(), control: None };
        gateway.control = Some(spawn("crateway-ctl".to_owned(), move || control.run())?);
        let mut cpus = gateway.config.cpus.iter().copied().cycle();
        for parts in parts {
            let cpu = cpus.next();
            gateway.workers.push(spawn(format!("crateway-w{}", parts.index), move || {
                if let Some(id) = cpu {
                    core_affinity::set_for_current(core_affinity::CoreId { id });
                }
                Worker::run(parts);
            })?);
        }
        Ok(gateway)
    }

    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    pub fn interfaces(&self) -> &[InterfaceStatus] {
        &self.handle.0.interfaces
    }

    /// Where the ControlHub port is, with the number that the kernel chose for port 0.
    pub fn controlhub(&self) -> Option<SocketAddrV4> {
        self.handle.0.controlhub
    }

    /// False once a thread has died, which only a bug can cause.
    pub fn is_whole(&self) -> bool {
        !self.workers.iter().chain(&self.control).any(JoinHandle::is_finished)
    }

    /// After an error the old list stays in force.
    pub fn reload_allow_list(&self) -> Result<(), FileError> {
        let list = start::load_allow_list(&self.config)?;
        self.broadcast(|| Command::AllowList(list.clone()));
        Ok(())
    }

    /// Refuses new jobs, and waits for the open ones. False if some are left after `patience`.
    pub fn drain(&self, patience: Duration) -> bool {
        let (sender, drained) = channel::bounded(0);
        self.broadcast(move || Command::Drain(sender.clone()));
        drained.recv_timeout(patience) != Err(RecvTimeoutError::Timeout)
    }

    fn broadcast(&self, command: impl Fn() -> Command) {
        self.handle.0.workers.iter().for_each(|worker| worker.send(command()));
    }
}

fn spawn(name: String, run: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, StartError> {
    thread::Builder::new().name(name).spawn(run).map_err(start::failed("cannot start a thread"))
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if !self.drain(Duration::ZERO) {
            self.broadcast(|| Command::Cancel);
            self.drain(CANCEL_PATIENCE);
        }
        self.broadcast(|| Command::Stop);
        // A thread that panicked has already said so.
        self.workers.drain(..).for_each(|worker| _ = worker.join());
        self.handle.0.is_stopped.store(true, Ordering::Relaxed);
        self.handle.0.control_waker.wake();
        let _ = self.control.take().map(JoinHandle::join);
    }
}
