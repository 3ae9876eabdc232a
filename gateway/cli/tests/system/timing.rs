//! Timing messages, broadcasts, marked frames and SDB names.

use std::sync::mpsc;

use crateway::{Board, Cause, Outcome, TimingMessage, TimingOptions};
use crateway_emulator::datagram::DatagramBoard;
use crateway_emulator::rack::{Direction, Rack, addresses};
use crateway_emulator::timing::{self, Events};
use crateway_emulator::{Identity, etherbone};
use crateway_rig::network::GATEWAY_INTERFACE;

use crate::libraries::{assert_passes_silently, compile, python};
use crate::setup::*;

const SECOND: u64 = 1_000_000_000;

pub fn receivers(options: Options, count: usize) -> (Setup, Vec<Events>) {
    let events: Vec<Events> = (0..count).map(|_| Events::default()).collect();
    let setup = options.start_with(|first| {
        addresses(first, count).zip(&events).fold(Rack::default(), |rack, (address, events)| {
            let slave = || etherbone::Slave::new(Default::default()).with_timing(events.clone());
            rack.with([Identity::at(address)].into_iter(), |identity| DatagramBoard(identity, slave()))
        })
    });
    (setup, events)
}

fn receiver(setup: &Setup) -> String {
    format!("etherbone://{}", setup.first)
}

/// The IP frames that reach the first board from now on.
fn capture(setup: &Setup) -> mpsc::Receiver<Vec<u8>> {
    let (sender, frames) = mpsc::channel();
    let keep = move |board, direction, frame: &mut Vec<u8>| {
        if board == 0 && direction == Direction::ToBoard && [[8, 0], [0x81, 0]].contains(&[frame[12], frame[13]]) {
            let _ = sender.send(frame.clone());
        }
        true
    };
    setup.rack.with(|rack| rack.set_tamper(Some(Box::new(keep))));
    frames
}

#[test]
fn a_schedule_is_sorted_and_what_is_late_by_the_receivers_clock_is_not_sent() {
    let (setup, events) = receivers(Link::Loopback.options(), 1);
    let uri = receiver(&setup);
    let before = timing::now();
    let now: u64 = setup.run(&format!("timing now {uri}")).success().trim().parse().unwrap();
    assert!((before..=timing::now()).contains(&now));
    // The last is still 27 s ahead by the host's UTC.
    let rows = format!("3,{}\n2,{}\n1,{}", now + 600 * SECOND, now + 300 * SECOND, now - 10 * SECOND);
    setup.write_file("schedule.csv", format!("id,deadline\n{rows}"));
    setup.run(&format!("timing send {uri} --file schedule.csv")).fails(1, &["2 done, 1 not run", "message 0x1"]);
    setup.run(&format!("timing send {uri} --id 4 --parameter 9 --in 100s")).success();
    assert!(events[0].lock().iter().map(|event| event.id()).eq([2, 3, 4]));
    assert_eq!(events[0].lock()[2].words[3], 9);

    setup.run(&format!("timing send {uri} --id 5 --in 1s --ahead 700ms")).success();
    let held = events[0].lock()[3];
    assert!(held.deadline() - held.arrived <= 750_000_000, "{held:?}");
    setup.run(&format!("timing send {uri} --id 5")).fails(2, &["--at"]);
    setup.run(&format!("timing now {}", setup.uri(0).replace("ipbusudp-2.0", "litex"))).fails(2, &[]);
}

#[test]
fn a_lead_of_ones_own_is_refused_where_no_clock_could_keep_it() {
    let without_clock = |identity| DatagramBoard(identity, etherbone::Slave::new(Default::default()));
    let setup = Link::Loopback
        .options()
        .start_with(|first| Rack::default().with([Identity::at(first)].into_iter(), without_clock));
    setup.run(&format!("timing send {} --id 1 --at 5 --lead 5ms", receiver(&setup))).fails(1, &["not run", "device"]);
}

