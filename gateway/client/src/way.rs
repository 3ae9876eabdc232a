//! The way to one gateway. It outlives its transports: when one ends, it opens the next, renews the subscriptions,
//! and submits again what provably has not run.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crateway_proto::engine::Topic;
use crateway_proto::job::{Outcome, Summary};
use crateway_proto::target::Target;
use crateway_queue::monotonic_nanoseconds;
use crateway_queue::records::{InterruptRecord, Purpose};
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::event::epoll::{self, EventData, EventFlags};

use crate::resume::FirstPart;
use crate::transport::{Destination, Ending, Envelope, News, NoRoom, Transport, Unfinished};
use crate::{Board, Cause, Error, Job, Report, Ticket};

/// A gateway that takes every connection and drops it at once must not be given the same jobs for ever.
const QUICK_ENDING: Duration = Duration::from_millis(20);
const MAX_QUICK_ENDINGS: u32 = 10;

pub(crate) struct Way {
    pub transport: Option<Box<dyn Transport>>,
    /// Its router's, which watches the transport.
    epoll: Arc<OwnedFd>,
    /// When a transport was last opened. None before the first.
    pub opened_at: Option<Instant>,
    quick_endings: u32,
    /// The caller's jobs whose reports have not been taken.
    pub open_jobs: usize,
    /// Jobs of an earlier transport, in their order, that wait for room in this one.
    held: VecDeque<(Job<'static>, Envelope)>,
    first_parts: FxHashMap<Ticket, FirstPart>,
    /// From earlier transports, or made here.
    reports: VecDeque<Report>,
    interrupts: VecDeque<InterruptRecord>,
    pub subscriptions: FxHashMap<(Target, Topic), Board>,
    last_ticket: Ticket,
    next_errand: Ticket,
    /// For each board where a job has left a gap: the last job that had been submitted by then.
    gaps: FxHashMap<Target, Ticket>,
    cancelled_up_to: Option<Ticket>,
    withdrawn: FxHashSet<Ticket>,
}

pub(crate) fn purpose_for(topic: Topic) -> Purpose {
    match topic {
        Topic::Interrupts => Purpose::SubscribeToInterrupts,
        Topic::Resets => Purpose::SubscribeToResets,
    }
}

impl Way {
    pub fn new(epoll: Arc<OwnedFd>) -> Way {
        Way {
            transport: None,
            epoll,
            opened_at: None,
            quick_endings: 0,
            open_jobs: 0,
            held: VecDeque::new(),
            first_parts: FxHashMap::default(),
            reports: VecDeque::new(),
            interrupts: VecDeque::new(),
            subscriptions: FxHashMap::default(),
            last_ticket: Ticket(0),
            next_errand: Ticket::FIRST_ERRAND,
            gaps: FxHashMap::default(),
            cancelled_up_to: None,
            withdrawn: FxHashSet::default(),
        }
    }

    pub fn open(&mut self, transport: Box<dyn Transport>) -> Result<(), Error> {
        epoll::add(&*self.epoll, &transport, EventData::new_u64(0), EventFlags::IN).map_err(std::io::Error::from)?;
        self.transport = Some(transport);
        self.opened_at = Some(Instant::now());
        for ((target, topic), board) in self.subscriptions.clone() {
            // Without operations it cannot fail for a silent board, and so leaves no gap for the jobs behind it.
            let renewal = Job { purpose: purpose_for(topic), ..Job::new(&board) };
            let envelope = self.errand_for(target);
            self.held.push_front((renewal, envelope));
        }
        self.submit_held();
        Ok(())
    }

    /// The envelope of a job whose report nobody will see.
    pub fn errand_for(&mut self, target: Target) -> Envelope {
        self.next_errand.0 += 1;
        Envelope { target, ticket: self.next_errand, strand: 0, deadline: None }
    }

    #[inline]
    pub fn has_ended(&self) -> bool {
        self.transport.as_ref().is_some_and(|transport| transport.has_ended())
    }

