//! The OpenCores SPI master: the steps of one transfer, with the chip selected for just that long.

use crateway_proto::job::masters::spi::{CONTROL, DIVIDER, SELECT, control};

use super::chip::Chip;
use super::i2c::UNTIL_THE_GROUP_ENDS;
use super::wanted::Wanted;
use crate::{Condition, Error, Job, Step};

/// What its shift register holds.
pub const MAX_BYTES: usize = 16;

/// The commands of the Si534x framing.
const SET_ADDRESS: u8 = 0x00;
const WRITE: u8 = 0x40;
const READ: u8 = 0x80;

/// Writes or reads the registers from `first` on, each with two transfers. Returns the step that takes each byte.
pub fn framed_transfers(
    job: &mut Job,
    chip: &Chip,
    first: u8,
    bytes: &[u8],
    wanted: &[Wanted],
) -> Result<Vec<Step>, Error> {
    let mut steps = Vec::new();
    for index in 0..bytes.len().max(wanted.len()) {
        transfer(job, chip, &[SET_ADDRESS, first.wrapping_add(index as u8)], &[])?;
        steps.extend(match bytes.get(index) {
            Some(&byte) => transfer(job, chip, &[WRITE, byte], &[])?,
            None => transfer(job, chip, &[READ], &wanted[index..=index])?,
        });
    }
    Ok(steps)
}

/// Sends some bytes, and then a zero for each of `wanted`. Returns the steps that take what came back for those, the
/// lowest word first.
pub fn transfer(job: &mut Job, chip: &Chip, sent: &[u8], wanted: &[Wanted]) -> Result<Vec<Step>, Error> {
    let count = wanted.len();
    let bytes = sent.len() + count;
    let shifted =
        sent.iter().copied().chain(std::iter::repeat_n(0, count)).fold(0, |all, byte| all << 8 | u128::from(byte));
    let edge = if chip.settings.mode == 0 { control::SEND_ON_FALLING_EDGE } else { control::RECEIVE_ON_FALLING_EDGE };
    let setting = control::AUTOMATIC_SELECT | edge | (8 * bytes as u16) & control::LENGTH;
    let register = chip.core_register(job, CONTROL)?;
    let settled = |mask, equals| Condition::Settles { busy: control::GO, mask, equals };

    match chip.settings.prescale {
        Some(divider) => job.write(chip.core_register(job, DIVIDER)?, divider.into())?,
        // As it powers up, the core would run at half the bus clock, which is too fast for most chips.
        None => job.test(chip.core_register(job, DIVIDER)?, Condition::Above(0))?,
    };
    job.write(register, setting.into())?;
    job.write(chip.core_register(job, SELECT)?, 1 << chip.address)?;
    for word in 0..bytes.div_ceil(4) as u32 {
        job.write(chip.core_register(job, word)?, (shifted >> (32 * word)) as u32)?;
    }
    // Before anything is sent: the lowest bit of the length stays set once another program has set it.
    job.wait_until(register, settled(control::LENGTH, setting & control::LENGTH), UNTIL_THE_GROUP_ENDS)?;
    job.write(register, (setting | control::GO).into())?;
    job.wait_until(register, settled(0, 0), UNTIL_THE_GROUP_ENDS)?;
    (0..)
        .zip(wanted.rchunks(4))
        .map(|(word, bytes)| Wanted::joined(bytes).take_from(job, chip.core_register(job, word)?))
        .collect()
}
