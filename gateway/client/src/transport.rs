//! All that a connection needs of the way by which its jobs reach a gateway.

use std::os::fd::AsFd;
use std::time::Duration;

use crateway_proto::engine::Interrupt;
use crateway_proto::target::Target;

use crate::{Job, Report, Ticket};

/// A job, and the caller's own place for all the words that it reads.
pub type Destination<'a> = Option<(Ticket, &'a mut [u32])>;

/// There will be some once reports have been taken.
pub struct NoRoom;

/// What a sleeper wants to be woken for.
#[derive(Clone, Copy)]
pub enum News {
    Report,
    Interrupt,
}

/// Only `sleep` waits. The descriptor is for [`Transport::prepare_to_poll`].
pub trait Transport: AsFd + Send {
    /// Jobs for one board and strand run in order.
    fn submit(&mut self, job: &Job, target: Target, ticket: Ticket, strand: u32) -> Result<(), NoRoom>;
    /// Those whose reports have not been taken.
    fn open_jobs(&self) -> usize;
    fn take_report(&mut self, destination: &mut Destination) -> Option<Report>;
    /// With how many were lost just before it.
    fn take_interrupt(&mut self) -> Option<(Target, Interrupt, u32)>;
    /// Of the long jobs that are open.
    fn words_moved(&self) -> u64;
    /// Stops these jobs, whose tickets are sorted. Their reports still come.
    fn withdraw(&mut self, tickets: &[Ticket]);
    fn cancel_all(&mut self);
    /// It may return early. False if the gateway has died or hangs.
    fn sleep(&mut self, most: Duration, awaited: Option<News>) -> bool;
    /// Has the descriptor become readable at the next news. False if some has come already.
    fn prepare_to_poll(&mut self) -> bool;
    /// It may take a system call, and so also knows of a gateway that was killed.
    fn has_gateway_left(&self) -> bool;
    /// Makes the gateway treat this client as dead.
    fn hang_up(&mut self);
    /// Ends every open job, without a word to the gateway: as not run if that is proven, and else as unknown.
    /// Nothing is submitted after this.
    fn abandon(&mut self) -> Vec<Report>;
}
