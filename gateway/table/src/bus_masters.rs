//! Finding the I2C and SPI masters of a table. Their status and their command share an address, so writing back what
//! was read from one would start a transfer.

use std::collections::BTreeMap;

use crateway_proto::job::masters::{i2c, spi};

use crate::chip::{ChipBus, ChipDescription};
use crate::node::Node;

/// A larger node holds more than a master, whatever it is called.
const MAX_NODES_IN_MASTER: u64 = 64;

/// The first address of each stretch of words that belongs to a master, and how many words it has.
pub(crate) fn find(root: &Node, chips: &BTreeMap<String, ChipDescription>) -> Vec<(u64, u32)> {
    let mut stretches = Vec::new();
    for master in root.with_descendants().filter(is_master) {
        let registers = master.with_descendants().filter(Node::has_words);
        stretches.extend(registers.map(|register| (register.address(), 1)));
    }
    for chip in chips.values() {
        let words = if chip.bus == ChipBus::I2c { i2c::REGISTERS } else { spi::REGISTERS };
        stretches.push((chip.master_address, words));
    }
    stretches
}

fn is_master(node: &Node) -> bool {
    let notes = node.notes();
    let is_called_so = names_a_master(&notes.class) || names_a_master(&notes.module);
    node.element.descendants <= MAX_NODES_IN_MASTER && (is_called_so || has_registers_of_master(node))
}

/// Such as `I2CMasterNode`, `SI534xNode` or `opencores_spi.xml`, but not `spill.xml`.
fn names_a_master(name: &str) -> bool {
    let name = name.to_lowercase();
    let has_word_spi = name.split(|character: char| !character.is_alphabetic()).any(|word| word == "spi");
    has_word_spi || ["i2c", "spimaster", "spinode", "si534"].iter().any(|part| name.contains(part))
}

/// Some tables spell the OpenCores masters out in place.
fn has_registers_of_master(node: &Node) -> bool {
    let has = |ending: &str| {
        node.element.children.iter().any(|child| child.id.to_lowercase().replace('_', "").ends_with(ending))
    };
    let has_prescale = || has("pslo") || has("prelo") || has("prerlo");
    ((has("cmdstat") || has("cmdstatus")) && has_prescale()) || (has("divider") && has("ss") && has("d0"))
}
