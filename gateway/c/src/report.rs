//! What became of a job.

use std::ffi::{CString, c_char};
use std::mem::MaybeUninit;

use crateway::{NamedSteps, Report, Step};

use crate::arguments::set;
use crate::details::{Details, OwnedDetails};
use crate::status::{Status, explain_failure, free, quietly};
use crate::text::c_string;

/// What became of a job and of each of its steps.
pub struct ReportHandle {
    report: Report,
    steps: NamedSteps,
    board: CString,
    failure: Option<(CString, OwnedDetails)>,
}

impl ReportHandle {
    pub fn with_status(steps: NamedSteps, report: Report) -> (Status, Option<ReportHandle>) {
        let status = report.outcome().into();
        let failure = steps.failure_in(&report).map(|failure| {
            explain_failure(&failure);
            (c_string(&failure), OwnedDetails::from(&failure))
        });
        (status, Some(ReportHandle { board: c_string(report.board().name()), report, steps, failure }))
    }
}

fn step_of(report: Option<&ReportHandle>, step: usize) -> Option<(&Report, Step)> {
    Some((&report?.report, report?.steps.get(step)?))
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_report_outcome(report: Option<&ReportHandle>) -> Status {
    report.map_or(Status::CRATEWAY_BAD_INPUT, |handle| handle.report.outcome().into())
}

/// What crateway_submit gave for the job.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_report_ticket(report: Option<&ReportHandle>) -> u64 {
    quietly(|| Some(report?.report.ticket().into()))
}

/// What crateway_job_serial gives for its job.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_report_job_serial(report: Option<&ReportHandle>) -> u64 {
    quietly(|| Some(report?.steps.get(0)?.job_serial()))
}

/// The board's name.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_report_board(report: Option<&ReportHandle>) -> *const c_char {
    quietly(|| Some(report?.board.as_ptr()))
}

/// Board, outcome, place and cause in words. NULL if the job succeeded.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_report_failure(report: Option<&ReportHandle>) -> *const c_char {
    quietly(|| Some(report?.failure.as_ref()?.0.as_ptr()))
}

/// NULL if the job succeeded.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_report_details(report: Option<&ReportHandle>) -> Option<&Details> {
    Some(&report?.failure.as_ref()?.1.details)
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_report_outcome_of(report: Option<&ReportHandle>, step: usize) -> Status {
    step_of(report, step).map_or(Status::CRATEWAY_BAD_INPUT, |(report, step)| report.outcome_of(step).into())
}

/// The value read, the old value of a modify, or what a failed test or wait last saw. False if there is none,
/// or if it has more than 32 bits.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_report_value(
    report: Option<&ReportHandle>,
    step: usize,
    value: Option<&mut MaybeUninit<u32>>,
) -> bool {
    quietly(|| {
        step_of(report, step).and_then(|(report, step)| report.value(step)).map(|word| set(value, word)).map(|()| true)
    })
}

/// crateway_report_value for a LiteX register of more than 32 bits.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_report_value_u64(
    report: Option<&ReportHandle>,
    step: usize,
    value: Option<&mut MaybeUninit<u64>>,
) -> bool {
    quietly(|| {
        let (report, step) = step_of(report, step)?;
        set(value, report.value_u64(step)?);
        Some(true)
    })
}

/// The words of a read, up to the first that failed, and their number. From a FIFO, every word that was taken.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_report_words(
    report: Option<&ReportHandle>,
    step: usize,
    count: Option<&mut MaybeUninit<usize>>,
) -> *const u32 {
    let words = quietly(|| step_of(report, step).map(|(report, step)| report.words(step)));
    set(count, words.len());
    if words.is_empty() { std::ptr::null() } else { words.as_ptr() }
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_report_free(report: Option<Box<ReportHandle>>) {
    free(report);
}
