//! Data that threads share, and that a forked child can still use.

#![allow(unsafe_code)]

use std::cell::RefCell;
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

/// Held during every access, and by a thread that forks. So no child inherits a lock that is taken.
static GATE: Mutex<()> = Mutex::new(());

thread_local! {
    static HELD_FOR_FORK: RefCell<Option<MutexGuard<'static, ()>>> = const { RefCell::new(None) };
}

pub struct ForkSafe<T>(Mutex<T>);

impl<T> ForkSafe<T> {
    pub const fn new(value: T) -> ForkSafe<T> {
        ForkSafe(Mutex::new(value))
    }

    /// `act` must be brief, and must not use another `ForkSafe`.
    pub fn with<R>(&self, act: impl FnOnce(&mut T) -> R) -> R {
        static HANDLERS: Once = Once::new();
        // SAFETY: the handlers only take and release a lock, and the library is never unloaded.
        HANDLERS.call_once(|| _ = unsafe { libc::pthread_atfork(Some(close_gate), Some(open_gate), Some(open_gate)) });
        let _gate = lock(&GATE);
        act(&mut lock(&self.0))
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn close_gate() {
    // A thread that is ending has no such variable any more.
    let _ = HELD_FOR_FORK.try_with(|held| held.replace(Some(lock(&GATE))));
}

extern "C" fn open_gate() {
    let _ = HELD_FOR_FORK.try_with(RefCell::take);
}
