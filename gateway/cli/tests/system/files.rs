//! Users' files in `load` and `apply` steps, as firmware tools and spreadsheets save them.

use std::time::Instant;

use crateway_emulator::bus::map;
use serde_json::json;

use crate::plans::{configure, plan, write_connections};
use crate::setup::*;

const UNTOUCHED: u32 = 0x5a5a;
const TABLE: &str = "<node>
<node id='a' address='1'/> <node id='b' address='2'/>
<node id='trim' address='3'><node id='offset' mask='0xf0'/></node>
<node id='pair' address='4'><node id='x' address='0'/><node id='y' address='1'/></node>
<node id='fifo' address='0x1001' mode='port'/>
<node id='ram' address='0x10000' mode='block' size='64'/>
</node>";

/// One board, called `b1`.
fn start() -> Setup {
    let setup = Link::Loopback.start();
    setup.copy_inputs();
    setup.write_file("top.xml", TABLE);
    let entry = format!("<connection id='b1' uri='{}' address_table='file://top.xml'/>", setup.uri(0));
    setup.write_file("connections.xml", format!("<connections>{entry}</connections>"));
    setup
}

fn load(setup: &Setup, keys: &str) -> Ran {
    (0..16).for_each(|word| setup.poke(0, map::RAM + word, UNTOUCHED));
    configure(setup, &plan(&format!("{{ load = 'ram', verify = true, {keys} }}")))
}

#[track_caller]
fn assert_loads(setup: &Setup, keys: &str, words: &[u32]) -> String {
    let ran = load(setup, keys);
    assert_eq!(ran.code, 0, "{keys}: {ran:#?}");
    let found: Vec<_> = (0..=words.len() as u32).map(|word| setup.peek(0, map::RAM + word)).collect();
    assert_eq!(found, [words, &[UNTOUCHED]].concat(), "{keys}");
    ran.err
}

fn apply(setup: &Setup, file: &str) -> Ran {
    configure(setup, &plan(&format!("{{ apply = '{file}' }}")))
}

#[test]
fn what_firmware_tools_write_gives_the_right_words() {
    let setup = start();
    for (keys, words) in [
        ("file = 'binary-digits.mif', radix = 2", &[0, 1, 2, 3, 14, 15][..]),
        ("file = 'hex-digits.mem', radix = 16", &[0, 8, 16, 24, 32, 40]),
        ("file = 'radix-line.coe'", &[16, 32, 64]),
        ("file = 'gains.coe'", &[16, 47, 64]),
        ("file = 'gains-intel.mif'", &[16, 47, 64]),
        ("file = 'gains-readmemh.hex', radix = 16", &[16, 47, 64]),
        ("file = 'slashes.dat'", &[16, 47, 64]),
        ("file = 'signed.dat'", &[12, -3i32 as u32, 7]),
    ] {
        assert_eq!(assert_loads(&setup, keys, words), "", "{keys}");
    }
}

#[test]
fn a_file_that_could_give_wrong_words_is_refused_with_its_line_before_any_packet() {
    let setup = start();
    for (keys, words) in [
        ("file = 'spreadsheet-error.txt'", ["spreadsheet-error.txt:2", "#N/A"]),
        ("file = 'empty-cell.csv'", ["empty-cell.csv:3", "empty"]),
        ("file = 'nan-first.txt'", ["nan-first.txt:1", "nan"]),
        ("file = 'address-and-value.csv'", ["address-and-value.csv:1", "several columns"]),
        ("file = 'binary-digits.mif'", ["binary-digits.mif:1", "radix"]),
        ("file = 'hex-digits.mem'", ["hex-digits.mem:1", "radix"]),
        ("file = 'gains-readmemh.hex'", ["gains-readmemh.hex:4", "radix"]),
        ("file = 'gains.coe', radix = 10", ["gains.coe:2", "declares radix 16"]),
        ("file = 'slashes.dat', radix = 3", ["plan.toml:6", "2, 8, 10 or 16"]),
    ] {
        load(&setup, keys).fails(2, &words);
    }
    apply(&setup, "thousands-beside-note.csv").fails(2, &["thousands-beside-note.csv:2", "ambiguous"]);
    apply(&setup, "error-in-first-cell.csv").fails(2, &["error-in-first-cell.csv:2", "#REF!"]);
    assert!(setup.daemon.status().boards.is_empty());
}

#[test]
fn addresses_in_a_file_leave_the_words_between_them_alone() {
    let setup = start();
    setup.write_file("sparse.mem", "@4 0a 0b\n@1 ff");
    assert_loads(&setup, "file = 'sparse.mem', radix = 16", &[UNTOUCHED, 255, UNTOUCHED, UNTOUCHED, 10, 11]);
    for (place, first) in [("'ram[8]'", map::RAM + 8), ("0x20", 0x20)] {
        configure(&setup, &plan(&format!("{{ load = {place}, file = 'sparse.mem', radix = 16 }}"))).success();
        assert_eq!([1, 4, 5].map(|word| setup.peek(0, first + word)), [255, 10, 11]);
    }
    configure(&setup, &plan("{ load = 'fifo', file = 'sparse.mem', radix = 16 }")).fails(2, &["@ addresses"]);
    configure(&setup, &plan("{ load = 'ram[60]', file = 'sparse.mem', radix = 16 }")).fails(2, &["past the end"]);
}

