//! Keeps a long dispatch going while its program does something else, as uHAL's own thread does over TCP.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::bridge::{Client, Packet};
use crate::transfer::Transfer;

/// Far less than the packets that may be ahead take on the wire.
const LOOK_EVERY: Duration = Duration::from_micros(200);

struct Work {
    transfer: Transfer,
    unsent: VecDeque<Packet>,
    is_running: bool,
    is_told_to_stop: bool,
}

/// A transfer with more packets than may be ahead. Its thread ends whenever all of them have been sent.
pub struct Pump {
    /// None once it has been stopped.
    work: Option<Arc<Mutex<Work>>>,
    thread: Option<JoinHandle<()>>,
    process: u32,
}

fn lock(work: &Mutex<Work>) -> MutexGuard<'_, Work> {
    work.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Pump {
    pub fn new(transfer: Transfer) -> Pump {
        let work = Work { transfer, unsent: VecDeque::new(), is_running: false, is_told_to_stop: false };
        Pump { work: Some(Arc::new(work.into())), thread: None, process: std::process::id() }
    }

    /// The pump must be stopped or dropped before its client is destroyed.
    pub fn add(&mut self, client: Client, packets: &mut VecDeque<Packet>) {
        let Some(shared) = self.work.as_ref().filter(|_| self.process == std::process::id()) else { return };
        let mut work = lock(shared);
        work.unsent.append(packets);
        if !work.is_running {
            let shared = shared.clone();
            let earlier = self.thread.take();
            // Without a thread, the flush sends them.
            self.thread = std::thread::Builder::new().spawn(move || run(client, &shared)).ok();
            work.is_running = self.thread.is_some();
            drop(work);
            earlier.map(JoinHandle::join);
        }
    }

    /// Gives back the transfer and its unsent packets. None in a forked child, which has no such thread, and may have
    /// inherited its lock.
    pub fn stop(&mut self) -> Option<(Transfer, VecDeque<Packet>)> {
        let shared = self.work.take()?;
        if self.process != std::process::id() {
            std::mem::forget((shared, self.thread.take()));
            return None;
        }
        lock(&shared).is_told_to_stop = true;
        self.thread.take().map(JoinHandle::join);
        let work = Arc::into_inner(shared)?.into_inner().unwrap_or_else(PoisonError::into_inner);
        Some((work.transfer, work.unsent))
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.stop();
    }
}

fn run(client: Client, shared: &Mutex<Work>) {
    loop {
        let mut guard = lock(shared);
        let work = &mut *guard;
        work.transfer.take_reports(client);
        work.transfer.submit(&mut work.unsent);
        if work.is_told_to_stop || work.unsent.is_empty() || !work.transfer.can_go_on() {
            work.is_running = false;
            return;
        }
        drop(guard);
        std::thread::sleep(LOOK_EVERY);
    }
}
