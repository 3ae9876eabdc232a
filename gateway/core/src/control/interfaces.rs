//! The interfaces that the operator named, kept open as they go down, change and come back.

use std::io;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use crate::config::{Config, IdlePolicy, LinkChoice};
use crate::inheritance::Inheritance;
use crate::link::QueueSet;
use crate::link::xdp::{Wishes, XdpInterface};
use crate::mailbox::{Command, Mailboxes};
use crate::shared::Shared;
use crate::status::{DropCause, InterfaceStatus, LinkMode};
use crateway_os::netlink::{Interface, Netlink};

/// Even an attempt that fails can disturb the link, so the pauses double from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const CARD_COUNTER_INTERVAL: Duration = Duration::from_secs(1);

struct NamedInterface {
    name: String,
    /// As last seen. None while it does not exist.
    interface: Option<Interface>,
    xdp: Option<XdpInterface>,
    /// The filter, while its sockets cannot be bound.
    unbound: Option<XdpInterface>,
    retry_at: Option<Instant>,
    pause: Duration,
    /// The card's own count, as last read.
    missed_frames: Option<u64>,
    /// AF_XDP was to be had at the start, and so is worth having again.
    had_xdp: bool,
    status: InterfaceStatus,
}

/// The interfaces that the operator has named, each with the link that it got.
pub struct NamedInterfaces {
    named: Vec<NamedInterface>,
    link: LinkChoice,
    wishes: Wishes,
    read_cards_at: Instant,
}

impl NamedInterface {
    fn attach_and_bind(&mut self, interface: &Interface, wishes: Wishes) -> io::Result<(XdpInterface, QueueSet)> {
        if interface.is_bond || !interface.uses_arp {
            // A bond's replies arrive on the queues of its members, where a socket of the bond never gets them.
            let cause = if interface.is_bond { "does not work on a bond" } else { "needs an Ethernet interface" };
            return Err(io::Error::other(format!("AF_XDP {cause}")));
        }
        let kept = self.unbound.take().filter(|xdp| xdp.fits(&self.name));
        let mut xdp = kept.map_or_else(|| XdpInterface::attach(interface), Ok)?;
        match xdp.bind_in_best_mode(&self.name, wishes) {
            Ok(sockets) => Ok((xdp, sockets)),
            Err(error) => {
                self.unbound = self.had_xdp.then_some(xdp);
                Err(error)
            }
        }
    }

    fn open(&mut self, interface: &Interface, wishes: Wishes) -> io::Result<QueueSet> {
        let attempt = self.attach_and_bind(interface, wishes);
        let (xdp, sockets) = attempt.inspect_err(|cause| self.status.reason = Some(cause.to_string()))?;
        self.status.link = xdp.mode;
        self.status.queues = sockets.sockets.len();

        self.status.reason = xdp.reason.clone();
        self.xdp = Some(xdp);
        self.had_xdp = true;
        Ok(sockets)
    }

    /// True if AF_XDP has to be set up anew. Adds the interface to `changed` if it loses its sockets.
    fn close_if_changed(&mut self, current: Option<&Interface>, workers: &Workers, changed: &mut Vec<u32>) -> bool {
        let shape = |interface: &Interface| (interface.index, interface.is_up, interface.mtu, interface.mac);
        let is_reshaped = current.map(shape) != self.interface.as_ref().map(shape);
        let mut must_reopen = is_reshaped;
        if is_reshaped {
            self.unbound = None;
            self.pause = FIRST_PAUSE;
        }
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
            self.unbound = self.xdp.take().filter(|_| !is_reshaped);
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
                self.pause = FIRST_PAUSE;
                true
            }
            Err(error) => {
                if last_reason != self.status.reason {
                    warn!(interface = self.name, "AF_XDP is tried again, at growing intervals: {error}");
                }
                self.retry_at = Some(Instant::now() + self.pause);
                self.pause = LONGEST_PAUSE.min(2 * self.pause);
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

    /// With what its place among the host's interfaces means for its boards.
    fn full_status(&self) -> InterfaceStatus {
        let member = self.interface.as_ref().filter(|interface| interface.master.is_some());
        let remark = member.and_then(|interface| match (interface.is_in_vrf, self.xdp.is_some()) {
            (false, true) => Some("it belongs to a bond or a bridge, so UDP boards use kernel sockets"),
            (true, false) => Some("it is in a VRF, so UDP boards need the gateway to be started with `ip vrf exec`"),
            _ => None,
        });
        let reasons: Vec<&str> = self.status.reason.as_deref().into_iter().chain(remark).collect();
        InterfaceStatus { reason: (!reasons.is_empty()).then(|| reasons.join("; ")), ..self.status.clone() }
    }

    fn is_zero_copy(&self) -> bool {
        self.status.link == LinkMode::XdpZeroCopy
    }

    /// Since the last call. In zero-copy mode it is the card, not a socket, that finds no buffer for a frame.
    fn newly_missed_frames(&mut self, netlink: &mut Netlink) -> u64 {
        let card = self.interface.as_ref().filter(|_| self.is_zero_copy());
        let total = card.and_then(|interface| netlink.missed_frames(interface.index).ok());
        let before = std::mem::replace(&mut self.missed_frames, total);
        total.zip(before).map_or(0, |(total, before)| total.saturating_sub(before))
    }

    fn announce(&self) {
        let InterfaceStatus { link, queues, reason, .. } = self.full_status();
        info!(interface = self.name, %link, queues, reason, "interface opened");
    }
}

impl NamedInterfaces {
    pub fn new(config: &Config) -> NamedInterfaces {
        NamedInterfaces {
            named: Vec::new(),
            link: config.link,
            wishes: Wishes { zero_copy: config.zero_copy, busy_polling: config.idle == IdlePolicy::Spin },
            read_cards_at: Instant::now(),
        }
    }