#[test]
fn the_latch_unit_gives_each_stamp_once() {
    let (setup, _) = receivers(Link::Loopback.options(), 1);
    let uri = receiver(&setup);
    setup.run(&format!("write {uri} sdb:651:10051981+8 2")).success();
    let unarmed = setup.run(&format!("timing latch {uri} --channel 1"));
    assert!(unarmed.err.contains("--arm") && unarmed.success().is_empty());
    setup.run(&format!("timing latch {uri} --channel 1 --arm")).success();
    let before = timing::now();
    (0..2).for_each(|_| drop(setup.run(&format!("write {uri} sdb:651:10051981+8 2")).success()));
    let stamps = setup.run(&format!("timing latch {uri} --channel 1")).success();
    assert_eq!(stamps.lines().filter(|stamp| (before..timing::now()).contains(&stamp.parse().unwrap())).count(), 2);
    assert_eq!(setup.run(&format!("timing latch {uri} --channel 1")).success(), "");
    setup.run(&format!("read {uri} sdb:651:1234")).fails(1, &["not run"]);
}

#[test]
fn broadcasts_are_the_data_masters_frames_byte_for_byte() {
    for link in [Link::Xdp, Link::Socket].into_iter().filter(|_| has_root()) {
        let (setup, _) = receivers(link.options(), 1);
        let frames = capture(&setup);
        let board = Board::new(&format!("etherbone-broadcast://{GATEWAY_INTERFACE}")).unwrap();
        let messages = [
            TimingMessage {
                id: 0x112c_0ff0_0010_0040,
                parameter: 0x0123_4567_89ab_cdef,
                deadline: 0x1800_0000_000f_4240,
            },
            TimingMessage { id: 0x112c_1000_0010_0040, parameter: 2, deadline: 0x1800_0000_001e_8480 },
        ];
        let recorded = std::fs::read_to_string(in_repository("vectors/data-master-frames.hex")).unwrap();
        for (count, line) in (1..).zip(recorded.lines()) {
            let sent = setup.client().timing_send(&board, &messages[..count], &TimingOptions::default()).unwrap();
            assert!(sent.iter().all(|delivery| delivery.outcome == Outcome::Unconfirmed));
            let ours = frames.recv().unwrap();
            let sum: u32 = ours[14..34].chunks(2).map(|half| u32::from(half[0]) << 8 | u32::from(half[1])).sum();
            assert_eq!(sum % 0xffff, 0);
            // The sender's own addresses differ, and so the checksum.
            let mut expected = hex::decode(line).unwrap();
            [6..12, 24..30].into_iter().for_each(|own| expected[own.clone()].copy_from_slice(&ours[own]));
            assert_eq!(hex::encode(ours), hex::encode(expected), "{link:?}");
        }
    }
}

#[test]
fn sixty_four_receivers_each_take_ten_thousand_broadcast_messages_whole_and_in_order() {
    for link in [Link::Xdp, Link::Socket].into_iter().filter(|_| has_root()) {
        // One thread plays all receivers, so the one with the clock can be far behind.
        let config = "[[board]]\nmatch = '*'\ntimeout = '60s'".to_owned();
        let (mut setup, events) = receivers(Options { config, ..link.options() }, 64);
        let uri = format!("etherbone-broadcast://{GATEWAY_INTERFACE}:{}", setup.first.port());
        let start = timing::now() + 600 * SECOND;
        let rows: String = (0..10_000).rev().map(|index| format!("{index},{},{index}\n", !(index as u64))).collect();
        setup.write_file("schedule.csv", format!("id,parameter,deadline\n{rows}"));
        let send = format!("timing send {uri} --file schedule.csv --at {start} --clock {}", receiver(&setup));
        assert_eq!(setup.run(&send).success(), "10000 messages: 10000 unconfirmed\n");
        for events in &events {
            eventually("all have come", || events.lock().len() >= 10_000);
            let seen = |event: &timing::Event| (event.id(), event.words[3], event.deadline());
            assert!(events.lock().iter().map(seen).eq((0..10_000).map(|index| (index, !index as u32, start + index))));
        }
        setup.run(&format!("read {uri} 0")).fails(2, &["no such operation"]);

        let message = [TimingMessage { id: 1, parameter: 0, deadline: start }];
        for (list, cause) in [("10.200.0.0/16", Some(Cause::NotAllowed)), (&uri, None), ("*", None)] {
            setup.write_file("boards.txt", list);
            setup.reconfigure("allow_list = 'boards.txt'");
            let sent = setup.client().timing_send(&Board::new(&uri).unwrap(), &message, &TimingOptions::default());
            assert_eq!(sent.unwrap()[0].cause, cause, "{list}");
        }
    }
}

