use super::*;
use crate::words::tests::DAMAGE;

/// What board `b1` is told to do.
fn orders(text: &str) -> Result<Vec<String>, FileError> {
    let roster = Roster::new(None, ["b1", "b2"].into_iter());
    let settings = Settings::parse(Path::new("a.csv"), text, &roster, &mut Budget::half_of_what_is_allowed())?;
    let describe = |setting: &Setting| match &setting.order {
        Order::Write { register, value, mask: None } => format!("{register}={value}"),
        Order::Write { register, value, mask: Some(mask) } => format!("{register}={value}&{mask}"),
        Order::Pause(time) => format!("{time:?}"),
        Order::Frame(bytes) => format!("{bytes:x?}"),
    };
    Ok(settings.rows_for("b1").into_iter().map(describe).collect())
}

#[test]
fn files_without_a_board_column_are_for_every_board() {
    let report = "# a line of the design report\n".repeat(300);
    for (text, expected) in [
        ("Register;Value;Note\na;1;x\nb;-2".to_owned(), &["a=1", "b=-2"][..]),
        ("a,1\nb,2".to_owned(), &["a=1", "b=2"]),
        (
            format!("{report}Address,Data\n0B24h,C0h\n# Delay 625 msec\n#    Delay is worst case\n0x16,0x03"),
            &["0xb24=192", "625ms", "0x16=3"],
        ),
        ("board,register,value,note\nb1,a,\"1\",000\n# Delay 3 s\nb2,a,2".to_owned(), &["a=1"]),
    ] {
        assert_eq!(orders(&text).unwrap(), expected);
    }
}

#[test]
fn a_row_that_may_hold_a_value_is_never_skipped() {
    for (text, line, cause) in [
        ("bord,register,value\nb2,a,1", 1, "no board column"),
        ("b1,a,1\nboard,register,value\nb1,b,2", 1, "above the header"),
        ("note,board,register,value\n#1 of 2,b1,a,1", 2, "may be a note"),
        ("board,register,value,note\nb1,a,1,\"5 inch\nb1,b,2,cable 3\"", 2, "quote"),
        ("board,register,value,note\nb1,a,1,\"open\nb1,b,x", 2, "quote"),
        ("board,register,value,most\nb1,a,1,500\nb1,b,2", 2, "ambiguous"),
        ("board,register,value,note\nb1,a,1,5", 2, "ambiguous"),
        ("register,value\n# Delay 300 ticks", 2, "not a time"),
    ] {
        let fault = orders(text).expect_err(text);
        assert!(fault.line() == Some(line) && fault.cause().contains(cause), "{text}: {fault}");
    }
}

#[test]
fn damaging_one_cell_gives_a_refusal_or_changes_only_that_row() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let header =
            random.choice(["board,register,value\n", "board,register,value,note\n", "register,value\n", ""]).unwrap();
        let delimiter = random.choice([",", ";", "\t"]).unwrap();
        let skipped = usize::from(header.starts_with("register"));
        let row = |index| ["b1".to_owned(), format!("r{index}"), random.u32(..2000).to_string()][skipped..].to_vec();
        let cells: Vec<_> = (0..5).map(row).collect();
        let render = |cells: &[Vec<String>]| {
            header.replace(',', delimiter) + &cells.iter().map(|row| row.join(delimiter) + "\n").collect::<String>()
        };
        let original = orders(&render(&cells)).unwrap();
        let row = random.usize(..cells.len());
        let column = random.usize(..cells[0].len());
        for damage in DAMAGE.into_iter().chain([""]) {
            let mut damaged = cells.clone();
            damaged[row][column] = damage.to_owned();
            let text = render(&damaged);
            let Ok(mut found) = orders(&text) else { continue };
            assert_eq!(found.len(), original.len(), "seed {seed}:\n{text}");
            let is_value = column == cells[0].len() - 1;
            // Whether a number fits is decided later, by its register.
            let is_number = damage.trim_start_matches('"').parse::<i128>().is_ok();
            let is_number_and_note = damage == "7;8" && delimiter == ";" && header.contains("note");
            assert!(!is_value || is_number || is_number_and_note, "seed {seed}:\n{text}");
            found[row].clone_from(&original[row]);
            assert_eq!(found, original, "seed {seed}:\n{text}");
        }
    }
}

#[test]
fn the_exports_of_chip_makers_are_read() {
    for (text, expected) in [
        (
            "t const a[N] = {\n{ 0x0B24, 0xC0 }, // x\n/* Delay 300 msec */\n/* Delay is worst */{6,0x08,0x1D}\n};",
            &["2852=192", "300ms", "6=8&29"][..],
        ),
        ("# Part\n#REGISTER_MAP\n  0, 14h\n136; A0H\n#END_REGISTER_MAP", &["0=20", "136=160"]),
        ("Clock for crate 3\nR0 (INIT)\t0x000080\n\nr313,0x013903", &["[0, 0, 80]", "[1, 39, 3]"]),
        ("Address,Data,Mask\n27,70h,80h", &["27=112&128"]),
    ] {
        assert_eq!(orders(text).unwrap(), expected, "{text}");
    }
}

#[test]
fn an_export_that_is_damaged_or_cut_short_is_refused() {
    for (text, line, cause) in [
        ("a[] = {\n{ 1, 2 },\n{ 3, 4 },", 3, "cut short"),
        ("a[] = {\n{ 1, 2 },\n#if X\n{ 3, 4 },\n#endif\n};", 3, "is not a row"),
        ("a[] = {\n{ 1, 2 }};\nb[] = {\n{ 1, 3 }};", 3, "second"),
        ("a[] = {\n{ 010, 2 }};", 2, "octal"),
        ("Address,Data\n# Start configuration preamble\n0x0B24,0xC0\n# End configuration preamble\n", 4, "cut short"),
        ("Address,Data\n# Start configuration registers\n0x0235,0x2", 3, "cut short"),
        ("#REGISTER_MAP\n0, 14h\n", 2, "cut short"),
        ("#REGISTER_MAP\n0, 14\n#END_REGISTER_MAP", 2, "such as"),
        ("R0 (INIT)\t0x000080\nR1\t0x0100", 2, "as many digits"),
        ("R0 (INIT)\t0x000080\nR1\t#N/A", 2, "such as"),
    ] {
        let fault = orders(text).expect_err(text);
        assert!(fault.line() == Some(line) && fault.cause().contains(cause), "{text}: {fault}");
    }
}
