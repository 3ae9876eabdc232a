//! The client's end of a session. It is given the time and a stream, and owns neither.

use std::collections::{BTreeMap, VecDeque};
use std::io::{Read, Write};
use std::sync::Arc;

use crateway_proto::job::Summary;
use crateway_queue::layout::SLOTS;
use crateway_queue::records::{InterruptRecord, Purpose};
use zerocopy::{FromBytes, IntoBytes};

use super::frames::{self, Terms, WINDOW_BYTES, kind, weight_of};
use super::hello::{Request, Resume, Welcome};
use super::line::{Fault, HEARTBEAT, LEASE, Line};
use crate::transport::{Ending, Envelope, NoRoom, Remains, Unfinished};
use crate::{Cause, Job, Outcome, Report, Ticket};

/// By then the gateway has dropped the session, even if its clock is slow. So what we give up never starts.
const GIVE_UP_AFTER: u64 = LEASE + HEARTBEAT;
/// A connection that has been silent for so long is made anew.
const BROKEN_AFTER: u64 = 6 * HEARTBEAT;
/// Two hosts' clocks differ in pace by less than one part in so many.
const DRIFT: u64 = 4096;
const MALFORMED: Fault = Fault::Fatal("it has sent a malformed frame");

struct OpenJob {
    job: Job<'static>,
    envelope: Envelope,
    /// On our own clock.
    deadline: Option<u64>,
    /// The length of our stream up to the end of its frame. None before the session has begun.
    ends_at: Option<u64>,
    /// The gateway has stopped it for its successor.
    first_part: Option<Report>,
}

/// What we know of the session's age.
#[derive(Clone, Copy)]
struct Stamp {
    latest: u64,
    heard_at: u64,
    /// The age less our own clock. It errs only so that time limits end early.
    offset: i64,
}

/// The client's end of a session.
pub struct Caller {
    /// For messages.
    gateway: String,
    line: Line,
    /// These two are None before the session has begun.
    token: Option<u128>,
    stamp: Option<Stamp>,
    attempts: u64,
    jobs: BTreeMap<u64, OpenJob>,
    next_number: u64,
    open_bytes: usize,
    reports: VecDeque<Report>,
    /// How many of those leave a gap.
    waiting_gaps: usize,
    reports_received: u64,
    events: VecDeque<InterruptRecord>,
    lost_events: u32,
    pub(super) words_moved: u64,
    /// Why the last connection broke, or could not be made.
    pub(super) last_trouble: Option<String>,
    has_had_farewell: bool,
    pub(super) ending: Option<Ending>,
}

impl Caller {
    pub(super) fn new(gateway: String) -> Caller {
        Caller {
            gateway,
            line: Line::default(),
            token: None,
            stamp: None,
            attempts: 0,
            jobs: BTreeMap::new(),
            next_number: 0,
            open_bytes: 0,
            reports: VecDeque::new(),
            waiting_gaps: 0,
            reports_received: 0,
            events: VecDeque::new(),
            lost_events: 0,
            words_moved: 0,
            last_trouble: None,
            has_had_farewell: false,
            ending: None,
        }
    }

    /// What to say on the next connection. The last one must not be used after this.
    pub fn next_request(&mut self) -> Request {
        self.attempts += 1;
        let resume = |token| Request::Resume(Resume { token, attempt: self.attempts, received: self.line.received });
        self.token.map_or(Request::Jobs, resume)
    }

    /// The gateway has answered that request.
    pub fn welcome(&mut self, welcome: Welcome, now: u64) {
        if let Err(fault) = self.line.restart(welcome.received) {
            return self.fail(&fault.to_string());
        }
        self.last_trouble = None;
        self.hear(welcome.stamp, now);
        if self.token.replace(welcome.token).is_none() {
            for number in self.jobs.keys().copied().collect::<Vec<_>>() {
                self.send_job(number);
            }
        }
    }

    fn hear(&mut self, latest: u64, now: u64) {
        let sample = latest.wrapping_sub(now) as i64;
        let earlier = self.stamp.map(|it| it.offset.saturating_sub((now.saturating_sub(it.heard_at) / DRIFT) as i64));
        self.stamp =
            Some(Stamp { latest, heard_at: now, offset: earlier.map_or(sample, |earlier| earlier.max(sample)) });
    }

    /// Ends the session, unless it is over already.
    pub(super) fn end(&mut self, ending: Ending) {
        self.ending.get_or_insert(ending);
    }

    /// The same, for a gateway that cannot be used.
    pub(super) fn fail(&mut self, why: &str) {
        self.end(Ending::Unreachable(format!("the gateway at {}: {why}", self.gateway).into()));
    }

    /// True once it takes no more connections.
    pub fn is_over(&self) -> bool {
        self.ending.is_some()
    }

    pub(super) fn has_begun(&self) -> bool {
        self.token.is_some()
    }

    fn is_silent_for(&self, time: u64, now: u64) -> bool {
        self.stamp.is_some_and(|stamp| now > stamp.heard_at + time)
    }

