//! Congestion control across the boards of one worker. It does no I/O, and knows nothing of protocols.
//!
//! We cannot see which boards share a link. But those that do wait in the same queue, and so have about
//! the same round trip. So boards are put into *cohorts* by their round trips. A cohort has one [`Window`]
//! for each direction, and while that is full its boards wait in line and send one packet each.

mod member;
mod window;
mod workload;

use std::collections::VecDeque;
use std::time::Duration;

use crateway_proto::time::Time;
use crateway_proto::traffic::{Load, News};
use member::{Exchange, Line};
pub use member::{Member, NextPacket};
use window::{FRAME_BYTES, Window};
pub use workload::Workload;

use crate::link::BoardId;

/// Boards that are not known to answer have a cohort of their own, so that dead ones delay no others.
const STRANGERS: usize = 0;
const FIRST_COHORT: usize = 1;
const COHORTS: usize = 6;

/// Bytes stop counting once their answer is this late, or so many round trips: they are in no queue of the link's.
const OVERDUE_AFTER: Duration = Duration::from_millis(10);
const STRANGER_OVERDUE_AFTER: Duration = Duration::from_millis(4);
const OVERDUE_ROUND_TRIPS: u32 = 3;

/// A dead board must not wait long for its verdict because another one was slow.
const MOST_ASSUMED_OF_STRANGER: Duration = Duration::from_millis(250);

/// A job of at most so many words may pass the line, and so many such jobs for each board that leaves it.
const SMALL_WORDS: u32 = 32;
const MOST_PASSING: u32 = 8;
const ROOM_FOR_SMALL_BYTES: u64 = 4 << 10;

/// A board joins a cohort whose round trip is within the first factor of its own, and leaves beyond the second.
const JOIN_WITHIN: u32 = 2;
const LEAVE_BEYOND: u32 = 3;
/// Differences much below this are noise.
const SLACK: Duration = Duration::from_micros(100);
/// It takes so many round trips in a row to move, unless the difference is beyond any noise.
const VOTES_TO_MOVE: u8 = 3;
const PLAIN_DIFFERENCE: Duration = Duration::from_millis(50);

/// After so long in line, a board looks whether it belongs there.
const LONG_WAIT: Duration = Duration::from_millis(8);
const FAR_QUICKER: f64 = 2.0;

/// Until a link's rate is known, it is taken to be 100 Mb/s.
const CAUTIOUS_NANOS_PER_BYTE: u64 = 80;

const TO_BOARD: usize = 0;
const FROM_BOARD: usize = 1;

fn by_direction(load: Load) -> [u64; 2] {
    [load.to_board, load.from_board]
}

struct Direction {
    window: Window,
    line: VecDeque<BoardId>,
    /// Small jobs that have passed the line since it last moved.
    passed: u32,
    /// Of those, the ones that still wait at its head.
    passing: usize,
}

struct Cohort {
    directions: [Direction; 2],
    /// Smoothed over its boards' latest packets.
    round_trip: Duration,
    last_answer: Time,
    /// Its queue was emptied a moment ago, so round trips say little of who shares it.
    unsettled_until: Time,
    /// Those with bytes charged.
    sending_boards: u32,
}

impl Cohort {
    fn new(allowance: u64) -> Cohort {
        let direction = || Direction { window: Window::new(allowance), line: VecDeque::new(), passed: 0, passing: 0 };
        Cohort {
            directions: [direction(), direction()],
            round_trip: Duration::ZERO,
            last_answer: Time::ZERO,
            unsettled_until: Time::ZERO,
            sending_boards: 0,
        }
    }

    #[inline]
    fn is_crowded(&self) -> bool {
        self.directions.iter().any(|direction| direction.window.is_crowded())
    }

    /// Every packet loads the other direction too, if only a little.
    #[inline]
    fn has_room(&self, way: usize) -> bool {
        let other = &self.directions[1 - way].window;
        !self.directions[way].window.is_full() && other.in_flight < other.limit() + 2 * ROOM_FOR_SMALL_BYTES
    }

