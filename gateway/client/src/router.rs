//! Sends each job on the way to its board's gateway: the one on this host, or one that the board's URI names.

use std::collections::BTreeMap;
use std::mem::MaybeUninit;
use std::net::SocketAddrV4;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crateway_proto::engine::{BoardEvent, Topic};
use crateway_proto::target::Target;
use crateway_queue::{fine_wait, monotonic_nanoseconds};
use rustc_hash::FxHashMap;
use rustix::event::epoll::{self, CreateFlags};

use crate::board::OwnHub;
use crate::lanes::Lanes;
use crate::origin::Origin;
use crate::remote::link::Link;
use crate::transport::{Destination, Ending, Envelope, News, NoRoom, Transport};
use crate::way::Way;
use crate::{Board, Cause, Error, GatewayAddress, Job, Report, Ticket};

const OWN: usize = 0;
/// A sleeper on several ways looks at their timers this often.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// A gateway that has gone is asked this often for the sake of subscriptions. A job asks at once.
const RENEW_EVERY: Duration = Duration::from_millis(200);
/// After a try that was slow to fail, jobs fail without another for so many times as long.
const PAUSE_FACTOR: u32 = 2;
const PAUSE_AFTER_HANG: Duration = Duration::from_secs(1);
/// The wait for a greeting holds up the boards of all other gateways, so it is short for one that is known to hang.
const GREETING_AFTER_HANG: Duration = Duration::from_millis(250);

/// Where a way leads.
enum Goal {
    OnThisHost(Origin),
    Remote(GatewayAddress),
    /// It takes only packets, which the gateway of the way `through` makes.
    OtherHub {
        address: GatewayAddress,
        through: usize,
        is_sure: bool,
    },
}

struct Entry {
    goal: Goal,
    way: Way,
    retry_at: Instant,
    renew_at: Instant,
    /// Its gateway has hung, and none has answered since.
    has_hung: bool,
}

/// A board as its own gateway knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    /// None for the gateway on this host.
    pub gateway: Option<SocketAddrV4>,
    pub target: Target,
}

pub(crate) struct Router {
    pub own_hub: OwnHub,
    entries: Vec<Entry>,
    by_address: FxHashMap<SocketAddrV4, usize>,
    /// For the boards of other hubs, on a host without a daemon.
    embedded: Option<usize>,
    epoll: Arc<OwnedFd>,
    /// Each way in turn goes first, so that a busy one hides no other.
    next: usize,
    /// Why each gateway could not be reached, since the caller last asked.
    pub unreachable: BTreeMap<SocketAddrV4, Arc<str>>,
}

impl Router {
    /// Nothing is connected yet.
    pub fn new(origin: Origin) -> Result<Router, Error> {
        let mut router = Router {
            own_hub: OwnHub::default(),
            entries: Vec::new(),
            by_address: FxHashMap::default(),
            embedded: None,
            epoll: Arc::new(epoll::create(CreateFlags::CLOEXEC).map_err(std::io::Error::from)?),
            next: 0,
            unreachable: BTreeMap::new(),
        };
        router.add(Goal::OnThisHost(origin));
        Ok(router)
    }

    fn add(&mut self, goal: Goal) -> usize {
        let now = Instant::now();
        let way = Way::new(self.epoll.clone());
        self.entries.push(Entry { goal, way, retry_at: now, renew_at: now, has_hung: false });
        self.entries.len() - 1
    }

    pub fn origin(&self) -> &Origin {
        let Goal::OnThisHost(origin) = &self.entries[OWN].goal else { unreachable!("the first way is our own") };
        origin
    }

    pub fn own_way(&mut self) -> &mut Way {
        &mut self.entries[OWN].way
    }

    pub fn own_transport(&self) -> Option<&dyn Transport> {
        self.entries[OWN].way.transport.as_deref()
    }

    pub fn open_own_way(&mut self) -> Result<(), Error> {
        self.open(OWN, None)
    }

    /// True if there was a gateway on this host, and there is none now.
    pub fn has_lost_own_gateway(&self) -> bool {
        let way = &self.entries[OWN].way;
        way.transport.is_none() && way.opened_at.is_some()
    }

