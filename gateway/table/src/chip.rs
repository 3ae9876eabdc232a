//! What has to be known of a chip in order to talk to it.

use std::collections::BTreeMap;
use std::str::FromStr;

use crate::meaning::Meaning;

/// The kind of OpenCores master that a chip hangs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChipBus {
    I2c,
    Spi,
}

impl FromStr for ChipBus {
    type Err = String;

    fn from_str(text: &str) -> Result<ChipBus, String> {
        match text.to_lowercase().as_str() {
            "opencores-i2c" => Ok(ChipBus::I2c),
            "opencores-spi" => Ok(ChipBus::Spi),
            _ => Err(format!("the kind {text:?} is neither \"opencores-i2c\" nor \"opencores-spi\"")),
        }
    }
}

/// Which byte of a value comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ByteOrder {
    /// The most significant.
    #[default]
    Big,
    /// The least significant.
    Little,
}

impl FromStr for ByteOrder {
    type Err = String;

    fn from_str(text: &str) -> Result<ByteOrder, String> {
        match text.to_lowercase().as_str() {
            "big" => Ok(ByteOrder::Big),
            "little" => Ok(ByteOrder::Little),
            _ => Err(format!("bytes is \"big\" or \"little\", not {text:?}")),
        }
    }
}

/// How an SPI chip wants a register and its bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Framing {
    /// The register's number and then the bytes, in one transfer.
    #[default]
    Plain,
    /// As the Si534x clock chips do: one transfer sets the address, and the next writes or reads a byte.
    Si534x,
}

impl FromStr for Framing {
    type Err = String;

    fn from_str(text: &str) -> Result<Framing, String> {
        match text.to_lowercase().as_str() {
            "plain" => Ok(Framing::Plain),
            "si534x" => Ok(Framing::Si534x),
            _ => Err(format!("framing is \"plain\" or \"si534x\", not {text:?}")),
        }
    }
}

/// What differs from chip to chip. Start from the default.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChipSettings {
    /// Sets the master's clock, and enables it, before use. On I2C, SCL is the bus clock / 5 / (prescale + 1). On
    /// SPI, the clock is the bus clock / 2 / (prescale + 1).
    pub prescale: Option<u16>,
    /// The high byte of a register's number is first written to this register.
    pub page_register: Option<u8>,
    /// How many bytes a register's number has on the wire, the most significant first: 0 to 4. The default is 1.
    pub register_bytes: u8,
    /// SPI: 0, the default, or 1. The master has no others.
    pub mode: u8,
    /// How many bytes a register's value has: 1, the default, to 4.
    pub value_bytes: u8,
    /// Their order on the wire.
    pub byte_order: ByteOrder,
    /// Of an EEPROM, which wraps a write round within a page. A write across pages is split.
    pub page_bytes: Option<u16>,
    /// SPI only.
    pub framing: Framing,
    /// SPI: the bits that are set in a register's number to read it, such as 0x80.
    pub read_flag: Option<u32>,
    /// SPI: the same for writing.
    pub write_flag: Option<u32>,
}

impl Default for ChipSettings {
    fn default() -> ChipSettings {
        ChipSettings {
            prescale: None,
            page_register: None,
            register_bytes: 1,
            mode: 0,
            value_bytes: 1,
            byte_order: ByteOrder::Big,
            page_bytes: None,
            framing: Framing::Plain,
            read_flag: None,
            write_flag: None,
        }
    }
}

impl ChipSettings {
    /// Refuses what no chip at this place can have. On SPI the address is the select line.
    #[doc(hidden)]
    pub fn check(&self, bus: ChipBus, address: u8) -> Result<(), String> {
        let flags = self.read_flag.unwrap_or(0) | self.write_flag.unwrap_or(0);
        let is_framed = self.framing != Framing::Plain;
        let fault = match bus {
            ChipBus::I2c if address > 0x7f => {
                return Err(format!("{address:#x} is not a 7-bit I2C address; leave out the bit for reading"));
            }
            ChipBus::Spi if address > 7 => {
                return Err(format!("the SPI master has the select lines 0 to 7, not {address}"));
            }
            ChipBus::I2c if self.mode == 1 => "an I2C chip has no mode",
            ChipBus::I2c if self.tells_reads_from_writes() => "framing, read_flag and write_flag are only for SPI",
            ChipBus::Spi if self.page_bytes.is_some() => "page_bytes is only for I2C",
            _ if self.register_bytes > 4 => "register_bytes is at most 4",
            _ if !(1..=4).contains(&self.value_bytes) => "value_bytes is from 1 to 4",
            _ if self.mode > 1 => "the SPI master has only the modes 0 and 1",
            _ if self.page_register.is_some() && self.register_bytes != 1 => "a page register needs register_bytes = 1",
            _ if self.page_bytes.is_some_and(|bytes| !bytes.is_power_of_two() || bytes > 256) => {
                "page_bytes is a power of two, up to 256"
            }
            _ if is_framed && (self.register_bytes != 1 || flags != 0) => {
                "this framing needs register_bytes = 1, and no flags"
            }
            _ if u64::from(flags) >> (8 * self.register_bytes) != 0 => "a flag is beyond the register's number",
            _ => return Ok(()),
        };
        Err(fault.to_owned())
    }

    /// On SPI: true if a register has one number, for both reading and writing.
    #[doc(hidden)]
    pub fn tells_reads_from_writes(&self) -> bool {
        self.framing != Framing::Plain || self.read_flag.is_some() || self.write_flag.is_some()
    }
}

/// A `[device.NAME]` of a register file.
#[derive(Clone, Debug)]
pub struct ChipDescription {
    pub bus: ChipBus,
    /// A node's path, or an address.
    pub master: String,
    pub master_address: u64,
    pub address: u8,
    pub settings: ChipSettings,
    pub registers: BTreeMap<String, ChipRegisterDescription>,
}

/// One named register of a chip.
#[derive(Clone, Debug)]
pub struct ChipRegisterDescription {
    pub number: u32,
    /// Its chip's, but for the size and order of its own value.
    pub settings: ChipSettings,
    /// Its kind is always given.
    pub meaning: Meaning,
}
