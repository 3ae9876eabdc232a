//! Seeded properties of every codec and of the job packer: any job, on any build of board, does what
//! a plain array would, in frames that fit.

use std::time::Duration;

use crateway::{Cause, Change, Condition, Job, Outcome, Register, Step};
use crateway_emulator::bus::Bus;
use crateway_emulator::datagram::DatagramBoard;
use crateway_emulator::etherbone;
use crateway_proto::controlhub::wire;
use crateway_proto::net::{ETHERNET_HEADER_BYTES, Mac, UdpFrameHeader};
use crateway_proto::target::Protocol;
use crateway_rig::hub_client::{chunk, packet};
use crateway_rig::simulate::boards::{self, PROTOCOLS};
use crateway_rig::simulate::single_board::SingleBoard;
use fastrand::Rng;
use zerocopy::IntoBytes;

const WORDS: usize = 3000;

/// What a step must report.
#[derive(Debug)]
enum Expected {
    Words(Vec<u32>),
    OldValue(u32),
    Success,
    Mismatch(u32),
}

struct Array {
    words: Vec<u32>,
    step: u64,
}

impl Array {
    fn add_operation(&mut self, job: &mut Job, random: &mut Rng) -> (Step, Expected) {
        let count = [1, 1, 2, random.usize(..40), random.usize(..1200)][random.usize(..5)];
        let first = random.usize(1200..WORDS - 1200);
        let stride = [1, 1, 1, 0, -1][random.usize(..5)];
        let count = if stride == 0 { count.min(250) } else { count };
        let places = (0..count as isize).map(|index| first.wrapping_add_signed(index * stride));
        let one = Register::from(first as u64 * self.step);
        let old = self.words[first];
        let block = [one.falling(), one.fifo(), one][(stride + 1) as usize];
        let present: Vec<_> = places.clone().map(|place| self.words[place]).collect();
        let a = random.u32(..);
        let b = [old, old.wrapping_add(1), random.u32(..)][random.usize(..3)];
        let (step, expected) = match random.u8(..12) {
            0..3 => (job.read_block(block, count), Expected::Words(present)),
            3..7 => {
                let words: Vec<_> = (0..count).map(|_| random.u32(..)).collect();
                places.zip(&words).for_each(|(place, &word)| self.words[place] = word);
                (job.write_block(block, words), Expected::Success)
            }
            7 if count > 0 && random.u8(..4) == 0 => {
                let mut words = present.clone();
                let wrong = random.usize(..count);
                words[wrong] ^= 1 << random.u8(..32);
                (job.verify(block, words), Expected::Mismatch(present[wrong]))
            }
            7 => (job.verify(block, present), Expected::Success),
            8 | 9 => {
                let (change, new) = [
                    (Change::Add(a), old.wrapping_add(a)),
                    (Change::Add(u32::MAX), old.wrapping_sub(1)),
                    (Change::Xor(a), old ^ a),
                    (Change::Xor(u32::MAX), !old),
                    (Change::Bits { and: a, or: b }, old & a | b),
                    (Change::Bits { and: a, or: 0 }, old & a),
                    (Change::Bits { and: !a, or: a }, old | a),
                ][random.usize(..7)];
                self.words[first] = new;
                (job.modify(one, change), Expected::OldValue(old))
            }
            10 => {
                let (condition, holds) = [
                    (Condition::Equals(b), old == b),
                    (Condition::Masked { mask: a, equals: b & a }, old & a == b & a),
                    (Condition::Below(b), old < b),
                    (Condition::Above(b), old > b),
                    (Condition::Less(b as i32), (old as i32) < b as i32),
                    (Condition::Greater(b as i32), old as i32 > b as i32),
                ][random.usize(..6)];
                if condition.foregone_result(32).is_some() {
                    assert!(job.test(one, condition).is_err());
                    return (job.fence().unwrap(), Expected::Success);
                }
                let step = if random.bool() {
                    job.test(one, condition)
                } else {
                    job.wait_until(one, condition, Duration::from_micros(100))
                };
                (step, if holds { Expected::Success } else { Expected::Mismatch(old) })
            }
            _ => (job.fence(), Expected::Success),
        };
        (step.unwrap(), expected)
    }
}

