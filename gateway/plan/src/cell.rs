//! One cell of a file of numbers.

use crateway_text::parse_word;

/// A number as a spreadsheet may have saved it.
pub fn cell_value(cell: &str) -> Result<u32, String> {
    let cell = cell.trim();
    match cell.rsplit_once(['.', ',']) {
        Some((whole, "0" | "00")) if !whole.contains(['x', 'X']) => parse_word(whole),
        Some((_, fraction)) if fraction.len() == 3 && fraction.bytes().all(|digit| digit.is_ascii_digit()) => {
            Err(format!("{cell:?} is ambiguous: it may have a thousands separator or a fraction; write it without"))
        }
        _ => parse_word(cell),
    }
}
