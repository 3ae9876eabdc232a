//! A chip as steps see it: by its name, and with the registers that a register file names in it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crateway::{Board, Chip, RegisterKind};
use crateway_table::{ChipDescription, ChipRegisterDescription};

use crate::action::{ChipAccess, ChipOrder, Kind};

pub struct Device {
    pub name: String,
    pub chip: Arc<Chip>,
    named: BTreeMap<String, ChipRegisterDescription>,
}

/// One register of a device.
#[derive(Clone)]
pub struct DeviceRegister {
    /// With the size and order of this register's value.
    pub chip: Arc<Chip>,
    pub number: u32,
    /// For reports.
    pub name: String,
}

/// What the board's register file says of a chip, with its name there.
pub fn description_of<'a>(board: &'a Board, chip: &Chip) -> Option<(&'a String, &'a ChipDescription)> {
    let is_it = |name: &str| Chip::named(board, name).is_ok_and(|named| named.is_same(chip, board));
    board.table()?.chips().iter().find(|(name, _)| is_it(name))
}

/// True for a register that can be read without harm, and compared with what was written to it.
pub fn keeps_its_value(register: &ChipRegisterDescription) -> bool {
    matches!(register.meaning.kind, Some(RegisterKind::Setting | RegisterKind::Status))
}

impl Device {
    pub fn new(board: &Board, name: &str, chip: Chip) -> Device {
        let named = description_of(board, &chip).map(|(_, it)| it.registers.clone()).unwrap_or_default();
        Device { name: name.to_owned(), chip: Arc::new(chip), named }
    }

    pub fn register(&self, number: u32) -> DeviceRegister {
        DeviceRegister { chip: self.chip.clone(), number, name: format!("{}[{number:#x}]", self.name) }
    }

    /// None if the register file names no such register.
    pub fn register_named(&self, name: &str) -> Option<DeviceRegister> {
        let described = self.named.get(name)?;
        let mut settings = self.chip.settings();
        settings.value_bytes = described.settings.value_bytes;
        settings.byte_order = described.settings.byte_order;
        let chip = Arc::new(self.chip.with_settings(settings).ok()?);
        Some(DeviceRegister { chip, number: described.number, name: format!("{}.{name}", self.name) })
    }

    /// False if the register file says that it does not read back as it was written.
    pub fn keeps_its_value(&self, number: u32) -> bool {
        self.named.values().filter(|register| register.number == number).all(keeps_its_value)
    }

    pub fn check_can_verify(&self) -> Result<(), String> {
        if self.chip.can_read_back() {
            return Ok(());
        }
        Err("on SPI a register has another number for reading; to verify it, give the device a read_flag, a write_flag or a framing".to_owned())
    }
}

impl DeviceRegister {
    pub fn access(&self, order: ChipOrder) -> Kind {
        Kind::Chip(Box::new(ChipAccess { chip: self.chip.clone(), register: self.number, order }))
    }

    /// One for each page of an EEPROM, and otherwise just one.
    pub fn writes(&self, values: &[u32]) -> Result<Vec<Kind>, String> {
        let bytes = self.chip.bytes_of(values).map_err(|error| error.to_string())?;
        let write = |(register, part): (u32, Range<usize>)| {
            Kind::Chip(Box::new(ChipAccess {
                chip: self.chip.clone(),
                register,
                order: ChipOrder::Write(bytes[part].into()),
            }))
        };
        Ok(self.chip.writes_for(self.number, bytes.len()).into_iter().map(write).collect())
    }
}
