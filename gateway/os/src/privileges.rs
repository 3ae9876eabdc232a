//! Capabilities. Each thread has its own, and a new thread inherits its maker's.

use std::io;

pub use rustix::thread::CapabilitySet as Capabilities;
use rustix::thread::{self, CapabilitySets};

/// To attach the filter and bind AF_XDP sockets. Older verifiers let only PERFMON compare packet pointers.
pub const FOR_XDP: Capabilities = Capabilities::BPF
    .union(Capabilities::PERFMON)
    .union(Capabilities::NET_ADMIN)
    .union(Capabilities::NET_RAW)
    .union(Capabilities::IPC_LOCK);

pub fn held() -> Capabilities {
    thread::capabilities(None).map_or(Capabilities::empty(), |sets| sets.effective)
}

/// For good, and for any program that this thread might run.
pub fn keep_only(wanted: Capabilities) -> io::Result<()> {
    thread::set_no_new_privs(true)?;
    if held().contains(Capabilities::SETPCAP) {
        // One that this kernel does not know is refused, and is no danger.
        for capability in Capabilities::all().iter() {
            let _ = thread::remove_capability_from_bounding_set(capability);
        }
    }
    let kept = thread::capabilities(None)?.permitted & wanted;
    Ok(thread::set_capabilities(
        None,
        CapabilitySets { effective: kept, permitted: kept, inheritable: Capabilities::empty() },
    )?)
}

/// Runs `act` on a thread that has none. Threads that it starts have none either.
pub fn without<R: Send>(act: impl FnOnce() -> R + Send) -> io::Result<R> {
    std::thread::scope(|scope| {
        let thread =
            std::thread::Builder::new().spawn_scoped(scope, || keep_only(Capabilities::empty()).map(|()| act()))?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
