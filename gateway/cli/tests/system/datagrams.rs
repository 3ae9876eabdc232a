//! Boards without packet ids: IPbus 1.3, EtherBone and LiteX.

use std::net::UdpSocket;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crateway::{Board, Cause, Change, Job, Outcome, Register};
use crateway_emulator::bus::Slave;
use crateway_emulator::datagram::Responder;
use crateway_emulator::etherbone::{self, Build, sdb_record};
use crateway_emulator::ipbus1::Ipbus1;
use crateway_emulator::liteeth::{self, LiteEth};
use crateway_emulator::rack::{Direction, Rack};
use crateway_rig::hub_client::chunk;

use crate::setup::*;

/// With these settings for every board.
pub fn start<R: Responder + 'static>(link: Link, settings: &str, make: impl Fn() -> R) -> Setup {
    let config = format!("[[board]]\nmatch = '0.0.0.0/0'\n{settings}");
    Options { config, ..link.options() }.start_with(|first| {
        let mut rack = Rack::default().with_datagrams(first, 2, make);
        rack.times_arrivals = settings.contains("min_gap");
        rack
    })
}

fn board(setup: &Setup, scheme: &str) -> Board {
    Board::new(&format!("{scheme}://{}", setup.address(0))).unwrap()
}

fn software_slave() -> etherbone::Slave {
    etherbone::Slave::new(Build::default())
}

#[test]
fn real_uhal_and_jobs_speak_1_3_through_a_hub() {
    let Some(mut uhal) = peer("uhal_client.py") else { return };
    let setup = start(links()[0], "", Ipbus1::like_uhals_dummy);
    let uri = |board| format!("chtcp-1.3://{}?target={}", setup.daemon.hub, setup.address(board));
    assert_eq!(Ran::of(uhal.arg(in_repository("examples/crate/board.xml")).arg(uri(1))).success(), "1 boards passed\n");

    let mut other = crateway::Gateway::embed().unwrap();
    let behind = Board::new(&uri(0)).unwrap();
    let words = pattern(1000, 1);
    other.write_block(&behind, 0, &words).unwrap();
    assert_eq!(other.read_block(&behind, 0, 1000).unwrap(), words);
    assert_eq!(other.modify(&behind, 1, Change::Add(5)).unwrap(), Some(words[1]));
    assert_eq!(
        other.modify(&behind, 1, Change::Bits { and: 0, or: 3 }).unwrap(),
        None,
        "the board returns only the new value"
    );
    assert_eq!(other.read_block(&behind, Register::from(0).configuration(), 2).unwrap(), [0, 0]);
    assert_eq!(verdict(other.read(&Board::new(&uri(9)).unwrap(), 0)), (Outcome::NotRun, Cause::Silent));
}

#[test]
fn a_late_duplicate_of_a_1_3_reply_reaches_nobody() {
    let setup = start(Link::Loopback, "", Ipbus1::like_uhals_dummy);
    (1..=2).for_each(|address| setup.poke(0, address, 0x11 * address));
    // The second client's reply is replaced by a copy of the first's, as if it had overtaken it.
    let mut first_reply: Option<Vec<u8>> = None;
    let mut is_replaced = false;
    let replace = move |_, direction, frame: &mut Vec<u8>| {
        if direction == Direction::FromBoard && frame[46] == 0x1c {
            match &first_reply {
                Some(copy) if !std::mem::replace(&mut is_replaced, true) => frame.clone_from(copy),
                _ => first_reply = Some(frame.clone()),
            }
        }
        true
    };
    setup.rack.with(|rack| rack.set_tamper(Some(Box::new(replace))));
    let read = |address| {
        let mut hub = setup.hub();
        hub.send(&chunk([(setup.address(0), &[0x1000_00f8, 0x1002_0118, address][..])])).unwrap();
        hub.receive().unwrap().remove(0)
    };
    assert_eq!(read(1).packet, [0x1000_00fc, 0x1002_011c, 0x11]);
    assert_eq!((read(2).code, setup.counter("duplicate_replies") > 0), (1, true));
    assert_eq!(read(2).packet, [0x1000_00fc, 0x1002_011c, 0x22]);
}

