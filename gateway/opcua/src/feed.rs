//! Bringing the poller's changes to the nodes.
//!
//! The library holds back a change that comes sooner than a subscriber's sampling interval, and looks at it again only when
//! the node is next set. It also misses one that comes while a subscription is being made. So values are set again and
//! again. A subscriber that already has one is not told twice.

use std::time::{Duration, Instant};

use crateway_plan::{BackgroundPoller, Sample};
use opcua::server::SubscriptionCache;
use opcua::types::StatusCode;

use crate::nodes::{Manager, publish};

const TURN: Duration = Duration::from_millis(500);
/// A value is set again in each of so many turns after its change, and from then on once in so many.
const TURNS: usize = 20;

/// Returns once the poller has stopped.
pub fn feed(poller: &BackgroundPoller, manager: &Manager, subscriptions: &SubscriptionCache) -> Result<(), StatusCode> {
    // Each with the turn until which it is recent. The first value is no change.
    let mut latest: Vec<Option<(Sample, usize)>> = vec![None; poller.points().len()];
    let (mut turn, mut turn_began) = (0, Instant::now());
    while let Some(changes) = poller.wait(TURN.saturating_sub(turn_began.elapsed())) {
        publish(manager, subscriptions, &changes)?;
        for sample in changes {
            let point = sample.point;
            let recent_until = if latest[point].is_some() { turn + TURNS } else { 0 };
            latest[point] = Some((sample, recent_until));
        }
        if turn_began.elapsed() >= TURN {
            let is_due = |(sample, recent_until): &&(Sample, usize)| {
                turn < *recent_until || sample.point % TURNS == turn % TURNS
            };
            let again: Vec<_> = latest.iter().flatten().filter(is_due).map(|(sample, _)| sample.clone()).collect();
            publish(manager, subscriptions, &again)?;
            (turn, turn_began) = (turn + 1, Instant::now());
        }
    }
    Ok(())
}
