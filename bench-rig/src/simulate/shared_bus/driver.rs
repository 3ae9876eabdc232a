//! An I2C driver as uHAL programs have them: one access in each packet, and no knowledge of groups.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Result, ensure};
use crateway::{Gateway, Job, Step};
use crateway_proto::job::masters::i2c::{COMMAND, DATA, command, status};
use crateway_proto::target::Protocol;
use crateway_proto::time::Time;
use fastrand::Rng;

use super::chips::{I2C_MASTER, Part, Transfer};
use crate::hub_client::packet;
use crate::simulate::boards::Model;

#[derive(Clone, Copy)]
enum Access {
    Write(u32, u32),
    /// Reads the status until the byte has ended, without these faults.
    Poll(u16),
    /// Reads the data register, which must hold this.
    Expect(u8),
}

/// Every one of its transfers must succeed.
pub struct PlainDriver {
    gateway: Gateway,
    accesses: VecDeque<Access>,
    open: Option<Step>,
    pub resting_until: Time,
}

impl PlainDriver {
    pub fn new(gateway: Gateway) -> PlainDriver {
        PlainDriver { gateway, accesses: VecDeque::new(), open: None, resting_until: Time::ZERO }
    }

    pub fn is_idle(&self) -> bool {
        self.accesses.is_empty()
    }

    /// The transfer must be for [`Part::Prom`].
    pub fn begin(&mut self, transfer: &Transfer) {
        let [low, high, ..] = transfer.register.to_le_bytes();
        self.send(Part::Prom.address() << 1, command::START);
        self.send(high, 0);
        self.send(low, 0);
        if !transfer.is_write {
            self.send(Part::Prom.address() << 1 | 1, command::START);
        }
        for (number, byte) in (1..).zip(transfer.bytes()) {
            let is_last = number == transfer.count;
            if transfer.is_write {
                self.send(byte, if is_last { command::STOP } else { 0 });
                continue;
            }
            let end = if is_last { command::NO_ACKNOWLEDGE | command::STOP } else { 0 };
            let read = Access::Write(COMMAND, command::READ | end);
            self.accesses.extend([read, Access::Poll(status::ARBITRATION_LOST), Access::Expect(byte)]);
        }
    }

    fn send(&mut self, byte: u8, flags: u32) {
        self.accesses.extend([
            Access::Write(DATA, byte.into()),
            Access::Write(COMMAND, command::WRITE | flags),
            Access::Poll(status::NOT_ACKNOWLEDGED | status::ARBITRATION_LOST),
        ]);
    }

    /// True if it has done something.
    pub fn step(&mut self, now: Time, model: &Model, random: &mut Rng) -> Result<bool> {
        let Some(&access) = self.accesses.front() else { return Ok(false) };
        let Some(step) = self.open else {
            if now >= self.resting_until {
                self.submit(access, model)?;
            }
            return Ok(now >= self.resting_until);
        };
        let Some(report) = self.gateway.try_wait() else { return Ok(false) };
        self.open = None;
        let value = report.into_result()?.value(step).unwrap_or(0) as u16;
        match access {
            Access::Poll(_) if value & status::IN_PROGRESS != 0 => return Ok(true),
            Access::Poll(faults) => ensure!(value & faults == 0, "another program's transfer failed: {value:#x}"),
            Access::Expect(byte) => ensure!(value == u16::from(byte), "another program read a wrong byte"),
            Access::Write(..) => {}
        }
        self.accesses.pop_front();
        // Between two bytes the bus shows as busy, so there it may think for long.
        let is_between_bytes = matches!(access, Access::Poll(_)) && value & status::BUS_BUSY != 0;
        let micros = match random.u8(..10) {
            _ if self.is_idle() => random.u64(60_000..200_000),
            0 if is_between_bytes => random.u64(..100_000),
            _ => random.u64(..300),
        };
        self.resting_until = now + Duration::from_micros(micros);
        Ok(true)
    }

    fn submit(&mut self, access: Access, model: &Model) -> Result<()> {
        let address = |register| u64::from(I2C_MASTER + register) * model.step;
        let raw;
        let mut job = Job::new(&model.board);
        self.open = Some(match access {
            Access::Write(register, value) if model.protocol == Protocol::Ipbus2 => {
                raw = packet::write(I2C_MASTER + register, &[value]);
                job.raw_packet(&raw, 2)?
            }
            Access::Write(register, value) => job.write(address(register), value)?,
            Access::Poll(_) => job.read(address(COMMAND))?,
            Access::Expect(_) => job.read(address(DATA))?,
        });
        self.gateway.submit(&job)?;
        Ok(())
    }
}
