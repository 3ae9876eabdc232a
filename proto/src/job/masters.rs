//! The OpenCores I2C and SPI masters: their registers, and the steps that leave each one idle.
//!
//! Clients build the transfers. These steps are here since the gateway runs them, when no client is left to.

use std::ops::RangeInclusive;

use super::{Block, Condition, Job, Op, Stride};

/// Registers, counted in words from the first, and their bits.
pub mod i2c {
    pub const REGISTERS: u32 = 5;
    pub const PRESCALE_LOW: u32 = 0;
    pub const PRESCALE_HIGH: u32 = 1;
    pub const CONTROL: u32 = 2;
    pub const DATA: u32 = 3;
    /// The command when written, and the status when read.
    pub const COMMAND: u32 = 4;
    pub const ENABLED: u32 = 0x80;

    pub mod command {
        pub const START: u32 = 0x80;
        pub const STOP: u32 = 0x40;
        pub const READ: u32 = 0x20;
        pub const WRITE: u32 = 0x10;
        pub const NO_ACKNOWLEDGE: u32 = 0x08;
        pub const CLEAR_FINISHED: u32 = 0x01;
    }

    pub mod status {
        pub const NOT_ACKNOWLEDGED: u16 = 0x80;
        pub const BUS_BUSY: u16 = 0x40;
        /// It stays set until the next start.
        pub const ARBITRATION_LOST: u16 = 0x20;
        /// A byte is on the bus. A stop by itself does not set it.
        pub const IN_PROGRESS: u16 = 0x02;
        pub const FINISHED: u16 = 0x01;
    }

    /// The registers and values that set the clock and enable the core. The clock may change only while it is off.
    pub fn set_up(prescale: u16) -> [(u32, u32); 4] {
        let [low, high] = prescale.to_le_bytes();
        [(CONTROL, 0), (PRESCALE_LOW, low.into()), (PRESCALE_HIGH, high.into()), (CONTROL, ENABLED)]
    }
}

/// Registers, counted in words from the first, and their bits.
pub mod spi {
    pub const REGISTERS: u32 = 7;
    pub const CONTROL: u32 = 4;
    pub const DIVIDER: u32 = 5;
    pub const SELECT: u32 = 6;

    pub mod control {
        pub const AUTOMATIC_SELECT: u16 = 1 << 13;
        pub const SEND_ON_FALLING_EDGE: u16 = 1 << 10;
        pub const RECEIVE_ON_FALLING_EDGE: u16 = 1 << 9;
        pub const GO: u16 = 1 << 8;
        /// In bits. Zero stands for 128.
        pub const LENGTH: u16 = 0x7f;
    }
}

/// On both cores, this register says whether the master is busy.
pub const STATUS_REGISTER: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MasterKind {
    /// With a prescale, the gateway may enable the core in order to free its bus.
    I2c {
        prescale: Option<u16>,
    },
    Spi,
}

/// One bus master of a board.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Master {
    pub kind: MasterKind,
    /// The address of its [`STATUS_REGISTER`].
    pub status: u64,
}

/// Why a master has to be made idle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    /// A group that had claimed it has just ended early.
    GroupEndedEarly,
    /// A group has switched the core off to set its clock, and not on again. Other programs would find their
    /// commands ignored, with a status that looks like success.
    GroupEndedInSetUp,
    /// It has long been busy, and nobody has written to it. A gateway or a program has died in a transfer.
    Abandoned,
}

impl Master {
    pub fn is_busy(&self, status: u32) -> bool {
        let busy = match self.kind {
            MasterKind::I2c { .. } => i2c::status::BUS_BUSY | i2c::status::IN_PROGRESS,
            MasterKind::Spi => spi::control::GO,
        };
        status & u32::from(busy) != 0
    }

    /// `step` is the number of addresses in a word. An address that wraps is refused with its job.
    fn address_of(&self, register: u32, step: u64) -> u64 {
        self.status.wrapping_sub(u64::from(STATUS_REGISTER) * step).wrapping_add(u64::from(register) * step)
    }

    pub fn addresses(&self, step: u64) -> RangeInclusive<u64> {
        let registers = match self.kind {
            MasterKind::I2c { .. } => i2c::REGISTERS,
            MasterKind::Spi => spi::REGISTERS,
        };
        self.address_of(0, step)..=self.address_of(registers - 1, step)
    }

