use super::*;

/// What a slip of the hand, a spreadsheet or a script leaves in a cell.
pub const DAMAGE: [&str; 34] = [
    "\"\"",
    "#N/A",
    "#REF!",
    "#DIV/0!",
    "#VALUE!",
    "####",
    "#NV",
    "Err:502",
    "nan",
    "NaN",
    "-inf",
    "inf",
    "None",
    "NULL",
    "n/a",
    "TRUE",
    "TBD",
    "1,000",
    "1,5",
    "1.5",
    "1.000",
    "1e3",
    "1.00E+03",
    "O3",
    "lOO",
    "xxxx",
    "0x",
    "0xg",
    "99999999999",
    "-",
    "?",
    "\"7",
    "7;8",
    "5",
];

fn words(text: &str, extension: &str, radix: Option<u32>) -> Result<Vec<u32>, Remark> {
    parse(text, extension, Hints { radix, bytes: None }).map(|file| file.words().collect())
}

#[test]
fn each_format_is_read_in_all_its_forms() {
    let mif = |settings: &str, content: &str| {
        format!("-- a; b\nwidth = 8; depth=4;\n{settings}\nContent\nBegin\n{content}\nend;")
    };
    let hexadecimal = "ADDRESS_RADIX = HEX; DATA_RADIX = HEX;";
    for (text, extension, radix, expected) in [
        (mif(hexadecimal, "[0..3] : a b; % 1 : 2;\n % 2 : ff;"), "mif", None, &[10, 11, 255, 11][..]),
        (mif(hexadecimal, "1 : 1 2\n3; 0:0b;"), "txt", Some(16), &[11, 1, 2, 3]),
        (mif("ADDRESS_RADIX=BIN;DATA_RADIX=DEC;", "10 : -3;"), "mif", None, &[0, 0, 253, 0]),
        (mif("", "[0..3] : 17;"), "mif", Some(8), &[15; 4]),
        (
            "MEMORY_INITIALIZATION_RADIX = 2; memory_initialization_vector = 1 10\n; note\n11\n;".into(),
            "coe",
            None,
            &[1, 2, 3],
        ),
        ("radix=10;\ncoefficient_width=8;\ncoefdata=-1,2,\n3; 3 taps".into(), "coe", None, &[u32::MAX, 2, 3]),
        ("/* a\n 9 */ 0b 1_0 // b\n0xFF".into(), "hex", Some(16), &[11, 16, 255]),
        ("@0 01 10\n@2\n11".into(), "txt", Some(2), &[1, 2, 3]),
        ("Gains, run 7\nvalue\n\"# a, b\"\n+1\n\u{2212}1\n;;".into(), "csv", None, &[1, u32::MAX]),
        ("1010\n1111".into(), "txt", None, &[1010, 1111]),
        ("#<header> V1 1 9 </header>\n1 7 # last\n0 -1".into(), "txt", None, &[511, 7]),
        ("0 10\n1 20".into(), "txt", None, &[10, 20]),
        ("component_name=rom;\nradix=16; 16\nmemdata=a,b;".into(), "coe", None, &[10, 11]),
        ("radix=10; radix = 10 is decimal\nmemdata=1,2;".into(), "coe", None, &[1, 2]),
    ] {
        assert_eq!(words(&text, extension, radix).expect(&text), expected, "{text}");
    }
}

#[test]
fn a_fault_is_named_with_its_line() {
    let mif = |content: &str| format!("WIDTH=8;DEPTH=4;ADDRESS_RADIX=UNS;\nDATA_RADIX=HEX;CONTENT BEGIN\n{content}");
    let coe = |values: &str| format!("memory_initialization_radix=10;\nmemory_initialization_vector=\n{values}");
    for (text, extension, line, cause) in [
        (mif("0 : 100;END;"), "mif", 3, "8 bits"),
        (mif("0 : 1;\n4 : 1;END;"), "mif", 4, "depth"),
        (mif("0 : 1;\n0 : 2;END;"), "mif", 4, "already"),
        (mif("0 : 1\n1 : 2;END;"), "mif", 3, "semicolon"),
        (mif("[2..1] : 1;END;"), "mif", 3, "range"),
        (mif("0 : 1;"), "mif", 3, "before its END"),
        (mif("END;\n0 : 1;"), "mif", 4, "follows"),
        (mif("END;").replace("DATA_RADIX=HEX;CONTENT BEGIN", "CONTENT BEGIN 0:10;"), "mif", 2, "radix"),
        (coe("1,\n,3;"), "coe", 4, "missing"),
        (coe("1;\n2;"), "coe", 4, "after the semicolon"),
        (coe("1; 2;"), "coe", 3, "after the semicolon"),
        ("memory_initialization_vector=1,2;".into(), "coe", 1, "radix"),
        ("@2 0x1 0x2\n@0 0x1 0x2 0x3".into(), "mem", 2, "overlap"),
        ("0x1\n/* 0x2".into(), "mem", 2, "closing"),
        ("1\n2".into(), "hex", 1, "radix"),
        (":020000040000FA".into(), "hex", 1, "Intel HEX"),
        ("1\n0010".into(), "txt", 2, "radix"),
        ("4 10\n5 20".into(), "txt", 1, "not one number"),
        ("0 10\n1 20\n3 40".into(), "txt", 3, "index 2 is missing"),
        ("0 10\n1 20\n1 20".into(), "txt", 3, "on line 2 too"),
        ("#<header> V1 2 9 </header>\n0 1\n1 2".into(), "txt", 3, "cut short"),
        ("#<header> V1 0 4 </header>\n0 16".into(), "txt", 2, "4 bits"),
        ("gain\nabout 1200\n7".into(), "csv", 2, "remark"),
        ("ca. 1200 mV\n7".into(), "csv", 1, "remark"),
        ("@0\n13 05 A0 00".into(), "hex", 2, "objcopy"),
        ("1,\n,\n3,".into(), "csv", 2, "empty"),
        ("# gains\n####\n2".into(), "txt", 2, "spreadsheet"),
        ("-2147483649".into(), "txt", 1, "32 bits"),
    ] {
        let fault = words(&text, extension, None).expect_err(&text);
        assert!(fault.line == line && fault.cause.contains(cause), "{text}: {fault:?}");
    }
}

