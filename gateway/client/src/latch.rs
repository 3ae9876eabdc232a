//! The latch unit of a GSI timing receiver, which stamps edges on its inputs.

use crate::{Board, Error, Gateway, Job, Register};

const DEVICE: &str = "sdb:651:10051981";
/// These two have a bit for each channel.
const ARMED: u64 = 0x0c;
const ARM: u64 = 0x10;
const CHANNELS: u64 = 0x34;
const SELECT: u64 = 0x58;
const POP: u64 = 0x5c;
/// The stamp's high word, low word and sub-cycle follow it.
const FILL: u64 = 0x64;

impl Gateway {
    /// The address of the unit, if it has this channel.
    fn locate_latch(&mut self, board: &Board, channel: u32) -> Result<u64, Error> {
        let device = self.locate(board, DEVICE)?;
        let channels = self.read(board, device + CHANNELS)?.min(u32::BITS);
        if channel >= channels {
            return Err(Error::Input(format!("{board} has {channels} latch channels, counted from 0")));
        }
        Ok(device)
    }

    /// Has a channel of a receiver's latch unit take timestamps from now on. After power-up, none does.
    pub fn timing_arm(&mut self, board: &Board, channel: u32) -> Result<(), Error> {
        let device = self.locate_latch(board, channel)?;
        self.write(board, device + ARM, 1 << channel).map(drop)
    }

    /// Whether a channel takes timestamps.
    pub fn timing_is_armed(&mut self, board: &Board, channel: u32) -> Result<bool, Error> {
        let device = self.locate_latch(board, channel)?;
        Ok(self.read(board, device + ARMED)? >> channel & 1 == 1)
    }

    /// Takes the oldest timestamp from a channel of a receiver's latch unit, in nanoseconds. None if it has none.
    pub fn timing_latch(&mut self, board: &Board, channel: u32) -> Result<Option<u64>, Error> {
        let device = self.locate_latch(board, channel)?;
        // All masters share the selection, so it stays in one cycle with what it selects.
        let mut job = Job::new(board);
        job.begin_group()?;
        job.write(device + SELECT, channel)?;
        let step = job.read_block(device + FILL, 4)?;
        let mut look = job.clone();
        look.end_group()?;
        if self.run(&look)?.into_result()?.words(step)[0] == 0 {
            return Ok(None);
        }
        job.write(Register::from(device + POP).fifo(), 1)?;
        job.end_group()?;
        Ok(match *self.run(&job)?.into_result()?.words(step) {
            [fill, high, low, sub_cycle] if fill > 0 => {
                Some((u64::from(high) << 32 | u64::from(low)) << 3 | u64::from(sub_cycle & 7))
            }
            _ => None,
        })
    }
}
