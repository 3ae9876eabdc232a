//! Attaching in a chosen mode and asking what a driver can do, which libbpf-rs does not offer.

#![allow(unsafe_code)]

use std::cell::RefCell;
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
        let error = io::Error::from_raw_os_error(-link);
        let is_taken = matches!(error.kind(), io::ErrorKind::ResourceBusy | io::ErrorKind::AlreadyExists);
        return Err(match (mode == Mode::Native && !is_taken).then(|| drivers_reason(program, interface)).flatten() {
            Some(reason) => io::Error::new(error.kind(), reason),
            None => error,
        });
    }
    // SAFETY: the call returned a new descriptor that nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(link) })
}

/// Puts another program into a link. Unlike attaching, that does not cost a card its carrier.
pub(crate) fn swap_program(link: BorrowedFd, program: BorrowedFd) -> io::Result<()> {
    // SAFETY: both descriptors are open, and the call allows null for its options.
    match unsafe { sys::bpf_link_update(link.as_raw_fd(), program.as_raw_fd(), std::ptr::null()) } {
        0 => Ok(()),
        error => Err(io::Error::from_raw_os_error(-error)),
    }
}

/// A BPF link loses the driver's words of refusal. So the attempt is made again over netlink, which keeps them.
fn drivers_reason(program: BorrowedFd, interface: u32) -> Option<String> {
    thread_local!(static PRINTED: RefCell<Option<String>> = const { RefCell::new(None) });
    libbpf_rs::set_print(Some((libbpf_rs::PrintLevel::Warn, |_, line| PRINTED.set(Some(line)))));
    let flags = sys::XDP_FLAGS_DRV_MODE;
    // SAFETY: the descriptor is open, and both calls allow null for their options.
    unsafe {
        let only_if_free = flags | sys::XDP_FLAGS_UPDATE_IF_NOEXIST;
        if sys::bpf_xdp_attach(interface as i32, program.as_raw_fd(), only_if_free, std::ptr::null()) == 0 {
            sys::bpf_xdp_detach(interface as i32, flags, std::ptr::null());
        }
    }
    libbpf_rs::set_print(None);
    Some(PRINTED.take()?.split_once("error message: ")?.1.trim().to_owned())
}

/// What an interface offers, and whether it is taken. Asking changes nothing.
#[derive(Clone, Copy, Debug)]
pub struct XdpSupport {
    pub has_program: bool,
    /// That program runs in the kernel's receive path, whatever the driver offers.
    pub is_program_generic: bool,
    /// Both are false before Linux 6.3, which does not tell.
    pub is_native: bool,
    pub is_zero_copy: bool,
}

pub fn xdp_support(interface: u32) -> io::Result<XdpSupport> {
    const REDIRECT: u64 = 1 << 1;
    const XSK_ZEROCOPY: u64 = 1 << 3;
    libbpf_rs::set_print(None);
    let mut answer = sys::bpf_xdp_query_opts { sz: size_of::<sys::bpf_xdp_query_opts>() as _, ..Default::default() };
    // SAFETY: `answer` states its own size, and outlives the call.
    match unsafe { sys::bpf_xdp_query(interface as i32, 0, &mut answer) } {
        0 => Ok(XdpSupport {
            has_program: answer.attach_mode != 0,
            is_program_generic: answer.skb_prog_id != 0,
            is_native: answer.feature_flags & REDIRECT != 0,
            is_zero_copy: answer.feature_flags & XSK_ZEROCOPY != 0,
        }),
        error => Err(io::Error::from_raw_os_error(-error)),
    }
}
