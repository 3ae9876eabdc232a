//! When to ask for which address. It sends nothing, and is told the time.
//!
//! ARP requests are broadcasts. Every board on the subnet has to look at each, and some switches shut a
//! port that sends many. So they are paced, and an address that does not answer is asked ever more rarely.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use crateway_proto::retry::Timing;
use crateway_proto::time::Time;

/// Each wait for a reply is so many times as long as the one before.
const BACK_OFF: u32 = 3;
const LONGEST_WAIT: Duration = Duration::from_secs(4);
/// An address that stays silent gets so many requests at first, and then one in each interval. That is
/// just below Linux, which sends three in four seconds.
const FIRST_REQUESTS: u32 = 5;
const SILENT_INTERVAL: Duration = Duration::from_millis(1400);
/// A thread that wakes late may catch up by this much.
const CATCH_UP: Duration = Duration::from_millis(2);

/// An interface's index, and an address on it.
pub type NextHop = (u32, Ipv4Addr);

#[derive(Debug, PartialEq, Eq)]
pub enum Due {
    Ask(NextHop),
    GiveUp(NextHop),
}

struct Attempt {
    /// Time counts against it only after a request, and not while it waits for its turn.
    time_left: Duration,
    next_wait: Duration,
    /// None while it waits for its turn.
    waits_until: Option<Time>,
}

/// Decides which address is asked for next, and when. It does no I/O.
pub struct Schedule {
    attempts: HashMap<NextHop, Attempt>,
    timers: BinaryHeap<Reverse<(Time, NextHop)>>,
    /// A first request goes before all repeated ones, so that dead boards keep no live one waiting.
    first_tries: VecDeque<NextHop>,
    retries: VecDeque<NextHop>,
    /// For addresses that have not answered: when their requests so far are paid for, at one in each interval.
    paid_until: HashMap<NextHop, Time>,
    between_requests: Duration,
    next_request: Time,
}

impl Schedule {
    pub fn new(requests_per_second: u32) -> Schedule {
        Schedule {
            attempts: HashMap::new(),
            timers: BinaryHeap::new(),
            first_tries: VecDeque::new(),
            retries: VecDeque::new(),
            paid_until: HashMap::new(),
            between_requests: Duration::from_secs(1) / requests_per_second,
            next_request: Time::ZERO,
        }
    }

    pub fn begin(&mut self, now: Time, hop: NextHop, timing: Timing) {
        if let Some(attempt) = self.attempts.get_mut(&hop) {
            attempt.time_left = attempt.time_left.max(timing.open_timeout);
            return;
        }
        if self.paid_until.len() == self.paid_until.capacity() {
            self.paid_until.retain(|_, until| *until > now);
        }
        let attempt = Attempt { time_left: timing.open_timeout, next_wait: timing.first_retry, waits_until: None };
        self.attempts.insert(hop, attempt);
        if self.paid_until.get(&hop).is_some_and(|&until| until > now) {
            self.ask_again(now, hop)
        } else {
            self.first_tries.push_back(hop)
        }
    }

    /// It has answered, or is no longer wanted.
    pub fn end(&mut self, hop: NextHop) {
        self.attempts.remove(&hop);
        self.paid_until.remove(&hop);
    }

    /// Something has changed that may have brought its boards back.
    pub fn forgive_silence(&mut self) {
        self.paid_until.clear();
    }

    /// Replies must have been read first, or a stall of ours looks like silence.
    pub fn next_due(&mut self, now: Time) -> Option<Due> {
        while let Some(&Reverse((until, hop))) = self.timers.peek().filter(|Reverse((until, _))| *until <= now) {
            self.timers.pop();
            match self.attempts.get(&hop).filter(|attempt| attempt.waits_until == Some(until)) {
                Some(attempt) if attempt.time_left.is_zero() => {
                    self.attempts.remove(&hop);
                    return Some(Due::GiveUp(hop));
                }
                Some(_) => self.ask_again(now, hop),
                None => {}
            }
        }
        while now >= self.next_request {
            let hop = self.first_tries.pop_front().or_else(|| self.retries.pop_front())?;
            let Some(attempt) = self.attempts.get_mut(&hop).filter(|it| it.waits_until.is_none()) else { continue };
            let wait = attempt.next_wait;
            attempt.next_wait = (BACK_OFF * wait).min(LONGEST_WAIT.max(wait));
            self.wait(now, hop, wait);
            let paid_until = self.paid_until.entry(hop).or_default();
            *paid_until = now.max(*paid_until) + SILENT_INTERVAL;
            let earliest = now.earlier_by(CATCH_UP);
            self.next_request = self.next_request.max(earliest) + self.between_requests;
            return Some(Due::Ask(hop));
        }
        None
    }

