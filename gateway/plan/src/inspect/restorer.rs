//! Restoring one board: read, write each word that differs once, and read those back.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use crateway::{Board, Cause, Change, Error, Job, Outcome, Patience, Report, Step, Transfers};

use super::reading::{Difference, Reading};
use super::sweep::{Stretch, Stretches, Sweep, is_the_registers_own};
use super::wanted::{Part, Wanted};
use crate::runner::Task;

const WRITES_IN_JOB: usize = 2048;

/// What a restore did on one board.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RestoredBoard {
    /// Its id, or else its URI.
    pub board: String,
    /// `Done` only if every setting of the snapshot has been seen to be there. After a dry run it is `NotRun`.
    pub outcome: Outcome,
    /// The registers that differed. `expected` is the snapshot's value, and `found` the board's before the restore.
    pub differences: Vec<Difference>,
    /// Words of the bus, and registers of chips, that are known to have been written.
    pub written: usize,
    /// The registers that still differed afterwards, or could not be read.
    pub unrestored: Vec<Difference>,
    /// Why the board is not done, in words.
    pub failure: Option<String>,
    /// The same as a cause.
    pub cause: Option<Cause>,
}

/// Some of what is wanted: words, each as its range of parts, and registers of chips.
#[derive(Default)]
struct Selection {
    words: Vec<Range<usize>>,
    chips: Vec<usize>,
}

enum Write {
    Whole(u64, u32),
    Bits(u64, Change),
    /// One transfer: the part's place, the register, the bytes, and whether they are the value's last.
    Chip(usize, u32, Vec<u8>, bool),
}

struct OpenWrites {
    job: Job<'static>,
    transfers: Transfers,
    /// A chip's write has a job to itself, and no step.
    writes: Vec<(Option<Step>, Write)>,
}

enum Phase {
    Reading(Stretches, Sweep),
    Writing,
    ReadingBack(Stretches, Sweep),
    Over,
}

pub struct Restorer {
    board: Board,
    wanted: Arc<Wanted>,
    is_dry_run: bool,
    phase: Phase,
    /// What is being read: first all, and then what differed.
    selection: Selection,
    waiting: VecDeque<Write>,
    open: Option<OpenWrites>,
    patience: Patience,
    halt: Option<Cause>,
    /// Some write has run, or may have.
    has_written: bool,
    /// Why the first write that failed did.
    refusal: Option<Cause>,
    result: RestoredBoard,
}

impl Restorer {
    pub fn new(board: &Board, wanted: Arc<Wanted>, is_dry_run: bool) -> Restorer {
        let mut selection = Selection { words: Vec::new(), chips: (0..wanted.chips.len()).collect() };
        for parts in wanted.words() {
            let start = selection.words.last().map_or(0, |word| word.end);
            selection.words.push(start..start + parts.len());
        }
        let result = RestoredBoard {
            board: board.name().to_owned(),
            outcome: Outcome::NotRun,
            differences: Vec::new(),
            written: 0,
            unrestored: Vec::new(),
            failure: None,
            cause: None,
        };
        let mut restorer = Restorer {
            board: board.clone(),
            wanted,
            is_dry_run,
            phase: Phase::Over,
            selection,
            waiting: VecDeque::new(),
            open: None,
            patience: Patience::default(),
            halt: None,
            has_written: false,
            refusal: None,
            result,
        };
        match restorer.wanted.obstacle {
            Some(obstacle) => restorer.fail(Cause::BadValue, obstacle.to_string()),
            None => restorer.begin_sweep(Phase::Reading),
        }
        restorer
    }

    /// Once it gives no more jobs.
    pub fn into_result(self) -> RestoredBoard {
        self.result
    }

    fn begin_sweep(&mut self, phase: fn(Stretches, Sweep) -> Phase) {
        let Wanted { parts, chips, .. } = &*self.wanted;
        let stretch = |word: &Range<usize>| Stretch {
            address: parts[word.start].read_address(),
            count: 1,
            place: 0,
            is_port: false,
        };
        let stretches =
            Stretches::covering(self.selection.words.iter().map(stretch).collect(), self.board.address_step())
                .with_chips(self.selection.chips.iter().map(|&index| chips[index].register.clone()).collect());
        let mut sweep = Sweep::new(&self.board, &stretches, None);
        if let Some(cause) = self.halt {
            sweep.halt(cause);
        }
        self.phase = phase(stretches, sweep);
    }

    fn fail(&mut self, cause: Cause, message: String) {
        self.result.outcome = if self.has_written { Outcome::Failed } else { Outcome::NotRun };
        self.result.cause = Some(cause);
        self.result.failure = Some(message);
        self.phase = Phase::Over;
    }

