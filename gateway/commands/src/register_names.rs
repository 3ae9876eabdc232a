//! From an address back to its names in a table, for `trace` and `journal`.

use std::collections::HashMap;

use crateway::{Mode, Permission, Table};
use crateway_proto::describe::Touch;
use crateway_text::printable;

/// So many fields of one word are named, and the rest are counted.
const SHOWN_FIELDS: usize = 4;

struct Named {
    path: String,
    mask: u32,
    permission: Permission,
}

#[derive(Default)]
pub struct Names {
    /// A register comes before its fields.
    exact: HashMap<u64, Vec<Named>>,
    /// Each with its first address, and its size in words.
    blocks: Vec<(u64, u64, String)>,
}

impl Names {
    pub fn of(table: &Table) -> Names {
        let mut names = Names::default();
        for node in table.nodes().filter(|node| !node.is_folder()) {
            let path = printable(node.path()).into_owned();
            if node.mode() == Mode::Block {
                names.blocks.push((node.address(), node.size().into(), path.clone()));
            }
            let named = Named { path, mask: node.mask(), permission: node.permission() };
            names.exact.entry(node.address()).or_default().push(named);
        }
        names
    }

    /// `step` is the number of addresses in a word.
    pub fn at(&self, address: u64, touch: Touch, step: u64) -> Option<String> {
        let within = |(first, size, path): &(u64, u64, String)| {
            Some(address.checked_sub(*first)? / step).filter(|word| word < size).map(|word| format!("{path}[{word}]"))
        };
        let exact = self.exact.get(&address).and_then(|names| choose(names, touch));
        exact.or_else(|| self.blocks.iter().find_map(within))
    }
}

/// The whole register for an access to all of its bits, and otherwise the fields that it touches.
fn choose(names: &[Named], touch: Touch) -> Option<String> {
    // One address may be one register when it is read, and another when it is written.
    let (bits, other_way) = match touch {
        Touch::Reads => (u32::MAX, Permission::Write),
        Touch::Changes(bits) => (bits, Permission::Read),
    };
    let touched = names.iter().filter(|named| named.permission != other_way && named.mask & bits != 0);
    let (registers, fields): (Vec<_>, Vec<_>) = touched.partition(|named| named.mask == u32::MAX);
    if fields.is_empty() || (bits == u32::MAX && !registers.is_empty()) {
        let any_register = || names.iter().find(|named| named.mask == u32::MAX);
        return registers.first().copied().or_else(any_register).map(|named| named.path.clone());
    }
    let shown: Vec<_> = fields.iter().take(SHOWN_FIELDS).map(|named| named.path.as_str()).collect();
    let more =
        if fields.len() > shown.len() { format!(" and {} more", fields.len() - shown.len()) } else { String::new() };
    Some(shown.join(", ") + &more)
}
