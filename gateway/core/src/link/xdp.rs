//! Taking an interface for AF_XDP, in the best mode that it offers.

use std::io;
use std::os::fd::AsFd;

use crateway_bpf::{Filter, Mode};
use crateway_proto::net::{ETHERNET_HEADER_BYTES, MAX_MTU};

use super::xsk::{MAX_SINGLE_FRAME_BYTES, Xsk};
use crate::control::netlink::Interface;
use crate::os;
use crate::status::LinkMode;

/// Above this, drivers need frames that span several buffers, or refuse XDP.
const MAX_PLAIN_MTU: usize = 3000;

pub struct XdpInterface {
    pub filter: Filter,
    pub mode: LinkMode,
    pub max_mtu: usize,
    /// Why a better mode was not obtained.
    pub reason: Option<String>,
}

/// Returns a socket for every receive queue: replies on any other would reach the kernel instead.
pub fn open(interface: &Interface, try_zero_copy: bool) -> io::Result<(XdpInterface, Vec<Xsk>)> {
    let queues = os::receive_queues(&interface.name)?;
    let wants_jumbo = interface.mtu > MAX_PLAIN_MTU;
    let attempts = [(Mode::Native, true), (Mode::Native, false), (Mode::Generic, true), (Mode::Generic, false)];
    let mut failure: Option<io::Error> = None;
    for (mode, jumbo) in attempts.into_iter().filter(|&(_, jumbo)| wants_jumbo || !jumbo) {
        match open_as(interface, queues, mode, jumbo, try_zero_copy && mode == Mode::Native) {
            Ok((mut opened, sockets)) => {
                opened.reason = failure.map(|error| format!("{error}, so {mode:?} mode is used")).or(opened.reason);
                return Ok((opened, sockets));
            }
            Err(error) => failure = failure.or(Some(error)),
        }
    }
    Err(failure.unwrap_or_else(|| io::ErrorKind::Unsupported.into()))
}

fn open_as(
    interface: &Interface,
    queues: u32,
    mode: Mode,
    jumbo: bool,
    try_zero_copy: bool,
) -> io::Result<(XdpInterface, Vec<Xsk>)> {
    let filter =
        Filter::attach(interface.index, queues, mode, jumbo).map_err(|error| explain("attach the filter", error))?;
    let bind_all = |zero_copy| -> io::Result<Vec<Xsk>> {
        (0..queues).map(|queue| Xsk::bind(&interface.name, queue, zero_copy, jumbo)).collect()
    };
    let (mode, reason, sockets) = match try_zero_copy.then(|| bind_all(true)) {
        Some(Ok(sockets)) => (LinkMode::XdpZeroCopy, None, sockets),
        refused => {
            let reason = refused.and_then(Result::err).map(|error| format!("the driver refuses zero-copy: {error}"));
            (LinkMode::XdpCopy, reason, bind_all(false).map_err(|error| explain("bind an AF_XDP socket", error))?)
        }
    };
    for (queue, socket) in (0..).zip(&sockets) {
        filter.add_socket(queue, socket.as_fd())?;
    }
    let max_mtu = if jumbo { MAX_MTU } else { MAX_SINGLE_FRAME_BYTES - ETHERNET_HEADER_BYTES };
    Ok((XdpInterface { filter, mode, max_mtu, reason }, sockets))
}

fn explain(step: &str, error: io::Error) -> io::Error {
    let advice = match (error.kind(), error.raw_os_error()) {
        (io::ErrorKind::PermissionDenied, _) => "; it needs root, or CAP_BPF, CAP_NET_ADMIN and CAP_NET_RAW",
        (_, Some(libc::EBUSY | libc::EEXIST)) => "; another program, perhaps another gateway, has the interface",
        (_, Some(libc::ENOBUFS)) => "; raise the locked-memory limit (ulimit -l), or grant CAP_IPC_LOCK",
        _ => "",
    };
    io::Error::new(error.kind(), format!("cannot {step}: {error}{advice}"))
}
