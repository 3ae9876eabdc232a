//! The worker's end of the job queue. Nothing in a lane's memory is trusted.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crateway_proto::engine::Topic;
use crateway_proto::job::{Cause, Job, JobId, Op, SharedData, Summary};
use crateway_proto::target::Endpoint;
use crateway_proto::time::Time;
use crateway_queue::layout::{self, LONG_JOB_WORDS, MAX_JOB_OPS, MAX_JOB_WORDS, MAX_LANE_OPS, SLOTS};
use crateway_queue::records::{self, Completion, InterruptRecord, OP_WORDS, Purpose, RESULT_WORDS, ResultRecord};
use crateway_queue::{LaneMemory, Signal, WorkerLane};
use rustc_hash::FxHashMap;
use slab::Slab;
use zerocopy::IntoBytes;

use super::subscribers::Subscribers;
use super::{IntakeContext, Phase, UNWATCHABLE};
use crate::identity::{Client, User};
use crate::journal::Happening;
use crate::reporting::Event;
use crate::scheduler::{ClientId, Finished, HURRY_FOR, Patience, Submission};
use crate::status::{ClientCounts, ClientStatus, Departed, DropCause};
use crate::token::Token;
use crateway_os::{BATCH, Trigger};

/// A worker that is awake polls so many lanes however quiet they are, since a look costs it only a nanosecond or two.
const ALWAYS_POLLED: usize = 16;
/// Beyond those, it stops polling a lane that has been quiet for this long. That client must then ring.
const PARK_AFTER: Duration = Duration::from_millis(1);

/// In a lane's share of one turn, so many operations weigh as much as a job.
const OPS_PER_JOB: u32 = 64;
/// A longer note for the journal is cut.
const MAX_NOTE_WORDS: u32 = 16 << 10;

pub struct NewLane {
    pub memory: LaneMemory,
    pub bell: OwnedFd,
    pub client: Arc<Client>,
}

/// Where an open job's results go.
#[derive(Clone, Copy)]
struct Receipt {
    tag: u32,
    job: JobId,
    board: Endpoint,
    results: usize,
    ops: u32,
}

struct Lane {
    end: WorkerLane,
    client: Arc<Client>,
    receipts: Slab<Receipt>,
    open_ops: u32,
    /// For boards where a job left a gap: the completions that the client must have seen to know.
    gaps: FxHashMap<Endpoint, u32>,
    lost_interrupts: u32,
    last_job: Time,
    /// It has sent urgent jobs, so a busy worker goes on polling it.
    hurried_until: Time,
    is_polled: bool,
    has_news: bool,
    is_gone: bool,
    counts: ClientCounts,
}

/// The lanes of one worker: it takes their jobs, and gives back results and interrupts.
#[derive(Default)]
pub struct QueueIntake {
    lanes: Slab<Lane>,
    polled: Vec<usize>,
    with_news: Vec<usize>,
    subscribers: Subscribers,
    /// Of all lanes.
    open_ops: usize,
    /// No remote client's lease ends earlier. None without such a client.
    first_lease_ends: Option<u64>,
    pub departed: Departed,
}

impl QueueIntake {
    pub fn add(&mut self, lane: NewLane, cx: &mut IntakeContext) {
        let end = WorkerLane::new(lane.memory, lane.bell);
        let id = self.lanes.vacant_key();
        // Dropping the lane tells the client that it has been turned away.
        let watched = cx.poller.add(end.bell(), Token::Lane(id).into(), Trigger::Readable).and_then(|()| {
            match &lane.client.process {
                Some(process) => cx.poller.add(process, Token::LaneOwner(id).into(), Trigger::Readable),
                None => Ok(()),
            }
        });
        if watched.is_err() {
            cx.reporter.turn_away(UNWATCHABLE);
            return;
        }
        if lane.client.identity.lease.is_some() {
            self.first_lease_ends = Some(0);
        }
        cx.scheduler.name_client(ClientId::Lane(id), &lane.client.name);
        self.lanes.insert(Lane {
            end,
            client: lane.client,
            receipts: Slab::new(),
            open_ops: 0,
            gaps: FxHashMap::default(),
            lost_interrupts: 0,
            last_job: cx.now,
            hurried_until: Time::ZERO,
            is_polled: true,
            has_news: false,
            is_gone: false,
            counts: ClientCounts::default(),
        });
        self.polled.push(id);
        self.with_news.reserve(self.lanes.len());
    }

