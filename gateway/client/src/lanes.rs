//! The transport through shared memory: a lane to each worker, and a watch on their lives.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use crateway_queue::handshake::MAX_WORKERS;
use crateway_queue::records::InterruptRecord;
use crateway_queue::{LaneHandles, Signal, fine_wait};
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

use crate::lane::Lane;
use crate::transport::{Destination, Ending, Envelope, News, NoRoom, Remains, Transport};
use crate::{Job, Report, Ticket};

const PING_EVERY: Duration = Duration::from_secs(1);
/// A gateway that ignores this many pings is stopped or hung, and is treated as dead.
const MAX_IGNORED_PINGS: u32 = 5;
/// A gateway's workers do not all leave at the same moment.
const LEAVING_TAKES: Duration = Duration::from_secs(1);

pub struct Lanes {
    lanes: Vec<Lane>,
    epoll: OwnedFd,
    /// Each lane in turn goes first, so that a busy one hides no other.
    next_lane: usize,
    /// False for a client whose own timeouts decide how long it waits for a gateway that hangs.
    pub gives_up_on_hang: bool,
    last_ping: Instant,
    /// For each lane, the heartbeat last seen and how many pings in a row have not changed it.
    heartbeats: Vec<(u32, u32)>,
}

impl Lanes {
    #[cfg(feature = "embed")]
    pub fn give_back_pages(&self) {
        for lane in &self.lanes {
            lane.give_back_pages();
        }
    }

    pub fn open(handles: Vec<LaneHandles>) -> io::Result<Lanes> {
        let lanes = handles.into_iter().map(Lane::open).collect::<io::Result<Vec<_>>>()?;
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        for (index, lane) in (0..).zip(&lanes) {
            epoll::add(&epoll, lane.end.bell(), EventData::new_u64(index), EventFlags::IN)?;
        }
        let heartbeats = vec![(0, 0); lanes.len()];
        Ok(Lanes { lanes, epoll, next_lane: 0, gives_up_on_hang: true, last_ping: Instant::now(), heartbeats })
    }

    #[inline]
    fn take_in_turn<T>(&mut self, mut take: impl FnMut(&mut Lane) -> Option<T>) -> Option<T> {
        (0..self.lanes.len()).find_map(|_| {
            self.next_lane = if self.next_lane + 1 < self.lanes.len() { self.next_lane + 1 } else { 0 };
            take(&mut self.lanes[self.next_lane])
        })
    }

    fn has_come(&self, news: News) -> bool {
        self.lanes.iter().any(|lane| {
            (news.includes(News::Report) && lane.end.has_completion())
                || (news.includes(News::Interrupt) && lane.end.has_interrupt())
        })
    }

    /// Waits for a bell, and empties those that have rung. False if one has closed.
    fn hear_bells(&self, most: Duration) -> bool {
        let mut events = [MaybeUninit::uninit(); MAX_WORKERS];
        let events = fine_wait::wait(self.epoll.as_fd(), &mut events, Some(most)).unwrap_or_default();
        events.iter().all(|event| self.lanes[{ event.data }.u64() as usize].end.listen() != Signal::Gone)
    }

    fn ping_if_due(&mut self) {
        if !self.gives_up_on_hang || self.last_ping.elapsed() < PING_EVERY {
            return;
        }
        self.last_ping = Instant::now();
        for (lane, (last, ignored)) in self.lanes.iter().zip(&mut self.heartbeats) {
            let beat = lane.end.ping();
            *ignored = if std::mem::replace(last, beat) == beat { *ignored + 1 } else { 0 };
        }
    }

    fn is_hung(&self) -> bool {
        self.heartbeats.iter().any(|&(_, ignored)| ignored > MAX_IGNORED_PINGS)
    }
}

impl Transport for Lanes {
    fn submit(&mut self, job: &Job, envelope: Envelope) -> Result<(), NoRoom> {
        let owner = envelope.target.endpoint.owner(self.lanes.len());
        self.lanes[owner].submit(job, envelope).ok_or(NoRoom)
    }

    fn take_report(&mut self, destination: &mut Destination) -> Option<Report> {
        self.take_in_turn(|lane| lane.take(destination))
    }

    fn take_interrupt(&mut self) -> Option<InterruptRecord> {
        self.take_in_turn(|lane| lane.end.take_interrupt())
    }

    fn words_moved(&self) -> u64 {
        self.lanes.iter().map(Lane::words_moved).sum()
    }

    fn withdraw(&mut self, tickets: &[Ticket]) {
        for lane in &mut self.lanes {
            lane.withdraw(|ticket| tickets.binary_search(&ticket).is_ok());
        }
    }

    fn cancel_all(&mut self) {
        for lane in &self.lanes {
            lane.end.cancel_all();
        }
    }

    fn sleep(&mut self, most: Duration, awaited: News) -> bool {
        // Without a wait the flags are left alone, since an event loop may have set them.
        let parked = if most.is_zero() { &[][..] } else { &self.lanes };
        for lane in parked {
            lane.end.park();
        }
        let is_alive = (!most.is_zero() && self.has_come(awaited)) || self.hear_bells(most.min(PING_EVERY));
        for lane in parked {
            lane.end.unpark();
        }
        self.ping_if_due();
        is_alive && !self.is_hung()
    }

    fn prepare_to_poll(&mut self, awaited: News) -> bool {
        for lane in &self.lanes {
            lane.end.park();
        }
        !self.has_come(awaited)
    }

    #[inline]
    fn has_ended(&self) -> bool {
        self.lanes.iter().any(|lane| lane.end.has_worker_left())
    }

    fn has_gateway_left(&self) -> bool {
        self.lanes.iter().any(|lane| lane.end.bell_closes_within(Duration::ZERO))
    }

    fn hang_up(&mut self) {
        let is_leaving = self.has_ended() || self.has_gateway_left();
        let until = Instant::now() + if is_leaving { LEAVING_TAKES } else { Duration::ZERO };
        for lane in &mut self.lanes {
            lane.hang_up(until.saturating_duration_since(Instant::now()));
        }
    }

    fn abandon(&mut self) -> Remains {
        let ending = if self.is_hung() { Ending::Hung } else { Ending::Left };
        let mut remains = Remains { ending, reports: Vec::new(), unfinished: Vec::new() };
        for lane in &mut self.lanes {
            lane.abandon(&mut remains);
        }
        remains
    }
}

impl AsFd for Lanes {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}