    /// `board` is the one to knock for, if the way leads to a hub of unknown kind.
    fn open(&mut self, index: usize, board: Option<&Board>) -> Result<(), Error> {
        let Entry { goal, way, retry_at, has_hung, .. } = &mut self.entries[index];
        let transport: Box<dyn Transport> = match goal {
            Goal::OnThisHost(origin) => {
                let began = Instant::now();
                if way.opened_at.is_some() && (began < *retry_at || !origin.is_daemon()) {
                    return Err(Error::Disconnected);
                }
                let patience = if *has_hung { GREETING_AFTER_HANG } else { Duration::MAX };
                let attachment = origin.attach(patience).map_err(|error| {
                    *retry_at = Instant::now() + PAUSE_FACTOR * began.elapsed();
                    if way.opened_at.is_some() { Error::Disconnected } else { error }
                })?;
                *has_hung = false;
                if index == OWN {
                    self.own_hub = OwnHub::new(attachment.greeting.hub());
                }
                let mut lanes = Lanes::open(attachment.lanes)?;
                lanes.gives_up_on_hang = !origin.is_uhal();
                Box::new(lanes)
            }
            Goal::Remote(address) | Goal::OtherHub { address, .. } => {
                let board = board.or(way.board_in_use()).map(Board::target_at_gateway);
                Box::new(Link::open(address.clone(), board)?)
            }
        };
        way.open(transport)
    }

    #[inline]
    pub fn place_of(&mut self, board: &Board) -> Place {
        let gateway = board.gateway().map(GatewayAddress::socket);
        // A daemon that starts later must not change the way of a board that has jobs open.
        let is_other = |address: &SocketAddrV4| self.by_address.contains_key(address) || !self.own_hub.is(*address);
        Place { gateway: gateway.filter(is_other), target: board.target_at_gateway() }
    }

    /// The way for a board's jobs, and the board as the gateway at its end knows it.
    #[inline]
    fn way_for(&mut self, board: &Board) -> Result<(usize, Target), Error> {
        let place = self.place_of(board);
        match board.gateway().filter(|_| place.gateway.is_some()) {
            None => Ok((OWN, place.target)),
            Some(address) => self.way_to_other_host(address, board),
        }
    }

    fn way_to_other_host(&mut self, address: &GatewayAddress, board: &Board) -> Result<(usize, Target), Error> {
        if !self.origin().may_call_other_hosts() {
            let refusal = || Error::Input(format!("{board} has a via, which this connection cannot follow"));
            return if board.has_via() { Err(refusal()) } else { Ok((OWN, board.target())) };
        }
        let index = match self.by_address.get(&address.socket) {
            Some(&index) => index,
            None => {
                let index = self.add(Goal::Remote(address.clone()));
                self.by_address.insert(address.socket, index);
                index
            }
        };
        if self.entries[index].way.has_ended() {
            self.settle(index);
        }
        if let Goal::OtherHub { through, is_sure, .. } = self.entries[index].goal {
            if !board.has_via() && (is_sure || self.entries[through].way.open_jobs > 0) {
                return Ok((through, board.target()));
            }
            if !is_sure {
                self.entries[index].goal = Goal::Remote(address.clone());
            }
        }
        Ok((index, board.target_at_gateway()))
    }

    /// The same, with a transport that is not known to have ended.
    #[inline]
    fn open_way_for(&mut self, board: &Board) -> Result<(&mut Way, Target), Error> {
        let (index, target) = self.way_for(board)?;
        if self.entries[index].way.has_ended() {
            self.settle(index);
        }
        if self.entries[index].way.transport.is_none() {
            self.open(index, Some(board))?;
        }
        Ok((&mut self.entries[index].way, target))
    }

    #[inline]
    pub fn submit(&mut self, job: &Job, ticket: Ticket, strand: u32) -> Result<(), Error> {
        let deadline = (job.timeout_micros > 0).then(|| monotonic_nanoseconds() + 1000 * u64::from(job.timeout_micros));
        let (way, target) = self.open_way_for(&job.board)?;
        way.submit(job, Envelope { target, ticket, strand, deadline }).map_err(|NoRoom| Error::QueueFull)
    }