    /// Returns a socket for each of its queues, or none if kernel sockets serve it.
    pub fn add(&mut self, name: &str, netlink: &mut Netlink, inheritance: &Inheritance) -> io::Result<QueueSet> {
        let interface = netlink.interface_named(name)?;
        let link = inheritance.get(&filter_name(&interface)).filter(|_| self.link != LinkChoice::Socket);
        // The link is dead if the interface has been made anew. A filter is then attached as usual.
        let taken_over = link.and_then(|link| XdpInterface::take_over(&interface, link).ok());
        let status = InterfaceStatus {
            name: name.to_owned(),
            link: LinkMode::Socket,
            queues: 0,
            busy_polling: false,
            up: interface.is_up && interface.has_carrier,
            reason: None,
        };
        let mut named = NamedInterface {
            name: name.to_owned(),
            interface: Some(interface.clone()),
            xdp: None,
            unbound: taken_over,
            retry_at: None,
            pause: FIRST_PAUSE,
            missed_frames: None,
            had_xdp: false,
            status,
        };
        let sockets = match self.link {
            LinkChoice::Socket => QueueSet::default(),
            LinkChoice::Auto => named.open(&interface, self.wishes).unwrap_or_default(),
            LinkChoice::Xdp => named.open(&interface, self.wishes)?,
        };
        named.announce();
        self.named.push(named);
        netlink.vrfs = self.vrfs();
        Ok(sockets)
    }

    /// One that cannot be passed on is detached, and the next gateway attaches its own.
    pub fn bequeath_filters(&self, bequest: &mut Inheritance) {
        for named in &self.named {
            if let (Some(interface), Some(xdp)) = (&named.interface, &named.xdp) {
                let _ = bequest.keep(filter_name(interface), xdp.filter.link());
            }
        }
    }

    pub fn statuses(&self) -> Vec<InterfaceStatus> {
        self.named.iter().map(NamedInterface::full_status).collect()
    }

    fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        self.named.iter().flat_map(|named| &named.interface)
    }

    fn vrfs(&self) -> Vec<u32> {
        self.interfaces().filter(|interface| interface.is_in_vrf).flat_map(|interface| interface.master).collect()
    }

    pub fn contains(&self, index: u32) -> bool {
        self.interfaces().any(|interface| interface.index == index)
    }

    /// When [`Self::review`] should try AF_XDP again.
    pub fn retry_at(&self) -> Option<Instant> {
        self.named.iter().flat_map(|named| named.retry_at).min()
    }

    pub fn next_timer(&self) -> Option<Instant> {
        let read_cards_at = self.named.iter().any(NamedInterface::is_zero_copy).then_some(self.read_cards_at);
        self.retry_at().into_iter().chain(read_cards_at).min()
    }

    pub fn read_card_counters(&mut self, netlink: &mut Netlink, shared: &Shared) {
        if self.read_cards_at <= Instant::now() {
            self.read_cards_at = Instant::now() + CARD_COUNTER_INTERVAL;
            let missed = self.named.iter_mut().map(|named| named.newly_missed_frames(netlink)).sum();
            shared.reporter.count_drops(DropCause::ReceiveOverrun, missed);
        }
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
        let mut changed = Vec::new();
        for (place, named) in self.named.iter_mut().enumerate() {
            let workers = Workers { mailboxes: &shared.mailboxes, place };
            let may_retry = named.retry_at.take_if(|at| *at <= Instant::now()).is_some();
            let current = netlink.interface_named(&named.name).ok();
            let must_reopen = named.close_if_changed(current.as_ref(), &workers, &mut changed);
            if let Some(interface) = current.as_ref().filter(|interface| interface.is_up)
                && named.had_xdp
                && named.xdp.is_none()
                && (must_reopen || may_retry)
                && named.reopen(interface, self.wishes, &workers)
            {
                changed.push(interface.index);
            }
            named.note_state(current);
        }
        netlink.vrfs = self.vrfs();
        *shared.interfaces() = self.statuses();
        changed
    }
}

/// In an inheritance.
fn filter_name(interface: &Interface) -> String {
    format!("filter {}", interface.index)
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
