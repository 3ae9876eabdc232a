//! What a protocol can do. Code outside this crate asks here, and does not branch on the protocol.

use std::time::Duration;

use super::{Block, Cause, Change, Condition, JobOptions, Op, RawWrite, Space};
use crate::describe::Description;
use crate::traffic::Direction;

type ListWrites = fn(&[u8], &[u8], &mut dyn FnMut(RawWrite));

/// How a board tells of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Survey {
    None,
    StatusPacket,
    SelfDescribingBus,
}

/// The existing programs whose requests a board can carry out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clients {
    Uhal,
    E2busGateway,
    Etherbone,
    None,
}

/// What a protocol can do. Code outside this crate asks here, and never names a protocol.
#[derive(Clone, Copy, Debug)]
pub struct Capabilities {
    pub clients: Clients,
    /// Addresses per 32-bit word.
    pub address_step: u64,
    pub max_address: u64,
    pub has_configuration_space: bool,
    pub has_byte_enables: bool,
    /// The board replies to its own port number, whatever port the request came from.
    pub replies_to_own_port: bool,
    /// The board may send writes of its own to a port of the host.
    pub writes_to_host: bool,
    pub has_interrupts: bool,
    /// Its status tells when it has been reset.
    pub shows_resets: bool,
    /// It takes nothing but writes, and answers none.
    pub is_one_way: bool,
    /// Otherwise a write that is lost on its way goes unnoticed.
    pub answers_writes: bool,

    /// So each packet runs exactly once, and many may be in flight.
    pub has_packet_ids: bool,
    /// Opening the board takes it away from any other host.
    pub opening_takes_over: bool,
    pub survey: Survey,
    /// Puts a packet into words.
    pub describe: fn(&[u8], Direction, &mut Description),
    /// Lists the writes in a client's own packet. The second argument is its reply, or empty.
    pub raw_writes: ListWrites,
    /// Whether a client's own packet is well formed, and neither writes nor modifies.
    pub raw_only_reads: fn(&[u8]) -> bool,
    pub is_atomic: fn(Change) -> bool,
    pub tests_on_board: fn(Condition) -> bool,
    /// How long a job without a deadline waits for the board's next answer.
    pub default_timeout: Duration,
}

impl Capabilities {
    pub(crate) const BASIC: Capabilities = Capabilities {
        clients: Clients::Uhal,
        address_step: 1,
        max_address: u32::MAX as u64,
        has_configuration_space: false,
        has_byte_enables: false,
        replies_to_own_port: false,
        writes_to_host: false,
        has_interrupts: false,
        shows_resets: false,
        is_one_way: false,
        answers_writes: true,
        has_packet_ids: false,
        opening_takes_over: false,
        survey: Survey::None,
        describe: |packet, _, out| out.unreadable(packet),
        raw_writes: |_, _, _| {},
        raw_only_reads: |_| false,
        is_atomic: |_| false,
        tests_on_board: |_| false,
        default_timeout: Duration::from_secs(1),
    };

    /// Why the protocol cannot do this, if it cannot.
    #[inline]
    pub fn refusal_of(&self, op: &Op, options: JobOptions) -> Option<Cause> {
        match *op {
            Op::Write(block) if block.count > 0 => self.fault_in(&block),
            Op::Delay { .. } | Op::Fence | Op::Urgent { .. } => None,
            _ if self.is_one_way => Some(Cause::Unsupported),
            Op::Modify { change, .. } if !(self.is_atomic)(change) && !options.emulate_modify => Some(Cause::NotAtomic),
            _ => self.fault_in(&op.block()?),
        }
    }

    #[inline]
    pub fn fault_in(&self, block: &Block) -> Option<Cause> {
        let last = block.address_of(block.count.saturating_sub(1), self.address_step);
        let is_aligned = block.address & (self.address_step - 1) == 0;
        if !is_aligned || last.is_none_or(|last| last.max(block.address) > self.max_address) {
            return Some(Cause::BadAddress);
        }
        let has_enables = block.enables == Block::ALL_BYTES
            || (self.has_byte_enables && (1..Block::ALL_BYTES).contains(&block.enables));
        (!has_enables || (block.space == Space::Configuration && !self.has_configuration_space))
            .then_some(Cause::Unsupported)
    }
}
