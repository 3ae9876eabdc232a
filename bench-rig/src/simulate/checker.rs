//! Compares each board's log of bus cycles with what clients were told. It knows nothing of packets
//! or engines.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use crateway::{Cause, Outcome};
use crateway_proto::job::Stride;
use crateway_proto::target::Protocol;
use rustc_hash::{FxHashMap, FxHashSet};

use super::boards::Model;
use super::network::Moment;
use super::work::{Kind, Operation, RANGE_WORDS, Regime, TEST_BOUND, Told, WAIT_BOUND, Work};
use crateway_emulator::bus::Cycle;

/// For a job's way through the rings, and the turns of the workers.
const DEADLINE_SLACK: Duration = Duration::from_millis(1);

/// A given-up IPbus 2.0 packet that is later than this can run behind a gap. It is a tenth of the default `timeout`.
const STRAGGLER_LIMIT: Duration = Duration::from_millis(100);

/// A cycle, its place in the log, and whether a copy that the network made caused it.
#[derive(Clone, Copy, Debug)]
struct Seen {
    cycle: Cycle,
    place: usize,
    is_copy: bool,
}

/// A job that was cut short. Jobs are given by their numbers.
struct Gap {
    job: usize,
    client: usize,
    /// The first job that its client submitted after it had this one's report.
    told_from: usize,
    /// The first that it submitted in knowledge of the gap, which may be sooner.
    known_from: usize,
    /// No job behind it can have been on its way already.
    stops_all: bool,
}

/// Those of one board that can still concern the jobs to come.
#[derive(Default)]
struct Gaps(Vec<Gap>);

impl Gaps {
    /// A client that is told of a gap knows that all that it had queued behind it is stopped too.
    fn add(&mut self, gap: Gap) {
        let earlier = self.0.iter().filter(|earlier| earlier.client == gap.client);
        let known_from = earlier.map(|earlier| earlier.told_from).fold(gap.known_from, usize::min);
        self.0.push(Gap { known_from, ..gap });
    }

    /// The job whose gap forbids this one to run. Jobs must be asked about in their order.
    fn ahead_of(&mut self, work: &Work) -> Option<usize> {
        self.0.retain(|gap| work.number < gap.told_from);
        let forbids = |gap: &&Gap| gap.client == work.purpose.client && gap.stops_all && work.number < gap.known_from;
        self.0.iter().find(forbids).map(|gap| gap.job)
    }
}

/// What one board went through.
pub struct History<'a> {
    pub log: &'a [Cycle],
    /// One for each cycle.
    pub moments: &'a [Moment],
    /// The parts of the log that the network's own copies caused.
    pub copied: &'a [Range<usize>],
    pub regime: Regime,
    pub met_second_master: bool,
}

