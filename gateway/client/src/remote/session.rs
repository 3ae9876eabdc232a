//! The gateway's end of a session: an ordinary client of the job queue, which takes its jobs from a line.
//! It is given the time and a stream, and owns neither.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crateway_core::{Handle, Identity};
use crateway_proto::target::Endpoint;
use crateway_queue::records::Purpose;
use rustc_hash::FxHashMap;
use zerocopy::IntoBytes;

use super::frames::{self, Terms, WINDOW_BYTES, kind, weight_of};
use super::hello::{Resume, Welcome};
use super::line::{Fault, HEARTBEAT, LEASE, Line};
use crate::lanes::Lanes;
use crate::transport::{Envelope, News, Transport};
use crate::{Cause, Job, Report, Ticket};

/// A client that keeps the rules never comes near it.
const MAX_HELD_BYTES: usize = 128 << 20;
/// An idle session may keep so much of its lanes in memory.
const KEPT_BYTES: usize = 1 << 20;
/// Beyond so many boards with a gap, those that the client knows of are forgotten.
const MANY_GAPS: usize = 16 << 10;
const MALFORMED: Fault = Fault::Fatal("it has sent a malformed frame");

/// The gateway's end of a session. Dropping it cancels its jobs.
pub struct Session {
    line: Line,
    lanes: Lanes,
    token: u128,
    attempt: u64,
    began: u64,
    /// The workers read it too.
    lease_ends: Arc<AtomicU64>,
    /// For room in their lane, in order.
    waiting: VecDeque<(Job<'static>, Terms)>,
    last_number: u64,
    /// Of each job that has not been reported.
    weights: FxHashMap<u64, usize>,
    open_bytes: usize,
    /// The most that was open since the lanes last gave their pages back, and when they may again.
    most_open_bytes: usize,
    next_shrinking: u64,
    reports_sent: u64,
    /// For boards where a job has left a gap: how many reports the client must have had to know of it.
    gaps: FxHashMap<Endpoint, u64>,
    next_progress: u64,
    has_said_farewell: bool,
}

impl Session {
    /// `token` must be hard to guess. All times are nanoseconds of the host's monotonic clock.
    pub fn open(gateway: &Handle, identity: Identity, token: u128, now: u64) -> io::Result<(Session, Welcome)> {
        let lease_ends = Arc::new(AtomicU64::new(now + LEASE));
        let attachment = gateway.attach(Identity { lease: Some(lease_ends.clone()), ..identity })?;
        let session = Session {
            line: Line::default(),
            lanes: Lanes::open(attachment.lanes)?,
            token,
            attempt: 0,
            began: now,
            lease_ends,
            waiting: VecDeque::new(),
            last_number: 0,
            weights: FxHashMap::default(),
            open_bytes: 0,
            most_open_bytes: 0,
            next_shrinking: now,
            reports_sent: 0,
            gaps: FxHashMap::default(),
            next_progress: now,
            has_said_farewell: false,
        };
        Ok((session, Welcome { token, received: 0, stamp: 0 }))
    }

    /// From now on only the new connection may be used. None if this request is older than another, and is to be dropped.
    pub fn resume(&mut self, request: &Resume, now: u64) -> Result<Option<Welcome>, Fault> {
        if request.attempt <= self.attempt {
            return Ok(None);
        }
        self.check_lease(now)?;
        self.attempt = request.attempt;
        self.line.restart(request.received)?;
        Ok(Some(Welcome { token: self.token, received: self.line.received, stamp: now - self.began }))
    }

    fn check_lease(&self, now: u64) -> Result<(), Fault> {
        if now >= self.lease_ends.load(Ordering::Relaxed) {
            return Err(Fault::Fatal("it has not been heard for 5 s, and its jobs are cancelled"));
        }
        Ok(())
    }

