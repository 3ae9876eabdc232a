//! A job that one gateway began and another finishes: what is left of it, and one report of the two.

use crateway_proto::job::{Block, Grouping, Op, OtherParts, Summary, merge};

use crate::job::Source;
use crate::{Job, Outcome, Report};

/// Where the words that an operation sends or compares begin, and how many they are.
pub(crate) fn sent_words_of(op: &Op) -> Option<(u32, u32)> {
    match *op {
        Op::Write(block) | Op::Verify(block) => Some((block.data, block.count)),
        Op::Raw(raw) => Some((raw.request, raw.request_words)),
        _ => None,
    }
}

/// The same for the words that it reads.
pub(crate) fn read_words_of(op: &Op) -> Option<(u32, u32)> {
    match *op {
        Op::Read(block) => Some((block.data, block.count)),
        Op::Raw(raw) => Some((raw.reply, raw.reply_room)),
        _ => None,
    }
}

impl<'a> Job<'a> {
    /// Adds an operation that has been checked before, and whose reads have their place.
    pub(crate) fn append(&mut self, op: Op, source: Option<Source<'a>>, grouping: Grouping) {
        self.all_words += op.words();
        if let Some(source) = source.as_ref().filter(|source| !matches!(source, Source::Shared(_))) {
            self.sent_words += source.as_slice().len() as u32;
        }
        self.ops.push((op, source));
        self.group_last_step(grouping);
    }

    /// The same job without operations, for [`Job::append`].
    fn emptied(&self) -> Job<'static> {
        let Job { serial, read_words, options, timeout_micros, purpose, .. } = *self;
        Job { serial, read_words, options, timeout_micros, purpose, ..Job::new(&self.board) }
    }

    /// A copy that borrows nothing.
    pub(crate) fn to_static(&self) -> Job<'static> {
        self.rest_from(0, 0)
    }

    /// All from this word of this step on. The steps before it become fences, so every step keeps its number.
    fn rest_from(&self, step: u32, word: u32) -> Job<'static> {
        let mut rest = self.emptied();
        rest.options.follows_writes |= self.has_writes_before(step as usize + usize::from(word > 0));
        rest.ops.reserve_exact(self.ops.len());
        for (index, (op, source)) in (0..).zip(&self.ops) {
            let grouping = self.grouping_of(index);
            if index < step && !matches!(op, Op::Urgent { .. }) {
                rest.append(Op::Fence, None, grouping);
            } else if index == step && word > 0 {
                let words = source.as_ref().map(|source| Source::Owned(source.as_slice()[word as usize..].to_vec()));
                rest.append(self.without_words(*op, word), words, grouping);
            } else {
                rest.append(*op, source.as_ref().map(Source::to_static), grouping);
            }
        }
        rest.groups.retain(|group| group.end > step);
        rest
    }

    fn without_words(&self, op: Op, words: u32) -> Op {
        let rest = |block: Block| Block {
            address: block.address_of(words, self.board.address_step()).unwrap_or(block.address),
            count: block.count - words,
            data: block.data + words,
            ..block
        };
        match op {
            Op::Read(block) => Op::Read(rest(block)),
            Op::Write(block) => Op::Write(rest(block)),
            Op::Verify(block) => Op::Verify(rest(block)),
            other => other,
        }
    }
}

impl Source<'_> {
    fn to_static(&self) -> Source<'static> {
        match self {
            Source::One(word) => Source::One(*word),
            Source::Borrowed(_) | Source::Owned(_) => Source::Owned(self.as_slice().to_vec()),
            Source::Shared(words) => Source::Shared(words.clone()),
            Source::Held(holder) => Source::Held(holder.clone()),
        }
    }
}

/// What earlier gateways have done of a job.
pub(crate) struct FirstPart {
    /// Its summary names the step at which the rest begins.
    report: Report,
    /// So many of the words that it reads have come.
    read_words: usize,
}

impl FirstPart {
    /// `report` is of `job`, and says that it was handed over. `earlier` is what had run before that job.
    pub fn split(job: &Job, report: Report, earlier: Option<FirstPart>) -> (FirstPart, Job<'static>) {
        let step = report.summary.op;
        let words_done = match job.ops.get(step as usize) {
            Some((Op::Read(block) | Op::Write(block) | Op::Verify(block), _)) => {
                report.result(step as usize).words.min(block.count)
            }
            _ => 0,
        };
        let rest = job.rest_from(step, words_done);
        // Reads have their places in the order of their steps.
        let first_unread = rest.ops.iter().find_map(|(op, _)| read_words_of(op));
        let read_words = first_unread.map_or(job.read_words, |(offset, _)| offset) as usize;
        let report = match earlier {
            Some(earlier) => earlier.join(report),
            None => report,
        };
        (FirstPart { report, read_words }, rest)
    }

    /// The report of the whole, given that of the rest.
    pub fn join(self, rest: Report) -> Report {
        let first = self.report;
        let step = first.summary.op as usize;
        let Some(&begun) = first.results.get(step) else { return rest };
        let mut results = first.results;
        for (index, result) in results.iter_mut().enumerate().skip(step) {
            *result = rest.result(index);
        }
        // A rest that was stopped at one of its fences has not reached its first real step.
        let has_stopped_there = !rest.outcome().is_success() && rest.summary.op as usize <= step;
        if has_stopped_there {
            results[step].cause = rest.summary.cause;
        }
        if begun.outcome != Outcome::NotRun {
            results[step].outcome = merge(results[step].outcome, OtherParts::SomeRan);
            results[step].words += begun.words;
            results[step].extra = results[step].extra.saturating_add(begun.extra);
        }
        let others = if first.summary.outcome == Outcome::NotRun { OtherParts::NoneRan } else { OtherParts::SomeRan };
        let worst = results[..step].iter().map(|result| result.outcome).fold(rest.outcome(), Outcome::max);
        let summary = Summary { outcome: merge(worst, others), op: rest.summary.op.max(step as u32), ..rest.summary };
        let mut read = first.read;
        if let (Some(ours), Some(later)) = (read.get_mut(self.read_words..), rest.read.get(self.read_words..))
            && ours.len() == later.len()
        {
            ours.copy_from_slice(later);
        }
        let culprit = if has_stopped_there { first.culprit } else { rest.culprit };
        Report { summary, results, read, culprit, ..rest }
    }
}
