//! The files that chip makers' tools export, where they are not CSV with a header.

use crateway_text::is_spreadsheet_error;

use super::{Order, Rows, Setting, c_header};

const MAP_START: &str = "#REGISTER_MAP";
const MAP_END: &str = "#END_REGISTER_MAP";
/// An export says what it is within so many lines.
const HEAD_LINES: usize = 1000;

/// None for a file that is no such export.
pub fn reader_for(text: &str) -> Option<fn(&str) -> Rows> {
    let head = || text.lines().take(HEAD_LINES);
    let mut content = head().map(bare).filter(|line| !line.is_empty() && !line.starts_with('#'));
    if head().any(|line| bare(line).eq_ignore_ascii_case(MAP_START)) {
        Some(dspll_map)
    } else if head().any(|line| line.trim_start().starts_with('{')) {
        Some(c_header::read)
    } else if content.by_ref().take(2).any(is_frame_as_exported) {
        Some(tics_frames)
    } else {
        None
    }
}

/// The number of the Silicon Labs chip that the file's head names, best on its line "Part".
pub fn part_in(text: &str) -> Option<u16> {
    let number_in = |line: &str| {
        // ClockBuilder gives the header of a Si5338 only the name of its family.
        let line = line.to_lowercase().replace("si533x", "si5338");
        line.match_indices("si5").find_map(|(at, _)| line.get(at + 2..at + 6)?.parse().ok())
    };
    let head = || text.lines().take(HEAD_LINES);
    let mut part_lines = head().filter(|line| line.to_lowercase().contains("part"));
    part_lines.find_map(number_in).or_else(|| head().find_map(number_in))
}

/// ClockBuilder marks the parts of its `Address,Data` export with comments. The last part starts the chip again.
pub fn missing_end_mark(text: &str) -> Option<&'static str> {
    let text = text.to_lowercase();
    let has = |mark: &str| text.contains(&mark.to_lowercase());
    let marks = [
        ("Start configuration registers", "End configuration registers"),
        ("Start configuration preamble", "End configuration postamble"),
    ];
    marks.into_iter().find(|(start, end)| has(start) && !has(end)).map(|(_, end)| end)
}

/// Without what a spreadsheet adds to a line.
fn bare(line: &str) -> &str {
    line.trim_matches(|character: char| character.is_whitespace() || ",;\"".contains(character))
}

fn cells(line: &str) -> Vec<&str> {
    line.split([',', ';', '\t', ' ']).map(bare).filter(|cell| !cell.is_empty()).collect()
}

fn is_comment(line: &str) -> bool {
    line.is_empty() || (line.starts_with('#') && !cells(line).first().is_some_and(|first| is_spreadsheet_error(first)))
}

/// DSPLLsim: registers in decimal, and values such as `A0h`, between two marks.
fn dspll_map(text: &str) -> Rows {
    let mut lines = (1..).zip(text.lines().map(bare));
    let mut rows = Vec::new();
    lines.find(|(_, line)| line.eq_ignore_ascii_case(MAP_START));
    while let Some((number, line)) = lines.next() {
        if line.eq_ignore_ascii_case(MAP_END) {
            let more = lines.find(|(_, line)| !is_comment(line));
            return more.map_or(Ok(rows), |(number, _)| Err((number, format!("something follows the {MAP_END}"))));
        }
        if is_comment(line) {
            continue;
        }
        let order = || {
            let [register, value] = cells(line)[..] else { return None };
            let value = u8::from_str_radix(value.strip_suffix(['h', 'H'])?, 16).ok()?;
            Some(Order::Write { register: register.parse::<u8>().ok()?.to_string(), value: value.into(), mask: None })
        };
        let order = order().ok_or((number, "expected a register and a value, such as \"25, A0h\"".to_owned()))?;
        rows.push(Setting { line: number, order });
    }
    Err((text.lines().count(), format!("there is no {MAP_END}; is the file cut short?")))
}

/// The digits of a line such as `R0 (INIT) 0x000080`.
fn frame_digits(line: &str) -> Option<&str> {
    let cells = cells(line.split('#').next()?);
    let (register, digits) = match cells[..] {
        [register, digits] => (register, digits),
        [register, note, digits] if note.starts_with('(') => (register, digits),
        _ => return None,
    };
    register.strip_prefix(['R', 'r'])?.parse::<u16>().ok()?;
    let digits = digits.strip_prefix("0x").or(digits.strip_prefix("0X"))?;
    (matches!(digits.len(), 4 | 6 | 8) && digits.chars().all(|digit| digit.is_ascii_hexdigit())).then_some(digits)
}

/// With a comma and no note, `R0,0x0080` may as well be a row for a register that is called so.
fn is_frame_as_exported(line: &str) -> bool {
    frame_digits(line).is_some() && (line.contains('(') || !line.contains([',', ';']))
}

/// TICS Pro: each line has a whole frame, with the register's number in it.
fn tics_frames(text: &str) -> Rows {
    let mut rows: Vec<Setting> = Vec::new();
    let mut length = None;
    let mut lines = (1..).zip(text.lines().map(bare)).filter(|(_, line)| !is_comment(line)).peekable();
    let is_title = |(_, line): &(usize, &str)| {
        !line.to_lowercase().contains("0x") && cells(line).len() > 2 || !line.contains(|it: char| it.is_ascii_digit())
    };
    lines.next_if(is_title);
    for (number, line) in lines {
        let digits = frame_digits(line)
            .ok_or((number, "expected a register and its frame, such as \"R313 0x013903\"".to_owned()))?;
        if *length.get_or_insert(digits.len()) != digits.len() {
            return Err((number, "every frame must have as many digits as the first".to_owned()));
        }
        let bytes = u32::from_str_radix(digits, 16).unwrap_or_default().to_be_bytes();
        rows.push(Setting { line: number, order: Order::Frame(bytes[4 - digits.len() / 2..].to_vec()) });
    }
    Ok(rows)
}
