//! Finding a board by its URI or id, and a node by its name.

use std::net::{SocketAddr, SocketAddrV4, ToSocketAddrs};

use crateway_proto::uri::{HostPort, Uri};

use crate::{Board, Connections, Error, Node};

impl Board {
    /// Reads the URI and resolves its host names. Nothing is sent to the board.
    pub fn new(uri: &str) -> Result<Board, Error> {
        let bad = |cause: String| Error::Input(format!("bad URI {uri:?}: {cause}"));
        let target = Uri::parse(uri).map_err(bad)?.resolve(look_up).map_err(bad)?;
        Ok(Board::at(uri, target))
    }

    /// The board with this id in a connection file, with its table.
    pub fn from_connections(connections: &Connections, id: &str) -> Result<Board, Error> {
        let device = connections.device(id).ok_or_else(|| {
            let hint = connections.nearest(id).map(|near| format!("; did you mean {near:?}?")).unwrap_or_default();
            Error::Input(format!("the connection file has no board {id:?}{hint}"))
        })?;
        let table = connections.table(device)?;
        let target = Board::new(device.uri()).map_err(|error| device.fault(error))?.target();
        Ok(Board::at(id, target).with_table(table))
    }

    /// The same board, on which names count from this node of its table. So one function can serve every channel.
    pub fn subtree(&self, path: &str) -> Result<Board, Error> {
        let table = self.table().and_then(|table| table.subtree(path)).ok_or_else(|| self.no_node(path))?;
        Ok(self.clone().with_table(table))
    }

    /// The error for a name that its table lacks, with names that may have been meant.
    pub fn no_node(&self, name: &str) -> Error {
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

    /// A node of its table. An empty path gives the root.
    pub fn node(&self, path: &str) -> Result<Node<'_>, Error> {
        let node = self.table().and_then(|table| if path.is_empty() { Some(table.root()) } else { table.node(path) });
        node.ok_or_else(|| self.no_node(path))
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
