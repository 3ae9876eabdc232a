//! How a call ends, and the guard that keeps a panic on this side.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crateway::{Error, Failure, Outcome};

use crate::arguments::required;
use crate::details;
use crate::text::c_string;

/// From 0 up, what became of something that was submitted. Below 0, nothing was sent.
/// Later releases may add values below 0.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq)]
#[allow(non_camel_case_types)]
pub enum Status {
    /// It ran, and the board said so. Also the success of a call that reaches no board.
    CRATEWAY_DONE = 0,
    /// It was sent to a board that never acknowledges such writes.
    CRATEWAY_UNCONFIRMED = 1,
    /// None of it ran, and none of it will.
    CRATEWAY_NOT_RUN = 2,
    /// It did not succeed, and what ran of it is known.
    CRATEWAY_FAILED = 3,
    /// It may have run, or may yet run. A bug in the library gives this too.
    CRATEWAY_UNKNOWN = 4,
    /// An argument or a file is wrong.
    CRATEWAY_BAD_INPUT = -1,
    /// Collect some reports, and submit again.
    CRATEWAY_QUEUE_FULL = -2,
    CRATEWAY_NO_GATEWAY = -3,
    /// The gateway has gone, or this is a forked child.
    CRATEWAY_DISCONNECTED = -4,
    CRATEWAY_SYSTEM_ERROR = -5,
    /// The timeout has passed, or there is nothing to wait for.
    CRATEWAY_NOTHING = -6,
}

impl From<Outcome> for Status {
    fn from(outcome: Outcome) -> Status {
        match outcome {
            Outcome::Done => Status::CRATEWAY_DONE,
            Outcome::Unconfirmed => Status::CRATEWAY_UNCONFIRMED,
            Outcome::NotRun => Status::CRATEWAY_NOT_RUN,
            Outcome::Failed => Status::CRATEWAY_FAILED,
            Outcome::Unknown => Status::CRATEWAY_UNKNOWN,
        }
    }
}

impl From<()> for Status {
    fn from((): ()) -> Status {
        Status::CRATEWAY_DONE
    }
}

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

pub fn explain(status: Status, text: impl ToString) -> Status {
    // A thread that is ending may have lost its storage already.
    let _ = LAST_ERROR.try_with(|last| last.replace(c_string(text)));
    details::remember(None);
    status
}

pub fn explain_failure(failure: &Failure) -> Status {
    let status = explain(failure.outcome.into(), failure);
    details::remember(Some(failure));
    status
}

#[inline]
pub fn guard<T: Into<Status>>(call: impl FnOnce() -> Result<T, Error>) -> Status {
    let error = match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(status)) => return status.into(),
        Ok(Err(error)) => error,
        Err(_) => return explain(Status::CRATEWAY_UNKNOWN, "libcrateway has met a bug of its own"),
    };
    let status = match &error {
        Error::Job(failure) => return explain_failure(failure),
        Error::Input(_) | Error::File(_) => Status::CRATEWAY_BAD_INPUT,
        Error::QueueFull => Status::CRATEWAY_QUEUE_FULL,
        Error::NoGateway(_) => Status::CRATEWAY_NO_GATEWAY,
        Error::Disconnected | Error::Forked => Status::CRATEWAY_DISCONNECTED,
        _ => Status::CRATEWAY_SYSTEM_ERROR,
    };
    explain(status, error)
}

/// For a function without a status, which then gives zero or NULL.
pub fn quietly<T: Default>(call: impl FnOnce() -> Option<T>) -> T {
    catch_unwind(AssertUnwindSafe(call)).ok().flatten().unwrap_or_default()
}

/// Hands over a new handle, or NULL.
pub fn deliver<T, S: Into<Status>>(
    out: Option<&mut MaybeUninit<*mut T>>,
    make: impl FnOnce() -> Result<(S, Option<T>), Error>,
) -> Status {
    guard(|| {
        let out = required(out, "the place for the result")?.write(std::ptr::null_mut());
        let (status, handle) = make()?;
        *out = handle.map_or(*out, |handle| Box::into_raw(Box::new(handle)));
        Ok(status)
    })
}

pub fn create<T>(out: Option<&mut MaybeUninit<*mut T>>, make: impl FnOnce() -> Result<T, Error>) -> Status {
    deliver(out, || Ok(((), Some(make()?))))
}

pub fn free<T>(handle: Option<Box<T>>) {
    quietly(|| handle.map(drop));
}

/// Why this thread's latest unsuccessful call did not succeed. It lasts until the next such call.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_last_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// The library's release, such as "0.2.0".
#[unsafe(no_mangle)]
pub extern "C" fn crateway_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