    /// True if it is time to ask [`Caller::run_timers`], or to look at the stream first.
    pub(super) fn is_overdue(&self, now: u64) -> bool {
        self.is_silent_for(GIVE_UP_AFTER, now)
    }

    /// Call it now and then, whether or not there is a connection.
    pub fn run_timers(&mut self, now: u64) {
        if self.is_overdue(now) {
            let trouble = self.last_trouble.as_ref().map(|trouble| format!(": {trouble}")).unwrap_or_default();
            self.fail(&format!("it has not been heard for {} s{trouble}", LEASE / 1_000_000_000));
        }
        if !self.has_begun() {
            let detail = || Some(Arc::from(format!("the gateway at {} has not answered in time", self.gateway)));
            let is_late = |open: &OpenJob| open.deadline.is_some_and(|deadline| now >= deadline);
            if self.jobs.values().any(is_late) {
                self.refuse_unsent(is_late, Cause::HubLost, detail());
            }
        }
    }

    /// Takes what the stream has, which must not block. An error means that the connection is to be made anew,
    /// unless the session is over.
    pub fn read_from(&mut self, stream: &mut (impl Read + ?Sized), now: u64) -> Result<(), Fault> {
        // If we were the one that was stopped, the stream holds old stamps, and the session has lapsed since.
        let was_away = self.is_overdue(now);
        let mut read = self.line.read_from(stream);
        while was_away && matches!(read, Ok(true)) && self.line.held_bytes() < 4 * WINDOW_BYTES {
            read = self.line.read_from(stream);
        }
        if let Some(stamp) = self.line.stamp_heard.take() {
            self.hear(stamp, now);
        }
        let result = self.take_frames().and(read);
        match &result {
            Err(Fault::Broken(_)) | Ok(_) if was_away => self.end(Ending::Left),
            Err(Fault::Broken(error)) => self.last_trouble = Some(error.to_string()),
            Err(fault) => self.fail(&fault.to_string()),
            Ok(false) if self.is_silent_for(BROKEN_AFTER, now) => {
                return Err(Fault::Broken(std::io::ErrorKind::TimedOut.into()));
            }
            Ok(_) => {}
        }
        result.map(drop)
    }

    /// Gives the stream what it takes without blocking.
    pub fn write_to(&mut self, stream: &mut (impl Write + ?Sized), now: u64) -> Result<(), Fault> {
        // Nothing more may be sent of what is about to be called not run.
        if self.is_over() {
            return Ok(());
        }
        Ok(self.line.write_to(stream, now, self.stamp.map_or(0, |stamp| stamp.latest))?)
    }

    pub(super) fn say_goodbye(&mut self, stream: &mut (impl Write + ?Sized), now: u64) {
        self.line.say_goodbye();
        // If it does not arrive, the gateway gives us up a few seconds later.
        let _ = self.line.write_to(stream, now, 0);
    }

    pub(super) fn has_unsent(&self) -> bool {
        self.line.has_unsent()
    }

    /// When it must be given its stream at the latest.
    pub fn next_heartbeat(&self) -> u64 {
        self.line.next_heartbeat()
    }

    fn take_frames(&mut self) -> Result<(), Fault> {
        while let Some((kind, body)) = self.line.take_frame()? {
            match kind {
                kind::REPORT => {
                    let number = frames::number_in(body).ok_or(MALFORMED)?;
                    let open = self.jobs.get_mut(&number).filter(|open| open.first_part.is_none()).ok_or(MALFORMED)?;
                    let report = frames::parse_report(body, &open.job, open.envelope.ticket).ok_or(MALFORMED)?;
                    self.reports_received += 1;
                    if report.summary.cause == Some(Cause::HandedOver) {
                        open.first_part = Some(report);
                    } else {
                        self.finish(number, report);
                    }
                }
                kind::EVENT => {
                    let record = InterruptRecord::read_from_bytes(body).map_err(|_| MALFORMED)?;
                    self.keep_event(record);
                }
                kind::PROGRESS => self.words_moved = frames::number_in(body).ok_or(MALFORMED)?,
                kind::FAREWELL => {
                    self.has_had_farewell = true;
                    self.end(Ending::Left);
                }
                _ => return Err(MALFORMED),
            }
        }
        Ok(())
    }

    fn keep_event(&mut self, mut record: InterruptRecord) {
        self.lost_events = self.lost_events.saturating_add(record.lost);
        if self.events.len() >= SLOTS as usize {
            self.lost_events = self.lost_events.saturating_add(1);
            return;
        }
        record.lost = std::mem::take(&mut self.lost_events);
        self.events.push_back(record);
    }

    fn finish(&mut self, number: u64, report: Report) {
        if let Some(open) = self.jobs.remove(&number) {
            self.open_bytes -= weight_of(&open.job);
        }
        if self.jobs.is_empty() {
            self.words_moved = 0;
        }
        self.waiting_gaps += usize::from(report.summary.leaves_gap());
        self.reports.push_back(report);
    }

