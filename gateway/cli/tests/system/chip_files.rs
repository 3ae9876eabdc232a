//! Chips with habits of their own, and the files that their makers' tools export.

use std::time::Instant;

use crateway::{Change, Chip, ChipSettings};
use serde_json::json;

use crate::described::{Described, MASTERS};

fn start(chip: &str) -> Described {
    let rig =
        Described::start(&format!("{MASTERS}<node id='ram' address='0x100' mode='block' size='16'/>"), "", &[chip]);
    let mut board = rig.boards[0].lock().unwrap();
    board
        .i2c
        .values_mut()
        .flat_map(|master| master.wires.chips.values_mut())
        .for_each(|chip| chip.log = Some(Vec::new()));
    board.spi.values_mut().for_each(|master| master.frames = Some(Vec::new()));
    drop(board);
    rig
}

/// `[device.d]`, on I2C at 0x50 or on SPI at 0.
fn device(bus: &str, keys: &str) -> String {
    let address = if bus == "i2c" { 0x50 } else { 0 };
    format!("[device.d]\nkind = 'opencores-{bus}'\nmaster = '{bus}'\naddress = {address}\nprescale = 1\n{keys}")
}

fn take_chip_writes(rig: &Described) -> Vec<(u32, u8)> {
    let mut board = rig.boards[0].lock().unwrap();
    board.i2c.get_mut(&0x10).unwrap().wires.chips.get_mut(&0x50).unwrap().log.replace(Vec::new()).unwrap()
}

fn take_frames(rig: &Described) -> Vec<u32> {
    let frames = rig.boards[0].lock().unwrap().spi.get_mut(&0x18).unwrap().frames.replace(Vec::new()).unwrap();
    frames.iter().map(|bytes| bytes.iter().fold(0, |frame, &byte| frame << 8 | u32::from(byte))).collect()
}

#[test]
fn a_limit_on_a_wide_sensor_is_refused_for_one_byte_and_fails_for_two() {
    let rig = start("i2c@0x50,width=2");
    rig.set("i2c@0x50[2]", 0x0a50);
    let check = "{ check = '0x02', device = 'd', below = 0x0900 }";
    rig.configure(check, &device("i2c", ""), "").fails(2, &["test.toml:4", "could fail", "value_bytes"]);
    rig.configure(check, &device("i2c", "value_bytes = 2"), "").fails(1, &["read 0x0a50"]);
    let read = rig.configure(
        "{ read = '2', device = 'd', as = 'v' }",
        &device("i2c", "value_bytes = 2\nbytes = 'little'"),
        "--json",
    );
    assert_eq!(read.json()["boards"]["b0"]["values"]["v"], 0x500a);
    assert_eq!(rig.run("i2c b0 i2c --prescale 1 --value-bytes 2 modify 0x50 2 add 0xb0").success(), "0x0a50\n");
    assert_eq!(rig.get("i2c@0x50[2]"), 0x0b00);
}

#[test]
fn a_clock_chips_file_is_written_whole_and_then_verified_but_for_its_strobes() {
    let step = "{ apply = 'clock-strobes.txt', device = 'd', verify = true }";
    let clock = device("i2c", "page_register = 1");
    let all = [(0xb24, 0xc0), (0x540, 1), (0x236, 0x44), (0x514, 1), (0x1c, 1), (0x540, 0), (0xb24, 0xc3)];
    let rig = start("i2c@0x50,page=1,strobe=0x514,strobe=0x1c");
    rig.configure(step, &clock, "").success();
    assert_eq!(take_chip_writes(&rig), all);
    let rig = start("i2c@0x50,page=1,strobe=0x236");
    rig.configure(step, &clock, "").fails(1, &["clock-strobes.txt:6", "d[0x236]"]);
    assert_eq!(take_chip_writes(&rig), all);
}

#[test]
fn an_eeprom_is_awaited_while_it_stores_and_a_write_across_its_pages_is_split() {
    let rig = start("i2c@0x50,busy=50ms,page_bytes=8");
    rig.setup.write_file("rows.csv", "register,value\n1,1\n2,2");
    let steps = "{ write = '0x20', value = 0x5a, device = 'd' }, { wait = '0x20', equals = 0x5a, device = 'd', timeout = '500ms' },
        { apply = 'rows.csv', device = 'd', verify = true }, { write = '6', values = [6, 7, 8], device = 'd', verify = true }";
    rig.configure(steps, &device("i2c", "page_bytes = 8"), "").success();
    assert_eq!(take_chip_writes(&rig), [(0x20, 0x5a), (1, 1), (2, 2), (6, 6), (7, 7), (8, 8)]);
    rig.run("i2c b0 i2c --prescale 1 --page-bytes 8 write 0x50 15 1 2").success();
    assert_eq!(rig.run("i2c b0 i2c --prescale 1 read 0x50 15 --count 2").success(), "0x01\n0x02\n");
    for step in ["write = '0', value = 1", "wait = '0', equals = 1, timeout = '200ms'"] {
        rig.configure(&format!("{{ {step}, device = 'd' }}"), &device("i2c", "").replace("= 80", "= 81"), "")
            .fails(1, &["acknowledge"]);
    }
}