    pub fn answer_bell(&mut self, id: usize, cx: &mut IntakeContext) {
        let Some(lane) = self.lanes.get_mut(id).filter(|lane| !lane.is_gone) else { return };
        let signal = lane.end.listen();
        if signal == Signal::Gone {
            return self.drop_client(id, cx);
        }
        lane.last_job = cx.now;
        if !std::mem::replace(&mut lane.is_polled, true) {
            lane.end.unpark();
            self.polled.push(id);
        }
        if signal == Signal::Wake {
            return;
        }
        // Jobs still in the ring were submitted before the wish to stop them.
        self.take_from(id, (SLOTS + MAX_LANE_OPS / OPS_PER_JOB) as usize, cx);
        if signal == Signal::Cancel {
            return cx.scheduler.cancel(cx.now, Some(ClientId::Lane(id)), Cause::Cancelled);
        }
        let lane = &self.lanes[id];
        for (_, receipt) in lane.receipts.iter().filter(|(_, receipt)| lane.end.is_withdrawn(receipt.tag)) {
            cx.scheduler.withdraw(&receipt.board, receipt.job);
        }
    }

    pub fn drop_client(&mut self, id: usize, cx: &mut IntakeContext) {
        let Some(lane) = self.lanes.get_mut(id).filter(|lane| !lane.is_gone) else { return };
        lane.is_gone = true;
        if let Some(process) = &lane.client.process {
            cx.poller.remove(process);
        }
        self.subscribers.remove_everywhere(id, cx);
        cx.poller.remove(lane.end.bell());
        self.polled.retain(|&polled| polled != id);
        if lane.receipts.is_empty() {
            self.remove(id)
        } else {
            cx.scheduler.cancel(cx.now, Some(ClientId::Lane(id)), Cause::Cancelled)
        }
    }

    #[inline]
    pub fn has_leases(&self) -> bool {
        self.first_lease_ends.is_some()
    }

    /// A remote client that has not been heard may have given its jobs up. Its session's thread could tell us that too
    /// late, as after the whole process has been stopped.
    pub fn drop_lapsed_clients(&mut self, host_nanoseconds: u64, cx: &mut IntakeContext) {
        if self.first_lease_ends.is_none_or(|end| host_nanoseconds < end) {
            return;
        }
        let lease_of =
            |lane: &Lane| Some(lane.client.identity.lease.as_ref().filter(|_| !lane.is_gone)?.load(Ordering::Relaxed));
        let is_lapsed = |(_, lane): &(usize, &Lane)| lease_of(lane).is_some_and(|end| end <= host_nanoseconds);
        while let Some((id, _)) = self.lanes.iter().find(is_lapsed) {
            self.drop_client(id, cx);
        }
        self.first_lease_ends = self.lanes.iter().filter_map(|(_, lane)| lease_of(lane)).min();
    }

    fn remove(&mut self, id: usize) {
        self.departed.add(self.lanes.remove(id).status());
        self.with_news.retain(|&other| other != id);
    }

    /// Takes a batch from each lane that is awake, and returns their weight in jobs.
    #[inline]
    pub fn take_jobs(&mut self, cx: &mut IntakeContext) -> usize {
        let mut index = 0;
        let mut taken = 0;
        while let Some(&id) = self.polled.get(index) {
            taken += self.take_from(id, BATCH, cx);
            let lane = &mut self.lanes[id];
            if self.polled.len() > ALWAYS_POLLED
                && cx.now > lane.last_job + PARK_AFTER
                && cx.now > lane.hurried_until
                && lane.park()
            {
                self.polled.swap_remove(index);
            } else {
                index += 1;
            }
        }
        taken
    }