    pub(super) fn submit(&mut self, job: &Job, envelope: Envelope, now: u64) -> Result<(), NoRoom> {
        if self.is_behind_gap(job) {
            self.reports.push_back(Report::refusing(job, envelope.ticket, Cause::EarlierFailure));
            return Ok(());
        }
        if !self.jobs.is_empty() && self.open_bytes + weight_of(job) > WINDOW_BYTES {
            return Err(NoRoom);
        }
        self.open_bytes += weight_of(job);
        let deadline = (job.timeout_micros > 0).then(|| now + 1000 * u64::from(job.timeout_micros));
        self.next_number += 1;
        self.jobs.insert(
            self.next_number,
            OpenJob { job: job.to_static(), envelope, deadline, ends_at: None, first_part: None },
        );
        self.send_job(self.next_number);
        Ok(())
    }

    /// The gateway takes every report that has come as seen, so those that our caller has not had are looked at here.
    fn is_behind_gap(&self, job: &Job) -> bool {
        let is_gap = |report: &Report| {
            report.summary.leaves_gap() && report.board.target_at_gateway() == job.board.target_at_gateway()
        };
        self.waiting_gaps > 0 && job.purpose == Purpose::Run && self.reports.iter().any(is_gap)
    }

    /// Before the session has begun, the job waits: its times cannot be put into ages yet.
    fn send_job(&mut self, number: u64) {
        let (Some(open), Some(stamp), None) = (self.jobs.get_mut(&number), self.stamp, &self.ending) else { return };
        let to_age = |time: u64| time.saturating_add_signed(stamp.offset);
        let Envelope { target, strand, .. } = open.envelope;
        let terms =
            Terms { number, reports_seen: self.reports_received, deadline: open.deadline.map(to_age), target, strand };
        open.ends_at = Some(self.line.push_frame(kind::JOB, |out| frames::write_job(out, &open.job, terms, to_age)));
    }

    /// Before the session has begun. The jobs behind one that leaves a gap are not run either.
    fn refuse_unsent(&mut self, is_meant: impl Fn(&OpenJob) -> bool, cause: Cause, detail: Option<Arc<str>>) {
        for number in self.jobs.keys().copied().collect::<Vec<_>>() {
            let open = &self.jobs[&number];
            let refusal = |cause| Report::refusing(&open.job, open.envelope.ticket, cause);
            if is_meant(open) {
                self.finish(number, Report { detail: detail.clone(), ..refusal(cause) });
            } else if self.is_behind_gap(&open.job) {
                self.finish(number, refusal(Cause::EarlierFailure));
            }
        }
    }

    pub(super) fn cancel_all(&mut self) {
        if self.has_begun() {
            self.line.push_frame(kind::CANCEL, |_| {});
        } else {
            self.refuse_unsent(|open| !open.envelope.ticket.is_errand(), Cause::Cancelled, None);
        }
    }

    pub(super) fn withdraw(&mut self, tickets: &[Ticket]) {
        let is_meant = |open: &OpenJob| tickets.binary_search(&open.envelope.ticket).is_ok();
        if !self.has_begun() {
            return self.refuse_unsent(is_meant, Cause::Withdrawn, None);
        }
        for (number, _) in self.jobs.iter().filter(|(_, open)| is_meant(open)) {
            self.line.push_frame(kind::WITHDRAW, |out| out.extend_from_slice(number.as_bytes()));
        }
    }

    pub(super) fn open_jobs(&self) -> usize {
        self.jobs.len()
    }

    pub(super) fn has_report(&self) -> bool {
        !self.reports.is_empty()
    }

    pub(super) fn has_event(&self) -> bool {
        !self.events.is_empty()
    }

    pub(super) fn take_report(&mut self) -> Option<Report> {
        let report = self.reports.pop_front()?;
        self.waiting_gaps -= usize::from(report.summary.leaves_gap());
        Some(report)
    }

    pub(super) fn take_event(&mut self) -> Option<InterruptRecord> {
        self.events.pop_front()
    }

    /// For a forked child, whose parent goes on with the jobs.
    pub(super) fn abandon_as_unknown(&mut self) -> Remains {
        self.has_had_farewell = false;
        for open in self.jobs.values_mut() {
            open.ends_at = Some(0);
            open.first_part = None;
        }
        self.abandon()
    }

    pub(super) fn abandon(&mut self) -> Remains {
        let ending = self.ending.clone().unwrap_or(Ending::Left);
        let detail = match &ending {
            Ending::Unreachable(why) => why.clone(),
            _ => format!("the gateway at {} has restarted, or has given this client up", self.gateway).into(),
        };
        let mut remains = Remains { ending, reports: self.reports.drain(..).collect(), unfinished: Vec::new() };
        for OpenJob { job, envelope, ends_at, first_part, .. } in std::mem::take(&mut self.jobs).into_values() {
            let was_sent = ends_at.is_some_and(|end| end <= self.line.ever_sent);
            if !was_sent || first_part.is_some() || self.has_had_farewell {
                remains.unfinished.push(Unfinished { job, envelope, first_part });
                continue;
            }
            let summary = Summary { outcome: Outcome::Unknown, cause: Some(Cause::HubLost), op: 0 };
            let report = Report::without_results(envelope.ticket, job.serial, job.board, summary);
            remains.reports.push(Report { detail: Some(detail.clone()), ..report });
        }
        remains
    }
}
