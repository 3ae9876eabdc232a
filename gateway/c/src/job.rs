//! Building jobs.

use std::mem::MaybeUninit;

use crateway::{Error, Job, NamedSteps, Step};

use crate::arguments::{self, Place, WordsIn, finite_time, required};
use crate::board::BoardHandle;
use crate::status::{Status, create, free, guard};

/// A job option: send operations without waiting to learn that earlier ones succeeded.
pub const CRATEWAY_PIPELINED: u32 = 1;
/// A job option: do a modify that the protocol lacks as a read and a write.
pub const CRATEWAY_EMULATE_MODIFY: u32 = 2;
/// A job option: its plain reads and writes do no harm if they run twice.
pub const CRATEWAY_REPEATABLE: u32 = 4;
/// A job option: do not ask an EtherBone board whether each word written succeeded.
pub const CRATEWAY_UNCHECKED_WRITES: u32 = 8;

/// Operations for one board, run in order up to the first that fails. Each call that succeeds adds
/// one step; a report knows the steps by their numbers, from 0. A job can be submitted many times.
/// Once an operation has been refused the job is too, so that it cannot run with a step missing.
pub struct JobHandle {
    pub job: Job<'static>,
    pub steps: NamedSteps,
    refusal: Option<String>,
}

impl JobHandle {
    pub fn whole(job: Option<&JobHandle>) -> Result<&JobHandle, Error> {
        let job = required(job, "the job")?;
        job.refusal.as_ref().map_or(Ok(job), |refusal| Err(Error::Input(refusal.clone())))
    }
}

fn add(
    job: Option<&mut JobHandle>,
    place: Option<&Place>,
    push: impl FnOnce(&mut Job<'static>) -> Result<Step, Error>,
) -> Status {
    guard(|| {
        let handle = required(job, "the job")?;
        let step = push(&mut handle.job).inspect_err(|error| {
            handle
                .refusal
                .get_or_insert_with(|| format!("step {} of the job was refused: {error}", handle.steps.count()));
        })?;
        handle.steps.push(step, place.and_then(|place| place.name().ok()?).map(str::to_owned));
        Ok(())
    })
}

/// `options` is 0, or a sum of CRATEWAY_PIPELINED and its kin. With a `timeout_us` of CRATEWAY_FOREVER,
/// the job goes on for as long as the board keeps answering. Any other is an hour at most.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_new(
    board: Option<&BoardHandle>,
    options: u32,
    timeout_us: i64,
    job: Option<&mut MaybeUninit<*mut JobHandle>>,
) -> Status {
    create(job, || {
        if options >= 2 * CRATEWAY_UNCHECKED_WRITES {
            return Err(Error::Input(format!("the job options {options:#x} are unknown")));
        }
        let mut job = Job::new(&required(board, "the board")?.board);
        let has = |option| options & option != 0;
        job.pipelined(has(CRATEWAY_PIPELINED)).emulate_modify(has(CRATEWAY_EMULATE_MODIFY));
        job.repeatable(has(CRATEWAY_REPEATABLE)).unchecked_writes(has(CRATEWAY_UNCHECKED_WRITES));
        if let Some(timeout) = arguments::timeout(timeout_us) {
            job.checked_timeout(timeout)?;
        }
        Ok(JobHandle { job, steps: NamedSteps::default(), refusal: None })
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_free(job: Option<Box<JobHandle>>) {
    free(job);
}

/// A number that no other job of this process has, or 0 while it has no step. It tells whose report a report is.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_serial(job: Option<&JobHandle>) -> u64 {
    job.and_then(|job| job.steps.get(0)).map_or(0, Step::job_serial)
}

/// The number of steps, which is also the number of the next.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_len(job: Option<&JobHandle>) -> usize {
    job.map_or(0, |job| job.steps.count())
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_read(job: Option<&mut JobHandle>, place: Place) -> Status {
    add(job, Some(&place), |job| job.read(place.register()?))
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_read_block(job: Option<&mut JobHandle>, place: Place, count: usize) -> Status {
    add(job, Some(&place), |job| job.read_block(place.register()?, count))
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_write(job: Option<&mut JobHandle>, place: Place, value: u32) -> Status {
    add(job, Some(&place), |job| job.write(place.register()?, value))
}

/// crateway_job_write for a LiteX register of more than 32 bits.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_write_u64(job: Option<&mut JobHandle>, place: Place, value: u64) -> Status {
    add(job, Some(&place), |job| job.write_u64(place.register()?, value))
}

/// The words are copied.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_write_block(
    job: Option<&mut JobHandle>,
    place: Place,
    words: WordsIn,
    count: usize,
) -> Status {
    add(job, Some(&place), |job| job.write_block(place.register()?, words.slice(count)?.to_vec()))
}

/// Reads a block, and fails at the first word that differs from these.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_verify(
    job: Option<&mut JobHandle>,
    place: Place,
    words: WordsIn,
    count: usize,
) -> Status {
    add(job, Some(&place), |job| job.verify(place.register()?, words.slice(count)?.to_vec()))
}

/// Changes a register atomically. `change` is CRATEWAY_BITS or its kin. The step's value is the old one.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_modify(
    job: Option<&mut JobHandle>,
    place: Place,
    change: u32,
    a: u32,
    b: u32,
) -> Status {
    add(job, Some(&place), |job| job.modify(place.register()?, arguments::change(change, a, b)?))
}

/// Fails unless the register meets the condition, which is CRATEWAY_EQUALS or its kin.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_test(
    job: Option<&mut JobHandle>,
    place: Place,
    condition: u32,
    a: u32,
    b: u32,
) -> Status {
    add(job, Some(&place), |job| job.test(place.register()?, arguments::condition(condition, a, b)?))
}

/// Reads the register again and again, in the gateway, until it meets the condition.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_wait_until(
    job: Option<&mut JobHandle>,
    place: Place,
    condition: u32,
    a: u32,
    b: u32,
    timeout_us: i64,
) -> Status {
    add(job, Some(&place), |job| {
        job.wait_until(place.register()?, arguments::condition(condition, a, b)?, finite_time(timeout_us)?)
    })
}

/// Pauses for at least this long once everything before is done.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_delay(job: Option<&mut JobHandle>, duration_us: i64) -> Status {
    add(job, None, |job| job.delay(finite_time(duration_us)?))
}

/// Sends nothing that follows until everything before is done, even in a pipelined job.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_fence(job: Option<&mut JobHandle>) -> Status {
    add(job, None, Job::fence)
}

/// The steps from here to crateway_job_end_group are a group: no other client's packet comes between them. Neither
/// call is a step. A group fails if it holds its board for longer than half of the board's timeout. On EtherBone, one
/// that only reads and writes is one bus cycle.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_begin_group(job: Option<&mut JobHandle>) -> Status {
    mark(job, Job::begin_group)
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_job_end_group(job: Option<&mut JobHandle>) -> Status {
    mark(job, Job::end_group)
}

fn mark(job: Option<&mut JobHandle>, change: fn(&mut Job<'static>) -> Result<(), Error>) -> Status {
    guard(|| {
        let handle = required(job, "the job")?;
        change(&mut handle.job).inspect_err(|error| _ = handle.refusal.get_or_insert_with(|| error.to_string()))
    })
}
