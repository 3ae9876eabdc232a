//! Finding the MAC of a next hop that the kernel does not know.
//!
//! The gateway sends its own ARP requests where it may: the kernel repeats a lost one only after a
//! second, and its table holds 1,024 entries by default.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::time::Instant;

use crateway_proto::net::{ArpFrame, ETHERTYPE_ARP, Mac};
use crateway_proto::time::Time;
use rustix::net::SendFlags;
use zerocopy::IntoBytes;

use super::ARP_TOKEN;
use super::arp_schedule::{Due, NextHop, Schedule};
use crate::mailbox::RouteRequest;
use crateway_os::netlink::{Interface, KernelRoute, Netlink};
use crateway_os::{self as os, BATCH, Inbox, Poller, Trigger};

const DISCARD_PORT: u16 = 9;
/// A flood of ARP must not keep the thread from its other work for longer than this many batches.
const MAX_BATCHES: usize = 128;

/// The requests that wait for one next hop.
pub struct Search {
    pub interface: Interface,
    pub route: KernelRoute,
    pub requests: Vec<RouteRequest>,
    has_told_kernel: bool,
}

/// A search that is over, with what it has found.
pub type Ended = (Search, Option<Mac>);

/// Sends the requests that the schedule asks for, and reads the replies.
pub struct Searches {
    open: HashMap<NextHop, Search>,
    schedule: Schedule,
    started: Instant,
    /// None where the gateway lacks the privilege.
    sockets: HashMap<u32, Option<OwnedFd>>,
    inbox: Inbox,
}

impl Searches {
    pub fn new(requests_per_second: u32) -> Searches {
        Searches {
            open: HashMap::new(),
            schedule: Schedule::new(requests_per_second),
            started: Instant::now(),
            sockets: HashMap::new(),
            inbox: Inbox::default(),
        }
    }

    fn now(&self) -> Time {
        Time::ZERO + self.started.elapsed()
    }

    pub fn next_timer(&self) -> Option<Instant> {
        let next = self.schedule.next_timer();
        (next != Time::NEVER).then(|| self.started + (next - Time::ZERO))
    }

    pub fn begin(&mut self, request: RouteRequest, interface: Interface, route: KernelRoute, poller: &Poller) {
        self.sockets.entry(interface.index).or_insert_with(|| open_socket(interface.index, poller).ok());
        let hop = (interface.index, route.next_hop);
        let search = Search { interface, route, requests: Vec::new(), has_told_kernel: false };
        let search = self.open.entry(hop).or_insert(search);
        if !search.requests.contains(&request) {
            search.requests.push(request);
            self.schedule.begin(self.now(), hop, request.query.timing);
        }
    }

    /// The interface has changed. Returns the requests that were waiting on it.
    pub fn forget(&mut self, index: u32) -> Vec<RouteRequest> {
        self.sockets.remove(&index);
        let mut requests = Vec::new();
        for (hop, search) in self.open.extract_if(|&(interface, _), _| interface == index) {
            self.schedule.end(hop);
            requests.extend(search.requests);
        }
        requests
    }

    pub fn forgive_silence(&mut self) {
        self.schedule.forgive_silence();
    }

    pub fn read_replies(&mut self) -> Vec<Ended> {
        let mut ended = Vec::new();
        for (&interface, socket) in self.sockets.iter().filter_map(|(index, socket)| Some((index, socket.as_ref()?))) {
            for _ in 0..MAX_BATCHES {
                let count = self.inbox.receive(socket.as_fd());
                for arp in self.inbox.datagrams().filter_map(|(_, frame)| ArpFrame::parse(frame)) {
                    let hop = (interface, Ipv4Addr::from(arp.sender_ip));
                    self.schedule.end(hop);
                    ended.extend(self.open.remove(&hop).map(|search| (search, Some(arp.sender_mac))));
                }
                if count < BATCH {
                    break;
                }
            }
        }
        ended
    }

    pub fn run_timers(&mut self, netlink: &mut Netlink) -> Vec<Ended> {
        let now = self.now();
        if now < self.schedule.next_timer() {
            return Vec::new();
        }
        let mut ended = self.read_replies();
        while let Some(due) = self.schedule.next_due(now) {
            let (Due::Ask(hop) | Due::GiveUp(hop)) = due;
            let has_socket = matches!(self.sockets.get(&hop.0), Some(Some(_)));
            let known = if has_socket { None } else { netlink.neighbour(hop.0, hop.1).map(|known| known.mac) };
            if known.is_some() {
                self.schedule.end(hop);
            } else if due == Due::Ask(hop) {
                self.ask(hop);
                continue;
            }
            ended.extend(self.open.remove(&hop).map(|search| (search, known)));
        }
        ended
    }

    /// A request that cannot be sent is as good as lost, and is repeated.
    fn ask(&mut self, hop @ (index, address): NextHop) {
        let Some(search) = self.open.get_mut(&hop) else { return };
        if let Some(Some(socket)) = self.sockets.get(&index) {
            let sender = search.interface.mac.at(search.route.source);
            let request = ArpFrame::new(ArpFrame::REQUEST, sender, Mac::default().at(address));
            let _ = rustix::net::send(socket, request.as_bytes(), SendFlags::DONTWAIT);
        } else if !search.has_told_kernel {
            search.has_told_kernel = true;
            // Any datagram makes the kernel ask. This one is for no port that a board serves.
            let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0));
            let _ = socket.and_then(|socket| socket.send_to(&[], (address, DISCARD_PORT)));
        }
    }
}

fn open_socket(interface: u32, poller: &Poller) -> io::Result<OwnedFd> {
    let socket = os::packet_socket(interface, ETHERTYPE_ARP)?;
    os::enlarge_buffers(&socket, 4 << 20)?;
    poller.add(&socket, ARP_TOKEN, Trigger::Readable)?;
    Ok(socket)
}
