//! Noticing that the kernel would now send a board's packets another way.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::ops::Bound;
use std::time::{Duration, Instant};

use crateway_os::netlink::{KernelRoute, Netlink};

/// One change to a host's network comes as several messages.
const SETTLE_TIME: Duration = Duration::from_millis(50);
/// In one turn of the control thread, which has routes to find too.
const CHECKED_AT_ONCE: usize = 256;
/// Beyond it, a board's route is no longer followed. That is far more than the workers keep by default.
const MOST_BOARDS: usize = 1 << 18;

/// The routes that workers have been given.
#[derive(Default)]
pub struct GivenRoutes {
    routes: BTreeMap<Ipv4Addr, KernelRoute>,
    pub check_at: Option<Instant>,
    /// How far the running check has come.
    checked_up_to: Option<Ipv4Addr>,
    has_news: bool,
}

impl GivenRoutes {
    /// An older route of the same board stays until it has been checked, since a worker may still use it.
    pub fn note(&mut self, board: Ipv4Addr, route: KernelRoute) {
        if self.routes.len() < MOST_BOARDS {
            self.routes.entry(board).or_insert(route);
        }
    }

    /// The workers have been told to forget all routes through this interface.
    pub fn forget(&mut self, interface: u32) {
        self.routes.retain(|_, route| route.interface != interface);
    }

    pub fn note_news(&mut self) {
        self.has_news = true;
        self.check_at.get_or_insert(Instant::now() + SETTLE_TIME);
    }

    /// Goes on with the check, if one is due. Returns the interfaces of the routes that no longer hold.
    pub fn outdated_interfaces(&mut self, netlink: &mut Netlink) -> BTreeSet<u32> {
        let now = Instant::now();
        if self.check_at.is_none_or(|at| now < at) {
            return BTreeSet::new();
        }
        self.has_news &= self.checked_up_to.is_some();
        let from = self.checked_up_to.map_or(Bound::Unbounded, Bound::Excluded);
        let part: Vec<_> = self.routes.range((from, Bound::Unbounded)).take(CHECKED_AT_ONCE).collect();
        self.checked_up_to = part.last().map(|(board, _)| **board);
        self.check_at = self.checked_up_to.map(|_| now).or(self.has_news.then_some(now + SETTLE_TIME));
        // A path's MTU comes and goes with ICMP messages, and is no reason to disturb every board.
        let way = |route: &KernelRoute| (route.interface, route.source, route.next_hop);
        let outdated =
            part.into_iter().filter(|(board, then)| !netlink.route_to(**board).is_ok_and(|now| way(&now) == way(then)));
        outdated.map(|(_, route)| route.interface).collect()
    }
}
