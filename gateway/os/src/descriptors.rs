//! Passing any number of descriptors over a Unix socket.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags,
};

/// The kernel takes 253.
const IN_ONE_MESSAGE: usize = 250;
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(IN_ONE_MESSAGE));

/// Each message is one byte, which says whether another follows. There must be at least one descriptor.
pub fn send(stream: &UnixStream, descriptors: &[BorrowedFd]) -> io::Result<()> {
    let mut batches = descriptors.chunks(IN_ONE_MESSAGE).peekable();
    while let Some(batch) = batches.next() {
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(batch));
        let has_more = [u8::from(batches.peek().is_some())];
        rustix::io::retry_on_intr(|| {
            rustix::net::sendmsg(stream, &[IoSlice::new(&has_more)], &mut control, SendFlags::NOSIGNAL)
        })?;
    }
    Ok(())
}

pub fn receive(stream: &UnixStream) -> io::Result<Vec<OwnedFd>> {
    let mut descriptors = Vec::new();
    let mut has_more = [1];
    while has_more != [0] {
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = rustix::io::retry_on_intr(|| {
            rustix::net::recvmsg(stream, &mut [IoSliceMut::new(&mut has_more)], &mut control, RecvFlags::CMSG_CLOEXEC)
        })?;
        if received.bytes == 0 {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the other side has closed the connection"));
        }
        if received.flags.contains(ReturnFlags::CTRUNC) {
            return Err(rustix::io::Errno::MFILE.into());
        }
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = message {
                descriptors.extend(rights);
            }
        }
    }
    Ok(descriptors)
}
