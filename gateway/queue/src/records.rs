//! Jobs and their results as integers.

use std::net::SocketAddrV4;

use crateway_proto::engine::{BoardEvent, Interrupt};
use crateway_proto::job::{
    Block, Change, Condition, Grouping, JobOptions, Layout, Master, MasterKind, Op, OpResult, Outcome, RawPacket,
    Space, Stride, Summary, WideTest, WordOrder, cause_numbered, outcome_numbered,
};
use crateway_proto::net::Mac;
use crateway_proto::target::{Endpoint, InterfaceName, Protocol, Target};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, transmute};

/// A job's block in the data area holds its operations and then room for their results.
pub const OP_WORDS: u32 = size_of::<OpRecord>() as u32 / 4;
pub const RESULT_WORDS: u32 = size_of::<ResultRecord>() as u32 / 4;

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Submission {
    /// The client's name for the job; its completion repeats it.
    pub tag: u32,
    pub block: u32,
    pub ops: u32,
    pub flags: u16,
    /// A [`Purpose`].
    pub purpose: u16,
    /// The deadline, from acceptance. Zero leaves it to the board's settings.
    pub timeout_micros: u32,
    /// How many completions the client's user had seen. A job submitted in ignorance of a failure
    /// on its board is not run.
    pub completions_seen: u32,
    pub target: TargetRecord,
    /// A client's jobs for one board run in order only within a strand.
    pub strand: u32,
    pub padding: u32,
}

/// What a job is for, beside running its operations. It takes effect as the job is accepted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Purpose {
    #[default]
    Run,
    SubscribeToInterrupts,
    SubscribeToResets,
    Unsubscribe,
    /// Its one raw packet is a text for the journal, and goes to no board.
    Note,
}

impl Purpose {
    #[inline]
    pub fn numbered(number: u16) -> Option<Purpose> {
        use Purpose::*;
        [Run, SubscribeToInterrupts, SubscribeToResets, Unsubscribe, Note].get(usize::from(number)).copied()
    }
}

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct InterruptRecord {
    pub target: TargetRecord,
    /// How many found the ring full since the last record.
    pub lost: u32,
    has_address: u32,
    address: [u32; 2],
    value: [u32; 2],
    is_reset: u32,
    padding: u32,
}

impl InterruptRecord {
    pub fn new(target: Target, event: BoardEvent, lost: u32) -> InterruptRecord {
        let record = InterruptRecord { target: TargetRecord::new(target), lost, ..InterruptRecord::default() };
        match event {
            BoardEvent::Reset => InterruptRecord { is_reset: 1, ..record },
            BoardEvent::Interrupt(Interrupt { value, address }) => InterruptRecord {
                has_address: address.is_some().into(),
                address: transmute!(address.unwrap_or(0)),
                value: transmute!(value),
                ..record
            },
        }
    }

    pub fn event(&self) -> BoardEvent {
        if self.is_reset != 0 {
            return BoardEvent::Reset;
        }
        let address = (self.has_address != 0).then_some(transmute!(self.address));
        BoardEvent::Interrupt(Interrupt { value: transmute!(self.value), address })
    }
}

impl Submission {
    /// From bit 0 up.
    pub fn flags_for(options: JobOptions) -> u16 {
        let flags = [
            options.pipelined,
            options.emulate_modify,
            options.repeatable,
            options.unchecked_writes,
            options.only_reads_chips,
            options.follows_writes,
        ];
        flags.into_iter().rfold(0, |bits, flag| bits << 1 | u16::from(flag))
    }

    /// None if a flag is unknown.
    #[inline]
    pub fn options_from(flags: u16) -> Option<JobOptions> {
        let has = |bit: u32| flags >> bit & 1 == 1;
        let options = JobOptions {
            pipelined: has(0),
            emulate_modify: has(1),
            repeatable: has(2),
            unchecked_writes: has(3),
            only_reads_chips: has(4),
            follows_writes: has(5),
        };
        (Self::flags_for(options) == flags).then_some(options)
    }
}

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct TargetRecord {
    protocol: u16,
    kind: u16,
    board: [u32; 2],
    /// The hub, or the name of the interface.
    via: [u32; 4],
}

