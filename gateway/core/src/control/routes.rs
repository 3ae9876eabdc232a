//! Finding the interface and next hop of each board.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Instant;

use crateway_proto::job::Cause;
use crateway_proto::net::{MAX_MTU, Mac, RAW_ETHERTYPE};
use crateway_proto::target::{Endpoint, InterfaceName};
use ipnet::Ipv4Net;

use super::arp::{Ended, Searches};
use super::interfaces::NamedInterfaces;
use super::route_changes::GivenRoutes;
use crate::config::{Marks, limits};
use crate::link::sockets::BUFFER_BYTES;
use crate::link::{Route, SocketKey};
use crate::mailbox::Command;
use crate::mailbox::RouteRequest;
use crate::reporting::{Complaint, Event};
use crate::shared::Shared;
use crateway_os::netlink::{Interface, KernelRoute, Netlink};
use crateway_os::{self as os, Poller};

const MOST_SUBNETS: usize = 1024;
const MIN_MTU: usize = 256;
/// An E2Bus core sends full segments whatever the MTU is.
const MIN_RAW_MTU: usize = 1100;

/// Answers the workers' route requests from netlink and ARP, and opens the sockets that routes need.
pub struct Routes {
    netlink: Netlink,
    shared: Arc<Shared>,
    pub named: NamedInterfaces,
    udp_ports: Vec<u16>,
    /// Those that some route uses.
    interfaces: HashMap<u32, Interface>,
    claimed: HashSet<(u32, Ipv4Addr)>,
    sockets: HashSet<SocketKey>,
    searches: Searches,
    given: GivenRoutes,
    /// The subnets in which boards have been reached by a named interface.
    board_subnets: Vec<Ipv4Net>,
    /// Requests whose interface changed under them, to be sought anew.
    interrupted: Vec<RouteRequest>,
}

impl Routes {
    pub fn new(
        netlink: Netlink,
        shared: Arc<Shared>,
        named: NamedInterfaces,
        udp_ports: Vec<u16>,
        arp_rate: u32,
    ) -> Routes {
        Routes {
            netlink,
            shared,
            named,
            udp_ports,
            interfaces: HashMap::new(),
            claimed: HashSet::new(),
            sockets: HashSet::new(),
            searches: Searches::new(arp_rate),
            given: GivenRoutes::default(),
            board_subnets: Vec::new(),
            interrupted: Vec::new(),
        }
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.searches.next_timer().into_iter().chain(self.named.next_timer()).chain(self.given.check_at).min()
    }

    /// After any interface has changed. Boards on one that matters find their way anew.
    pub fn review_interfaces(&mut self) {
        let mut changed = self.named.review(&mut self.netlink, &self.shared);
        let is_same = |then: &Interface, now: Interface| *then == Interface { has_carrier: then.has_carrier, ..now };
        let is_changed = |&(&index, then): &(&u32, &Interface)| {
            !self.netlink.interface_numbered(index).is_ok_and(|now| is_same(then, now))
        };
        changed.extend(self.interfaces.iter().filter(is_changed).map(|(&index, _)| index));
        for index in changed {
            self.reroute(index);
        }
    }

    fn reroute(&mut self, index: u32) {
        self.interfaces.remove(&index);
        self.claimed.retain(|&(interface, _)| interface != index);
        self.given.forget(index);
        self.interrupted.extend(self.searches.forget(index));
        self.shared.mailboxes.broadcast(|| Command::Reroute(index));
    }

    /// The kernel has told of a change, such as a cable that is back.
    pub fn note_link_change(&mut self) {
        self.searches.forgive_silence();
        self.given.note_news();
        self.review_interfaces();
    }

    pub fn seek(&mut self, request: RouteRequest, poller: &Poller) {
        if let Err(error) = self.try_seek(request, poller) {
            tracing::debug!(board = %request.query.target, %error, "no route");
            self.answer(&request, Err(Cause::NoRoute));
        }
    }

    fn try_seek(&mut self, request: RouteRequest, poller: &Poller) -> io::Result<()> {
        let board = match request.query.target.endpoint {
            Endpoint::Udp(board) => board,
            Endpoint::Ethernet { interface, mac } => return self.seek_raw(&request, interface, mac),
            Endpoint::Broadcast { interface, .. } => return self.seek_raw(&request, interface, Mac::BROADCAST),
            Endpoint::Hub { .. } | Endpoint::Tcp(_) => return Err(io::ErrorKind::Unsupported.into()),
        };
        let route = self.route_to(*board.ip())?;
        let interface = self.interface(route.interface)?;
        self.given.note(*board.ip(), route);
        let is_local = route.source == *board.ip() || board.ip().is_loopback();
        if self.named.insist_on_xdp() && !is_local && self.named.xdp_on(interface.index).is_none() {
            return Err(io::Error::other(format!("its route is through {}", interface.name)));
        }
        if !interface.uses_arp || is_local {
            return self.found(&request, &interface, &route, None);
        }
        let neighbour = self.netlink.neighbour(interface.index, route.next_hop);
        if let Some(mac) = request.query.mac.or(neighbour.filter(|known| known.is_permanent).map(|known| known.mac)) {
            return self.found(&request, &interface, &route, Some(mac));
        }
        if let Some(known) = neighbour.filter(|_| !request.query.is_doubted) {
            return self.found(&request, &interface, &route, Some(known.mac));
        }
        self.searches.begin(request, interface, route, poller);
        Ok(())
    }

