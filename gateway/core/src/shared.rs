//! What the threads other than the workers have in common.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crateway_proto::time::Time;

use crate::admission::Admission;
use crate::config::BoardRules;
use crate::config::allow_list::AllowList;
use crate::config::ethers::Ethers;
use crate::inheritance::Inheritance;
use crate::mailbox::{Command, Mailboxes};
use crate::reporting::Reporter;
use crate::reservations::Reservations;
use crate::status::{BoardPage, InterfaceStatus, ReservationStatus, Status};
use crateway_os::{Clock, SharedWaker};

/// Shows that a thread still goes round its loop.
pub struct Pulse {
    pub waker: Arc<SharedWaker>,
    pub turns: AtomicU64,
}

impl Pulse {
    pub fn new(waker: Arc<SharedWaker>) -> Pulse {
        Pulse { waker, turns: AtomicU64::new(0) }
    }

    /// Wakes the thread, and waits up to two seconds for its turn.
    pub fn beats(&self) -> bool {
        let before = self.turns.load(Ordering::Relaxed);
        self.waker.wake();
        (0..200).any(|_| {
            std::thread::sleep(Duration::from_millis(10));
            self.turns.load(Ordering::Relaxed) != before
        })
    }
}

/// Something that is replaced whole, while its readers keep the copy that they have.
#[derive(Default)]
pub struct Current<T>(Mutex<Arc<T>>);

impl<T> Current<T> {
    pub fn new(value: Arc<T>) -> Current<T> {
        Current(Mutex::new(value))
    }

    pub fn get(&self) -> Arc<T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn set(&self, value: Arc<T>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = value;
    }
}

/// What all threads of a gateway can reach.
pub struct Shared {
    pub mailboxes: Arc<Mailboxes>,
    pub reporter: Arc<Reporter>,
    pub admission: Admission,
    pub clock: Clock,
    pub is_stopped: AtomicBool,
    pub is_accepting: AtomicBool,
    pub control: Pulse,
    pub acceptor: Pulse,
    pub interfaces: Mutex<Vec<InterfaceStatus>>,
    pub board_ids: std::collections::BTreeMap<String, String>,
    pub allow_list: Current<AllowList>,
    pub rules: Current<BoardRules>,
    pub ethers: Current<Ethers>,
    pub reservations: Current<Reservations>,
    /// What the next gateway would get. The control thread adds the filters as it ends.
    pub bequest: Mutex<Inheritance>,
}

impl Shared {
    pub fn interfaces(&self) -> MutexGuard<'_, Vec<InterfaceStatus>> {
        self.interfaces.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn bequest(&self) -> MutexGuard<'_, Inheritance> {
        self.bequest.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn status(&self) -> io::Result<Status> {
        let snapshots = self.mailboxes.ask(Command::Snapshot)?;
        let mut boards = Vec::new();
        let mut page = BoardPage { next: None, boards: Vec::with_capacity(BoardPage::BOARDS) };
        for worker in &self.mailboxes.workers {
            page.next = Some(0);
            while page.next.is_some() {
                page = worker.ask(|answer| Command::FillPage(page, answer))?;
                boards.append(&mut page.boards);
            }
        }
        let interfaces = self.interfaces().clone();
        let uptime = self.clock.now() - Time::ZERO;
        let drops = |cause| self.reporter.drops(cause);
        let mut status = Status::gather(uptime, interfaces, self.board_ids.clone(), &snapshots, boards, drops);
        status.reservations = self.reservations.get().in_force().into_iter().map(ReservationStatus::of).collect();
        Ok(status)
    }
}
