//! A LiteX register is one value, whatever the width of the CSR bus.

use std::net::SocketAddr;
use std::time::Duration;

use crateway::{Board, Cause, Change, Condition, Job, Outcome, Table};
use crateway_emulator::bus::Slave;
use serde_json::json;

use crate::libraries::{assert_passes_silently, compile, python};
use crate::plans::configure;
use crate::setup::*;

/// With one register, `key`, at address 0x100.
fn soc(bits: u32, words: u32, more: &str) -> String {
    let constants = format!("constant,config_csr_data_width,{bits},,\nconstant,config_bus_address_width,32,,");
    format!("csr_register,key,0x100,{words},rw\n{constants}\n{more}")
}

fn start() -> (Setup, SocketAddr, String) {
    let (setup, front) = crate::fronts::start("litex", "");
    setup.copy_inputs();
    let uri = format!("litex://{}", setup.first);
    (setup, front, uri)
}

fn words_at(setup: &Setup, address: u32, count: u32) -> Vec<u32> {
    // Writes are posted. The reply to a read shows that they have arrived.
    setup.run(&format!("read litex://{} 0", setup.first)).success();
    (0..count).map(|word| setup.peek(0, address / 4 + word)).collect()
}

#[test]
fn commands_and_litexs_own_client_read_what_the_other_wrote() {
    let (setup, front, uri) = start();
    setup.write_file("16.csv", soc(16, 3, ""));
    setup.write_file("160.csv", soc(8, 20, ""));
    for (table, name, ours, theirs) in [
        ("csr-8-bit.csv", "pulser_period", "0x000000c8", "0x0000abcd"),
        ("csr-8-bit.csv", "ctrl_scratch", "0x12345678", "0x9abcdef0"),
        ("csr-64-bit-register.csv", "dma_base", "0x40000000", "0xfedcba9876543210"),
        ("16.csv", "key", "0x111122223333", "0x00000001"),
        ("160.csv", "key", "0x8102030405060708090a0b0c0d0e0f1011121314", "0x1000000000000000000000007"),
    ] {
        let litex = |value: &[&str]| {
            let mut client = peer("litex_registers.py")?;
            client.current_dir(setup.path("")).args([&front.ip().to_string(), &front.port().to_string(), table, name]);
            Some(Ran::of(client.args(value)).success())
        };
        let run = |command: &str, rest: &str| setup.run(&format!("{command} {uri} {name} {rest} --table {table}"));
        run("write", ours).success();
        let Some(read) = litex(&[]) else { return };
        assert_eq!(read.trim(), ours);
        litex(&[theirs]);
        assert_eq!(run("read", "").success().trim(), theirs);
        run("check", &format!("--equals {theirs}")).success();
        run("check", &format!("--equals {ours}")).fails(1, &["expected"]);
    }
    assert_eq!(setup.rack.with(|rack| rack.provocations()), 0);
}

#[test]
fn plans_write_verify_check_and_report_whole_values() {
    let (setup, _, uri) = start();
    setup.write_file("period.csv", "register,value\npulser_period,-2");
    setup.write_file("one.txt", "200");
    let run = |table: &str, steps: &str| {
        configure(&setup, &format!("table = '{table}'\n[[stage]]\nboards = '{uri}'\nsteps = [{steps}]"))
    };
    let steps = "{ write = 'pulser_period', value = 200, verify = true }, { check = 'pulser_period', below = 201 },
                 { read = 'pulser_period', count = 2, as = 'words' }, { apply = 'period.csv', verify = true },
                 { read = 'pulser_period' }";
    let board = &run("csr-8-bit.csv", steps).json()["boards"][&uri];
    assert_eq!(
        (&board["outcome"], &board["values"]),
        (&json!("done"), &json!({ "words": [0, 200], "pulser_period": 0xfffe }))
    );
    let steps =
        "{ write = 'dma_base', value = 0xf000000000000001 }, { check = 'dma_base', equals = 0xf000000000000001 },
                 { wait = 'dma_base', above = 5 }, { read = 'dma_base' }";
    let ran = run("csr-64-bit-register.csv", steps);
    assert_eq!(ran.json()["boards"][&uri]["values"]["dma_base"], 0xf000_0000_0000_0001_u64, "{ran:?}");
    run("csr-64-bit-register.csv", "{ check = 'dma_base', equals = 1 }").fails(1, &["mismatch"]);
    run("csr-8-bit.csv", "{ write = 'pulser_period', value = 0x10000 }").fails(2, &["16 bits"]);
    run("csr-8-bit.csv", "{ write = 'ctrl_reset', value = 256 }").fails(2, &["8 bits"]);
    run("csr-8-bit.csv", "{ load = 'pulser_period', file = 'one.txt' }").fails(2, &["several words"]);
}

