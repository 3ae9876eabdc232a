//! Compares what each chip was given with what clients were told.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use crateway::{Cause, Outcome};

use super::chips::{Masters, Part, Transfer};

/// One job's transfers, and what its client learnt of them.
#[derive(Debug, Default)]
pub struct Errand {
    pub transfers: Vec<Transfer>,
    /// None if its client died first.
    pub outcome: Option<Outcome>,
    pub cause: Option<Cause>,
    /// For each transfer that read all of its bytes.
    pub read: Vec<Option<Vec<u8>>>,
    /// It had a timeout, or its client cancelled it.
    pub may_be_cut_short: bool,
}

/// With `is_network_sound`, no job may fail through another client's doing.
pub fn check(errands: &[Errand], masters: &Masters, is_network_sound: bool) -> Result<()> {
    ensure!(masters.disturbances() == 0, "a master was given a command while it was at work");
    for part in Part::PRESENT {
        let mut written = BTreeMap::new();
        for (register, byte) in masters.writes_to(part) {
            ensure!(written.insert(register, byte).is_none(), "{part:?} was given register {register:#x} twice");
        }
        for errand in errands {
            check_writes(errand, part, &mut written).with_context(|| format!("{errand:x?}"))?;
        }
        if let Some((register, byte)) = written.pop_first() {
            bail!("a byte went astray: {part:?} was given {byte:#x} at {register:#x}");
        }
    }
    for errand in errands {
        check_report(errand, is_network_sound).with_context(|| format!("{errand:x?}"))?;
    }
    Ok(())
}

/// Takes the errand's own bytes out of `written`.
fn check_writes(errand: &Errand, part: Part, written: &mut BTreeMap<u32, u8>) -> Result<()> {
    for transfer in errand.transfers.iter().filter(|transfer| transfer.is_write && transfer.part == part) {
        let registers = transfer.register..transfer.register + transfer.count;
        let arrived: Vec<u8> = registers.map_while(|register| written.remove(&register)).collect();
        ensure!(transfer.bytes().starts_with(&arrived), "a chip was given a wrong byte");
        match errand.outcome {
            Some(Outcome::Done | Outcome::Unconfirmed) => {
                ensure!(arrived == transfer.bytes(), "a transfer was reported done, and did not arrive")
            }
            Some(Outcome::NotRun) => ensure!(arrived.is_empty(), "a transfer ran, and was reported not run"),
            _ => {}
        }
    }
    Ok(())
}

fn check_report(errand: &Errand, is_network_sound: bool) -> Result<()> {
    for (transfer, read) in errand.transfers.iter().zip(&errand.read) {
        ensure!(read.as_ref().is_none_or(|read| *read == transfer.bytes()), "a wrong byte was read");
    }
    let has_absent_chip = errand.transfers.iter().any(|transfer| transfer.part == Part::Absent);
    match errand.cause {
        None => ensure!(errand.outcome.is_none() || !has_absent_chip, "a chip that is not there has answered"),
        Some(Cause::NoAcknowledge) => ensure!(has_absent_chip, "a chip that is there was blamed"),
        Some(Cause::ArbitrationLost | Cause::MasterNotSetUp) if is_network_sound => bail!("a sound master was blamed"),
        Some(_) => ensure!(errand.may_be_cut_short || !is_network_sound, "it failed through another client's doing"),
    }
    Ok(())
}
