//! Reading `csr.csv`.

use std::path::Path;

use crateway_text::{DELIMITERS, FileError, Row, is_spreadsheet_error, parse_number, rows};

use super::{Entry, Kind, Soc};

const KINDS: [&str; 4] = ["csr_base", "csr_register", "constant", "memory_region"];

pub fn read(file: &Path, text: &str) -> Result<Soc, FileError> {
    let fits = |&delimiter: &u8| rows(text, delimiter).any(|row| kind_of(&row).is_some());
    let delimiter = DELIMITERS.into_iter().find(fits).unwrap_or(b',');
    let mut soc = Soc::default();
    for row in rows(text, delimiter) {
        add(&mut soc, &row).map_err(|cause| FileError::at(file, row.line, cause))?;
    }
    Ok(soc)
}

fn kind_of(row: &Row) -> Option<&'static str> {
    KINDS.into_iter().find(|kind| kind.eq_ignore_ascii_case(row.cell(0)))
}

/// Rows of other kinds hold nothing to access.
fn add(soc: &mut Soc, row: &Row) -> Result<(), String> {
    let [first, name, address, size, access] = [0, 1, 2, 3, 4].map(|index| row.cell(index));
    if row.has_open_quote() {
        return Err("a quote is not closed".to_owned());
    }
    let kind = match kind_of(row) {
        None if is_spreadsheet_error(first) && !name.is_empty() => {
            return Err(format!("{first:?} is a spreadsheet's error"));
        }
        None => return Ok(()),
        Some("constant") => {
            soc.constants.insert(name.to_lowercase(), address.trim_end_matches(".0").to_lowercase());
            return Ok(());
        }
        Some("csr_base") => Kind::Base,
        Some(_) if row.width() < 5 => return Err("the row has fewer than 5 columns".to_owned()),
        Some("csr_register") => Kind::register(parse_number(size)?, access)?,
        Some(_) if access.starts_with(|first: char| first.is_ascii_digit()) => {
            return Err(format!("the region's type is {access:?}; write its size without separators"));
        }
        Some(_) => Kind::Region { bytes: parse_number(size)? },
    };
    soc.entries.push(Entry { name: name.to_owned(), address: parse_number(address)?, kind, line: row.line });
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_split_by_a_thousands_comma_is_refused() {
        let file = Path::new("csr.csv");
        let table = read(file, "memory_region,sram,0x0,8192,cached").unwrap().into_table(file).unwrap();
        assert_eq!(table.children[0].shape.size, 2048);
        assert!(read(file, "memory_region,sram,0x0,8,192,cached").is_err());
    }
}