    /// Takes what the stream has, which must not block. True if anything came.
    pub fn read_from(&mut self, stream: &mut (impl Read + ?Sized), now: u64) -> Result<bool, Fault> {
        self.check_lease(now)?;
        let read = self.line.read_from(stream);
        if let Some(stamp) = self.line.stamp_heard.take() {
            self.lease_ends.fetch_max(self.began.saturating_add(stamp).min(now) + LEASE, Ordering::Relaxed);
        }
        read
    }

    /// Gives the stream what it takes without blocking.
    pub fn write_to(&mut self, stream: &mut (impl Write + ?Sized), now: u64) -> Result<(), Fault> {
        Ok(self.line.write_to(stream, now, now - self.began)?)
    }

    /// Submits the jobs that have come, and queues the reports. Call it with or without a connection. True if there
    /// were any. After an error the session is over.
    pub fn work(&mut self, now: u64) -> Result<bool, Fault> {
        self.check_lease(now)?;
        let before = (self.last_number, self.reports_sent);
        self.take_frames(now)?;
        if self.has_said_farewell {
            return Ok(false);
        }
        self.pass_on_news();
        self.submit_waiting(now);
        if now >= self.next_progress
            && let words @ 1.. = self.lanes.words_moved()
        {
            self.next_progress = now + HEARTBEAT / 4;
            self.line.push_frame(kind::PROGRESS, |out| out.extend_from_slice(words.as_bytes()));
        }
        if self.weights.is_empty() && self.most_open_bytes > KEPT_BYTES && now >= self.next_shrinking {
            self.lanes.give_back_pages();
            (self.most_open_bytes, self.next_shrinking) = (0, now + 4 * HEARTBEAT);
        }
        if self.lanes.has_ended() {
            self.say_farewell();
        }
        if self.held_bytes() > MAX_HELD_BYTES {
            return Err(Fault::Fatal("it does not take its reports"));
        }
        Ok(before != (self.last_number, self.reports_sent))
    }

    fn take_frames(&mut self, now: u64) -> Result<(), Fault> {
        while let Some((kind, body)) = self.line.take_frame()? {
            match kind {
                _ if self.has_said_farewell => {}
                kind::JOB => {
                    let (job, terms) = frames::parse_job(body, self.began).ok_or(MALFORMED)?;
                    self.admit(job, terms)?;
                }
                kind::CANCEL => {
                    self.refuse_waiting(|_| true, Cause::Cancelled);
                    self.lanes.cancel_all();
                }
                kind::WITHDRAW => {
                    let number = frames::number_in(body).ok_or(MALFORMED)?;
                    self.refuse_waiting(|terms| terms.number == number, Cause::Withdrawn);
                    self.lanes.withdraw(&[Ticket(number)]);
                }
                _ => return Err(MALFORMED),
            }
        }
        self.submit_waiting(now);
        Ok(())
    }

    fn admit(&mut self, job: Job<'static>, terms: Terms) -> Result<(), Fault> {
        let weight = weight_of(&job);
        if terms.number <= self.last_number {
            return Err(Fault::Fatal("it has sent a job twice"));
        }
        if !self.weights.is_empty() && self.open_bytes + weight > WINDOW_BYTES {
            return Err(Fault::Fatal("it has more jobs open than it may"));
        }
        if self.gaps.len() > MANY_GAPS && self.waiting.is_empty() {
            self.gaps.retain(|_, needed| *needed > terms.reports_seen);
            if self.gaps.len() > MANY_GAPS {
                return Err(Fault::Fatal("it does not take its reports"));
            }
        }
        self.last_number = terms.number;
        self.open_bytes += weight;
        self.most_open_bytes = self.most_open_bytes.max(self.open_bytes);
        self.weights.insert(terms.number, weight);
        self.waiting.push_back((job, terms));
        Ok(())
    }

