//! What an audit, a diff or a restore has found.

use std::ffi::{CString, c_char};

use crateway_plan::Difference;

use crate::status::{free, quietly};
use crate::text::c_string;

/// A register that is not as it was or should be, or that could not be read to tell. It and its texts last as long as
/// its findings. Later releases may add members at the end.
#[repr(C)]
pub struct DifferenceRecord {
    board: *const c_char,
    /// A register, a field, or a word such as "ram[5]".
    register_name: *const c_char,
    /// What the older snapshot has, or what the plan leaves there.
    expected: u64,
    found: u64,
    /// False if that value could not be read, or has more than 64 bits.
    has_expected: bool,
    has_found: bool,
    /// Why the two could not be compared, such as "bus_error" or "absent". Otherwise NULL.
    cause: *const c_char,
    /// In an audit: so many later words of the same block differ too.
    more_words: usize,
}

/// The differences that an audit, a diff or a restore has found, and what it has left out.
#[derive(Default)]
pub struct FindingsHandle {
    differences: Vec<DifferenceRecord>,
    texts: Vec<CString>,
    left_out: Vec<CString>,
    agreeing: usize,
}

impl FindingsHandle {
    pub fn new<'a>(
        differences: impl IntoIterator<Item = &'a Difference>,
        left_out: &[String],
        agreeing: usize,
    ) -> FindingsHandle {
        let mut findings =
            FindingsHandle { left_out: left_out.iter().map(c_string).collect(), agreeing, ..FindingsHandle::default() };
        for difference in differences {
            let (expected, found) = (difference.expected.raw(), difference.found.raw());
            let record = DifferenceRecord {
                board: findings.keep(&difference.board),
                register_name: findings.keep(&difference.register),
                expected: expected.unwrap_or(0),
                found: found.unwrap_or(0),
                has_expected: expected.is_some(),
                has_found: found.is_some(),
                cause: difference.cause().map_or(std::ptr::null(), |cause| findings.keep(cause)),
                more_words: difference.more_words,
            };
            findings.differences.push(record);
        }
        findings
    }

    fn keep(&mut self, text: &str) -> *const c_char {
        self.texts.push(c_string(text));
        self.texts[self.texts.len() - 1].as_ptr()
    }
}

/// NULL beyond the last.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_findings_difference(
    findings: Option<&FindingsHandle>,
    index: usize,
) -> Option<&DifferenceRecord> {
    findings?.differences.get(index)
}

/// A line for people on what was not looked at, and why. NULL beyond the last.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_findings_left_out(findings: Option<&FindingsHandle>, index: usize) -> *const c_char {
    quietly(|| Some(findings?.left_out.get(index)?.as_ptr()))
}

/// Of an audit: the registers, fields and blocks that are as the plan would leave them.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_findings_agreeing(findings: Option<&FindingsHandle>) -> usize {
    findings.map_or(0, |findings| findings.agreeing)
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_findings_free(findings: Option<Box<FindingsHandle>>) {
    free(findings);
}
