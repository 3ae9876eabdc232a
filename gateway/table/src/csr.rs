//! LiteX's `csr.csv`, as an address table. Its addresses count bytes.

use std::path::Path;
use std::sync::Arc;

use crateway_text::{FileError, parse_word};

use crate::node::{Element, Firmware, Mode, Permission, Shape};

pub fn table(file: &Path, text: &str) -> Result<Element, FileError> {
    let (file, no_children): (Arc<Path>, Arc<[Element]>) = (file.into(), Arc::new([]));
    let element = |id: &str, offset, shape, line| {
        let firmware = Firmware::default();
        let children = no_children.clone();
        let file = file.clone();
        Element { id: id.into(), offset, shape, firmware, children, descendants: 0, depth: 0, file, line }
    };
    let mut children = Vec::new();
    for (line, row) in (1..).zip(text.lines()) {
        let cells: Vec<_> = row.split([',', ';', '\t', '|']).map(|cell| cell.trim().trim_matches('"').trim()).collect();
        if let Some((address, shape)) = entry(&cells).map_err(|cause| FileError::at(&file, line, cause))? {
            children.push(element(cells[1], address, shape, line));
        }
    }
    if children.is_empty() {
        return Err(FileError::of(&file, "it has no csr_register or memory_region row, so it is not LiteX's csr.csv"));
    }
    children.sort_by(|a, b| a.id.cmp(&b.id));
    let shape = Shape { mask: u32::MAX, mode: Mode::Group, size: 1, permission: Permission::ReadWrite };
    Ok(Element { descendants: children.len() as u64, depth: 1, children: children.into(), ..element("", 0, shape, 1) })
}

/// A register of several words is a block. Rows of other kinds hold nothing to access.
fn entry(cells: &[&str]) -> Result<Option<(u32, Shape)>, String> {
    let is_register = cells[0].eq_ignore_ascii_case("csr_register");
    // The region called csr only spans the registers.
    if !is_register && (!cells[0].eq_ignore_ascii_case("memory_region") || cells.get(1) == Some(&"csr")) {
        return Ok(None);
    }
    let [_, name, address, size, access, ..] = *cells else {
        return Err("the row has fewer than 5 columns".to_owned());
    };
    if name.is_empty() || name.contains('.') {
        return Err(format!("{name:?} is not a register's name"));
    }
    let size = crateway_text::parse_number(size)? / if is_register { 1 } else { 4 };
    let permission = match access.to_lowercase().as_str() {
        "ro" if is_register => Permission::Read,
        "rw" => Permission::ReadWrite,
        _ if is_register => return Err(format!("{access:?} is neither ro nor rw")),
        _ if access.starts_with(|first: char| first.is_ascii_digit()) => {
            return Err(format!("the region's type is {access:?}; write its size without separators"));
        }
        _ => Permission::ReadWrite,
    };
    let mode = if is_register && size == 1 { Mode::Single } else { Mode::Block };
    let size = size.try_into().map_err(|_| format!("{size} words are more than the address space holds"))?;
    Ok(Some((parse_word(address)?, Shape { mask: u32::MAX, mode, size, permission })))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_split_by_a_thousands_comma_is_refused() {
        let (_, shape) = entry(&["memory_region", "sram", "0x0", "8192", "cached"]).unwrap().unwrap();
        assert_eq!(shape.size, 2048);
        assert!(entry(&["memory_region", "sram", "0x0", "8", "192", "cached"]).is_err());
    }
}
