//! The interfaces that the operator named, kept open as they go down, change and come back.

use std::io;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use crate::config::{Config, IdlePolicy, LinkChoice};
use crate::link::QueueSet;
use crate::link::xdp::{self, Wishes, XdpInterface};
use crate::mailbox::{Command, Mailboxes};
use crate::os::netlink::{Interface, Netlink};
use crate::shared::Shared;
use crate::status::{InterfaceStatus, LinkMode};

const RETRY_AFTER: Duration = Duration::from_secs(2);

struct NamedInterface {
    name: String,
    /// As last seen. None while it does not exist.
    interface: Option<Interface>,
    xdp: Option<XdpInterface>,
    /// AF_XDP was to be had at the start, and so is worth having again.
    had_xdp: bool,
    status: InterfaceStatus,
}

/// The interfaces that the operator has named, each with the link that it got.
pub struct NamedInterfaces {
    named: Vec<NamedInterface>,
    link: LinkChoice,
    wishes: Wishes,
    pub retry_at: Option<Instant>,
}

impl NamedInterface {
    fn open(&mut self, interface: &Interface, wishes: Wishes) -> io::Result<QueueSet> {
        let attempt = match interface.uses_arp {
            // Replies arrive on the queues of its members, where a socket of the bond never gets them.
            true if interface.is_bond => Err(io::Error::other("AF_XDP does not work on a bond")),
            true => xdp::open(interface, wishes),
            false => Err(io::Error::other("AF_XDP needs an Ethernet interface")),
        };
        let (xdp, sockets) = attempt.inspect_err(|cause| self.status.reason = Some(cause.to_string()))?;
        self.status.link = xdp.mode;
        self.status.queues = sockets.sockets.len();
        self.status.busy_polling = xdp.is_busy_polled;
        self.status.reason = xdp.reason.clone();
        self.xdp = Some(xdp);
        self.had_xdp = true;
        Ok(sockets)
    }

    /// True if AF_XDP has to be set up anew. Adds the interface to `changed` if it loses its sockets.
    fn close_if_changed(&mut self, current: Option<&Interface>, workers: &Workers, changed: &mut Vec<u32>) -> bool {
        let shape = |interface: &Interface| (interface.index, interface.is_up, interface.mtu, interface.mac);
        let mut must_reopen = current.map(shape) != self.interface.as_ref().map(shape);
        let (Some(xdp), Some(old)) = (&mut self.xdp, &self.interface) else { return must_reopen };
        let has_lost_carrier = self.status.up && current.is_some_and(|interface| !interface.has_carrier);
        if !must_reopen && !has_lost_carrier {
            return false;
        }
        // A ring keeps its frames while the interface is down or has no carrier, and would send them long
        // after their jobs have ended. The filter stays if it can, since attaching one can cost the carrier.
        workers.withdraw(old.index);
        changed.push(old.index);
        if !must_reopen {
            match xdp.bind(&self.name) {
                Ok(sockets) => workers.hand_out(sockets),
                Err(_) => must_reopen = true,
            }
        }
        if must_reopen {
            self.xdp = None;
            self.status = InterfaceStatus {
                link: LinkMode::Socket,
                queues: 0,
                busy_polling: false,
                reason: None,
                ..self.status.clone()
            };
        }
        must_reopen
    }

    /// False if it failed.
    fn reopen(&mut self, interface: &Interface, wishes: Wishes, workers: &Workers) -> bool {
        let last_reason = self.status.reason.clone();
        match self.open(interface, wishes) {
            Ok(sockets) => {
                workers.hand_out(sockets);
                self.announce();
                true
            }
            Err(error) => {
                if last_reason != self.status.reason {
                    warn!(interface = self.name, "AF_XDP is tried again every {RETRY_AFTER:?}: {error}");
                }
                false
            }
        }
    }

    fn note_state(&mut self, current: Option<Interface>) {
        let is_up = current.as_ref().is_some_and(|interface| interface.is_up && interface.has_carrier);
        if self.status.up != is_up {
            warn!(interface = self.name, "the link is {}", if is_up { "up" } else { "down" });
        }
        self.status.up = is_up;
        self.interface = current;
    }

    fn announce(&self) {
        let InterfaceStatus { link, queues, reason, .. } = &self.status;
        info!(interface = self.name, %link, queues, reason, "interface opened");
    }
}