    #[inline]
    fn take_from(&mut self, id: usize, most: usize, cx: &mut IntakeContext) -> usize {
        let clients = self.lanes.len();
        let lane = &mut self.lanes[id];
        let mut taken = 0;
        lane.end.fetch_ahead(BATCH);
        while taken < most
            && cx.phase != Phase::Paused
            && lane.end.open_jobs() < SLOTS
            && let Some(submission) = lane.end.take()
        {
            taken += 1 + (submission.ops.min(MAX_JOB_OPS) / OPS_PER_JOB) as usize;
            lane.last_job = cx.now;
            lane.counts.requests += 1;
            let bytes = |open_ops: usize| (open_ops + submission.ops.min(MAX_JOB_OPS) as usize) * Job::BYTES_PER_OP;
            let is_over_share = cx.limits.is_over_share(bytes(lane.open_ops as usize), bytes(self.open_ops), clients);
            if is_over_share {
                cx.drops.count(DropCause::QueuedBytes);
                lane.refuse(&submission, Cause::LimitReached, cx);
            } else if submission.purpose == Purpose::Note as u16 {
                lane.take_note(&submission, cx);
            } else if let Err(cause) = lane.accept(id, &submission, &mut self.subscribers, cx) {
                if let Some(drop) = DropCause::of_refusal(cause) {
                    cx.drops.count(drop);
                }
                lane.refuse(&submission, cause, cx);
            } else {
                self.open_ops += submission.ops as usize;
                continue;
            }
            lane.note_news(id, &mut self.with_news);
        }
        taken
    }

    #[inline]
    pub fn finish(&mut self, id: usize, finished: &Finished, cx: &mut IntakeContext) {
        let lane = &mut self.lanes[id];
        let receipt = lane.receipts.remove(finished.tag as usize);
        lane.open_ops -= receipt.ops;
        self.open_ops -= receipt.ops as usize;
        let memory = lane.end.memory();
        let job = cx.scheduler.jobs().get(finished.job);
        for (index, result) in job.results().enumerate() {
            memory.copy_in(receipt.results + index * RESULT_WORDS as usize, ResultRecord::new(result).as_bytes());
        }
        cx.scheduler.jobs().remove(finished.job);
        let completion = Completion::with_results(receipt.tag, finished.summary);
        lane.complete(completion, Some(finished.target.endpoint), cx);
        lane.last_job = cx.now;
        if lane.is_gone && lane.receipts.is_empty() {
            self.remove(id);
        } else {
            lane.note_news(id, &mut self.with_news);
        }
    }

    #[inline]
    pub fn publish_interrupts(&mut self, cx: &mut IntakeContext) {
        for (target, event) in cx.scheduler.take_events() {
            for &id in self.subscribers.of(target, event.topic()) {
                let lane = &mut self.lanes[id];
                if !lane.end.interrupt(InterruptRecord::new(target, event, lane.lost_interrupts)) {
                    lane.lost_interrupts = lane.lost_interrupts.saturating_add(1);
                    cx.drops.count(DropCause::SlowSubscriber);
                    continue;
                }
                lane.lost_interrupts = 0;
                lane.note_news(id, &mut self.with_news);
            }
        }
    }

    #[inline]
    pub fn wake_clients(&mut self) {
        while let Some(id) = self.with_news.pop() {
            let lane = &mut self.lanes[id];
            lane.has_news = false;
            lane.end.wake_client();
        }
    }

    /// True if it has clients, and all of them must ring.
    #[inline]
    pub fn polls_no_lane(&self) -> bool {
        self.polled.is_empty() && !self.lanes.is_empty()
    }