pub fn check_board<'a>(model: &Model, history: &History, works: impl Iterator<Item = &'a Work>) -> Result<()> {
    let History { log, copied, regime, .. } = *history;
    let mut gaps = Gaps::default();
    let mut seen: Vec<_> =
        log.iter().enumerate().map(|(place, &cycle)| Seen { cycle, place, is_copy: false }).collect();
    for place in copied.iter().flat_map(Range::clone) {
        seen[place].is_copy = true;
    }
    // The first range is a second master's.
    seen.retain(|seen| model.protocol != Protocol::Ipbus2 || seen.cycle.address >= RANGE_WORDS);
    seen.sort_by_key(|seen| seen.cycle.address / RANGE_WORDS);
    let mut rest = &seen[..];
    let mut last_places = FxHashMap::default();
    let works: Vec<_> = works.collect();
    check_groups(model, &seen, &works)?;
    let job_numbered = |number| works.iter().find(|work| work.number == number);
    for work in &works {
        let client = work.purpose.client;
        check_ending(work).and_then(|()| check_blame(work, model, regime)).with_context(|| format!("{work:?}"))?;
        // A job whose report was lost with its session may have succeeded, and so the next may have run.
        let was_lost = |work: &Work| causes(work).any(|cause| cause == Cause::HubLost);
        let gap =
            gaps.ahead_of(work).filter(|&gap| !was_lost(work) || !job_numbered(gap).is_some_and(|it| was_lost(it)));
        let mut first_failure = None;
        let mut has_reached_its_end = true;
        for (index, operation) in work.operations.iter().enumerate() {
            let cycles;
            (cycles, rest) = rest.split_at(
                rest.iter()
                    .take_while(|seen| seen.cycle.address / RANGE_WORDS == operation.address / RANGE_WORDS)
                    .count(),
            );
            if operation.kind != Kind::Pause && first_failure.is_none() {
                has_reached_its_end = !cycles.is_empty();
            }
            // On EtherBone a group can be one bus cycle, all of which runs whatever fails within it.
            let shares_the_failed_cycle = model.protocol == Protocol::Etherbone
                && first_failure.is_some_and(|failed| {
                    work.groups.iter().any(|group| group.contains(&failed) && group.contains(&index))
                });
            let has_straggled = |seen: &Seen| {
                let Moment { time, sent, .. } = history.moments[seen.place];
                let is_given_up = operation.told.as_ref().is_some_and(|told| told.outcome == Outcome::Unknown);
                model.protocol == Protocol::Ipbus2
                    && is_given_up
                    && sent.is_some_and(|sent| time > sent + STRAGGLER_LIMIT)
            };
            let mut check = || {
                ensure!(
                    gap.is_none() || cycles.iter().all(has_straggled),
                    "it ran behind a gap, of {:x?}",
                    gap.and_then(job_numbered)
                );
                ensure!(
                    work.is_pipelined
                        || first_failure.is_none()
                        || shares_the_failed_cycle
                        || !operation.has_effects()
                        || cycles.is_empty(),
                    "it ran after a failure in its job"
                );
                let is_repeatable = work.is_repeatable && !model.runs_once && operation.stride != Stride::Fixed;
                let is_reread =
                    model.repeats_plain_reads && operation.kind == Kind::Read && operation.stride != Stride::Fixed;
                let is_once = !is_repeatable && !is_reread && !cycles.iter().any(|seen| seen.is_copy);
                let runs = if is_once {
                    Runs::Once
                } else if is_repeatable || is_reread {
                    Runs::MayBeRepeated
                } else {
                    Runs::CopiedByNetwork
                };
                check_cycles(operation, cycles, runs)?;
                if let Some(told) = &operation.told {
                    check_report(operation, told, cycles, runs)?;
                }
                // Without packet ids, what was not confirmed may still be on its way.
                let is_settled = model.runs_once
                    || (is_once && operation.told.as_ref().is_some_and(|told| told.outcome == Outcome::Done));
                if let Some((first, last)) = cycles.first().zip(cycles.last()).filter(|_| is_settled) {
                    ensure!(
                        last_places.insert(client, last.place).is_none_or(|earlier| earlier < first.place),
                        "it ran before an earlier operation of its client"
                    );
                }
                Ok(())
            };
            check().with_context(|| {
                format!(
                    "{operation:x?} of client {} at {:?}, with {} cycles {:x?}",
                    client,
                    work.submitted,
                    cycles.len(),
                    &cycles[..cycles.len().min(4)]
                )
            })?;
            let has_failed = operation.told.as_ref().is_some_and(|told| told.outcome == Outcome::Failed)
                || cycles.iter().any(|seen| seen.cycle.fault.is_some());
            first_failure = first_failure.or(has_failed.then_some(index));
        }
        // Later jobs may be on their way behind one that has been sent whole. Only a second master, by
        // taking its packet id, can then keep it from running while they do.
        if was_cut_short(work) {
            let stops_all = !has_reached_its_end && !history.met_second_master;
            let told_from = work.unknown_to_jobs_before;
            gaps.add(Gap { job: work.number, client, told_from, known_from: told_from, stops_all });
        }
    }
    ensure!(rest.is_empty(), "a cycle that nobody asked for: {:x?}", rest[0]);
    Ok(())
}

