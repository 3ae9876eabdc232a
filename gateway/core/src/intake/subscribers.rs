//! Which lanes want to hear of which boards.

use crateway_proto::engine::Topic;
use crateway_proto::job::Cause;
use crateway_proto::target::Target;
use rustc_hash::FxHashMap;

use super::IntakeContext;

/// The scheduler watches a board for as long as it has a subscriber here.
#[derive(Default)]
pub(super) struct Subscribers(FxHashMap<(Target, Topic), Vec<usize>>);

impl Subscribers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn of(&self, target: Target, topic: Topic) -> &[usize] {
        self.0.get(&(target, topic)).map_or(&[], Vec::as_slice)
    }

    pub fn add(&mut self, lane: usize, target: Target, topic: Topic, cx: &mut IntakeContext) -> Result<(), Cause> {
        cx.scheduler.watch(cx.now, target, topic)?;
        let lanes = self.0.entry((target, topic)).or_default();
        if !lanes.contains(&lane) {
            lanes.push(lane);
        }
        Ok(())
    }

    pub fn remove(&mut self, lane: usize, target: Target, cx: &mut IntakeContext) {
        for topic in Topic::ALL {
            let Some(lanes) = self.0.get_mut(&(target, topic)) else { continue };
            lanes.retain(|&other| other != lane);
            if lanes.is_empty() {
                self.0.remove(&(target, topic));
                cx.scheduler.unwatch(target, topic);
            }
        }
    }

    pub fn remove_everywhere(&mut self, lane: usize, cx: &mut IntakeContext) {
        let subscribed = self.0.iter().filter(|(_, lanes)| lanes.contains(&lane));
        let targets: Vec<_> = subscribed.map(|(&(target, _), _)| target).collect();
        for target in targets {
            self.remove(lane, target, cx);
        }
    }
}
