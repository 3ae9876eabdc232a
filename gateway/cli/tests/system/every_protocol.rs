//! One suite of jobs, and one plan, over all five protocols.

use std::time::Duration;

use crateway::{Board, Cause, Change, Condition, Gateway, Job, Outcome, Register};
use crateway_emulator::bus::{Fault, Slave};
use crateway_emulator::etherbone::{self, Build};
use crateway_emulator::ipbus1::Ipbus1;
use crateway_emulator::liteeth::LiteEth;
use crateway_emulator::rack::{self, Rack};
use crateway_rig::network::FIRST_MAC;

use crate::plans::configure;
use crate::setup::*;

/// A board of the mixed crate. Its slaves are at the same word offsets from `base` on every protocol.
pub struct Member {
    pub uri: String,
    pub base: u64,
    /// Addresses per word.
    pub step: u64,
}

const FIFO: u64 = 1000;
pub const COUNTER: u64 = 1001;
const BROKEN: u64 = 1002;

pub fn mixed_crate(link: Link) -> (Setup, Vec<Member>) {
    let setup = Options { queues: 2, workers: 2, ..link.options() }.start_with(|first| {
        let at = |index: usize| rack::addresses(first, index + 1).last().unwrap();
        let rack = Rack::ipbus2(first, 1, Default::default())
            .with_datagrams(at(1), 1, Ipbus1::like_the_document)
            .with_datagrams(at(2), 1, || etherbone::Slave::new(Build::default()))
            .with_datagrams(at(3), 1, || etherbone::Slave::new(Build { is_hardware: true, ..Build::default() }))
            .with_datagrams(at(4), 1, || LiteEth::new(Default::default()));
        rack.with_e2bus(FIRST_MAC, usize::from(link != Link::Loopback), Default::default())
    });
    let schemes = [("ipbusudp-2.0", 1), ("ipbusudp-1.3", 1), ("etherbone", 4), ("etherbone", 4), ("litex", 4)];
    let member =
        |(index, (scheme, step))| Member { uri: format!("{scheme}://{}", setup.address(index)), base: 0, step };
    let mut members: Vec<_> = schemes.into_iter().enumerate().map(member).collect();
    members.extend((link != Link::Loopback).then(|| Member { uri: crate::e2bus::uri(0), base: 0x8000_0000, step: 1 }));
    for (index, member) in members.iter().enumerate() {
        let fifo = Slave::Fifo { words: Default::default(), depth: 200 };
        for (offset, slave) in [(FIFO, fifo), (COUNTER, Slave::Counter(0)), (BROKEN, Slave::Faulty(Fault::Error))] {
            setup.rack.with(|rack| rack.bus(index).overlay((member.base + offset) as u32, 1, slave));
        }
    }
    (setup, members)
}

fn job_suite(mut gateway: Gateway, uri: &str, member: &Member) {
    let board = Board::new(uri).unwrap();
    let words = pattern(900, 4);
    let at = |word: u64| Register::from(member.base + word * member.step);
    let mut job = Job::new(&board);
    let load = job.emulate_modify(true).write_block(at(0), &words).unwrap();
    job.verify(at(0), &words).unwrap();
    let block = job.read_block(at(1), 899).unwrap();
    let plain = job.write_block(at(2).falling(), &[7, 8, 0xf0]).unwrap();
    let sum = job.modify(at(0), Change::Add(1)).unwrap();
    job.modify(at(0), Change::Bits { and: 0x0f, or: 0x100 })
        .and_then(|_| job.modify(at(0), Change::Xor(0x11)))
        .unwrap();
    job.delay(Duration::from_millis(1)).and_then(|_| job.read_block(at(BROKEN), 0)).unwrap();
    let falling = job.read_block(at(2).falling(), 3).unwrap();
    job.write_block(at(FIFO).fifo(), &words[..100]).and_then(|_| job.fence()).unwrap();
    let fifo = job.read_block(at(FIFO).fifo(), 100).unwrap();
    let wait = job.wait_until(at(COUNTER), Condition::Equals(9), Duration::from_secs(5)).unwrap();
    job.test(at(0), Condition::Masked { mask: 0xff0, equals: 0x110 }).unwrap();

    let report = gateway.run(&job).unwrap().into_result().unwrap();
    assert_eq!((report.words(block), report.words(fifo)), (&words[1..], &words[..100]), "{board}");
    assert_eq!(
        (report.value(sum), report.words(falling), report.tries(wait)),
        (Some(0xf0), &[7, 8, 0x110][..], 10),
        "{board}"
    );
    let is_litex = board.protocol() == "litex";
    let unverified = if is_litex { Outcome::Unconfirmed } else { Outcome::Done };
    assert_eq!(
        [report.outcome_of(load), report.outcome_of(plain), report.outcome()],
        [Outcome::Done, unverified, unverified],
        "{board}"
    );

    let mut failing = [(); 3].map(|()| Job::new(&board));
    failing[0].test(at(1), Condition::Below(8)).unwrap();
    failing[1].write_block(at(BROKEN - 1), &[1, 2]).unwrap();
    failing[2].read_block(at(BROKEN - 1), 2).unwrap();
    // A LiteX board hides bus errors.
    for (job, cause) in
        failing.iter_mut().zip([Cause::Mismatch, Cause::BusError, Cause::BusError]).take(if is_litex { 1 } else { 3 })
    {
        let later = job.write(at(1), 0).unwrap();
        let report = gateway.run(job).unwrap();
        let failure = report.failure().unwrap();
        assert_eq!((failure.outcome, failure.cause, failure.step), (Outcome::Failed, Some(cause), 0), "{board}");
        assert_eq!(
            (failure.words_done, report.outcome_of(later)),
            (u32::from(cause == Cause::BusError), Outcome::NotRun),
            "{board}"
        );
        assert_eq!(gateway.read(&board, at(1)).unwrap(), 8);
    }
}

