//! The two ends of a lane.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::rc::Rc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, Shutdown, SocketFlags, SocketType};
use zerocopy::transmute;

use crate::layout::{
    self, CANCELLED_AT, CLIENT_ASLEEP, COMPLETIONS, HEARTBEAT, INTERRUPTS, INTERRUPTS_TAKEN, RingPlace, SUBMISSIONS,
    SUBMISSIONS_TAKEN, WORKER_ASLEEP, WORKER_LEFT,
};
use crate::memory::LaneMemory;
use crate::records::{Completion, InterruptRecord, OP_WORDS, OpRecord, Submission};
use crate::ring::{Cursor, Ring};
use crate::sleep;

const WAKE: u8 = b'w';
const CANCEL: u8 = b'c';
const WITHDRAW: u8 = b'x';

/// What came on a lane's socket, the least urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Signal {
    Wake,
    /// The client has marked some of its jobs as withdrawn.
    Withdraw,
    /// The client wants its open jobs stopped.
    Cancel,
    Gone,
}

/// What a client needs to open its end of a lane.
pub struct LaneHandles {
    pub memory: OwnedFd,
    pub bell: OwnedFd,
}

/// Not an eventfd: its holders share one blocking mode, so a client could make a worker block.
struct Bell(OwnedFd);

impl Bell {
    fn ring(&self, byte: u8) {
        // A full socket will wake its reader anyway, and a closed one is noticed on reading.
        let _ = rustix::net::send(&self.0, &[byte], SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
    }

    fn closes_within(&self, time: Duration) -> bool {
        // Without any event asked for, only a hang-up or an error is told.
        let mut watched = [PollFd::new(&self.0, PollFlags::empty())];
        let time = Timespec::try_from(time).unwrap_or_default();
        rustix::io::retry_on_intr(|| rustix::event::poll(&mut watched, Some(&time))) == Ok(1)
    }

    fn listen(&self) -> Signal {
        let mut bytes = [0; 512];
        match rustix::net::recv(&self.0, &mut bytes, RecvFlags::DONTWAIT) {
            Ok((length @ 1.., _)) if bytes[..length].contains(&CANCEL) => Signal::Cancel,
            Ok((length @ 1.., _)) if bytes[..length].contains(&WITHDRAW) => Signal::Withdraw,
            Ok((1.., _)) | Err(Errno::AGAIN | Errno::INTR) => Signal::Wake,
            _ => Signal::Gone,
        }
    }
}

impl LaneMemory {
    fn note(&self, offset: u32) -> &AtomicU32 {
        &self.atomics()[layout::DATA + offset as usize]
    }

    #[inline]
    fn ring(&self, place: RingPlace) -> Ring<'_> {
        Ring {
            short: &self.atomics()[place.short..][..layout::SHORT_PART_WORDS],
            long: &self.atomics()[place.long..][..layout::LONG_PART_WORDS],
        }
    }
}

/// The worker's end of a lane. It trusts nothing that it reads there.
pub struct WorkerLane {
    memory: Rc<LaneMemory>,
    bell: Bell,
    submissions: Cursor,
    completions: Cursor,
    interrupts: Cursor,
    /// As the latest submission has said. A client that lies about it can only lose its own completions.
    completions_seen: u32,
}

impl WorkerLane {
    /// The worker's memory and bell, which may cross threads, and the client's handles.
    pub fn create() -> io::Result<((LaneMemory, OwnedFd), LaneHandles)> {
        let (memory, file) = LaneMemory::create()?;
        let (ours, theirs) =
            rustix::net::socketpair(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
        Ok(((memory, ours), LaneHandles { memory: file, bell: theirs }))
    }

    pub fn new(memory: LaneMemory, bell: OwnedFd) -> WorkerLane {
        let (submissions, completions, interrupts) = Default::default();
        WorkerLane {
            memory: Rc::new(memory),
            bell: Bell(bell),
            submissions,
            completions,
            interrupts,
            completions_seen: 0,
        }
    }

    #[inline]
    pub fn memory(&self) -> &Rc<LaneMemory> {
        &self.memory
    }

    pub fn bell(&self) -> BorrowedFd<'_> {
        self.bell.0.as_fd()
    }

