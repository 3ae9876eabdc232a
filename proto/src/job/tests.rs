//! The job model on its own, with packets that are only lists of positions.

use super::*;

const CAPABILITIES: Capabilities = Capabilities::BASIC;

fn block(address: u64, count: u32) -> Block {
    Block { count, ..Block::word(address) }
}

fn job(ops: &[Op]) -> Job {
    let mut job = Job::default();
    job.data.own.resize(4096, 0);
    for &op in ops {
        job.push(op);
    }
    job
}

/// Packs at most 100 words of each access, and one such piece at most of a longer block.
fn packet(job: &mut Job, after_error: AfterError) -> Vec<Position> {
    assert_eq!(job.poll(Time::ZERO), Readiness::Ready);
    let mut pieces = Vec::new();
    let mut at = job.progress.cursor;
    let mut packer = Packer::new(job, &CAPABILITIES, after_error);
    while let Some(access) = packer.peek() {
        let count = match access {
            Access::Read(block) | Access::Write(block) => block.count,
            _ => 1,
        };
        packer.take(count.min(100));
        pieces.push(at);
        at = Position { op: at.op + 1, word: 0 };
        if count > 100 {
            break;
        }
    }
    pieces
}

fn outcomes(job: &Job) -> Vec<Outcome> {
    job.results().map(|result| result.outcome).collect()
}

#[test]
fn packets_overlap_only_within_one_block() {
    let mut job = job(&[Op::Write(block(0, 1)), Op::Write(block(8, 250)), Op::Write(block(1, 1))]);
    let first = packet(&mut job, AfterError::Stops);
    assert_eq!(first.len(), 2);
    assert_eq!(job.poll(Time::ZERO), Readiness::Blocked, "the first write may yet fail");
    job.settle_write(first[0], 1);
    assert_eq!(packet(&mut job, AfterError::Stops).len(), 1);
    assert_eq!(packet(&mut job, AfterError::Stops).len(), 1, "the last write must not ride on the block's tail");
    assert_eq!(job.poll(Time::ZERO), Readiness::Blocked);
}

#[test]
fn on_a_board_that_runs_past_errors_only_plain_reads_follow_another_operation() {
    let fifo = Block { stride: Stride::Fixed, ..block(2, 1) };
    let mut job = job(&[Op::Write(block(0, 1)), Op::Read(block(1, 1)), Op::Read(fifo)]);
    assert_eq!(packet(&mut job, AfterError::RunsOn).len(), 2);
}

#[test]
fn a_job_that_ran_in_part_is_not_called_not_run() {
    let mut job = job(&[Op::Write(block(0, 1)), Op::Fence, Op::Write(block(1, 1))]);
    let first = packet(&mut job, AfterError::Stops);
    job.settle_write(first[0], 1);
    job.poll(Time::ZERO);
    job.abort(Cause::Deadline);
    assert_eq!(job.conclude(), Summary { outcome: Outcome::Failed, cause: Some(Cause::Deadline), op: 2 });
    assert_eq!(outcomes(&job), [Outcome::Done, Outcome::Done, Outcome::NotRun]);
}

#[test]
fn words_written_after_a_failure_are_reported() {
    let mut job = job(&[Op::Write(block(0, 200))]);
    let first = packet(&mut job, AfterError::Stops);
    let second = packet(&mut job, AfterError::Stops);
    job.settle_failure(first[0], 7, &[], Cause::BusError);
    assert_eq!(job.poll(Time::ZERO), Readiness::Draining);
    job.settle_write(second[0], 100);
    assert_eq!(job.conclude().outcome, Outcome::Failed);
    let result = job.results().next().unwrap();
    assert_eq!((result.words, result.extra), (7, 100));
}

#[test]
fn an_unanswered_piece_makes_a_failed_block_unknown() {
    let mut job = job(&[Op::Write(block(0, 200))]);
    let first = packet(&mut job, AfterError::Stops);
    packet(&mut job, AfterError::Stops);
    job.settle_failure(first[0], 0, &[], Cause::BusError);
    job.abort(Cause::Silent);
    assert_eq!(job.conclude().outcome, Outcome::Unknown);
}

#[test]
fn a_job_is_refused_whole_and_the_culprit_is_named() {
    let flip = Op::Modify { address: 0, change: Change::Xor(1) };
    for (op, cause) in [
        (flip, Cause::NotAtomic),
        (Op::Read(block(0xffff_ffff, 2)), Cause::BadAddress),
        (Op::Read(block(0, 1025)), Cause::MalformedRequest),
    ] {
        let mut job = job(&[Op::Write(block(0, 1)), op]);
        job.check(&CAPABILITIES);
        assert_eq!(job.poll(Time::ZERO), Readiness::Finished);
        assert_eq!(job.conclude(), Summary { outcome: Outcome::NotRun, cause: Some(cause), op: 1 });
    }
}

#[test]
fn a_wait_reads_once_more_after_its_time_is_up() {
    let mut job = job(&[Op::Wait { address: 0, condition: Condition::Equals(1), timeout_micros: 10 }]);
    for (now, value) in [(0, 0u32), (1_000_000, 0), (2_000_000, 1)] {
        assert_eq!(job.poll(Time(now)), Readiness::Ready);
        Packer::new(&mut job, &CAPABILITIES, AfterError::Stops).take(1);
        job.answered(Time(now));
        job.settle_read(Position::default(), &value.to_le_bytes());
    }
    assert_eq!(job.conclude().outcome, Outcome::Done);
    assert_eq!(job.results().next().unwrap().extra, 3);
}
