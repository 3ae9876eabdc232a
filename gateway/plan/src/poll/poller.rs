//! The poller: it keeps at most one job open for each board, and never waits for one board before it serves another.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crateway::{Board, Cause, Error, Gateway, Report, Ticket};

use super::choice::{Choice, PollOptions, WritePermits};
use super::point::{Point, Sample};
use super::round::Rounds;
use crate::inspect::{Chooser, SnapshotOptions};
use crate::runner::Task;
use crate::select::is_alike;

const MAX_POINTS: usize = 200_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum OpenJob {
    None,
    /// For the batch with this place.
    For(usize),
    /// Its round has been given up, so its report counts for nothing.
    Late,
}

struct PolledBoard {
    board: Board,
    first_point: usize,
    /// The quickest first.
    batches: Vec<Rounds>,
    open: OpenJob,
    is_in_line: bool,
    is_answering: bool,
}

/// Reads registers of many boards again and again, each at its own period, on its caller's thread.
///
/// Neighbouring words are read as one block. A value that has not come within four fifths of its period is invalid.
///
/// ```no_run
/// # fn main() -> Result<(), crateway::Error> {
/// # let boards = [];
/// let mut options = crateway_plan::PollOptions::default();
/// options.registers.push("sysmon.*".to_owned());
/// let mut poller = crateway_plan::Poller::new(&boards, &options)?;
/// let mut gateway = crateway::Gateway::connect()?;
/// loop {
///     for sample in poller.poll(&mut gateway, std::time::Duration::from_secs(1)) {
///         let point = &poller.points()[sample.point];
///         println!("{} {} {}", point.board(), point.register(), sample.reading);
///     }
/// }
/// # }
/// ```
pub struct Poller {
    points: Arc<[Point]>,
    boards: Vec<PolledBoard>,
    /// The boards that may have a job to submit.
    line: VecDeque<usize>,
    open: HashMap<Ticket, usize>,
    /// No round begins or expires before then. None once the poller is over.
    timer: Option<Instant>,
    missed_periods: u64,
    samples: Vec<Sample>,
}

impl Poller {
    /// Nothing is sent.
    pub fn new(boards: &[Board], options: &PollOptions) -> Result<Poller, Error> {
        crateway_table::check_period(options.every).map_err(Error::Input)?;
        let wanted = SnapshotOptions { only: options.registers.clone(), ..SnapshotOptions::default() };
        let mut chooser = Chooser::new(&wanted);
        let mut permits = WritePermits::new(&options.writable);
        let mut choices: Vec<(&Board, Choice)> = Vec::new();
        let (mut points, mut polled) = (Vec::new(), Vec::new());
        let check_room = |points: usize| {
            let cause = format!("these are more than the limit of {MAX_POINTS} values in each period");
            if points > MAX_POINTS { Err(Error::Input(cause)) } else { Ok(()) }
        };
        for (board_index, board) in boards.iter().enumerate() {
            let place = choices.iter().position(|(other, _)| is_alike(board, other)).unwrap_or(choices.len());
            if place == choices.len() {
                let names = chooser.choose(board)?;
                check_room(names.len())?;
                choices.push((board, Choice::new(board, &names, options.every, &mut permits)?));
            }
            let Choice { facts, batches } = &choices[place].1;
            let first_point = points.len();
            check_room(first_point + facts.len())?;
            points.extend(facts.iter().map(|facts| Point { board: board.clone(), board_index, facts: facts.clone() }));
            let batches = batches.iter().map(|batch| {
                let periods = |count| (options.every.as_nanos() * u128::from(count)).div_ceil(batch.period.as_nanos());
                let periods = options.count.map(|count| periods(count.max(1)).try_into().unwrap_or(u64::MAX));
                Rounds::new(batch.clone(), periods, batches[0].period < batch.period)
            });
            polled.push(PolledBoard {
                board: board.clone(),
                first_point,
                batches: batches.collect(),
                open: OpenJob::None,
                is_in_line: false,
                is_answering: false,
            });
        }
        if let Some(board) = boards.first() {
            chooser.refuse_what_is_unused(board)?;
            permits.refuse_what_is_unused(board)?;
        }
        Ok(Poller {
            points: points.into(),
            boards: polled,
            line: VecDeque::new(),
            open: HashMap::new(),
            timer: Some(Instant::now()),
            missed_periods: 0,
            samples: Vec::new(),
        })
    }

    /// Board by board, in the order of their tables.
    pub fn points(&self) -> &Arc<[Point]> {
        &self.points
    }

    /// True if the board with this place answered when it was last read.
    pub fn is_answering(&self, board: usize) -> bool {
        self.boards[board].is_answering
    }

    /// The readings that were skipped because [`Poller::poll`] was called too late, summed over all boards.
    pub fn missed_periods(&self) -> u64 {
        self.missed_periods
    }

    /// True once [`PollOptions::count`] is reached, or if there is nothing to read.
    pub fn is_over(&self) -> bool {
        self.timer.is_none()
    }

    /// Has a point, and those that are read with it, read once more without waiting for their period.
    pub fn refresh(&mut self, point: usize) {
        let board = &mut self.boards[self.points[point].board_index];
        for rounds in &mut board.batches {
            rounds.is_wanted |= rounds.batch.places.binary_search(&(point - board.first_point)).is_ok();
        }
        self.timer = self.timer.map(|_| Instant::now());
    }

