//! Starting the fronts' threads, and telling them to stop.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use crateway_core::Handle;
use rustix::event::{PollFd, PollFlags};

/// What one front does on its thread. It returns soon after the stop has come.
pub type Run = Box<dyn FnOnce(&Handle, &Stop) -> Result<()> + Send>;

/// A client that does not take its last replies is not waited for any longer.
const STOP_PATIENCE: Duration = Duration::from_secs(1);

/// A descriptor that becomes readable, for good, when the fronts are to stop. A client's thread that holds a copy is
/// waited for.
#[derive(Clone)]
pub struct Stop(Arc<PipeReader>);

impl Stop {
    /// Waits until the socket is readable. False if the stop has come instead.
    pub fn allows_reading(&self, socket: impl AsFd) -> bool {
        let mut watched = [PollFd::new(self, PollFlags::IN), PollFd::new(&socket, PollFlags::IN)];
        let _ = rustix::io::retry_on_intr(|| rustix::event::poll(&mut watched, None));
        watched[0].revents().is_empty()
    }

    /// Waits for it, for so long at most.
    pub fn comes_within(&self, time: Duration) -> bool {
        rustix::event::poll(&mut [PollFd::new(self, PollFlags::IN)], time.try_into().ok().as_ref()) == Ok(1)
    }
}

impl AsFd for Stop {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The fronts while they serve. Dropping it stops them, and waits for their threads.
pub struct RunningFronts {
    threads: Vec<JoinHandle<()>>,
    /// Closing it is the stop.
    keeps_running: Option<PipeWriter>,
    stop: Stop,
}

impl RunningFronts {
    pub(crate) fn start(runs: Vec<Run>, gateway: &Handle) -> io::Result<RunningFronts> {
        let (reader, writer) = io::pipe()?;
        let stop = Stop(Arc::new(reader));
        let mut fronts = RunningFronts { threads: Vec::new(), keeps_running: Some(writer), stop: stop.clone() };
        for run in runs {
            let (gateway, stop) = (gateway.clone(), stop.clone());
            fronts.threads.push(builder().spawn(move || {
                if let Err(error) = run(&gateway, &stop) {
                    tracing::error!("a front has stopped: {error:#}");
                }
            })?);
        }
        Ok(fronts)
    }

    /// False once a thread has ended before its time.
    pub fn are_whole(&self) -> bool {
        !self.threads.iter().any(JoinHandle::is_finished)
    }

    /// Takes no more clients, and frees the ports that are not passed on.
    pub fn stop_listening(&mut self) {
        self.keeps_running = None;
        wait_until(|| self.threads.iter().all(JoinHandle::is_finished));
    }
}

impl Drop for RunningFronts {
    fn drop(&mut self) {
        self.keeps_running = None;
        wait_until(|| Arc::strong_count(&self.stop.0) == 1);
    }
}

fn wait_until(has_ended: impl Fn() -> bool) {
    let began = Instant::now();
    while !has_ended() {
        if began.elapsed() > STOP_PATIENCE {
            return tracing::warn!("a front is still busy with a client, and is not waited for");
        }
        std::thread::sleep(Duration::from_micros(200));
    }
}

pub fn builder() -> std::thread::Builder {
    std::thread::Builder::new().name("crateway-front".to_owned())
}
