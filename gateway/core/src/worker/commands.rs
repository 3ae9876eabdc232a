//! What a worker does for the other threads.

use std::sync::Arc;

use crateway_proto::job::Cause;
use crateway_proto::time::Time;

use super::{Worker, intake_context, watch_queues};
use crate::intake::{IntakeContext, Phase};
use crate::link::nic::Nic;
use crate::link::{Route, RouteQuery, Share};
use crate::mailbox::Command;
use crate::reporting::Event;
use crate::reservations::Reservations;
use crate::scheduler::ClientId;
use crate::status::{BoardPage, WorkerSnapshot};
use crate::token::Token;
use crateway_os::{FailedCall, Poller, Trigger};

impl Worker {
    pub(super) fn read_mailbox(&mut self, now: Time) {
        self.mailboxes.workers[self.index].waker.reset();
        while let Ok(command) = self.commands.try_recv() {
            self.obey(now, command);
        }
    }

    /// Whoever asked for an answer may have stopped waiting, so an answer that cannot be sent is no error.
    fn obey(&mut self, now: Time, command: Command) {
        match command {
            Command::Lane(lane) => {
                // Without its bell there, the worker could sleep through this client's jobs.
                let watch = |doorbell: &Poller| doorbell.add(&lane.bell, 0, Trigger::Edges).is_ok();
                if self.doorbell.as_ref().is_none_or(watch) {
                    self.queue.add(lane, intake_context!(self, now));
                }
            }
            Command::Connection(connection) => self.controlhub.add(connection, intake_context!(self, now)),
            Command::Route(query, route) => self.take_route(now, &query, route),
            Command::Socket(key, socket) => {
                if let Some(index) = self.links.add_socket(key, socket)
                    && let Err(error) =
                        self.poller.add(self.links.socket(index), Token::Socket(index).into(), Trigger::Readable)
                {
                    self.reporter.log(Event::FailedCall(FailedCall::from_io("watching a socket", &error)));
                }
            }
            Command::Queues(share, answer) => _ = answer.send(self.replace_queues(share)),
            Command::Reroute(index) => {
                for id in self.links.forget_routes_through(index) {
                    self.scheduler.route_lost(now, id, Cause::NoRoute);
                }
            }
            Command::Tap(tap) => self.links.add_tap(tap),
            Command::Untap(tap) => self.links.remove_tap(&tap),
            Command::Ping(answer) => _ = answer.send(()),
            Command::AllowList(list) => self.scheduler.set_allow_list(list),
            Command::Rules(rules) => self.scheduler.set_rules(rules),
            Command::Snapshot(answer) => _ = answer.send(self.snapshot()),
            Command::FillPage(page, answer) => _ = answer.send(self.fill_page(now, page)),
            Command::Drain(drained) => {
                // A gateway that is being replaced must refuse nothing.
                if self.phase == Phase::Serving {
                    self.phase = Phase::Draining;
                }
                self.drained = Some(drained);
            }
            Command::Pause(drained) => {
                self.phase = Phase::Paused;
                self.scheduler.wind_down();
                self.drained = Some(drained);
            }
            Command::GiveUpConnections(answer) => {
                _ = answer.send(self.controlhub.give_up_all(intake_context!(self, now)))
            }
            Command::Reservations(reservations) => self.set_reservations(reservations),
            Command::Cancel => self.scheduler.cancel(now, None, Cause::GatewayLost),
            Command::Stop => self.is_stopped = true,
        }
    }

    fn replace_queues(&mut self, share: Share) -> Vec<Nic> {
        if let Err(error) = watch_queues(share.sockets.iter(), &self.poller) {
            self.reporter.log(Event::FailedCall(FailedCall::from_io("watching an AF_XDP queue", &error)));
        }
        let old = self.links.set_queues(share);
        for socket in old.iter().filter_map(Nic::descriptor) {
            self.poller.remove(socket);
        }
        old
    }

    fn take_route(&mut self, now: Time, query: &RouteQuery, route: Result<Route, Cause>) {
        let Some(id) = self.scheduler.board_asking(query) else { return };
        match route {
            Ok(route) => {
                self.links.set_route(id, query.target.endpoint, route);
                self.scheduler.route_found(now, id);
            }
            Err(cause) => self.scheduler.route_lost(now, id, cause),
        }
    }

    fn fill_page(&self, now: Time, mut page: BoardPage) -> BoardPage {
        let first = page.next.unwrap_or_default();
        let end = first + BoardPage::BOARDS;
        page.boards
            .extend((first..end).filter_map(|id| Some((self.scheduler.snapshot(now, id)?, self.links.medium_to(id)))));
        page.next = Some(end).filter(|&end| end < self.scheduler.end_of_ids());
        page
    }

    fn snapshot(&self) -> WorkerSnapshot {
        let mut frames = self.links.counts();
        frames.drops.add_all(&self.drops);
        WorkerSnapshot {
            clients: self.queue.clients().chain(self.controlhub.clients()).collect(),
            departed: [self.queue.departed.clone(), self.controlhub.departed.clone()],
            drops: frames.drops,
            frames_received: frames.received,
            frames_handed_off: frames.handed_off,
            latency: self.latency.clone(),
            jobs: self.jobs,
            busy_polled: self.links.busy_polled_interfaces(),
        }
    }

    /// A job that was accepted earlier may go on for long, so it is stopped too.
    fn set_reservations(&mut self, reservations: Arc<Reservations>) {
        for reservation in reservations.in_force() {
            self.scheduler.keep_off(&reservation.target.endpoint, |client| match client {
                ClientId::Lane(id) => *self.queue.user_of(id) != reservation.holder,
                ClientId::Connection(id) => *self.controlhub.user_of(id) != reservation.holder,
                ClientId::Gateway => false,
            });
        }
        self.reservations = reservations;
    }
}
