//! The journal.

use std::process::Command;
use std::time::Duration;

use crateway::{Board, Change, Condition, Job};
use crateway_emulator::bus::map;
use crateway_emulator::liteeth::LiteEth;
use crateway_emulator::rack::Rack;
use crateway_rig::hub_client::packet;
use rustix::process::Signal;
use serde_json::{Value, json};
use zerocopy::IntoBytes;

use crate::described::{Described, MASTERS};
use crate::plans::{plan, write_connections};
use crate::setup::*;

pub fn with_journal() -> Setup {
    let setup = Options { config: "journal = 'journal.sqlite'".into(), ..Link::Loopback.options() }.start();
    write_connections(&setup, (0..2).map(|board| setup.uri(board)));
    setup
}

/// The entries of these kinds, once there are so many.
#[track_caller]
pub fn entries(setup: &Setup, arguments: &str, kinds: &[&str], count: usize) -> Vec<Value> {
    let mut found = Vec::new();
    eventually("the journal has them", || {
        let lines = setup.run(&format!("journal --json --connections connections.xml {arguments}")).out;
        found = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).collect();
        found.retain(|entry| kinds.iter().any(|kind| entry["kind"] == *kind));
        found.len() >= count
    });
    found
}

#[test]
fn every_write_by_any_way_in_is_there_with_its_name_and_the_value_before() {
    let setup = with_journal();
    let (mut gateway, board) = (setup.client(), setup.board(0));
    gateway.write(&board, 2, 5).unwrap();
    setup.hub().exchange(setup.address(0), &packet::write(2, &[6])).unwrap();
    from_afar().write(&setup.far_board(0), 2, 7).unwrap();
    setup.hub().exchange(setup.address(0), &packet::add(2, 3)).unwrap();
    let mut job = Job::new(&board);
    job.modify(2, Change::Add(1)).and_then(|_| job.read(1)).unwrap();
    let block = [u32::from_le_bytes(*b"1234"), u32::from_le_bytes(*b"5678")];
    job.write_block(0x100, &block).and_then(|_| job.write(map::ERROR as u64, 1)).unwrap();
    gateway.run(&job).unwrap();
    assert_eq!(block.as_bytes(), b"12345678");

    let all = entries(&setup, "", &["write", "modify"], 7);
    let told: Vec<_> =
        all.iter().map(|it| json!([it["kind"], it["board"], it["value"], it["before"], it["outcome"]])).collect();
    let expected = json!([
        ["write", "b00", 5, null, "done"],
        ["write", "b00", 6, 5, "done"],
        ["write", "b00", 7, 6, "done"],
        ["modify", "b00", 10, 7, "done"],
        ["modify", "b00", 11, 10, "done"],
        ["write", "b00", null, null, "done"],
        ["write", "b00", 1, null, "failed"],
    ]);
    assert_eq!(Value::from(told), expected);
    // As zlib gives it for "12345678".
    assert_eq!(json!([all[0]["register"], all[5]["count"], all[5]["checksum"]]), json!(["secret", 2, 0x9ae0_daaf_u32]));
    assert_eq!(all[0]["user"], Ran::of(Command::new("id").arg("-un")).success().trim());
    assert!(all[1]["user"].as_str().unwrap().contains("127.0.0.1") || all[1]["user"] == all[0]["user"], "{}", all[1]);
    assert_eq!(entries(&setup, "b00 secret", &["write", "modify"], 5).len(), 5);
    assert_eq!(entries(&setup, "b00 0x101", &["write"], 1).len(), 1);
    assert!(entries(&setup, "b01", &["write", "modify"], 0).is_empty());
}

#[test]
fn a_write_is_there_in_its_place_while_its_job_still_waits() {
    let setup = with_journal();
    let (mut waiter, mut other, board) = (setup.client(), setup.client(), setup.board(0));
    let mut job = Job::new(&board);
    job.write(2, 5).and_then(|_| job.wait_until(1, Condition::Equals(77), Duration::from_secs(60))).unwrap();
    job.write(2, 7).unwrap();
    waiter.submit(&job).unwrap();
    entries(&setup, "b00 2", &["write"], 1);
    other.write(&board, 2, 6).and_then(|_| other.write(&board, 1, 77)).unwrap();
    waiter.wait(None).unwrap().into_result().unwrap();

    let told: Vec<_> =
        entries(&setup, "b00 2", &["write"], 3).iter().map(|it| json!([it["value"], it["before"]])).collect();
    assert_eq!(Value::from(told), json!([[5, null], [6, 5], [7, 6]]));
}

#[test]
fn the_writes_of_two_clients_are_in_the_order_in_which_the_board_ran_them() {
    let setup = with_journal();
    let board = setup.board(0);
    // Each add tells the value before it. A job has several packets, between which the other client's come.
    let mut job = Job::new(&board);
    for _ in 0..500 {
        job.modify(2, Change::Add(1)).unwrap();
    }
    let mut clients = [setup.client(), setup.client()];
    clients[0].write(&board, 2, 0).unwrap();
    for _ in 0..5 {
        for client in &mut clients {
            client.submit(&job).unwrap();
        }
    }
    let before: Vec<_> =
        entries(&setup, "", &["modify"], 5000).iter().map(|it| it["before"].as_u64().unwrap()).collect();
    assert!(before.into_iter().eq(0..5000));
}