    /// The registers of the selection that are not as they are wanted, or could not be read.
    fn differences(&self, stretches: &Stretches, found: &[Result<u32, Cause>]) -> Vec<Difference> {
        let mut differences = Vec::new();
        let mut note = |name: &str, wanted: u32, found| {
            differences.push(Difference::new(
                self.board.name(),
                name,
                Reading::of_word(Ok(wanted)),
                Reading::of_word(found),
            ));
        };
        for word in &self.selection.words {
            let parts = &self.wanted.parts[word.clone()];
            let found = found[stretches.place_of(parts[0].read_address())];
            for part in
                parts.iter().filter(|part| part.bits != 0 && found.map(|word| word & part.bits) != Ok(part.value))
            {
                let in_field = |word| crateway::field_of(word, part.field());
                note(&part.name(&self.board), in_field(with_parts(found.unwrap_or(0), parts)), found.map(in_field));
            }
        }
        for (place, &index) in (stretches.place_of_chip(0)..).zip(&self.selection.chips) {
            let part = &self.wanted.chips[index];
            if found[place] != Ok(part.value) {
                note(&part.name, part.value, found[place]);
            }
        }
        differences
    }

    fn take_first_reading(&mut self, stretches: &Stretches, found: &[Result<u32, Cause>]) {
        if let Some(cause) = found.iter().filter_map(|word| word.err()).find(|&cause| !is_the_registers_own(cause)) {
            return self.fail(cause, cause.to_string());
        }
        let (unread, differing) = self.differences(stretches, found).into_iter().partition(|it| it.cause().is_some());
        self.result.unrestored = unread;
        self.result.differences = differing;
        self.refusal = found.iter().find_map(|word| word.err());
        if self.is_dry_run {
            return self.finish();
        }
        self.queue_writes(stretches, found);
        self.phase = Phase::Writing;
    }

    /// This narrows the selection to what is written.
    fn queue_writes(&mut self, stretches: &Stretches, found: &[Result<u32, Cause>]) {
        let wanted = self.wanted.clone();
        let word_at = |word: &Range<usize>| found[stretches.place_of(wanted.parts[word.start].read_address())].ok();
        let differs =
            |word: &Range<usize>| word_at(word).is_some_and(|it| with_parts(it, &wanted.parts[word.clone()]) != it);
        // A LiteX register may take its value only when its last word is written, so all its words are.
        let register_of = |word: &Range<usize>| wanted.parts[word.start].home.span.address;
        let changed: HashSet<_> = self.selection.words.iter().filter(|word| differs(word)).map(register_of).collect();
        self.selection.words.retain(|word| word_at(word).is_some() && changed.contains(&register_of(word)));
        for word in &self.selection.words {
            self.waiting.push_back(write_for(
                &self.board,
                &wanted.parts[word.clone()],
                word_at(word).unwrap_or_default(),
            ));
        }
        self.selection.chips.retain(|&index| {
            found[stretches.place_of_chip(index)].is_ok_and(|value| value != wanted.chips[index].value)
        });
        for &index in &self.selection.chips {
            let part = &wanted.chips[index];
            let bytes = part.register.chip.bytes_of(&[part.value]).unwrap_or_default();
            for (register, range) in part.register.chip.writes_for(part.register.number, bytes.len()) {
                self.waiting.push_back(Write::Chip(
                    index,
                    register,
                    bytes[range.clone()].to_vec(),
                    range.end == bytes.len(),
                ));
            }
        }
    }

    fn next_writes(&mut self) -> Result<OpenWrites, Error> {
        let mut open = OpenWrites { job: Job::new(&self.board), transfers: Transfers::default(), writes: Vec::new() };
        self.patience.pause(&mut open.job);
        while open.writes.len() < WRITES_IN_JOB
            && let Some(write) =
                self.waiting.pop_front_if(|write| open.writes.is_empty() || !matches!(write, Write::Chip(..)))
        {
            let step = match &write {
                Write::Whole(address, value) => Some(open.job.write(*address, *value)?),
                Write::Bits(address, change) => Some(open.job.modify(*address, *change)?),
                Write::Chip(index, register, bytes, _) => {
                    open.transfers.write(&mut open.job, &self.wanted.chips[*index].register.chip, *register, bytes)?;
                    open.transfers.end(&mut open.job)?;
                    None
                }
            };
            open.writes.push((step, write));
        }
        Ok(open)
    }

    fn take_writes(&mut self, OpenWrites { transfers, writes, .. }: OpenWrites, report: &Report) {
        let mut failure = report.failure();
        let setback = failure.as_mut().and_then(|failure| transfers.explain(failure));
        let tries_again = setback.is_some_and(|setback| self.patience.allows(setback));
        if !tries_again {
            self.patience = Patience::default();
        }
        let has_run = report.outcome() != Outcome::NotRun;
        for (step, write) in writes.into_iter().rev() {
            let outcome = step.map_or(report.outcome(), |step| report.outcome_of(step));
            if tries_again || (has_run && outcome == Outcome::NotRun) {
                self.waiting.push_front(write);
                continue;
            }
            self.has_written |= outcome != Outcome::NotRun;
            self.result.written += usize::from(outcome.is_success() && !matches!(write, Write::Chip(.., false)));
        }
        let Some(failure) = failure.filter(|_| !tries_again) else { return };
        let cause = failure.cause.unwrap_or(Cause::GatewayLost);
        // One register that refuses its value keeps no other from getting its own. Reading back will name it.
        if is_the_registers_own(cause) && failure.outcome != Outcome::Unknown {
            self.refusal.get_or_insert(cause);
            return;
        }
        self.fail_while_writing(cause);
        self.result.outcome = self.result.outcome.max(failure.outcome);
    }

