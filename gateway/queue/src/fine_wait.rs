//! Waiting on epoll for less than a millisecond. The usual call rounds up, and so would slow every recovery.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::LazyLock;
use std::time::Duration;

use rustix::event::epoll::{self, Event};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;

/// False before Linux 5.11, and under valgrind and qemu-user.
pub fn has_epoll_pwait2() -> bool {
    // Where the call exists, it objects to the descriptor.
    static HAS_IT: LazyLock<bool> = LazyLock::new(|| {
        epoll_pwait2(-1, &mut [MaybeUninit::uninit()], &Timespec::default()).err() == Some(Errno::BADF)
    });
    *HAS_IT
}

/// Returns the events that it has put into `room`. A signal gives none.
#[inline]
pub fn wait<'a>(
    epoll: BorrowedFd,
    room: &'a mut [MaybeUninit<Event>],
    timeout: Option<Duration>,
) -> Result<&'a [Event], Errno> {
    let usual =
        |room: &'a mut [MaybeUninit<Event>], timeout| epoll::wait(epoll, room, timeout).map(|(events, _)| &*events);
    let at_once = Timespec::default();
    let result = match timeout.and_then(|timeout| Timespec::try_from(timeout).ok()) {
        None => usual(room, None),
        Some(timeout) if timeout == at_once => usual(room, Some(&at_once)),
        Some(timeout) if has_epoll_pwait2() => epoll_pwait2(epoll.as_raw_fd(), room, &timeout),
        Some(timeout) => rustix::event::poll(&mut [PollFd::new(&epoll, PollFlags::IN)], Some(&timeout))
            .and_then(|_| usual(room, Some(&at_once))),
    };
    if result.as_ref().err() == Some(&Errno::INTR) { Ok(&[]) } else { result }
}

/// rustix makes this call only in builds that give up older kernels.
fn epoll_pwait2<'a>(epoll: i32, room: &'a mut [MaybeUninit<Event>], timeout: &Timespec) -> Result<&'a [Event], Errno> {
    let no_signal_mask = std::ptr::null::<libc::sigset_t>();
    // SAFETY: `Event` and `Timespec` have the kernel's layouts, and the pointer and the length describe `room`.
    let count = unsafe {
        libc::syscall(libc::SYS_epoll_pwait2, epoll, room.as_mut_ptr(), room.len(), timeout, no_signal_mask, 0usize)
    };
    let count = usize::try_from(count)
        .map_err(|_| Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO))?;
    // SAFETY: the kernel has filled so many.
    Ok(unsafe { room[..count].assume_init_ref() })
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;
    use std::time::Instant;

    use super::*;

    /// Rounding would make every single one last a millisecond, however idle the machine is.
    #[test]
    fn a_short_wait_is_not_rounded_up() {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC).unwrap();
        let is_short = |_| {
            let began = Instant::now();
            assert!(
                wait(epoll.as_fd(), &mut [MaybeUninit::uninit()], Some(Duration::from_micros(20))).unwrap().is_empty()
            );
            began.elapsed() < Duration::from_millis(1)
        };
        assert!((0..5000).any(is_short));
    }
}
