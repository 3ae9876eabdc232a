//! Learning when a frame has really left. In zero-copy mode a system call only asks the card to look at its ring.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;

use super::handoff::{Errand, Label};
use super::{BoardId, Links, Transmitter};

/// Stands for all that a worker has sent on one interface up to some moment.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    interface: usize,
    /// A mark of the worker's own queue, or else a count of receipts.
    number: u64,
}

/// For workers that transmit through another.
pub(super) struct Receipts {
    /// For each interface.
    asked: Vec<u64>,
    /// Each with the worker that waits for it.
    owed: VecDeque<(Ticket, usize)>,
}

impl Receipts {
    pub fn new(interfaces: usize) -> Receipts {
        Receipts { asked: vec![0; interfaces], owed: VecDeque::new() }
    }
}

impl Links {
    /// Sends what is staged. None if the board's frames are then out of our sight, as on kernel sockets.
    pub fn send_now(&mut self, id: BoardId) -> Option<Ticket> {
        let ticket = self.route(id).and_then(|route| route.interface).and_then(|interface| self.ticket(interface));
        self.flush();
        ticket
    }

    fn ticket(&mut self, interface: usize) -> Option<Ticket> {
        let number = match self.exits[interface]? {
            Transmitter::Queue(queue) => self.queues[queue].socket.as_ref()?.mark(),
            Transmitter::Worker(worker) => {
                let label = Label { errand: Errand::GiveReceipt { worker: self.worker }, interface };
                if !self.hand_off(worker, label, &[], &[]) {
                    return None;
                }
                self.receipts.asked[interface] += 1;
                self.receipts.asked[interface]
            }
        };
        Some(Ticket { interface, number })
    }

    /// Also true if the frames have been discarded with their queue.
    pub fn has_left(&mut self, Ticket { interface, number }: Ticket) -> bool {
        match self.exits[interface] {
            Some(Transmitter::Queue(queue)) => {
                self.queues[queue].socket.as_mut().is_none_or(|socket| socket.has_sent(number))
            }
            Some(Transmitter::Worker(_)) => {
                number <= self.handoff().receipts[interface].load(Ordering::Relaxed)
                    || number > self.receipts.asked[interface]
            }
            None => true,
        }
    }

    pub(super) fn owe_receipt(&mut self, worker: usize, interface: usize) {
        let number = match self.exits[interface] {
            Some(Transmitter::Queue(queue)) => self.queues[queue].socket.as_ref().map_or(0, |socket| socket.mark()),
            Some(Transmitter::Worker(_)) | None => 0,
        };
        self.receipts.owed.push_back((Ticket { interface, number }, worker));
    }

    /// False if some are still owed.
    #[inline]
    pub(super) fn give_receipts(&mut self) -> bool {
        let mut place = 0;
        // One interface's come in order, and must not wait for another's.
        while let Some(&(ticket, worker)) = self.receipts.owed.get(place) {
            if self.has_left(ticket) {
                self.handoffs[worker].receipts[ticket.interface].fetch_add(1, Ordering::Relaxed);
                self.receipts.owed.remove(place);
            } else {
                place += 1;
            }
        }
        self.receipts.owed.is_empty()
    }
}
