//! Reading `csr.json`.

use std::collections::BTreeMap;
use std::path::Path;

use crateway_text::FileError;
use serde::Deserialize;
use serde_json::Value;

use super::{Entry, Kind, Soc};

#[derive(Default, Deserialize)]
#[serde(default)]
struct File {
    csr_bases: BTreeMap<String, u64>,
    csr_registers: BTreeMap<String, Register>,
    constants: BTreeMap<String, Value>,
    memories: BTreeMap<String, Memory>,
}

#[derive(Deserialize)]
struct Register {
    addr: u64,
    size: u64,
    #[serde(rename = "type")]
    access: String,
}

#[derive(Deserialize)]
struct Memory {
    base: u64,
    size: u64,
}

pub fn read(path: &Path, text: &str) -> Result<Soc, FileError> {
    let file: File = serde_json::from_str(text).map_err(|error| FileError::at(path, error.line().max(1), error))?;
    let mut soc = Soc::default();
    // JSON tells no line once it has been parsed.
    let mut add = |name, address, kind| soc.entries.push(Entry { name, address, kind, line: 1 });
    for (name, address) in file.csr_bases {
        add(name, address, Kind::Base);
    }
    for (name, Register { addr, size, access }) in file.csr_registers {
        let kind = Kind::register(size, &access).map_err(|cause| FileError::of(path, format!("{name:?}: {cause}")))?;
        add(name, addr, kind);
    }
    for (name, Memory { base, size }) in file.memories {
        add(name, base, Kind::Region { bytes: size });
    }
    for (name, value) in file.constants {
        let value = value.as_str().map_or_else(|| value.to_string(), str::to_lowercase);
        soc.constants.insert(name.to_lowercase(), value);
    }
    Ok(soc)
}
