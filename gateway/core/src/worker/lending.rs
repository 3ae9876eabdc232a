//! An embedded worker whose turns a calling thread can take. A blocking call then needs no thread of ours to wake,
//! and none to spin between calls.
//!
//! The worker lives in a mutex. Its own thread holds that, but for when it sleeps with nothing open. It then listens
//! only to clients and to other threads, so the replies to a caller's turns do not wake it. Anything else that
//! boards send meanwhile waits in the kernel, and is read before the next job is taken.

#![allow(unsafe_code)]

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crateway_os::{Poller, Trigger};
use crateway_proto::time::Time;

use super::{Worker, WorkerParts};
use crate::intake::Phase;

/// Stray frames must not fill a card's queue, which in zero-copy mode would stop the host's own traffic too.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

struct Movable {
    worker: Worker,
    /// When its thread wakes by itself.
    thread_wakes_at: Time,
}

// SAFETY: only `Rc`s keep a worker from being `Send`. All their clones are within that one worker, and so change
// threads together, under the mutex.
unsafe impl Send for Movable {}

/// Shared by a worker's thread and the callers in its process.
#[derive(Default)]
pub struct Lender {
    /// None before its thread has started, and after that has ended.
    worker: Mutex<Option<Movable>>,
    /// A caller has found the thread awake. It then goes to sleep as soon as it can, in place of spinning.
    is_asked_for: AtomicBool,
}

/// The worker, in a caller's hands. Dropping it leaves all that is still open to the worker's thread.
pub struct BorrowedWorker<'a>(MutexGuard<'a, Option<Movable>>);

impl Worker {
    /// True if nothing that the doorbell does not tell of could need an answer, or be of interest to anybody.
    fn has_nothing_open(&mut self) -> bool {
        let may_hear_unasked = self.knows_raw_board || self.queue.has_subscribers() || !self.controlhub.is_empty();
        let is_busy = self.scheduler.jobs().open() > 0 || self.scheduler.expects_replies();
        self.phase == Phase::Serving && !is_busy && !may_hear_unasked
    }
}

impl Lender {
    /// The body of the worker's thread.
    pub fn run(&self, parts: WorkerParts, [mut doorbell, same_doorbell]: [Poller; 2]) {
        /// Closes the worker's lanes however the thread ends, so that its clients learn of that.
        struct Closer<'a>(&'a Lender);
        impl Drop for Closer<'_> {
            fn drop(&mut self) {
                *self.0.worker.lock().unwrap_or_else(PoisonError::into_inner) = None;
            }
        }

        crateway_os::sharpen_timers();
        let _closer = Closer(self);
        let lock = || self.worker.lock().expect("no caller's turn has panicked");
        let mut held = lock();
        *held = Some(Movable {
            worker: Worker { doorbell: Some(same_doorbell), ..Worker::new(parts) },
            thread_wakes_at: Time::ZERO,
        });
        let mut events = None;
        while let Some(Movable { worker, thread_wakes_at }) = held.as_mut().filter(|it| !it.worker.is_stopped) {
            let now = worker.clock.now();
            if worker.turn(now, events.take()) > 0 {
                worker.idler.worked(now);
            } else if !worker.has_nothing_open() {
                events = worker.rest(now);
            } else if (self.is_asked_for.swap(false, Ordering::Relaxed) || !worker.spins_on(now))
                && let Some(wake) = worker.prepare_to_sleep()
            {
                let wake = wake.min(now + LONGEST_SLEEP);
                *thread_wakes_at = wake;
                drop(held);
                doorbell.wait(Some(wake - now));
                held = lock();
                events = held.as_mut().map(|it| it.worker.poller.wait(Some(Duration::ZERO)));
            }
        }
    }

    /// None unless the worker's thread sleeps with nothing open.
    #[inline]
    pub fn borrow(&self) -> Option<BorrowedWorker<'_>> {
        let Ok(mut held) = self.worker.try_lock() else {
            self.is_asked_for.store(true, Ordering::Relaxed);
            return None;
        };
        held.as_mut()?.worker.queue.unpark_all().then(|| BorrowedWorker(held))
    }
}

impl BorrowedWorker<'_> {
    /// Takes one turn. False once no job is open.
    #[inline]
    pub fn turn(&mut self) -> bool {
        let Some(Movable { worker, .. }) = &mut *self.0 else { return false };
        worker.turn(worker.clock.now(), None);
        worker.scheduler.jobs().open() > 0
    }
}

impl Drop for BorrowedWorker<'_> {
    #[inline]
    fn drop(&mut self) {
        let Some(Movable { worker, thread_wakes_at }) = &mut *self.0 else { return };
        let may_sleep_on = !std::thread::panicking() && !worker.is_stopped && worker.has_nothing_open();
        if !may_sleep_on || worker.prepare_to_sleep().is_none_or(|wake| wake < *thread_wakes_at) {
            worker.mailboxes.workers[worker.index].waker.wake();
        }
    }
}

/// What the thread of a worker with these parts sleeps on while it lends its turns: one handle for the thread, and
/// one for the worker.
pub fn doorbell_for(parts: &WorkerParts) -> std::io::Result<[Poller; 2]> {
    let doorbell = Poller::new()?;
    doorbell.add(&parts.mailboxes.workers[parts.index].waker, 0, Trigger::Readable)?;
    Ok([doorbell.try_clone()?, doorbell])
}