    pub fn has_subscribers(&self) -> bool {
        !self.subscribers.is_empty()
    }

    /// So that no client rings. False if there are too many for that to pay.
    pub fn unpark_all(&mut self) -> bool {
        if self.lanes.len() > ALWAYS_POLLED {
            return false;
        }
        for (id, lane) in self.lanes.iter_mut().filter(|(_, lane)| !lane.is_polled && !lane.is_gone) {
            lane.is_polled = true;
            lane.end.unpark();
            self.polled.push(id);
        }
        true
    }

    /// Before the worker sleeps. False if a job has come meanwhile.
    pub fn park_all(&mut self) -> bool {
        self.polled.retain(|&id| !self.lanes[id].park());
        self.polled.is_empty()
    }

    /// The lane must have an open job.
    pub fn user_of(&self, id: usize) -> &User {
        &self.lanes[id].client.identity.user
    }

    pub fn clients(&self) -> impl Iterator<Item = ClientStatus> {
        self.lanes.iter().map(|(_, lane)| lane.status())
    }
}

impl Lane {
    fn status(&self) -> ClientStatus {
        ClientStatus { name: self.client.name.clone(), counts: self.counts }
    }

    /// Its client is to be woken at the end of the turn.
    #[inline]
    fn note_news(&mut self, id: usize, with_news: &mut Vec<usize>) {
        if !self.has_news {
            self.has_news = true;
            with_news.push(id);
        }
    }

    fn park(&mut self) -> bool {
        // Only a client that breaks the rules has a job waiting while all slots are taken.
        self.is_polled = !self.end.park() && self.end.open_jobs() < SLOTS;
        if self.is_polled {
            self.end.unpark();
        }
        !self.is_polled
    }

    #[inline]
    fn accept(
        &mut self,
        id: usize,
        submission: &records::Submission,
        subscribers: &mut Subscribers,
        cx: &mut IntakeContext,
    ) -> Result<(), Cause> {
        let target = submission.target.parse().ok_or(Cause::MalformedRequest)?;
        let options = records::Submission::options_from(submission.flags).ok_or(Cause::MalformedRequest)?;
        let ops = submission.ops;
        // In 64 bits, which a `usize` may not have.
        let block_end = u64::from(submission.block) + u64::from(ops) * u64::from(OP_WORDS + RESULT_WORDS);
        if block_end > self.end.memory().words() as u64 || target.endpoint.owner(cx.workers) != cx.worker {
            return Err(Cause::MalformedRequest);
        }
        let results = (submission.block + ops * OP_WORDS) as usize;
        if ops > MAX_JOB_OPS || self.open_ops + ops > MAX_LANE_OPS {
            return Err(Cause::LimitReached);
        }
        if cx.phase == Phase::Draining {
            cx.drops.count(DropCause::Draining);

            return Err(Cause::GatewayLost);
        }
        match Purpose::numbered(submission.purpose).ok_or(Cause::MalformedRequest)? {
            Purpose::SubscribeToInterrupts => subscribers.add(id, target, Topic::Interrupts, cx)?,
            Purpose::SubscribeToResets => subscribers.add(id, target, Topic::Resets, cx)?,
            Purpose::Unsubscribe => subscribers.remove(id, target, cx),
            Purpose::Run | Purpose::Note => {}
        }
        if !self.gaps.is_empty() && self.is_behind_gap(&target.endpoint, submission.completions_seen) {
            return Err(Cause::EarlierFailure);
        }
        let (job_id, job) = cx.scheduler.jobs().create();
        job.options = options;
        if let Err(cause) = self.copy_ops(submission, job) {
            cx.scheduler.jobs().remove(job_id);
            return Err(cause);
        }
        job.data.shared = Some(self.end.memory().clone());
        let is_urgent = job.urgent_until().is_some();
        let patience = match submission.timeout_micros {
            0 if self.client.identity.is_uhal => Patience::OfThePort,
            0 => Patience::WhileAnswered,
            micros => Patience::For(Duration::from_micros(micros.into())),
        };
        let tag = self.receipts.vacant_key() as u32;
        let strand = submission.strand;
        cx.accept(
            &self.client.identity,
            Submission { client: ClientId::Lane(id), strand, tag, target, job: job_id, patience },
        )?;
        self.receipts.insert(Receipt { tag: submission.tag, job: job_id, board: target.endpoint, results, ops });
        self.open_ops += ops;
        if is_urgent {
            self.hurried_until = cx.now + HURRY_FOR;
        }
        Ok(())
    }

