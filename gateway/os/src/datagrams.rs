//! Many datagrams in one system call, with no allocation after set-up.

#![allow(unsafe_code)]

use std::io;
use std::net::SocketAddrV4;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};

use crateway_proto::net::MAX_FRAME_BYTES;

use super::FailedCall;

pub const BATCH: usize = 64;
/// What one UDP datagram holds.
const MAX_RUN_BYTES: usize = 65_507;
const BUFFER_BYTES: usize = MAX_FRAME_BYTES.next_multiple_of(64);

/// The buffers and the C structures that point into them. The vectors are never resized, so the
/// pointers stay valid when this moves.
struct Messages {
    bytes: Vec<u8>,
    addresses: Vec<libc::sockaddr_in>,
    vectors: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
}

// SAFETY: the pointers lead only into this value's own vectors.
unsafe impl Send for Messages {}

impl Messages {
    fn new() -> Messages {
        // SAFETY: these are plain C structures, for which all zeros is a valid value.
        let (address, vector, header) = unsafe { std::mem::zeroed() };
        Messages {
            bytes: vec![0; BATCH * BUFFER_BYTES],
            addresses: vec![address; BATCH],
            vectors: vec![vector; BATCH],
            headers: vec![header; BATCH],
        }
    }

    fn describe(&mut self, index: usize, length: usize, peer: Peer) {
        let buffer = self.bytes.as_mut_ptr().wrapping_add(index * BUFFER_BYTES);
        self.vectors[index] = libc::iovec { iov_base: buffer.cast(), iov_len: length };
        let header = &mut self.headers[index].msg_hdr;
        header.msg_iov = self.vectors.as_mut_ptr().wrapping_add(index);
        header.msg_iovlen = 1;
        (header.msg_name, header.msg_namelen) = match peer {
            Peer::Addressed => {
                (self.addresses.as_mut_ptr().wrapping_add(index).cast(), size_of::<libc::sockaddr_in>() as _)
            }
            Peer::Connected => (std::ptr::null_mut(), 0),
        };
    }
}

/// Whether a message has an address of its own, or goes where its socket is bound to send.
#[derive(Clone, Copy)]
enum Peer {
    Addressed,
    Connected,
}

/// Buffers for receiving many datagrams in one call.
pub struct Inbox {
    messages: Messages,
    count: usize,
    /// The latest, for the owner to take.
    pub failure: Option<FailedCall>,
}

impl Default for Inbox {
    fn default() -> Inbox {
        Inbox { messages: Messages::new(), count: BATCH, failure: None }
    }
}

impl Inbox {
    /// Takes what is waiting, without blocking, and returns how much that was.
    pub fn receive(&mut self, socket: BorrowedFd) -> usize {
        self.receive_at_most(socket, BATCH)
    }

    pub fn receive_at_most(&mut self, socket: BorrowedFd, most: usize) -> usize {
        for index in 0..self.count {
            self.messages.describe(index, BUFFER_BYTES, Peer::Addressed);
        }
        let headers = self.messages.headers.as_mut_ptr();
        // SAFETY: all `BATCH` headers describe buffers and addresses that this value owns.
        let count = unsafe {
            libc::recvmmsg(socket.as_raw_fd(), headers, most.min(BATCH) as _, libc::MSG_DONTWAIT, std::ptr::null_mut())
        };
        if count < 0
            && let error = io::Error::last_os_error()
            && !matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
        {
            self.failure = Some(FailedCall::from_io("reading a socket", &error));
        }
        self.count = count.max(0) as usize;
        self.count
    }

    /// What was received. The source means something only on a UDP socket.
    pub fn datagrams(&self) -> impl Iterator<Item = (SocketAddrV4, &[u8])> {
        let Messages { bytes, addresses, headers, .. } = &self.messages;
        bytes.chunks(BUFFER_BYTES).zip(addresses).zip(headers).take(self.count).map(|((buffer, from), header)| {
            let source = SocketAddrV4::new(u32::from_be(from.sin_addr.s_addr).into(), u16::from_be(from.sin_port));
            (source, &buffer[..(header.msg_len as usize).min(BUFFER_BYTES)])
        })
    }
}

/// Datagrams that wait to be sent in one call.
pub struct Outbox {
    messages: Messages,
    count: usize,
    /// The latest, for the owner to take.
    pub failure: Option<FailedCall>,
}

