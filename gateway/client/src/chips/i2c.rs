//! The OpenCores I2C master: the steps of a transfer, and what its status says when one fails.

use std::time::Duration;

use super::Chip;
use crate::{Cause, Condition, Error, Job, Step};

pub const REGISTERS: u32 = 5;
/// At 100 kHz they take 23 ms, which is well inside the time for a group.
pub const MAX_BYTES: usize = 256;

const PRESCALE_LOW: u32 = 0;
const PRESCALE_HIGH: u32 = 1;
const CONTROL: u32 = 2;
const DATA: u32 = 3;
/// The command when written, and the status when read.
const COMMAND: u32 = 4;
const ENABLED: u32 = 0x80;

mod command {
    pub const START: u32 = 0x80;
    pub const STOP: u32 = 0x40;
    pub const READ: u32 = 0x20;
    pub const WRITE: u32 = 0x10;
    pub const NO_ACKNOWLEDGE: u32 = 0x08;
}

mod status {
    pub const NOT_ACKNOWLEDGED: u16 = 0x80;
    pub const BUS_BUSY: u16 = 0x40;
    pub const ARBITRATION_LOST: u16 = 0x20;
    pub const IN_PROGRESS: u16 = 0x02;
}

/// A byte has no time of its own: the limit on its group follows the board's `timeout`, and so suits slow boards too.
pub const UNTIL_THE_GROUP_ENDS: Duration = Duration::from_secs(3600);
/// A stop takes 10 ms at the slowest clock.
const STOP_TIME: Duration = Duration::from_millis(100);

/// A core that is not enabled ignores commands, and its status then looks like success.
pub fn set_up(job: &mut Job, chip: &Chip) -> Result<(), Error> {
    let control = chip.core_register(job, CONTROL)?;
    let Some(prescale) = chip.settings.prescale else {
        return job.test(control, Condition::Masked { mask: ENABLED, equals: ENABLED }).map(drop);
    };
    // The clock may be changed only while the core is off.
    job.write(control, 0)?;
    job.write(chip.core_register(job, PRESCALE_LOW)?, u32::from(prescale & 0xff))?;
    job.write(chip.core_register(job, PRESCALE_HIGH)?, u32::from(prescale >> 8))?;
    job.write(control, ENABLED).map(drop)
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

/// Sends some bytes, and then reads `count` after a repeated start. Returns the step that reads each.
pub fn transfer(job: &mut Job, chip: &Chip, sent: &[u8], count: usize) -> Result<Vec<Step>, Error> {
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
    let receive = |number| {
        let end = if number == count { command::NO_ACKNOWLEDGE | command::STOP } else { 0 };
        order(job, chip, command::READ | end, status::ARBITRATION_LOST)?;
        job.read(chip.core_register(job, DATA)?)
    };
    (1..=count).map(receive).collect()
}

/// From the status that a wait last saw.
pub fn cause_of(status: u16) -> Cause {
    match status {
        _ if status & status::ARBITRATION_LOST != 0 => Cause::ArbitrationLost,
        _ if status & status::IN_PROGRESS != 0 => Cause::BusStuck,
        _ => Cause::NoAcknowledge,
    }
}

/// Leaves the bus idle after a transfer that was cut short. It fails if the bus stays busy.
pub fn stop(job: &mut Job, chip: &Chip, cause: Option<Cause>) -> Result<(), Error> {
    let register = chip.core_register(job, COMMAND)?;
    let is_clear = |bits: u16| Condition::Masked { mask: bits.into(), equals: 0 };
    job.begin_group()?;
    if cause != Some(Cause::BusStuck) {
        job.wait_until(register, is_clear(status::IN_PROGRESS), STOP_TIME)?;
    }
    // After lost arbitration the bus is another master's, and ours has let go of it.
    if cause != Some(Cause::ArbitrationLost) {
        job.write(register, command::STOP)?;
    }
    job.wait_until(register, is_clear(status::BUS_BUSY), STOP_TIME)?;
    job.end_group()
}