#[test]
fn frames_are_marked_only_where_a_boards_settings_ask() {
    for link in [Link::Xdp, Link::Socket].into_iter().filter(|_| has_root()) {
        for (keys, type_of_service) in [("", 0), ("dscp = 46", 46 << 2)] {
            let (setup, _) =
                receivers(Options { config: format!("[[board]]\nmatch = '*'\n{keys}"), ..link.options() }, 1);
            let frames = capture(&setup);
            setup.run(&format!("timing send {} --id 1 --in 100s", receiver(&setup))).success();
            let marks: Vec<_> = frames.try_iter().map(|frame| frame[15]).collect();
            assert!(!marks.is_empty() && marks.iter().all(|&mark| mark == type_of_service), "{link:?} {marks:?}");
        }
    }
}

#[test]
fn the_example_loads_a_soft_cpu_by_its_sdb_ids() {
    let (setup, _) = receivers(Link::Loopback.options(), 1);
    let example = |name: &str| std::fs::read_to_string(in_repository("examples/soft-cpu").join(name)).unwrap();
    setup.write_file("plan.toml", example("plan.toml").replace("etherbone://127.0.0.1:60368", &receiver(&setup)));
    setup.write_file("firmware.mem", example("firmware.mem"));
    let read = |address: u64| setup.run(&format!("read {} {address}", receiver(&setup))).success();
    setup.run(&format!("write {} {} 3", receiver(&setup), timing::CPU_RESET.first + 8)).success();
    setup.run("configure plan.toml").success();
    assert_eq!([read(timing::CPU_RAM.first + 12), read(timing::CPU_RESET.first)], ["0xe0000000\n", "0x00000002\n"]);
}

#[test]
fn cpp_and_python_send_messages_and_groups() {
    let (setup, events) = receivers(Link::Loopback.options(), 1);
    let cpp = compile(&setup, ["c++", "-std=c++17"], "gateway/cli/tests/programs/timing.cpp");
    for mut program in cpp.into_iter().chain(python(&setup, "gateway/cli/tests/programs/timing.py")) {
        assert_passes_silently(program.arg(receiver(&setup)));
        assert!(events[0].lock().drain(..).map(|event| event.id()).eq([3, 1, 7]));
    }
}

#[test]
fn they_do_the_same_from_a_host_without_a_daemon() {
    let (setup, events) = receivers(Link::Loopback.options(), 1);
    let cpp = compile(&setup, ["c++", "-std=c++17"], "gateway/cli/tests/programs/timing.cpp");
    for mut program in cpp.into_iter().chain(python(&setup, "gateway/cli/tests/programs/timing.py")) {
        assert_passes_silently(program.env_remove("CRATEWAY_SOCKET").arg(setup.via(&receiver(&setup))));
        assert!(events[0].lock().drain(..).map(|event| event.id()).eq([3, 1, 7]));
    }
}

#[test]
fn a_schedule_of_gsis_own_tools_is_sent() {
    let (setup, events) = receivers(Link::Loopback.options(), 1);
    setup.copy_inputs();
    setup.run(&format!("timing send {} --file saft-schedule.txt --in 10s", receiver(&setup))).success();
    let events = events[0].lock();
    assert_eq!((events.len(), events[1].id(), events[1].words[3]), (2, 0x1123_0010_0000_0000, 42));
    assert_eq!(events[1].deadline() - events[0].deadline(), 5_000_000);
}

#[test]
fn an_image_goes_into_an_sdb_device_in_the_byte_order_of_its_record() {
    let (setup, _) = receivers(Link::Loopback.options(), 1);
    let uri = receiver(&setup);
    setup.write_file("image.bin", [1, 2, 3, 4, 5, 6, 7, 8]);
    for (keys, second_word) in
        [("", 0x0506_0708), (", bytes = 'little'", 0x0807_0605), (", bytes = 'big'", 0x0506_0708)]
    {
        let step = format!("{{ load = 'sdb:651:54111351', file = 'image.bin', verify = true{keys} }}");
        setup.write_file("plan.toml", format!("[[stage]]\nboards = '{uri}'\nsteps = [{step}]"));
        setup.run("configure plan.toml").success();
        assert_eq!(setup.peek(0, timing::CPU_RAM.first as u32 / 4 + 1), second_word, "{keys}");
    }
    setup.run(&format!("probe {uri}")).fails(0, &["LM32-RAM-User  sdb:651:54111351#0"]);
}
