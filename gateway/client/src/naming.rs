//! Finding a board by its URI or id, and a node by its name.

use crateway_proto::target::Endpoint;
use crateway_proto::uri::Uri;

use crate::address::socket_of;
use crate::board::Route;
use crate::{Board, Connections, Error, GatewayAddress, Node};

impl Board {
    /// Reads the URI and resolves its host names. Nothing is sent to the board.
    pub fn new(uri: &str) -> Result<Board, Error> {
        let bad = |cause: String| Error::Input(format!("bad URI {uri:?}: {cause}"));
        let parts = Uri::parse(uri).map_err(bad)?;
        let target = parts.resolve(socket_of).map_err(bad)?;
        let route = match (&parts.via, parts.hub(), target.endpoint) {
            (Some(via), ..) => Route::Via(GatewayAddress::resolve(via).map_err(bad)?),
            (None, Some(name), Endpoint::Hub { hub, .. }) => {
                Route::Hub(GatewayAddress { host: name.host.as_str().into(), socket: hub })
            }
            _ => Route::Direct,
        };
        Ok(Board::at(uri, target, route))
    }

    /// The board with this id in a connection file, with its table.
    pub fn from_connections(connections: &Connections, id: &str) -> Result<Board, Error> {
        let device = connections.device(id).ok_or_else(|| {
            let hint = connections.nearest(id).map(|near| format!("; did you mean {near:?}?")).unwrap_or_default();
            Error::Input(format!("the connection file has no board {id:?}{hint}"))
        })?;
        let table = connections.table(device)?;
        Ok(Board::new(device.uri()).map_err(|error| device.fault(error))?.named(id).with_table(table))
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
