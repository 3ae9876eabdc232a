//! Building a job. Nothing here touches a gateway.

use std::collections::{HashMap, HashSet};
use std::fmt;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crateway_proto::job::{Block, JobOptions, Layout, Op, RawPacket, Space, Stride};
use crateway_proto::sdb::DeviceId;
use crateway_queue::layout::{MAX_JOB_OPS, MAX_JOB_WORDS};
use crateway_queue::records::Purpose as JobPurpose;

use crate::mask::Mask;
use crate::register::{Purpose, find_node};
use crate::{Board, Change, Condition, Error, Mode, Node, Permission, Register, Step};

const MAX_DURATION: Duration = Duration::from_secs(3600);

/// The words of a block write or verify. A slice, a `Vec` or an `Arc<[u32]>` converts into them.
///
/// An `Arc` that several open jobs use is copied to the gateway once.
#[derive(Clone, Debug)]
pub struct Words<'a>(pub(crate) Source<'a>);

#[derive(Clone, Debug)]
pub(crate) enum Source<'a> {
    One(u32),
    Borrowed(&'a [u32]),
    Owned(Vec<u32>),
    Shared(Arc<[u32]>),
    Held(Holder),
}

/// Anything that keeps words unchanged for as long as it lives.
#[derive(Clone)]
pub(crate) struct Holder(Arc<dyn AsRef<[u32]> + Send + Sync>);

impl fmt::Debug for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (*self.0).as_ref().fmt(f)
    }
}

impl Words<'_> {
    /// Words that stay where they are, such as in a mapped file. The job keeps their holder, which must always give
    /// the same words.
    pub fn held_by(holder: impl AsRef<[u32]> + Send + Sync + 'static) -> Self {
        Words(Source::Held(Holder(Arc::new(holder))))
    }
}

impl Source<'_> {
    pub fn as_slice(&self) -> &[u32] {
        match self {
            Source::One(word) => std::slice::from_ref(word),
            Source::Borrowed(words) => words,
            Source::Owned(words) => words,
            Source::Shared(words) => words,
            Source::Held(Holder(holder)) => (**holder).as_ref(),
        }
    }
}

impl<'a, T: AsRef<[u32]> + ?Sized> From<&'a T> for Words<'a> {
    fn from(words: &'a T) -> Self {
        Words(Source::Borrowed(words.as_ref()))
    }
}

impl From<Vec<u32>> for Words<'_> {
    fn from(words: Vec<u32>) -> Self {
        Words(Source::Owned(words))
    }
}

impl From<Arc<[u32]>> for Words<'_> {
    fn from(words: Arc<[u32]>) -> Self {
        Words(Source::Shared(words))
    }
}

