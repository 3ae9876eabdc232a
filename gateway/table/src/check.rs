//! Faults that do not stop a table from loading.

use std::ops::Range;

use crateway_text::FileError;

use crate::meaning::conversion_in;
use crate::{LitexRole, Mode, Node, Table};

/// Overlaps can number the square of the nodes.
const MAX_FINDINGS: usize = 1000;

/// Overlapping nodes, endpoints too narrow for what they hold, and `conversion=` tags that cannot be used.
pub fn check(table: &Table) -> Vec<FileError> {
    let mut findings: Vec<_> =
        [table.root()].into_iter().chain(table.nodes()).filter_map(|node| too_narrow(&node)).collect();
    findings.extend(table.nodes().filter_map(|node| bad_conversion(&node)).take(MAX_FINDINGS + 1));
    overlaps(table, &mut findings);
    if findings.len() > MAX_FINDINGS {
        findings.truncate(MAX_FINDINGS);
        findings.push(FileError::of(
            &table.root().element.file,
            format!("there are more; only the first {MAX_FINDINGS} are listed"),
        ));
    }
    findings
}

fn at(node: &Node, cause: String) -> FileError {
    FileError::at(&node.element.file, node.element.line, cause)
}

/// The addresses that the node itself uses. A register with fields uses only what they do.
fn claim(node: &Node) -> Option<Range<u64>> {
    let words = match node.mode() {
        _ if node.litex_role() == Some(LitexRole::Base) => return None,
        Mode::Block => node.size(),
        _ if node.is_group() || node.mask() == 0 => return None,
        _ => 1,
    };
    (words > 0).then(|| node.address()..node.address().saturating_add(words.into()))
}

fn overlaps(table: &Table, findings: &mut Vec<FileError>) {
    let mut claims: Vec<_> = table.nodes().filter_map(|node| Some((claim(&node)?, node))).collect();
    claims.sort_by_key(|(range, _)| range.start);
    let mut open: Vec<&(Range<u64>, Node)> = Vec::new();
    for current @ (range, node) in &claims {
        open.retain(|(earlier, _)| earlier.end > range.start);
        for (_, earlier) in open.iter().filter(|(_, earlier)| earlier.mask() & node.mask() != 0) {
            let bits = earlier.mask() & node.mask();
            let bits = if bits == u32::MAX { String::new() } else { format!(", bits {bits:#010x}") };
            findings.push(at(
                node,
                format!("{:?} overlaps {:?} at address {:#010x}{bits}", node.path(), earlier.path(), range.start),
            ));
        }
        if findings.len() > MAX_FINDINGS {
            return;
        }
        open.push(current);
    }
}

fn too_narrow(endpoint: &Node) -> Option<FileError> {
    let width = endpoint.endpoint_width()?;
    let reach = |node: Node| {
        let range = claim(&node)?;
        Some((
            u64::from((range.start as u32).wrapping_sub(endpoint.address() as u32)) + range.end - range.start,
            node.path().to_owned(),
        ))
    };
    let (needed, farthest) = endpoint.with_descendants().filter_map(reach).max()?;
    let name = endpoint.path();
    let enough = needed.next_power_of_two().ilog2();
    (enough > width).then(|| {
        at(endpoint, format!("the endpoint {name:?} has width={width}, but spans {needed:#x} words up to {farthest:?}, and needs width={enough}"))
    })
}

fn bad_conversion(node: &Node) -> Option<FileError> {
    let cause = conversion_in(node.tags())?.0.err()?;
    Some(at(node, format!("the conversion of {:?} is not used: {cause}", node.path())))
}
