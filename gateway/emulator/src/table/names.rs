//! Looking at and setting a board's contents by name, past the bus and its permissions.

use std::path::Path;

use crateway_table::{ByteOrder, Mode};
use crateway_text::cell::unguarded;
use crateway_text::{FileError, MAX_SHEET_BYTES, Sheet, parse_word, read_text};

use super::TableBoard;
use super::layout::{Layout, Word};
use crate::chips::PlainChip;

/// The word of the bus that a name stands for.
#[derive(Clone, Copy)]
pub struct Found {
    pub address: u32,
    pub mask: u32,
}

fn with_optional_index(name: &str) -> Result<(&str, Option<u32>), String> {
    match crateway_text::split_index(name) {
        Some((name, index)) => Ok((name, Some(index?))),
        None => Ok((name, None)),
    }
}

impl Layout {
    /// An address, a node's name, or `NAME[5]` for a word of a block.
    pub fn find(&self, name: &str) -> Result<Found, String> {
        let word_of = |address: u64| (address / self.address_step) as u32;
        if let Ok(address) = parse_word(name) {
            return Ok(Found { address: word_of(address.into()), mask: u32::MAX });
        }
        let (path, index) = if self.table.node(name).is_some() { (name, None) } else { with_optional_index(name)? };
        let node = self.table.node(path).ok_or_else(|| format!("the table has no node {path:?}"))?;
        if index.is_some_and(|index| node.mode() != Mode::Block || index >= node.size()) {
            return Err(format!("{name:?} is not a word of a block"));
        }
        Ok(Found { address: word_of(node.address()).wrapping_add(index.unwrap_or(0)), mask: node.mask() })
    }
}

impl TableBoard {
    /// For a name such as `MASTER@0x50[0xfa]` or `sfp.temperature`: the chip, and where it keeps each byte of the value,
    /// the least significant first.
    fn chip_register(&mut self, name: &str) -> Result<Option<(&mut PlainChip, Vec<u32>)>, String> {
        let (master, address, number, settings) = if let Some((chip, register)) = self.layout.table.chip_register(name)
        {
            (chip.master.as_str(), chip.address.into(), register.number, Some(register.settings))
        } else if let Ok((chip, Some(number))) = with_optional_index(name)
            && let Some((master, address)) = chip.rsplit_once('@')
        {
            (master, parse_word(address)?, number, None)
        } else {
            return Ok(None);
        };
        let master = self.layout.find(master)?.address;
        let on_i2c = self.i2c.get_mut(&master).map(|master| &mut master.wires.chips);
        let chips = on_i2c.or(self.spi.get_mut(&master).map(|master| &mut master.chips));
        let chip = u8::try_from(address).ok().zip(chips).and_then(|(at, chips)| chips.get_mut(&at));
        let chip = chip.ok_or_else(|| format!("there is no chip for {name:?}"))?;
        let bytes = settings.map_or(chip.habits.width, |settings| settings.value_bytes);
        let mut places: Vec<_> = (0..bytes).map(|byte| chip.place_of(number, byte)).collect();
        if settings.is_none_or(|settings| settings.byte_order == ByteOrder::Big) {
            places.reverse();
        }
        Ok(Some((chip, places)))
    }

    fn find_word(&self, name: &str) -> Result<(Found, Word), String> {
        let found = self.layout.find(name)?;
        let word = self.layout.at(found.address).ok_or_else(|| format!("the table has no register at {name:?}"))?;
        Ok((found, word))
    }

    /// From a port, this takes the oldest word.
    pub fn get(&mut self, name: &str) -> Result<u32, String> {
        if let Some((chip, places)) = self.chip_register(name)? {
            let byte_at = |place| u32::from(chip.registers.get(place).copied().unwrap_or(0));
            return Ok(places.iter().rev().fold(0, |value, place| value << 8 | byte_at(place)));
        }
        let (Found { address, mask }, word) = self.find_word(name)?;
        if let Some(pointer) = word.pointer {
            return Ok(*self.next_in_ram(address, pointer));
        }
        if word.is_port {
            return self.ports.entry(address).or_default().pop_front().ok_or_else(|| format!("{name:?} is empty"));
        }
        Ok((self.stored(address) & mask).unbounded_shr(mask.trailing_zeros()))
    }

    /// To a port, this adds a word.
    pub fn set(&mut self, name: &str, value: u32) -> Result<(), String> {
        let does_not_fit = || format!("{value:#x} does not fit in {name:?}");
        if let Some((chip, places)) = self.chip_register(name)? {
            if value.unbounded_shr(8 * places.len() as u32) != 0 {
                return Err(does_not_fit());
            }
            chip.registers.extend(places.into_iter().zip(value.to_le_bytes()));
            return Ok(());
        }
        let (Found { address, mask }, word) = self.find_word(name)?;
        let shifted = u64::from(value) << mask.trailing_zeros();
        if shifted & !u64::from(mask) != 0 {
            return Err(does_not_fit());
        }
        match word.pointer {
            Some(pointer) => *self.next_in_ram(address, pointer) = value,
            None if word.is_port => self.ports.entry(address).or_default().push_back(value),
            None => self.store(address, shifted as u32, mask),
        }
        if let Some((shown_at, bits)) = word.read_back {
            self.store(shown_at, shifted as u32, mask & bits);
        }
        Ok(())
    }
}

/// A CSV file with the columns `register` and `value`, and perhaps `board`: a board's number from 0, or `*`.
pub fn load_values(path: &Path, boards: &mut [TableBoard]) -> Result<(), FileError> {
    let text = read_text(path, MAX_SHEET_BYTES)?;
    let sheet = Sheet::find(path, &text, &["register", "value"])?;
    sheet.refuse_other_columns(&["board", "register", "value"])?;
    for row in sheet.rows() {
        let row = row?;
        let register = unguarded(sheet.needed(&row, "register")?);
        let value = sheet.number(&row, "value")?;
        let chosen = match sheet.column("board").map(|column| row.cell(column)) {
            None | Some("*") => &mut *boards,
            Some(_) => {
                let number: usize = sheet.number(&row, "board")?;
                let missing = || sheet.fault(&row, format!("there is no board {number}; they count from 0"));
                std::slice::from_mut(boards.get_mut(number).ok_or_else(missing)?)
            }
        };
        chosen.iter_mut().try_for_each(|board| board.set(register, value)).map_err(|cause| sheet.fault(&row, cause))?;
    }
    Ok(())
}