    /// It must have a transport.
    #[inline]
    pub fn submit(&mut self, job: &Job, envelope: Envelope) -> Result<(), NoRoom> {
        let is_gap = |report: &Report| report.summary.leaves_gap() && report.board.target() == job.board.target();
        if job.purpose == Purpose::Run && self.reports.iter().any(is_gap) {
            self.reports.push_back(Report::refusing(job, envelope.ticket, Cause::EarlierFailure));
        } else if self.held.is_empty() {
            self.transport.as_mut().ok_or(NoRoom)?.submit(job, envelope)?;
        } else {
            return Err(NoRoom);
        }
        self.count_in(envelope.ticket);
        Ok(())
    }

    #[inline]
    fn count_in(&mut self, ticket: Ticket) {
        if !ticket.is_errand() {
            self.open_jobs += 1;
            self.last_ticket = self.last_ticket.max(ticket);
        }
    }

    #[inline]
    pub fn take_report(&mut self, destination: &mut Destination) -> Option<Report> {
        if !self.held.is_empty() {
            self.submit_held();
        }
        let mut report = self.reports.pop_front();
        while report.is_none() {
            // The words of a job in several parts are put together in its report.
            let destination = if self.first_parts.is_empty() { &mut *destination } else { &mut None };
            let taken = self.transport.as_mut()?.take_report(destination)?;
            report = self.complete(taken);
        }
        self.open_jobs -= 1;
        report
    }

    /// Every report passes here once. None for that of an errand.
    #[inline]
    fn complete(&mut self, mut report: Report) -> Option<Report> {
        if report.ticket.is_errand() {
            return None;
        }
        if !self.first_parts.is_empty()
            && let Some(first_part) = self.first_parts.remove(&report.ticket)
        {
            report = first_part.join(report);
        }
        if !self.withdrawn.is_empty() {
            self.withdrawn.remove(&report.ticket);
        }
        if report.summary.leaves_gap() {
            self.gaps.insert(report.board.target(), self.last_ticket);
        }
        Some(report)
    }

    fn keep(&mut self, report: Report) {
        let report = self.complete(report);
        self.reports.extend(report);
    }

    #[cold]
    fn submit_held(&mut self) {
        while let Some((mut job, envelope)) = self.held.pop_front() {
            let micros_left = envelope.deadline.map(|deadline| deadline.saturating_sub(monotonic_nanoseconds()) / 1000);
            job.timeout_micros = micros_left.unwrap_or(0) as u32;
            let refusal = self.reason_to_stop(&job, envelope.ticket);
            if let Some(cause) = refusal.or((micros_left == Some(0)).then_some(Cause::GatewayLate)) {
                self.keep(Report::refusing(&job, envelope.ticket, cause));
            } else if self.transport.as_mut().is_none_or(|transport| transport.submit(&job, envelope).is_err()) {
                return self.held.push_front((job, envelope));
            }
        }
    }

    /// What its first gateway would have stopped it for.
    fn reason_to_stop(&self, job: &Job, ticket: Ticket) -> Option<Cause> {
        if self.cancelled_up_to.is_some_and(|last| ticket <= last) {
            return Some(Cause::Cancelled);
        }
        if self.withdrawn.contains(&ticket) {
            return Some(Cause::Withdrawn);
        }
        self.gaps.get(&job.board.target()).filter(|&&last| ticket <= last).map(|_| Cause::EarlierFailure)
    }

    /// Takes what the transport has left. Its unfinished jobs are held, for [`Way::open`] or [`Way::fail_held`].
    #[cold]
    pub fn end_transport(&mut self) -> Option<Ending> {
        let mut transport = self.transport.take()?;
        let _ = epoll::delete(&*self.epoll, &transport);
        transport.hang_up();
        while let Some(report) = transport.take_report(&mut None) {
            self.keep(report);
        }
        self.interrupts.extend(std::iter::from_fn(|| transport.take_interrupt()));
        let ending = self.take_remains(transport.as_mut());
        let was_quick = self.opened_at.is_some_and(|at| at.elapsed() < QUICK_ENDING);
        self.quick_endings = if was_quick && matches!(ending, Ending::Left) { self.quick_endings + 1 } else { 0 };
        Some(if self.quick_endings > MAX_QUICK_ENDINGS { Ending::Hung } else { ending })
    }

