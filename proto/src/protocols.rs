//! The one place that knows every protocol: what each can do, and which engine speaks it.

use crate::datagram::Datagrams;
use crate::datagram::etherbone::Etherbone;
use crate::datagram::ipbus1::Ipbus1;
use crate::datagram::litex::Litex;
use crate::engine::{Engine, EngineSettings};
use crate::job::Capabilities;
use crate::target::{Endpoint, Protocol, Target};
use crate::{controlhub, e2bus, ipbus2};

impl Protocol {
    #[inline]
    pub fn capabilities(self) -> &'static Capabilities {
        match self {
            Protocol::Ipbus2 => &crate::ipbus2::CAPABILITIES,
            Protocol::Ipbus1 => &crate::datagram::ipbus1::CAPABILITIES,
            Protocol::Etherbone => &crate::datagram::etherbone::CAPABILITIES,
            Protocol::Litex => &crate::datagram::litex::CAPABILITIES,
            Protocol::E2bus => &crate::e2bus::CAPABILITIES,
        }
    }
}

/// `seed` should differ from one gateway to the next: it starts the tags that tell replies apart.
pub fn create_engine(target: Target, settings: EngineSettings, seed: u32) -> Box<dyn Engine> {
    match (target.protocol, target.endpoint) {
        (Protocol::Ipbus1, Endpoint::Hub { board, .. }) => {
            Box::new(controlhub::Tunnel::new(Datagrams::new(Ipbus1, settings, seed), board))
        }
        (_, Endpoint::Hub { board, .. }) => Box::new(controlhub::HubClient::new(board, settings, seed)),
        (Protocol::Ipbus2, _) => Box::new(ipbus2::Ipbus2::new(settings, seed)),
        (Protocol::Ipbus1, _) => Box::new(Datagrams::new(Ipbus1, settings, seed)),
        (Protocol::Etherbone, _) => Box::new(Datagrams::new(Etherbone::new(&settings), settings, seed)),
        (Protocol::Litex, _) => Box::new(Datagrams::new(Litex, settings, seed)),
        (Protocol::E2bus, _) => Box::new(e2bus::E2bus::new(settings)),
    }
}