    /// Works until it has samples, or `patience` has passed. Call it again soon, with the same connection, which must have
    /// no other jobs.
    pub fn poll(&mut self, gateway: &mut Gateway, patience: Duration) -> Vec<Sample> {
        let began = Instant::now();
        loop {
            // Reports come before timers: an answer that waited for us is not late.
            while let Some(report) = gateway.try_wait() {
                self.take(&report);
            }
            if self.timer.is_some_and(|timer| timer <= Instant::now()) {
                self.obey_timers();
            }
            self.submit(gateway);
            let left = patience.saturating_sub(began.elapsed());
            let Some(timer) = self.timer.filter(|_| self.samples.is_empty() && !left.is_zero()) else {
                return std::mem::take(&mut self.samples);
            };
            let pause = left.min(timer.saturating_duration_since(Instant::now()));
            if gateway.open_jobs() == 0 {
                std::thread::sleep(pause);
            } else if let Some(report) = gateway.wait(Some(pause)) {
                self.take(&report);
            }
        }
    }

    fn obey_timers(&mut self) {
        let now = Instant::now();
        let mut next = None;
        for index in 0..self.boards.len() {
            for batch in 0..self.boards[index].batches.len() {
                if self.boards[index].batches[batch].current.as_ref().is_some_and(|round| round.expiry <= now) {
                    self.end_round(index, batch);
                }
                let PolledBoard { board, batches, .. } = &mut self.boards[index];
                if batches[batch].timer(now).is_some_and(|timer| timer <= now) {
                    self.missed_periods += batches[batch].begin(board, now);
                }
                next = next.into_iter().chain(batches[batch].timer(now)).min();
            }
            self.put_in_line(index);
        }
        self.timer = next;
    }

    fn put_in_line(&mut self, index: usize) {
        if !std::mem::replace(&mut self.boards[index].is_in_line, true) {
            self.line.push_back(index);
        }
    }

    fn submit(&mut self, gateway: &mut Gateway) {
        // A gateway whose queue is full keeps only its own boards waiting.
        let mut full: Vec<Board> = Vec::new();
        for _ in 0..self.line.len() {
            let Some(index) = self.line.pop_front() else { return };
            let board = self.boards[index].board.clone();
            if full.iter().any(|other| other.gateway() == board.gateway()) {
                self.line.push_back(index);
            } else if self.submit_for(index, gateway) {
                self.boards[index].is_in_line = false;
            } else {
                full.push(board);
                self.line.push_back(index);
            }
        }
    }

    /// Submits the board's most urgent job, if it has one and none is open. False if the queue is full.
    fn submit_for(&mut self, index: usize, gateway: &mut Gateway) -> bool {
        loop {
            let board = &mut self.boards[index];
            let rounds = board.batches.iter_mut().enumerate();
            let begun = rounds.filter_map(|(batch, rounds)| Some((batch, rounds.current.as_mut()?)));
            let most_urgent = begun.min_by_key(|(_, round)| round.rank);
            let Some((batch, round)) = most_urgent.filter(|_| board.open == OpenJob::None) else { return true };
            if round.deadline <= Instant::now() {
                round.sweep.halt(Cause::Deadline);
            }
            let Some(job) = round.sweep.next_job() else {
                self.end_round(index, batch);
                continue;
            };
            match gateway.submit(job) {
                Ok(ticket) => {
                    board.open = OpenJob::For(batch);
                    self.open.insert(ticket, index);
                }
                Err(Error::QueueFull) if gateway.open_jobs() > 0 => return false,
                Err(error) => {
                    let cause = if matches!(error, Error::Input(_)) { Cause::Unsupported } else { Cause::GatewayLost };
                    let report = gateway.refuse(job, cause);
                    round.sweep.take(&report);
                }
            }
        }
    }

    fn take(&mut self, report: &Report) {
        let Some(index) = self.open.remove(&report.ticket()) else { return };
        let board = &mut self.boards[index];
        if let OpenJob::For(batch) = std::mem::replace(&mut board.open, OpenJob::None)
            && let Some(round) = &mut board.batches[batch].current
        {
            round.sweep.take(report);
            if round.sweep.next_job().is_none() {
                self.end_round(index, batch);
            }
        }
        self.put_in_line(index);
    }

    /// What has not been read by now has missed its deadline.
    fn end_round(&mut self, index: usize, batch: usize) {
        let board = &mut self.boards[index];
        let rounds = &mut board.batches[batch];
        let Some(mut round) = rounds.current.take() else { return };
        round.sweep.halt(Cause::Deadline);
        round.sweep.next_job();
        if board.open == OpenJob::For(batch) {
            board.open = OpenJob::Late;
        }
        board.is_answering = rounds.end(&round.sweep.words, board.first_point, &mut self.samples);
        // When a board goes or comes back, its slower values must not wait for their periods to show it.
        if rounds.was_answered.replace(board.is_answering) == Some(!board.is_answering) {
            let period = rounds.batch.period;
            for slower in board.batches.iter_mut().filter(|other| other.batch.period > period) {
                slower.heard = Some(board.is_answering);
            }
        }
        let now = Instant::now();
        let timers = board.batches.iter().map(|rounds| rounds.timer(now));
        // A board that is over may be the last, and only a look at all of them tells.
        let own_timer = timers.flatten().min().unwrap_or(now);
        self.timer = self.timer.map(|timer| timer.min(own_timer));
    }
}
