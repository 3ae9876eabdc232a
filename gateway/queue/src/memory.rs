//! The mapping behind a lane. The other process may write to any of it at any time.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crateway_proto::job::SharedData;
use rustix::fs::{MemfdFlags, SealFlags};
use rustix::mm::{MapFlags, ProtFlags};

use crate::layout::{DATA, DATA_WORDS, TOTAL_WORDS};

const BYTES: usize = 4 * TOTAL_WORDS;

/// The mapping that a client and a worker share.
pub struct LaneMemory {
    start: NonNull<AtomicU32>,
}

// SAFETY: the mapping belongs to no thread. It is not `Sync`, so within this process only one
// thread uses it at a time.
unsafe impl Send for LaneMemory {}

impl LaneMemory {
    pub(crate) fn create() -> io::Result<(LaneMemory, OwnedFd)> {
        let file = rustix::fs::memfd_create("crateway-lane", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        rustix::fs::ftruncate(&file, BYTES as u64)?;
        // A client that could shrink the file could kill the gateway with SIGBUS.
        rustix::fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        Ok((LaneMemory::open(&file)?, file))
    }

    pub(crate) fn open(file: impl AsFd) -> io::Result<LaneMemory> {
        if rustix::fs::fstat(&file)?.st_size as u64 != BYTES as u64 {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the job queue has the wrong size"));
        }
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so no existing memory is affected.
        let start = unsafe { rustix::mm::mmap(ptr::null_mut(), BYTES, access, MapFlags::SHARED, file, 0) }?;
        Ok(LaneMemory { start: NonNull::new(start.cast()).ok_or(io::ErrorKind::AddrNotAvailable)? })
    }

    #[inline]
    pub(crate) fn atomics(&self) -> &[AtomicU32] {
        // SAFETY: the mapping is this long, page-aligned and alive while `self` is, and atomics
        // allow writes from elsewhere.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), TOTAL_WORDS) }
    }

    /// A record that decides what the gateway does. Each word is loaded once, atomically, so the compiler
    /// cannot read it again after it has been checked.
    #[inline]
    pub(crate) fn load<const WORDS: usize>(&self, offset: usize) -> [u32; WORDS] {
        let words = &self.atomics()[DATA..][offset..][..WORDS];
        std::array::from_fn(|index| words[index].load(Relaxed))
    }

    #[inline]
    fn data_at(&self, offset: usize, bytes: usize) -> *mut u8 {
        let words = &self.atomics()[DATA..][offset..][..bytes.div_ceil(4)];
        words.as_ptr().cast_mut().cast()
    }

    /// Frees the pages of the data area, which no job may be using.
    pub fn discard_data(&self) {
        // A multiple of every page size.
        const SKIPPED: usize = (4 * DATA).next_multiple_of(64 << 10);
        let (start, bytes) = (self.data_at(SKIPPED / 4 - DATA, BYTES - SKIPPED), BYTES - SKIPPED);
        // SAFETY: `data_at` checked the range. It stays mapped, and reads as zeros, which are valid atomics.
        let _ = unsafe { rustix::mm::madvise(start.cast(), bytes, rustix::mm::Advice::LinuxRemove) };
    }
}

impl SharedData for LaneMemory {
    #[inline]
    fn words(&self) -> usize {
        DATA_WORDS as usize
    }

    #[inline]
    fn copy_out(&self, offset: usize, to: &mut [u8]) {
        // SAFETY: `data_at` checked the range. The rings order these accesses for a peer that keeps
        // the rules; one that does not can only change which bytes are copied, and any are valid.
        unsafe { ptr::copy_nonoverlapping(self.data_at(offset, to.len()), to.as_mut_ptr(), to.len()) }
    }

    #[inline]
    fn copy_in(&self, offset: usize, from: &[u8]) {
        // SAFETY: as in `copy_out`; the range is made of atomics, so it may be written through `&self`.
        unsafe { ptr::copy_nonoverlapping(from.as_ptr(), self.data_at(offset, from.len()), from.len()) }
    }
}

impl Drop for LaneMemory {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `open`, and no borrow of it outlives `self`.
        let _ = unsafe { rustix::mm::munmap(self.start.as_ptr().cast(), BYTES) };
    }
}