    /// In a forked child, which must leave its parent's transport alone.
    pub fn forget_transport(&mut self) {
        if let Some(mut transport) = self.transport.take() {
            self.take_remains(transport.as_mut());
        }
        // The parent will send these to the next gateway.
        self.first_parts.clear();
        for (job, envelope) in std::mem::take(&mut self.held) {
            let summary = Summary { outcome: Outcome::Unknown, cause: Some(Cause::GatewayLost), op: 0 };
            self.keep(Report::without_results(envelope.ticket, job.serial, job.board, summary));
        }
        self.open_jobs = self.reports.len();
    }

    fn take_remains(&mut self, transport: &mut dyn Transport) -> Ending {
        let mut remains = transport.abandon();
        remains.reports.sort_by_key(|report| report.ticket);
        for report in remains.reports {
            self.keep(report);
        }
        for Unfinished { mut job, envelope, first_part } in remains.unfinished {
            if let Some(report) = first_part {
                let (first_part, rest) = FirstPart::split(&job, report, self.first_parts.remove(&envelope.ticket));
                self.first_parts.insert(envelope.ticket, first_part);
                job = rest;
            }
            self.held.push_back((job, envelope));
        }
        // Subscriptions are renewed anyway.
        self.held.retain(|(job, envelope)| !envelope.ticket.is_errand() || job.purpose == Purpose::Note);
        self.held.make_contiguous().sort_by_key(|(_, envelope)| (!envelope.ticket.is_errand(), envelope.ticket));
        remains.ending
    }

    pub fn has_held_jobs(&self) -> bool {
        !self.held.is_empty()
    }

    /// Any board that it has work or a subscription for.
    pub fn board_in_use(&self) -> Option<&Board> {
        self.held.front().map(|(job, _)| &job.board).or(self.subscriptions.values().next())
    }

    pub fn fail_held(&mut self, cause: Cause, detail: Option<&Arc<str>>) {
        for (job, envelope) in std::mem::take(&mut self.held) {
            self.keep(Report { detail: detail.cloned(), ..Report::refusing(&job, envelope.ticket, cause) });
        }
    }

    /// Gives out the held jobs that another hub can run as packets, with their targets as their URIs have them.
    pub fn give_up_held(&mut self) -> Vec<(Job<'static>, Envelope)> {
        let mut given = Vec::new();
        for (job, envelope) in std::mem::take(&mut self.held) {
            if let Some(cause) = self.reason_to_stop(&job, envelope.ticket) {
                self.keep(Report::refusing(&job, envelope.ticket, cause));
            } else if job.board.has_via() || self.first_parts.contains_key(&envelope.ticket) {
                self.held.push_back((job, envelope));
            } else if !envelope.ticket.is_errand() {
                self.open_jobs -= 1;
                let target = job.board.target();
                given.push((job, Envelope { target, ..envelope }));
            }
        }
        given
    }

    pub fn adopt(&mut self, jobs: Vec<(Job<'static>, Envelope)>) {
        for (job, envelope) in jobs {
            self.count_in(envelope.ticket);
            self.held.push_back((job, envelope));
        }
        self.submit_held();
    }

    pub fn take_interrupt(&mut self) -> Option<InterruptRecord> {
        self.interrupts.pop_front().or_else(|| self.transport.as_mut()?.take_interrupt())
    }

    /// Their tickets are sorted, and some may be of other ways.
    pub fn withdraw(&mut self, tickets: &[Ticket]) {
        if self.open_jobs == 0 {
            return self.withdrawn.clear();
        }
        self.withdrawn.extend(tickets);
        if let Some(transport) = &mut self.transport {
            transport.withdraw(tickets);
        }
    }

    pub fn cancel_all(&mut self) {
        if self.open_jobs == 0 {
            return;
        }
        self.cancelled_up_to = Some(self.last_ticket);
        if let Some(transport) = &mut self.transport {
            transport.cancel_all();
        }
    }

    /// False if such news has come already.
    pub fn prepare_to_poll(&mut self, awaited: News) -> bool {
        // Nobody takes the reports of errands unless a job is open.
        if self.open_jobs == 0 {
            self.take_report(&mut None);
        }
        let has_news = (awaited.includes(News::Report) && !self.reports.is_empty())
            || (awaited.includes(News::Interrupt) && !self.interrupts.is_empty());
        self.transport.as_mut().is_none_or(|transport| transport.prepare_to_poll(awaited)) && !has_news
    }
}
