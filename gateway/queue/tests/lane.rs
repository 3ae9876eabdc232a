//! Both ends of a real lane, on one thread.

use std::os::fd::OwnedFd;

use crateway_queue::layout::SLOTS;
use crateway_queue::records::{Completion, Submission};
use crateway_queue::{ClientLane, WorkerLane};
use zerocopy::FromZeros;

struct Ends {
    client: ClientLane,
    worker: WorkerLane,
    file: OwnedFd,
    taken: u32,
}

/// Each job's tag is its number, so a record that is lost, repeated or overwritten shows.
impl Ends {
    fn new() -> Ends {
        let ((memory, bell), handles) = WorkerLane::create().unwrap();
        let file = handles.memory.try_clone().unwrap();
        Ends { client: ClientLane::open(handles).unwrap(), worker: WorkerLane::new(memory, bell), file, taken: 0 }
    }

    fn submit(&mut self) {
        if self.client.has_free_slot() {
            let (tag, completions_seen) = (self.client.submitted(), self.client.taken());
            self.client.submit(Submission { tag, completions_seen, ..Submission::new_zeroed() });
        }
    }

    fn take(&mut self) {
        let expected = (self.taken < self.client.submitted()).then_some(self.taken);
        assert_eq!(self.worker.take().map(|submission| submission.tag), expected);
        self.taken += u32::from(expected.is_some());
    }

    fn complete(&mut self) {
        if self.worker.open_jobs() > 0 {
            let mut completion = Completion::new_zeroed();
            completion.tag = self.worker.completed();
            self.worker.complete(completion);
        }
    }

    fn collect(&mut self) {
        let expected = (self.client.taken() < self.worker.completed()).then_some(self.client.taken());
        assert_eq!(self.client.take().map(|completion| completion.tag), expected);
    }

    fn blocks_in_use(&self) -> i64 {
        rustix::fs::fstat(&self.file).unwrap().st_blocks as _
    }
}

const STEPS: [fn(&mut Ends); 4] = [Ends::submit, Ends::take, Ends::complete, Ends::collect];

#[test]
fn bursts_of_any_length_arrive_once_and_in_order() {
    let mut ends = Ends::new();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let longest = [3, 20, 40, 2 * SLOTS][random.usize(..4)];
        for _ in 0..20 {
            let step = STEPS[random.usize(..4)];
            for _ in 0..random.u32(..longest) {
                step(&mut ends);
            }
        }
        for step in &STEPS[1..] {
            for _ in ends.client.taken()..ends.client.submitted() {
                step(&mut ends);
            }
        }
    }
    assert!(ends.client.taken() > 100 * SLOTS);
}

#[test]
fn a_client_with_few_jobs_at_a_time_takes_no_more_memory_as_it_goes_on() {
    let mut ends = Ends::new();
    ends.submit();
    let at_first = ends.blocks_in_use();
    for _ in 0..SLOTS {
        for step in STEPS {
            for _ in 0..8 {
                step(&mut ends);
            }
        }
        assert!(!ends.client.has_interrupt());
    }
    assert_eq!(ends.blocks_in_use(), at_first);
}
