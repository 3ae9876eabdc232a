//! A packet socket whose frames the kernel puts into shared memory, so that taking one needs no system call.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use crateway_proto::net::MAX_FRAME_BYTES;
use rustix::mm::{MapFlags, ProtFlags};
use rustix::net::RecvFlags;

use crate::raw::{bind_packet_socket, set_option, unbound_packet_socket};

/// Room for the kernel's header and a frame of the usual MTU. The kernel puts a longer one on the socket's queue.
const SLOT_BYTES: usize = 2048;
/// Frames that come while all slots are full are lost.
const SLOTS: usize = 8192;
const RING_BYTES: usize = SLOTS * SLOT_BYTES;
/// The kernel allocates the ring in blocks. This is a whole number of pages on every host.
const BLOCK_BYTES: usize = 64 << 10;

/// It receives every frame on one interface. Its descriptor also sends, and is readable while a frame waits.
pub struct FrameRing {
    socket: OwnedFd,
    memory: *mut u8,
    next_slot: usize,
    long_frame: Vec<u8>,
}

// SAFETY: the mapping belongs to this value alone, and to no thread.
unsafe impl Send for FrameRing {}

impl FrameRing {
    /// It needs `CAP_NET_RAW`.
    pub fn open(interface: u32) -> io::Result<FrameRing> {
        let socket = unbound_packet_socket()?;
        let layout = libc::tpacket_req {
            tp_block_size: BLOCK_BYTES as _,
            tp_block_nr: (RING_BYTES / BLOCK_BYTES) as _,
            tp_frame_size: SLOT_BYTES as _,
            tp_frame_nr: SLOTS as _,
        };
        let version = libc::tpacket_versions::TPACKET_V2 as libc::c_int;
        set_option(socket.as_fd(), libc::SOL_PACKET, libc::PACKET_VERSION, version)?;
        set_option(socket.as_fd(), libc::SOL_PACKET, libc::PACKET_COPY_THRESH, 1)?;
        set_option(socket.as_fd(), libc::SOL_PACKET, libc::PACKET_RX_RING, layout)?;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so nothing else is replaced.
        let memory =
            unsafe { rustix::mm::mmap(std::ptr::null_mut(), RING_BYTES, access, MapFlags::SHARED, &socket, 0) }?;
        let ring = FrameRing { socket, memory: memory.cast(), next_slot: 0, long_frame: vec![0; MAX_FRAME_BYTES] };
        bind_packet_socket(ring.as_fd(), interface, libc::ETH_P_ALL as u16)?;
        Ok(ring)
    }

    /// An interface that has gone down leaves an error, and epoll reports that until it is taken.
    fn clear_error(&self) {
        let _ = rustix::net::sockopt::socket_error(&self.socket);
    }

    /// Passes on at most so many frames, each with the time since 1970 at which it arrived.
    #[inline]
    pub fn receive(&mut self, most: usize, mut deliver: impl FnMut(Duration, &[u8])) {
        for taken in 0..most {
            // SAFETY: the slot lies within the mapping.
            let slot = unsafe { self.memory.add(self.next_slot * SLOT_BYTES) };
            // SAFETY: a slot begins with its aligned status word, which the kernel too reads and writes whole.
            let status = unsafe { AtomicU32::from_ptr(slot.cast()) };
            if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
                if taken == 0 {
                    self.clear_error();
                }
                return;
            }
            // SAFETY: the kernel has filled this slot, and leaves it alone until it is given back below.
            let (header, bytes) =
                unsafe { (slot.cast::<libc::tpacket2_hdr>().read(), std::slice::from_raw_parts(slot, SLOT_BYTES)) };
            let arrival = Duration::new(header.tp_sec.into(), header.tp_nsec);
            if header.tp_snaplen == header.tp_len {
                deliver(arrival, &bytes[header.tp_mac.into()..][..header.tp_len as usize]);
            } else if header.tp_status & libc::TP_STATUS_COPY != 0 {
                // Or the call would return the error, and leave the frame behind.
                self.clear_error();
                if let Ok((length, _)) = rustix::net::recv(&self.socket, &mut self.long_frame[..], RecvFlags::DONTWAIT)
                {
                    deliver(arrival, &self.long_frame[..length]);
                }
            }
            status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
            self.next_slot = (self.next_slot + 1) % SLOTS;
        }
    }
}

impl AsFd for FrameRing {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for FrameRing {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `open` made, and no frame in it is borrowed any more.
        let _ = unsafe { rustix::mm::munmap(self.memory.cast(), RING_BYTES) };
    }
}
