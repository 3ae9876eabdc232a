//! The OpenCores SPI master: the steps of one transfer, with the chip selected for just that long.

use crateway_proto::job::masters::spi::{CONTROL, DIVIDER, SELECT, control};

use super::Chip;
use super::i2c::UNTIL_THE_GROUP_ENDS;
use crate::{Condition, Error, Job, Step};

/// What its shift register holds.
pub const MAX_BYTES: usize = 16;

/// Sends some bytes and then `count` zeros. Returns the steps that read what came back for those, the lowest word first.
pub fn transfer(job: &mut Job, chip: &Chip, sent: &[u8], count: usize) -> Result<Vec<Step>, Error> {
    let bytes = sent.len() + count;
    let shifted =
        sent.iter().copied().chain(std::iter::repeat_n(0, count)).fold(0, |all, byte| all << 8 | u128::from(byte));
    let edge = if chip.settings.mode == 0 { control::SEND_ON_FALLING_EDGE } else { control::RECEIVE_ON_FALLING_EDGE };
    let setting = control::AUTOMATIC_SELECT | edge | (8 * bytes as u16) & control::LENGTH;
    let register = chip.core_register(job, CONTROL)?;
    let settled = |mask, equals| Condition::Settles { busy: control::GO, mask, equals };

    if let Some(divider) = chip.settings.prescale {
        job.write(chip.core_register(job, DIVIDER)?, divider.into())?;
    }
    job.write(register, setting.into())?;
    job.write(chip.core_register(job, SELECT)?, 1 << chip.address)?;
    for word in 0..bytes.div_ceil(4) as u32 {
        job.write(chip.core_register(job, word)?, (shifted >> (32 * word)) as u32)?;
    }
    // Before anything is sent: the lowest bit of the length stays set once another program has set it.
    job.wait_until(register, settled(control::LENGTH, setting & control::LENGTH), UNTIL_THE_GROUP_ENDS)?;
    job.write(register, (setting | control::GO).into())?;
    job.wait_until(register, settled(0, 0), UNTIL_THE_GROUP_ENDS)?;
    (0..count.div_ceil(4) as u32).map(|word| job.read(chip.core_register(job, word)?)).collect()
}
