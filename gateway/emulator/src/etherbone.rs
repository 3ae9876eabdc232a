//! The two standard EtherBone slaves: the software one, `eb-snoop`, and the VHDL one.

use crateway_proto::time::Time;

use super::bus::{Bus, Fault, Slave as Device};
use super::datagram::Responder;
use super::timing::{self, Events, Receiver};
use super::wishbone::Wishbone;

const RAM_WORDS: u32 = 0x1000;
const SOFTWARE_SDB: u64 = 0x4000;
const SDB_WORDS: u32 = 0x4000;
const HARDWARE_SDB: u64 = 0x3000;

/// The choices that a firmware's author has made.
#[derive(Clone, Copy, Debug)]
pub struct Build {
    pub is_hardware: bool,
    /// Masks of address and data widths. The hardware slave has only 0x44.
    pub widths: u8,
    pub is_little_endian: bool,
}

impl Default for Build {
    fn default() -> Build {
        Build { is_hardware: false, widths: 0xff, is_little_endian: false }
    }
}

/// A record of an SDB table. `head` is its first 8 bytes, and `identity` the device, version and date.
pub fn sdb_record(head: u64, addresses: [u64; 2], identity: [u32; 3], name: &str, kind: u8) -> Vec<u32> {
    const VENDOR: u64 = 0x651;
    let longs = [head, addresses[0], addresses[1], VENDOR].map(u64::to_be_bytes).concat();
    let bytes =
        [&longs[..], &identity.map(u32::to_be_bytes).concat(), format!("{name:19}").as_bytes(), &[kind]].concat();
    bytes.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word)).collect()
}

/// That of the software slave, with these further devices.
fn sdb_table(devices: &[timing::Device]) -> Device {
    const DEVICE_HEAD: u64 = 0x0001_0100_0000_000f;
    let head = 0x5344_422d_0002_0100 + ((devices.len() as u64) << 16);
    let mut table = sdb_record(head, [0, u64::MAX], [0x0239_8114, 0, 0], "Software-EB-Bus", 0);
    table.extend(sdb_record(DEVICE_HEAD, [0, 0x3fff], [0xc3c5_eefa, 0x101, 0x2015_1207], "Software-Memory", 1));
    for device in devices {
        let addresses = [device.first, device.first + device.bytes - 1];
        table.extend(sdb_record(DEVICE_HEAD, addresses, [device.id, 1, 0x2015_1207], device.name, 1));
    }
    table.resize(SDB_WORDS as usize, 0);
    Device::Ram(table)
}

/// An EtherBone board.
pub struct Slave {
    build: Build,
    pub wishbone: Wishbone,
    errors: u64,
}

/// What one datagram is read with.
#[derive(Clone, Copy)]
struct Format {
    data: usize,
    field: usize,
}

impl Slave {
    pub fn new(build: Build) -> Slave {
        let mut bus = Bus::default();
        bus.add_ram(0, RAM_WORDS);
        if build.is_hardware {
            bus.add(0xe000 / 4, 1, Device::Faulty(Fault::Timeout));
        } else {
            bus.add(SOFTWARE_SDB as u32 / 4, SDB_WORDS, sdb_table(&[]));
        }
        Slave {
            build: Build { widths: if build.is_hardware { 0x44 } else { build.widths }, ..build },
            wishbone: Wishbone::new(bus),
            errors: 0,
        }
    }

    /// The same board as a timing receiver, which puts the messages that it takes into `events`.
    #[must_use]
    pub fn with_timing(mut self, events: Events) -> Slave {
        let bus = &mut self.wishbone.bus;
        bus.overlay(SOFTWARE_SDB as u32 / 4, 0x400, sdb_table(&timing::DEVICES));
        bus.add_ram(timing::CPU_RAM.first as u32 / 4, timing::CPU_RAM.bytes as u32 / 4);
        let mut receiver = Receiver::default();
        receiver.events = events;
        self.wishbone.receiver = Some(receiver);
        self
    }

    fn configuration(&self, address: u64, data: usize) -> u64 {
        let register = match (address & 0xfff8, self.build.is_hardware) {
            (0, _) => self.errors,
            (8, false) => SOFTWARE_SDB,
            (8, true) if self.wishbone.receiver.is_some() => SOFTWARE_SDB,
            (8, true) => HARDWARE_SDB,
            (0x10, true) => 0xd15e_a5ed_beef,
            (0x18, true) => 0xc0a8_0064_0000_ebd0,
            (0x28, true) => 1,
            (0x38, true) => 0xffff,
            _ => 0,
        };
        let offset = address as usize & 7 & !(data - 1);
        register >> (8 * (8 - data - offset)) & (u64::MAX >> (64 - 8 * data))
    }

    fn operate(&mut self, address: u64, enables: u8, value: Option<u64>, data: usize) -> u64 {
        let result = if self.build.is_hardware {
            self.wishbone.access(address, enables & 0xf, value.map(|value| value as u32)).map(u64::from)
        } else {
            self.operate_in_software(address & !(data as u64 - 1), enables, value, data)
        };
        self.errors = self.errors << 1 | u64::from(result.is_err());
        result.unwrap_or(0)
    }

