//! The steps that have a `device`: a chip behind one of the board's bus masters.

use std::sync::Arc;

use crateway::{Chip, ChipSettings, Condition, Register};
use toml::Value;

use super::keys::Keys;
use super::{Compiler, Fault, text_of};
use crate::action::{ChipAccess, ChipOrder, Kind};
use crate::format::Variables;

/// A chip, with its name in the plan.
pub(super) struct Device {
    name: String,
    chip: Arc<Chip>,
}

fn narrow<T: TryFrom<i128>>(number: impl Into<i128>, what: &str) -> Result<T, String> {
    let number = number.into();
    number.try_into().map_err(|_| format!("{number} does not fit in the {} bits of {what}", 8 * size_of::<T>()))
}

impl Compiler<'_, '_> {
    /// None if the step has none.
    pub(super) fn device(&mut self, keys: &Keys) -> Result<Option<Device>, Fault> {
        let Some(name) = keys.get("device").map(|name| self.text(name)).transpose()? else { return Ok(None) };
        if let Some(chip) = self.chips.get(&name) {
            return Ok(Some(Device { chip: chip.clone(), name }));
        }
        let section =
            self.source.definitions.devices.get(&*name).ok_or_else(|| format!("there is no [device.{name}]"))?;
        let at = |cause| {
            Fault::Placed(
                section.document.fault_at(section.offset, format!("device {name:?}: {cause} (board {})", self.board)),
            )
        };
        let chip = Arc::new(self.chip(&section.value).map_err(at)?);
        let is_fixed = |(key, value): (&String, &Value)| {
            value.as_str().is_none_or(|text| ["kind", "master"].contains(&&**key) && !text.contains('{'))
        };
        if section.value.iter().all(is_fixed) {
            self.chips.insert(name.clone(), chip.clone());
        }
        Ok(Some(Device { name, chip }))
    }

    fn chip(&self, section: &Variables) -> Result<Chip, String> {
        let number = |key: &str| section.get(key).map(|value| self.scope.integer(value)).transpose();
        let byte = |key: &str| number(key)?.map(|number| narrow::<u8>(number, key)).transpose();
        let mut settings = ChipSettings::default();
        settings.prescale = number("prescale")?.map(|number| narrow(number, "prescale")).transpose()?;
        settings.page_register = byte("page_register")?;
        settings.register_bytes = byte("register_bytes")?.unwrap_or(settings.register_bytes);
        settings.mode = byte("mode")?.unwrap_or(settings.mode);
        let master = self.register_name(&section["master"])?;
        let master = Register::parse(&master, self.board);
        let address = byte("address")?.unwrap_or_default();
        match &*self.text(&section["kind"])? {
            "opencores-i2c" => Chip::i2c(self.board, master, address, settings).map_err(text_of),
            "opencores-spi" => Chip::spi(self.board, master, address, settings).map_err(text_of),
            other => Err(format!("the kind {other:?} is neither \"opencores-i2c\" nor \"opencores-spi\"")),
        }
    }

    pub(super) fn chip_step(&mut self, keys: &Keys, subject: &Value, device: &Device) -> Result<(), String> {
        if keys.flag("fifo")? || keys.flag("falling")? {
            return Err("fifo and falling do not go with a device".to_owned());
        }
        let register = self.scope.word(subject)?;
        let order = match keys.kind {
            "write" => {
                let bytes = match keys.one_of("value values")? {
                    ("value", value) if !value.is_array() => vec![self.scope.integer(value)?],
                    (_, values) => {
                        self.list(values)?.map(|value| self.scope.integer(&value)).collect::<Result<_, _>>()?
                    }
                };
                return self.chip_write(keys, device, register, bytes.into_iter().map(i128::from));
            }
            "check" => ChipOrder::Check(self.condition_on_byte(keys)?, None),
            "wait" => ChipOrder::Check(self.condition_on_byte(keys)?, Some(self.timeout(keys)?)),
            _ => {
                let (count, label) = self.count_and_label(keys)?;
                ChipOrder::Read { count, label: label.unwrap_or_else(|| device.name_of(register)).into() }
            }
        };
        self.add_chip_access(keys, device, register, order)
    }

    fn condition_on_byte(&self, keys: &Keys) -> Result<Condition, String> {
        match self.condition(keys)? {
            Condition::Less(_) | Condition::Greater(_) => {
                Err("a chip's register is an unsigned byte; use below or above".to_owned())
            }
            Condition::Equals(value @ 0x100..) | Condition::Masked { equals: value @ 0x100.., .. } => {
                Err(format!("a chip's register is a byte, so it can never equal {value:#x}"))
            }
            condition => Ok(condition),
        }
    }

    pub(super) fn chip_write(
        &mut self,
        keys: &Keys,
        device: &Device,
        register: u32,
        values: impl Iterator<Item = i128>,
    ) -> Result<(), String> {
        let bytes = values.map(|value| narrow(value, "a chip's register")).collect::<Result<Box<[u8]>, _>>()?;
        self.add_chip_access(keys, device, register, ChipOrder::Write(bytes.clone()))?;
        match keys.flag("verify")? {
            false => Ok(()),
            true if device.chip.is_on_spi() => {
                Err("on SPI a register has another number for reading; verify it with a check".to_owned())
            }
            true => self.add_chip_access(keys, device, register, ChipOrder::Verify(bytes)),
        }
    }

    fn add_chip_access(&mut self, keys: &Keys, device: &Device, register: u32, order: ChipOrder) -> Result<(), String> {
        let access = ChipAccess { chip: device.chip.clone(), register, order };
        self.add(Kind::Chip(Box::new(access)), None, &device.name_of(register), keys.line)
    }
}

impl Device {
    fn name_of(&self, register: u32) -> String {
        format!("{}[{register:#x}]", self.name)
    }
}