    /// While a named interface is without its address, its boards' packets must not leave by the default route.
    fn route_to(&mut self, board: Ipv4Addr) -> io::Result<KernelRoute> {
        let route = self.netlink.route_to(board)?;
        let is_in_board_subnet = self.board_subnets.iter().any(|subnet| subnet.contains(&board));
        match (self.named.contains(route.interface), is_in_board_subnet) {
            (true, false) if self.board_subnets.len() < MOST_SUBNETS => {
                self.board_subnets.extend(self.netlink.subnet_of(board).ok().filter(|subnet| subnet.prefix_len() > 0));
            }
            (false, true) if self.netlink.subnet_of(board)?.prefix_len() == 0 => {
                let message = "its subnet has lost its route, and the default route is not taken; if it has moved, add a route for it";
                let complaint = Complaint { front: board.to_string(), client: None, message: message.to_owned() };
                self.shared.reporter.log(Event::Front(Box::new(complaint)));
                return Err(io::ErrorKind::NetworkUnreachable.into());
            }
            _ => {}
        }
        Ok(route)
    }

    /// For frames that no IP route leads: to one E2Bus board, or to everyone.
    fn seek_raw(&mut self, request: &RouteRequest, name: InterfaceName, board: Mac) -> io::Result<()> {
        let index = self.netlink.interface_named(name.as_str())?.index;
        let interface = self.interface(index)?;
        let is_broadcast = board == Mac::BROADCAST;
        if interface.mtu < MIN_RAW_MTU && !is_broadcast {
            self.answer(request, Err(Cause::ExceedsMtu));
            return Ok(());
        }
        let (place, socket) = match self.named.xdp_on(index) {
            _ if !interface.is_up => return Err(io::ErrorKind::NetworkDown.into()),
            // Under one of its other names, a board would get a second engine.
            _ if interface.name != name.as_str() => return Err(io::ErrorKind::HostUnreachable.into()),
            _ if is_broadcast && !interface.has_carrier => return Err(io::ErrorKind::NetworkDown.into()),
            Some((place, _)) if is_broadcast => (Some(place), None),
            Some((place, xdp)) => xdp.filter.claim_mac(board.0).map(|()| (Some(place), None))?,
            None if self.named.insist_on_xdp() => return Err(io::ErrorKind::HostUnreachable.into()),
            None => (None, Some(SocketKey::Packet(name, index))),
        };
        let most = self.named.xdp_on(index).map_or(MAX_MTU, |(_, xdp)| xdp.max_mtu);
        let mtu = request.query.mtu.into_iter().fold(interface.mtu.min(most), usize::min);
        let source = if is_broadcast { self.netlink.broadcast_source(index) } else { None };
        self.conclude_with(
            request,
            Route {
                index,
                mtu,
                source: interface.mac.at(source.unwrap_or(Ipv4Addr::UNSPECIFIED)),
                next_hop: board,
                interface: place,
                may_segment: false,
                socket,
                raw_socket: socket,
                marks: request.query.marks,
            },
        );
        Ok(())
    }

    fn conclude_with(&mut self, request: &RouteRequest, route: Route) {
        // Only a port that is ours is taken from the kernel.
        let opened = route.socket.into_iter().try_for_each(|key| self.open_socket(key)).and_then(|()| {
            match (route.socket, route.interface.and(self.named.xdp_on(route.index))) {
                (Some(SocketKey::Udp(local)), Some((_, xdp))) => xdp.filter.claim_port(local),
                _ => Ok(()),
            }
        });
        let answer = match opened {
            Ok(()) if route.mtu >= MIN_MTU => Ok(route),
            Ok(()) => Err(Cause::ExceedsMtu),
            Err(error) => {
                let errno = error.raw_os_error().unwrap_or(libc::EMFILE);
                self.shared.reporter.log(Event::NoSocket { target: request.query.target, errno });
                Err(Cause::NoSocket)
            }
        };
        self.answer(request, answer);
    }

