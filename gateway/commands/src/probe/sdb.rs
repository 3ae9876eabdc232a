//! Listing an EtherBone board's self-describing bus (SDB) tables.

use std::collections::HashMap;

use anyhow::{Result, anyhow};
use crateway::{Board, Gateway, Locator};
use crateway_proto::sdb::{Finding, Kind, SdbRecord};
use crateway_text::printable;

pub fn survey(gateway: &mut Gateway, board: &Board, lines: &mut Vec<String>) -> Result<()> {
    let mut locator = Locator::new(board);
    let walked = locator.run(gateway);
    let mut instances = HashMap::new();
    lines.extend(locator.findings().iter().filter_map(|finding| describe(finding, &mut instances)));
    walked?.map_err(|fault| anyhow!("cannot read the SDB tables: {}", fault.message))
}

/// `instances` counts the devices so far, by vendor and id.
fn describe(finding: &Finding, instances: &mut HashMap<(u64, u32), usize>) -> Option<String> {
    match finding {
        Finding::NoTable { depth, address } => Some(format!("{}no SDB table at {address:#010x}", "  ".repeat(*depth))),
        Finding::Record { depth: 1.., record: SdbRecord { kind: Kind::Interconnect, .. } } => None,
        Finding::Record { depth, record: SdbRecord { kind, first, last, vendor, device, name, .. } } => {
            let mut full_name = String::new();
            if *kind == Kind::Device {
                let instance = instances.entry((*vendor, *device)).or_default();
                full_name = format!("  sdb:{vendor:x}:{device:08x}#{instance}");
                *instance += 1;
            }
            let indent = "  ".repeat(*depth);
            Some(format!(
                "{indent}{first:#010x}-{last:#010x}  {vendor:016x}:{device:08x}  {}{full_name}",
                printable(name)
            ))
        }
    }
}
