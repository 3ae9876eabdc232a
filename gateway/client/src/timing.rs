//! Accelerator timing over EtherBone, as GSI does it: messages, and a receiver's clock.

use std::time::Duration;

use crateway_proto::job::Survey;
use crateway_queue::monotonic_nanoseconds;

use crate::{Board, Cause, Error, Gateway, Job, Outcome, Register};

/// The address to which timing messages are written. It is the same on every receiver, so that a broadcast works.
pub const EVENT_INPUT: u64 = 0x7fff_fff0;

mod clock {
    pub const DEVICE: &str = "sdb:651:b2afc251";
    pub const HIGH: u64 = 0x18;
    pub const LOW: u64 = 0x1c;
}

/// That of GSI's data master.
const DEFAULT_LEAD: Duration = Duration::from_millis(1);
/// Whole frames at the usual MTU, with replies and without.
const MESSAGES_PER_JOB: usize = 180;
/// The receiver's clock is read again after this long. Two crystals drift apart by 10 µs in it at worst.
const READ_CLOCK_EVERY: u64 = 100_000_000;
const WAIT_IN_SLICES_OF: Duration = Duration::from_millis(20);

/// One event for timing receivers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimingMessage {
    /// What receivers match.
    pub id: u64,
    /// They pass it on untouched.
    pub parameter: u64,
    /// When they are to act, in nanoseconds of their own clock. That is TAI, not the host's UTC.
    pub deadline: u64,
}

/// How [`Gateway::timing_send`] judges when a message may leave.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TimingOptions {
    /// The receiver whose time counts. A board that has a clock is its own by default. Without any clock,
    /// every message goes out at once.
    pub clock: Option<Board>,
    /// A message that cannot leave at least this long before its deadline is not sent. The default is 1 ms.
    pub lead: Duration,
    /// If set, a message is held back until this long before its deadline, since receivers store only so many.
    pub ahead: Option<Duration>,
}

impl Default for TimingOptions {
    fn default() -> TimingOptions {
        TimingOptions { clock: None, lead: DEFAULT_LEAD, ahead: None }
    }
}

/// What became of one timing message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// A broadcast is at best unconfirmed.
    pub outcome: Outcome,
    /// [`Cause::TooLate`] if it could not leave in time.
    pub cause: Option<Cause>,
}

impl Delivery {
    fn not_run(cause: Cause) -> Delivery {
        Delivery { outcome: Outcome::NotRun, cause: Some(cause) }
    }
}

/// A receiver's time, and the host's just before it was asked. So the receiver is never taken to be behind.
struct ClockReading {
    board: Board,
    device: u64,
    receiver: u64,
    host: u64,
}

impl ClockReading {
    /// The host's time at which the receiver is `before` its deadline.
    fn host_time(&self, deadline: u64, before: Duration) -> u64 {
        let time = i128::from(self.host) + i128::from(deadline) - i128::from(self.receiver) - before.as_nanos() as i128;
        time.clamp(0, u64::MAX.into()) as u64
    }
}

fn cause_of(error: &Error) -> Cause {
    if let Error::Job(failure) = error { failure.cause.unwrap_or(Cause::GatewayLost) } else { Cause::GatewayLost }
}

impl Gateway {
    /// A timing receiver's time, in nanoseconds since 1970 in TAI.
    pub fn timing_now(&mut self, board: &Board) -> Result<u64, Error> {
        let device = self.locate(board, clock::DEVICE)?;
        Ok(self.read_clock(board, device)?.receiver)
    }

    fn read_clock(&mut self, board: &Board, device: u64) -> Result<ClockReading, Error> {
        let mut job = Job::new(board);
        job.repeatable(true).make_urgent(u64::MAX)?;
        job.begin_group()?;
        let steps = [job.read(device + clock::HIGH)?, job.read(device + clock::LOW)?, job.read(device + clock::HIGH)?];
        job.end_group()?;
        let host = monotonic_nanoseconds();
        let report = self.run(&job)?.into_result()?;
        let [before, low, after] = steps.map(|step| u64::from(report.value(step).unwrap_or(0)));
        // If the low word has wrapped meanwhile, it shows on which side of that it was read.
        let high = if low >> 31 == 0 { after } else { before };
        Ok(ClockReading { board: board.clone(), device, receiver: high << 32 | low, host })
    }

    /// Sends timing messages in the order of their deadlines, before all other traffic, and never cuts one.
    /// It waits until all have left, and returns what became of each, in the order given.
    ///
    /// One that is too late is left out. Any other failure ends the sending.
    pub fn timing_send(
        &mut self,
        board: &Board,
        messages: &[TimingMessage],
        options: &TimingOptions,
    ) -> Result<Vec<Delivery>, Error> {
        let clock = self.find_clock(board, options)?;
        let mut order: Vec<usize> = (0..messages.len()).collect();
        order.sort_by_key(|&index| messages[index].deadline);
        let sorted: Vec<_> = order.iter().map(|&index| messages[index]).collect();
        let mut schedule = Schedule { board, options, clock, messages: &sorted, deliveries: Vec::new() };
        while let Some(next) = sorted.get(schedule.deliveries.len()) {
            let rest = match schedule.send_some(self, next) {
                Ok(None) => continue,
                Ok(Some(cause)) => cause,
                Err(error) if schedule.deliveries.is_empty() && !matches!(error, Error::Job(_)) => return Err(error),
                Err(error) => cause_of(&error),
            };
            schedule.deliveries.resize(sorted.len(), Delivery::not_run(rest));
        }
        let mut deliveries = schedule.deliveries.clone();
        for (index, delivery) in order.into_iter().zip(schedule.deliveries) {
            deliveries[index] = delivery;
        }
        Ok(deliveries)
    }