    #[cold]
    fn refuse(&mut self, submission: &records::Submission, cause: Cause, cx: &mut IntakeContext) {
        self.counts.malformed += u64::from(cause == Cause::MalformedRequest);
        let target = submission.target.parse();
        let summary = Summary::refused(cause);
        if let Some(target) = target.filter(|_| summary.leaves_gap()) {
            cx.reporter.log(Event::Job { target, outcome: summary.outcome, cause });
        }
        self.complete(Completion::without_results(submission.tag, summary), target.map(|target| target.endpoint), cx);
    }

    /// A note that is malformed, or from a client that may not write, is passed over.
    #[cold]
    fn take_note(&mut self, submission: &records::Submission, cx: &mut IntakeContext) {
        let memory = self.end.memory();
        let is_inside = |end: u64| end <= memory.words() as u64;
        if self.client.identity.may_write(cx.scheduler.allow_list())
            && is_inside(u64::from(submission.block) + u64::from(OP_WORDS))
            && let Some(op @ Op::Raw(raw)) = self.end.operation_at(submission.block as usize).parse()
            && is_inside(op.data_end())
        {
            let mut text = vec![0; 4 * raw.request_words.min(MAX_NOTE_WORDS) as usize];
            memory.copy_out(raw.request as usize, &mut text);
            let text = String::from_utf8_lossy(&text).trim_end_matches('\0').into();
            cx.journal.note(&self.client.identity, Happening::Note(text));
        }
        // It is not among the client's counts, since it is no job of the user's.
        self.counts.requests -= 1;
        self.end.complete(Completion::without_results(submission.tag, Summary::DONE));
    }

    #[inline]
    fn copy_ops(&self, submission: &records::Submission, job: &mut Job) -> Result<(), Cause> {
        let mut words = 0;
        for index in 0..submission.ops {
            let record = self.end.operation_at((submission.block + index * OP_WORDS) as usize);
            let op = record.parse().ok_or(Cause::MalformedRequest)?;
            words += op.words();
            job.push_grouped(op, record.grouping().ok_or(Cause::MalformedRequest)?);
        }
        if words > LONG_JOB_WORDS {
            job.data.progress_at = Some(layout::progress_at(submission.tag));
        }
        if words <= MAX_JOB_WORDS { Ok(()) } else { Err(Cause::LimitReached) }
    }

    fn is_behind_gap(&mut self, endpoint: &Endpoint, seen: u32) -> bool {
        self.gaps.retain(|_, &mut needed| (needed.wrapping_sub(seen) as i32) > 0);
        self.gaps.contains_key(endpoint)
    }

    #[inline]
    fn complete(&mut self, mut completion: Completion, endpoint: Option<Endpoint>, cx: &IntakeContext) {
        let summary = completion.summary();
        if summary.cause == Some(Cause::Reserved)
            && let Some(reservation) = endpoint.and_then(|board| cx.reservations.of(&board))
        {
            completion = completion.naming_holder(&reservation.holder_name);
        }
        self.end.complete(completion);
        self.counts.outcomes.note(summary.outcome);
        // An honest client never has more gaps unseen than slots.
        if let Some(endpoint) = endpoint.filter(|_| summary.leaves_gap() && self.gaps.len() <= 2 * SLOTS as usize) {
            self.gaps.insert(endpoint, self.end.completed());
        }
    }
}