#[test]
fn a_job_gives_the_same_result_on_every_protocol_and_link() {
    for link in if has_root() { vec![Link::Xdp, Link::Socket, Link::Loopback] } else { vec![Link::Loopback] } {
        let (setup, members) = mixed_crate(link);
        members.iter().for_each(|member| job_suite(setup.client(), &member.uri, member));
        assert_eq!(setup.rack.with(|rack| rack.provocations()), 0);
        if link == Link::Xdp {
            assert_eq!(setup.network.as_ref().unwrap().gateway.udp_datagrams_received().unwrap(), 0);
        }
    }
}

#[test]
fn a_job_gives_the_same_result_from_another_host() {
    let (setup, members) = mixed_crate(links()[0]);
    members.iter().for_each(|member| job_suite(from_afar(), &setup.via(&member.uri), member));
    assert_eq!(setup.rack.with(|rack| rack.provocations()), 0);
}

#[test]
fn one_plan_configures_a_mixed_crate() {
    let (setup, members) = mixed_crate(links()[0]);
    let mut entries = String::new();
    for (index, member) in members.iter().enumerate() {
        let base = member.base;
        let lut = member.base + 16 * member.step;
        let (table, text) = if member.uri.starts_with("litex") {
            (
                format!("{index}.csv"),
                format!(
                    "# LiteX\r\ncsr_base,ctrl,0x0,,\r\ncsr_register,gain,0x0,1,rw\r\nmemory_region,lut,{lut:#x},2048,cached"
                ),
            )
        } else {
            (
                format!("{index}.xml"),
                format!(
                    "<node><node id='gain' address='{base}' mask='0xff'/><node id='lut' address='{lut}' mode='block' size='512'/></node>"
                ),
            )
        };
        setup.write_file(&table, text);
        entries += &format!("<connection id='b{index}' uri='{}' address_table='file://{table}'/>", member.uri);
    }
    setup.write_file("connections.xml", format!("<connections>{entries}</connections>"));
    setup.write_file("lut.txt", (1..=500).map(|word| format!("{word}\n")).collect::<String>());
    let plan = crate::plans::plan(
        "{ write = 'gain', value = 9, verify = true }, { load = 'lut', file = 'lut.txt', verify = true }, { read = 'lut[499]' }",
    );
    configure(&setup, &plan).fails(2, &["atomically"]);
    let report = configure(&setup, &format!("emulate_modify = true\n{plan}")).json();
    for (index, member) in members.iter().enumerate() {
        let board = &report["boards"][format!("b{index}")];
        assert_eq!(
            (board["outcome"].as_str(), board["values"]["lut[499]"].as_u64()),
            (Some("done"), Some(500)),
            "{}",
            member.uri
        );
        assert_eq!(setup.peek(index, member.base as u32), 9);
    }
}
