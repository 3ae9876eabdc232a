//! One uHAL client, and the dispatch that it is making. It paces its packets as uHAL's TCP layer does, so that
//! a program cannot tell which of the two it has.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddrV4};

use crateway::{Board, uhal};
use crateway_proto::controlhub::wire;

use crate::bridge::{Client, Fault, FaultKind, Packet};
use crate::connections::Connection;
use crate::fallback;
use crate::pump::Pump;
use crate::transfer::{Route, Transfer};

/// Before `dispatch()`, nothing is sent until so many packets are full.
const PACKETS_TO_START: usize = 3;

/// Where a dispatch goes. It never changes within one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Path {
    Queue,
    Tcp,
}

#[derive(Default)]
enum Dispatch {
    /// Nothing has been sent.
    #[default]
    Undecided,
    OnQueue(Transfer),
    Pumped(Pump),
    OnTcp,
    /// It is thrown by the flush, where a program expects it.
    Failed(Fault),
}

pub struct Device {
    uri: String,
    /// None if its name has no IPv4 address.
    hub: Option<SocketAddrV4>,
    /// Known from the first packet on.
    route: Option<Route>,
    unsent: VecDeque<Packet>,
    dispatch: Dispatch,
}

impl Device {
    pub fn new(client: Client) -> Device {
        let uri = client.uri();
        Device { hub: hub_of(&uri), uri, route: None, unsent: VecDeque::new(), dispatch: Dispatch::Undecided }
    }

    /// It never waits, and never fails.
    pub fn accept(&mut self, client: Client, packet: Packet) -> Path {
        self.unsent.push_back(packet);
        if self.unsent.len() >= PACKETS_TO_START {
            if matches!(self.dispatch, Dispatch::Undecided) && !Connection::are_plenty_in_use() {
                self.dispatch = self.decide(client);
            }
            if let Dispatch::OnQueue(transfer) = &mut self.dispatch {
                transfer.take_reports(client);
                transfer.submit(&mut self.unsent);
            }
        }
        self.dispatch = match std::mem::take(&mut self.dispatch) {
            Dispatch::OnQueue(transfer) if self.unsent.len() >= PACKETS_TO_START && transfer.can_go_on() => {
                Dispatch::Pumped(Pump::new(transfer))
            }
            other => other,
        };
        if let Dispatch::Pumped(pump) = &mut self.dispatch {
            pump.add(client, &mut self.unsent);
        }
        if matches!(self.dispatch, Dispatch::OnTcp) { Path::Tcp } else { Path::Queue }
    }

    /// Waits for every packet, unless they go over TCP.
    pub fn flush(&mut self, client: Client) -> Result<Path, Fault> {
        if matches!(self.dispatch, Dispatch::Undecided) && !self.unsent.is_empty() {
            self.dispatch = self.decide(client);
        }
        match std::mem::take(&mut self.dispatch) {
            Dispatch::Undecided => Ok(Path::Queue),
            Dispatch::OnQueue(transfer) => transfer.finish(client, &mut self.unsent).map(|()| Path::Queue),
            Dispatch::Pumped(mut pump) => match pump.stop() {
                Some((transfer, mut unsent)) => transfer.finish(client, &mut unsent).map(|()| Path::Queue),
                None => Err(Fault::new(FaultKind::ConnectionLost, "This dispatch belongs to the parent process")),
            },
            Dispatch::OnTcp => Ok(Path::Tcp),
            Dispatch::Failed(fault) => Err(fault),
        }
    }

    pub fn next_for_tcp(&mut self) -> Option<Packet> {
        self.unsent.pop_front()
    }

    pub fn end_dispatch(&mut self) {
        self.unsent.clear();
        self.dispatch = Dispatch::Undecided;
    }

    fn decide(&mut self, client: Client) -> Dispatch {
        match self.begin_transfer(client) {
            Ok(transfer) => Dispatch::OnQueue(transfer),
            Err(reason) if fallback::is_forbidden() => {
                let message = format!("CRATEWAY_UHAL=require, but {} cannot use the job queue: {reason}", self.uri);
                Dispatch::Failed(Fault::new(FaultKind::ConnectionRefused, &message))
            }
            Err(reason) => {
                fallback::announce(&reason);
                Dispatch::OnTcp
            }
        }
    }

    fn begin_transfer(&mut self, client: Client) -> Result<Transfer, String> {
        let hub_ip = self.hub.map(|hub| *hub.ip()).filter(|ip| !ip.is_loopback() && !ip.is_unspecified());
        let mut connection = Connection::borrow(hub_ip.unwrap_or(Ipv4Addr::LOCALHOST), client.timeout())?;
        if !self.hub.is_some_and(|hub| uhal::is_own_hub(&mut connection, hub)) {
            return Err(format!("the hub of {} is not the local gateway", self.uri));
        }
        if self.route.is_none() {
            self.route = self.find_route();
        }
        let route = self.route.clone().ok_or_else(|| format!("{} names no board", self.uri))?;
        Ok(Transfer::new(connection, route))
    }

    /// uHAL has resolved the board's name, and has put the address before each packet.
    fn find_route(&self) -> Option<Route> {
        let (record, _) = wire::split_request(self.unsent.front()?.request())?;
        let version = if self.uri.starts_with("chtcp-1.3") { "1.3" } else { "2.0" };
        let board = Board::new(&format!("ipbusudp-{version}://{}", record.board)).ok()?;
        Some(Route { board, address: record.board })
    }
}

fn hub_of(uri: &str) -> Option<SocketAddrV4> {
    let authority = uri.split_once("://")?.1.split(['/', '?']).next()?;
    let (host, port) = authority.rsplit_once(':')?;
    Some(SocketAddrV4::new(crateway_os::look_up(host).ok()?, port.parse().ok()?))
}