impl Default for Outbox {
    fn default() -> Outbox {
        Outbox { messages: Messages::new(), count: 0, failure: None }
    }
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn is_full(&self) -> bool {
        self.count == BATCH
    }

    /// Queues the parts as one datagram, for a UDP destination or for a bound packet socket.
    pub fn push(&mut self, destination: Option<SocketAddrV4>, parts: &[&[u8]]) {
        let buffer = &mut self.messages.bytes[self.count * BUFFER_BYTES..][..BUFFER_BYTES];
        let mut length = 0;
        for part in parts {
            buffer[length..][..part.len()].copy_from_slice(part);
            length += part.len();
        }
        if let Some(destination) = destination {
            let address = &mut self.messages.addresses[self.count];
            address.sin_family = libc::AF_INET as _;
            address.sin_addr.s_addr = destination.ip().to_bits().to_be();
            address.sin_port = destination.port().to_be();
        }
        self.messages.describe(self.count, length, destination.map_or(Peer::Connected, |_| Peer::Addressed));
        self.count += 1;
    }

    /// Sends some of what is queued, and returns how many datagrams the kernel refused.
    pub fn send(&mut self, socket: BorrowedFd, mut range: Range<usize>) -> usize {
        let mut refused = 0;
        while !range.is_empty() {
            let headers = &mut self.messages.headers[..self.count][range.clone()];
            // SAFETY: `push` made each of these headers describe memory that this value owns.
            let sent = unsafe {
                libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), headers.len() as _, libc::MSG_DONTWAIT)
            };
            if sent > 0 {
                range.start += sent as usize;
            } else if let error = io::Error::last_os_error()
                && error.kind() != io::ErrorKind::Interrupted
            {
                self.failure = Some(FailedCall::from_io("sending on a socket", &error));
                // One unreachable board must not hold up the datagrams behind it.
                range.start += 1;
                refused += 1;
            }
        }
        refused
    }

    /// The same as [`Self::send`], but each run of equal datagrams for one address goes through the kernel as one.
    pub fn send_segmented(&mut self, socket: BorrowedFd, range: Range<usize>) -> usize {
        let mut refused = 0;
        let mut unsent = range.start;
        let mut start = range.start;
        while start < range.end {
            let end = self.end_of_run(start..range.end);
            if end - start > 1 {
                refused += self.send(socket, unsent..start);
                // After a refusal none of them has left.
                unsent = if self.send_run(socket, start..end) { end } else { start };
            }
            start = end;
        }
        refused + self.send(socket, unsent..range.end)
    }

    /// The last of a run may be shorter.
    fn end_of_run(&self, range: Range<usize>) -> usize {
        let Messages { addresses, vectors, .. } = &self.messages;
        let destination = |index: usize| (addresses[index].sin_addr.s_addr, addresses[index].sin_port);
        let length = vectors[range.start].iov_len;
        let continues = |&index: &usize| {
            destination(index) == destination(range.start)
                && vectors[index - 1].iov_len == length
                && (1..=length).contains(&vectors[index].iov_len)
                && (index + 1 - range.start) * length <= MAX_RUN_BYTES
        };
        (range.start + 1..range.end).find(|index| !continues(index)).unwrap_or(range.end)
    }

    fn send_run(&mut self, socket: BorrowedFd, run: Range<usize>) -> bool {
        #[repr(C)]
        struct SegmentSize(libc::cmsghdr, u16);
        // SAFETY: this is a plain C structure, for which all zeros is a valid value.
        let mut size = SegmentSize(unsafe { std::mem::zeroed() }, self.messages.vectors[run.start].iov_len as u16);
        size.0.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<u16>()) as _;
        size.0.cmsg_level = libc::SOL_UDP;
        size.0.cmsg_type = libc::UDP_SEGMENT;
        let mut header = self.messages.headers[run.start].msg_hdr;
        header.msg_iovlen = run.len() as _;
        header.msg_control = (&raw mut size).cast();
        header.msg_controllen = size_of::<SegmentSize>() as _;
        // SAFETY: the run's vectors follow each other, and describe memory that this value owns. `size` outlives the call.
        unsafe { libc::sendmsg(socket.as_raw_fd(), &header, libc::MSG_DONTWAIT) >= 0 }
    }

    pub fn clear(&mut self) {
        self.count = 0;
    }
}
