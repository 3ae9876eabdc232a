//! What a plan's steps leave in the chip registers that a register file names. No other is read, since reading an
//! unknown register of a chip may change it.

use std::collections::{HashMap, HashSet};

use crateway::{Board, Change, Chip, ChipRegister};
use crateway_table::ChipDescription;

use crate::action::{ChipAccess, ChipOrder};
use crate::device::keeps_its_value;

const NOT_NAMED: &str = "it is on a chip, and no register file names it as a register to compare";
const OVERLAPPING: &str =
    "it is on a chip whose named registers overlap; if they do not really, give the device value_bytes";

/// What one named register should hold.
pub struct ExpectedOnChip {
    pub name: String,
    pub register: ChipRegister,
    pub bits: u32,
    pub value: u32,
}

/// A register's number, and the byte's place on the wire.
type BytePlace = (u32, usize);

struct NamedChip<'a> {
    name: &'a str,
    chip: Chip,
    description: &'a ChipDescription,
    /// The numbers of the registers that seem to share a byte with another. They may be two names for that byte, or
    /// the chip may have a wide register at each number, so what a write leaves in them is not known.
    overlapping: HashSet<u32>,
    /// The bits that are known, and their values. Only the bytes of the registers that can be compared are here.
    bytes: HashMap<BytePlace, (u8, u8)>,
}

impl NamedChip<'_> {
    /// On a chip of byte registers, a longer value goes on in the next ones.
    fn place(&self, number: u32, byte: usize) -> BytePlace {
        if self.description.settings.value_bytes == 1 { (number.wrapping_add(byte as u32), 0) } else { (number, byte) }
    }

    /// Each with its name, its number and its bytes.
    fn registers(&self) -> impl Iterator<Item = (&str, u32, usize)> {
        let all = self.description.registers.iter();
        let kept = all.filter(|(_, it)| keeps_its_value(it) && !self.overlapping.contains(&it.number));
        kept.map(|(name, it)| (name.as_str(), it.number, it.settings.value_bytes.into()))
    }

    /// Each byte comes with the bits of it that are set. Returns true if all of them can be compared.
    fn write(&mut self, number: u32, bytes: impl Iterator<Item = (u8, u8)>, is_known: bool) -> bool {
        let mut are_named = true;
        for (index, (mask, byte)) in bytes.enumerate() {
            let place = self.place(number, index);
            match self.bytes.get_mut(&place) {
                Some((bits, value)) if is_known => (*bits, *value) = (*bits | mask, *value & !mask | byte & mask),
                Some((bits, _)) => *bits &= !mask,
                None => are_named = false,
            }
        }
        are_named
    }

    fn forget(&mut self) {
        for (bits, _) in self.bytes.values_mut() {
            *bits = 0;
        }
    }
}

fn overlapping_in(chip: &ChipDescription) -> HashSet<u32> {
    let numbers: HashSet<_> = chip.registers.values().map(|register| register.number).collect();
    let mut overlapping = HashSet::new();
    for register in chip.registers.values().filter(|_| chip.settings.value_bytes == 1) {
        let later_bytes = (1..register.settings.value_bytes).map(|byte| register.number.wrapping_add(byte.into()));
        for other in later_bytes.filter(|number| numbers.contains(number)) {
            overlapping.extend([register.number, other]);
        }
    }
    overlapping
}

pub struct ChipExpectations<'a> {
    board: &'a Board,
    chips: Vec<NamedChip<'a>>,
}

impl<'a> ChipExpectations<'a> {
    pub fn new(board: &'a Board) -> ChipExpectations<'a> {
        let mut chips = Vec::new();
        for (name, description) in board.table().into_iter().flat_map(|table| table.chips()) {
            let Ok(chip) = Chip::named(board, name) else { continue };
            let mut named =
                NamedChip { name, chip, description, overlapping: overlapping_in(description), bytes: HashMap::new() };
            let places = named.registers().flat_map(|(_, number, length)| (0..length).map(move |byte| (number, byte)));
            named.bytes = places.map(|(number, byte)| (named.place(number, byte), (0, 0))).collect();
            chips.push(named);
        }
        ChipExpectations { board, chips }
    }

    fn named(&mut self, chip: &Chip) -> Option<&mut NamedChip<'a>> {
        self.chips.iter_mut().find(|named| named.chip.is_same(chip, self.board))
    }

    pub fn add_value(&mut self, register: &ChipRegister, value: u32, is_known: bool) {
        let bytes = register.chip.bytes_of(&[value]).unwrap_or_default();
        if let Some(named) = self.named(&register.chip) {
            named.write(register.number, bytes.into_iter().map(|byte| (u8::MAX, byte)), is_known);
        }
    }

    /// Returns why it cannot be checked, if it writes and cannot.
    pub fn add(&mut self, access: &ChipAccess, reason: Option<&'static str>) -> Option<&'static str> {
        let ChipAccess { chip, register, order } = access;
        let bytes_of = |value: u32| chip.bytes_of(&[value & chip.value_mask()]).unwrap_or_default();
        let (masks, bytes, reason) = match *order {
            ChipOrder::Write(ref bytes) => (vec![u8::MAX; bytes.len()], bytes.to_vec(), reason),
            ChipOrder::Modify { change: Change::Bits { and, or }, .. } => (bytes_of(!and | or), bytes_of(or), reason),
            ChipOrder::Modify { .. } => {
                (bytes_of(u32::MAX), bytes_of(0), reason.or(Some("it depends on what was there before")))
            }
            _ => return None,
        };
        let Some(named) = self.named(chip) else { return reason.or(Some(NOT_NAMED)) };
        let own = named.description.settings;
        // A frame names its register itself. And where a second wide value goes differs from chip to chip.
        let is_astray = chip.settings().register_bytes != own.register_bytes
            || (own.value_bytes > 1 && bytes.len() > chip.settings().value_bytes.into());
        if is_astray {
            named.forget();
            return reason.or(Some("it is not known which of the chip's registers it sets"));
        }
        let are_named = named.write(*register, masks.into_iter().zip(bytes), reason.is_none());
        let why_not = if named.overlapping.contains(register) { OVERLAPPING } else { NOT_NAMED };
        reason.or((!are_named).then_some(why_not))
    }

    /// Those of which some bit is known.
    pub fn into_registers(self) -> Vec<ExpectedOnChip> {
        let mut registers = Vec::new();
        for named in &self.chips {
            for (name, number, length) in named.registers() {
                let name = format!("{}.{name}", named.name);
                let Some(Ok(register)) = ChipRegister::named(self.board, &name) else { continue };
                let (masks, bytes): (Vec<_>, Vec<_>) =
                    (0..length).map(|byte| named.bytes[&named.place(number, byte)]).unzip();
                let [bits, value] = [masks, bytes].map(|bytes| register.chip.values_of(&bytes)[0]);
                if bits != 0 {
                    registers.push(ExpectedOnChip { name, register, bits, value: value & bits });
                }
            }
        }
        registers
    }
}
