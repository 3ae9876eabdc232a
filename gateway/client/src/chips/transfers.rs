//! The transfers of one job: their groups, their pages, and what a failure among them means.

use std::ops::Range;

use crateway_proto::job::MAX_CLAIMS;
use crateway_table::{ChipBus, Framing};

use super::chip::Chip;
use super::setback::Setback;
use super::wanted::Wanted;
use super::{i2c, spi};
use crate::{Cause, Change, Condition, Error, Failure, Job, Outcome, Report, Step};

/// A page is selected once for so many transfers. They must be one group, or another client could turn the page.
const TRANSFERS_PER_PAGE_WRITE: usize = 8;

/// Where the bytes that a transfer reads will be in its job's report.
pub struct ChipReading {
    /// Each step gives four bytes, and not one.
    is_packed: bool,
    steps: Vec<Step>,
    count: usize,
}

impl ChipReading {
    /// None unless all of them were read.
    pub fn bytes(&self, report: &Report) -> Option<Vec<u8>> {
        let words = self.steps.iter().map(|&step| report.value(step)).collect::<Option<Vec<_>>>()?;
        if !self.is_packed {
            return Some(words.into_iter().map(|word| word as u8).collect());
        }
        Some((0..self.count).rev().map(|place| (words[place / 4] >> (8 * (place % 4))) as u8).collect())
    }
}

/// Consecutive steps for one chip.
struct Run {
    chip: Chip,
    steps: Range<usize>,
}

/// Adds transfers to a job. Call [`Transfers::end`] before any other step is added, and before the job is submitted.
#[derive(Default)]
pub struct Transfers {
    runs: Vec<Run>,
    /// The page that the open group has selected, and how many transfers have used it.
    page: Option<(u8, usize)>,
    has_own_group: bool,
    /// The steps at which a failure is only a setback.
    setbacks: Vec<(usize, Setback)>,
}

fn is_same(one: &Chip, other: &Chip) -> bool {
    (one.bus, one.address, one.settings, one.master) == (other.bus, other.address, other.settings, other.master)
}

