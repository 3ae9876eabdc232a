//! The transfers of one job: their groups, their pages, and what a failure among them means.

use std::ops::Range;

use crateway_proto::job::MAX_CLAIMS;

use super::{Bus, Chip, i2c, spi};
use crate::{Cause, Condition, Error, Failure, Job, Report, Step};

/// A page is selected once for so many transfers. They must be one group, or another client could turn the page.
const TRANSFERS_PER_PAGE_WRITE: usize = 8;

/// Where the bytes that a transfer reads will be in its job's report.
pub struct ChipReading {
    bus: Bus,
    steps: Vec<Step>,
    count: usize,
}

#[expect(missing_docs, reason = "only Crateway's own crates can reach it")]
impl ChipReading {
    pub fn bytes(&self, report: &Report) -> Option<Vec<u8>> {
        let words = self.steps.iter().map(|&step| report.value(step)).collect::<Option<Vec<_>>>()?;
        Some(match self.bus {
            Bus::I2c => words.into_iter().map(|word| word as u8).collect(),
            Bus::Spi => (0..self.count).rev().map(|place| (words[place / 4] >> (8 * (place % 4))) as u8).collect(),
        })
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
}

fn is_same(one: &Chip, other: &Chip) -> bool {
    (one.bus, one.address, one.settings, one.master) == (other.bus, other.address, other.settings, other.master)
}

#[expect(missing_docs, reason = "only Crateway's own crates can reach it")]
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

    pub fn write(&mut self, job: &mut Job, chip: &Chip, register: u32, bytes: &[u8]) -> Result<(), Error> {
        self.add(job, chip, register, bytes, 0).map(drop)
    }

    pub fn read(&mut self, job: &mut Job, chip: &Chip, register: u32, count: usize) -> Result<ChipReading, Error> {
        if count == 0 {
            return Err(Error::Input("a chip cannot be read for no bytes".to_owned()));
        }
        Ok(ChipReading { bus: chip.bus, steps: self.add(job, chip, register, &[], count)?, count })
    }

    fn add(
        &mut self,
        job: &mut Job,
        chip: &Chip,
        register: u32,
        bytes: &[u8],
        count: usize,
    ) -> Result<Vec<Step>, Error> {
        let (page, mut sent) = number_on_wire(chip, register)?;
        check_length(chip, register, sent.len(), bytes.len().saturating_add(count))?;
        sent.extend(bytes);
        let goes_on = self.runs.last().is_some_and(|run| run.steps.end == job.len() && is_same(&run.chip, chip));
        let has_page =
            goes_on && self.page.is_some_and(|(open, uses)| Some(open) == page && uses < TRANSFERS_PER_PAGE_WRITE);
        if !goes_on {
            self.runs.push(Run { chip: chip.clone(), steps: job.len()..job.len() });
        }
        if !has_page {
            self.end(job)?;
            // Within the caller's own group, that one does for both, and has claimed the master.
            self.has_own_group = job.open_group.is_none();
            if self.has_own_group {
                job.begin_group()?;
                chip.claim_master(job)?;
            }
            if chip.bus == Bus::I2c {
                i2c::set_up(job, chip)?;
            }
        }
        let transfer = if chip.bus == Bus::I2c { i2c::transfer } else { spi::transfer };
        if let Some((page, page_register)) = page.zip(chip.settings.page_register) {
            if !has_page {
                transfer(job, chip, &[page_register, page], 0)?;
            }
            // A write that reaches the page register itself may turn the page.
            let is_turned = (sent[0]..=sent[0].saturating_add(bytes.len() as u8)).contains(&page_register);
            self.page = (!is_turned).then(|| (page, self.page.map_or(0, |(_, uses)| uses) + 1));
        }
        let steps = transfer(job, chip, &sent, count)?;
        self.runs.last_mut().into_iter().for_each(|run| run.steps.end = job.len());
        Ok(steps)
    }

    pub fn end(&mut self, job: &mut Job) -> Result<(), Error> {
        self.page = None;
        if std::mem::take(&mut self.has_own_group) { job.end_group() } else { Ok(()) }
    }

    /// If the job failed in one of these transfers: names the chip, and says what went wrong on its bus.
    pub fn explain(&self, failure: &mut Failure) {
        let Some(Run { chip, .. }) = self.runs.iter().find(|run| run.steps.contains(&failure.step)) else { return };
        failure.register = Some(chip.name.clone());
        if failure.cause == Some(Cause::Mismatch) {
            failure.cause = Some(match (failure.expected, failure.value, chip.bus) {
                (Some(Condition::Settles { .. }), Some(status), Bus::I2c) => i2c::cause_of(status as u16),
                _ => Cause::MasterNotSetUp,
            });
        }
        // They are the master's status, which the user did not ask about.
        failure.value = None;
        failure.expected = None;
    }
}

/// The register's page, if the chip has pages, and the bytes that name it.
fn number_on_wire(chip: &Chip, register: u32) -> Result<(Option<u8>, Vec<u8>), Error> {
    let length = usize::from(chip.settings.register_bytes);
    let has_pages = chip.settings.page_register.is_some();
    let bytes = register.to_be_bytes();
    if u64::from(register) >> (8 * (length + usize::from(has_pages))) != 0 {
        let advice = "set the chip's register_bytes or page_register";
        return Err(Error::Input(format!("the register {register:#x} is beyond those of {}; {advice}", chip.name)));
    }
    Ok((has_pages.then_some(bytes[2]), bytes[4 - length..].to_vec()))
}

fn check_length(chip: &Chip, register: u32, number_bytes: usize, data_bytes: usize) -> Result<(), Error> {
    let most = if chip.bus == Bus::I2c { i2c::MAX_BYTES } else { spi::MAX_BYTES - number_bytes };
    let fault = match () {
        () if data_bytes > most => format!("one transfer with {} holds at most {most} bytes", chip.name),
        () if chip.bus == Bus::Spi && number_bytes + data_bytes == 0 => "an SPI transfer needs a byte".to_owned(),
        () if chip.settings.page_register.is_some() && (register as usize & 0xff) + data_bytes > 0x100 => {
            format!("{data_bytes} bytes from register {register:#x} on run past the end of its page")
        }
        () => return Ok(()),
    };
    Err(Error::Input(fault))
}