    #[inline]
    fn line_that_may_move(&self) -> Option<usize> {
        [TO_BOARD, FROM_BOARD].into_iter().find(|&way| !self.directions[way].line.is_empty() && self.has_room(way))
    }

    fn is_active(&self, now: Time) -> bool {
        !self.round_trip.is_zero() && now < self.last_answer + self.overdue_after()
    }

    #[inline]
    fn overdue_after(&self) -> Duration {
        OVERDUE_AFTER.max(OVERDUE_ROUND_TRIPS * self.round_trip)
    }

    fn is_near(&self, round_trip: Duration, factor: u32) -> bool {
        let own = self.round_trip + SLACK;
        let other = round_trip + SLACK;
        own < factor * other && other < factor * own
    }

    fn busy_boards(&self) -> u32 {
        self.sending_boards + self.directions.iter().map(|direction| direction.line.len() as u32).sum::<u32>()
    }
}

/// Decides whether a board may send now, and which of those that may not goes next.
pub struct Congestion {
    cohorts: [Cohort; COHORTS],
    workload: Workload,
    /// In all lines.
    waiting: usize,
    /// Our clock leaves out the time for which this worker was stalled.
    stalled: Duration,
}

impl Congestion {
    pub fn new(workload: Workload) -> Congestion {
        let mut congestion = Congestion {
            cohorts: std::array::from_fn(|_| Cohort::new(0)),
            workload,
            waiting: 0,
            stalled: Duration::ZERO,
        };
        congestion.share_allowance();
        congestion
    }

    /// Allocates now, so that joining a line never does.
    pub fn make_room_for(&mut self, boards: usize) {
        for direction in self.cohorts.iter_mut().flat_map(|cohort| &mut cohort.directions) {
            direction.line.reserve(boards - direction.line.len());
        }
    }

    pub fn note_stall(&mut self, stall: Duration) {
        self.stalled += stall;
    }

    /// The time on the clock that all workers share.
    #[inline]
    pub fn common_time(&self, now: Time) -> Time {
        now + self.stalled
    }

    /// Before the worker sleeps with nothing in flight, so that the others get its share.
    pub fn note_idle(&mut self) {
        if self.workload.was_busy() {
            self.share_allowance();
        }
    }

    #[cold]
    fn share_allowance(&mut self) {
        let allowance = self.workload.share(self.cohorts.iter().map(Cohort::busy_boards).sum());
        for (index, cohort) in self.cohorts.iter_mut().enumerate() {
            // First contacts come on top of the work for which they are made.
            let allowance = if index == STRANGERS { allowance / 2 } else { allowance };
            for direction in &mut cohort.directions {
                direction.window.set_allowance(allowance);
            }
        }
    }

    /// If it may not, the board is put in line.
    #[inline]
    pub fn may_send(&mut self, id: BoardId, member: &mut Member, now: Time, next: NextPacket) -> bool {
        let NextPacket { words, confirms_earlier_ones } = next;
        // An opening is as long one way as the other.
        let is_read = words.from_board > words.to_board && member.cohort != STRANGERS;
        let way = if is_read { FROM_BOARD } else { TO_BOARD };
        // It may have changed its cohort, or its mind, while it waited.
        let has_turn = member.has_turn && member.line == Line { cohort: member.cohort, way };
        member.end_turn(now);
        // Otherwise packets that get no reply could fill the window for good.
        if has_turn || (confirms_earlier_ones && way == TO_BOARD) {
            return true;
        }
        if member.waiting_since.is_some_and(|since| now >= since + LONG_WAIT) {
            self.leave_wrong_line(id, member, now);
        }
        let has_room = self.cohorts[member.cohort].has_room(way);
        let direction = &mut self.cohorts[member.cohort].directions[way];
        let window = &mut direction.window;
        if direction.line.is_empty() && has_room {
            return true;
        }
        window.note_full();
        let is_small = words.to_board.max(words.from_board) <= SMALL_WORDS;
        let may_pass = is_small && direction.passed < MOST_PASSING;
        direction.passed += u32::from(may_pass);
        if may_pass && window.in_flight < window.limit() + ROOM_FOR_SMALL_BYTES {
            return true;
        }
        if member.waiting_since.is_none() {
            member.waiting_since = Some(now);
            member.line = Line { cohort: member.cohort, way };
            let place = if may_pass { direction.passing } else { direction.line.len() };
            direction.line.insert(place, id);
            direction.passing += usize::from(may_pass);
            self.waiting += 1;
        }
        // A cohort's rate may not be known yet, so it looks again, ever more seldom.
        if let (Some(since), Some(_), None) = (member.waiting_since, member.fastest, member.look_again_at) {
            member.look_again_at = Some(now + LONG_WAIT.max(now - since));
        }
        false
    }

