//! Jobs and their reports as frames. They use the job queue's records, so every number is little-endian.

use std::sync::Arc;

use crateway_proto::job::{Op, Summary, cause_numbered, outcome_numbered};
use crateway_proto::target::Target;
use crateway_queue::records::{OpRecord, Purpose, ResultRecord, Submission, TargetRecord};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::job::Source;
use crate::resume::read_words_of;
use crate::{Job, Report, Ticket};

pub(super) mod kind {
    /// From the client: a job; a wish to stop all earlier ones; the number of one to stop.
    pub const JOB: u32 = 1;
    pub const CANCEL: u32 = 2;
    pub const WITHDRAW: u32 = 3;
    /// From the gateway: a report; an interrupt or a reset; the words that long jobs have moved.
    pub const REPORT: u32 = 4;
    pub const EVENT: u32 = 5;
    pub const PROGRESS: u32 = 6;
    /// From the gateway, last of all: no job that it has not reported has run, or will.
    pub const FAREWELL: u32 = 7;
}

/// A client has jobs of so many bytes open at most, or one that is larger.
pub(super) const WINDOW_BYTES: usize = 16 << 20;

/// What a job counts for in the window: about what a gateway holds for it.
pub(super) fn weight_of(job: &Job) -> usize {
    1024 + 128 * job.ops.len() + 4 * job.all_words.max(job.read_words.into()) as usize
}

/// What the session needs to know beside the job. Its times are ages of the session, so no host's clock travels.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub number: u64,
    /// How many reports the client had had. A job that it submitted in ignorance of a failure is not run.
    pub reports_seen: u64,
    pub deadline: Option<u64>,
    pub target: Target,
    pub strand: u32,
}

/// Each operation follows, with the words that it sends.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct JobHead {
    number: u64,
    reports_seen: u64,
    deadline: u64,
    target: TargetRecord,
    strand: u32,
    flags: u16,
    purpose: u16,
    ops: u32,
    read_words: u32,
    padding: u32,
}

/// The results follow, then the words read, and then the report's detail as text.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct ReportHead {
    number: u64,
    outcome: u8,
    cause: u8,
    padding: u16,
    op: u32,
    results: u32,
    read_words: u32,
}

const NO_DEADLINE: u64 = u64::MAX;

fn take<T: FromBytes>(body: &mut &[u8]) -> Option<T> {
    let (value, rest) = T::read_from_prefix(body).ok()?;
    *body = rest;
    Some(value)
}

fn take_words(body: &mut &[u8], count: u32) -> Option<Vec<u32>> {
    let bytes = body.split_off(..usize::try_from(4 * u64::from(count)).ok()?)?;
    Some(bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect())
}

/// A timing message's time limit on another clock. One that has none keeps none.
fn shifted(op: Op, shift: impl FnOnce(u64) -> u64) -> Op {
    match op {
        Op::Urgent { not_after } if not_after != u64::MAX => Op::Urgent { not_after: shift(not_after) },
        other => other,
    }
}

/// `to_age` turns a time of this host into an age of the session.
pub(super) fn write_job(out: &mut Vec<u8>, job: &Job, terms: Terms, to_age: impl Fn(u64) -> u64) {
    let head = JobHead {
        number: terms.number,
        reports_seen: terms.reports_seen,
        deadline: terms.deadline.unwrap_or(NO_DEADLINE),
        target: TargetRecord::new(terms.target),
        strand: terms.strand,
        flags: Submission::flags_for(job.options),
        purpose: job.purpose as u16,
        ops: job.ops.len() as u32,
        read_words: job.read_words,
        padding: 0,
    };
    out.extend_from_slice(head.as_bytes());
    for (index, (op, source)) in (0..).zip(&job.ops) {
        out.extend_from_slice(OpRecord::new(&shifted(*op, &to_age)).grouped(job.grouping_of(index)).as_bytes());
        out.extend_from_slice(source.as_ref().map_or(&[][..], Source::as_slice).as_bytes());
    }
}