/// Operations for one board, run in order. The job stops at the first that fails.
///
/// Adding an operation checks it against the board's table and sends nothing. A job can be
/// submitted any number of times. It holds up to 65,536 operations and 32 MiB of data.
#[derive(Clone, Debug)]
pub struct Job<'a> {
    pub(crate) serial: u64,
    pub(crate) board: Board,
    /// Each with the words that it sends. The offsets of reads count from the job's first read.
    pub(crate) ops: Vec<(Op, Option<Source<'a>>)>,
    pub(crate) read_words: u32,
    /// Not counting shared ones.
    pub(crate) sent_words: u32,
    pub(crate) all_words: u64,
    pub(crate) options: JobOptions,
    pub(crate) writes_chips: bool,
    pub(crate) timeout_micros: u32,
    pub(crate) purpose: JobPurpose,

    /// Of steps, in their order.
    pub(crate) groups: Vec<Range<u32>>,
    /// The first step of the group that has not been ended.
    pub(crate) open_group: Option<u32>,
    /// The steps whose addresses count from the start of an SDB device.
    pub(crate) on_devices: Vec<StepOnDevice>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct StepOnDevice {
    pub step: u32,
    pub device: DeviceId,
    pub is_byte_image: bool,
}

impl<'a> Job<'a> {
    /// An empty job.
    pub fn new(board: &Board) -> Job<'a> {
        static SERIALS: AtomicU64 = AtomicU64::new(1);
        let (ops, options) = Default::default();
        Job {
            serial: SERIALS.fetch_add(1, Ordering::Relaxed),
            board: board.clone(),
            ops,
            read_words: 0,
            sent_words: 0,
            all_words: 0,
            options,
            writes_chips: false,
            timeout_micros: 0,
            purpose: JobPurpose::Run,

            groups: Vec::new(),
            open_group: None,
            on_devices: Vec::new(),
        }
    }

    /// The number of operations.
    pub fn len(&self) -> usize {
        self.ops.len()
    }

    /// True if it has no operation.
    pub fn is_empty(&self) -> bool {
        self.ops.is_empty()
    }

    /// True if it has a wait or a delay, and so may hold up the jobs behind it for long.
    pub fn may_linger(&self) -> bool {
        self.ops.iter().any(|(op, _)| op.wait_micros().is_some() || matches!(op, Op::Delay { .. }))
    }

    /// Sets a deadline, counted from submission. A longer time than an hour counts as an hour.
    ///
    /// Without one, the job goes on for as long as the board keeps answering: it ends once the board
    /// has been silent for its `timeout` setting, 1 s by default.
    pub fn timeout(&mut self, timeout: Duration) -> &mut Self {
        self.timeout_micros = (timeout.min(MAX_DURATION).as_micros() as u32).max(1);
        self
    }

    /// As [`Job::timeout`], but a longer time than an hour is refused.
    pub fn checked_timeout(&mut self, timeout: Duration) -> Result<&mut Self, Error> {
        micros(timeout)?;
        Ok(self.timeout(timeout))
    }

    /// Sends operations without waiting to learn that earlier ones succeeded. After a failure, those
    /// already on their way still run, and the report says so.
    pub fn pipelined(&mut self, pipelined: bool) -> &mut Self {
        self.options.pipelined = pipelined;
        self
    }

    /// Allows a modify that the protocol lacks to be done as a read and a write. That is atomic only
    /// among this gateway's clients.
    pub fn emulate_modify(&mut self, emulate: bool) -> &mut Self {
        self.options.emulate_modify = emulate;
        self
    }

    /// Declares that its plain reads and writes do no harm if they run twice, so that they may be
    /// sent again to an IPbus 1.3, EtherBone or LiteX board. FIFO accesses and atomic modifies never are.
    pub fn repeatable(&mut self, repeatable: bool) -> &mut Self {
        self.options.repeatable = repeatable;
        self
    }

    /// Fills EtherBone packets with data instead of asking whether each word succeeded. Such writes
    /// end as unconfirmed. Other protocols are not affected.
    pub fn unchecked_writes(&mut self, unchecked: bool) -> &mut Self {
        self.options.unchecked_writes = unchecked;
        self
    }

    /// Reads one register or field.
    pub fn read<'r>(&mut self, register: impl Into<Register<'r>>) -> Result<Step, Error> {
        let register = register.into().known(&self.board)?;
        let layout = register.layout()?;
        let step = self.read_block(register, layout.map_or(1, Layout::words) as usize)?;
        Ok(Step { layout, ..step })
    }

    /// Reads `count` words. A named port is read as a FIFO.
    pub fn read_block<'r>(&mut self, register: impl Into<Register<'r>>, count: usize) -> Result<Step, Error> {
        let register = register.into().known(&self.board)?;
        let (block, mask) = register.resolve(&self.board, Purpose::Read, word_count(count)?)?;
        let step = self.push_read(block, mask)?;
        Ok(self.note_device(&register, step))
    }

    /// Reads every readable register and field below a node, and returns their names and steps.
    ///
    /// Each address is read once. Blocks are left out, and so are ports and registers that clear when they are read.
    pub fn read_group(&mut self, name: &str) -> Result<Vec<(String, Step)>, Error> {
        let board = self.board.clone();
        let (group, _) = find_node(&board, name)?;
        if group.has_words() && board.would_clear_another(&group) {
            return Err(Register::from(name).fault(Board::WOULD_CLEAR_ANOTHER));
        }
        let ports: HashSet<u64> =
            group.descendants().filter(|node| node.mode() == Mode::Port).map(|port| port.address()).collect();
        let described = board.table().filter(|table| table.register_file().is_some());
        let read_back = |node: &Node| described?.read_back(node.path()).map(|it| (it.address, it.mask));
        let is_spared = |node: &Node| {
            let is_named = group.has_words() && node.address() == group.address();
            let clears =
                |table: &crate::Table| table.word_uses().at(node.address(), board.address_step()).clears_on_read;
            ports.contains(&node.address()) || (!is_named && described.is_some_and(clears))
        };
        let is_wanted = |node: &Node| {
            let is_readable = node.permission() != Permission::Write || read_back(node).is_some();
            node.mode() == Mode::Single && !node.is_folder() && is_readable && !is_spared(node)
        };
        let mut reads = HashMap::new();
        let read = |node: Node| {
            let (address, mask) = read_back(&node).unwrap_or((node.address(), node.mask()));
            let step = match reads.get(&address) {
                Some(&step) => step,
                None => self.read(address)?,
            };
            reads.insert(address, step);
            Ok((node.path().to_owned(), Step { mask: Mask(mask), ..step }))
        };
        group.with_descendants().filter(is_wanted).map(read).collect()
    }

    pub(crate) fn push_read(&mut self, block: Block, mask: Mask) -> Result<Step, Error> {
        let step = self.push(Op::Read(Block { data: self.read_words, ..block }), None, mask)?;
        let read_at = Some(self.read_words);
        self.read_words += block.count;
        Ok(Step { read_at, reads_fifo: block.stride == Stride::Fixed, ..step })
    }

    /// Writes one register, or one field with a modify. A value that does not fit is refused.
    pub fn write<'r>(&mut self, register: impl Into<Register<'r>>, value: u32) -> Result<Step, Error> {
        let register = register.into().known(&self.board)?;
        match register.layout()? {
            Some(_) => self.write_u64(register, value.into()),
            None => self.write_block(register, Words(Source::One(value))),
        }
    }

    /// Writes consecutive words. A named port is written as a FIFO.
    pub fn write_block<'r>(
        &mut self,
        register: impl Into<Register<'r>>,
        words: impl Into<Words<'a>>,
    ) -> Result<Step, Error> {
        let register = register.into().known(&self.board)?;
        let Words(source) = words.into();
        match register.resolve(&self.board, Purpose::Write, word_count(source.as_slice().len())?)? {
            (block, Mask::ALL) => self.push_at(&register, Op::Write(block), Some(source), Mask::ALL),
            (block, mask) => {
                let kept = !mask.0 & !register.strobes();
                let change = Change::Bits { and: kept, or: place(&register, mask, source.as_slice()[0])? };
                self.push(
                    Op::Modify { address: self.bus_word(&register, Purpose::Modify).map(|_| block.address)?, change },
                    None,
                    mask,
                )
            }
        }
    }

    /// Reads a block in the gateway, and fails at the first word that differs from `words`.
    pub fn verify<'r>(
        &mut self,
        register: impl Into<Register<'r>>,
        words: impl Into<Words<'a>>,
    ) -> Result<Step, Error> {
        let register = register.into().known(&self.board)?;
        let Words(source) = words.into();
        match register.resolve(&self.board, Purpose::Read, word_count(source.as_slice().len())?)? {
            (block, Mask::ALL) => self.push_at(&register, Op::Verify(block), Some(source), Mask::ALL),
            _ => self.test(register, Condition::Equals(source.as_slice()[0])),
        }
    }

    /// Changes a whole register atomically. The report has its old value, except after a
    /// [`Change::Bits`] on IPbus 1.3, whose boards return only the new one.
    pub fn modify<'r>(&mut self, register: impl Into<Register<'r>>, change: Change) -> Result<Step, Error> {
        let register = register.into().known(&self.board)?;
        if register.layout()?.is_some_and(|layout| layout.words() > 1) {
            return Err(register.fault("has several words, which no board can modify at once; read it and write it"));
        }
        match self.bus_word(&register, Purpose::Modify)? {
            (address, Mask::ALL) => self.push_at(&register, Op::Modify { address, change }, None, Mask::ALL),
            _ => Err(register.fault("is a field; write it, or modify its whole register")),
        }
    }

    /// Reads a register or field, and fails unless it meets the condition.
    pub fn test<'r>(&mut self, register: impl Into<Register<'r>>, condition: Condition) -> Result<Step, Error> {
        let register = register.into().known(&self.board)?;
        refuse_foregone_test(&register, condition)?;
        if let Some(layout) = register.layout()? {
            return self.push_wide_test(&register, layout, condition, None);
        }
        let (address, mask, condition) = self.condition_on(&register, condition)?;
        self.push_at(&register, Op::Test { address, condition }, None, mask)
    }

    /// Reads a register or field again and again, in the gateway, until it meets the condition.
    pub fn wait_until<'r>(
        &mut self,
        register: impl Into<Register<'r>>,
        condition: Condition,
        timeout: Duration,
    ) -> Result<Step, Error> {
        let register = register.into().known(&self.board)?;
        refuse_foregone_test(&register, condition)?;
        if let Some(layout) = register.layout()? {
            return self.push_wide_test(&register, layout, condition, Some(micros(timeout)?));
        }
        let (address, mask, condition) = self.condition_on(&register, condition)?;
        self.push_at(&register, Op::Wait { address, condition, timeout_micros: micros(timeout)? }, None, mask)
    }

    /// Pauses for at least this long once everything before is done.
    pub fn delay(&mut self, duration: Duration) -> Result<Step, Error> {
        self.push(Op::Delay { micros: micros(duration)? }, None, Mask::ALL)
    }

    /// Sends nothing that follows until everything before is done, even in a pipelined job.
    pub fn fence(&mut self) -> Result<Step, Error> {
        self.push(Op::Fence, None, Mask::ALL)
    }

    /// Adds a packet in the board's own protocol, IPbus or E2Bus. The reply, of up to `reply_room` words, is the step's words.
    pub fn raw_packet(&mut self, request: &'a [u32], reply_room: u32) -> Result<Step, Error> {
        let raw =
            RawPacket { request: 0, request_words: word_count(request.len())?, reply: self.read_words, reply_room };
        let step = self.push(Op::Raw(raw), Some(Source::Borrowed(request)), Mask::ALL)?;
        self.read_words += reply_room;
        Ok(Step { read_at: Some(raw.reply), ..step })
    }

    /// Puts it before all other traffic, as timing messages are. It must have no step yet. It is not run after
    /// `not_after`, in nanoseconds of `CLOCK_MONOTONIC`.
    pub fn make_urgent(&mut self, not_after: u64) -> Result<(), Error> {
        self.push(Op::Urgent { not_after }, None, Mask::ALL).map(drop)
    }

    /// True if a step names an SDB device, which a [`Locator`](crate::Locator) must find first.
    pub fn needs_locating(&self) -> bool {
        !self.on_devices.is_empty()
    }

    /// Says, without sending anything, whether the board's protocol can do every operation.
    pub fn validate(&self) -> Result<(), Error> {
        self.check_groups_are_ended()?;
        let protocol = self.board.target().protocol.capabilities();
        let refusal = self.ops.iter().find_map(|(op, _)| protocol.refusal_of(op, self.options));
        refusal.map_or(Ok(()), |cause| Err(Error::Input(cause.to_string())))
    }

    pub(crate) fn bus_word(&self, register: &Register, purpose: Purpose) -> Result<(u64, Mask), Error> {
        match register.resolve(&self.board, purpose, 1)? {
            (Block { address, space: Space::Bus, enables: Block::ALL_BYTES, .. }, mask) => Ok((address, mask)),
            _ => {
                Err(Error::Input("the configuration space, and single bytes, can only be read and written".to_owned()))
            }
        }
    }

    fn condition_on(&self, register: &Register, condition: Condition) -> Result<(u64, Mask, Condition), Error> {
        let (address, field) = self.bus_word(register, Purpose::Read)?;
        let in_place = |value| place(register, field, value);
        let condition = match condition {
            _ if field == Mask::ALL => condition,
            Condition::Equals(value) => Condition::Masked { mask: field.0, equals: in_place(value)? },
            Condition::Masked { mask, equals } => {
                Condition::Masked { mask: in_place(mask)?, equals: in_place(equals)? }
            }
            _ => return Err(register.fault("is a field, and a field can only be tested for equality")),
        };
        Ok((address, field, condition))
    }

    #[inline]
    pub(crate) fn push_at(
        &mut self,
        register: &Register,
        op: Op,
        source: Option<Source<'a>>,
        mask: Mask,
    ) -> Result<Step, Error> {
        let step = self.push(op, source, mask)?;
        Ok(self.note_device(register, step))
    }

    #[inline]
    fn note_device(&mut self, register: &Register, step: Step) -> Step {
        if let Some(device) = register.device() {
            self.on_devices.push(StepOnDevice { step: step.index, device, is_byte_image: register.is_byte_image() });
        }
        step
    }

    #[inline]
    pub(crate) fn push(&mut self, op: Op, source: Option<Source<'a>>, mask: Mask) -> Result<Step, Error> {
        let block = op.block();
        if let Some(block) = &block {
            check_address(&self.board, block)?;
        }
        let sent = source.as_ref().map_or(0, |source| source.as_slice().len() as u32);
        let words = op.words();
        if self.ops.len() >= MAX_JOB_OPS as usize || self.all_words + words > MAX_JOB_WORDS {
            return Err(too_large());
        }
        self.all_words += words;
        if source.as_ref().is_some_and(|source| !matches!(source, Source::Shared(_))) {
            self.sent_words += sent;
        }
        self.ops.push((op, source));
        Ok(Step {
            job_serial: self.serial,
            index: self.ops.len() as u32 - 1,
            read_at: None,
            reads_fifo: false,
            mask,
            layout: None,
        })
    }
}