    pub fn listen(&self) -> Signal {
        self.memory.atomics()[HEARTBEAT].fetch_add(1, Relaxed);
        let signal = self.bell.listen();
        // A cancel that arrives after its jobs have ended must not stop later jobs. A withdrawal may have come with
        // it, so the worker still looks for those.
        let left_to_cancel = self.memory.atomics()[CANCELLED_AT].load(Acquire).wrapping_sub(self.completions.count);
        if signal == Signal::Cancel && left_to_cancel as i32 <= 0 { Signal::Withdraw } else { signal }
    }

    /// A private copy of the next submission, which nothing has checked yet.
    #[inline]
    pub fn take(&mut self) -> Option<Submission> {
        let record =
            self.submissions.pop_and_tell(self.memory.ring(SUBMISSIONS), &self.memory.atomics()[SUBMISSIONS_TAKEN])?;
        let submission: Submission = transmute!(record);
        self.completions_seen = submission.completions_seen;
        Some(submission)
    }

    /// Each submission and its first operation lie in the client's cache. Fetched together, the waits overlap.
    #[inline]
    pub fn fetch_ahead(&self, most: usize) {
        let mut cursor = self.submissions;
        for record in std::iter::from_fn(|| cursor.pop(self.memory.ring(SUBMISSIONS))).take(most) {
            let Submission { block, .. } = transmute!(record);
            let first_word = self.memory.atomics().get(layout::DATA.saturating_add(block as usize));
            std::hint::black_box(first_word.map(|word| word.load(Relaxed)));
        }
    }

    /// A private copy of the operation at this offset of the data area, which nothing has checked yet.
    #[inline]
    pub fn operation_at(&self, offset: usize) -> OpRecord {
        transmute!(self.memory.load::<{ OP_WORDS as usize }>(offset))
    }

    pub fn is_withdrawn(&self, tag: u32) -> bool {
        self.memory.note(layout::withdrawal_at(tag)).load(Acquire) != 0
    }

    #[inline]
    pub fn open_jobs(&self) -> u32 {
        self.submissions.count.wrapping_sub(self.completions.count)
    }

    #[inline]
    pub fn completed(&self) -> u32 {
        self.completions.count
    }

    #[inline]
    pub fn complete(&mut self, completion: Completion) {
        self.completions.push(self.memory.ring(COMPLETIONS), &transmute!(completion), self.completions_seen);
    }

    /// False if the client is too far behind. Nothing ever waits for it.
    pub fn interrupt(&mut self, record: InterruptRecord) -> bool {
        self.interrupts.push_if_room(
            self.memory.ring(INTERRUPTS),
            &self.memory.atomics()[INTERRUPTS_TAKEN],
            &transmute!(record),
        )
    }

    /// After a batch of completions.
    #[inline]
    pub fn wake_client(&self) {
        if sleep::must_wake(&self.memory.atomics()[CLIENT_ASLEEP]) {
            self.bell.ring(WAKE);
        }
    }

    /// Asks the client to ring for its next job. False if one has come already.
    pub fn park(&self) -> bool {
        sleep::announce_sleep(&self.memory.atomics()[WORKER_ASLEEP]);
        !self.submissions.has_record(self.memory.ring(SUBMISSIONS))
    }

    pub fn unpark(&self) {
        sleep::announce_waking(&self.memory.atomics()[WORKER_ASLEEP]);
    }
}

impl Drop for WorkerLane {
    fn drop(&mut self) {
        self.memory.atomics()[WORKER_LEFT].store(1, Release);
    }
}

/// The client's end of a lane.
pub struct ClientLane {
    memory: LaneMemory,
    bell: Bell,
    submissions: Cursor,
    completions: Cursor,
    interrupts: Cursor,
}

impl ClientLane {
    pub fn open(handles: LaneHandles) -> io::Result<ClientLane> {
        let (submissions, completions, interrupts) = Default::default();
        Ok(ClientLane {
            memory: LaneMemory::open(handles.memory)?,
            bell: Bell(handles.bell),
            submissions,
            completions,
            interrupts,
        })
    }