#[test]
fn a_job_tests_and_waits_on_all_words_across_packets() {
    let (setup, _, uri) = start();
    setup.write_file("soc.csv", soc(8, 6, ""));
    let board = Board::new(&uri).unwrap().with_table(Table::load(setup.path("soc.csv")).unwrap());
    let mut gateway = setup.client();
    let mut job = Job::new(&board);
    job.write("key", 0x0100).and_then(|_| job.test("key", Condition::Equals(0x100))).unwrap();
    assert_eq!(gateway.run(&job).unwrap().outcome(), Outcome::Done, "the test confirms the write");

    setup.rack.with(|rack| rack.bus(0).overlay(0x100 / 4 + 5, 1, Slave::Counter(0)));
    let mut job = Job::new(&board);
    let wait = job.wait_until("key", Condition::Above(0x106), Duration::from_secs(9)).unwrap();
    assert_eq!(gateway.run(&job).unwrap().into_result().unwrap().tries(wait), 8);

    gateway.write_u64(&board, "key", 1 << 40).unwrap();
    for (condition, holds) in [(Condition::Below(u32::MAX), false), (Condition::Above(u32::MAX), true)] {
        let mut job = Job::new(&board);
        job.test("key", condition).unwrap();
        assert_eq!(gateway.run(&job).unwrap().outcome().is_success(), holds, "{condition:?}");
    }
    assert_eq!(verdict(gateway.read(&board, "key")), (Outcome::Failed, Cause::TooWide));
    assert!(job.emulate_modify(true).modify("key", Change::Add(1)).is_err());
}

#[test]
fn a_wide_register_that_clears_on_read_is_monitored_whole() {
    let (setup, _, uri) = start();
    setup.write_file("soc.csv", soc(8, 3, ""));
    setup.write_file("soc.registers.toml", "register = [{ match = 'key', kind = 'clears-on-read' }]");
    setup.run(&format!("write {uri} key 0x010203 --table soc.csv")).success();
    let log = setup.run(&format!("monitor {uri} key --count 1 --every 5s --table soc.csv")).success();
    assert!(log.contains(&format!(",key,{},", 0x01_0203)), "{log}");
}

#[test]
fn the_order_of_words_is_the_files_and_is_never_assumed_where_it_is_in_doubt() {
    let (setup, _, uri) = start();
    setup.write_file("soc.csv", soc(8, 3, "constant,config_csr_ordering_little,None,,"));
    setup.run(&format!("write {uri} key 0x010203 --table soc.csv")).success();
    assert_eq!(words_at(&setup, 0x100, 3), [3, 2, 1]);
    for table in ["csr_register,key,0x100,3,rw".to_owned(), soc(8, 3, "constant,config_csr_alignment,64,,")] {
        setup.write_file("soc.csv", table);
        setup.run(&format!("write {uri} key 1 --table soc.csv")).fails(2, &["config_csr_data_width"]);
        setup.run(&format!("write {uri} key 1 2 3 --table soc.csv")).success();
    }
}

#[test]
fn json_tables_bases_and_high_memory_work() {
    let (setup, _, uri) = start();
    for (table, name, address) in [
        ("csr.json", "ctrl_scratch", 4),
        ("csr-high-memory.csv", "ctrl_scratch", 0xf000_0004),
        ("csr-8-bit.csv", "identifier_mem[2]", 0x8200_1008),
    ] {
        setup.run(&format!("write {uri} {name} 77 --table {table}")).success();
        assert_eq!(words_at(&setup, address, 1), [77], "{table}");
        setup.run(&format!("table check {table}")).success();
    }
    assert!(setup.run("table dump csr-high-memory.csv").success().contains("main_ram\t0x100000000\t"));
    setup.run(&format!("write {uri} main_ram 1 --table csr-high-memory.csv")).fails(2, &["0x100000000"]);
}

#[test]
fn the_libraries_take_whole_values_and_python_passes_over_an_entry_that_cannot_be_served() {
    let (setup, _, uri) = start();
    setup.write_file("soc.csv", soc(32, 5, ""));
    let entry = |id, uri| format!("<connection id='{id}' uri='{uri}' address_table='file://soc.csv'/>");
    let entries = entry("good", uri.as_str()) + &entry("pcie", "ipbuspcie-2.0:///dev/a,/dev/b");
    setup.write_file("connections.xml", format!("<connections>{entries}</connections>"));
    let cpp = compile(&setup, ["c++", "-std=c++17"], "gateway/cli/tests/programs/wide.cpp");
    for mut program in cpp.into_iter().chain(python(&setup, "gateway/cli/tests/programs/wide.py")) {
        assert_passes_silently(program.arg(&uri));
    }
}

#[test]
fn a_joined_soc_has_its_own_csr_width_and_a_page_may_be_larger_than_the_default() {
    let (setup, _, uri) = start();
    setup.rack.with(|rack| rack.bus(0).add_ram(0x2000_0800 / 4, 4));
    setup.run(&format!("write {uri} aux_pwm_period 0x0a0b0c0d --table csr-joined-8-bit.csv")).success();
    assert_eq!(words_at(&setup, 0x2000_0800, 4), [0x0a, 0x0b, 0x0c, 0x0d]);
    setup
        .rack
        .with(|rack| rack.bus(0).overlay(0x1000 / 4, 1024, crateway_emulator::bus::Slave::Ram((0..1024).collect())));
    let read = setup.run(&format!("read {uri} wave_mem --count 1024 --table csr-large-page.csv")).success();
    assert_eq!((read.lines().count(), read.lines().last()), (1024, Some("0x000003ff")));
}
