//! The connections to the ControlHub port that one worker serves.
//!
//! A connection lives with the worker that owns its board, so no packet crosses threads. uHAL uses
//! one board per connection; one that names another worker's board moves there, between packets.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;

use rustix::event::epoll::EventFlags;
use slab::Slab;

use super::connection::{Connection, Need};
use super::{IntakeContext, UNWATCHABLE};
use crate::identity::User;
use crate::inheritance::PausedConnection;
use crate::scheduler::{ClientId, Finished};
use crate::status::{ClientStatus, Departed};
use crate::token::Token;
use crateway_os::Trigger;

/// Where a connection goes that leaves this worker.
pub enum Onward {
    Worker(usize),
    Desk,
}

/// Gives the connections their turns, and keeps their memory within the limit.
#[derive(Default)]
pub struct PortIntake {
    connections: Slab<Box<Connection>>,
    ready: VecDeque<usize>,
    held_bytes: usize,
    pub departed: Departed,
}

impl PortIntake {
    /// The connection must have an open job.
    pub fn user_of(&self, id: usize) -> &User {
        &self.connections[id].client.identity.user
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.connections.is_empty()
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn add(&mut self, connection: Box<Connection>, cx: &mut IntakeContext) {
        let id = self.connections.vacant_key();
        if cx.poller.add(&connection.stream, Token::Connection(id).into(), Trigger::Edges).is_ok() {
            cx.scheduler.name_client(ClientId::Connection(id), &connection.client.name);
            self.connections.insert(connection);
            self.ready.reserve(self.connections.len());
            self.make_ready(id);
        } else {
            cx.reporter.turn_away(UNWATCHABLE);
        }
    }

    #[inline]
    fn make_ready(&mut self, id: usize) {
        if !std::mem::replace(&mut self.connections[id].is_queued, true) {
            self.ready.push_back(id);
        }
    }

    #[inline]
    pub fn note_event(&mut self, id: usize, flags: EventFlags) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        connection.peer_closed |= flags.intersects(EventFlags::RDHUP | EventFlags::HUP | EventFlags::ERR);
        connection.may_read |= connection.peer_closed || flags.contains(EventFlags::IN);
        connection.may_write = true;
        self.make_ready(id);
    }

    #[inline]
    pub fn finish(&mut self, id: usize, finished: &Finished, cx: &mut IntakeContext) {
        self.connections[id].finish(finished, cx);
        self.make_ready(id);
    }

    /// Gives each connection that has something to do one turn, and returns how many had.
    /// `send_to` takes those that must move.
    #[inline]
    pub fn serve(&mut self, cx: &mut IntakeContext, send_to: impl Fn(Onward, Box<Connection>)) -> usize {
        let count = self.ready.len();
        for _ in 0..count {
            let Some(id) = self.ready.pop_front() else { break };
            self.connections[id].is_queued = false;
            let need = self.connections[id].serve(id, cx);
            let need = if self.keep_within_limit(id, cx) { need } else { self.connections[id].serve(id, cx) };
            match need {
                Need::Nothing => {}
                Need::AnotherTurn => self.make_ready(id),
                Need::Worker(worker) => send_to(Onward::Worker(worker), self.remove(id, cx)),
                Need::Desk => send_to(Onward::Desk, self.remove(id, cx)),
                Need::Closing => {
                    let status = self.remove(id, cx).status();
                    self.departed.add(status);
                }
            }
        }
        count
    }

    /// False if the connection had to be evicted.
    #[inline]
    fn keep_within_limit(&mut self, id: usize, cx: &mut IntakeContext) -> bool {
        let clients = self.connections.len();
        let limits = cx.limits;
        let connection = &mut self.connections[id];
        let others = self.held_bytes - connection.counted_bytes;
        let is_over = |connection: &Connection| {
            limits.is_over_share(connection.held_bytes(), others + connection.held_bytes(), clients)
        };
        if is_over(connection) {
            connection.shrink();
        }
        let must_go = is_over(connection);
        if must_go {
            connection.evict(cx);
        }
        connection.counted_bytes = connection.held_bytes();
        self.held_bytes = others + connection.counted_bytes;
        !must_go
    }

    fn remove(&mut self, id: usize, cx: &mut IntakeContext) -> Box<Connection> {
        let mut connection = self.connections.remove(id);
        cx.poller.remove(&connection.stream);
        self.held_bytes -= std::mem::take(&mut connection.counted_bytes);
        connection
    }

    /// For the next gateway. Those behind TLS are closed, since their keys stay in this process.
    pub fn give_up_all(&mut self, cx: &mut IntakeContext) -> Vec<(OwnedFd, PausedConnection)> {
        let idle = self.connections.iter().filter(|(_, connection)| connection.is_idle());
        let idle: Vec<_> = idle.map(|(id, _)| id).collect();
        self.ready.retain(|id| idle.binary_search(id).is_err());
        let paused = idle.into_iter().map(|id| self.remove(id, cx).pause(cx.now));
        paused.filter(|(_, connection)| !matches!(connection.user, User::Certificate(_))).collect()
    }

    pub fn clients(&self) -> impl Iterator<Item = ClientStatus> {
        self.connections.iter().map(|(_, connection)| connection.status())
    }
}