    fn ask_again(&mut self, now: Time, hop: NextHop) {
        let unpaid = self.paid_until.get(&hop).map_or(Duration::ZERO, |&until| until - now);
        let too_soon_by = unpaid.saturating_sub((FIRST_REQUESTS - 1) * SILENT_INTERVAL);
        if !too_soon_by.is_zero() {
            self.wait(now, hop, too_soon_by);
        } else if let Some(attempt) = self.attempts.get_mut(&hop) {
            attempt.waits_until = None;
            self.retries.push_back(hop);
        }
    }

    fn wait(&mut self, now: Time, hop: NextHop, wait: Duration) {
        let Some(attempt) = self.attempts.get_mut(&hop) else { return };
        let wait = wait.min(attempt.time_left);
        attempt.time_left -= wait;
        attempt.waits_until = Some(now + wait);
        self.timers.push(Reverse((now + wait, hop)));
    }

    pub fn next_timer(&self) -> Time {
        let turn = if self.first_tries.is_empty() && self.retries.is_empty() { Time::NEVER } else { self.next_request };
        self.timers.peek().map_or(Time::NEVER, |Reverse((until, _))| *until).min(turn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn hop(board: u32) -> NextHop {
        (1, board.into())
    }

    /// Nobody answers.
    fn run(schedule: &mut Schedule, from: Time, until: Time) -> Vec<(Time, Due)> {
        let mut events = Vec::new();
        let mut now = from;
        while now < until {
            events.extend(std::iter::from_fn(|| schedule.next_due(now)).map(|due| (now, due)));
            now = schedule.next_timer();
        }
        events
    }

    fn requests(events: &[(Time, Due)]) -> usize {
        events.iter().filter(|(_, due)| matches!(due, Due::Ask(_))).count()
    }

    #[test]
    fn boards_that_are_switched_off_and_polled_get_no_more_requests_than_the_kernel_would_send() {
        let mut schedule = Schedule::new(20_000);
        let mut events = Vec::new();
        for second in 0..80 {
            let now = Time::ZERO + second * SECOND;
            for board in 0..250 {
                schedule.begin(now, hop(board), Timing::USUAL);
            }
            let polled = run(&mut schedule, now, now + SECOND * 3 / 10);
            assert_eq!(polled.len() - requests(&polled), 250, "each poll is told in time");
            events.extend(polled.into_iter().filter(|_| second >= 20));
        }
        assert!((60 * 100..=60 * 188).contains(&requests(&events)), "{}", requests(&events));
    }

    #[test]
    fn under_a_cap_every_board_is_asked_once_before_any_is_asked_again_or_given_up() {
        let mut schedule = Schedule::new(15);
        for board in 0..60 {
            schedule.begin(Time::ZERO, hop(board), Timing::USUAL);
        }
        let events = run(&mut schedule, Time::ZERO, Time::NEVER);
        assert!((0..60).all(|board| events[board as usize].1 == Due::Ask(hop(board))));
        let times: Vec<_> = events.iter().filter(|(_, due)| matches!(due, Due::Ask(_))).map(|event| event.0).collect();
        assert!(times.windows(17).all(|run| run[16] - run[0] > SECOND));
        assert_eq!(events.len() - times.len(), 60);
    }

    #[test]
    fn a_stall_of_ours_uses_up_none_of_a_boards_requests() {
        let mut schedule = Schedule::new(20_000);
        schedule.begin(Time::ZERO, hop(0), Timing::USUAL);
        assert_eq!(schedule.next_due(Time::ZERO), Some(Due::Ask(hop(0))));
        let events = run(&mut schedule, Time::ZERO + SECOND, Time::NEVER);
        assert_eq!(requests(&events), 4);
        assert!(events[4].0 > Time::ZERO + SECOND + SECOND / 5);
    }
}
