//! `read`, `write`, `status` and `serve`, as a user meets them.

use crate::setup::*;

pub const TABLE: &str = r#"<node>
  <node id="ctrl" address="0x1">
    <node id="reset" mask="0x1"/>
    <node id="gain" mask="0x50"/>
  </node>
  <node id="secret" address="0x2" permission="w"/>
  <node id="half" address="0x3" mask="0xff" permission="w"/>
  <node id="broken" address="0x400"/>
  <node id="io" address="0x1000">
    <node id="counter" address="0">
      <node id="low" mask="0xffff"/>
      <node id="high" mask="0xffff0000"/>
    </node>
    <node id="fifo" address="1" mode="port" size="1024"/>
    <node id="level" address="2" permission="r"/>
  </node>
  <node id="scratch" address="0x100" mode="block" size="256"/>
  <node id="ram" address="0x10000" mode="block" size="0x100000"/>
</node>"#;

#[test]
fn words_blocks_and_fifos_by_address() {
    let setup = Link::Loopback.start();
    let run = |command: &str, rest: &str| setup.run(&format!("{command} {} {rest}", setup.uri(0)));
    assert_eq!(run("write", "0x10 1 0xff 010").success(), "");
    assert_eq!(run("read", "17 --count 2").success(), "0x000000ff\n0x0000000a\n");
    run("write", "0x1001 5 6 --fifo").success();
    let emptied = run("read", "0x1001 --fifo --count 3");
    emptied.fails(1, &["bus error", "0x00001001"]);
    assert_eq!(emptied.out, "0x00000005\n0x00000006\n");
    assert_eq!(run("read", "3 --config-space").success(), format!("{:#010x}\n", setup.address(0).ip().to_bits()));
    run("write", "3 1 --config-space").success();
    assert_eq!(setup.peek(0, 3), 0);
    assert!(setup.run("status").success().contains(&setup.uri(0)));
    assert_eq!(setup.run("status --json").json()["boards"][0]["counters"]["jobs_failed"], 1);
}

#[test]
fn names_follow_uhals_rules() {
    let setup = Link::Loopback.start();
    setup.write_file("top.xml", TABLE);
    let run = |command: &str, rest: &str| setup.run(&format!("{command} --table top.xml {} {rest}", setup.uri(0)));
    setup.poke(0, 1, 0xff00);
    run("write", "ctrl.gain 5").success();
    assert_eq!((setup.peek(0, 1), run("read", "ctrl.gain").success().as_str()), (0xff50, "0x00000005\n"));
    run("write", "io.fifo 1 2 3").success();
    run("write", "scratch[254] 8 9").success();
    assert_eq!(setup.peek(0, 0x1ff), 9);
    setup.poke(0, 0x1000, 0x0002_0001);
    let group = "0x00020001 io.counter\n0x00000001 io.counter.low\n0x00000002 io.counter.high\n0x00000003 io.level\n";
    assert_eq!(run("read", "io").success(), group);
    assert_eq!(
        (setup.peek(0, 0x1000), setup.peek(0, 0x1002)),
        (0x0002_0002, 3),
        "one read of the counter, none of the port"
    );

    let packets = setup.counter("packets");
    for (command, rest, cause) in [
        ("write", "ctrl.gain 2", "does not fit"),
        ("write", "ctrl.reset 1 1", "single register"),
        ("write", "io.level 1", "read-only"),
        ("write", "half 1", "write-only field"),
        ("read", "secret", "write-only"),
        ("read", "scratch --count 257", "holds 256 words"),
        ("read", "scratch[255] --count 2", "past the end"),
        ("read", "ctrl.rest", "did you mean \"ctrl.reset\""),
        ("read", "0x100000000", "address space"),
        ("read", "0 --count 4000000000", "at most"),
        ("write", "0 0x100000000", "32 bits"),
    ] {
        run(command, rest).fails(2, &[cause]);
    }
    assert_eq!(setup.counter("packets"), packets);
}

#[test]
fn exit_statuses_tell_not_run_from_unknown() {
    let setup = Link::Loopback.start();
    setup.run(&format!("write {} 1 1", setup.uri(9))).fails(1, &["not run", "does not answer"]);
    setup.run(&format!("read {} 1", setup.uri(0))).success();
    setup.rack.with(|rack| rack.bus(0).is_held = true);
    setup.run(&format!("write {} 1 1 --timeout 200ms", setup.uri(0))).fails(3, &["unknown"]);
    setup.run("read board7 1").fails(2, &["--connections"]);
    setup.run(&format!("read {} 1 --socket nowhere", setup.uri(0))).fails(1, &["no gateway is running at nowhere"]);
}

