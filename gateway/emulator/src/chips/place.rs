//! Where an emulated chip hangs, and what habits it has.

use std::str::FromStr;
use std::time::Duration;

use crateway_table::{ChipDescription, Framing, RegisterKind};
use crateway_text::{parse_duration, parse_word};

const FORM: &str = "NODE@ADDRESS, and perhaps ,page=REGISTER ,bytes=N ,width=N ,page_bytes=N ,busy=TIME ,strobe=REGISTER or ,framing=si534x";
const LONGEST_BUSY_TIME: Duration = Duration::from_secs(10);

/// `docs/emulator.md` describes its text. On SPI the address is the select line.
#[derive(Clone, Debug)]
pub struct ChipPlace {
    pub master: String,
    pub address: u8,
    pub page_register: Option<u8>,
    /// Of a register's number.
    pub register_bytes: u8,
    /// The bytes that each register has to itself. With 1, a longer value goes on in the next register.
    pub width: u8,
    /// A write wraps round within so many bytes, as in an EEPROM.
    pub page_bytes: Option<u16>,
    /// After a write, it acknowledges nothing for this long.
    pub busy_time: Duration,
    /// Registers that read as 0 whatever is written to them.
    pub strobes: Vec<u32>,
    /// Registers that a read sets to 0.
    pub cleared_by_reading: Vec<u32>,
    pub framing: Framing,
    /// SPI: the top bit of a register's number means writing, and not reading.
    pub top_bit_writes: bool,
}

impl ChipPlace {
    pub fn plain(master: &str, address: u8) -> ChipPlace {
        ChipPlace {
            master: master.to_owned(),
            address,
            page_register: None,
            register_bytes: 1,
            width: 1,
            page_bytes: None,
            busy_time: Duration::ZERO,
            strobes: Vec::new(),
            cleared_by_reading: Vec::new(),
            framing: Framing::Plain,
            top_bit_writes: false,
        }
    }

    /// A device of a register file.
    pub fn described(chip: &ChipDescription) -> ChipPlace {
        let settings = chip.settings;
        let of_kind =
            |kind| chip.registers.values().filter(|it| it.meaning.kind == Some(kind)).map(|it| it.number).collect();
        ChipPlace {
            page_register: settings.page_register,
            register_bytes: settings.register_bytes,
            width: width_of(chip),
            page_bytes: settings.page_bytes,
            strobes: of_kind(RegisterKind::Action),
            cleared_by_reading: of_kind(RegisterKind::ClearsOnRead),
            framing: settings.framing,
            top_bit_writes: settings.write_flag.is_some_and(|flag| flag != 0),
            ..ChipPlace::plain(&chip.master, chip.address)
        }
    }
}

/// The file does not say whether a register's second byte is the next register. It is not, if their values would overlap.
fn width_of(chip: &ChipDescription) -> u8 {
    let mut registers: Vec<_> = chip.registers.values().map(|it| (it.number, it.settings.value_bytes)).collect();
    registers.sort_unstable();
    let overlap = registers.windows(2).any(|pair| pair[0].0 != pair[1].0 && pair[1].0 - pair[0].0 < pair[0].1.into());
    if overlap && chip.settings.value_bytes > 1 {
        registers.iter().map(|&(_, bytes)| bytes).max().unwrap_or(1)
    } else {
        1
    }
}

fn within<T: TryFrom<u32>>(text: &str, least: u32, most: u32) -> Result<T, String> {
    let number = Some(parse_word(text)?).filter(|number| (least..=most).contains(number));
    number
        .and_then(|number| number.try_into().ok())
        .ok_or_else(|| format!("{text} is below {least}, or above {most:#x}"))
}

impl FromStr for ChipPlace {
    type Err = String;

    fn from_str(text: &str) -> Result<ChipPlace, String> {
        let form = || format!("{text:?} is not {FORM}");
        let (master, rest) = text.rsplit_once('@').ok_or_else(form)?;
        let mut parts = rest.split(',');
        let mut place = ChipPlace::plain(master, within(parts.next().unwrap_or_default(), 0, 0x7f)?);
        for part in parts {
            match part.split_once('=') {
                Some(("page", register)) => place.page_register = Some(within(register, 0, 0xff)?),
                Some(("bytes", count)) => place.register_bytes = within(count, 0, 4)?,
                Some(("width", count)) => place.width = within(count, 1, 4)?,
                Some(("page_bytes", count)) => place.page_bytes = Some(within(count, 1, 256)?),
                Some(("busy", time)) => place.busy_time = parse_duration(time, LONGEST_BUSY_TIME)?,
                Some(("strobe", register)) => place.strobes.push(parse_word(register)?),
                Some(("framing", framing)) => place.framing = framing.parse()?,
                _ => return Err(form()),
            }
        }
        Ok(place)
    }
}
