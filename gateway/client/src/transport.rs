//! All that a connection needs of the way by which its jobs reach one gateway.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use crateway_proto::target::Target;
use crateway_queue::records::InterruptRecord;

use crate::{Job, Report, Ticket};

/// A job, and the caller's own place for all the words that it reads.
pub type Destination<'a> = Option<(Ticket, &'a mut [u32])>;

/// What goes with a job that is submitted.
#[derive(Clone, Copy)]
pub struct Envelope {
    /// As the gateway knows the board.
    pub target: Target,
    pub ticket: Ticket,
    /// Jobs for one board and strand run in order.
    pub strand: u32,
    /// When its timeout ends, in nanoseconds of the monotonic clock.
    pub deadline: Option<u64>,
}

/// There will be some once reports have been taken.
pub struct NoRoom;

/// What a sleeper wants to be woken for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum News {
    Report,
    Interrupt,
    Either,
}

impl News {
    pub fn includes(self, other: News) -> bool {
        self == other || self == News::Either
    }
}

/// A job of which it is proven how much has run, so that another gateway can do the rest.
pub struct Unfinished {
    pub job: Job<'static>,
    pub envelope: Envelope,
    /// None if nothing has.
    pub first_part: Option<Report>,
}

/// Why a transport is of no more use.
#[derive(Clone, Debug)]
pub enum Ending {
    /// Its gateway has stopped or died. Another may be there by now.
    Left,
    Hung,
    /// This says why, and names the host.
    Unreachable(Arc<str>),
    /// The hub takes only packets. It is not sure if that has been concluded from its silence.
    OtherHub {
        is_sure: bool,
    },
}

/// The jobs that were open when a transport ended.
pub struct Remains {
    pub ending: Ending,
    /// Of those whose outcome is unknown.
    pub reports: Vec<Report>,
    pub unfinished: Vec<Unfinished>,
}

/// Only `sleep` and `hang_up` wait. The descriptor is for [`Transport::prepare_to_poll`].
pub trait Transport: AsFd + Send {
    fn submit(&mut self, job: &Job, envelope: Envelope) -> Result<(), NoRoom>;

    fn take_report(&mut self, destination: &mut Destination) -> Option<Report>;

    fn take_interrupt(&mut self) -> Option<InterruptRecord>;

    /// Of the long jobs that are open.
    fn words_moved(&self) -> u64;

    /// Stops these jobs, whose tickets are sorted. Their reports still come.
    fn withdraw(&mut self, tickets: &[Ticket]);

    fn cancel_all(&mut self);

    /// It may return early. False if the transport has ended.
    fn sleep(&mut self, most: Duration, awaited: News) -> bool;

    /// Has the descriptor become readable at the next news. False if some has come already.
    fn prepare_to_poll(&mut self, awaited: News) -> bool;

    /// True if its gateway is reached over a socket, and not through shared memory.
    fn is_remote(&self) -> bool {
        false
    }

    /// It takes no system call, and so may not know yet.
    fn has_ended(&self) -> bool;

    /// It may take a system call, and so also knows of a gateway that was killed.
    fn has_gateway_left(&self) -> bool {
        self.has_ended()
    }

    /// Makes the gateway treat this client as dead.
    fn hang_up(&mut self);

    /// Gives up the jobs whose reports have not come, without a word to the gateway. Nothing is submitted after this.
    fn abandon(&mut self) -> Remains;
}
