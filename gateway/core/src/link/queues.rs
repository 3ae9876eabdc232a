//! A worker's NIC queues. Cards come with dozens, so only those that carry traffic are looked at in every turn.

use crateway_proto::time::Time;

use super::nic::Nic;

/// A queue that has been empty for so many turns is idle. Busy traffic leaves far shorter gaps.
const EMPTY_TURNS_UNTIL_IDLE: u32 = 20_000;

pub(super) struct Queue {
    /// Taken out while its frames are being delivered.
    pub socket: Option<Nic>,
    pub interface: usize,
    /// The worker transmits on this one.
    pub is_exit: bool,
    /// Since when it has had no free frame.
    pub full_since: Option<Time>,
    /// Its driver has not yet accepted a wake-up, and may receive nothing until it does.
    pub needs_wake_up: bool,
}

/// Which queues to read in a turn: all busy ones, and one idle one.
///
/// So a frame on an idle queue is found within a few microseconds. Epoll also tells of it, before any timer runs.
#[derive(Default)]
pub(super) struct Rota {
    /// Each with the turns in a row for which it was empty.
    busy: Vec<(usize, u32)>,
    idle: Vec<usize>,
    next_idle: usize,
}

impl Rota {
    pub fn of(queues: usize) -> Rota {
        Rota { busy: (0..queues).map(|queue| (queue, 0)).collect(), idle: Vec::with_capacity(queues), next_idle: 0 }
    }

    /// `read` returns how many frames a queue had. One for which `may_idle` is false is read in every turn.
    #[inline]
    pub fn read_busy(&mut self, mut read: impl FnMut(usize) -> Reading) -> usize {
        let mut total = 0;
        self.busy.retain_mut(|(queue, empty_turns)| {
            let Reading { frames, may_idle } = read(*queue);
            total += frames;
            *empty_turns = if frames == 0 && may_idle { *empty_turns + 1 } else { 0 };
            if *empty_turns == EMPTY_TURNS_UNTIL_IDLE {
                self.idle.push(*queue);
            }
            *empty_turns < EMPTY_TURNS_UNTIL_IDLE
        });
        total
    }

    /// Looks at up to `most` idle queues, and returns how many frames they had.
    #[inline]
    pub fn read_idle(&mut self, most: usize, mut read: impl FnMut(usize) -> Reading) -> usize {
        let mut total = 0;
        for _ in 0..most.min(self.idle.len()) {
            if self.next_idle >= self.idle.len() {
                self.next_idle = 0;
            }
            let frames = read(self.idle[self.next_idle]).frames;
            total += frames;
            match frames {
                0 => self.next_idle += 1,
                _ => self.busy.push((self.idle.remove(self.next_idle), 0)),
            }
        }
        total
    }
}

/// What a look at one queue has shown.
pub(super) struct Reading {
    pub frames: usize,
    pub may_idle: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One turn, in which only `full` has a frame. Queue 0 transmits. Returns the queues that were read.
    fn turn(rota: &mut Rota, full: Option<usize>, idle_ones: usize) -> Vec<usize> {
        let mut seen = Vec::new();
        let mut read = |queue| {
            seen.push(queue);
            Reading { frames: usize::from(full == Some(queue)), may_idle: queue != 0 }
        };
        rota.read_busy(&mut read);
        rota.read_idle(idle_ones, &mut read);
        seen
    }

    #[test]
    fn a_turn_reads_one_of_63_idle_queues_and_a_frame_makes_its_queue_busy_again() {
        let mut rota = Rota::of(64);
        for _ in 0..EMPTY_TURNS_UNTIL_IDLE {
            let _ = turn(&mut rota, None, 1);
        }
        assert_eq!(turn(&mut rota, None, 1).len(), 2);
        assert!((0..63).any(|_| turn(&mut rota, Some(40), 1).contains(&40)));
        assert_eq!(turn(&mut rota, None, 1)[..2], [0, 40]);
        let mut all = turn(&mut rota, Some(7), usize::MAX);
        all.sort_unstable();
        assert_eq!(all, (0..64).collect::<Vec<_>>());
    }
}