#[test]
fn a_board_that_cannot_take_close_packets_stays_alive() {
    let fragile = || LiteEth::new(liteeth::Build { depth: 16, min_gap: Duration::from_micros(50) });
    for (gap, survives) in [("100us", true), ("0s", false)] {
        let setup = start(Link::Loopback, &format!("window = 1\nmin_gap = '{gap}'"), fragile);
        let mut job = Job::new(&board(&setup, "litex"));
        let words = pattern(2000, 1);
        job.write_block(0, &words).and_then(|_| job.verify(0, &words)).unwrap();
        assert_eq!(setup.client().run(&job).unwrap().outcome() == Outcome::Done, survives);
        assert_eq!(setup.rack.with(|rack| rack.provocations()) == 0, survives);
    }
}

#[test]
fn after_a_lost_reply_only_what_was_declared_is_repeated() {
    for (settings, is_declared, read_recovers, write_recovers) in
        [("", false, false, false), ("repeat = 'reads'", false, true, false), ("", true, true, true)]
    {
        let setup = start(Link::Loopback, settings, software_slave);
        let mut gateway = setup.client();
        let board = board(&setup, "etherbone");
        let mut jobs = [(); 3].map(|()| Job::new(&board));
        jobs[0].read(0).unwrap();
        jobs[1].write(0, 1).unwrap();
        jobs[2].read(Register::from(0).fifo()).unwrap();
        for (job, recovers) in jobs.iter_mut().zip([read_recovers, write_recovers, false]) {
            setup.rack.with(|rack| rack.bus(0).log = Some(Vec::new()));
            let mut is_first = true;
            setup.drop_when(move |direction, payload| {
                direction == Direction::FromBoard && payload[2] == 0x14 && std::mem::take(&mut is_first)
            });
            let report = gateway.run(job.repeatable(is_declared)).unwrap();
            let runs = setup.rack.with(|rack| rack.bus(0).log.take()).unwrap().len();
            if recovers {
                assert!(report.outcome() == Outcome::Done && runs >= 2);
            } else {
                assert_eq!((verdict(report.into_result()), runs), ((Outcome::Unknown, Cause::Unanswered), 1));
            }
        }
    }
}

#[test]
fn a_long_read_keeps_to_each_boards_burst_limit() {
    for (depth, settings, packets) in [(4, "", 65_536), (256, "burst = 255", 1029)] {
        let setup = start(Link::Loopback, settings, || LiteEth::new(liteeth::Build { depth, ..Default::default() }));
        let words = pattern(1 << 18, 1);
        setup.rack.with(|rack| rack.bus(0).overlay(0, 1 << 18, Slave::Ram(words.clone())));
        assert!(setup.client().read_block(&board(&setup, "litex"), 0, words.len()).unwrap() == words);
        assert_eq!((setup.counter("packets"), setup.rack.with(|rack| rack.provocations())), (packets, 0));
    }
}

#[test]
fn words_and_bytes_land_alike_at_every_width() {
    let all_widths = [1, 2, 4, 8].into_iter().flat_map(|address| [1, 2, 4, 8].map(|data| address << 4 | data));
    for (widths, is_little_endian) in all_widths.flat_map(|widths| [(widths, false), (widths, true)]) {
        let build = Build { is_hardware: false, widths, is_little_endian };
        let setup = start(Link::Loopback, &format!("window = 4\nlittle_endian = {is_little_endian}"), || {
            etherbone::Slave::new(build)
        });
        let mut gateway = setup.client();
        let board = board(&setup, "etherbone");
        let words = pattern(if widths >> 4 == 1 { 60 } else { 2000 }, 1);
        gateway.write_block(&board, 4, &words).unwrap();
        assert!(gateway.read_block(&board, 4, words.len()).unwrap() == words, "{widths:#x}");
        assert_eq!(setup.peek(0, 2), if is_little_endian { words[1].swap_bytes() } else { words[1] }, "{widths:#x}");
        gateway.write(&board, Register::from(4).bytes(0b0100), 0x115a_3344).unwrap();
        assert_eq!(gateway.read(&board, 4).unwrap(), words[0] & 0xff00_ffff | 0x5a_0000, "{widths:#x}");
        assert_eq!(gateway.read(&board, Register::from(4).bytes(0b1100)).unwrap(), words[0] & 0xff00_0000 | 0x5a_0000);
        assert_eq!(
            gateway.read_block(&board, Register::from(8).configuration(), 2).unwrap(),
            [0, 0x4000],
            "{widths:#x}"
        );
        let beyond = failure(gateway.read_block(&board, 0x13ff8, 4));
        let expected = if widths >> 4 > 2 { (Some(Cause::BusError), 2) } else { (Some(Cause::BadAddress), 0) };
        assert_eq!((beyond.cause, beyond.words_done), expected, "{widths:#x}");
    }
}