/// None if it is malformed. The worker checks the rest, as it does for every client. `began` is the session's start.
#[cfg(feature = "embed")]
pub(super) fn parse_job(mut body: &[u8], began: u64) -> Option<(Job<'static>, Terms)> {
    use crateway_queue::layout::{MAX_JOB_OPS, MAX_JOB_WORDS};

    use crate::Board;
    use crate::board::Route;
    use crate::resume::sent_words_of;

    let head: JobHead = take(&mut body)?;
    if head.ops > MAX_JOB_OPS || u64::from(head.read_words) > MAX_JOB_WORDS {
        return None;
    }
    let target = head.target.parse()?;
    let mut job = Job {
        options: Submission::options_from(head.flags)?,
        purpose: Purpose::numbered(head.purpose)?,
        read_words: head.read_words,
        ..Job::new(&Board::at("", target, Route::Direct))
    };
    for _ in 0..head.ops {
        let record: OpRecord = take(&mut body)?;
        // An age of 0 also stands for any time before the session.
        let op = shifted(record.parse()?, |age| began.saturating_add(age).saturating_sub(1));
        if read_words_of(&op).is_some_and(|(at, count)| u64::from(at) + u64::from(count) > head.read_words.into()) {
            return None;
        }
        let source = match sent_words_of(&op) {
            None => None,
            Some((_, 1)) => Some(Source::One(take(&mut body)?)),
            Some((_, count)) => Some(Source::Owned(take_words(&mut body, count)?)),
        };
        job.append(op, source, record.grouping()?);
    }
    let words = job.all_words.max(u64::from(job.read_words) + u64::from(job.sent_words));
    if !body.is_empty() || job.open_group.is_some() || words > MAX_JOB_WORDS {
        return None;
    }
    let deadline = Some(head.deadline).filter(|&deadline| deadline != NO_DEADLINE);
    Some((job, Terms { number: head.number, reports_seen: head.reports_seen, deadline, target, strand: head.strand }))
}

/// Its ticket is the job's number.
#[cfg(feature = "embed")]
pub(super) fn write_report(out: &mut Vec<u8>, report: &Report) {
    let head = ReportHead {
        number: report.ticket.0,
        outcome: report.summary.outcome as u8,
        cause: report.summary.cause.map_or(0, |cause| cause as u8),
        padding: 0,
        op: report.summary.op,
        results: report.results.len() as u32,
        read_words: report.read.len() as u32,
    };
    out.extend_from_slice(head.as_bytes());
    for result in &report.results {
        out.extend_from_slice(ResultRecord::new(result).as_bytes());
    }
    out.extend_from_slice(report.read.as_bytes());
    out.extend_from_slice(report.detail.as_deref().unwrap_or_default().as_bytes());
}

/// The number that a report or a withdrawal begins with, or the words of a progress frame.
pub(super) fn number_in(mut body: &[u8]) -> Option<u64> {
    take(&mut body)
}

/// None if it is malformed, or does not fit the job.
pub(super) fn parse_report(mut body: &[u8], job: &Job, ticket: Ticket) -> Option<Report> {
    const MAX_DETAIL_BYTES: usize = 256;
    let head: ReportHead = take(&mut body)?;
    let summary = Summary { outcome: outcome_numbered(head.outcome)?, cause: cause_numbered(head.cause), op: head.op };
    let is_whole = (head.results as usize, head.read_words) == (job.ops.len(), job.read_words);
    let has_no_results = (head.results, head.read_words) == (0, 0);
    let may_lack_results = !summary.outcome.is_success() || job.purpose == Purpose::Note;
    if !(is_whole || (has_no_results && may_lack_results)) {
        return None;
    }
    let mut report = Report::without_results(ticket, job.serial, job.board.clone(), summary);
    for (op, _) in &job.ops[..head.results as usize] {
        let result = take::<ResultRecord>(&mut body)?.parse();
        // Callers cut the words read to these counts.
        let moved = u64::from(result.words) + u64::from(result.extra);
        if read_words_of(op).is_some_and(|(_, room)| moved > room.into()) || u64::from(result.words) > op.words() {
            return None;
        }
        report.results.push(result);
    }
    report.read = take_words(&mut body, head.read_words)?;
    if body.len() > MAX_DETAIL_BYTES {
        return None;
    }
    report.detail = (!body.is_empty()).then(|| Arc::from(String::from_utf8_lossy(body)));
    if let Some((op, source)) = job.ops.get(head.op as usize).filter(|_| !summary.outcome.is_success()) {
        report.blame(*op, |_, index| source.as_ref().map_or(0, |source| source.as_slice()[index as usize]));
    }
    Some(report)
}
