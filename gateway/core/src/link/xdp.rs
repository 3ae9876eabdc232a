//! Taking an interface for AF_XDP, in the best mode that it offers.

use std::io;
use std::os::fd::AsFd;

use crateway_bpf::{Filter, Frames, Mode};
use crateway_proto::net::{ETHERNET_HEADER_BYTES, MAX_MTU};

use super::QueueSet;
use super::nic::Nic;
use super::xsk::{MAX_SINGLE_FRAME_BYTES, Xsk};
use crate::os::netlink::Interface;
use crate::os::{self, QueueCounts};
use crate::status::LinkMode;

/// Above this, drivers need frames that span several buffers, or refuse XDP.
const MAX_PLAIN_MTU: usize = 3000;

/// What the operator would like, where the driver and the kernel have it.
#[derive(Clone, Copy)]
pub struct Wishes {
    pub zero_copy: bool,
    pub busy_polling: bool,
}

/// An interface with our filter attached.
pub struct XdpInterface {
    pub filter: Filter,
    pub mode: LinkMode,
    pub max_mtu: usize,
    pub is_busy_polled: bool,
    counts: QueueCounts,
    /// Why a better mode was not obtained.
    pub reason: Option<String>,
}

/// Returns a socket for every receive queue: replies on any other would reach the kernel instead.
pub fn open(interface: &Interface, wishes: Wishes) -> io::Result<(XdpInterface, QueueSet)> {
    let sizes: &[Frames] =
        if interface.mtu > MAX_PLAIN_MTU { &[Frames::Jumbo, Frames::Plain] } else { &[Frames::Plain] };
    let mut failure: Option<io::Error> = None;
    for mode in [Mode::Native, Mode::Generic] {
        for &frames in sizes {
            match open_as(interface, mode, frames, wishes) {
                Ok((mut opened, sockets)) => {
                    opened.reason = failure.map(|error| format!("{error}, so {mode:?} mode is used")).or(opened.reason);
                    return Ok((opened, sockets));
                }
                Err(error) => failure = failure.or(Some(error)),
            }
        }
    }
    Err(failure.unwrap_or_else(|| io::ErrorKind::Unsupported.into()))
}

fn open_as(interface: &Interface, mode: Mode, frames: Frames, wishes: Wishes) -> io::Result<(XdpInterface, QueueSet)> {
    let jumbo = frames == Frames::Jumbo;
    let try_zero_copy = wishes.zero_copy && mode == Mode::Native;
    let counts = os::queue_counts(&interface.name)?;
    let filter = Filter::attach(interface.index, counts.receive, mode, frames)
        .map_err(|error| explain("attach the filter", error))?;
    let max_mtu = if jumbo { MAX_MTU } else { interface.mtu.min(MAX_SINGLE_FRAME_BYTES - ETHERNET_HEADER_BYTES) };
    let mut xdp = XdpInterface {
        filter,
        mode: LinkMode::XdpZeroCopy,
        max_mtu,
        is_busy_polled: wishes.busy_polling,
        counts,
        reason: None,
    };
    match try_zero_copy.then(|| xdp.bind(&interface.name)) {
        Some(Ok(sockets)) => Ok((xdp, sockets)),
        refused => {
            xdp.reason = refused.and_then(Result::err).map(|error| format!("the driver refuses zero-copy: {error}"));
            xdp.mode = LinkMode::XdpCopy;
            let sockets = xdp.bind(&interface.name).map_err(|error| explain("bind an AF_XDP socket", error))?;
            Ok((xdp, sockets))
        }
    }
}

impl XdpInterface {
    /// Any earlier sockets must have been closed.
    pub fn bind(&mut self, name: &str) -> io::Result<QueueSet> {
        let queues = 0..self.counts.receive;
        let bind = |queue| {
            let mut socket = Xsk::bind(name, queue, self.mode, self.max_mtu)?;
            self.is_busy_polled = self.is_busy_polled && socket.start_busy_polling().is_ok();
            self.filter.add_socket(queue, socket.as_fd())?;
            Ok(Nic::Xdp(Box::new(socket)))
        };
        let sockets = os::cpus::run_near(name, || queues.map(bind).collect::<io::Result<_>>())?;
        Ok(QueueSet { sockets, senders: self.counts.transmit.min(self.counts.receive) as usize })
    }
}

fn explain(step: &str, error: io::Error) -> io::Error {
    let advice = match (error.kind(), error.raw_os_error()) {
        (io::ErrorKind::PermissionDenied, _) => {
            "; it needs root, or CAP_BPF, CAP_NET_ADMIN and CAP_NET_RAW, and before Linux 6.6 perhaps CAP_PERFMON"
        }
        (_, Some(libc::EBUSY | libc::EEXIST)) => "; another program, perhaps another gateway, has the interface",
        (_, Some(libc::ENOBUFS)) => "; raise the locked-memory limit (ulimit -l), or grant CAP_IPC_LOCK",
        _ => "",
    };
    io::Error::new(error.kind(), format!("cannot {step}: {error}{advice}"))
}
