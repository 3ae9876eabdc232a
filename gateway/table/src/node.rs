//! The nodes of a loaded table. A module is held once, however often it is included: addresses and paths are
//! worked out on the way down.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use crateway_proto::job::Layout;

use regex_lite::Regex;
use strum::Display;

use crate::notes::{NO_NOTES, Notes};

/// Names are compared with at most this many others to find the nearest.
const MAX_CANDIDATES: usize = 200_000;
const MAX_SUGGESTED_LENGTH: usize = 200;

/// How a node is accessed. It prints as uHAL names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display)]
#[non_exhaustive]
pub enum Mode {
    /// One register, or a field of one.
    #[strum(to_string = "SINGLE")]
    Single,
    /// A range of addresses.
    #[strum(to_string = "INCREMENTAL")]
    Block,
    /// One address that takes or gives many words.
    #[strum(to_string = "NON_INCREMENTAL")]
    Port,
    /// A group of other nodes.
    #[strum(to_string = "HIERARCHICAL")]
    Group,
}

/// What may be done with a node. It prints as uHAL names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display)]
#[strum(serialize_all = "UPPERCASE")]
pub enum Permission {
    /// Only reading.
    Read,
    /// Only writing.
    Write,
    /// Both.
    ReadWrite,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub mask: u32,
    pub mode: Mode,
    pub size: u32,
    pub permission: Permission,
    pub litex: Option<LitexRole>,
}

/// What a node of a LiteX table is, besides its words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LitexRole {
    /// One value. None if the table does not tell how its words make it.
    Register(Option<Layout>),
    /// A core's page, which holds its registers.
    Base,
}

#[derive(Clone, Debug)]
pub(crate) struct Element {
    pub id: Box<str>,
    pub offset: u64,
    pub shape: Shape,
    pub notes: Option<Arc<Notes>>,
    /// Sorted by id.
    pub children: Arc<[Element]>,
    pub descendants: u64,
    pub depth: usize,
    pub file: Arc<Path>,
    pub line: usize,
}

impl Element {
    /// uHAL's addresses wrap at 32 bits. Only a LiteX table has offsets beyond that.
    fn address_from(&self, base: u64) -> u64 {
        let low = (base as u32).wrapping_add(self.offset as u32);
        self.offset & !u64::from(u32::MAX) | u64::from(low)
    }
}

/// A node of a [`Table`](crate::Table), at its absolute address.
#[derive(Clone, Debug)]
pub struct Node<'a> {
    path: String,
    address: u64,
    pub(crate) element: &'a Element,
}

fn find<'a>(parent: &'a Element, base: u64, path: &str) -> Option<(u64, &'a Element)> {
    let (id, rest) = path.split_once('.').map_or((path, None), |(id, rest)| (id, Some(rest)));
    let first = parent.children.partition_point(|child| &*child.id < id);
    let namesakes = parent.children[first..].iter().take_while(|child| &*child.id == id);
    let found = namesakes.filter_map(|child| {
        let address = child.address_from(base);
        Some((address, rest.map_or(Some((address, child)), |rest| find(child, address, rest))?))
    });
    found.min_by_key(|&(address, _)| address).map(|(_, found)| found)
}

impl<'a> Node<'a> {
    pub(crate) fn root(element: &'a Element) -> Node<'a> {
        Node { path: String::new(), address: element.offset, element }
    }

    /// The node with this path in the table whose root this is.
    pub(crate) fn at(&self, path: &str) -> Option<Node<'a>> {
        let (address, element) = find(self.element, self.address, path)?;
        Some(Node { path: path.to_owned(), address, element })
    }

    /// Up to three paths below this node that may have been meant by one that does not exist.
    pub(crate) fn nearest(&self, path: &str) -> Vec<String> {
        let wanted = path.to_lowercase();
        let suffix = format!(".{wanted}");
        let tolerance = (wanted.len() / 3).clamp(2, 6);
        let distance = |candidate: &str| match candidate.len().abs_diff(wanted.len()) {
            _ if candidate.ends_with(&suffix) => Some(1),
            difference if difference > tolerance || wanted.len() > MAX_SUGGESTED_LENGTH => None,
            _ => Some(strsim::osa_distance(candidate, &wanted)).filter(|&distance| distance <= tolerance),
        };
        let candidates = self.descendants().take(MAX_CANDIDATES);
        let mut near: Vec<_> =
            candidates.filter_map(|node| Some((distance(&node.path.to_lowercase())?, node.path))).collect();
        near.sort();
        near.dedup();
        let best = near.first().map_or(0, |(distance, _)| *distance);
        near.into_iter().take(3).take_while(|(distance, _)| *distance <= best + 1).map(|(_, path)| path).collect()
    }

    /// The ports among its siblings, in the table with this root. For a field, those among its register's.
    #[doc(hidden)]
    pub fn ports_beside(&self, root: &Node<'a>) -> impl Iterator<Item = Node<'a>> + use<'a> {
        let mut above = self.path.rmatch_indices('.').filter_map(|(dot, _)| root.at(&self.path[..dot]));
        let folder = above.find(Node::is_folder).unwrap_or_else(|| root.clone());
        folder.children().into_iter().filter(|node| node.mode() == Mode::Port)
    }

