//! The job queue was asked for, so using TCP instead is never silent.

use std::sync::atomic::{AtomicBool, Ordering};

/// With `CRATEWAY_UHAL=require`.
pub fn is_forbidden() -> bool {
    std::env::var_os("CRATEWAY_UHAL").is_some_and(|value| value.eq_ignore_ascii_case("require"))
}

/// Says why on standard error, once in a process.
pub fn announce(reason: &str) {
    static IS_SAID: AtomicBool = AtomicBool::new(false);
    if IS_SAID.swap(true, Ordering::Relaxed) {
        return;
    }
    let verdict = if is_forbidden() { "cannot use the job queue" } else { "uses TCP, not the job queue" };
    let line = format!("crateway: uHAL {verdict}: {}\n", crateway_text::printable(reason));
    // The standard library's own handle has a lock, which a forked child may find taken.
    let _ = rustix::io::write(std::io::stderr(), line.as_bytes());
}
