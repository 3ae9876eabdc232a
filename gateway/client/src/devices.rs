//! Finding SDB devices. Nothing is remembered, since a board may be given other firmware at any time.

use crateway_proto::job::{Block, Op, Space, Summary};
use crateway_proto::sdb::{DeviceId, Finding, Walk};

use crate::job::{Source, StepOnDevice};
use crate::{Board, Cause, Error, Gateway, Job, Register, Report, Step, Ticket};

/// Why a board's tables could not be read.
#[derive(Clone, Debug)]
pub struct WalkFault {
    /// For a report.
    pub cause: Cause,
    /// For people.
    pub message: String,
}

/// Reads one board's SDB tables, one job at a time.
pub struct Locator {
    board: Board,
    walk: Walk,
    step: Option<Step>,
}

impl Locator {
    /// Nothing has been read yet.
    pub fn new(board: &Board) -> Locator {
        Locator { board: board.clone(), walk: Walk::default(), step: None }
    }

    /// What the tables so far hold, depth first.
    pub fn findings(&self) -> &[Finding] {
        &self.walk.findings
    }

    /// None once all tables have been read. Its report goes to [`Locator::take`].
    pub fn next_job(&mut self) -> Result<Option<Job<'static>>, WalkFault> {
        let Some(request) = self.walk.request() else { return Ok(None) };
        let register = Register::from(request.address);
        let register = if request.space == Space::Configuration { register.configuration() } else { register };
        let mut job = Job::new(&self.board);
        let step = job.repeatable(true).read_block(register, request.words);
        self.step = Some(step.map_err(|error| WalkFault { cause: Cause::NoSuchDevice, message: error.to_string() })?);
        Ok(Some(job))
    }

    /// Takes the report of the last job.
    pub fn take(&mut self, report: &Report) -> Result<(), WalkFault> {
        if let Some(failure) = report.failure() {
            let is_boards_verdict = matches!(failure.cause, Some(Cause::BusError) | None);
            let cause = failure.cause.filter(|_| !is_boards_verdict).unwrap_or(Cause::NoSuchDevice);
            return Err(WalkFault { cause, message: failure.to_string() });
        }
        let words = self.step.map_or(&[][..], |step| report.words(step));
        self.walk.take(words).map_err(|message| WalkFault { cause: Cause::NoSuchDevice, message })
    }

    /// Reads all tables, and waits for that.
    pub fn run(&mut self, gateway: &mut Gateway) -> Result<Result<(), WalkFault>, Error> {
        loop {
            let taken = match self.next_job() {
                Ok(None) => return Ok(Ok(())),
                Ok(Some(job)) => self.take(&gateway.run(&job)?),
                Err(fault) => Err(fault),
            };
            if taken.is_err() {
                return Ok(taken);
            }
        }
    }

    /// The same block on the bus. None unless the device exists and holds all of it.
    pub(crate) fn place(&self, device: DeviceId, block: Block) -> Option<Block> {
        let record = self.walk.device(device)?;
        let placed = Block { address: record.first.checked_add(block.address)?, ..block };
        let last = placed.address_of(block.count.saturating_sub(1), 4)?;
        let is_inside =
            last.min(placed.address) >= record.first && last.max(placed.address).checked_add(3)? <= record.last;
        is_inside.then_some(placed)
    }

    /// Gives the job's steps their addresses on the bus. The error is the step whose device is missing.
    pub fn place_steps(&self, job: &mut Job) -> Result<(), usize> {
        for StepOnDevice { step, device, is_byte_image } in std::mem::take(&mut job.on_devices) {
            let (op, source) = &mut job.ops[step as usize];
            let is_big_endian = self.walk.device(device).is_some_and(|record| !record.is_little_endian);
            if let Some(source) = source.as_mut().filter(|_| is_byte_image && is_big_endian) {
                let swapped = source.as_slice().iter().map(|word| word.swap_bytes());
                // The job has counted its shared words and its own apart.
                *source = if let Source::Shared(_) = source {
                    Source::Shared(swapped.collect())
                } else {
                    Source::Owned(swapped.collect())
                };
            }
            let placed = op.block().and_then(|block| self.place(device, block)).ok_or(step as usize)?;
            match op {
                Op::Read(block) | Op::Write(block) | Op::Verify(block) => *block = placed,
                Op::Modify { address, .. } | Op::Test { address, .. } | Op::Wait { address, .. } => {
                    *address = placed.address
                }
                Op::Claim(master) => master.status = placed.address,
                _ => {}
            }
        }
        Ok(())
    }
}

impl Gateway {
    #[cold]
    pub(crate) fn locate_and_submit(&mut self, job: &Job, ticket: Ticket, strand: u32) -> Result<(), Error> {
        let mut locator = Locator::new(&job.board);
        let mut placed = job.clone();
        let (cause, step) = match locator.run(self)?.map(|()| locator.place_steps(&mut placed)) {
            Ok(Ok(())) => return self.submit_as(&placed, ticket, strand),
            Ok(Err(step)) => (Cause::NoSuchDevice, step as u32),
            Err(fault) => (fault.cause, job.on_devices[0].step),
        };
        let mut report = Report::refusing(job, ticket, cause);
        report.summary = Summary { op: step, ..report.summary };

        self.ready.push_back(report);
        Ok(())
    }

    /// The block itself, unless its register is on an SDB device.
    #[inline]
    pub(crate) fn locate_block(&mut self, board: &Board, register: &Register, block: Block) -> Result<Block, Error> {
        let Some(device) = register.device() else { return Ok(block) };
        let mut locator = Locator::new(board);
        let walked = locator.run(self)?.map_err(|fault| fault.cause);
        walked.and_then(|()| locator.place(device, block).ok_or(Cause::NoSuchDevice)).map_err(|cause| {
            let failure = self.refuse(&Job::new(board), cause).failure_at(register.name());
            Error::Job(Box::new(failure.expect("a refusal is a failure")))
        })
    }

    /// The address of a device's first byte.
    pub(crate) fn locate(&mut self, board: &Board, name: &str) -> Result<u64, Error> {
        let register = Register::from(name).known(board)?;
        Ok(self.locate_block(board, &register, Block::word(0))?.address)
    }
}