#[test]
fn block_writes_fill_their_packets() {
    let setup = start(links()[0], "", software_slave);
    for (is_unchecked, share, outcome) in [(false, 0.80, Outcome::Done), (true, 0.95, Outcome::Unconfirmed)] {
        let sizes = Arc::new(Mutex::new(Vec::new()));
        let seen = sizes.clone();
        setup.drop_when(move |direction, payload| {
            seen.lock()
                .unwrap()
                .extend((direction == Direction::ToBoard && payload[2] == 0x10).then_some(payload.len()));
            false
        });
        let mut job = Job::new(&board(&setup, "etherbone"));
        job.unchecked_writes(is_unchecked).write_block(0, pattern(4096, 1)).unwrap();
        assert_eq!(setup.client().run(&job).unwrap().outcome(), outcome);
        let sizes = sizes.lock().unwrap();
        let data_share = 4.0 * 4096.0 / sizes.iter().sum::<usize>() as f64;
        println!("{:.1}% of the payload is data", 100.0 * data_share);
        assert!(data_share >= share && sizes[0] > 1440);
    }
}

#[test]
fn probe_lists_nested_devices_and_stops_at_a_loop() {
    let setup = start(Link::Loopback, "", || etherbone::Slave::new(Build { is_hardware: true, ..Build::default() }));
    let probe = || setup.run(&format!("probe etherbone://{}", setup.address(0)));
    assert!(probe().success().contains("no SDB table at 0x00003000"));
    let table = |address: u32, second: Vec<u32>| {
        let words = sdb_record(0x5344_422d_0002_0100, [0, 0xffff], [1, 0, 0], "bus", 0).into_iter().chain(second);
        (address / 4..).zip(words).for_each(|(word, value)| setup.poke(0, word, value));
    };
    table(0x3000, sdb_record(0x1100, [0x1000, 0x1fff], [2, 0, 0], "bridge", 2));
    table(0x1100, sdb_record(0, [0x20, 0x2f], [3, 0, 0], "adc\x1b", 1));
    assert!(
        probe()
            .success()
            .ends_with("  0x00001020-0x0000102f  0000000000000651:00000003  adc\\u{1b}  sdb:651:00000003#0\n")
    );
    table(0x3000, sdb_record(0x3000, [0, 0x1fff], [2, 0, 0], "loop", 2));
    probe().fails(1, &["nested more than 8 deep"]);
}

#[test]
fn a_boards_writes_to_the_host_reach_subscribers() {
    let device = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let setup = start(Link::Loopback, &format!("event_port = {port}"), software_slave);
    let mut gateway = setup.client();
    let board = Board::new(&format!("etherbone://{}", device.local_addr().unwrap())).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut probe = [0; 8];
            let (_, host) = device.recv_from(&mut probe).unwrap();
            device.send_to(&software_slave().respond(Default::default(), &probe).unwrap(), host).unwrap();
        });
        gateway.subscribe(&board).unwrap();
    });
    device.send_to(&hex::decode("4e6f1444080f0200000000100000000a0000000b").unwrap(), ("127.0.0.1", port)).unwrap();
    let interrupts = [(); 2].map(|()| gateway.wait_interrupt(Some(Duration::from_secs(10))).unwrap());
    assert_eq!(
        interrupts.map(|interrupt| (interrupt.address, interrupt.value)),
        [(Some(0x10), 0xa), (Some(0x14), 0xb)]
    );
}
