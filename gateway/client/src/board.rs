//! A board: where it is, and the address table that goes with it.

use std::fmt;
use std::net::{SocketAddr, SocketAddrV4, UdpSocket};
use std::sync::Arc;

use crateway_proto::target::{Endpoint, Target};

use crateway_text::printable;

use crate::{GatewayAddress, Table};

/// A board, and perhaps its address table. It holds no connection, and is cheap to clone.
#[derive(Clone)]
pub struct Board(Arc<Inner>);

#[derive(Clone)]
struct Inner {
    name: String,
    target: Target,
    route: Route,
    table: Option<Table>,
}

/// Which gateway a board's URI names.
#[derive(Clone)]
pub(crate) enum Route {
    Direct,
    /// That of a `chtcp` URI. It may be ControlHub.
    Hub(GatewayAddress),
    Via(GatewayAddress),
}

impl Board {
    pub(crate) fn at(name: &str, target: Target, route: Route) -> Board {
        Board(Arc::new(Inner { name: name.to_owned(), target, route, table: None }))
    }

    pub(crate) fn named(mut self, name: &str) -> Board {
        name.clone_into(&mut Arc::make_mut(&mut self.0).name);
        self
    }

    /// The same board, whose registers can now be named.
    #[must_use]
    pub fn with_table(mut self, table: Table) -> Board {
        Arc::make_mut(&mut self.0).table = Some(table);
        self
    }

    /// Its id, or else its URI as given.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Its URI, with numeric addresses.
    pub fn uri(&self) -> String {
        let uri = self.target().to_string();
        let Route::Via(gateway) = &self.0.route else { return uri };
        let separator = if uri.contains('?') { '&' } else { '?' };
        format!("{uri}{separator}via={}", gateway.socket)
    }

    /// The gateway or hub that its URI names, with `via` or as the host of a `chtcp` URI.
    #[inline]
    pub fn gateway(&self) -> Option<&GatewayAddress> {
        match &self.0.route {
            Route::Direct => None,
            Route::Hub(gateway) | Route::Via(gateway) => Some(gateway),
        }
    }

    pub(crate) fn has_via(&self) -> bool {
        matches!(self.0.route, Route::Via(_))
    }

    /// As the gateway that serves it knows it.
    #[inline]
    pub fn target_at_gateway(&self) -> Target {
        match (&self.0.route, self.target().endpoint) {
            (Route::Hub(_), Endpoint::Hub { board, .. }) => Target { endpoint: Endpoint::Udp(board), ..self.target() },
            _ => self.target(),
        }
    }

    /// The name of its protocol, such as `ipbus-2.0`.
    pub fn protocol(&self) -> &'static str {
        self.target().protocol.into()
    }

    /// True for a `chtcp` URI.
    pub fn is_behind_hub(&self) -> bool {
        matches!(self.target().endpoint, Endpoint::Hub { .. })
    }

    /// Its address table, if it has one.
    pub fn table(&self) -> Option<&Table> {
        self.0.table.as_ref()
    }

    /// Its protocol and its place, as its URI gives them.
    #[inline]
    pub fn target(&self) -> Target {
        self.0.target
    }

    /// As a gateway whose ControlHub port is at `listen` knows it: a board behind that port is one of its own.
    pub fn target_behind(&self, listen: Option<SocketAddrV4>) -> Target {
        OwnHub::new(listen).shorten(self.target())
    }

    /// False if its URI names a gateway whose ControlHub port is not at `listen`.
    pub fn is_served_at(&self, listen: Option<SocketAddrV4>) -> bool {
        self.gateway().is_none_or(|gateway| OwnHub::new(listen).is(gateway.socket))
    }

    /// How far apart the addresses of neighbouring words are.
    #[inline]
    pub fn address_step(&self) -> u64 {
        self.0.target.protocol.capabilities().address_step
    }
}

impl fmt::Display for Board {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&printable(self.name()))
    }
}

impl fmt::Debug for Board {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Board").field(&self.name()).finish()
    }
}

/// Recognises URIs that name the gateway on this host.
#[derive(Default)]
pub(crate) struct OwnHub {
    listen: Option<SocketAddrV4>,
    known: Vec<(SocketAddrV4, bool)>,
}

impl OwnHub {
    pub fn new(listen: Option<SocketAddrV4>) -> OwnHub {
        OwnHub { listen, known: Vec::new() }
    }

    #[inline]
    pub fn shorten(&mut self, target: Target) -> Target {
        match target.endpoint {
            Endpoint::Hub { hub, board } if self.is(hub) => Target { endpoint: Endpoint::Udp(board), ..target },
            _ => target,
        }
    }

    pub fn is(&mut self, hub: SocketAddrV4) -> bool {
        let Some(listen) = self.listen.filter(|listen| listen.port() == hub.port()) else { return false };
        // A connection to 0.0.0.0 goes to loopback.
        let hub = if hub.ip().is_unspecified() { SocketAddrV4::new([127, 0, 0, 1].into(), hub.port()) } else { hub };
        if !listen.ip().is_unspecified() {
            return listen == hub;
        }
        self.known.iter().find(|(known, _)| *known == hub).map(|&(_, is_local)| is_local).unwrap_or_else(|| {
            let is_local = hub.ip().is_loopback() || source_towards(hub) == Some(*hub.ip());
            self.known.push((hub, is_local));
            is_local
        })
    }
}

/// Connecting a UDP socket sends nothing. For an address of this host, the source is that address.
fn source_towards(address: SocketAddrV4) -> Option<std::net::Ipv4Addr> {
    let socket = UdpSocket::bind("0.0.0.0:0").ok()?;
    socket.connect(address).ok()?;
    if let SocketAddr::V4(local) = socket.local_addr().ok()? { Some(*local.ip()) } else { None }
}