#[test]
fn a_si534x_on_spi_needs_its_framing_and_any_spi_chip_a_clock() {
    let rig = start("spi@0,page=1,framing=si534x");
    rig.run("spi b0 spi write 0 1 2").fails(1, &["prescale"]);
    let step = "{ apply = 'clock-on-spi.txt', device = 'd' }";
    rig.configure(step, &device("spi", "page_register = 1"), "").fails(2, &["framing = \"si534x\""]);
    let framed = device("spi", "page_register = 1\nframing = 'si534x'");
    rig.configure(step, &framed, "").success();
    assert_eq!(take_frames(&rig), [0x0001, 0x4002, 0x0035, 0x4028]);
    rig.configure(
        "{ modify = '0x235', xor = 1, device = 'd' }, { check = '0x235', equals = 0x29, device = 'd' }",
        &framed,
        "",
    )
    .success();
    assert_eq!(take_frames(&rig)[..4], [0x0001, 0x4002, 0x0035, 0x8000]);
}

#[test]
fn a_si5338_needs_the_export_with_masks_and_keeps_the_bits_outside_them() {
    let rig = start("i2c@0x50,page=255");
    rig.configure("{ apply = 'si5338-export.txt', device = 'd' }", &device("i2c", ""), "")
        .fails(2, &["header", "mask"]);
    let rows = "{ 5,0xff,0x00},\n{ 27,0x80,0x80},\n{255,1,0xFF}, // page\n{ 31,0x03,0xFF},\n{255,0,0xFF}";
    // The first is the head that ClockBuilder writes. The last file has lost its comments.
    let paged = "page_register = 255";
    for (head, keys) in [("//Part Number = Si533x", ""), ("//Part Number = Si533x", paged), ("", paged)] {
        rig.setup.write_file("masks.h", format!("{head}\nReg_Data const code Reg_Store[5] = {{\n{rows} }};"));
        rig.set("i2c@0x50[27]", 0x70);
        rig.configure("{ apply = 'masks.h', device = 'd', verify = true }", &device("i2c", keys), "").success();
        // A step that knows of no pages finds the chip on the first.
        rig.configure("{ check = '27', device = 'd', equals = 0xf0 }", &device("i2c", ""), "").success();
        assert_eq!(take_chip_writes(&rig), [(27, 0xf0), (256 + 31, 3)], "{head} {keys}");
    }
}

#[test]
fn a_row_for_the_page_register_moves_no_row_of_a_file_whose_numbers_have_their_pages() {
    let rig = start("i2c@0x50,page=1");
    rig.setup.write_file("full.csv", "register,value\n1,0x0b\n0x0b24,0xc0\n0x1c,1");
    rig.configure("{ apply = 'full.csv', device = 'd' }", &device("i2c", "page_register = 1"), "").success();
    assert_eq!(take_chip_writes(&rig), [(0xb24, 0xc0), (0x1c, 1)]);
}

#[test]
fn a_chips_file_is_refused_without_a_device_and_where_its_masks_or_pauses_would_be_dropped() {
    let rig = start("i2c@0x50");
    for file in ["dspll-map.txt", "clock-header.h", "clock-strobes.txt"] {
        rig.configure(&format!("{{ apply = '{file}' }}"), "", "").fails(2, &["needs a device"]);
    }
    for (text, place) in [
        ("board,register,value,mask\nb0,27,0x80,0x80", "own.csv:1"),
        ("board,Address,Data\nb0,1,1\n# Delay 300 msec\nb0,2,2", "own.csv:3"),
    ] {
        rig.setup.write_file("own.csv", text);
        rig.configure("{ apply = 'own.csv', device = 'd' }", &device("i2c", ""), "").fails(2, &[place, "board column"]);
    }
    assert!(rig.take_cycles(0).is_empty());
}

