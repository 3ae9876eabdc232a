//! One access to a chip at a time, waiting for each.

use crateway_proto::job::{OtherParts, merge};
use crateway_table::ChipSettings;

use super::chip::Chip;
use super::setback::{Patience, Setback};
use super::transfers::Transfers;
use crate::{Board, Cause, Change, Error, Failure, Gateway, Job, Report};

/// A job's result, or its failure with what trying again could mend.
type Attempt<T> = Result<(Report, T), (Box<Failure>, Option<Setback>)>;

impl Gateway {
    /// Reads `count` bytes from a chip's register on, in one transfer: at most 256 on I2C, and on SPI 16 with the
    /// register's number.
    pub fn chip_read(&mut self, board: &Board, chip: &Chip, register: u32, count: usize) -> Result<Vec<u8>, Error> {
        let read = self.transfer_when_ready(board, |transfers, job| transfers.read(job, chip, register, count))?;
        let (report, reading) = read.map_err(|(failure, _)| Error::Job(failure))?;
        Ok(reading.bytes(&report).unwrap_or_default())
    }

    /// Writes a register's number and then these bytes, in one transfer, or in one for each page of an EEPROM. A
    /// multiplexer takes just the number.
    pub fn chip_write(&mut self, board: &Board, chip: &Chip, register: u32, bytes: &[u8]) -> Result<(), Error> {
        let writes = chip.writes_for(register, bytes.len());
        // Whatever is wrong with a later page is found before the first is written.
        for (register, part) in writes.iter().skip(1) {
            Transfers::default().write(&mut Job::new(board), chip, *register, &bytes[part.clone()])?;
        }
        for (register, part) in writes {
            let write =
                |transfers: &mut Transfers, job: &mut Job| transfers.write(job, chip, register, &bytes[part.clone()]);
            let mut failure = match self.transfer_when_ready(board, write) {
                Ok(Ok(_)) => continue,
                Ok(Err((failure, _))) => failure,
                Err(error) if part.start == 0 => return Err(error),
                // Any other error would say that nothing was sent.
                Err(_) => Box::new(self.refuse(&Job::new(board), Cause::GatewayLost).failure().expect("it is refused")),
            };
            if part.start > 0 {
                failure.outcome = merge(failure.outcome, OtherParts::SomeRan);
            }
            return Err(Error::Job(failure));
        }
        Ok(())
    }

    /// Reads one value, of as many bytes as the chip's settings say.
    pub fn chip_read_value(&mut self, board: &Board, chip: &Chip, register: u32) -> Result<u32, Error> {
        let bytes = self.chip_read(board, chip, register, chip.settings.value_bytes.into())?;
        Ok(chip.values_of(&bytes).first().copied().unwrap_or_default())
    }

    /// Writes one such value.
    pub fn chip_write_value(&mut self, board: &Board, chip: &Chip, register: u32, value: u32) -> Result<(), Error> {
        self.chip_write(board, chip, register, &chip.bytes_of(&[value])?)
    }

    /// Changes one such value, and returns the old one. It is atomic among the gateway's clients: the new value is
    /// written only if a second read, in one group with the write, still gives the old one.
    pub fn chip_modify(&mut self, board: &Board, chip: &Chip, register: u32, change: Change) -> Result<u32, Error> {
        Transfers::check_change(chip, change)?;
        let mut patience = Patience::default();
        loop {
            let old = self.chip_read_value(board, chip, register)?;
            let replace = |transfers: &mut Transfers, job: &mut Job| {
                transfers.replace(job, chip, register, old, u32::MAX, change)
            };
            match self.transfer_when_ready(board, replace)? {
                Ok(_) => return Ok(old),
                Err((_, Some(setback @ Setback::ValueChanged))) if patience.allows(setback) => {}
                Err((failure, _)) => return Err(Error::Job(failure)),
            }
        }
    }

    /// Whether an I2C chip acknowledges its address. It is asked as for a read of one byte, which changes no register.
    pub fn chip_answers(&mut self, board: &Board, chip: &Chip) -> Result<bool, Error> {
        let mut settings = ChipSettings::default();
        settings.register_bytes = 0;
        settings.prescale = chip.settings.prescale;
        let bare = chip.with_settings(settings)?;
        match self.transfer(Job::new(board), |transfers, job| transfers.read(job, &bare, 0, 1))? {
            Ok(_) => Ok(true),
            Err((failure, _)) if failure.cause == Some(Cause::NoAcknowledge) => Ok(false),
            Err((failure, _)) => Err(Error::Job(failure)),
        }
    }

    /// Asks again for as long as the chip may just be busy.
    fn transfer_when_ready<T>(
        &mut self,
        board: &Board,
        add: impl Fn(&mut Transfers, &mut Job) -> Result<T, Error>,
    ) -> Result<Attempt<T>, Error> {
        let mut patience = Patience::default();
        loop {
            let mut job = Job::new(board);
            patience.pause(&mut job);
            match self.transfer(job, &add)? {
                Err((_, Some(setback @ Setback::ChipIsBusy))) if patience.allows(setback) => {}
                attempt => return Ok(attempt),
            }
        }
    }

    fn transfer<T>(
        &mut self,
        mut job: Job,
        add: impl Fn(&mut Transfers, &mut Job) -> Result<T, Error>,
    ) -> Result<Attempt<T>, Error> {
        let mut transfers = Transfers::default();
        let added = add(&mut transfers, &mut job)?;
        transfers.end(&mut job)?;
        let report = self.run(&job)?;
        let Some(mut failure) = report.failure() else { return Ok(Ok((report, added))) };
        let setback = transfers.explain(&mut failure);
        Ok(Err((Box::new(failure), setback)))
    }
}
