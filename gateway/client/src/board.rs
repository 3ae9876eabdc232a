//! Naming a board: its URI, and the address table that goes with it.

use std::fmt;
use std::net::{SocketAddr, SocketAddrV4, ToSocketAddrs, UdpSocket};
use std::sync::Arc;

use crateway_proto::target::{Endpoint, Target};
use crateway_proto::uri::{HostPort, Uri};
use crateway_text::printable;

use crate::{Connections, Error, Table};

/// A board, and perhaps its address table. It holds no connection, and is cheap to clone.
#[derive(Clone)]
pub struct Board(Arc<Inner>);

#[derive(Clone)]
struct Inner {
    name: String,
    target: Target,
    table: Option<Table>,
}

impl Board {
    /// Reads the URI and resolves its host names. Nothing is sent to the board.
    pub fn new(uri: &str) -> Result<Board, Error> {
        let bad = |cause: String| Error::Input(format!("bad URI {uri:?}: {cause}"));
        let target = Uri::parse(uri).map_err(bad)?.resolve(look_up).map_err(bad)?;
        Ok(Board(Arc::new(Inner { name: uri.to_owned(), target, table: None })))
    }

    /// The board with this id in a connection file, with its table.
    pub fn from_connections(connections: &Connections, id: &str) -> Result<Board, Error> {
        let device = connections.device(id).ok_or_else(|| {
            let hint = connections.nearest(id).map(|near| format!("; did you mean {near:?}?")).unwrap_or_default();
            Error::Input(format!("the connection file has no board {id:?}{hint}"))
        })?;
        let table = Some(connections.table(device)?);
        let target = Board::new(device.uri()).map_err(|error| device.fault(error))?.target();
        Ok(Board(Arc::new(Inner { name: id.to_owned(), target, table })))
    }

    /// The same board, whose registers can now be named.
    #[must_use]
    pub fn with_table(mut self, table: Table) -> Board {
        Arc::make_mut(&mut self.0).table = Some(table);
        self
    }

    /// The same board, on which names count from this node of its table. So one function can serve every channel.
    pub fn subtree(&self, path: &str) -> Result<Board, Error> {
        let table = self.table().and_then(|table| table.subtree(path)).ok_or_else(|| self.no_node(path))?;
        Ok(self.clone().with_table(table))
    }

    /// With names that may have been meant.
    pub(crate) fn no_node(&self, name: &str) -> Error {
        let Some(table) = self.table() else {
            return Error::Input(format!("{name:?} is not an address, and {self} has no address table"));
        };
        if table.chip_register(name).is_some() {
            return Error::Input(format!(
                "{name:?} is on a chip, so it can only be read, written or modified by itself, or in a plan"
            ));
        }
        let block = crateway_text::split_index(name).map_or(name, |(block, _)| block);
        let near: Vec<_> = table.nearest(block).iter().map(|path| format!("{path:?}")).collect();
        let hint = if near.is_empty() { String::new() } else { format!("; did you mean {}?", near.join(" or ")) };
        Error::Input(format!("the table has no register {name:?}{hint}"))
    }

    /// Its id, or else its URI as given.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Its URI, with numeric addresses.
    pub fn uri(&self) -> String {
        self.target().to_string()
    }

    /// The name of its protocol, such as `ipbus-2.0`.
    pub fn protocol(&self) -> &'static str {
        self.target().protocol.into()
    }

    /// True for a `chtcp` URI.
    #[doc(hidden)]
    pub fn is_behind_hub(&self) -> bool {
        matches!(self.target().endpoint, Endpoint::Hub { .. })
    }

    /// Its address table, if it has one.
    pub fn table(&self) -> Option<&Table> {
        self.0.table.as_ref()
    }

    #[inline]
    pub(crate) fn target(&self) -> Target {
        self.0.target
    }

    /// How far apart the addresses of neighbouring words are.
    #[inline]
    pub(crate) fn address_step(&self) -> u64 {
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

fn look_up(at: &HostPort) -> Result<SocketAddrV4, String> {
    let host = &at.host;
    // The resolver would read 192.168.1 or 010.0.0.1 as some other address.
    if host.chars().all(|c| c.is_ascii_digit() || c == '.') {
        return host
            .parse()
            .map(|ip| SocketAddrV4::new(ip, at.port))
            .map_err(|_| format!("{host:?} is not an IPv4 address"));
    }
    let addresses =
        (host.as_str(), at.port).to_socket_addrs().map_err(|error| format!("cannot resolve {host:?}: {error}"))?;
    let ipv4 = |address| if let SocketAddr::V4(address) = address { Some(address) } else { None };
    addresses.filter_map(ipv4).next().ok_or_else(|| format!("{host:?} has no IPv4 address"))
}

/// Recognises `chtcp` URIs whose hub is the gateway that we are connected to.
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
