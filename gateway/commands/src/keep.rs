//! `configure --keep`: running a plan again on each board that has been reset.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::time::{Duration, Instant};

use anyhow::Result;
use crateway::{Board, Cause, Error, Gateway, Outcome};
use crateway_plan::{Plan, PlanReport};

use crate::exit::{bad_input, note};
use crate::gateways::status_of;
use crate::session::Session;

const HOUR: Duration = Duration::from_secs(3600);
const SLICE: Duration = Duration::from_millis(100);
/// A board that has had to wait is looked at again this often.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(1);

pub struct Keeper<'p> {
    plan: &'p Plan,
    most_per_hour: usize,
    watched: Vec<&'p Board>,
    /// By name: the boards that have been reset, and have not been configured since.
    due: BTreeSet<String>,
    /// By name: the boards that the first run left out, since a required stage had failed on another.
    held_back: HashSet<String>,
    /// The due boards whose reason for waiting has been printed, so that it is printed only once.
    explained: HashSet<String>,
    /// By name: when each board was configured again, within the last hour.
    runs: HashMap<String, VecDeque<Instant>>,
    /// By name: how each board's latest run has ended.
    outcomes: HashMap<String, Outcome>,
}

impl<'p> Keeper<'p> {
    /// Before the plan's first run, so that no reset after its start is missed.
    pub fn new(plan: &'p Plan, most_per_hour: usize, gateway: &mut Gateway) -> Result<Keeper<'p>> {
        let mut keeper = Keeper {
            plan,
            most_per_hour,
            watched: plan.boards(),
            due: BTreeSet::new(),
            held_back: HashSet::new(),
            explained: HashSet::new(),
            runs: HashMap::new(),
            outcomes: HashMap::new(),
        };
        keeper.subscribe(gateway)?;
        if keeper.watched.is_empty() {
            return Err(bad_input(
                "--keep needs a board that shows its resets: IPbus 2.0 with packet ids, and not behind ControlHub",
            ));
        }
        // Resets that are known already need no run of their own, since the first run configures every board.
        while gateway.wait_interrupt(Some(Duration::ZERO)).is_some() {}
        Ok(keeper)
    }

    fn subscribe(&mut self, gateway: &mut Gateway) -> Result<()> {
        let mut unable = Vec::new();
        for board in std::mem::take(&mut self.watched) {
            match gateway.subscribe_to_resets(board) {
                Err(Error::Job(failure)) if failure.cause == Some(Cause::Unsupported) => unable.push(board),
                // A board or a gateway that does not answer keeps its subscription.
                Ok(()) | Err(Error::Job(_)) => self.watched.push(board),
                Err(error) => return Err(error.into()),
            }
        }
        if let Some(first) = unable.first() {
            note(format_args!(
                "{} boards cannot show a reset, and are configured only once; the first is {first}",
                unable.len()
            ));
        }
        Ok(())
    }

    /// A board that was silent needs nothing here, since it shows a reset when it is switched on.
    fn take_first_run(&mut self, report: &PlanReport) {
        self.note_outcomes(report);
        for (name, board) in report.boards() {
            match board.stop.as_ref().and_then(|stop| stop.cause) {
                _ if board.outcome != Outcome::NotRun => {}
                Some(Cause::Reserved | Cause::GatewayLost | Cause::HubLost) => _ = self.due.insert(name.to_owned()),
                Some(Cause::EarlierFailure) => _ = self.held_back.insert(name.to_owned()),
                _ => {}
            }
        }
    }

    fn note_outcomes(&mut self, report: &PlanReport) {
        self.outcomes.extend(report.boards().map(|(name, board)| (name.to_owned(), board.outcome)));
        if self.outcomes.iter().all(|(name, outcome)| outcome.is_success() || self.held_back.contains(name)) {
            self.due.extend(self.held_back.drain().filter(|name| self.outcomes[name] == Outcome::NotRun));
        }
    }

    /// Until a signal comes. `tell` gets the report of each further run. Returns the worst of the boards' latest outcomes.
    pub fn run(
        &mut self,
        first_run: &PlanReport,
        session: &mut Session,
        mut tell: impl FnMut(&PlanReport),
    ) -> Result<Outcome> {
        self.take_first_run(first_run);
        note(format_args!("watching {} boards for resets", self.watched.len()));
        session.gateway.set_spin(Duration::ZERO);
        let mut ask_at = Instant::now();
        while !session.is_interrupted() {
            if session.move_to_daemon() {
                self.subscribe(&mut session.gateway)?;
            }
            let mut patience = SLICE;
            while let Some(reset) = session.gateway.wait_interrupt(Some(patience)) {
                // After the first, only those that have come already are taken.
                patience = Duration::ZERO;
                note(format_args!("{} has been reset", reset.board));
                self.due.insert(reset.board.name().to_owned());
                ask_at = Instant::now();
            }
            if self.due.is_empty() || Instant::now() < ask_at {
                continue;
            }
            ask_at = Instant::now() + ASK_AGAIN_AFTER;
            if let Some(report) = self.configure_due_boards(&mut session.gateway)? {
                tell(&report);
                self.note_outcomes(&report);
            }
        }
        Ok(self.outcomes.values().copied().max().unwrap_or(Outcome::Done))
    }

    fn configure_due_boards(&mut self, gateway: &mut Gateway) -> Result<Option<PlanReport>> {
        let due: Vec<_> = self.plan.boards().into_iter().filter(|board| self.due.contains(board.name())).collect();
        let mut waiting = reasons_to_wait(&due, gateway);
        let mut chosen = HashSet::new();
        for board in due {
            let runs = self.runs.entry(board.name().to_owned()).or_default();
            runs.retain(|began| began.elapsed() < HOUR);
            let too_often = (runs.len() >= self.most_per_hour)
                .then(|| format!("it has been configured {} times within an hour", runs.len()));
            match waiting.remove(board.name()).or(too_often) {
                Some(why) if self.explained.insert(board.name().to_owned()) => {
                    note(format_args!("{board} waits: {why}"))
                }
                Some(_) => {}
                None => {
                    self.explained.remove(board.name());
                    chosen.insert(board.name());
                }
            }
        }
        if chosen.is_empty() {
            return Ok(None);
        }
        let report = self.plan.only(|board| chosen.contains(board.name())).run(gateway)?;
        // A run of which anything may have happened is never repeated without another reset.
        for (name, _) in report.boards().filter(|(_, board)| board.outcome != Outcome::NotRun) {
            self.due.remove(name);
            self.runs.entry(name.to_owned()).or_default().push_back(Instant::now());
        }
        Ok(Some(report))
    }
}

/// By name: the boards that are reserved, by anybody, and those of which that cannot be learnt.
fn reasons_to_wait<'b>(boards: &[&'b Board], gateway: &mut Gateway) -> HashMap<&'b str, String> {
    let mut statuses = HashMap::new();
    let reason_for = |&board: &&'b Board| {
        // An embedded gateway has no desk, and no reservations.
        let desk = gateway.desk_of(board).ok()?;
        let status = statuses.entry(desk.to_string()).or_insert_with(|| status_of(&desk));
        let uri = board.target_at_gateway().to_string();
        let why = match status {
            Ok(status) => status
                .reservations
                .iter()
                .find(|it| it.uri == uri)
                .map(|it| format!("it is reserved by {} until {}", it.user, it.until))?,
            Err(error) => format!("{error:#}"),
        };
        Some((board.name(), crateway_text::printable(&why).into_owned()))
    };
    boards.iter().filter_map(reason_for).collect()
}