    /// How many bits its value has.
    pub fn bits(&self) -> u32 {
        match self.litex_role() {
            Some(LitexRole::Register(Some(layout))) => layout.bits(),
            _ => (u32::BITS - self.mask().leading_zeros()).saturating_sub(self.mask().trailing_zeros()),
        }
    }

    /// False for a node that only gathers registers, which have words of their own.
    pub fn has_words(&self) -> bool {
        !self.is_folder() && self.litex_role() != Some(LitexRole::Base)
    }

    /// The ids below the root, joined by dots.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The last part of its path.
    pub fn id(&self) -> &'a str {
        &self.element.id
    }

    /// In the unit of the board's protocol.
    pub fn address(&self) -> u64 {
        self.address
    }

    /// All ones unless the node is a field.
    pub fn mask(&self) -> u32 {
        self.element.shape.mask
    }

    /// Register, block, port or group.
    pub fn mode(&self) -> Mode {
        self.element.shape.mode
    }

    /// In words. On a block or port, 1 means that no size is set.
    pub fn size(&self) -> u32 {
        self.element.shape.size
    }

    /// It is not inherited from the parent.
    pub fn permission(&self) -> Permission {
        self.element.shape.permission
    }

    pub(crate) fn notes(&self) -> &'a Notes {
        self.element.notes.as_deref().unwrap_or(&NO_NOTES)
    }

    /// As the table has them, or empty.
    pub fn tags(&self) -> &'a str {
        &self.notes().tags
    }

    /// As the table has it, or empty.
    pub fn description(&self) -> &'a str {
        &self.notes().description
    }

    /// Those of the attribute `parameters`.
    pub fn parameters(&self) -> &'a BTreeMap<String, String> {
        &self.notes().parameters
    }

    /// The items of the attribute `fwinfo`, whose first word is under `type`.
    pub fn firmware_info(&self) -> &'a BTreeMap<String, String> {
        &self.notes().firmware
    }

    /// The address bits of an endpoint that states them.
    #[doc(hidden)]
    pub fn endpoint_width(&self) -> Option<u32> {
        let info = Some(self.firmware_info()).filter(|info| info.get("type").is_some_and(|kind| kind == "endpoint"))?;
        crateway_text::parse_word(info.get("width")?).ok()
    }

    /// The nodes right below this one, by address.
    pub fn children(&self) -> Vec<Node<'a>> {
        let mut children = Vec::new();
        self.push_children(&mut children);
        children.reverse();
        children
    }

    /// The nodes below this one whose path from here matches a regular expression whole, as in uHAL's `getNodes`.
    /// They are sorted by path. The error says what is wrong with the expression.
    pub fn find(&self, pattern: &str) -> Result<Vec<Node<'a>>, String> {
        let compile = |pattern: &str| {
            Regex::new(pattern).map_err(|error| format!("{pattern:?} is not a regular expression: {error}"))
        };
        let whole = compile(pattern).and_then(|_| compile(&format!("^(?:{pattern})$")))?;
        let own = if self.path.is_empty() { 0 } else { self.path.len() + 1 };
        let mut found: Vec<_> = self.descendants().filter(|node| whole.is_match(&node.path[own..])).collect();
        found.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(found)
    }

    #[doc(hidden)]
    pub fn litex_role(&self) -> Option<LitexRole> {
        self.element.shape.litex
    }

    /// True for a node that only gathers others: a group, or a register with fields.
    pub fn is_group(&self) -> bool {
        !self.element.children.is_empty() && self.mode() != Mode::Block
    }

    /// True for a node that only gathers registers. It has an address, but no word of its own.
    pub fn is_folder(&self) -> bool {
        let is_elsewhere = |child: &Element| child.address_from(self.address) != self.address;
        self.mode() == Mode::Group || (self.is_group() && self.element.children.iter().any(is_elsewhere))
    }

    /// Every node below this one, each before its children, and siblings by address.
    pub fn descendants(&self) -> impl Iterator<Item = Node<'a>> + use<'a> {
        let mut waiting = Vec::new();
        self.push_children(&mut waiting);
        std::iter::from_fn(move || {
            let node = waiting.pop()?;
            node.push_children(&mut waiting);
            Some(node)
        })
    }

    /// This node, and then its descendants.
    #[doc(hidden)]
    pub fn with_descendants(&self) -> impl Iterator<Item = Node<'a>> + use<'a> {
        std::iter::once(self.clone()).chain(self.descendants())
    }

    fn push_children(&self, waiting: &mut Vec<Node<'a>>) {
        let first = waiting.len();
        waiting.extend(self.element.children.iter().map(|element| Node {
            path: if self.path.is_empty() { element.id.to_string() } else { [&self.path, ".", &element.id].concat() },
            address: element.address_from(self.address),
            element,
        }));
        waiting[first..]
            .sort_by_key(|node| std::cmp::Reverse((node.address, node.mask().trailing_zeros(), node.element.line)));
    }
}

/// A node that keeps its part of the table alive, for the bindings of other languages.
#[derive(Clone, Debug)]
pub struct OwnedNode {
    path: String,
    address: u64,
    element: Element,
}

impl From<Node<'_>> for OwnedNode {
    fn from(node: Node) -> OwnedNode {
        OwnedNode { path: node.path, address: node.address, element: node.element.clone() }
    }
}

impl OwnedNode {
    /// The node itself.
    pub fn get(&self) -> Node<'_> {
        Node { path: self.path.clone(), address: self.address, element: &self.element }
    }
}
