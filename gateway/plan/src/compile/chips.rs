//! The steps on a chip behind one of the board's bus masters.

use std::rc::Rc;

use crateway::{Chip, ChipSettings, Condition, Register};
use crateway_table::ChipBus;
use toml::Value;

use super::keys::Keys;
use super::{Compiler, Fault, text_of};
use crate::action::{ChipOrder, chip_value};
use crate::device::{Device, DeviceRegister};
use crate::format::Variables;

/// The keys of a device whose text is never an expression.
const KEYS_WITH_WORDS: [&str; 4] = ["kind", "master", "bytes", "framing"];

impl Compiler<'_, '_> {
    /// None if the step has no key `device`.
    pub(super) fn device_of(&mut self, keys: &Keys) -> Result<Option<Rc<Device>>, Fault> {
        let Some(name) = keys.get("device") else { return Ok(None) };
        self.device(&self.text(name)?).map(Some)
    }

    /// The plan's own, or else the register file's.
    fn device(&mut self, name: &str) -> Result<Rc<Device>, Fault> {
        if let Some(device) = self.devices.get(name) {
            return Ok(device.clone());
        }
        let section = self.source.definitions.devices.get(name);
        let chip = match section {
            Some(section) => self.chip(&section.value).map_err(|cause| {
                let cause = format!("device {name:?}: {cause} (board {})", self.board);
                Fault::Placed(section.document.fault_at(section.offset, cause))
            })?,
            None if self.board.table().is_some_and(|table| table.chips().contains_key(name)) => {
                Chip::named(self.board, name).map_err(text_of)?
            }
            None => return Err(format!("there is no [device.{name}]").into()),
        };
        let device = Rc::new(Device::new(self.board, name, chip));
        let is_fixed = |(key, value): (&String, &Value)| {
            value.as_str().is_none_or(|text| KEYS_WITH_WORDS.contains(&&**key) && !text.contains('{'))
        };
        if section.is_none_or(|section| section.value.iter().all(is_fixed)) {
            self.devices.insert(name.to_owned(), device.clone());
        }
        Ok(device)
    }

    fn setting<T: TryFrom<i64>>(&self, section: &Variables, key: &str) -> Result<Option<T>, String> {
        let Some(value) = section.get(key) else { return Ok(None) };
        let number = self.scope.integer(value)?;
        number
            .try_into()
            .map(Some)
            .map_err(|_| format!("{number} does not fit in the {} bits of {key}", 8 * size_of::<T>()))
    }

    fn chip(&self, section: &Variables) -> Result<Chip, String> {
        let mut settings = ChipSettings::default();
        settings.prescale = self.setting(section, "prescale")?;
        settings.page_register = self.setting(section, "page_register")?;
        settings.register_bytes = self.setting(section, "register_bytes")?.unwrap_or(settings.register_bytes);
        settings.mode = self.setting(section, "mode")?.unwrap_or(settings.mode);
        settings.value_bytes = self.setting(section, "value_bytes")?.unwrap_or(settings.value_bytes);
        settings.page_bytes = self.setting(section, "page_bytes")?;
        settings.read_flag = self.setting(section, "read_flag")?;
        settings.write_flag = self.setting(section, "write_flag")?;
        if let Some(order) = section.get("bytes") {
            settings.byte_order = self.text(order)?.parse()?;
        }
        if let Some(framing) = section.get("framing") {
            settings.framing = self.text(framing)?.parse()?;
        }
        let master = self.register_name(&section["master"])?;
        let master = Register::parse(&master, self.board);
        let address = self.setting(section, "address")?.unwrap_or_default();
        match self.text(&section["kind"])?.parse()? {
            ChipBus::I2c => Chip::i2c(self.board, master, address, settings).map_err(text_of),
            ChipBus::Spi => Chip::spi(self.board, master, address, settings).map_err(text_of),
        }
    }