    /// Nobody learns what becomes of it.
    pub fn submit_errand(&mut self, job: &Job) {
        if let Ok((way, target)) = self.open_way_for(&job.board) {
            let envelope = way.errand_for(target);
            let _ = way.submit(job, envelope);
        }
    }

    /// After a way's transport has ended.
    #[cold]
    fn settle(&mut self, index: usize) {
        let Some(ending) = self.entries[index].way.end_transport() else { return };
        let entry = &mut self.entries[index];
        entry.renew_at = Instant::now() + RENEW_EVERY;
        let mut detail = None;
        match ending {
            Ending::Left => {
                let is_needed = index == OWN || entry.way.board_in_use().is_some();
                if is_needed && self.open(index, None).is_ok() {
                    return;
                }
            }
            Ending::Hung => {
                entry.retry_at = Instant::now() + PAUSE_AFTER_HANG;
                entry.has_hung = true;
            }
            Ending::Unreachable(why) => detail = Some(why),
            Ending::OtherHub { is_sure } => detail = self.send_packets_instead(index, is_sure),
        }
        let Entry { goal, way, .. } = &mut self.entries[index];
        let (Goal::Remote(address) | Goal::OtherHub { address, .. }) = goal else {
            return way.fail_held(Cause::GatewayLost, None);
        };
        if let Some(why) = detail.as_ref().filter(|_| way.open_jobs > 0) {
            self.unreachable.insert(address.socket, why.clone());
        }
        way.fail_held(Cause::HubLost, detail.as_ref());
    }

    /// Returns why the jobs that are left cannot go that way, if any are.
    fn send_packets_instead(&mut self, index: usize, is_sure: bool) -> Option<Arc<str>> {
        let (Goal::Remote(address) | Goal::OtherHub { address, .. }) = &self.entries[index].goal else { return None };
        let address = address.clone();
        let through = match self.way_for_packets() {
            Ok(through) => through,
            Err(error) => {
                return Some(format!("{address} is another kind of hub, which needs a gateway here: {error}").into());
            }
        };
        let jobs = self.entries[index].way.give_up_held();
        self.entries[through].way.adopt(jobs);
        let why = format!("{address} does not answer as a Crateway gateway, and only that can follow a via");
        self.entries[index].goal = Goal::OtherHub { address, through, is_sure };
        self.entries[index].way.has_held_jobs().then(|| why.into())
    }

    /// The hub stays its boards' only master, so a gateway that is embedded for them disturbs nobody.
    fn way_for_packets(&mut self) -> Result<usize, Error> {
        if let Some(index) = self.embedded {
            return Ok(index);
        }
        let opened = if self.own_transport().is_some() { Ok(()) } else { self.open_own_way() };
        #[cfg(feature = "embed")]
        if opened.is_err() {
            let index = self.add(Goal::OnThisHost(Origin::embedded(Default::default())?));
            self.open(index, None)?;
            return Ok(*self.embedded.insert(index));
        }
        opened.map(|()| OWN)
    }

    #[inline]
    pub fn open_jobs(&self) -> usize {
        self.entries.iter().map(|entry| entry.way.open_jobs).sum()
    }

    /// True if a look for news may take a system call.
    #[inline]
    pub fn uses_network(&self) -> bool {
        let is_remote = |entry: &Entry| entry.way.transport.as_ref().is_some_and(|transport| transport.is_remote());
        self.entries.iter().any(|entry| entry.way.open_jobs > 0 && is_remote(entry))
    }

    #[inline]
    pub fn take_report(&mut self, destination: &mut Destination) -> Option<Report> {
        for _ in 0..self.entries.len() {
            self.next = if self.next + 1 < self.entries.len() { self.next + 1 } else { 0 };
            let way = &mut self.entries[self.next].way;
            if way.open_jobs == 0 {
                continue;
            }
            if let Some(report) = way.take_report(destination) {
                return Some(report);
            }
            if way.has_ended() {
                self.settle(self.next);
            }
        }
        None
    }

