//! How far a job that did not succeed had come.

use std::cell::RefCell;
use std::ffi::{CString, c_char};

use crateway::{Cause, Failure};

use crate::text::c_string;

/// How far a job that did not succeed had come. The library owns it, and later releases may add fields at its end.
#[repr(C)]
pub struct Details {
    /// As JSON names it, such as "bus_error".
    cause: *const c_char,
    /// Counted from 0.
    step: usize,
    /// Words of the step that were transferred before the first that is not known to have been.
    words_done: usize,
    /// Words transferred beyond that one, by packets that were already on their way.
    words_after: usize,
    /// Of that word.
    address: u64,
    has_address: bool,
}

/// With the text that it points to.
pub struct OwnedDetails {
    pub details: Details,
    _cause: CString,
}

impl From<&Failure> for OwnedDetails {
    fn from(failure: &Failure) -> OwnedDetails {
        let cause = c_string(failure.cause.map_or("", Cause::name));
        let details = Details {
            cause: cause.as_ptr(),
            step: failure.step,
            words_done: failure.words_done as usize,
            words_after: failure.words_after as usize,
            address: failure.address.unwrap_or(0),
            has_address: failure.address.is_some(),
        };
        OwnedDetails { details, _cause: cause }
    }
}

thread_local! {
    static LAST: RefCell<Option<OwnedDetails>> = const { RefCell::new(None) };
}

pub fn remember(failure: Option<&Failure>) {
    // A thread that is ending may have lost its storage already.
    let _ = LAST.try_with(|last| last.replace(failure.map(OwnedDetails::from)));
}

/// The details of what crateway_last_error tells, for as long. NULL unless that is a job's failure.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_last_details() -> *const Details {
    let pointer = LAST.try_with(|last| last.borrow().as_ref().map(|owned| &raw const owned.details));
    pointer.ok().flatten().unwrap_or_default()
}