    /// Why this master needs closing, after the job's group has ended early.
    pub fn occasion_after(&self, job: &Job, step: u64) -> Occasion {
        if self.is_amid_set_up(job, step) { Occasion::GroupEndedInSetUp } else { Occasion::GroupEndedEarly }
    }

    /// True if the job has sent some of the writes that set this master's clock, and not all.
    fn is_amid_set_up(&self, job: &Job, step: u64) -> bool {
        let MasterKind::I2c { prescale: Some(prescale) } = self.kind else { return false };
        let addresses = i2c::set_up(prescale).map(|(register, _)| self.address_of(register, step));
        let next = job.cursor().op;
        for writes_sent in 1..addresses.len() as u32 {
            let Some(first) = next.checked_sub(writes_sent) else { break };
            if (first..).zip(addresses).all(|(op, address)| is_write_to(job, op, address)) {
                return true;
            }
        }
        false
    }

    /// Fills an empty job with the steps that leave this master idle, whatever it was doing.
    pub fn write_closing(&self, occasion: Occasion, step: u64, job: &mut Job) {
        let mut steps = Steps { master: self, step, job };
        match self.kind {
            MasterKind::I2c { prescale } if occasion == Occasion::GroupEndedInSetUp => steps.set_up_i2c(prescale),
            MasterKind::I2c { prescale } => steps.close_i2c(occasion, prescale),
            // The core deselects its chip by itself.
            MasterKind::Spi => steps.wait_until(spi::control::GO, 0),
        }
        job.make_one_group();
    }
}

fn is_write_to(job: &Job, op: u32, address: u64) -> bool {
    (op as usize) < job.len() && matches!(job.op(op), Op::Write(block) if block.address == address)
}

struct Steps<'a> {
    master: &'a Master,
    step: u64,
    job: &'a mut Job,
}

impl Steps<'_> {
    /// Nobody knows which command ran last. A stop is the only one that is safe in every state, so it comes first:
    /// the read that would end a chip's answer gives 0xff to a chip that is being written.
    fn close_i2c(&mut self, occasion: Occasion, prescale: Option<u16>) {
        use i2c::{command, status};

        // The core drops a command that is written while a byte runs.
        self.wait_until(status::IN_PROGRESS, 0);
        if occasion == Occasion::Abandoned {
            self.go_on_if(status::BUS_BUSY, status::BUS_BUSY);
            self.set_up_i2c(prescale);
        } else {
            // After lost arbitration the bus is another master's.
            self.go_on_if(status::BUS_BUSY | status::ARBITRATION_LOST, status::BUS_BUSY);
        }
        self.write(i2c::COMMAND, command::STOP | command::CLEAR_FINISHED);
        self.wait_until(status::FINISHED, status::FINISHED);

        // The stop has failed only if a chip is sending a 0. It lets go after a byte that is not acknowledged.
        self.go_on_if(status::BUS_BUSY, status::BUS_BUSY);
        self.write(i2c::COMMAND, command::READ | command::NO_ACKNOWLEDGE | command::STOP);
        self.wait_until(status::IN_PROGRESS, 0);
    }

    fn set_up_i2c(&mut self, prescale: Option<u16>) {
        for (register, value) in prescale.into_iter().flat_map(i2c::set_up) {
            self.write(register, value);
        }
    }

    fn write(&mut self, register: u32, value: u32) {
        let data = self.job.data.words() as u32;
        self.job.data.own.extend(value.to_le_bytes());
        // As a FIFO, so that no setting makes it repeatable.
        let word = Block { stride: Stride::Fixed, data, ..Block::word(self.master.address_of(register, self.step)) };
        self.job.push(Op::Write(word));
    }

    /// The limit on the group ends it.
    fn wait_until(&mut self, mask: u16, equals: u16) {
        let condition = Condition::Masked { mask: mask.into(), equals: equals.into() };
        self.job.push(Op::Wait { address: self.master.status, condition, timeout_micros: u32::MAX });
    }

    /// A job stops at a test that fails.
    fn go_on_if(&mut self, mask: u16, equals: u16) {
        let condition = Condition::Masked { mask: mask.into(), equals: equals.into() };
        self.job.push(Op::Test { address: self.master.status, condition });
    }
}
