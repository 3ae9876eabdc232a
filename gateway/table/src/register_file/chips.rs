//! The `[device.NAME]` sections of a register file.

use std::collections::BTreeMap;

use super::format::{Device, Entry};
use crate::chip::{ChipBus, ChipDescription, ChipRegisterDescription, ChipSettings};
use crate::meaning::{Meaning, RegisterKind};
use crate::node::Node;

/// Without its registers.
pub fn describe_chip(root: &Node, name: &str, device: &Device) -> Result<ChipDescription, String> {
    if name.is_empty() || name.contains('.') {
        return Err("a device's name cannot be empty, or have a dot".to_owned());
    }
    let master = match &device.master {
        toml::Value::String(name) => name.clone(),
        toml::Value::Integer(address @ 0..) => format!("{address:#x}"),
        other => return Err(format!("the master {other} is neither a node's name nor an address")),
    };
    let master_address = match root.at(&master) {
        Some(node) => node.address(),
        None => crateway_text::parse_number(&master).map_err(|_| format!("the table has no node {master:?}"))?,
    };
    let default = ChipSettings::default();
    let settings = ChipSettings {
        prescale: device.prescale,
        page_register: device.page_register,
        register_bytes: device.register_bytes.unwrap_or(default.register_bytes),
        mode: device.mode.unwrap_or(default.mode),
        value_bytes: device.value_bytes.unwrap_or(default.value_bytes),
        byte_order: device.bytes.map_or(default.byte_order, |order| order.0),
        page_bytes: device.page_bytes,
        framing: device.framing.map_or(default.framing, |framing| framing.0),
        read_flag: device.read_flag,
        write_flag: device.write_flag,
    };
    let bus = device.kind.0;
    settings.check(bus, device.address)?;
    Ok(ChipDescription { bus, master, master_address, address: device.address, settings, registers: BTreeMap::new() })
}

pub fn describe_register(chip: &ChipDescription, entry: &Entry) -> Result<ChipRegisterDescription, String> {
    if entry.pattern.is_some() || entry.read_back.is_some() {
        return Err("match and read_back are only for a [[register]]".to_owned());
    }
    // Taking a snapshot would otherwise write zeros to the chip.
    if chip.bus == ChipBus::Spi && !chip.settings.tells_reads_from_writes() {
        return Err("on SPI the device needs read_flag, write_flag or framing, to tell a read from a write".to_owned());
    }
    let number = entry.address.ok_or("it needs an address")?;
    let number_bytes = chip.settings.register_bytes + u8::from(chip.settings.page_register.is_some());
    if u64::from(number) >> (8 * number_bytes) != 0 {
        return Err(format!("the address {number:#x} is too large; set the device's register_bytes or page_register"));
    }
    let settings = ChipSettings {
        value_bytes: entry.value_bytes.unwrap_or(chip.settings.value_bytes),
        byte_order: entry.bytes.map_or(chip.settings.byte_order, |order| order.0),
        ..chip.settings
    };
    settings.check(chip.bus, chip.address)?;
    let mut meaning =
        entry.statement()?.over(Meaning { bits: 8 * u32::from(settings.value_bytes), ..Meaning::default() });
    // A chip has no permissions to say which of its registers can be written back.
    meaning.kind.get_or_insert(RegisterKind::Status);
    meaning.check()?;
    Ok(ChipRegisterDescription { number, settings, meaning })
}