    /// The chip's register that a step is for: by its `device`, or by a name such as `sfp.temperature`.
    pub(super) fn on_chip(
        &mut self,
        keys: &Keys,
        subject: &Value,
    ) -> Result<Option<(Rc<Device>, DeviceRegister)>, Fault> {
        if let Some(device) = self.device_of(keys)? {
            let named = if subject.is_str() { device.register_named(&self.text(subject)?) } else { None };
            let register = match named {
                Some(register) => register,
                None => device.register(self.scope.word(subject)?),
            };
            return Ok(Some((device, register)));
        }
        if self.board.table().is_none_or(|table| table.chips().is_empty()) {
            return Ok(None);
        }
        self.on_chip_by_name(&self.register_name(subject)?)
    }

    pub(super) fn on_chip_by_name(&mut self, name: &str) -> Result<Option<(Rc<Device>, DeviceRegister)>, Fault> {
        let is_named = self.board.table().is_some_and(|table| table.chip_register(name).is_some());
        let Some((device, register)) = name.split_once('.').filter(|_| is_named) else { return Ok(None) };
        let device = self.device(device)?;
        let other_chip =
            || format!("the plan's [device.{}] is not the chip that the register file calls so", device.name);
        let register = device.register_named(register).ok_or_else(other_chip)?;
        Ok(Some((device, register)))
    }

    pub(super) fn chip_step(&mut self, keys: &Keys, device: &Device, register: &DeviceRegister) -> Result<(), String> {
        if keys.flag("fifo")? || keys.flag("falling")? {
            return Err("fifo and falling do not go with a device".to_owned());
        }
        let order = match keys.kind {
            "write" => {
                let numbers = match keys.one_of("value values")? {
                    ("value", value) if !value.is_array() => vec![self.scope.integer(value)?],
                    (_, values) => {
                        self.list(values)?.map(|value| self.scope.integer(&value)).collect::<Result<_, _>>()?
                    }
                };
                return self.chip_write(keys, device, register, numbers.into_iter().map(i128::from));
            }
            "modify" => ChipOrder::Modify { change: self.change(keys)?, compared: u32::MAX },
            "check" => ChipOrder::Check(self.condition_on_chip(keys, &register.chip)?, None),
            "wait" => ChipOrder::Check(self.condition_on_chip(keys, &register.chip)?, Some(self.timeout(keys)?)),
            "read" => {
                let (count, label) = self.count_and_label(keys)?;
                ChipOrder::Read { count, label: label.unwrap_or_else(|| register.name.clone()).into() }
            }
            other => return Err(format!("{:?} is on a chip, where a {other} step cannot go", register.name)),
        };
        self.add(register.access(order), None, &register.name, keys.line)
    }

    fn condition_on_chip(&self, keys: &Keys, chip: &Chip) -> Result<Condition, String> {
        let condition = self.condition(keys)?;
        let Some(passes) = condition.foregone_result(chip.value_bits()) else { return Ok(condition) };
        Err(format!(
            "no value of {} bits could {} this test; if the chip's register is wider, set the device's value_bytes",
            chip.value_bits(),
            if passes { "fail" } else { "pass" }
        ))
    }

    pub(super) fn chip_write(
        &mut self,
        keys: &Keys,
        device: &Device,
        register: &DeviceRegister,
        numbers: impl Iterator<Item = i128>,
    ) -> Result<(), String> {
        let values = numbers.map(|number| chip_value(&register.chip, number)).collect::<Result<Box<[u32]>, _>>()?;
        let writes = register.writes(&values)?;
        if self.later.is_some() && writes.len() > 1 {
            return Err("a value that is read cannot be written across two pages".to_owned());
        }
        for write in writes {
            self.add(write, None, &register.name, keys.line)?;
        }
        if !keys.flag("verify")? || !device.keeps_its_value(register.number) {
            return Ok(());
        }
        device.check_can_verify()?;
        self.add(register.access(ChipOrder::Verify { values, mask: u32::MAX }), None, &register.name, keys.line)
    }
}
