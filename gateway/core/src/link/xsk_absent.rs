//! What takes the place of `xsk.rs` on 32-bit hosts, for which the AF_XDP library does not exist.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use crate::status::LinkMode;
use crateway_os::FailedCall;

/// There never is one.
pub enum Xsk {}

impl Xsk {
    pub fn bind(_interface: &str, _queue: u32, _mode: LinkMode, _mtu: usize) -> io::Result<Xsk> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn is_busy_polled(&self) -> bool {
        false
    }

    pub fn start_busy_polling(&mut self) -> io::Result<()> {
        match *self {}
    }

    pub fn poll_card(&self) -> Result<(), FailedCall> {
        match *self {}
    }

    pub fn wake_receiver(&self) -> Result<(), FailedCall> {
        match *self {}
    }

    pub fn is_receiver_asleep(&self) -> bool {
        match *self {}
    }

    pub fn receive(&mut self, _deliver: impl FnMut(&[u8])) -> usize {
        match *self {}
    }

    pub fn has_room(&mut self) -> bool {
        match *self {}
    }

    pub fn mark(&self) -> u64 {
        match *self {}
    }

    pub fn has_sent(&mut self, _mark: u64) -> bool {
        match *self {}
    }

    pub fn stage(&mut self, _header: &[u8], _payload: &[u8]) {
        match *self {}
    }

    pub fn flush(&mut self) -> Result<bool, FailedCall> {
        match *self {}
    }

    pub fn overruns(&self) -> u64 {
        match *self {}
    }
}

impl AsFd for Xsk {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match *self {}
    }
}
