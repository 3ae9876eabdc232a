//! The OpenCores I2C master: the steps of a transfer, and what its status says when one fails.

use std::time::Duration;

use crateway_proto::job::masters::i2c::{self, COMMAND, CONTROL, DATA, ENABLED, command, status};

use super::chip::Chip;
use super::wanted::Wanted;
use crate::{Cause, Condition, Error, Job, Step};

/// At 100 kHz they take 23 ms, which is well inside the time for a group.
pub const MAX_BYTES: usize = 256;

/// A byte has no time of its own: the limit on its group follows the board's `timeout`, and so suits slow boards too.
pub const UNTIL_THE_GROUP_ENDS: Duration = Duration::from_secs(3600);

/// Among the steps of a transfer: the one that learns whether the chip has acknowledged its address.
pub const ADDRESS_STEP: usize = 2;

/// A core that is not enabled ignores commands, and its status then looks like success. Another client may have
/// left it so at any time, so each group does this anew.
pub fn set_up(job: &mut Job, chip: &Chip) -> Result<(), Error> {
    let Some(prescale) = chip.settings.prescale else {
        let is_enabled = Condition::Masked { mask: ENABLED, equals: ENABLED };
        return job.test(chip.core_register(job, CONTROL)?, is_enabled).map(drop);
    };
    for (register, value) in i2c::set_up(prescale) {
        job.write(chip.core_register(job, register)?, value)?;
    }
    Ok(())
}

fn order(job: &mut Job, chip: &Chip, command: u32, faults: u16) -> Result<(), Error> {
    let register = chip.core_register(job, COMMAND)?;
    job.write(register, command)?;
    let settled = Condition::Settles { busy: status::IN_PROGRESS, mask: faults, equals: 0 };
    job.wait_until(register, settled, UNTIL_THE_GROUP_ENDS).map(drop)
}

/// `flags` add a start before the byte, or a stop after it.
fn send(job: &mut Job, chip: &Chip, byte: u8, flags: u32) -> Result<(), Error> {
    job.write(chip.core_register(job, DATA)?, byte.into())?;
    order(job, chip, command::WRITE | flags, status::NOT_ACKNOWLEDGED | status::ARBITRATION_LOST)
}

/// Sends some bytes, and then reads one for each of `wanted` after a repeated start. Returns the step that takes each.
pub fn transfer(job: &mut Job, chip: &Chip, sent: &[u8], wanted: &[Wanted]) -> Result<Vec<Step>, Error> {
    let count = wanted.len();
    let stop_if = |is_last: bool| if is_last { command::STOP } else { 0 };
    if !sent.is_empty() || count == 0 {
        send(job, chip, chip.address << 1, command::START | stop_if(sent.is_empty()))?;
    }
    for (number, &byte) in (1..).zip(sent) {
        send(job, chip, byte, stop_if(number == sent.len() && count == 0))?;
    }
    if count > 0 {
        send(job, chip, chip.address << 1 | 1, command::START)?;
    }
    let receive = |(number, wanted): (usize, &Wanted)| {
        let end = if number == count { command::NO_ACKNOWLEDGE | command::STOP } else { 0 };
        order(job, chip, command::READ | end, status::ARBITRATION_LOST)?;
        wanted.take_from(job, chip.core_register(job, DATA)?)
    };
    (1..).zip(wanted).map(receive).collect()
}

/// From the status that a byte ended with.
pub fn cause_of(status: u16) -> Cause {
    if status & status::ARBITRATION_LOST != 0 { Cause::ArbitrationLost } else { Cause::NoAcknowledge }
}
