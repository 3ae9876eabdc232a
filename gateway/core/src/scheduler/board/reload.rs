//! New settings for a board that is in use. Its jobs only pause, until the packets in flight are answered.

use std::time::Duration;

use crateway_proto::protocols::{create_engine, engine_differs};
use crateway_proto::time::Time;

use super::{Board, RouteState};
use crate::config::BoardSettings;
use crate::link::BoardId;
use crate::scheduler::Common;
use crate::scheduler::pacing::RateAccount;

const TRY_AGAIN_AFTER: Duration = Duration::from_millis(1);

pub(super) struct NextSettings {
    settings: BoardSettings,
    /// In case they call for another engine.
    seed: u32,
}

impl Board {
    /// It needs a turn afterwards.
    pub(in crate::scheduler) fn change_settings(&mut self, settings: BoardSettings, seed: u32) {
        self.next_settings = Some(Box::new(NextSettings { settings, seed }));
    }

    /// Returns when to try again.
    #[cold]
    pub(super) fn try_next_settings(&mut self, id: BoardId, now: Time, common: &mut Common) -> Time {
        let Some(next) = self.next_settings.take() else { return Time::NEVER };
        if !self.change_engine(&next) {
            self.next_settings = Some(next);
            return now + TRY_AGAIN_AFTER;
        }
        let old_query = self.route_query();
        self.settings = next.settings;
        self.rate = self.settings.max_rate.clone().map(|limit| RateAccount::new(limit, self.traffic.total_bytes()));
        let way_has_changed = !self.route_query().asks_the_same_as(&old_query);
        if way_has_changed && self.route != RouteState::Unknown && !self.is_over_tcp() {
            // Replies still come in by the old route, so the engine goes on where it was.
            return self.ask_for_route(id, now, common);
        }
        Time::NEVER
    }

    /// False if that must wait. The engine stays if it can, with all that it has learnt of its board.
    fn change_engine(&mut self, next: &NextSettings) -> bool {
        let (old, new) = (self.settings.engine, next.settings.engine);
        if new == old {
            return true;
        }
        if !engine_differs(self.target, &old, &new) {
            return self.engine.reconfigure(new);
        }
        let is_at_rest = self.engine.next_timer() == Time::NEVER;
        if is_at_rest {
            self.engine = create_engine(self.target, new, next.seed);
        }
        is_at_rest
    }
}
