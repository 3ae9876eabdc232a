//! One timer per board, in a binary heap that knows where each board is.

use crateway_proto::time::Time;

use super::BoardId;

const ABSENT: usize = usize::MAX;

/// When each board is due next.
#[derive(Default)]
pub(super) struct Timers {
    heap: Vec<(Time, BoardId)>,
    places: Vec<usize>,
}

impl Timers {
    /// Allocates now, so that setting the timer never does.
    pub fn make_room_for(&mut self, board: BoardId) {
        self.places.resize(self.places.len().max(board + 1), ABSENT);
        self.heap.reserve(self.places.len());
    }

    #[inline]
    pub fn next(&self) -> Time {
        self.heap.first().map_or(Time::NEVER, |&(time, _)| time)
    }

    #[inline]
    pub fn pop_due(&mut self, now: Time) -> Option<BoardId> {
        let &(_, board) = self.heap.first().filter(|(time, _)| *time <= now)?;
        self.set(board, Time::NEVER);
        Some(board)
    }

    #[inline]
    pub fn set(&mut self, board: BoardId, time: Time) {
        match (self.places[board], time) {
            (ABSENT, Time::NEVER) => {}
            (ABSENT, _) => {
                self.heap.push((time, board));
                self.sift(self.heap.len() - 1);
            }
            (place, Time::NEVER) => {
                self.heap.swap_remove(place);
                self.places[board] = ABSENT;
                if place < self.heap.len() {
                    self.sift(place);
                }
            }
            (place, _) => {
                self.heap[place].0 = time;
                self.sift(place);
            }
        }
    }

    fn sift(&mut self, mut place: usize) {
        let entry = self.heap[place];
        while place > 0 && self.heap[(place - 1) / 2].0 > entry.0 {
            place = self.move_into(place, (place - 1) / 2);
        }
        while let Some(child) = (2 * place + 1..self.heap.len()).take(2).min_by_key(|&child| self.heap[child].0)
            && self.heap[child].0 < entry.0
        {
            place = self.move_into(place, child);
        }
        self.heap[place] = entry;
        self.places[entry.1] = place;
    }

    fn move_into(&mut self, hole: usize, from: usize) -> usize {
        self.heap[hole] = self.heap[from];
        self.places[self.heap[hole].1] = hole;
        from
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_plain_list() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut timers = Timers::default();
        let mut model = [Time::NEVER; 50];
        timers.make_room_for(49);
        for _ in 0..20_000 {
            let board = random.usize(..50);
            let time = Time(random.u64(..1000));
            match random.u8(..4) {
                0 => {
                    if let Some(due) = timers.pop_due(time) {
                        assert!(model[due] <= time);
                        model[due] = Time::NEVER;
                    }
                }
                choice => {
                    model[board] = if choice == 1 { Time::NEVER } else { time };
                    timers.set(board, model[board]);
                }
            }
            assert_eq!(Some(timers.next()), model.into_iter().min());
        }
    }
}