    fn fail_while_writing(&mut self, cause: Cause) {
        let all = self.selection.words.len() + self.selection.chips.len();
        self.fail(
            cause,
            format!("{cause}; {} of the {all} words that differ are known to be written", self.result.written),
        );
    }

    fn finish(&mut self) {
        self.phase = Phase::Over;
        let Some(Difference { register, expected, found, .. }) = self.result.unrestored.first() else {
            self.result.outcome = if self.is_dry_run { Outcome::NotRun } else { Outcome::Done };
            return;
        };
        let advice = match (self.refusal, found.cause()) {
            (Some(cause), _) => format!(": {cause}"),
            (None, Some(_)) => String::new(),
            (None, None) => "; if the board sets it, give it kind = \"status\" in the register file".to_owned(),
        };
        let count = self.result.unrestored.len();
        let message = format!("{count} registers are not restored; {register} reads {found}, not {expected}{advice}");
        self.fail(self.refusal.unwrap_or(Cause::Mismatch), crateway_text::printable(&message).into_owned());
        if !self.is_dry_run {
            self.result.outcome = Outcome::Failed;
        }
    }

    /// Goes on until a job is needed, or all is over.
    fn advance(&mut self) {
        loop {
            let is_waiting = match &mut self.phase {
                Phase::Reading(_, sweep) | Phase::ReadingBack(_, sweep) => sweep.next_job().is_some(),
                Phase::Writing => self.open.is_some() && self.halt.is_none(),
                Phase::Over => true,
            };
            if is_waiting {
                return;
            }
            match (std::mem::replace(&mut self.phase, Phase::Writing), self.halt) {
                (Phase::Reading(stretches, sweep), _) => self.take_first_reading(&stretches, &sweep.words),
                (Phase::ReadingBack(stretches, sweep), _) => {
                    self.result.unrestored.extend(self.differences(&stretches, &sweep.words));
                    self.refusal = self.refusal.or(sweep.words.iter().find_map(|word| word.err()));
                    self.finish();
                }
                _ if self.waiting.is_empty() && self.open.is_none() => self.begin_sweep(Phase::ReadingBack),
                (_, Some(cause)) => self.fail_while_writing(cause),
                (_, None) => match self.next_writes() {
                    Ok(open) => self.open = Some(open),
                    Err(error) => self.fail(Cause::Unsupported, error.to_string()),
                },
            }
        }
    }
}

/// The word with what the parts ask for put into it.
fn with_parts(word: u32, parts: &[Part]) -> u32 {
    parts.iter().fold(word, |word, part| word & !part.bits | part.value)
}

/// The bits that the snapshot does not set stay as they are, as in any write of a field. Write-only bits and actions
/// get 0.
fn write_for(board: &Board, parts: &[Part], found: u32) -> Write {
    let Part { address, home, .. } = &parts[0];
    let shown = home.word.read_back.map_or(u32::MAX, |(_, bits)| bits);
    let set = parts.iter().fold(0, |bits, part| bits | part.bits);
    let kept =
        if home.span.layout.is_some() { 0 } else { !set & shown & !home.word.write_only_bits() & !home.word.actions };
    let change = Change::Bits { and: kept, or: with_parts(0, parts) };
    // A modify keeps those bits even if another client has changed them since they were read.
    let is_atomic = || {
        let mut trial = Job::new(board);
        trial.modify(*address, change).is_ok() && trial.validate().is_ok()
    };
    if kept != 0 && home.word.read_back.is_none() && is_atomic() {
        return Write::Bits(*address, change);
    }
    Write::Whole(*address, change.apply(found))
}

impl Task for Restorer {
    fn next_job(&mut self) -> Option<&Job<'static>> {
        self.advance();
        match &mut self.phase {
            Phase::Reading(_, sweep) | Phase::ReadingBack(_, sweep) => sweep.next_job(),
            Phase::Writing => self.open.as_ref().map(|open| &open.job),
            Phase::Over => None,
        }
    }

    fn take(&mut self, report: &Report) {
        if let Phase::Reading(_, sweep) | Phase::ReadingBack(_, sweep) = &mut self.phase {
            sweep.take(report);
        } else if let Some(open) = self.open.take() {
            self.take_writes(open, report);
        }
    }

    fn halt(&mut self, cause: Cause) {
        self.halt.get_or_insert(cause);
        if let Phase::Reading(_, sweep) | Phase::ReadingBack(_, sweep) = &mut self.phase {
            sweep.halt(cause);
        }
    }
}