    fn submit_waiting(&mut self, now: u64) {
        while !self.has_said_farewell
            && let Some((mut job, terms)) = self.waiting.pop_front()
        {
            let micros_left = terms.deadline.map(|deadline| deadline.saturating_sub(now - self.began) / 1000);
            job.timeout_micros = micros_left.unwrap_or(0).min(u32::MAX.into()) as u32;
            let is_behind_gap =
                self.gaps.get(&terms.target.endpoint).is_some_and(|&needed| terms.reports_seen < needed);
            let envelope =
                Envelope { target: terms.target, ticket: Ticket(terms.number), strand: terms.strand, deadline: None };
            // As on the port, nothing is relayed. Through the gateway's own port it would run with other rights.
            if matches!(terms.target.endpoint, Endpoint::Hub { .. }) {
                self.send_report(&Report::refusing(&job, envelope.ticket, Cause::Unsupported));
            } else if is_behind_gap && job.purpose == Purpose::Run {
                self.send_report(&Report::refusing(&job, envelope.ticket, Cause::EarlierFailure));
            } else if micros_left == Some(0) {
                self.send_report(&Report::refusing(&job, envelope.ticket, Cause::GatewayLate));
            } else if self.lanes.submit(&job, envelope).is_err() {
                return self.waiting.push_front((job, terms));
            }
        }
    }

    fn refuse_waiting(&mut self, is_meant: impl Fn(&Terms) -> bool, cause: Cause) {
        for (job, terms) in std::mem::take(&mut self.waiting) {
            if is_meant(&terms) {
                self.send_report(&Report::refusing(&job, Ticket(terms.number), cause));
            } else {
                self.waiting.push_back((job, terms));
            }
        }
    }

    fn pass_on_news(&mut self) {
        while let Some(report) = self.lanes.take_report(&mut None) {
            self.send_report(&report);
        }
        while let Some(record) = self.lanes.take_interrupt() {
            self.line.push_frame(kind::EVENT, |out| out.extend_from_slice(record.as_bytes()));
        }
    }

    fn send_report(&mut self, report: &Report) {
        self.open_bytes -= self.weights.remove(&report.ticket.0).unwrap_or(0);
        self.reports_sent += 1;
        if report.summary.leaves_gap() {
            self.gaps.insert(report.board.target().endpoint, self.reports_sent);
        }
        self.line.push_frame(kind::REPORT, |out| frames::write_report(out, report));
    }

    /// The workers have stopped. Whatever they had begun is reported, so the client knows that the rest has not run.
    #[cold]
    fn say_farewell(&mut self) {
        self.lanes.hang_up();
        self.pass_on_news();
        let remains = self.lanes.abandon();
        for report in remains.reports.into_iter().chain(remains.unfinished.into_iter().filter_map(|job| job.first_part))
        {
            self.send_report(&report);
        }
        self.line.push_frame(kind::FAREWELL, |_| {});
        self.has_said_farewell = true;
    }

    /// Only its last words are left to send.
    pub fn has_said_farewell(&self) -> bool {
        self.has_said_farewell
    }

    /// True while a job is with the workers, or waits for them.
    pub fn has_open_jobs(&self) -> bool {
        !self.weights.is_empty() && !self.has_said_farewell
    }

    /// True if its stream must be watched for room.
    pub fn has_unsent(&self) -> bool {
        self.line.has_unsent()
    }

    /// About how much memory it takes.
    pub fn held_bytes(&self) -> usize {
        self.line.held_bytes() + self.most_open_bytes
    }

    /// When it must be given its stream at the latest.
    pub fn next_heartbeat(&self) -> u64 {
        self.line.next_heartbeat()
    }

    /// Returns a descriptor that becomes readable when the workers have news. None if they have some already.
    pub fn prepare_to_poll(&mut self) -> Option<BorrowedFd<'_>> {
        if !self.lanes.sleep(Duration::ZERO, News::Either) && !self.has_said_farewell {
            self.say_farewell();
            return None;
        }
        self.lanes.prepare_to_poll(News::Either).then(|| self.lanes.as_fd())
    }
}