impl TargetRecord {
    const UDP: u16 = 1;
    const HUB: u16 = 2;
    const ETHERNET: u16 = 3;
    const TCP: u16 = 4;
    const BROADCAST: u16 = 5;

    pub fn new(target: Target) -> TargetRecord {
        let pair = |at: SocketAddrV4| [at.ip().to_bits(), at.port().into()];
        let (kind, board, via) = match target.endpoint {
            Endpoint::Ethernet { interface, mac } => {
                (Self::ETHERNET, [mac.to_bits() as u32, (mac.to_bits() >> 32) as u32], transmute!(interface.to_bytes()))
            }
            Endpoint::Broadcast { interface, port } => {
                (Self::BROADCAST, [0, port.into()], transmute!(interface.to_bytes()))
            }
            Endpoint::Tcp(board) => (Self::TCP, pair(board), [0; 4]),
            Endpoint::Udp(board) => (Self::UDP, pair(board), [0; 4]),
            Endpoint::Hub { hub, board } => (Self::HUB, pair(board), [pair(hub)[0], pair(hub)[1], 0, 0]),
        };
        TargetRecord { protocol: target.protocol as u16, kind, board, via }
    }

    #[inline]
    pub fn parse(&self) -> Option<Target> {
        let address = |words: &[u32]| Some(SocketAddrV4::new(words[0].into(), words[1].try_into().ok()?));
        let endpoint = match self.kind {
            Self::ETHERNET => Endpoint::Ethernet {
                interface: InterfaceName::from_bytes(transmute!(self.via))?,
                mac: Mac::from_bits(u64::from(self.board[1]) << 32 | u64::from(self.board[0])),
            },
            Self::BROADCAST => Endpoint::Broadcast {
                interface: InterfaceName::from_bytes(transmute!(self.via))?,
                port: address(&self.board)?.port(),
            },
            Self::TCP => Endpoint::Tcp(address(&self.board)?),
            Self::UDP => Endpoint::Udp(address(&self.board)?),
            Self::HUB => Endpoint::Hub { hub: address(&self.via)?, board: address(&self.board)? },
            _ => return None,
        };
        Some(Target { protocol: Protocol::from_repr(self.protocol.try_into().ok()?)?, endpoint })
            .filter(|target| target.scheme().is_some())
    }
}

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Completion {
    pub tag: u32,
    outcome: u8,
    cause: u8,
    /// Zero if the job was refused unread: no result has been written, and nothing ran.
    pub has_results: u16,
    op: u32,
    /// Who has reserved the board: text, filled up with zeros.
    holder: [u32; 12],
}

impl Completion {
    #[inline]
    /// Of a job whose results have been written.
    pub fn with_results(tag: u32, summary: Summary) -> Completion {
        Completion { has_results: 1, ..Completion::without_results(tag, summary) }
    }

    pub fn without_results(tag: u32, summary: Summary) -> Completion {
        let outcome = summary.outcome as u8;
        let cause = summary.cause.map_or(0, |cause| cause as u8);
        Completion { tag, outcome, cause, has_results: 0, op: summary.op, holder: [0; 12] }
    }

    /// A long name is cut.
    pub fn naming_holder(mut self, name: &str) -> Completion {
        let name = &name[..name.floor_char_boundary(size_of_val(&self.holder))];
        self.holder.as_mut_bytes()[..name.len()].copy_from_slice(name.as_bytes());
        self
    }

    #[inline]
    pub fn holder(&self) -> Option<&str> {
        if self.holder[0] == 0 {
            return None;
        }
        Some(std::str::from_utf8(self.holder.as_bytes()).ok()?.trim_end_matches('\0'))
    }

    #[inline]
    pub fn summary(&self) -> Summary {
        Summary { outcome: outcome_from(self.outcome), cause: cause_numbered(self.cause), op: self.op }
    }
}

/// A damaged number reads as the outcome that claims nothing.
fn outcome_from(number: u8) -> Outcome {
    outcome_numbered(number).unwrap_or(Outcome::Unknown)
}

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct ResultRecord {
    outcome: u8,
    cause: u8,
    has_value: u16,
    words: u32,
    value: u32,
    extra: u32,
}