/// No cycle of another job lies between the first and the last of a group's. `seen` is sorted by operation.
fn check_groups(model: &Model, seen: &[Seen], works: &[&Work]) -> Result<()> {
    let cycles_of = |operation: &Operation| {
        let range = operation.address / RANGE_WORDS;
        let from = seen.partition_point(|seen| seen.cycle.address / RANGE_WORDS < range);
        seen[from..].iter().take_while(move |seen| seen.cycle.address / RANGE_WORDS == range)
    };
    // Without packet ids, the network can deliver at any time what was repeated or not confirmed.
    let is_settled = |work: &Work, operation: &Operation| {
        let is_done = operation.told.as_ref().is_some_and(|told| told.outcome == Outcome::Done);
        model.runs_once || (is_done && !work.is_repeatable && !cycles_of(operation).any(|seen| seen.is_copy))
    };
    let mut owners = BTreeMap::new();
    for work in works {
        let settled = work.operations.iter().filter(|operation| is_settled(work, operation));
        owners.extend(settled.flat_map(cycles_of).map(|seen| (seen.place, work.number)));
    }
    for (work, group) in works.iter().flat_map(|work| work.groups.iter().map(move |group| (work, group))) {
        let settled = work.operations[group.clone()].iter().filter(|operation| is_settled(work, operation));
        let places = settled.flat_map(cycles_of).map(|seen| seen.place);
        let Some((first, last)) = places.clone().min().zip(places.max()) else { continue };
        let intruder = owners.range(first..=last).find(|&(_, &owner)| owner != work.number);
        ensure!(intruder.is_none(), "the cycle and job {intruder:?} came within the group {group:?} of {work:x?}");
    }
    Ok(())
}

fn causes(work: &Work) -> impl Iterator<Item = Cause> {
    work.operations.iter().filter_map(|operation| operation.told.as_ref()?.cause)
}

/// Neither the board's own verdict, nor the result of something earlier.
fn is_trouble(cause: Cause) -> bool {
    use Cause::*;
    !matches!(cause, BusError | BusTimeout | Rejected | Mismatch | WaitTimedOut | EarlierFailure)
}

pub fn was_cut_short(work: &Work) -> bool {
    causes(work).any(is_trouble)
}

/// On a board with packet ids, no job fails for a fault that did not happen.
fn check_blame(work: &Work, model: &Model, regime: Regime) -> Result<()> {
    let is_own_fault = |cause| match cause {
        Cause::GroupTooLong | Cause::GroupTooLarge => !work.groups.is_empty(),
        _ => cause == Cause::UnsafeFifoRead,
    };
    let mut troubles = causes(work).filter(|&cause| is_trouble(cause) && !is_own_fault(cause));
    match regime {
        Regime::BoardsAnswer if model.runs_once && work.timeout.is_none() => {
            let outcome = work.ended.map(|(_, outcome)| outcome);
            let is_refused = work.purpose.is_packet && outcome == Some(Outcome::NotRun);
            let has_failed = troubles.next().is_some() || is_refused || outcome == Some(Outcome::Unknown);
            ensure!(!has_failed, "it failed on a board that kept answering");
        }
        Regime::OnlyResets if model.protocol == Protocol::Ipbus2 && !work.purpose.is_packet => {
            ensure!(troubles.all(|cause| cause == Cause::BoardReset), "a reset was taken for something else");
        }
        _ => {}
    }
    Ok(())
}

fn check_ending(work: &Work) -> Result<()> {
    let Some((ended, outcome)) = work.ended else { return Ok(()) };
    ensure!(
        work.timeout.is_none_or(|timeout| ended <= work.submitted + timeout + work.cut_off_for + DEADLINE_SLACK),
        "it ended after its deadline"
    );
    ensure!(!work.purpose.is_final || outcome.is_success(), "no progress after the faults had stopped");
    let mut outcomes = work.operations.iter().flat_map(|operation| &operation.told).map(|told| told.outcome);
    let agrees = match outcome {
        Outcome::Done | Outcome::Unconfirmed => outcomes.all(|each| each <= outcome),
        Outcome::NotRun => work.operations.iter().all(|operation| {
            operation.kind == Kind::Pause || operation.told.as_ref().is_some_and(|told| told.outcome == outcome)
        }),
        Outcome::Failed => outcomes.all(|each| each != Outcome::Unknown),
        Outcome::Unknown => true,
    };
    ensure!(agrees, "the job's outcome disagrees with its steps'");
    Ok(())
}