    fn find_clock(&mut self, board: &Board, options: &TimingOptions) -> Result<Option<ClockReading>, Error> {
        let protocol = board.target().protocol.capabilities();
        if protocol.survey != Survey::SelfDescribingBus && !protocol.is_one_way {
            return Err(Error::Input(format!("{board} is neither etherbone:// nor etherbone-broadcast://")));
        }
        if options.ahead.is_some_and(|ahead| ahead <= options.lead) {
            return Err(Error::Input(
                "a message must be let go before its lead time, so ahead must be longer".to_owned(),
            ));
        }
        let Some(clock) = options.clock.as_ref().or(Some(board).filter(|_| !protocol.is_one_way)) else {
            return options
                .ahead
                .map_or(Ok(None), |_| Err(Error::Input("holding messages back needs a clock".to_owned())));
        };
        let is_needed = options.clock.is_some() || options.ahead.is_some() || options.lead != DEFAULT_LEAD;
        let reading = self.locate(clock, clock::DEVICE).and_then(|device| self.read_clock(clock, device));
        match reading {
            Err(error) if cause_of(&error) == Cause::NoSuchDevice && !is_needed => Ok(None),
            // Whatever became of that read, no message has been sent.
            Err(Error::Job(failure)) => {
                Err(Error::Job(Box::new(crate::Failure { outcome: Outcome::NotRun, ..*failure })))
            }
            reading => reading.map(Some),
        }
    }
}

/// Messages in the order of their deadlines, and what has become of the first of them.
struct Schedule<'a> {
    board: &'a Board,
    options: &'a TimingOptions,
    clock: Option<ClockReading>,
    messages: &'a [TimingMessage],
    deliveries: Vec<Delivery>,
}

impl Schedule<'_> {
    /// Sends what is due, waits a while, or passes over one that is late. Returns why the rest must not be sent, if so.
    fn send_some(&mut self, gateway: &mut Gateway, next: &TimingMessage) -> Result<Option<Cause>, Error> {
        if gateway.is_told_to_cancel() {
            return Ok(Some(Cause::Cancelled));
        }
        if let Some(old) = self.clock.as_ref().filter(|clock| monotonic_nanoseconds() - clock.host > READ_CLOCK_EVERY) {
            self.clock = Some(gateway.read_clock(&old.board, old.device)?);
        }
        let now = monotonic_nanoseconds();
        let not_after = self.clock.as_ref().map_or(u64::MAX, |clock| clock.host_time(next.deadline, self.options.lead));
        if now > not_after {
            self.deliveries.push(Delivery::not_run(Cause::TooLate));
            return Ok(None);
        }
        let holding = self.clock.as_ref().zip(self.options.ahead);
        let not_before =
            |message: &TimingMessage| holding.map_or(0, |(clock, ahead)| clock.host_time(message.deadline, ahead));
        if now < not_before(next) {
            std::thread::sleep(Duration::from_nanos(not_before(next) - now).min(WAIT_IN_SLICES_OF));
            return Ok(None);
        }
        let waiting = &self.messages[self.deliveries.len()..];
        let due = waiting.iter().take(MESSAGES_PER_JOB).take_while(|message| not_before(message) <= now).count();
        self.send(gateway, &waiting[..due], not_after)
    }

    fn send(
        &mut self,
        gateway: &mut Gateway,
        messages: &[TimingMessage],
        not_after: u64,
    ) -> Result<Option<Cause>, Error> {
        let words: Vec<_> = messages.iter().map(words_of).collect();
        let mut job = Job::new(self.board);
        job.pipelined(true).make_urgent(not_after)?;
        let mut steps = Vec::with_capacity(words.len());
        for words in &words {
            job.begin_group()?;
            steps.push(job.write_block(Register::from(EVENT_INPUT).fifo(), words)?);
            job.end_group()?;
        }
        let report = gateway.run(&job)?;
        let failure = report.failure();
        // The job had the first message's time, and those that it did not reach may have more.
        let is_late = failure.as_ref().is_some_and(|failure| failure.cause == Some(Cause::TooLate));
        let reached = steps.into_iter().take_while(|&step| !is_late || report.outcome_of(step) != Outcome::NotRun);
        // A job that is refused whole names its first operation, which is no message.
        let refusal = failure.as_ref().filter(|failure| failure.step == 0).and_then(|failure| failure.cause);
        let delivery = |step| Delivery { outcome: report.outcome_of(step), cause: refusal.or(report.cause_of(step)) };
        self.deliveries.extend(reached.map(delivery));
        Ok((failure.is_some() && !is_late).then_some(Cause::EarlierFailure))
    }
}

/// The two words in the middle are reserved, and for fractions of a nanosecond.
fn words_of(message: &TimingMessage) -> [u32; 8] {
    let halves = [message.id, message.parameter, 0, message.deadline].map(|long| [(long >> 32) as u32, long as u32]);
    zerocopy::transmute!(halves)
}