    /// A board in line sends nothing, and so has no round trips to show that it is in the wrong cohort. But one that
    /// has been far quicker than the cohort's whole link cannot be behind that link.
    #[cold]
    fn leave_wrong_line(&mut self, id: BoardId, member: &mut Member, now: Time) {
        let Some(fastest) = member.fastest else { return };
        let cohort = &self.cohorts[member.line.cohort];
        if !cohort.directions[member.line.way].window.knows_rate() {
            return;
        }
        // A link that carries little may only have been given little. What waits in its queue tells too.
        let rate_of = |window: &Window| {
            window.rate().max(Exchange { bytes: window.in_flight, round_trip: cohort.round_trip }.rate())
        };
        let own_part = cohort.directions.iter().map(|direction| rate_of(&direction.window)).fold(0.0, f64::max);
        if fastest.rate() < FAR_QUICKER * own_part * self.workload.workers() as f64 {
            member.fastest = None;
            return;
        }
        let Some(better) = self.better_cohort(member.cohort, now, fastest.round_trip) else { return };
        let direction = &mut self.cohorts[member.line.cohort].directions[member.line.way];
        let Some(place) = direction.line.iter().position(|&waiting| waiting == id) else { return };
        direction.line.remove(place);
        direction.passing -= usize::from(place < direction.passing);
        self.waiting -= 1;
        member.waiting_since = None;
        member.fastest = None;
        self.join(member, now, better, fastest.round_trip);
    }

    #[inline]
    pub fn has_turn_to_give(&self) -> bool {
        self.waiting > 0 && self.cohorts.iter().any(|cohort| cohort.line_that_may_move().is_some())
    }

    /// The first board of a line whose window has room.
    #[inline]
    pub fn next_in_line(&mut self) -> Option<BoardId> {
        if self.waiting == 0 {
            return None;
        }
        let direction = self
            .cohorts
            .iter_mut()
            .find_map(|cohort| cohort.line_that_may_move().map(|way| &mut cohort.directions[way]))?;
        match direction.passing {
            0 => direction.passed = 0,
            _ => direction.passing -= 1,
        }
        direction.window.note_full();
        self.waiting -= 1;
        direction.line.pop_front()
    }

    /// How long a packet of this board's will take through the cohort's queue. Zero if there is none.
    #[inline]
    pub fn queued_round_trip(&self, member: &Member, now: Time) -> Duration {
        let cohort = &self.cohorts[member.cohort];
        let windows = cohort.directions.iter().map(|direction| &direction.window);
        let unmeasured = windows.filter(|window| !window.knows_rate()).map(|window| window.in_flight).sum::<u64>();
        let of_others = unmeasured.saturating_sub(member.charged.to_board + member.charged.from_board);
        let guess = Duration::from_nanos(if of_others > FRAME_BYTES { of_others * CAUTIOUS_NANOS_PER_BYTE } else { 0 });
        let measured =
            if member.cohort != STRANGERS && cohort.is_crowded() { cohort.round_trip } else { Duration::ZERO };
        // At first contact the only queue that is known is the one that the other openings have met.
        let strangers = &self.cohorts[STRANGERS];
        let is_first_contact =
            member.cohort == STRANGERS || member.known_since + 2 * strangers.round_trip > strangers.last_answer;
        if is_first_contact && strangers.is_active(now) {
            strangers.round_trip.min(MOST_ASSUMED_OF_STRANGER).max(measured).max(guess)
        } else {
            measured.max(guess)
        }
    }

