//! The nodes of an address table.

use std::collections::BTreeMap;

use crateway_table::OwnedNode;
use pyo3::prelude::*;

use crate::errors::input;

/// A node of a board's address table. To read and write, give its path to the board, or use Board.subtree.
#[pyclass(frozen, module = "crateway")]
pub struct Node(OwnedNode);

impl From<crateway::Node<'_>> for Node {
    fn from(node: crateway::Node) -> Node {
        Node(node.into())
    }
}

#[pymethods]
impl Node {
    /// The ids below the root, joined by dots.
    #[getter]
    fn path(&self) -> String {
        self.0.get().path().to_owned()
    }

    /// The last part of its path.
    #[getter]
    fn id(&self) -> &str {
        self.0.get().id()
    }

    /// In the unit of the board's protocol.
    #[getter]
    fn address(&self) -> u64 {
        self.0.get().address()
    }

    /// All ones unless the node is a field.
    #[getter]
    fn mask(&self) -> u32 {
        self.0.get().mask()
    }

    /// In words.
    #[getter]
    fn size(&self) -> u32 {
        self.0.get().size()
    }

    /// As uHAL names it: "SINGLE", "INCREMENTAL", "NON_INCREMENTAL" or "HIERARCHICAL".
    #[getter]
    fn mode(&self) -> String {
        self.0.get().mode().to_string()
    }

    /// "READ", "WRITE" or "READWRITE".
    #[getter]
    fn permission(&self) -> String {
        self.0.get().permission().to_string()
    }

    #[getter]
    fn tags(&self) -> &str {
        self.0.get().tags()
    }

    #[getter]
    fn description(&self) -> &str {
        self.0.get().description()
    }

    #[getter]
    fn parameters(&self) -> &BTreeMap<String, String> {
        self.0.get().parameters()
    }

    /// The items of the attribute `fwinfo`, whose first word is under "type".
    #[getter]
    fn firmware_info(&self) -> &BTreeMap<String, String> {
        self.0.get().firmware_info()
    }

    /// The nodes right below this one, by address.
    fn children(&self) -> Vec<Node> {
        self.0.get().children().into_iter().map(Node::from).collect()
    }

    /// The nodes below this one whose path from here matches a regular expression whole, sorted by path.
    #[pyo3(signature = (pattern = ".*"))]
    fn find(&self, pattern: &str) -> PyResult<Vec<Node>> {
        Ok(self.0.get().find(pattern).map_err(input)?.into_iter().map(Node::from).collect())
    }

    fn __repr__(&self) -> String {
        format!("<crateway.Node {:?} at {:#x}>", self.path(), self.address())
    }
}
