//! The one place that knows every protocol: what each can do, and which engine speaks it.

use crate::datagram::Datagrams;
use crate::datagram::etherbone::{Broadcast, Etherbone};
use crate::datagram::ipbus1::Ipbus1;
use crate::datagram::litex::Litex;
use crate::datagram::unnumbered::Unnumbered;
use crate::engine::{Engine, EngineSettings};
use crate::job::Capabilities;
use crate::over_tcp::{Framing, Ipbus2OverTcp, Tunnel};
use crate::target::{Endpoint, Protocol, Target};
use crate::{e2bus, ipbus2};

impl Protocol {
    #[inline]
    pub fn capabilities(self) -> &'static Capabilities {
        match self {
            Protocol::Ipbus2 => &crate::ipbus2::CAPABILITIES,
            Protocol::Ipbus1 => &crate::datagram::ipbus1::CAPABILITIES,
            Protocol::Etherbone => &crate::datagram::etherbone::CAPABILITIES,
            Protocol::EtherboneBroadcast => &crate::datagram::etherbone::BROADCAST_CAPABILITIES,
            Protocol::Litex => &crate::datagram::litex::CAPABILITIES,
            Protocol::E2bus => &crate::e2bus::CAPABILITIES,
        }
    }
}

/// `seed` should differ from one gateway to the next: it starts the tags that tell replies apart.
pub fn create_engine(target: Target, settings: EngineSettings, seed: u32) -> Box<dyn Engine> {
    let framing = match target.endpoint {
        Endpoint::Hub { board, .. } => Some(Framing::Hub(board)),
        Endpoint::Tcp(_) => Some(Framing::Plain),
        Endpoint::Udp(_) | Endpoint::Ethernet { .. } | Endpoint::Broadcast { .. } => None,
    };
    match (target.protocol, framing) {
        (Protocol::Ipbus1, Some(framing)) => Box::new(Tunnel::new(Datagrams::new(Ipbus1, settings, seed), framing)),
        (_, Some(framing)) => Box::new(Ipbus2OverTcp::new(framing, settings, seed)),
        (Protocol::Ipbus2, None) if settings.lacks_packet_ids => Box::new(Datagrams::new(Unnumbered, settings, seed)),
        (Protocol::Ipbus2, None) => Box::new(ipbus2::Ipbus2::new(settings, seed)),
        (Protocol::Ipbus1, None) => Box::new(Datagrams::new(Ipbus1, settings, seed)),
        (Protocol::Etherbone, None) => Box::new(Datagrams::new(Etherbone::new(&settings), settings, seed)),
        (Protocol::EtherboneBroadcast, None) => Box::new(Broadcast::default()),
        (Protocol::Litex, None) => Box::new(Datagrams::new(Litex, settings, seed)),
        (Protocol::E2bus, None) => Box::new(e2bus::E2bus::new(settings)),
    }
}

/// True if [`create_engine`] makes another kind of engine for the second settings than for the first.
pub fn engine_differs(target: Target, first: &EngineSettings, second: &EngineSettings) -> bool {
    let has_choice = target.protocol == Protocol::Ipbus2 && matches!(target.endpoint, Endpoint::Udp(_));
    has_choice && first.lacks_packet_ids != second.lacks_packet_ids
}