#[test]
fn plans_and_resets_are_there_and_users_text_stays_text() {
    let setup = with_journal();
    setup.write_file(
        "plan.toml",
        format!(
            "variables = {{ gain = 1, level = 2 }}\n{}\n[[board]]\nmatch = 'b01'\nvariables = {{ level = 3 }}",
            plan("{ write = 'ctrl.gain', value = 'gain' }, { write = 'scratch[0]', value = 'level' }")
        ),
    );
    setup.run("configure plan.toml --set gain=5").success();
    let note = entries(&setup, "", &["note"], 1)[0]["detail"].to_string();
    assert!(note.contains("plan.toml (CRC-32 "), "{note}");
    assert!(note.contains(" --set gain=5, on 2 boards; for all: level = 2; for b01: level = 3"), "{note}");

    // Each board was fresh when the plan began.
    entries(&setup, "", &["reset"], 2);
    setup.rack.with(|rack| rack.reset(1));
    let _ = setup.client().read(&setup.board(1), 0);
    assert_eq!(entries(&setup, "", &["reset"], 3)[2]["board"], "b01");

    let text = "=1+1'); DROP TABLE entries; --\x1b[2J\nsecond line";
    let mut gateway = setup.client();
    gateway.note([&setup.board(0)], text);
    gateway.read(&setup.board(0), 0).unwrap();
    assert_eq!(entries(&setup, "", &["note"], 2)[1]["detail"], text);
    for form in ["", "--csv"] {
        let out = setup.run(&format!("journal {form}")).success();
        assert!(!out.contains('\x1b') && !out.contains("\nsecond") && !out.contains(",=1+1"), "{out}");
    }
}

#[test]
fn a_kill_at_any_moment_leaves_it_readable_and_says_that_something_may_be_missing() {
    let mut setup = with_journal();
    let mut job = Job::new(&setup.board(0));
    (0..20).for_each(|value| _ = job.write(1, value).unwrap());
    for round in 1..=5 {
        let mut gateway = setup.client();
        entries(&setup, "", &["start"], round);
        (0..150 * round).for_each(|_| _ = gateway.run(&job).unwrap());
        setup.daemon.child.signal(Signal::KILL);
        setup.daemon.child.wait(Duration::from_secs(20)).unwrap();
        setup.run("journal --file journal.sqlite").success();
        setup.daemon.restart(&setup.options);
    }
    assert_eq!(entries(&setup, "", &["gap"], 5).len(), 5);
}

#[test]
fn a_damaged_or_later_journal_is_named_and_left_as_it_is() {
    let mut setup = with_journal();
    entries(&setup, "", &["start"], 1);
    setup.reconfigure("");
    let good = std::fs::read(setup.path("journal.sqlite")).unwrap();
    let (mut later, mut damaged) = (good.clone(), good);
    later[63] = 9;
    damaged[100..].fill(0x55);
    for (bytes, words) in
        [(later, "later release"), (damaged, "damaged"), (b"no database at all".repeat(99), "damaged")]
    {
        setup.write_file("journal.sqlite", &bytes);
        let before = setup.daemon.log().matches(words).count();
        setup.reconfigure("journal = 'journal.sqlite'");
        setup.client().write(&setup.board(0), 1, 1).unwrap();
        eventually("it is named", || setup.daemon.log().matches(words).count() > before);
        setup.run("journal").fails(1, &["journal.sqlite", words]);
        setup.reconfigure("");
        assert!(std::fs::read(setup.path("journal.sqlite")).unwrap() == bytes);
    }
}

#[test]
fn a_full_disk_holds_up_no_board_and_the_gap_is_counted() {
    let setup = with_journal();
    entries(&setup, "", &["start"], 1);
    let limit_files = |size: &str| {
        let arguments = ["--pid", &setup.daemon.child.id().to_string(), &format!("--fsize={size}:")];
        Ran::of(Command::new("prlimit").args(arguments)).success();
    };
    let mut gateway = setup.client();
    gateway.read(&setup.board(0), 0).unwrap();
    entries(&setup, "", &["reset"], 1);
    // The log still has room, and the journal has none.
    limit_files("8192");
    (0..500).for_each(|value| gateway.write(&setup.board(0), 1, value).map(drop).unwrap());
    setup.expect_log("is not being written");
    limit_files("unlimited");
    gateway.write(&setup.board(0), 1, 500).unwrap();
    eventually("each write is there or counted", || {
        let all = entries(&setup, "", &["write", "gap"], 1);
        all.iter().any(|it| it["kind"] == "gap")
            && all.iter().map(|it| it["count"].as_u64().unwrap()).sum::<u64>() == 501
    });
}

