//! Telling a forked child from its parent, without a system call or a `pthread_atfork` handler.

#![allow(unsafe_code)]

use std::io;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustix::mm::{Advice, MapFlags, ProtFlags};

/// Remembers the process that made it.
#[derive(Clone, Copy)]
pub struct OwningProcess {
    /// The kernel sets it to zero in a child.
    mark: &'static AtomicU64,
    generation: u64,
}

impl OwningProcess {
    pub fn current() -> io::Result<OwningProcess> {
        static MARK: OnceLock<rustix::io::Result<&'static AtomicU64>> = OnceLock::new();
        static GENERATIONS: AtomicU64 = AtomicU64::new(1);
        let mark = (*MARK.get_or_init(map_mark))?;
        let _ = mark.compare_exchange(0, GENERATIONS.fetch_add(1, Relaxed), Relaxed, Relaxed);
        Ok(OwningProcess { mark, generation: mark.load(Relaxed) })
    }

    /// False in a forked child.
    #[inline]
    pub fn is_current(&self) -> bool {
        self.mark.load(Relaxed) == self.generation
    }
}

fn map_mark() -> rustix::io::Result<&'static AtomicU64> {
    let bytes = size_of::<AtomicU64>();
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel chooses a new page, which is zeroed, aligned and never unmapped. The advice
    // concerns that page alone.
    unsafe {
        let page = rustix::mm::mmap_anonymous(ptr::null_mut(), bytes, access, MapFlags::PRIVATE)?;
        rustix::mm::madvise(page, bytes, Advice::LinuxWipeOnFork)?;
        Ok(&*page.cast())
    }
}
