//! Which of a board's flows sends next. The flow whose turn it is stands at the front.

use std::collections::VecDeque;

use crateway_proto::job::{JobId, Jobs};
use crateway_proto::time::Time;

use super::flow::Flow;

/// Flows take turns by bytes. Groups cost time, so after each the other jobs go first, for as long as it took.
#[derive(Default)]
pub(super) struct Turns {
    /// When the group that holds the board, or has just held it, began.
    group_began: Option<Time>,
    groups_yield_until: Time,
}

impl Turns {
    /// After the flow at the front has sent a packet of a group.
    #[inline]
    pub fn note_group(&mut self, now: Time) {
        self.group_began.get_or_insert(now);
    }

    /// Brings the flow whose turn it is to the front, and returns its job. A sleeping job lowers `wake`.
    #[inline]
    pub fn next_job(
        &mut self,
        flows: &mut VecDeque<Flow>,
        jobs: &mut Jobs,
        now: Time,
        wake: &mut Time,
    ) -> Option<JobId> {
        let job = next_in_round(flows, jobs, now, wake);
        if flows.front().is_some_and(|flow| flow.holds_board(jobs)) {
            return job;
        }
        if let Some(began) = self.group_began.take() {
            self.groups_yield_until = now + (now - began);
        }
        let next = jobs.get(job?);
        if now < self.groups_yield_until
            && next.is_at_group()
            && next.urgent_until().is_none()
            && let Some(place) = flows.iter_mut().position(|flow| flow.is_ready_outside_group(jobs, now))
        {
            // The flows with groups keep their order, or one of them could be passed over for ever.
            let flow = flows.remove(place)?;
            flows.push_front(flow);
            return flows[0].ready_job(jobs, now, wake);
        }
        job
    }
}

#[inline]
fn next_in_round(flows: &mut VecDeque<Flow>, jobs: &mut Jobs, now: Time, wake: &mut Time) -> Option<JobId> {
    let mut passed_over = 0;
    while passed_over < flows.len() {
        let flow = &mut flows[0];
        // This comes first, since a pause at the end of a group ends here.
        let job = flow.ready_job(jobs, now, wake);
        if flow.has_had_turn && !flow.holds_board(jobs) {
            flow.has_had_turn = false;
            pass_turn(flows);
            continue;
        }
        if job.is_some() {
            return job;
        }
        if flow.holds_board(jobs) {
            break;
        }
        flow.deficit = 0;
        pass_turn(flows);
        passed_over += 1;
    }
    None
}

/// Not even an urgent job comes between the operations of a group.
pub(super) fn put_urgent_first(flows: &mut VecDeque<Flow>, jobs: &mut Jobs) {
    let is_held = flows.front().is_some_and(|flow| flow.holds_board(jobs));
    if let Some(place) = flows.iter().position(|flow| flow.is_urgent(jobs)).filter(|_| !is_held) {
        flows.rotate_left(place);
        flows[0].has_had_turn = false;
    }
}

#[inline]
fn pass_turn(flows: &mut VecDeque<Flow>) {
    if flows.len() > 1 {
        flows.rotate_left(1);
    }
}