    #[inline]
    pub fn memory(&self) -> &LaneMemory {
        &self.memory
    }

    pub fn bell(&self) -> BorrowedFd<'_> {
        self.bell.0.as_fd()
    }

    pub fn listen(&self) -> Signal {
        self.bell.listen()
    }

    #[inline]
    pub fn has_free_slot(&self) -> bool {
        self.submissions.count.wrapping_sub(self.completions.count) < layout::SLOTS
    }

    #[inline]
    pub fn submitted(&self) -> u32 {
        self.submissions.count
    }

    /// How many of the last jobs the worker has not taken. Only once its bell has closed is that final.
    pub fn never_taken(&self) -> u32 {
        self.submissions.count.wrapping_sub(self.memory.atomics()[SUBMISSIONS_TAKEN].load(Acquire))
    }

    /// It takes no system call, and so does not know of a worker that was killed.
    #[inline]
    pub fn has_worker_left(&self) -> bool {
        self.memory.atomics()[WORKER_LEFT].load(Acquire) != 0
    }

    /// True once the worker has left, however it ended, and after [`Self::hang_up`]. It takes a system call.
    pub fn bell_closes_within(&self, time: Duration) -> bool {
        self.bell.closes_within(time)
    }

    /// Only with a free slot.
    #[inline]
    pub fn submit(&mut self, submission: Submission) {
        // For each completion, the worker has taken a submission.
        self.submissions.push(self.memory.ring(SUBMISSIONS), &transmute!(submission), self.completions.count);
        if sleep::must_wake(&self.memory.atomics()[WORKER_ASLEEP]) {
            self.bell.ring(WAKE);
        }
    }

    #[inline]
    pub fn take(&mut self) -> Option<Completion> {
        self.completions.pop(self.memory.ring(COMPLETIONS)).map(|record| transmute!(record))
    }

    #[inline]
    pub fn taken(&self) -> u32 {
        self.completions.count
    }

    pub fn take_interrupt(&mut self) -> Option<InterruptRecord> {
        let record =
            self.interrupts.pop_and_tell(self.memory.ring(INTERRUPTS), &self.memory.atomics()[INTERRUPTS_TAKEN])?;
        Some(transmute!(record))
    }

    /// Asks the worker to ring for its next news. Look at the rings once more before sleeping.
    pub fn park(&self) {
        sleep::announce_sleep(&self.memory.atomics()[CLIENT_ASLEEP]);
    }

    pub fn has_completion(&self) -> bool {
        self.completions.has_record(self.memory.ring(COMPLETIONS))
    }

    pub fn has_interrupt(&self) -> bool {
        self.interrupts.has_record(self.memory.ring(INTERRUPTS))
    }

    pub fn unpark(&self) {
        sleep::announce_waking(&self.memory.atomics()[CLIENT_ASLEEP]);
    }

    pub fn cancel_all(&self) {
        self.memory.atomics()[CANCELLED_AT].store(self.submissions.count, Release);
        self.bell.ring(CANCEL);
    }

    /// Stops one open job. Call [`Self::forget_withdrawal`] before its tag is used again.
    pub fn withdraw(&self, tag: u32) {
        self.memory.note(layout::withdrawal_at(tag)).store(1, Release);
        self.bell.ring(WITHDRAW);
    }

    pub fn forget_withdrawal(&self, tag: u32) {
        self.memory.note(layout::withdrawal_at(tag)).store(0, Relaxed);
    }

    /// Of a long job: the words that have been answered.
    pub fn progress(&self, tag: u32) -> &AtomicU32 {
        self.memory.note(layout::progress_at(tag))
    }

    /// Rings, and returns a number that a living worker changes when it hears the bell.
    pub fn ping(&self) -> u32 {
        let beat = self.memory.atomics()[HEARTBEAT].load(Relaxed);
        self.bell.ring(WAKE);
        beat
    }

    /// Makes the worker treat this client as dead.
    pub fn hang_up(&self) {
        let _ = rustix::net::shutdown(&self.bell.0, Shutdown::Both);
    }
}