#[test]
fn the_oldest_entries_go_at_the_bound() {
    let mut setup = with_journal();
    setup.reconfigure("journal = 'journal.sqlite'\njournal_mib = 1");
    let mut gateway = setup.client();
    for round in 0..60 {
        let mut job = Job::new(&setup.board(0));
        (0..1000).for_each(|index| _ = job.write(1, 1000 * round + index).unwrap());
        gateway.run(&job).unwrap();
        std::thread::sleep(Duration::from_millis(20));
    }
    setup.reconfigure("");
    let kept = entries(&setup, "--file journal.sqlite", &["write"], 1);
    assert!(kept[0]["value"].as_u64() > Some(0) && kept.last().unwrap()["value"] == 59_999);
    assert!(std::fs::metadata(setup.path("journal.sqlite")).unwrap().len() < 3 << 20);
}

#[test]
fn reading_a_chip_leaves_no_entry_and_writing_it_does() {
    let registers = "[device.sfp]\nkind = 'opencores-i2c'\nmaster = 'i2c'\naddress = 0x51\nprescale = 1
        registers.limit = { address = 4, kind = 'setting' }";
    let mut rig = Described::start(&format!("<node id='word' address='0'/>{MASTERS}"), registers, &[]);
    rig.setup.reconfigure("journal = 'journal.sqlite'");
    for command in ["read b0 sfp.limit", "monitor b0 sfp --count 1", "snapshot b0 --output s.csv", "write b0 word 1"] {
        rig.run(command).success();
    }
    assert_eq!(entries(&rig.setup, "", &["write"], 1)[0]["register"], "word");
    rig.run("write b0 sfp.limit 0x77").success();
    eventually("it is there", || entries(&rig.setup, "", &["write"], 1).iter().any(|entry| entry["value"] == 0x77));
}

#[test]
fn a_follower_misses_nothing_of_a_journal_that_is_begun_anew() {
    let mut setup = with_journal();
    let _follower = setup.spawn("follow", &mut setup.command("journal --follow --json"));
    let is_told = |setup: &Setup, value: u32| setup.read_file("follow.out").contains(&format!("\"value\":{value},"));
    for value in 0..20 {
        setup.client().write(&setup.board(0), 1, value).unwrap();
    }
    eventually("it follows", || setup.client().write(&setup.board(0), 1, 100).is_ok() && is_told(&setup, 100));
    setup.daemon.child.signal(Signal::TERM);
    setup.daemon.child.wait(Duration::from_secs(20)).unwrap();
    for file in ["journal.sqlite", "journal.sqlite-wal", "journal.sqlite-shm"] {
        let _ = std::fs::remove_file(setup.path(file));
    }
    setup.daemon.restart(&setup.options);
    setup.client().write(&setup.board(0), 1, 200).unwrap();
    eventually("it follows the new one", || is_told(&setup, 200));
}

#[test]
fn a_follower_of_two_hosts_waits_for_the_one_that_is_down_at_the_start() {
    let (up, mut down) = (with_journal(), with_journal());
    down.daemon.child.signal(Signal::TERM);
    down.daemon.child.wait(Duration::from_secs(20)).unwrap();
    write_connections(&up, [&up, &down].into_iter().map(|setup| setup.via(&setup.uri(0))));
    let _follower = up.spawn("follow", &mut up.command("journal * --follow --json --connections connections.xml"));
    let is_told = |value: u32| up.read_file("follow.out").contains(&format!("\"value\":{value},"));
    eventually("it names the one that is down", || up.read_file("follow.err").contains(&down.daemon.hub.to_string()));
    up.client().write(&up.board(0), 1, 100).unwrap();
    eventually("it follows the other", || is_told(100));

    down.daemon.restart(&down.options);
    down.client().write(&down.board(0), 1, 200).unwrap();
    eventually("it follows both", || is_told(200));
}

#[test]
fn writes_that_the_board_never_confirms_are_in_the_order_in_which_they_were_sent() {
    let options = Options { config: "journal = 'journal.sqlite'".into(), ..Link::Loopback.options() };
    let setup =
        options.start_with(|first| Rack::default().with_datagrams(first, 1, || LiteEth::new(Default::default())));
    let board = Board::new(&format!("litex://{}", setup.address(0))).unwrap();
    write_connections(&setup, [board.name().to_owned()].into_iter());
    let (mut waiter, mut other) = (setup.client(), setup.client());
    let mut job = Job::new(&board);
    job.write(8, 5).and_then(|_| job.wait_until(4, Condition::Equals(77), Duration::from_secs(60))).unwrap();
    job.write(8, 7).unwrap();
    waiter.submit(&job).unwrap();
    eventually("it has begun", || other.read(&board, 8).unwrap() == 5);
    other.write(&board, 8, 6).and_then(|_| other.write(&board, 4, 77)).unwrap();
    waiter.wait(None).unwrap().into_result().unwrap();

    let values: Vec<_> = entries(&setup, "b00 8", &["write"], 3).iter().map(|it| it["value"].clone()).collect();
    assert_eq!(values, [5, 6, 7]);
}
