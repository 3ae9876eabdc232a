//! Thin wrappers over system calls. This crate is internal.

pub mod card;
pub mod cpus;
mod datagrams;
pub mod descriptors;
mod frame_ring;
pub mod netlink;
mod poller;
pub mod privileges;
mod raw;
mod resolver;
mod tcp_owner;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crateway_proto::time::Time;
pub use datagrams::{BATCH, Inbox, Outbox};
pub use frame_ring::FrameRing;
use nix::sys::signal::{SigSet, SigmaskHow};
pub use poller::{Poller, Trigger};
pub use raw::{
    arrival_of_last_packet, has_napi_id, overruns, own_inherited, packet_socket, peer_groups, prefer_busy_polling,
};
pub use resolver::look_up;
use rustix::event::EventfdFlags;
use rustix::io::Errno;
use rustix::net::sockopt;
use rustix::process::Resource;
pub use tcp_owner::owner_of_other_end;

/// A system call of a worker's that has failed. It takes no allocation to pass it to the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("{purpose} has failed: {}", io::Error::from_raw_os_error(*errno))]
pub struct FailedCall {
    pub purpose: &'static str,
    pub errno: i32,
}

impl FailedCall {
    pub fn of(purpose: &'static str) -> impl FnOnce(Errno) -> FailedCall {
        move |errno| FailedCall { purpose, errno: errno.raw_os_error() }
    }

    pub fn from_io(purpose: &'static str, error: &io::Error) -> FailedCall {
        FailedCall { purpose, errno: error.raw_os_error().unwrap_or(libc::EIO) }
    }
}

#[derive(Clone, Copy)]
pub enum Clock {
    Running(Instant),
    /// In a simulation.
    StoppedAt(Time),
}

impl Clock {
    pub fn start() -> Clock {
        Clock::Running(Instant::now())
    }

    /// On the clock that clients have too.
    #[inline]
    pub fn host_nanoseconds(&self) -> u64 {
        match *self {
            Clock::Running(_) => crateway_queue::monotonic_nanoseconds(),
            Clock::StoppedAt(time) => time.0,
        }
    }

    #[inline]
    pub fn now(&self) -> Time {
        match *self {
            Clock::Running(start) => Time::ZERO + start.elapsed(),
            Clock::StoppedAt(time) => time,
        }
    }
}

/// The thread blocks every signal from its first instruction, so a program's handlers never run on it.
pub fn spawn(name: String, run: impl FnOnce() + Send + 'static) -> io::Result<std::thread::JoinHandle<()>> {
    let own = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let thread = std::thread::Builder::new().name(name).spawn(run);
    own.thread_set_mask()?;
    thread
}

/// Wakes a thread of this process from its poll.
pub struct Waker(pub OwnedFd);

impl AsFd for Waker {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Waker {
    pub fn new() -> io::Result<Waker> {
        Ok(Waker(rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    pub fn wake(&self) {
        // It can only fail when the count is full, and then the thread is awake.
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    pub fn reset(&self) {
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

/// A waker that many threads may call often: only the first call since the last look costs a system call.
pub struct SharedWaker {
    pub waker: Waker,
    is_called: AtomicBool,
}

impl SharedWaker {
    pub fn new() -> io::Result<SharedWaker> {
        Ok(SharedWaker { waker: Waker::new()?, is_called: AtomicBool::new(false) })
    }

    pub fn wake(&self) {
        if !self.is_called.swap(true, Ordering::SeqCst) {
            self.waker.wake();
        }
    }

    /// The woken thread calls this before it looks for its work.
    pub fn reset(&self) {
        self.waker.reset();
        self.is_called.swap(false, Ordering::SeqCst);
    }
}

/// Asks for large socket buffers, and returns the receive buffer obtained. Without privileges,
/// `net.core.rmem_max` caps it.
pub fn enlarge_buffers(socket: impl AsFd, bytes: usize) -> io::Result<usize> {
    sockopt::set_socket_send_buffer_size_force(&socket, bytes)
        .or_else(|_| sockopt::set_socket_send_buffer_size(&socket, bytes))?;
    sockopt::set_socket_recv_buffer_size_force(&socket, bytes)
        .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, bytes))?;
    Ok(sockopt::socket_recv_buffer_size(&socket)?)
}

/// For programs, not libraries: the limit is the whole process's.
pub fn raise_descriptor_limit() {
    let mut limit = rustix::process::getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    // The old limit still serves, with fewer clients.
    let _ = rustix::process::setrlimit(Resource::Nofile, limit);
}

/// The kernel otherwise lets this thread's sleeps run 50 µs over, which is a whole retransmission timer.
pub fn sharpen_timers() {
    let _ = rustix::thread::set_current_timer_slack((Duration::from_micros(2).as_nanos() as u64).try_into().ok());
}

/// In the calling thread's network namespace.
pub fn interface_index(name: &str) -> io::Result<u32> {
    let socket = std::net::UdpSocket::bind("0.0.0.0:0")?;
    rustix::net::netdevice::name_to_index(socket, name)
        .map_err(|error| io::Error::new(error.kind(), format!("interface {name:?}: {error}")))
}
