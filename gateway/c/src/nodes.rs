//! The nodes of a board's address table.

use std::collections::BTreeMap;
use std::ffi::{CString, c_char};
use std::mem::MaybeUninit;

use crateway::{Error, Meaning, Node};

use crate::arguments::{Text, required, set};
use crate::board::BoardHandle;
use crate::status::{Status, create, free, guard};
use crate::text::c_string;

/// One node. It and its texts last as long as its list. Later releases may add members at the end.
#[repr(C)]
pub struct NodeRecord {
    /// The ids below the board's root, joined by dots.
    path: *const c_char,
    id: *const c_char,
    address: u64,
    mask: u32,
    size: u32,
    /// As uHAL names it: "SINGLE", "INCREMENTAL", "NON_INCREMENTAL" or "HIERARCHICAL".
    mode: *const c_char,
    /// "READ", "WRITE" or "READWRITE".
    permission: *const c_char,
    tags: *const c_char,
    description: *const c_char,
    /// A name, its value, the next name and so on, and then NULL.
    parameters: *const *const c_char,
    /// The same for the attribute `fwinfo`, whose first word is under "type".
    firmware_info: *const *const c_char,
    /// As a register file names it: "setting", "status", "action", "clears-on-read" or "pointer".
    kind: *const c_char,
    /// Of its converted value, or empty.
    unit: *const c_char,
}

/// A list of nodes.
#[derive(Default)]
pub struct NodesHandle {
    records: Vec<NodeRecord>,
    texts: Vec<CString>,
    pairs: Vec<Vec<*const c_char>>,
}

impl NodesHandle {
    fn keep(&mut self, text: impl ToString) -> *const c_char {
        self.texts.push(c_string(text));
        self.texts[self.texts.len() - 1].as_ptr()
    }

    fn keep_pairs(&mut self, pairs: &BTreeMap<String, String>) -> *const *const c_char {
        let texts = pairs.iter().flat_map(|(name, value)| [name, value]);
        let list = texts.map(|text| self.keep(text)).chain([std::ptr::null()]).collect();
        self.pairs.push(list);
        self.pairs[self.pairs.len() - 1].as_ptr()
    }

    fn add(&mut self, node: &Node, meaning: &Meaning) {
        let record = NodeRecord {
            path: self.keep(node.path()),
            id: self.keep(node.id()),
            address: node.address(),
            mask: node.mask(),
            size: node.size(),
            mode: self.keep(node.mode()),
            permission: self.keep(node.permission()),
            tags: self.keep(node.tags()),
            description: self.keep(node.description()),
            parameters: self.keep_pairs(node.parameters()),
            firmware_info: self.keep_pairs(node.firmware_info()),
            kind: self.keep(meaning.kind_with(node.permission())),
            unit: self.keep(meaning.unit.as_deref().unwrap_or_default()),
        };
        self.records.push(record);
    }
}

fn list<'a>(
    board: Option<&'a BoardHandle>,
    path: &Text,
    out: Option<&mut MaybeUninit<*mut NodesHandle>>,
    choose: impl FnOnce(Node<'a>) -> Result<Vec<Node<'a>>, Error>,
) -> Status {
    create(out, || {
        let board = &required(board, "the board")?.board;
        let node = board.node(path.text()?.unwrap_or_default())?;
        let mut nodes = NodesHandle::default();
        for node in choose(node)? {
            nodes.add(&node, &board.table().map(|table| table.meaning_of(&node)).unwrap_or_default());
        }
        Ok(nodes)
    })
}

/// A list of just the node with this path. Here and below, a path that is NULL or empty is the root's.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_board_node(
    board: Option<&BoardHandle>,
    path: Text,
    nodes: Option<&mut MaybeUninit<*mut NodesHandle>>,
) -> Status {
    list(board, &path, nodes, |node| Ok(vec![node]))
}

/// The nodes right below this one, by address.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_board_children(
    board: Option<&BoardHandle>,
    path: Text,
    nodes: Option<&mut MaybeUninit<*mut NodesHandle>>,
) -> Status {
    list(board, &path, nodes, |node| Ok(node.children()))
}

/// The nodes below this one whose path from there matches a regular expression whole, sorted by path.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_board_find(
    board: Option<&BoardHandle>,
    path: Text,
    pattern: Text,
    nodes: Option<&mut MaybeUninit<*mut NodesHandle>>,
) -> Status {
    list(board, &path, nodes, |node| node.find(required(pattern.text()?, "the pattern")?).map_err(Error::Input))
}

/// The same board, with register names that count from this node.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_board_subtree(
    board: Option<&BoardHandle>,
    path: Text,
    subtree: Option<&mut MaybeUninit<*mut BoardHandle>>,
) -> Status {
    create(subtree, || Ok(required(board, "the board")?.board.subtree(required(path.text()?, "the path")?)?.into()))
}

/// NULL beyond the last.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_nodes_at(nodes: Option<&NodesHandle>, index: usize) -> Option<&NodeRecord> {
    nodes?.records.get(index)
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_nodes_free(nodes: Option<Box<NodesHandle>>) {
    free(nodes);
}

/// Puts a raw value of this register into its unit, by the register file or the table's tags. `severity` becomes 0 within
/// its limits, 1 for a warning, and 2 for an alarm. Either result may be NULL. Nothing is sent.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_board_convert(
    board: Option<&BoardHandle>,
    name: Text,
    raw: u64,
    value: Option<&mut MaybeUninit<f64>>,
    severity: Option<&mut MaybeUninit<i32>>,
) -> Status {
    guard(|| {
        let (board, name) = (&required(board, "the board")?.board, required(name.text()?, "the name")?);
        let meaning = board.table().and_then(|table| table.meaning(name)).ok_or_else(|| board.no_node(name))?;
        set(value, meaning.convert(raw));
        set(severity, meaning.severity(raw) as i32);
        Ok(())
    })
}