    /// A board's part of its cohort's window, in bytes.
    pub fn window_of(&self, member: &Member) -> u64 {
        let cohort = &self.cohorts[member.cohort];
        let windows = cohort.directions.iter().map(|direction| &direction.window);
        let limit = windows.max_by_key(|window| window.in_flight).map_or(0, Window::limit);
        limit / u64::from(cohort.busy_boards().max(1))
    }

    /// The part of a board's round trip that it spends in queues.
    pub fn queueing_delay_of(&self, member: &Member, round_trip: Duration) -> Duration {
        let windows = self.cohorts[member.cohort].directions.iter().map(|direction| &direction.window);
        round_trip.saturating_sub(windows.filter_map(Window::unqueued_round_trip).max().unwrap_or(round_trip))
    }

    /// Brings a board's charge up to date with what it has in flight.
    #[inline]
    pub fn update(&mut self, member: &mut Member, now: Time, in_flight: Load) {
        let has_changed = in_flight != member.in_flight;
        if has_changed {
            member.in_flight = in_flight;
            member.changed_at = now;
        }
        // The queue may have grown since, and then the bytes are still in it.
        if has_changed || (now >= member.overdue_at && member.charged != Load::NONE) {
            member.overdue_at = member.changed_at + self.overdue_after(member, now);
        }
        self.charge(member, now, if now < member.overdue_at { in_flight } else { Load::NONE });
    }

    #[inline]
    fn overdue_after(&self, member: &Member, now: Time) -> Duration {
        let least = if member.cohort == STRANGERS {
            STRANGER_OVERDUE_AFTER
        } else {
            self.cohorts[member.cohort].overdue_after()
        };
        if now < member.changed_at + least { least } else { least.max(2 * self.queued_round_trip(member, now)) }
    }

    #[inline]
    fn charge(&mut self, member: &mut Member, now: Time, load: Load) {
        if load == member.charged {
            return;
        }
        let cohort = &mut self.cohorts[member.cohort];
        let is_resuming = cohort.sending_boards == 0;
        cohort.sending_boards += u32::from(load != Load::NONE);
        cohort.sending_boards -= u32::from(member.charged != Load::NONE);
        let changes = by_direction(member.charged).into_iter().zip(by_direction(load));
        for (direction, (old, new)) in cohort.directions.iter_mut().zip(changes) {
            if is_resuming {
                direction.window.resume(now);
            }
            direction.window.in_flight = direction.window.in_flight - old + new;
        }
        member.charged = load;
    }

    /// After [`Self::update`].
    #[inline]
    pub fn learn(&mut self, member: &mut Member, now: Time, news: &News) {
        let common_now = self.common_time(now);
        let cohort = &mut self.cohorts[member.cohort];
        if news.has_lost {
            let is_read = member.in_flight.from_board > member.in_flight.to_board;
            cohort.directions[if is_read { FROM_BOARD } else { TO_BOARD }].window.note_loss();
        }
        if news.answered == Load::NONE {
            return;
        }
        let mut has_period_ended = false;
        for (direction, bytes) in cohort.directions.iter_mut().zip(by_direction(news.answered)) {
            has_period_ended |= direction.window.note_answer(now, common_now, bytes, news.round_trip);
            if direction.window.is_draining() {
                cohort.unsettled_until = now + 2 * cohort.round_trip;
            }
        }
        if let Some(round_trip) = news.round_trip {
            // One reply may answer many packets, and times only the last.
            let exchange = Exchange { bytes: news.answered.larger().min(FRAME_BYTES), round_trip };
            if cohort.is_crowded() && round_trip >= LONG_WAIT {
                member.fastest = None;
            } else if member.fastest.is_none_or(|fastest| exchange.rate() > fastest.rate()) {
                member.fastest = Some(exchange);
            }
            self.compare(member, now, round_trip);
        }
        if has_period_ended {
            self.share_allowance();
        }
    }