    /// It takes only an aligned run of enables, and reads the others as zero.
    fn operate_in_software(
        &mut self,
        address: u64,
        enables: u8,
        value: Option<u64>,
        data: usize,
    ) -> Result<u64, Fault> {
        let first = enables.trailing_zeros() as usize;
        let count = enables.count_ones() as usize;
        if !count.is_power_of_two()
            || !first.is_multiple_of(count)
            || first + count > data
            || u32::from(enables >> first) != (1 << count) - 1
        {
            return Err(Fault::Error);
        }
        let byte_of =
            |index: usize| address + (if self.build.is_little_endian { index } else { data - 1 - index }) as u64;
        let (mut result, places): (u64, Vec<_>) =
            (0, (first..first + count).map(|index| (index, byte_of(index))).collect());
        for word in places.chunk_by(|a, b| a.1 / 4 == b.1 / 4) {
            let shift = |byte: u64| 8 * (3 - byte % 4);
            let enables = word.iter().fold(0, |enables, &(_, byte)| enables | 1 << (shift(byte) / 8));
            let value = value.map(|value| {
                word.iter().fold(0, |all, &(index, byte)| all | ((value >> (8 * index)) as u32 & 0xff) << shift(byte))
            });
            let read = self.wishbone.access(word[0].1, enables, value)?;
            result |=
                word.iter().fold(0, |all, &(index, byte)| all | u64::from(read >> shift(byte) & 0xff) << (8 * index));
        }
        Ok(result)
    }

    /// Returns false if the datagram ends inside a record.
    fn run_records(&mut self, mut rest: &[u8], Format { data, field }: Format, reply: &mut Vec<u8>) -> bool {
        let header_bytes = field.max(4);
        let is_hardware = self.build.is_hardware;
        let mut is_cycle_open = false;
        let mut is_first_record = true;
        // A cycle does not outlive its datagram.
        self.wishbone.end_cycle();
        while let Some((header, body)) = rest.split_at_checked(header_bytes) {
            let [flags, enables, writes, reads] = [header[0], header[1], header[2], header[3]];
            let length = |count: u8| if count == 0 { 0 } else { (1 + usize::from(count)) * field };
            if body.len() < length(writes) + length(reads) && !is_hardware {
                return false;
            }
            let (written, after) = body.split_at(length(writes).min(body.len()));
            let (read, after) = after.split_at(length(reads).min(after.len()));
            let numbers = |bytes: &[u8]| {
                bytes
                    .chunks_exact(field)
                    .map(|bytes| bytes.iter().fold(0, |all, &byte| all << 8 | u64::from(byte)))
                    .collect::<Vec<_>>()
            };
            if let Some((&base, values)) = numbers(written).split_first().filter(|_| flags & 0x04 == 0) {
                let step = if flags & 0x02 == 0 { data as u64 } else { 0 };
                for (index, &value) in (0..).zip(values) {
                    _ = self.operate(base.wrapping_add(index * step), enables, Some(value), data)
                }
            }
            let reply_header =
                [flags & 0x08 | (flags & 0x80) >> 5 | (flags & 0x20) >> 4, enables, reads, 0, 0, 0, 0, 0];
            if is_hardware {
                reply.extend(std::iter::repeat_n(0, length(writes)));
            }
            if is_hardware || reads > 0 {
                reply.extend(&reply_header[..header_bytes]);
                is_cycle_open = flags & 0x08 == 0;
            } else if is_cycle_open && flags & 0x08 != 0 {
                reply.extend(&[8, 0, 0, 0, 0, 0, 0, 0][..header_bytes]);
            }
            for (index, address) in numbers(read).into_iter().enumerate() {
                let value = match index {
                    0 => address,
                    _ if flags & 0x40 != 0 => self.configuration(address, data),
                    _ => self.operate(address, enables, None, data),
                };
                reply.extend(&value.to_be_bytes()[8 - field..]);
            }
            // The hardware slave lets go of the bus after a first record that has only one operation.
            let is_lone = is_hardware && is_first_record && u16::from(writes) + u16::from(reads) == 1;
            is_first_record = flags & 0x08 != 0;
            if is_first_record || is_lone {
                self.wishbone.end_cycle();
            }
            rest = after;
        }
        rest.is_empty()
    }
}

impl Responder for Slave {
    const TAKES_BROADCASTS: bool = true;

    fn respond(&mut self, _now: Time, request: &[u8]) -> Option<Vec<u8>> {
        let &[0x4e, 0x6f, flags, widths, ref body @ ..] = request else { return None };
        let Build { is_hardware, widths: own, .. } = self.build;
        if is_hardware && (flags >> 4 != 1 || !body.len().is_multiple_of(4)) {
            return None;
        }
        if flags & 1 == 1 {
            return (is_hardware || body.len() == 4).then(|| [&[0x4e, 0x6f, 0x16, own], body].concat());
        }
        let address = usize::from(widths >> 4);
        let data = usize::from(widths & 0xf);
        if is_hardware {
            let mut reply = vec![0x4e, 0x6f, 0x14, own];
            if address == 4 || data == 4 {
                self.run_records(body, Format { data: 4, field: 4 }, &mut reply);
            }
            reply.resize(request.len(), 0);
            return (flags & 4 == 0).then_some(reply);
        }
        if flags & 0xf2 != 0x10 || !address.is_power_of_two() || !data.is_power_of_two() || widths & own != widths {
            return None;
        }
        let field = address.max(data).max(2);
        let mut reply = [0x4e, 0x6f, 0x14, widths, 0, 0, 0, 0][..field.max(4)].to_vec();
        self.errors = 0;
        let is_whole = self.run_records(request.get(field.max(4)..)?, Format { data, field }, &mut reply);
        (is_whole && reply.len() > field.max(4)).then_some(reply)
    }

    fn bus(&mut self) -> &mut Bus {
        &mut self.wishbone.bus
    }
}