    /// Gives every worker the socket, unless they have it.
    fn open_socket(&mut self, key: SocketKey) -> io::Result<()> {
        if self.sockets.contains(&key) {
            return Ok(());
        }
        self.sockets.retain(|&older| !key.replaces(older));
        if self.sockets.len() >= limits::BOARD_SOCKETS {
            return Err(io::Error::from_raw_os_error(libc::EMFILE));
        }
        let workers = &self.shared.mailboxes.workers;
        let sockets: io::Result<Vec<OwnedFd>> = match key {
            SocketKey::Packet(_, index) => workers.iter().map(|_| os::packet_socket(index, RAW_ETHERTYPE)).collect(),
            SocketKey::Udp(local) => UdpSocket::bind(local)
                .and_then(|socket| workers.iter().map(|_| Ok(socket.try_clone()?.into())).collect()),
        };
        let sockets = sockets?;
        for socket in &sockets {
            os::enlarge_buffers(socket, BUFFER_BYTES).map(drop)?;
        }
        for (worker, socket) in workers.iter().zip(sockets) {
            worker.send(Command::Socket(key, socket));
        }
        self.sockets.insert(key);
        Ok(())
    }

    fn interface(&mut self, index: u32) -> io::Result<Interface> {
        // The kernel may take a second to tell of a carrier that is back.
        if self.named.is_cut_off(index) {
            self.review_interfaces();
        }
        if self.named.is_cut_off(index) {
            return Err(io::ErrorKind::NetworkDown.into());
        }
        if let Some(interface) = self.interfaces.get(&index) {
            return Ok(interface.clone());
        }
        let interface = self.netlink.interface_numbered(index)?;
        self.interfaces.insert(index, interface.clone());
        Ok(interface)
    }

    fn found(
        &mut self,
        request: &RouteRequest,
        interface: &Interface,
        route: &KernelRoute,
        mac: Option<Mac>,
    ) -> io::Result<()> {
        let mut mtu = [route.mtu, request.query.mtu].into_iter().flatten().fold(interface.mtu.min(MAX_MTU), usize::min);
        // The kernel calls a loopback board's own address its source, and the board has that port.
        let local_ip = if route.source.is_loopback() { Ipv4Addr::LOCALHOST } else { route.source };
        let local = request.query.local_port.map(|port| SocketAddrV4::new(local_ip, port));
        let mut xdp_place = None;
        if let Some((place, xdp)) = self.named.xdp_on(interface.index).filter(|_| mac.is_some()) {
            if !self.claimed.contains(&(interface.index, route.source)) {
                for &number in &self.udp_ports {
                    xdp.filter.claim_port(SocketAddrV4::new(route.source, number))?;
                }
                self.claimed.insert((interface.index, route.source));
            }
            mtu = mtu.min(xdp.max_mtu);
            xdp_place = Some(place);
        }
        let raw_socket =
            if xdp_place.is_none() && mac.is_some() { self.raw_socket_for(request, interface) } else { None };
        let source = interface.mac.at(route.source);
        let next_hop = mac.unwrap_or_default();
        self.conclude_with(
            request,
            Route {
                index: interface.index,
                mtu,
                source,
                next_hop,
                interface: xdp_place,
                may_segment: interface.cuts_segments,
                socket: local.map(SocketKey::Udp),
                raw_socket,
                marks: request.query.marks,
            },
        );
        Ok(())
    }

    /// A UDP socket can neither tag a frame nor choose its MAC. Without CAP_NET_RAW it must do all the same.
    fn raw_socket_for(&mut self, request: &RouteRequest, interface: &Interface) -> Option<SocketKey> {
        if request.query.mac.is_none() && request.query.marks == Marks::default() {
            return None;
        }
        let key = SocketKey::Packet(InterfaceName::new(&interface.name)?, interface.index);
        let complain = |error: io::Error| {
            let message = format!("its mac, dscp and priority have no effect without a packet socket: {error}");
            let complaint = Complaint { front: request.query.target.to_string(), client: None, message };
            Event::Front(Box::new(complaint))
        };
        self.open_socket(key).map_err(|error| self.shared.reporter.log(complain(error))).ok().map(|()| key)
    }

    fn answer(&self, request: &RouteRequest, route: Result<Route, Cause>) {
        // A route that vanishes may come back, and the jobs in flight have deadlines of their own.
        if route.is_ok() || !request.query.is_doubted {
            self.shared.mailboxes.workers[request.worker].send(Command::Route(request.query, route));
        }
    }

    fn conclude(&mut self, (search, mac): Ended) {
        for request in &search.requests {
            if mac.is_none() {
                self.answer(request, Err(Cause::Silent));
            } else if self.found(request, &search.interface, &search.route, mac).is_err() {
                self.answer(request, Err(Cause::NoRoute));
            }
        }
    }

    pub fn read_arp(&mut self) {
        for found in self.searches.read_replies() {
            self.conclude(found);
        }
    }

    pub fn run_timers(&mut self, poller: &Poller) {
        self.named.read_card_counters(&mut self.netlink, &self.shared);
        if self.named.retry_at().is_some_and(|at| at <= Instant::now()) {
            self.review_interfaces();
        }
        for index in self.given.outdated_interfaces(&mut self.netlink) {
            self.reroute(index);
        }
        while let Some(request) = self.interrupted.pop() {
            self.seek(request, poller);
        }
        for found in self.searches.run_timers(&mut self.netlink) {
            self.conclude(found);
        }
    }
}