    #[inline]
    fn compare(&mut self, member: &mut Member, now: Time, round_trip: Duration) {
        let cohort = &mut self.cohorts[member.cohort];
        if now < cohort.unsettled_until {
            cohort.last_answer = now;
            return;
        }
        let smoothed =
            Duration::from_nanos((7 * cohort.round_trip.as_nanos() as u64 + round_trip.as_nanos() as u64) / 8);
        cohort.round_trip = if cohort.is_active(now) { smoothed } else { round_trip };
        cohort.last_answer = now;
        if member.cohort == STRANGERS {
            // Their queue builds up all at once, and their timers must not lag behind it.
            cohort.round_trip = cohort.round_trip.max(round_trip);
            member.known_since = now;
            self.move_to(member, now, FIRST_COHORT);
        } else if member.cohort != FIRST_COHORT || cohort.is_crowded() {
            self.vote(member, now, round_trip);
        }
    }

    fn vote(&mut self, member: &mut Member, now: Time, round_trip: Duration) {
        let Some(better) = self.better_cohort(member.cohort, now, round_trip) else {
            member.votes = 0;
            return;
        };
        // One stall delays all that was in flight, and must count as one.
        if now >= member.last_vote + round_trip {
            member.votes += 1;
            member.last_vote = now;
        }
        let own = self.cohorts[member.cohort].round_trip;
        let is_plain = own.abs_diff(round_trip) > PLAIN_DIFFERENCE && own.max(round_trip) > 8 * own.min(round_trip);
        if member.votes >= VOTES_TO_MOVE || is_plain {
            self.join(member, now, better, round_trip);
        }
    }

    fn join(&mut self, member: &mut Member, now: Time, cohort: usize, round_trip: Duration) {
        self.move_to(member, now, cohort);
        let cohort = &mut self.cohorts[cohort];
        if !cohort.is_active(now) {
            cohort.round_trip = round_trip;
            cohort.last_answer = now;
        }
    }

    /// Of two cohorts that suit a board the earlier is better, so that cohorts on one link become one.
    fn better_cohort(&self, current: usize, now: Time, round_trip: Duration) -> Option<usize> {
        let mut others = (FIRST_COHORT..COHORTS).filter(|&index| index != current);
        let suits =
            |&index: &usize| self.cohorts[index].is_active(now) && self.cohorts[index].is_near(round_trip, JOIN_WITHIN);
        let suitable = others.clone().find(suits);
        let own = &self.cohorts[current];
        if !own.is_crowded() || own.is_near(round_trip, LEAVE_BEYOND) {
            return suitable.filter(|&index| index < current);
        }
        suitable.or_else(|| others.find(|&index| !self.cohorts[index].is_active(now)))
    }

    fn move_to(&mut self, member: &mut Member, now: Time, cohort: usize) {
        let load = member.charged;
        self.charge(member, now, Load::NONE);
        member.cohort = cohort;
        member.votes = 0;
        self.charge(member, now, load);
    }

    /// The board has stopped answering.
    pub fn estrange(&mut self, member: &mut Member, now: Time) {
        self.move_to(member, now, STRANGERS);
    }

    /// The board is forgotten. It must not be in a line.
    pub fn remove(&mut self, member: &mut Member, now: Time) {
        self.charge(member, now, Load::NONE);
    }
}
