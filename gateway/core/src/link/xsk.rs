//! One AF_XDP socket with its own UMEM.
//!
//! Frame descriptors never leave this module. Each is, at any time, in exactly one place: a ring
//! shared with the kernel, or one of the lists below. That is what makes the accesses sound.

#![allow(unsafe_code)]

use std::error::Error;
use std::ffi::CString;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use crateway_proto::net::{ETHERNET_HEADER_BYTES, MAX_FRAME_BYTES};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::{Errno, FdFlags};
use rustix::net::{RecvFlags, SendFlags};
use xsk_rs::config::{BindFlags, FrameSize, Interface, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use super::umem::{
    FRAME_BYTES, HEADROOM_BYTES, MAX_SINGLE_FRAME_BYTES, RECEIVE_FRAMES, SMALL_FRAME_BYTES, TRANSMIT_FRAMES, UMEM_BYTES,
};
use crate::status::LinkMode;
use crateway_os::{self as os, BATCH, FailedCall};

const FRAMES_PER_JUMBO: usize = MAX_FRAME_BYTES.div_ceil(MAX_SINGLE_FRAME_BYTES);
const CONTINUED: u32 = 1;
/// The kernel releases a dead owner's queue in the background.
const REBIND_PATIENCE: Duration = Duration::from_secs(2);

/// One AF_XDP socket, with its rings and frames.
pub struct Xsk {
    receive: RxQueue,
    transmit: TxQueue,
    fill: FillQueue,
    completions: CompQueue,
    umem: Umem,
    scratch: [FrameDesc; BATCH],
    /// The parts so far of a frame that spans several buffers.
    joined: Vec<u8>,
    free: Vec<FrameDesc>,
    staged: Vec<FrameDesc>,
    is_zero_copy: bool,
    is_busy_polled: bool,
    /// The transmit ring may hold frames that no system call has pushed out yet.
    needs_kick: bool,
    /// Buffers that have been staged, and those among them that the card has given back, since the start.
    staged_total: u64,
    completed_total: u64,
}

impl Xsk {
    /// No frame may be staged that is longer than `mtu` allows.
    pub fn bind(interface: &str, queue: u32, mode: LinkMode, mtu: usize) -> io::Result<Xsk> {
        let zero_copy = mode == LinkMode::XdpZeroCopy;
        let fits = |frame_bytes: u32| HEADROOM_BYTES + ETHERNET_HEADER_BYTES + mtu <= frame_bytes as usize;
        let frame_bytes = if !zero_copy && fits(SMALL_FRAME_BYTES) { SMALL_FRAME_BYTES } else { FRAME_BYTES };
        // SAFETY: this only stores the null callback. Errors are returned, and must not be printed too.
        unsafe { libxdp_sys::libxdp_set_print(None) };
        let size = |entries| QueueSize::new(entries).map_err(io::Error::other);
        let umem_config = UmemConfig::builder()
            .frame_size(FrameSize::new(frame_bytes).map_err(io::Error::other)?)
            .fill_queue_size(size(RECEIVE_FRAMES)?)
            .comp_queue_size(size(TRANSMIT_FRAMES)?)
            .build()
            .map_err(io::Error::other)?;
        let frame_count = (RECEIVE_FRAMES + TRANSMIT_FRAMES).try_into().map_err(io::Error::other)?;
        let (umem, mut free) = Umem::new(umem_config, frame_count, false).map_err(|error| os_error(&error))?;
        let mut flags = BindFlags::XDP_USE_NEED_WAKEUP;
        flags.insert(if zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY });
        flags.set(BindFlags::XDP_USE_SG, !fits(frame_bytes));
        let config = SocketConfig::builder()
            .rx_queue_size(size(RECEIVE_FRAMES)?)
            .tx_queue_size(size(TRANSMIT_FRAMES)?)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(flags)
            .build();
        let name = Interface::new(CString::new(interface)?);
        let began = Instant::now();
        let (transmit, receive, rings) = loop {
            // SAFETY: the UMEM is not shared, and libxdp loads no program that a socket could free twice.
            match unsafe { Socket::new(config, &umem, &name, queue) }.map_err(|error| os_error(&error)) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy && began.elapsed() < REBIND_PATIENCE => {
                    std::thread::sleep(Duration::from_millis(5));
                }
                result => break result?,
            }
        };
        let (mut fill, completions) = rings.ok_or_else(|| io::Error::other("the socket has no fill ring"))?;
        // SAFETY: these frames belong to this UMEM, and leave the free list for the ring.
        unsafe { fill.produce(&free.split_off(TRANSMIT_FRAMES as usize)) };
        let xsk = Xsk {
            receive,
            transmit,
            fill,
            completions,
            umem,
            scratch: [FrameDesc::default(); BATCH],
            joined: Vec::with_capacity(MAX_FRAME_BYTES + MAX_SINGLE_FRAME_BYTES),
            free,
            staged: Vec::with_capacity(TRANSMIT_FRAMES as usize),
            is_zero_copy: zero_copy,
            is_busy_polled: false,
            needs_kick: false,
            staged_total: 0,
            completed_total: 0,
        };
        // A child process that inherited the socket would keep the queue busy.
        rustix::io::fcntl_setfd(&xsk, FdFlags::CLOEXEC)?;
        // In copy mode the send buffer bounds the frames that a card holds. The default has room for few.
        os::enlarge_buffers(&xsk, 2 * UMEM_BYTES as usize)?;
        // The host's own traffic needs the queue at once. After a refusal its worker tries again.
        let _ = xsk.wake_receiver();
        Ok(xsk)
    }

    /// From now on the driver works within our system calls, and not after an interrupt. Only for a worker that
    /// never sleeps: the kernel then sends nothing of a zero-copy socket between those calls.
    pub fn start_busy_polling(&mut self) -> io::Result<()> {
        os::prefer_busy_polling(self.as_fd(), BATCH)?;
        self.is_busy_polled = true;
        Ok(())
    }

    /// The kernel takes the request on any socket, but acts on it only where the driver has told the queue's NAPI id.
    /// An older kernel learns that from the first frame.
    pub fn is_busy_polled(&self) -> bool {
        self.is_busy_polled && os::has_napi_id(self.as_fd())
    }

    /// Lets the driver fetch frames and finish those sent, if the socket is busy-polled.
    #[inline]
    pub fn poll_card(&self) -> Result<(), FailedCall> {
        if self.is_busy_polled { self.wake_receiver() } else { Ok(()) }
    }

    /// A zero-copy driver stops at an empty fill ring, and only this restarts it. ice refuses it without a carrier.
    pub fn wake_receiver(&self) -> Result<(), FailedCall> {
        match rustix::net::recv(self, &mut [0u8; 0], RecvFlags::DONTWAIT) {
            // Before Linux 5.11 the call does not exist for these sockets, and `poll` takes its place.
            Err(Errno::OPNOTSUPP) => self.wake_driver(),
            result => result.map(drop).map_err(FailedCall::of("waking an AF_XDP queue")),
        }
    }

    /// Wakes whichever direction has asked for it, even on a busy-polled socket.
    fn wake_driver(&self) -> Result<(), FailedCall> {
        match rustix::event::poll(&mut [PollFd::new(self, PollFlags::OUT)], Some(&Timespec::default())) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(errno) => Err(FailedCall::of("waking an AF_XDP queue")(errno)),
        }
    }

    /// True if the driver has run out of buffers, and must be woken now that it has some again.
    #[inline]
    pub fn is_receiver_asleep(&self) -> bool {
        self.is_zero_copy && self.fill.needs_wakeup()
    }

    /// Passes at most one batch of frames to `deliver`, and returns how many buffers they took.
    #[inline]
    pub fn receive(&mut self, mut deliver: impl FnMut(&[u8])) -> usize {
        // SAFETY: the ring belongs to this UMEM, and the descriptors only receive what it holds.
        let count = unsafe { self.receive.consume(&mut self.scratch) };
        if count == 0 {
            return 0;
        }
        for frame in &self.scratch[..count] {
            // SAFETY: the kernel has handed this frame over, and gets it back only below.
            let bytes = unsafe { self.umem.data(frame) }.contents();
            if self.joined.is_empty() && !frame.has_more_frames() {
                deliver(bytes);
                continue;
            }
            // An overlong frame is cut short, and then fails its length check.
            self.joined.extend_from_slice(&bytes[..bytes.len().min(MAX_FRAME_BYTES - self.joined.len())]);
            if !frame.has_more_frames() {
                deliver(&self.joined);
                self.joined.clear();
            }
        }
        // SAFETY: nothing borrows the frames any more. The ring has room for every receive frame.
        unsafe { self.fill.produce(&self.scratch[..count]) };
        count
    }

    #[inline]
    pub fn has_room(&mut self) -> bool {
        if self.free.len() < FRAMES_PER_JUMBO {
            self.reclaim();
        }
        self.free.len() >= FRAMES_PER_JUMBO
    }

    #[inline]
    fn reclaim(&mut self) {
        // SAFETY: the ring belongs to this UMEM, and returns only frames that `flush` gave away.
        while let count @ 1.. = unsafe { self.completions.consume(&mut self.scratch) } {
            self.free.extend_from_slice(&self.scratch[..count]);
            self.completed_total += count as u64;
        }
    }

    /// A number that stands for all frames staged so far.
    pub fn mark(&self) -> u64 {
        self.staged_total
    }

    /// True once the card has sent all frames up to the mark. One that is too high was another socket's.
    pub fn has_sent(&mut self, mark: u64) -> bool {
        self.reclaim();
        mark <= self.completed_total || mark > self.staged_total
    }

    /// Builds a frame in the UMEM. Only after `has_room`.
    #[inline]
    pub fn stage(&mut self, mut header: &[u8], mut payload: &[u8]) {
        while let Some(mut frame) = self.free.pop() {
            let (now, later) = payload.split_at(payload.len().min(MAX_SINGLE_FRAME_BYTES - header.len()));
            // SAFETY: a frame from the free list is in no ring, so nothing else touches it.
            let mut data = unsafe { self.umem.data_mut(&mut frame) };
            let mut cursor = data.cursor();
            cursor.set_pos(0);
            // Both fit, as the split above has seen to.
            let _ = cursor.write(header).and_then(|_| cursor.write(now));
            frame.set_options(if later.is_empty() { 0 } else { CONTINUED });
            self.staged.push(frame);
            self.staged_total += 1;
            if later.is_empty() {
                return;
            }
            header = &[];
            payload = later;
        }
    }

    /// Sends what is staged. Returns false if the kernel has not taken all of it yet.
    #[inline]
    pub fn flush(&mut self) -> Result<bool, FailedCall> {
        if !self.staged.is_empty() {
            // SAFETY: the frames are complete and leave our lists. The ring has room for all there are.
            unsafe { self.transmit.produce(&self.staged) };
            self.staged.clear();
            self.needs_kick = true;
        }
        if self.needs_kick {
            self.needs_kick = !self.kick()?;
            self.reclaim();
        }
        Ok(!self.needs_kick)
    }

    /// In copy mode one call sends 32 frames at most, and stops at a frame that the driver drops.
    fn kick(&mut self) -> Result<bool, FailedCall> {
        if self.is_zero_copy && !self.is_busy_polled && !self.transmit.needs_wakeup() {
            return Ok(true);
        }
        for _ in 0..TRANSMIT_FRAMES / 32 + 1 {
            match rustix::net::send(&*self, &[], SendFlags::DONTWAIT) {
                // Busy polling runs only the receiving side of a queue, and stops `send` from waking the driver.
                // Where the sending side has an interrupt of its own, as on igb, the frames are still there.
                Ok(_)
                    if self.is_zero_copy && self.is_busy_polled && self.transmit.nb_free_exact() < TRANSMIT_FRAMES =>
                {
                    return self.wake_driver().map(|()| true);
                }
                Ok(_) => return Ok(true),
                Err(Errno::AGAIN | Errno::BUSY | Errno::INTR) => {}
                Err(errno) => return Err(FailedCall::of("sending on an AF_XDP queue")(errno)),
            }
        }
        Ok(false)
    }

    /// Frames that the kernel could not hand to this socket.
    pub fn overruns(&self) -> u64 {
        self.receive.fd().xdp_statistics().map_or(0, |counts| counts.rx_dropped() + counts.rx_ring_full())
    }
}

impl AsFd for Xsk {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the queue keeps its socket open for as long as `self` lives.
        unsafe { BorrowedFd::borrow_raw(self.receive.fd().as_raw_fd()) }
    }
}

/// xsk-rs prints a fixed sentence, and keeps the errno as the source.
fn os_error(error: &dyn Error) -> io::Error {
    let errno = error.source().and_then(|source| source.downcast_ref::<io::Error>()?.raw_os_error());
    errno.map_or_else(|| io::Error::other(error.to_string()), io::Error::from_raw_os_error)
}