fn check(protocol: Protocol, seed: u64) {
    let mut random = Rng::with_seed(seed);
    let (mut model, mut emulator) = boards::build(0, protocol, &mut random);
    if protocol == Protocol::Etherbone && random.bool() {
        let build =
            etherbone::Build { widths: [0x21, 0x42, 0x88, 0x24, 0x81][random.usize(..5)], ..Default::default() };
        emulator = Box::new(DatagramBoard(model.identity, etherbone::Slave::new(build)));
    }
    if !model.runs_once && random.bool() {
        model.settings += "window = 4\n";
    }
    *emulator.bus() = Bus::default();
    emulator.bus().add_ram(0, WORDS as u32);
    let mtu = [if protocol == Protocol::E2bus { 1100 } else { 256 }, 1500, 9000][random.usize(..3)];
    let mut array = Array { words: vec![0; WORDS], step: model.step };
    let mut table = SingleBoard::new(model, emulator, mtu);
    let mut client = crateway::Gateway::inside(table.gateway.handle(), "").unwrap();

    for _ in 0..10 {
        let mut job = Job::new(&table.model.board);
        let mut steps = Vec::new();
        job.emulate_modify(true).pipelined(random.bool()).unchecked_writes(random.u8(..4) == 0);
        while steps.len() < 12 && !matches!(steps.last(), Some((_, Expected::Mismatch(_)))) {
            steps.push(array.add_operation(&mut job, &mut random));
        }
        // Nothing may follow a failed check.
        let behind = matches!(steps.last(), Some((_, Expected::Mismatch(_)))).then(|| job.write(0, 1).unwrap());
        client.submit(&job).unwrap();
        let report = std::iter::repeat_with(|| (table.step(|_| {}), client.try_wait()).1)
            .take(1_000_000)
            .flatten()
            .next()
            .unwrap();
        for (step, expected) in steps {
            let is_right = match &expected {
                Expected::Mismatch(value) => {
                    matches!(report.cause_of(step), Some(Cause::Mismatch | Cause::WaitTimedOut))
                        && report.value(step) == Some(*value)
                }
                _ if !report.outcome_of(step).is_success() => false,
                Expected::Words(words) => report.words(step) == words,
                Expected::OldValue(old) => {
                    report.value(step).map_or(protocol == Protocol::Ipbus1, |value| value == *old)
                }
                Expected::Success => true,
            };
            assert!(
                is_right,
                "{protocol:?}, seed {seed}, step {}: {:?}, not {expected:.60?}",
                step.index(),
                report.failure()
            );
        }
        assert!(behind.is_none_or(|step| report.outcome_of(step) == Outcome::NotRun), "{protocol:?}, seed {seed}");
        assert!(table.emulator.bus().plain_ram(0, WORDS).unwrap() == array.words, "{protocol:?}, seed {seed}");
    }
    assert!(
        table.longest_frame <= mtu + ETHERNET_HEADER_BYTES && table.emulator.provocations() == 0,
        "{protocol:?}, seed {seed}"
    );
}

#[test]
fn any_job_does_what_an_array_would() {
    PROTOCOLS.into_iter().for_each(|protocol| (0..60).for_each(|seed| check(protocol, seed)));
}

#[test]
fn controlhub_chunks_split_into_the_records_that_were_put_in() {
    let mut random = Rng::with_seed(1);
    for _ in 0..2000 {
        let record = |_| {
            let board = std::net::SocketAddrV4::new(random.u32(..).into(), random.u16(..));
            let count = random.u32(1..700);
            let headers = 1 + count.div_ceil(255);
            let is_read = random.bool();
            let packet =
                if is_read { packet::read(0, count) } else { packet::write(0, &vec![random.u32(..); count as usize]) };
            (board, packet, is_read, 4 * (headers + if is_read { count } else { 0 }) as usize)
        };
        let records: Vec<_> = (0..4).map(record).collect();
        let bytes = chunk(records.iter().map(|(board, packet, ..)| (*board, &packet[..])));
        assert_eq!(wire::chunk_length(&bytes), Some(bytes.len() - 4));
        let rest = records.iter().fold(&bytes[4..], |rest, (board, packet, is_read, reply_bytes)| {
            let (record, rest) = wire::split_request(rest).unwrap();
            assert_eq!(
                (record.board, record.packet, (Protocol::Ipbus2.capabilities().raw_only_reads)(record.packet)),
                (*board, packet.as_bytes(), *is_read)
            );
            assert_eq!(wire::classify(record.packet), Some((Protocol::Ipbus2, *reply_bytes)));
            assert_eq!(wire::classify(&record.packet[..record.packet.len() - 4]), None);
            rest
        });
        assert!(rest.is_empty());
    }
}

#[test]
fn a_udp_frame_gives_its_payload_back_unless_any_bit_of_its_ip_header_is_flipped() {
    let mut random = Rng::with_seed(1);
    for _ in 0..20_000 {
        let payload = vec![random.u8(..); random.usize(..1500)];
        let [from, to] = [(); 2].map(|()| {
            Mac::from_bits(random.u64(..)).at(std::net::SocketAddrV4::new(random.u32(..).into(), random.u16(..)))
        });
        let mut frame =
            [UdpFrameHeader::new(from, to, payload.len()).as_bytes(), &payload, &[0; 18][..random.usize(..18)]]
                .concat();
        let read = |frame: &[u8]| {
            UdpFrameHeader::split(frame)
                .and_then(|(header, rest)| Some((header.source(), header.checked_payload(rest).ok()?.to_vec())))
        };
        assert_eq!(read(&frame), Some((from.address, payload)));
        frame[ETHERNET_HEADER_BYTES + random.usize(..20)] ^= 1 << random.u8(..8);
        assert_eq!(read(&frame), None);
    }
}