impl Transfers {
    /// For a group of the caller's own, right after it has begun: all the chips that it will use.
    pub fn claim<'c>(&mut self, job: &mut Job, chips: impl Iterator<Item = &'c Chip>) -> Result<(), Error> {
        let mut masters = Vec::new();
        for chip in chips {
            if masters.contains(&chip.master) {
                continue;
            }
            if masters.len() == MAX_CLAIMS {
                return Err(Error::Input(format!("a group can use at most {MAX_CLAIMS} bus masters")));
            }
            masters.push(chip.master);
            self.runs.push(Run { chip: chip.clone(), steps: job.len()..job.len() + 1 });
            chip.claim_master(job)?;
        }
        Ok(())
    }

    /// Sends a register's number and then these bytes.
    pub fn write(&mut self, job: &mut Job, chip: &Chip, register: u32, bytes: &[u8]) -> Result<(), Error> {
        check_length(chip, register, bytes.len())?;
        note_write(job);
        self.open(job, chip, register)?;
        self.exchange(job, chip, register, bytes, &[]).map(drop)
    }

    /// Reads so many bytes from a register on.
    pub fn read(&mut self, job: &mut Job, chip: &Chip, register: u32, count: usize) -> Result<ChipReading, Error> {
        if count == 0 {
            return Err(Error::Input("a chip cannot be read for no bytes".to_owned()));
        }
        check_length(chip, register, count)?;
        self.open(job, chip, register)?;
        // The caller's own group may write to the master in other steps too.
        if self.has_own_group {
            note_read(job)
        } else {
            note_write(job)
        }
        let steps = self.exchange(job, chip, register, &[], &vec![Wanted::default(); count])?;
        Ok(ChipReading { is_packed: chip.is_on_spi() && chip.settings.framing == Framing::Plain, steps, count })
    }

    /// Refuses a change that this chip cannot have.
    pub fn check_change(chip: &Chip, change: Change) -> Result<(), Error> {
        if !chip.can_read_back() {
            return Err(Error::Input(
                "to modify a register on SPI, give the chip a read_flag, a write_flag or a framing".to_owned(),
            ));
        }
        match change {
            Change::Bits { or: bits, .. } => chip.bytes_of(&[bits]).map(drop),
            Change::Xor(bits) if bits != u32::MAX => chip.bytes_of(&[bits]).map(drop),
            Change::Add(addend) => chip.bytes_of(&[addend.min(addend.wrapping_neg())]).map(drop),
            _ => Ok(()),
        }
    }

    /// In one group: reads a value, and writes what the change makes of `old` only if the `compared` bits are still those of `old`.
    pub fn replace(
        &mut self,
        job: &mut Job,
        chip: &Chip,
        register: u32,
        old: u32,
        compared: u32,
        change: Change,
    ) -> Result<(), Error> {
        let masks = chip.bytes_of(&[compared & chip.value_mask()])?;
        let wanted = |(mask, byte): (u8, u8)| Wanted { mask: mask.into(), equals: (byte & mask).into() };
        let wanted: Vec<_> = masks.into_iter().zip(chip.bytes_of(&[old])?).map(wanted).collect();
        check_length(chip, register, wanted.len())?;
        note_write(job);
        self.open(job, chip, register)?;
        for step in self.exchange(job, chip, register, &[], &wanted)? {
            self.setbacks.push((step.index(), Setback::ValueChanged));
        }
        self.exchange(job, chip, register, &chip.bytes_of(&[change.apply(old) & chip.value_mask()])?, &[]).map(drop)
    }

    /// Leaves a group open in which the master is set up and the register's page is selected.
    fn open(&mut self, job: &mut Job, chip: &Chip, register: u32) -> Result<(), Error> {
        let page = page_of(chip, register)?;
        let goes_on = self.runs.last().is_some_and(|run| run.steps.end == job.len() && is_same(&run.chip, chip));
        if !goes_on {
            self.runs.push(Run { chip: chip.clone(), steps: job.len()..job.len() });
        }
        if let Some((selected, uses)) = &mut self.page
            && goes_on
            && Some(*selected) == page
            && *uses < TRANSFERS_PER_PAGE_WRITE
        {
            *uses += 1;
            return Ok(());
        }
        self.end(job)?;
        // Within the caller's own group, that one does for both, and has claimed the master.
        self.has_own_group = job.open_group.is_none();
        if self.has_own_group {
            job.begin_group()?;
            chip.claim_master(job)?;
        }
        if chip.bus == ChipBus::I2c {
            i2c::set_up(job, chip)?;
        }
        if let Some((page, page_register)) = page.zip(chip.settings.page_register) {
            self.exchange(job, chip, page_register.into(), &[page], &[])?;
            self.page = Some((page, 1));
        }
        Ok(())
    }

    /// Writes the bytes, or reads those that are wanted, on the page that is selected.
    fn exchange(
        &mut self,
        job: &mut Job,
        chip: &Chip,
        register: u32,
        bytes: &[u8],
        wanted: &[Wanted],
    ) -> Result<Vec<Step>, Error> {
        let settings = chip.settings;
        let flag = if wanted.is_empty() { settings.write_flag } else { settings.read_flag };
        let number = (register | flag.unwrap_or(0)).to_be_bytes();
        let sent = [&number[4 - usize::from(settings.register_bytes)..], bytes].concat();
        // In the caller's own group, trying again would repeat the steps before this one.
        if chip.bus == ChipBus::I2c && self.has_own_group {
            self.setbacks.push((job.len() + i2c::ADDRESS_STEP, Setback::ChipIsBusy));
        }
        let steps = match (chip.bus, settings.framing) {
            (ChipBus::I2c, _) => i2c::transfer(job, chip, &sent, wanted)?,
            (ChipBus::Spi, Framing::Plain) => spi::transfer(job, chip, &sent, wanted)?,
            (ChipBus::Spi, _) => spi::framed_transfers(job, chip, register as u8, bytes, wanted)?,
        };
        // A write that reaches the page register itself may turn the page.
        let written = register as usize & 0xff..(register as usize & 0xff) + bytes.len();
        if settings.page_register.is_some_and(|page_register| written.contains(&page_register.into())) {
            self.page = None;
        }
        if let Some(run) = self.runs.last_mut() {
            run.steps.end = job.len();
        }
        Ok(steps)
    }

    /// Ends the group of the last transfer.
    pub fn end(&mut self, job: &mut Job) -> Result<(), Error> {
        self.page = None;
        if std::mem::take(&mut self.has_own_group) { job.end_group() } else { Ok(()) }
    }

    /// If the job failed in one of these transfers: names the chip, and says what went wrong on its bus.
    pub fn explain(&self, failure: &mut Failure) -> Option<Setback> {
        let Run { chip, .. } = self.runs.iter().find(|run| run.steps.contains(&failure.step))?;
        failure.register = Some(chip.name.clone());
        let setback = self.setbacks.iter().find(|(step, _)| *step == failure.step).map(|&(_, setback)| setback);
        if failure.cause == Some(Cause::Mismatch) && setback != Some(Setback::ValueChanged) {
            failure.cause = Some(match (failure.expected, failure.value, chip.bus) {
                (Some(Condition::Settles { .. }), Some(status), ChipBus::I2c) => i2c::cause_of(status as u16),
                _ => Cause::MasterNotSetUp,
            });
        }
        // They are the master's status, which the user did not ask about.
        failure.value = None;
        failure.expected = None;
        setback.filter(|_| {
            failure.outcome != Outcome::Unknown && matches!(failure.cause, Some(Cause::NoAcknowledge | Cause::Mismatch))
        })
    }
}

