//! Checking the emulators against exchanges recorded from the real cores.

mod e2bus;
mod etherbone;
mod ipbus2;

use std::path::Path;

use anyhow::{Context, Result, bail};
use serde_json::Value;

const MAX_FILE_BYTES: u64 = 256 << 20;

pub struct Verdict {
    pub name: String,
    /// None if the recording is not one that an emulator has to match.
    pub result: Option<Result<()>>,
}

/// The kind of file is told from its content.
pub fn replay(path: &Path) -> Result<Vec<Verdict>> {
    let text = crateway_text::read_text(path, MAX_FILE_BYTES)?;
    let document: Value = serde_json::from_str(&text).with_context(|| format!("{} is not JSON", path.display()))?;
    let verdicts = match &document {
        _ if document.pointer("/board/udp_port").is_some() => ipbus2::replay(document),
        _ if document.get("board_mac").is_some() => e2bus::replay(document),
        _ if document["protocol"] == "etherbone" => etherbone::replay(document),
        _ => bail!("{} is not a recording of a board that is emulated here", path.display()),
    };
    let verdicts = verdicts.with_context(|| format!("{} is malformed", path.display()))?;
    anyhow::ensure!(!verdicts.is_empty(), "{} holds no scenario", path.display());
    Ok(verdicts)
}

/// Hexadecimal, in which white space means nothing.
fn unhex(text: &str) -> Result<Vec<u8>> {
    hex::decode(text.split_whitespace().collect::<String>()).with_context(|| format!("{text:?} is not hexadecimal"))
}
