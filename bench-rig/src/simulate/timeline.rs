//! The checks on when things ran: pauses are kept, a late timing message stays at home, and so does what a client
//! has given up.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use crateway::Outcome;
use crateway_emulator::bus::Cycle;
use crateway_proto::time::Time;
use rustc_hash::FxHashMap;

use super::checker::was_cut_short;
use super::network::Moment;
use super::work::{Kind, Operation, RANGE_WORDS, Work};

/// A busy worker looks at its clients' sockets only every so often.
const TIME_TO_NOTICE: Duration = Duration::from_micros(200);

/// The first bus cycle of each operation of one board, and the one whose frame left last.
pub struct Timeline {
    by_range: FxHashMap<u32, (Moment, Option<Time>)>,
    has_handoff: bool,
}

impl Timeline {
    pub fn new(log: &[Cycle], moments: &[Moment], has_handoff: bool) -> Timeline {
        let mut by_range = FxHashMap::default();
        for (cycle, &moment) in log.iter().zip(moments) {
            let (_, last_sent) = by_range.entry(cycle.address / RANGE_WORDS).or_insert((moment, None));
            *last_sent = moment.sent.max(*last_sent);
        }
        Timeline { by_range, has_handoff }
    }

    fn start_of(&self, operation: &Operation) -> Option<Moment> {
        self.by_range.get(&(operation.address / RANGE_WORDS)).map(|&(first, _)| first)
    }

    pub fn check<'a>(&self, works: impl Iterator<Item = &'a Work>) -> Result<()> {
        // By client: the latest job that it gave up, and behind which nothing could be sent any more.
        let mut blockers: FxHashMap<usize, &Work> = FxHashMap::default();
        // By client: for each of its gaps, the first job that it submitted in knowledge of that.
        let mut fresh_starts: FxHashMap<usize, Vec<usize>> = FxHashMap::default();
        for work in works {
            let fresh_starts = fresh_starts.entry(work.purpose.client).or_default();
            // A gap stops the jobs behind it, which then hold back none that the client submits once it knows.
            let is_held_back_by = |blocker: &&Work| {
                blocker.given_up_at == work.given_up_at
                    && !fresh_starts.iter().any(|start| (blocker.number + 1..=work.number).contains(start))
            };
            let has_stopped = blockers.get(&work.purpose.client).is_some_and(is_held_back_by);
            let checked = self.check_pauses(work).and_then(|()| self.check_lateness(work));
            if checked.and_then(|()| self.check_giving_up(work, has_stopped)).with_context(|| format!("{work:x?}"))? {
                blockers.insert(work.purpose.client, work);
            }
            if was_cut_short(work) {
                fresh_starts.push(work.unknown_to_jobs_before);
            }
        }
        Ok(())
    }

    fn check_pauses(&self, work: &Work) -> Result<()> {
        for [before, pause, after] in work.operations.array_windows() {
            // A write that is not acknowledged may run at any time after it was sent.
            let is_answered =
                before.kind != Kind::Write && before.told.as_ref().is_some_and(|told| told.outcome == Outcome::Done);
            if let (Kind::Pause, true, Some(before), Some(after)) =
                (pause.kind, is_answered, self.start_of(before), self.start_of(after))
            {
                ensure!(after.time >= before.time + pause.pause(), "a pause was not kept");
            }
        }
        Ok(())
    }

    fn check_lateness(&self, work: &Work) -> Result<()> {
        let Some(not_after) = work.not_after.filter(|_| !self.has_handoff) else { return Ok(()) };
        let ranges =
            work.operations.iter().filter_map(|operation| self.by_range.get(&(operation.address / RANGE_WORDS)));
        let last_sent = ranges.filter_map(|&(_, last_sent)| last_sent).max();
        ensure!(last_sent <= Some(not_after), "a timing message left too late");
        Ok(())
    }

    /// Nothing is sent behind a test or a wait until its value has come. So if one first ran after its client gave up,
    /// all that follows was still unsent then. Returns true once that point has been passed.
    fn check_giving_up(&self, work: &Work, mut has_stopped: bool) -> Result<bool> {
        let Some(given_up_at) = work.given_up_at else { return Ok(false) };
        let mut stops_later_jobs = has_stopped;
        for (index, operation) in work.operations.iter().enumerate() {
            let Some(start) = self.start_of(operation) else { continue };
            ensure!(!has_stopped, "it was sent after its client had given up");
            has_stopped =
                matches!(operation.kind, Kind::Test | Kind::Wait) && start.gateway_time > given_up_at + TIME_TO_NOTICE;
            stops_later_jobs |= has_stopped && index + 1 < work.operations.len();
        }
        Ok(stops_later_jobs)
    }
}