#[test]
fn a_command_embeds_a_gateway_unless_another_hub_is_running() {
    if !has_root() {
        return;
    }
    let setup = Link::Socket.start();
    let read = || Ran::of(&mut crateway(setup.daemon.folder.path(), &format!("read {} 0x1003", setup.uri(0))));
    let embedded = read();
    assert!(embedded.err.contains("embeds"), "{embedded:?}");
    assert_eq!(embedded.success(), "0x1badcafe\n");
    let _hub = std::net::TcpListener::bind("127.0.0.1:10203").unwrap();
    read().fails(2, &[&format!("chtcp-2.0://127.0.0.1:10203?target={}", setup.address(0))]);
}

#[test]
fn serve_names_what_is_wrong_with_its_settings() {
    let setup = Link::Loopback.start();
    for (config, words) in [
        ("workers = 1\nworker = 2", &["bad.toml:2", "worker"][..]),
        ("[[board]]\nmatch = 'crate1'", &["bad.toml:2", "crate1"]),
        ("[[board]]\nmatch = '127.0.0.1'\nwindow = 0", &["bad.toml:3", "between 1 and 64"]),
        ("[[board]]\nmatch = '127.0.0.1'\ntimeout = '5'", &["bad.toml:3", "unit"]),
        ("workers = 0", &["workers"]),
        ("cpus = [1000]", &["CPU 1000"]),
        ("link = 'xdp'", &["needs an interface"]),
    ] {
        setup.write_file("bad.toml", config);
        setup.run("serve --config bad.toml").fails(2, words);
    }
    setup.run("serve --listen 127.0.0.1:0").fails(1, &["another gateway is using it"]);
    setup.run(&format!("serve --socket other.sock --listen {}", setup.daemon.hub)).fails(1, &["cannot listen"]);
    setup.run("serve --socket other.sock --listen 127.0.0.1:0 --interface nonesuch").fails(2, &["nonesuch"]);
    setup.client().read(&setup.board(0), 0).unwrap();
}

#[test]
fn a_failed_check_of_a_field_says_what_it_read_and_expected() {
    let setup = Link::Loopback.start();
    setup.write_file("top.xml", "<node><node id='mode' address='1' mask='0xf00'/></node>");
    setup.poke(0, 1, 0xa04ff);
    setup.run(&format!("check {} mode --equals 9 --table top.xml", setup.uri(0))).fails(1, &["read 4, expected 9"]);
    setup.run(&format!("check {} 1 --below 2", setup.uri(0))).fails(1, &["read 0x000a04ff, expected below 0x00000002"]);
    let plan = format!(
        "table = 'top.xml'\n[[stage]]\nboards = '{}'\nsteps = [{{ check = 'mode', equals = 9 }}]",
        setup.uri(0)
    );
    crate::plans::configure(&setup, &plan).fails(1, &["read 4, expected 9"]);
}

#[test]
fn two_signals_at_once_lose_no_word_of_a_fifo() {
    use crateway_emulator::bus::map::COUNTER;
    use crateway_emulator::rack::Faults;
    let faults = Faults { delay: std::time::Duration::from_millis(5), ..Faults::default() };
    let setup = Options { faults, ..Link::Loopback.options() }.start();
    let mut command = setup.command(&format!("read {} {COUNTER} --fifo --count 8000000", setup.uri(0)));
    let mut reader = setup.spawn("read", &mut command);
    eventually("words are consumed", || setup.peek(0, COUNTER) > 10_000);
    for _ in 0..2 {
        reader.signal(rustix::process::Signal::INT);
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    assert_eq!(reader.wait(std::time::Duration::from_secs(20)).unwrap().code(), Some(1));
    assert_eq!(setup.read_file("read.out").lines().count(), setup.peek(0, COUNTER) as usize);
}

#[test]
fn emulate_gives_boards_to_try_commands_on() {
    let setup = Link::Loopback.start();
    setup.write_file("top.xml", TABLE);
    let mut emulate = setup.command("emulate --table top.xml");
    let (_boards, ready) = crateway_rig::process::Child::spawn_ready(&mut emulate).unwrap();
    let board = format!("ipbusudp-2.0://{}", address_in(&ready, "first"));
    setup.run(&format!("write {board} ctrl.reset 1 --table top.xml")).success();
    assert_eq!(setup.run(&format!("read {board} 1")).success(), "0x00000001\n");
    setup.run("emulate --protocol e2bus").fails(2, &["--interface"]);
}

#[test]
fn utf_16_without_a_mark_is_refused_by_name() {
    let setup = Link::Loopback.start();
    let unmarked: Vec<u8> = TABLE.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (file, command) in [
        ("top.xml", "table dump"),
        ("csr.csv", "table dump"),
        ("boards.xml", "table devices"),
        ("plan.toml", "configure"),
    ] {
        setup.write_file(file, &unmarked);
        setup.run(&format!("{command} {file}")).fails(2, &[&format!("{file}:1:"), "UTF-16 without a byte order mark"]);
    }
}
