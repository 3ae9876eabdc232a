//! Attaching in a chosen mode, which libbpf-rs does not offer.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use libbpf_rs::libbpf_sys as sys;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// In the driver.
    Native,
    /// In the kernel's receive path, for any driver.
    Generic,
    /// Not XDP, but the traffic-control hook behind it. It needs Linux 6.6.
    TcIngress,
}

/// The link is never pinned, so the kernel detaches the program however the process ends.
pub fn attach(program: BorrowedFd, interface: u32, mode: Mode) -> io::Result<OwnedFd> {
    let (hook, flags) = match mode {
        Mode::Native => (sys::BPF_XDP, sys::XDP_FLAGS_DRV_MODE),
        Mode::Generic => (sys::BPF_XDP, sys::XDP_FLAGS_SKB_MODE),
        Mode::TcIngress => (sys::BPF_TCX_INGRESS, 0),
    };
    let options =
        sys::bpf_link_create_opts { sz: size_of::<sys::bpf_link_create_opts>() as _, flags, ..Default::default() };
    // SAFETY: the descriptor is open, and `options` states its own size and outlives the call.
    let link = unsafe { sys::bpf_link_create(program.as_raw_fd(), interface as i32, hook, &options) };
    if link < 0 {
        return Err(io::Error::from_raw_os_error(-link));
    }
    // SAFETY: the call returned a new descriptor that nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(link) })
}
