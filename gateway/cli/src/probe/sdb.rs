//! Listing an EtherBone board's self-describing bus (SDB) tables.

use anyhow::{Result, anyhow};
use crateway::internal::Locator;
use crateway::{Board, Gateway};
use crateway_proto::sdb::{Finding, Kind, Record};
use crateway_text::printable;

pub fn survey(gateway: &mut Gateway, board: &Board, lines: &mut Vec<String>) -> Result<()> {
    let mut locator = Locator::new(board);
    let walked = locator.run(gateway);
    lines.extend(locator.findings().iter().filter_map(describe));
    walked?.map_err(|fault| anyhow!("cannot read the SDB tables: {}", fault.message))
}

fn describe(finding: &Finding) -> Option<String> {
    match finding {
        Finding::NoTable { depth, address } => Some(format!("{}no SDB table at {address:#010x}", "  ".repeat(*depth))),
        Finding::Record { depth: 1.., record: Record { kind: Kind::Interconnect, .. } } => None,
        Finding::Record { depth, record: Record { first, last, vendor, device, name, .. } } => {
            let indent = "  ".repeat(*depth);
            Some(format!("{indent}{first:#010x}-{last:#010x}  {vendor:016x}:{device:08x}  {}", printable(name)))
        }
    }
}