#[inline]
pub(crate) fn check_address(board: &Board, block: &Block) -> Result<(), Error> {
    match board.target().protocol.capabilities().fault_in(block) {
        None => Ok(()),
        Some(cause) => Err(Error::Input(format!("{:#x}: {cause}", block.address))),
    }
}

/// A value that does not fit, and a comparison that a field cannot have, get their own messages later.
fn refuse_foregone_test(register: &Register, condition: Condition) -> Result<(), Error> {
    let bits = match (register.layout()?, condition) {
        (Some(layout), Condition::Below(_) | Condition::Above(_) | Condition::Masked { .. }) => layout.bits(),
        _ => u32::BITS,
    };
    match condition.foregone_result(bits) {
        None => Ok(()),
        Some(true) => Err(register.fault("has no value that could fail this test")),
        Some(false) => Err(register.fault("has no value that could pass this test")),
    }
}

fn too_large() -> Error {
    Error::Input(format!("a job holds at most {MAX_JOB_OPS} operations and {MAX_JOB_WORDS} words"))
}

pub(crate) fn word_count(count: usize) -> Result<u32, Error> {
    count.try_into().map_err(|_| too_large())
}

pub(crate) fn micros(duration: Duration) -> Result<u32, Error> {
    if duration <= MAX_DURATION {
        Ok(duration.as_nanos().div_ceil(1000) as u32)
    } else {
        Err(Error::Input("a delay, wait or timeout lasts an hour at most".to_owned()))
    }
}

fn place(register: &Register, mask: Mask, value: u32) -> Result<u32, Error> {
    mask.place(value)
        .ok_or_else(|| register.fault(&format!("has the mask {:#x}, which {value:#x} does not fit", mask.0)))
}
