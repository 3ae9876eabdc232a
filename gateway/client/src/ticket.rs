//! The name of a job that has been submitted.

/// Names a submitted job until its report comes. Later jobs have greater tickets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub(crate) u64);

impl From<Ticket> for u64 {
    fn from(ticket: Ticket) -> u64 {
        ticket.0
    }
}

impl Ticket {
    /// From here on, tickets are of the library's own jobs, whose reports no caller sees.
    pub(crate) const FIRST_ERRAND: Ticket = Ticket(1 << 63);

    pub(crate) fn is_errand(self) -> bool {
        self >= Ticket::FIRST_ERRAND
    }
}