/// The journal leaves out what the job writes to bus masters, unless it also writes to a chip.
fn note_read(job: &mut Job) {
    job.options.only_reads_chips = !job.writes_chips;
}

/// The journal then records all that the job writes to bus masters.
fn note_write(job: &mut Job) {
    job.writes_chips = true;
    job.options.only_reads_chips = false;
}

/// None if the chip has no pages.
fn page_of(chip: &Chip, register: u32) -> Result<Option<u8>, Error> {
    let has_pages = chip.settings.page_register.is_some();
    if u64::from(register) >> (8 * (chip.settings.register_bytes + u8::from(has_pages))) != 0 {
        let advice = "set the chip's register_bytes or page_register";
        return Err(Error::Input(format!("the register {register:#x} is beyond those of {}; {advice}", chip.name)));
    }
    let flags = chip.settings.read_flag.unwrap_or(0) | chip.settings.write_flag.unwrap_or(0);
    if register & flags != 0 {
        return Err(Error::Input(format!(
            "the register {register:#x} has a flag of {} in it; leave that out",
            chip.name
        )));
    }
    Ok(has_pages.then_some((register >> 8) as u8))
}

fn check_length(chip: &Chip, register: u32, data_bytes: usize) -> Result<(), Error> {
    let number_bytes = usize::from(chip.settings.register_bytes);
    let is_framed = chip.settings.framing != Framing::Plain;
    let most = if chip.is_on_spi() && !is_framed { spi::MAX_BYTES - number_bytes } else { i2c::MAX_BYTES };
    let fault = if data_bytes > most {
        format!("one transfer with {} holds at most {most} bytes", chip.name)
    } else if chip.is_on_spi() && data_bytes == 0 && (number_bytes == 0 || is_framed) {
        "an SPI transfer needs a byte".to_owned()
    } else if (chip.settings.page_register.is_some() || is_framed) && (register as usize & 0xff) + data_bytes > 0x100 {
        format!("{data_bytes} bytes from register {register:#x} on run past the end of its page")
    } else {
        return Ok(());
    };
    Err(Error::Input(fault))
}
