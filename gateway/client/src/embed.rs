//! A gateway that runs inside the caller's own process.

use std::path::Path;
use std::time::Instant;

use crateway_core::config::Config;
use crateway_core::{Handle, Identity};

use crate::gateway::DEFAULT_SPIN;
use crate::origin::Origin;
use crate::{Error, Gateway, Job, Ticket};

/// Settings for a gateway inside this process. By default it has one unpinned worker on kernel
/// sockets, and opens no port.
///
/// It installs no signal handler, prints nothing, and never exits. Its threads block all signals.
///
/// Only one gateway may speak to a board, so do not embed one beside a daemon that serves it.
#[derive(Clone, Debug, Default)]
pub struct Embed(Config);

impl Embed {
    /// The default settings.
    pub fn new() -> Embed {
        Embed::default()
    }

    /// The settings of a configuration file, as `crateway serve --config` reads it.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Embed, Error> {
        Ok(Embed(Config::load(path.as_ref())?))
    }

    /// Uses AF_XDP on this interface if it can.
    #[must_use]
    pub fn interface(mut self, name: &str) -> Embed {
        self.0.interfaces.push(name.to_owned());
        self
    }

    /// The number of worker threads.
    #[must_use]
    pub fn workers(mut self, workers: usize) -> Embed {
        self.0.workers = Some(workers);
        self
    }

    /// Pins the workers to these CPUs in turn.
    #[must_use]
    pub fn cpus(mut self, cpus: &[usize]) -> Embed {
        self.0.cpus = cpus.to_vec();
        self
    }

    /// Starts the gateway. It stops when its last client is dropped.
    pub fn start(self) -> Result<Gateway, Error> {
        Gateway::attach(Origin::embedded(self.0)?)
    }
}

impl Gateway {
    /// Starts a gateway inside this process, with the default settings of [`Embed`].
    pub fn embed() -> Result<Gateway, Error> {
        Embed::new().start()
    }

    /// If the gateway is our own and has nothing else to do, this thread does its work, for as long as it would
    /// otherwise spin. None if the job has not been submitted.
    #[inline]
    pub(crate) fn submit_and_work(&mut self, job: &Job) -> Option<Result<Ticket, Error>> {
        let Origin::Inside { owner: Some(owner), .. } = self.router.origin() else { return None };
        // Submitting must not wait for the worker, which is in our hands then.
        let is_plain = !job.needs_locating() && job.board.gateway().is_none();
        if self.spin.is_zero() || !is_plain || self.has_jobs_with_gateway() || !self.is_connected() {
            return None;
        }
        let owner = owner.clone();
        let mut worker = owner.borrow_worker()?;
        let ticket = self.submit(job);
        let began = Instant::now();
        // Nothing can cancel the call meanwhile, so a longer spin is spent in the usual way.
        let most = self.spin.min(DEFAULT_SPIN);
        while worker.turn() && began.elapsed() < most {}
        Some(ticket)
    }

    /// A client of a core that something else in this process runs, as the daemon's fronts are.
    pub fn inside(core: &Handle, identity: impl Into<Identity>) -> Result<Gateway, Error> {
        Gateway::attach(Origin::Inside { handle: core.clone(), identity: identity.into(), owner: None })
    }
}