impl NamedInterfaces {
    pub fn new(config: &Config) -> NamedInterfaces {
        NamedInterfaces {
            named: Vec::new(),
            link: config.link,
            wishes: Wishes { zero_copy: config.zero_copy, busy_polling: config.idle == IdlePolicy::Spin },
            retry_at: None,
        }
    }

    /// Returns a socket for each of its queues, or none if kernel sockets serve it.
    pub fn add(&mut self, name: &str, netlink: &mut Netlink) -> io::Result<QueueSet> {
        let interface = netlink.interface_named(name)?;
        let status = InterfaceStatus {
            name: name.to_owned(),
            link: LinkMode::Socket,
            queues: 0,
            busy_polling: false,
            up: interface.is_up && interface.has_carrier,
            reason: None,
        };
        let mut named = NamedInterface { name: name.to_owned(), interface: None, xdp: None, had_xdp: false, status };
        let sockets = match self.link {
            LinkChoice::Socket => QueueSet::default(),
            LinkChoice::Auto => named.open(&interface, self.wishes).unwrap_or_default(),
            LinkChoice::Xdp => named.open(&interface, self.wishes)?,
        };
        named.announce();
        self.named.push(NamedInterface { interface: Some(interface), ..named });
        Ok(sockets)
    }

    pub fn statuses(&self) -> Vec<InterfaceStatus> {
        self.named.iter().map(|named| named.status.clone()).collect()
    }

    /// Boards that AF_XDP does not reach are then refused, unless they are on this host.
    pub fn insist_on_xdp(&self) -> bool {
        self.link == LinkChoice::Xdp
    }

    pub fn use_xdp(&self) -> bool {
        self.named.iter().any(|named| named.had_xdp)
    }

    /// True if frames given to its rings would wait there.
    pub fn is_cut_off(&self, index: u32) -> bool {
        self.xdp_on(index).is_some_and(|(place, _)| !self.named[place].status.up)
    }

    /// With its place among the named interfaces.
    pub fn xdp_on(&self, index: u32) -> Option<(usize, &XdpInterface)> {
        let is_it = |(_, named): &(usize, &NamedInterface)| {
            named.interface.as_ref().is_some_and(|interface| interface.index == index)
        };
        self.named.iter().enumerate().find(is_it).and_then(|(place, named)| Some((place, named.xdp.as_ref()?)))
    }

    /// Brings each into line with the kernel. Returns the interfaces whose AF_XDP has come or gone.
    pub fn review(&mut self, netlink: &mut Netlink, shared: &Shared) -> Vec<u32> {
        let may_retry = self.retry_at.take_if(|at| *at <= Instant::now()).is_some();
        let mut changed = Vec::new();
        for (place, named) in self.named.iter_mut().enumerate() {
            let workers = Workers { mailboxes: &shared.mailboxes, place };
            let current = netlink.interface_named(&named.name).ok();
            let must_reopen = named.close_if_changed(current.as_ref(), &workers, &mut changed);
            if let Some(interface) = current.as_ref().filter(|interface| interface.is_up)
                && named.had_xdp
                && named.xdp.is_none()
                && (must_reopen || may_retry)
            {
                if named.reopen(interface, self.wishes, &workers) {
                    changed.push(interface.index);
                } else {
                    self.retry_at = Some(Instant::now() + RETRY_AFTER);
                }
            }
            named.note_state(current);
        }
        *shared.interfaces() = self.statuses();
        changed
    }
}

/// The workers, as holders of one interface's queues.
struct Workers<'a> {
    mailboxes: &'a Mailboxes,
    /// The interface's, among the named ones.
    place: usize,
}

impl Workers<'_> {
    /// The old sockets are closed here, off the workers.
    fn hand_out(&self, sockets: QueueSet) {
        let mut shares = sockets.deal(self.place, self.mailboxes.workers.len()).into_iter();
        let _ = self.mailboxes.ask(|old| Command::Queues(shares.next().expect("each worker has a share"), old));
    }

    /// Routes go first, so that none that was made for the old sockets feeds the new ones.
    fn withdraw(&self, index: u32) {
        self.mailboxes.broadcast(|| Command::Reroute(index));
        self.hand_out(QueueSet::default());
    }
}