#[test]
fn a_negative_number_takes_the_width_of_its_field() {
    let setup = start();
    setup.write_file("one.txt", "-3");
    configure(&setup, &plan("{ load = 'trim.offset', file = 'one.txt', verify = true }")).success();
    assert_eq!(setup.peek(0, 3), 0xd0);
    setup.write_file("signed.csv", "register,value\ntrim.offset,-8\na,-2");
    apply(&setup, "signed.csv").success();
    assert_eq!([3, 1].map(|address| setup.peek(0, address)), [0x80, -2i32 as u32]);
    setup.write_file("signed.csv", "register,value\ntrim.offset,-9");
    apply(&setup, "signed.csv").fails(2, &["signed.csv:2", "4 bits"]);
}

#[test]
fn what_is_allowed_and_may_be_a_mistake_gets_a_warning() {
    let setup = start();
    setup.write_file("padded.txt", "08\n10");
    assert!(assert_loads(&setup, "file = 'padded.txt'", &[8, 10]).contains("padded.txt:1: digits with leading zeros"));
    assert_eq!(assert_loads(&setup, "file = 'padded.txt', radix = 10", &[8, 10]), "");
    apply(&setup, "header-only.csv").fails(0, &["header-only.csv: it has no rows"]);
    configure(&setup, &plan("{ write = 'pair', value = 7 }")).fails(2, &["plan.toml:6", "only gathers"]);
    assert_eq!(configure(&setup, &plan("{ write = 'trim', value = 7 }")).err, "", "its fields are one register");
}

#[test]
fn a_note_may_have_two_lines() {
    let setup = start();
    apply(&setup, "note-of-two-lines.csv").success();
    assert_eq!(setup.peek(0, 1), 5);
}

#[test]
fn a_clockbuilder_export_is_written_with_its_pause() {
    let setup = start();
    let writes = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    let seen = writes.clone();
    setup.drop_when(move |direction, packet| {
        if direction == crateway_emulator::rack::Direction::ToBoard && is_control(packet) && packet.len() > 12 {
            seen.lock().unwrap().push((Instant::now(), (packet.len() - 4) / 12));
        }
        false
    });
    apply(&setup, "clock-registers.txt").success();
    assert_eq!([0xb24, 0xb25, 0x16, 0x17].map(|address| setup.peek(0, address)), [0xc0, 0, 3, 0x1c]);
    let writes = writes.lock().unwrap();
    assert_eq!(writes.iter().map(|packet| packet.1).collect::<Vec<_>>(), [2, 2]);
    assert!((writes[1].0 - writes[0].0).as_millis() >= 300);
}

#[test]
fn a_dry_run_says_how_each_file_was_understood() {
    let setup = start();
    setup.write_file("long.txt", "Pedestals\n1\n2\n3\n4\n5\n6\n7");
    setup.write_file("plan.toml", plan("{ load = 'ram', file = 'gains.coe' }, { load = 'ram', file = 'long.txt' }"));
    let text = setup.run("configure plan.toml --dry-run").success();
    assert!(
        text.contains("gains.coe: Xilinx .coe, radix 16, 3 words\n    first: 0x10 (16), 0x2f (47), 0x40 (64)"),
        "{text}"
    );
    let long = json!({
        "file": "long.txt", "format": "column of numbers", "radix": 10, "title": ["Pedestals"],
        "words": 7, "offsets": [0], "first": [1, 2, 3], "last": [5, 6, 7],
    });
    assert_eq!(setup.run("configure plan.toml --dry-run --json").json()["files"][1], long);
}

#[test]
fn a_plan_finds_its_files_whatever_its_folder_is_called() {
    let setup = Link::Loopback.start();
    write_connections(&setup, [setup.uri(0)].into_iter());
    for folder in ["run 7", "a;b", "$HOME", "x[1]*"] {
        std::fs::create_dir(setup.path(folder)).unwrap();
        for file in ["connections.xml", "top.xml"] {
            std::fs::copy(setup.path(file), setup.path(folder).join(file)).unwrap();
        }
        let text = plan("{ write = 'ctrl.reset', value = 1 }").replace("= 'connections", "= 'file://connections");
        setup.write_file(&format!("{folder}/plan.toml"), format!("table = 'file://to*.xml'\n{text}"));
        Ran::of(setup.command("configure").arg(format!("{folder}/plan.toml"))).success();
    }
}

#[test]
fn xml_follows_its_own_declaration() {
    let setup = Link::Loopback.start();
    let table = |encoding: &str, id: &[u8]| {
        [format!("<?xml version='1.0' encoding='{encoding}'?><node><node id='").as_bytes(), id, b"'/></node>"].concat()
    };
    for bytes in [table("ISO-8859-1", b"\xb5s"), table("UTF-8", "µs".as_bytes()), table("utf-16", "µs".as_bytes())] {
        setup.write_file("top.xml", bytes);
        assert!(setup.run("table dump top.xml").success().contains("\nµs\t"));
    }
}

#[test]
fn a_sys_config_that_controlhub_starts_with_is_taken() {
    let mut setup = Link::Loopback.start();
    let settings = "{max_in_flight, 16}, {device_response_timeout, 16#32}, {tcp_socket_opts, [binary]}";
    setup.write_file("sys.config", format!("[{{controlhub, [{settings}]}}]."));
    setup.reconfigure("controlhub_config = 'sys.config'");
    setup.expect_log("tcp_socket_opts");
    setup.client().read(&setup.board(0), 0).unwrap();
}
