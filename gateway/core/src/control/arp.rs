//! Finding the MAC of a next hop that the kernel does not know.
//!
//! The gateway sends its own ARP requests where it may: the kernel repeats a lost one only after a
//! second, and its table holds 1,024 entries by default.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use crateway_proto::net::{ArpFrame, ETHERTYPE_ARP, Mac};
use rustix::net::SendFlags;
use zerocopy::IntoBytes;

use super::ARP_TOKEN;
use crate::mailbox::RouteRequest;
use crate::os::netlink::{Interface, KernelRoute, Netlink};
use crate::os::{self, Inbox, Poller, Trigger};

const FIRST_RETRY: Duration = Duration::from_millis(2);
const MAX_RETRY: Duration = Duration::from_millis(25);
const DISCARD_PORT: u16 = 9;

/// An interface's index, and an address on it.
type NextHop = (u32, Ipv4Addr);

pub struct Search {
    pub interface: Interface,
    pub route: KernelRoute,
    pub requests: Vec<RouteRequest>,
    give_up: Instant,
    next_try: Instant,
    interval: Duration,
}

#[derive(Default)]
pub struct Searches {
    open: BTreeMap<NextHop, Search>,
    pub next_try: Option<Instant>,
    /// None where the gateway lacks the privilege.
    sockets: HashMap<u32, Option<OwnedFd>>,
    inbox: Inbox,
}

impl Searches {
    pub fn begin(&mut self, request: RouteRequest, interface: Interface, route: KernelRoute, poller: &Poller) {
        self.sockets.entry(interface.index).or_insert_with(|| open_socket(interface.index, poller).ok());
        let now = Instant::now();
        let search = self.open.entry((interface.index, route.next_hop)).or_insert_with(|| Search {
            interface,
            route,
            requests: Vec::new(),
            give_up: now,
            next_try: now,
            interval: FIRST_RETRY,
        });
        search.give_up = search.give_up.max(now + request.query.patience);
        if !search.requests.contains(&request) {
            search.requests.push(request);
        }
        self.next_try = Some(now);
    }

    pub fn forget(&mut self, index: u32) {
        self.sockets.remove(&index);
        self.open.retain(|&(interface, _), _| interface != index);
    }

    /// This and the next return the searches that have succeeded.
    pub fn read_replies(&mut self) -> Vec<(Search, Mac)> {
        let mut learnt = Vec::new();
        for (&interface, socket) in self.sockets.iter().filter_map(|(index, socket)| Some((index, socket.as_ref()?))) {
            self.inbox.receive(socket.as_fd());
            let senders = self.inbox.datagrams().filter_map(|(_, frame)| ArpFrame::parse(frame));
            learnt.extend(senders.map(|arp| ((interface, Ipv4Addr::from(arp.sender_ip)), arp.sender_mac)));
        }
        self.close(learnt)
    }

    pub fn run_timers(&mut self, netlink: &mut Netlink) -> Vec<(Search, Mac)> {
        let (now, mut learnt) = (Instant::now(), Vec::new());
        if self.next_try.is_none_or(|next| now < next) {
            return Vec::new();
        }
        // The worker has its own limit, and fails the board's jobs itself.
        self.open.retain(|_, search| now < search.give_up);
        for (&(index, address), search) in self.open.iter_mut().filter(|(_, search)| search.next_try <= now) {
            if let Some(Some(socket)) = self.sockets.get(&index) {
                let request = ArpFrame::new(
                    ArpFrame::REQUEST,
                    (search.interface.mac, search.route.source),
                    (Mac::default(), address),
                );
                // A request that cannot be sent is as good as lost, and is repeated.
                let _ = rustix::net::send(socket, request.as_bytes(), SendFlags::DONTWAIT);
            } else if let Some(neighbour) = netlink.neighbour(index, address) {
                learnt.push(((index, address), neighbour.mac));
            } else if search.interval == FIRST_RETRY {
                // Any datagram makes the kernel ask. This one is for no port that a board serves.
                let _ = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))
                    .and_then(|socket| socket.send_to(&[], (address, DISCARD_PORT)));
            }
            search.next_try = now + search.interval;
            search.interval = (2 * search.interval).min(MAX_RETRY);
        }
        self.next_try = self.open.values().map(|search| search.next_try).min();
        self.close(learnt)
    }

    fn close(&mut self, learnt: Vec<(NextHop, Mac)>) -> Vec<(Search, Mac)> {
        learnt.into_iter().filter_map(|(hop, mac)| Some((self.open.remove(&hop)?, mac))).collect()
    }
}

fn open_socket(interface: u32, poller: &Poller) -> io::Result<OwnedFd> {
    let socket = os::packet_socket(interface, ETHERTYPE_ARP)?;
    os::enlarge_buffers(&socket, 4 << 20)?;
    poller.add(&socket, ARP_TOKEN, Trigger::Readable)?;
    Ok(socket)
}
