//! Subscribing to a board's interrupts, and receiving them.

use std::time::Duration;

use crateway_queue::records::subscription;

use crate::transport::News;
use crate::{Board, Error, Gateway, Job};

/// Something that a board sent unasked.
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
}

impl Gateway {
    /// Asks for a board's interrupts, and opens the board.
    ///
    /// If the board does not answer, that is the error, and the subscription still stands: the
    /// gateway keeps trying to open the board.
    pub fn subscribe(&mut self, board: &Board) -> Result<(), Error> {
        self.subscriptions.insert(self.own_hub.shorten(board.target()), board.clone());
        let mut job = Job::new(board);
        job.subscription = subscription::BEGIN;
        job.read_block(0, 0)?;
        self.run(&job)?.into_result().map(drop)
    }

    /// Ends a subscription. Interrupts of that board that are still waiting are passed over.
    pub fn unsubscribe(&mut self, board: &Board) -> Result<(), Error> {
        self.subscriptions.remove(&self.own_hub.shorten(board.target()));
        let mut job = Job::new(board);
        job.subscription = subscription::END;
        self.run(&job)?;
        // Nobody would collect them, and an event loop could never sleep.
        if self.subscriptions.is_empty() && self.is_connected() {
            self.take_interrupt();
        }
        Ok(())
    }

    /// The next interrupt. None if `timeout` passes first, if there is no subscription, or if the
    /// gateway has gone.
    pub fn wait_interrupt(&mut self, timeout: Option<Duration>) -> Option<Interrupt> {
        self.wait_for(News::Interrupt, timeout, Gateway::take_interrupt)
    }

    fn take_interrupt(&mut self) -> Option<Interrupt> {
        loop {
            let (target, interrupt, lost) = self.transport.take_interrupt()?;
            if let Some(board) = self.subscriptions.get(&target) {
                return Some(Interrupt {
                    board: board.clone(),
                    value: interrupt.value,
                    address: interrupt.address,
                    lost,
                });
            }
        }
    }
}