    /// With how many were lost just before it.
    pub fn take_event(&mut self) -> Option<(Board, BoardEvent, u32)> {
        self.next = (self.next + 1) % self.entries.len();
        let (before, from_next) = self.entries.split_at_mut(self.next);
        for Entry { way, .. } in from_next.iter_mut().chain(before) {
            while let Some(record) = way.take_interrupt() {
                let event = record.event();
                if let Some(board) =
                    record.target.parse().and_then(|target| way.subscriptions.get(&(target, event.topic())))
                {
                    return Some((board.clone(), event, record.lost));
                }
            }
        }
        None
    }

    pub fn note_subscription(&mut self, board: &Board, topic: Topic) -> Result<(), Error> {
        let (index, target) = self.way_for(board)?;
        self.entries[index].way.subscriptions.insert((target, topic), board.clone());
        Ok(())
    }

    pub fn forget_subscription(&mut self, board: &Board, topic: Topic) {
        let is_it = |other: &Board| other.target() == board.target() && other.gateway() == board.gateway();
        let own = self.way_for(board).ok();
        for (index, Entry { way, .. }) in self.entries.iter_mut().enumerate() {
            way.subscriptions
                .retain(|&(target, of), other| of != topic || !(is_it(other) || own == Some((index, target))));
        }
    }

    pub fn subscriptions(&self) -> impl Iterator<Item = (&Board, Topic)> {
        self.entries.iter().flat_map(|entry| &entry.way.subscriptions).map(|(&(_, topic), board)| (board, topic))
    }

    pub fn words_moved(&self) -> u64 {
        self.entries.iter().filter_map(|entry| Some(entry.way.transport.as_ref()?.words_moved())).sum()
    }

    pub fn ways(&mut self) -> impl Iterator<Item = &mut Way> {
        self.entries.iter_mut().map(|entry| &mut entry.way)
    }

    /// In a forked child. Stopping them would wait for threads that are not here.
    pub fn leak_embedded_gateways(&self) {
        for entry in &self.entries {
            if let Goal::OnThisHost(origin) = &entry.goal
                && !origin.is_daemon()
            {
                std::mem::forget(origin.clone());
            }
        }
    }

    /// It may return early. It also notices gateways that have gone, and those that have come back.
    pub fn sleep(&mut self, most: Duration, awaited: News) {
        if let [Entry { way: Way { transport: Some(transport), .. }, .. }] = &mut self.entries[..] {
            if !transport.sleep(most, awaited) {
                self.settle(OWN);
            }
            return;
        }
        if !most.is_zero() && self.prepare_to_poll(awaited) {
            let _ = fine_wait::wait(self.epoll.as_fd(), &mut [MaybeUninit::uninit()], Some(most.min(LOOK_EVERY)));
        }
        for index in 0..self.entries.len() {
            match self.entries[index].way.transport.as_mut().map(|transport| transport.sleep(Duration::ZERO, awaited)) {
                Some(true) => {}
                Some(false) => self.settle(index),
                None => self.renew(index),
            }
        }
    }

    /// For a way without a transport. A failure means that it is tried again later.
    fn renew(&mut self, index: usize) {
        let is_missed = index == OWN && self.has_lost_own_gateway();
        let entry = &mut self.entries[index];
        let has_subscribers = !entry.way.subscriptions.is_empty() && !matches!(entry.goal, Goal::OtherHub { .. });
        if (is_missed || has_subscribers) && Instant::now() >= entry.renew_at {
            entry.renew_at = Instant::now() + RENEW_EVERY;
            let _ = self.open(index, None);
        }
    }

    /// False if such news has come already.
    pub fn prepare_to_poll(&mut self, awaited: News) -> bool {
        let mut is_quiet = true;
        for way in self.ways() {
            is_quiet &= way.prepare_to_poll(awaited);
        }
        is_quiet
    }
}

impl AsFd for Router {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}