#[test]
fn damaging_one_cell_gives_a_refusal_or_changes_only_that_word() {
    type Render = fn(&[String]) -> String;
    fn entries(cells: &[String]) -> String {
        cells.iter().enumerate().map(|(address, cell)| format!("{address} : {cell};\n")).collect()
    }
    let formats: [(&str, Option<u32>, u32, Render); 7] = [
        ("txt", None, 10, |cells| cells.join("\n")),
        ("csv", None, 10, |cells| format!("Pedestals\n# run 7\n{},", cells.join(",\n"))),
        ("csv", None, 10, |cells| format!("gain;\n{};", cells.join(";\n"))),
        ("mem", Some(16), 16, |cells| format!("// table\n@0\n{}", cells.join(" // word\n"))),
        ("mem", Some(16), 16, |cells| format!("@0 {}", cells.join(" "))),
        ("coe", None, 16, |cells| {
            format!("memory_initialization_radix=16;\nmemory_initialization_vector=\n{};", cells.join(",\n"))
        }),
        ("mif", None, 16, |cells| {
            format!(
                "WIDTH=32;DEPTH={};\nADDRESS_RADIX=UNS;DATA_RADIX=HEX;\nCONTENT BEGIN\n{}END;",
                cells.len(),
                entries(cells)
            )
        }),
    ];
    let mut accepted = 0;
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let original: Vec<_> = (0..random.usize(2..12)).map(|_| random.u32(..) >> random.u32(..32)).collect();
        for (extension, radix, digits_radix, render) in formats {
            let spell = |word: &u32| if digits_radix == 16 { format!("{word:x}") } else { word.to_string() };
            let cells: Vec<_> = original.iter().map(spell).collect();
            assert_eq!(words(&render(&cells), extension, radix).unwrap(), original);
            let index = random.usize(..cells.len());
            let mut slipped = cells[index].clone();
            let slip = char::from(random.choice("0123456789abgxO.-+_'?".bytes()).unwrap());
            slipped.insert(random.usize(..=slipped.len()), slip);
            // In a .coe file, a comma does make two values of one.
            let is_one_cell = |damage: &&str| extension != "coe" || !damage.contains(',');
            for damage in DAMAGE.into_iter().chain([slipped.as_str()]).filter(is_one_cell) {
                let mut damaged = cells.clone();
                damaged[index] = damage.to_owned();
                let text = render(&damaged);
                let Ok(mut found) = words(&text, extension, radix) else { continue };
                assert_eq!(found.len(), original.len(), "seed {seed}:\n{text}");
                found[index] = original[index];
                assert_eq!(found, original, "seed {seed}:\n{text}");
                accepted += 1;
            }
        }
    }
    assert!(accepted >= 200 * formats.len(), "some damage leaves a valid number");
}

#[test]
fn bytes_make_words_in_either_order_and_their_addresses_count_bytes() {
    let runs = |packing| {
        let file =
            parse("@4\n01 02 03 04 05\n@b 06\n@20 07 08 09 0a", "hex", Hints { radix: None, bytes: Some(packing) })
                .unwrap();
        file.runs.iter().map(|run| (run.offset, run.words.to_vec())).collect::<Vec<_>>()
    };
    assert_eq!(runs(Packing::Little), [(1, vec![0x0403_0201, 0x0600_0005]), (8, vec![0x0a09_0807])]);
    assert_eq!(runs(Packing::Big)[1], (8, vec![0x0708_090a]));
    assert_eq!(runs(Packing::Single)[1], (11, vec![6]));
}
