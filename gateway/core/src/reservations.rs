//! The boards on which only one user may write.

use std::time::SystemTime;

use crateway_proto::target::{Endpoint, Target};
use rustc_hash::FxHashMap;

use crate::identity::User;

#[derive(Clone, Debug)]
pub struct Reservation {
    pub target: Target,
    pub holder: User,
    /// For people.
    pub holder_name: String,
    pub why: String,
    pub until: SystemTime,
}

/// The workers share one copy, which is replaced whole.
#[derive(Clone, Debug, Default)]
pub struct Reservations(FxHashMap<Endpoint, Reservation>);

impl Reservations {
    /// None once its time is over.
    #[inline]
    pub fn of(&self, board: &Endpoint) -> Option<&Reservation> {
        if self.0.is_empty() {
            return None;
        }
        self.0.get(board).filter(|reservation| SystemTime::now() < reservation.until)
    }

    /// Those whose time is not over, by board.
    pub fn in_force(&self) -> Vec<&Reservation> {
        let mut all: Vec<_> = self.0.keys().filter_map(|board| self.of(board)).collect();
        all.sort_by_key(|reservation| reservation.target);
        all
    }

    pub fn insert(&mut self, reservation: Reservation) {
        self.0.insert(reservation.target.endpoint, reservation);
    }

    pub fn remove(&mut self, board: &Endpoint) {
        self.0.remove(board);
    }
}

impl FromIterator<Reservation> for Reservations {
    fn from_iter<I: IntoIterator<Item = Reservation>>(all: I) -> Reservations {
        Reservations(all.into_iter().map(|reservation| (reservation.target.endpoint, reservation)).collect())
    }
}
