//! Subscribing to a board's interrupts and resets, and receiving them.

use std::time::Duration;

use crateway_proto::engine::{BoardEvent, Topic};
use crateway_queue::records::Purpose;

use crate::transport::News;
use crate::way::purpose_for;
use crate::{Board, Cause, Error, Gateway, Job};

/// Something that a board sent unasked, or the news that it was reset.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Interrupt {
    /// As it was given to [`Gateway::subscribe`].
    pub board: Board,
    /// On E2Bus, the eight lines; they are reported again and again while any is high. On
    /// EtherBone, the word that the board wrote to the host.
    pub value: u64,
    /// Where an EtherBone board wrote it.
    pub address: Option<u64>,
    /// Interrupts that were dropped just before this one, because 4,096 were waiting to be collected.
    pub lost: u32,
    /// It is for [`Gateway::subscribe_to_resets`], and has no value.
    pub is_reset: bool,
}

impl Gateway {
    /// Asks for a board's interrupts, and opens the board.
    ///
    /// If the board does not answer, that is the error, and the subscription still stands: the
    /// gateway keeps trying to open the board.
    pub fn subscribe(&mut self, board: &Board) -> Result<(), Error> {
        self.subscribe_to(board, Topic::Interrupts)
    }

    /// Asks to be told by [`Gateway::wait_interrupt`] when the board has been reset or power-cycled. The gateway asks an
    /// idle board twice a second. A board that has had no packet since its last reset is told of at once.
    ///
    /// Only IPbus 2.0 with packet ids shows a reset, and not through ControlHub. For any other board the cause is
    /// [`Cause::Unsupported`]. If the board does not answer, the subscription still stands.
    pub fn subscribe_to_resets(&mut self, board: &Board) -> Result<(), Error> {
        self.subscribe_to(board, Topic::Resets)
    }

    pub(crate) fn subscribe_to(&mut self, board: &Board, topic: Topic) -> Result<(), Error> {
        let mut job = Job { purpose: purpose_for(topic), ..Job::new(board) };
        job.read_block(0, 0)?;
        self.check_can_submit(&job)?;
        self.router.note_subscription(board, topic)?;
        let report = self.run(&job)?;
        if report.summary.cause == Some(Cause::Unsupported) {
            self.router.forget_subscription(board, topic);
        }
        report.into_result().map(drop)
    }

    /// Ends a board's subscriptions, of both kinds. Interrupts of that board that are still waiting are passed over.
    pub fn unsubscribe(&mut self, board: &Board) -> Result<(), Error> {
        let job = Job { purpose: Purpose::Unsubscribe, ..Job::new(board) };
        self.check_can_submit(&job)?;
        for topic in Topic::ALL {
            self.router.forget_subscription(board, topic);
        }
        self.run(&job)?;
        // Nobody would collect them, and an event loop could never sleep.
        if self.router.subscriptions().next().is_none() {
            self.take_interrupt();
        }
        Ok(())
    }

    /// The next interrupt. None if `timeout` passes first, or if there is no subscription. While a daemon is away, it
    /// waits for the next.
    pub fn wait_interrupt(&mut self, timeout: Option<Duration>) -> Option<Interrupt> {
        self.wait_for(News::Interrupt, timeout, Gateway::take_interrupt)
    }

    fn take_interrupt(&mut self) -> Option<Interrupt> {
        let (board, event, lost) = self.router.take_event()?;
        Some(match event {
            BoardEvent::Interrupt(it) => {
                Interrupt { board, value: it.value, address: it.address, lost, is_reset: false }
            }
            BoardEvent::Reset => Interrupt { board, value: 0, address: None, lost, is_reset: true },
        })
    }
}
