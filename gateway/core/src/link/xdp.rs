//! Taking an interface for AF_XDP, in the best mode that it offers.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use crateway_bpf::{Filter, Frames, Mode};
use crateway_proto::net::{ETHERNET_HEADER_BYTES, MAX_MTU};

use super::QueueSet;
use super::drivers::{self, MAX_PLAIN_MTU};
use super::nic::Nic;
use super::umem::MAX_SINGLE_FRAME_BYTES;
use super::xsk::Xsk;
use crate::status::LinkMode;
use crateway_os as os;
use crateway_os::card::{self, Card, QueueCounts};
use crateway_os::netlink::Interface;

const MAX_SINGLE_FRAME_MTU: usize = MAX_SINGLE_FRAME_BYTES - ETHERNET_HEADER_BYTES;

/// What the operator would like, where the driver and the kernel have it.
#[derive(Clone, Copy)]
pub struct Wishes {
    pub zero_copy: bool,
    pub busy_polling: bool,
}

/// An interface with our filter attached. That can cost the carrier, so the filter outlives the sockets.
pub struct XdpInterface {
    pub filter: Filter,
    pub mode: LinkMode,
    pub max_mtu: usize,
    is_busy_polled: bool,
    counts: QueueCounts,
    /// Why the filter is not in the driver.
    generic_reason: Option<String>,
    /// Why a better mode was not obtained.
    pub reason: Option<String>,
}

impl XdpInterface {
    /// In the driver if it allows. The filter takes nothing until it has sockets.
    pub fn attach(interface: &Interface) -> io::Result<XdpInterface> {
        if !super::HAS_XDP {
            return Err(io::Error::other("AF_XDP needs a 64-bit build"));
        }
        let counts = card::queue_counts(&interface.name)?;
        let attach =
            |mode| largest_filter(interface, |frames| Filter::attach(interface.index, counts.receive, mode, frames));
        let mut generic_reason = None;
        let (filter, max_mtu) = attach(Mode::Native).or_else(|error| {
            let error = explain("attach the filter", error);
            generic_reason = Some(match drivers::obstacle(&Card::of(interface)) {
                Some(obstacle) => format!("{}, so Generic mode is used; {}", obstacle.cause, obstacle.remedy),
                None => format!("{error}, so Generic mode is used"),
            });
            attach(Mode::Generic).map_err(|_| error)
        })?;
        let mode = LinkMode::XdpCopy;
        Ok(XdpInterface { filter, mode, max_mtu, is_busy_polled: false, counts, generic_reason, reason: None })
    }

    /// Puts our filter into the link of the gateway before this one, and so into the mode that it had.
    pub fn take_over(interface: &Interface, link: BorrowedFd) -> io::Result<XdpInterface> {
        let counts = card::queue_counts(&interface.name)?;
        let (filter, max_mtu) = largest_filter(interface, |frames| Filter::take_over(link, counts.receive, frames))?;
        let is_generic = crateway_bpf::xdp_support(interface.index)?.is_program_generic;
        let generic_reason = is_generic.then(|| "the gateway before this one used Generic mode".to_owned());
        let mode = LinkMode::XdpCopy;
        Ok(XdpInterface { filter, mode, max_mtu, is_busy_polled: false, counts, generic_reason, reason: None })
    }

    /// False if the interface has other queues by now than the filter was made for.
    pub fn fits(&self, name: &str) -> bool {
        card::queue_counts(name).is_ok_and(|counts| counts == self.counts)
    }

    /// Returns a socket for every receive queue: replies on any other would reach the kernel instead.
    pub fn bind_in_best_mode(&mut self, name: &str, wishes: Wishes) -> io::Result<QueueSet> {
        self.is_busy_polled = wishes.busy_polling;
        self.reason = self.generic_reason.clone();
        if wishes.zero_copy && self.generic_reason.is_none() {
            self.mode = LinkMode::XdpZeroCopy;
            match self.bind(name) {
                Ok(sockets) => return Ok(sockets),
                Err(error) => self.reason = Some(format!("the driver refuses zero-copy: {error}")),
            }
        }
        self.mode = LinkMode::XdpCopy;
        let bound = match self.bind(name) {
            // Before Linux 6.6, a socket cannot take frames in several parts.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput && self.max_mtu > MAX_SINGLE_FRAME_MTU => {
                self.max_mtu = MAX_SINGLE_FRAME_MTU;
                self.bind(name)
            }
            bound => bound,
        };
        bound.map_err(|error| explain("bind an AF_XDP socket", error))
    }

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

/// For jumbo frames if the interface has them and the kernel can. It comes with the largest MTU that it serves.
fn largest_filter(interface: &Interface, load: impl Fn(Frames) -> io::Result<Filter>) -> io::Result<(Filter, usize)> {
    let jumbo = if interface.mtu > MAX_PLAIN_MTU { load(Frames::Jumbo).ok() } else { None };
    match jumbo {
        Some(filter) => Ok((filter, MAX_MTU)),
        None => Ok((load(Frames::Plain)?, interface.mtu.min(MAX_SINGLE_FRAME_MTU))),
    }
}

fn explain(step: &str, error: io::Error) -> io::Error {
    let advice = match (error.kind(), error.raw_os_error()) {
        (io::ErrorKind::PermissionDenied, _) => {
            "; it needs root, or CAP_BPF, CAP_NET_ADMIN and CAP_NET_RAW, and before Linux 6.6 perhaps CAP_PERFMON"
        }
        (io::ErrorKind::ResourceBusy | io::ErrorKind::AlreadyExists, _) => {
            "; another program, perhaps another gateway, has the interface"
        }
        (_, Some(libc::ENOBUFS)) => "; raise the locked-memory limit (ulimit -l), or grant CAP_IPC_LOCK",
        _ => "",
    };
    io::Error::new(error.kind(), format!("cannot {step}: {error}{advice}"))
}