/// What must hold whatever the client was told: only what was asked for ran, and once.
fn check_cycles(operation: &Operation, cycles: &[Seen], runs: Runs) -> Result<()> {
    let mut next_word = 0;
    let mut has_run = FxHashSet::default();
    for Seen { cycle, .. } in cycles.iter().filter(|seen| !seen.is_copy) {
        let word = match (operation.kind, operation.stride) {
            (Kind::Add, _) => u32::from(cycle.is_write),
            (Kind::Wait, _) => next_word,
            (Kind::Write, Stride::Fixed) => (0..operation.count)
                .find(|&word| operation.data(word) == cycle.data)
                .context("a word was written that nobody gave")?,
            (_, Stride::Fixed) => next_word,
            _ => cycle.address.abs_diff(operation.address),
        };
        let is_asked = match operation.kind {
            Kind::Pause => false,
            Kind::Add => cycle.address == operation.address,
            Kind::Wait => cycle.address == operation.address && !cycle.is_write,
            Kind::Write => {
                word < operation.count
                    && cycle.is_write
                    && (cycle.address, cycle.data) == (operation.address_of(word), operation.data(word))
            }
            Kind::Read | Kind::Test => {
                !cycle.is_write && cycle.address == operation.address_of(word) && word < operation.count
            }
        };
        ensure!(is_asked, "a cycle that was not asked for, or a read too many: {cycle:x?}");
        ensure!(has_run.insert(word) || runs == Runs::MayBeRepeated, "it ran twice: {cycle:x?}");
        next_word = next_word.max(word + 1);
    }
    Ok(())
}

fn check_report(operation: &Operation, told: &Told, cycles: &[Seen], runs: Runs) -> Result<()> {
    let is_once = runs == Runs::Once;
    let good: Vec<Cycle> = cycles.iter().map(|seen| seen.cycle).filter(|cycle| cycle.fault.is_none()).collect();
    let has = |index: u32, is_write: bool, data: u32| {
        let wanted = Cycle { is_write, address: operation.address_of(index), data, fault: None };
        good.get(index as usize) == Some(&wanted) || (!is_once && good.contains(&wanted))
    };
    // After a reply that was lost, the words that later packets took from a FIFO follow without a hole.
    let has_hole = operation.stride == Stride::Fixed && told.outcome == Outcome::Unknown;
    let mut given = good.iter().map(|cycle| cycle.data);
    ensure!(
        (0..).zip(&told.words).all(|(index, &word)| if has_hole {
            given.any(|data| data == word)
        } else {
            has(index, false, word)
        }),
        "a word was reported that the board did not give"
    );
    let bound = if operation.kind == Kind::Test { TEST_BOUND } else { WAIT_BOUND };
    match (told.outcome, operation.kind) {
        (Outcome::NotRun, _) => ensure!(cycles.is_empty(), "it ran, and was reported not run"),
        (Outcome::Unknown | Outcome::Unconfirmed, _) | (_, Kind::Pause) => {}
        (Outcome::Done, kind) => {
            let has_run = match kind {
                Kind::Read => told.words.len() == operation.count as usize,
                Kind::Write => (0..operation.count).all(|word| has(word, true, operation.data(word))),
                Kind::Add => told.value.is_some_and(|old| {
                    [(false, old), (true, old.wrapping_add(operation.data(0)))]
                        .iter()
                        .all(|&wanted| good.iter().any(|cycle| (cycle.is_write, cycle.data) == wanted))
                }),
                _ => good.iter().any(|cycle| cycle.data < bound),
            };
            ensure!(has_run && good.len() == cycles.len(), "it was reported done, and did not run");
        }
        (Outcome::Failed, _) if told.cause == Some(Cause::BusError) && good.len() == cycles.len() => {
            bail!("a bus error was made up")
        }
        (Outcome::Failed, _) if !is_once => {}
        (Outcome::Failed, Kind::Read | Kind::Write) => ensure!(
            told.transferred.is_none_or(|words| words as usize == good.len()),
            "the words that ran of a failed block were miscounted"
        ),
        (Outcome::Failed, Kind::Add) => {
            ensure!(good.iter().all(|cycle| !cycle.is_write), "it ran, and was reported failed")
        }
        (Outcome::Failed, Kind::Test | Kind::Wait) => {
            ensure!(good.iter().all(|cycle| cycle.data >= bound), "it passed, and was reported failed")
        }
    }
    Ok(())
}

/// How often an operation may appear on the bus.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Runs {
    Once,
    MayBeRepeated,
    /// A board without packet ids runs both copies of a datagram.
    CopiedByNetwork,
}