impl ResultRecord {
    #[inline]
    pub fn new(result: &OpResult) -> ResultRecord {
        ResultRecord {
            outcome: result.outcome as u8,
            cause: result.cause.map_or(0, |cause| cause as u8),
            has_value: result.value.is_some().into(),
            words: result.words,
            value: result.value.unwrap_or(0),
            extra: result.extra,
        }
    }

    #[inline]
    pub fn parse(&self) -> OpResult {
        OpResult {
            outcome: outcome_from(self.outcome),
            cause: cause_numbered(self.cause),
            words: self.words,
            value: (self.has_value != 0).then_some(self.value),
            extra: self.extra,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct OpRecord {
    kind: u8,
    /// The stride of a block, or which change or condition.
    variant: u8,
    space: u8,
    enables: u8,
    address: [u32; 2],
    arguments: [u32; 4],
    grouping: u32,
}

mod kind {
    pub const READ: u8 = 1;
    pub const WRITE: u8 = 2;
    pub const VERIFY: u8 = 3;
    pub const MODIFY: u8 = 4;
    pub const TEST: u8 = 5;
    pub const WAIT: u8 = 6;
    pub const DELAY: u8 = 7;
    pub const FENCE: u8 = 8;
    pub const RAW: u8 = 9;
    pub const TEST_WIDE: u8 = 10;
    pub const WAIT_WIDE: u8 = 11;
    pub const URGENT: u8 = 12;
    pub const CLAIM: u8 = 13;
}

impl OpRecord {
    #[inline]
    pub fn new(op: &Op) -> OpRecord {
        let block = op.block().unwrap_or(Block::word(0));
        let transfer = |kind| (kind, block.stride as u8, [block.count, block.data, 0, 0]);
        let test = |kind, condition, timeout| {
            let (variant, [a, b]) = condition_numbers(condition);
            (kind, variant, [a, b, timeout, 0])
        };
        let (kind, variant, arguments) = match *op {
            Op::Read(_) => transfer(kind::READ),
            Op::Write(_) => transfer(kind::WRITE),
            Op::Verify(_) => transfer(kind::VERIFY),
            Op::Modify { change, .. } => match change {
                Change::Bits { and, or } => (kind::MODIFY, 0, [and, or, 0, 0]),
                Change::Add(addend) => (kind::MODIFY, 1, [addend, 0, 0, 0]),
                Change::Xor(bits) => (kind::MODIFY, 2, [bits, 0, 0, 0]),
                _ => (kind::MODIFY, u8::MAX, [0; 4]),
            },
            Op::Test { condition, .. } => test(kind::TEST, condition, 0),
            Op::Wait { condition, timeout_micros, .. } => test(kind::WAIT, condition, timeout_micros),
            Op::TestWide(WideTest { layout, condition, timeout_micros, .. }) => {
                let (variant, [a, b]) = condition_numbers(condition);
                let kind = if timeout_micros.is_some() { kind::WAIT_WIDE } else { kind::TEST_WIDE };
                (kind, variant, [a, b, timeout_micros.unwrap_or(0), layout_number(layout)])
            }
            Op::Delay { micros } => (kind::DELAY, 0, [micros, 0, 0, 0]),
            Op::Fence => (kind::FENCE, 0, [0; 4]),
            Op::Claim(master) => match master.kind {
                MasterKind::I2c { prescale: None } => (kind::CLAIM, 0, [0; 4]),
                MasterKind::I2c { prescale: Some(prescale) } => (kind::CLAIM, 1, [prescale.into(), 0, 0, 0]),
                MasterKind::Spi => (kind::CLAIM, 2, [0; 4]),
            },
            Op::Urgent { not_after } => (kind::URGENT, 0, [not_after as u32, (not_after >> 32) as u32, 0, 0]),
            Op::Raw(raw) => (kind::RAW, 0, [raw.request, raw.request_words, raw.reply, raw.reply_room]),
        };
        let address = transmute!(block.address);
        OpRecord { kind, variant, space: block.space as u8, enables: block.enables, address, arguments, grouping: 0 }
    }

    #[inline]
    pub fn grouped(self, grouping: Grouping) -> OpRecord {
        OpRecord { grouping: grouping as u32, ..self }
    }

    #[inline]
    pub fn grouping(&self) -> Option<Grouping> {
        [Grouping::Alone, Grouping::Continues, Grouping::Ends].into_iter().find(|&it| it as u32 == self.grouping)
    }

    #[inline]
    pub fn parse(&self) -> Option<Op> {
        let address = transmute!(self.address);
        let [a, b, c, d] = self.arguments;
        let block = || {
            let stride = Stride::from_repr(self.variant)?;
            let space = Space::from_repr(self.space)?;
            Some(Block { address, count: a, data: b, stride, space, enables: self.enables })
        };
        let condition = || condition_from(self.variant, [a, b]);
        let claim = |kind| Op::Claim(Master { kind, status: address });
        Some(match (self.kind, self.variant) {
            (kind::READ, _) => Op::Read(block()?),
            (kind::WRITE, _) => Op::Write(block()?),
            (kind::VERIFY, _) => Op::Verify(block()?),

            (kind::MODIFY, 0) => Op::Modify { address, change: Change::Bits { and: a, or: b } },
            (kind::MODIFY, 1) => Op::Modify { address, change: Change::Add(a) },
            (kind::MODIFY, 2) => Op::Modify { address, change: Change::Xor(a) },
            (kind::TEST, _) => Op::Test { address, condition: condition()? },
            (kind::WAIT, _) => Op::Wait { address, condition: condition()?, timeout_micros: c },
            (kind::TEST_WIDE | kind::WAIT_WIDE, _) => {
                let timeout_micros = (self.kind == kind::WAIT_WIDE).then_some(c);
                Op::TestWide(WideTest { address, layout: layout_from(d)?, condition: condition()?, timeout_micros })
            }
            (kind::DELAY, _) => Op::Delay { micros: a },
            (kind::FENCE, _) => Op::Fence,
            (kind::CLAIM, 0) => claim(MasterKind::I2c { prescale: None }),
            (kind::CLAIM, 1) => claim(MasterKind::I2c { prescale: Some(a.try_into().ok()?) }),
            (kind::CLAIM, 2) => claim(MasterKind::Spi),
            (kind::URGENT, _) => Op::Urgent { not_after: u64::from(b) << 32 | u64::from(a) },
            (kind::RAW, _) => Op::Raw(RawPacket { request: a, request_words: b, reply: c, reply_room: d }),
            _ => return None,
        })
    }
}

fn condition_numbers(condition: Condition) -> (u8, [u32; 2]) {
    match condition {
        Condition::Equals(value) => (0, [value, 0]),
        Condition::Masked { mask, equals } => (1, [mask, equals]),
        Condition::Below(bound) => (2, [bound, 0]),
        Condition::Above(bound) => (3, [bound, 0]),
        Condition::Less(bound) => (4, [bound as u32, 0]),
        Condition::Greater(bound) => (5, [bound as u32, 0]),
        Condition::Settles { busy, mask, equals } => (6, [u32::from(busy) << 16 | u32::from(mask), equals.into()]),
        _ => (u8::MAX, [0; 2]),
    }
}

fn condition_from(variant: u8, [a, b]: [u32; 2]) -> Option<Condition> {
    Some(match variant {
        0 => Condition::Equals(a),
        1 => Condition::Masked { mask: a, equals: b },
        2 => Condition::Below(a),
        3 => Condition::Above(a),
        4 => Condition::Less(a as i32),
        5 => Condition::Greater(a as i32),
        6 => Condition::Settles { busy: (a >> 16) as u16, mask: a as u16, equals: b.try_into().ok()? },
        _ => return None,
    })
}

/// The words in the low half; then the bits in each; then 1 if the least significant comes first.
fn layout_number(layout: Layout) -> u32 {
    let order = u32::from(layout.order() == WordOrder::LeastSignificantFirst);
    layout.words() | layout.bits_per_word() << 16 | order << 24
}

fn layout_from(number: u32) -> Option<Layout> {
    let order = match number >> 24 {
        0 => WordOrder::MostSignificantFirst,
        1 => WordOrder::LeastSignificantFirst,
        _ => return None,
    };
    Layout::new(number as u16, (number >> 16) as u8, order)
}