#[test]
fn an_audit_does_not_guess_what_is_in_registers_that_seem_to_overlap() {
    let registers =
        "registers.low = { address = 2, value_bytes = 2 }\nregisters.high = { address = 3, value_bytes = 2 }";
    let rig = Described::start(MASTERS, &device("i2c", registers), &["i2c@0x50,width=2"]);
    let steps = "{ write = 'd.low', value = 0x4b00 }, { write = 'd.high', value = 0x5000 }";
    rig.configure(steps, "", "").success();
    assert_eq!(["i2c@0x50[2]", "i2c@0x50[3]"].map(|name| rig.get(name)), [0x4b00, 0x5000]);
    rig.configure(steps, "", "--audit").fails(0, &["0 differ", "overlap"]);
    rig.setup.write_file("top.registers.toml", device("i2c", &format!("value_bytes = 2\n{registers}")));
    rig.configure(steps, "", "--audit").fails(0, &["2 agree"]);
}

#[test]
fn the_exports_of_tics_pro_dspllsim_and_clockbuilder_are_applied() {
    let rig = start("spi@0,bytes=2");
    rig.configure("{ apply = 'tics-lmk.txt', device = 'd' }", &device("spi", ""), "").success();
    assert_eq!(rig.boards[0].lock().unwrap().spi[&0x18].frames.as_ref().unwrap()[0], [0, 0, 0x80]);
    assert_eq!(take_frames(&rig), [0x00_0080, 0x01_000c, 0x01_3903]);
    rig.configure("{ apply = 'tics-lmk.txt' }", "", "").fails(2, &["needs a device"]);

    let rig = start("i2c@0x50,strobe=136");
    rig.configure("{ apply = 'dspll-map.txt', device = 'd', verify = true }", &device("i2c", ""), "").success();
    assert_eq!(take_chip_writes(&rig), [(0, 0x14), (10, 0x08), (25, 0xa0), (136, 0x40)]);

    let rig = start("i2c@0x50,page=1");
    let began = Instant::now();
    rig.configure("{ apply = 'clock-header.h', device = 'd' }", &device("i2c", "page_register = 1"), "").success();
    assert!(began.elapsed().as_millis() >= 300);
    assert_eq!(take_chip_writes(&rig), [(0xb24, 0xc0), (0x540, 1), (0x235, 0x28), (0x540, 0)]);
}

#[test]
fn clients_that_modify_one_chip_register_at_once_lose_no_change() {
    for (bus, place) in [("i2c", "i2c@0x50"), ("spi", "spi@0")] {
        let rig = start(place);
        let board = rig.setup.board(0);
        let mut settings = ChipSettings::default();
        settings.prescale = Some(1);
        settings.value_bytes = 2;
        settings.read_flag = (bus == "spi").then_some(0x80);
        let chip =
            if bus == "spi" { Chip::spi(&board, 0x18, 0, settings) } else { Chip::i2c(&board, 0x10, 0x50, settings) };
        let chip = chip.unwrap();
        let keys = if bus == "spi" { "value_bytes = 2\nread_flag = 0x80" } else { "value_bytes = 2" };
        std::thread::scope(|scope| {
            let plan = scope.spawn(|| {
                rig.configure(
                    "{ repeat = 150, steps = [{ modify = '4', add = 1, device = 'd' }] }",
                    &device(bus, keys),
                    "",
                )
            });
            let mut gateway = rig.setup.client();
            let mut own = 0;
            while !plan.is_finished() {
                gateway.chip_modify(&board, &chip, 4, Change::Add(1)).unwrap();
                own += 1;
            }
            plan.join().unwrap().success();
            assert_eq!(gateway.chip_read_value(&board, &chip, 4).unwrap(), 150 + own, "{bus}");
        });
    }
}

#[test]
fn tables_with_an_index_and_files_of_bytes_are_loaded_and_a_remark_shifts_no_word() {
    let rig = start("i2c@0x50");
    let load =
        |keys: &str| rig.configure(&format!("{{ load = 'ram', {keys} }}, {{ read = 'ram', count = 4 }}"), "", "--json");
    let words = |keys: &str| load(keys).json()["boards"]["b0"]["values"]["ram"].clone();
    load("file = 'bytes-objcopy.hex', radix = 16, verify = true")
        .fails(2, &["bytes-objcopy.hex:2", "bytes = \"little\""]);
    load("file = 'word-before-first-value.csv'").fails(2, &["word-before-first-value.csv:2", "about 1200"]);
    assert_eq!(words("file = 'bytes-objcopy.hex', bytes = 'little'"), json!([0x00a0_0513, 0x6f, 0, 0]));
    assert_eq!(words("file = 'index-value.txt'"), json!([300, 310, 0, 511]));
    rig.setup.write_file("image.bin", [1, 2, 3, 4]);
    assert_eq!(
        [words("file = 'image.bin'")[0].clone(), words("file = 'image.bin', bytes = 'big'")[0].clone()],
        [0x0403_0201, 0x0102_0304]
    );
}
