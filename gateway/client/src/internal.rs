//! What Crateway's own commands and fronts need beyond the public interface. It may change at any time.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use crateway_proto::job::{Layout, Op, RawPacket, Stride, Summary};
pub use crateway_proto::job::{OtherParts, merge};
use crateway_proto::target::Target;
use crateway_queue::handshake::{ANSWER_TIMEOUT, Attachment};

pub use crate::chips::{ChipReading, Patience, Setback, Transfers};
pub use crate::devices::{Locator, WalkFault, needs_locating};
use crate::job::{Source, word_count};
use crate::origin::{self, Origin};
use crate::register::{Mask, Purpose};
pub use crate::schedule::read_schedule;
pub use crate::step_names::{NamedSteps, failure_at};
pub use crate::timing::{EVENT_INPUT, make_urgent};
pub use crate::wide::{read_value, test_value, value_of, words_for, write_value};
use crate::{Board, Cause, Error, Gateway, Job, Register, Report, Step};

/// Looks a name up for several calls, and keeps it for their messages.
#[inline]
pub fn known<'r>(board: &Board, register: Register<'r>) -> Result<Register<'r>, Error> {
    register.known(board)
}

/// How far apart the addresses of a board's neighbouring words are.
pub fn address_step(board: &Board) -> u64 {
    board.address_step()
}

/// How many bits the value of a register or field has.
pub fn bits_of(board: &Board, register: Register) -> Result<u32, Error> {
    register.known(board)?.bits()
}

/// True for a LiteX register whose value is not just one whole word.
#[inline]
pub fn is_wide(board: &Board, register: Register) -> Result<bool, Error> {
    Ok(register.known(board)?.layout()?.is_some())
}

/// So many words further up in a block.
pub fn skip_words<'r>(board: &Board, register: Register<'r>, words: u32) -> Result<Register<'r>, Error> {
    register.known(board)?.skipping(board, words)
}

/// The words of the bus that an access to a register touches.
#[expect(missing_docs, reason = "only Crateway's own crates can reach it")]
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub address: u64,
    pub stride: Stride,
    /// Of a field.
    pub mask: u32,
    /// These two differ from those above only with a `read_back`.
    pub read_address: u64,
    pub read_mask: u32,
    /// Of a LiteX register that is not just one whole word.
    pub layout: Option<Layout>,
    pub is_on_sdb_device: bool,
    pub is_readable: bool,
    pub is_writable: bool,
}

pub fn span_of(board: &Board, register: Register) -> Result<Span, Error> {
    let register = register.known(board)?;
    let [read, written] = [Purpose::Read, Purpose::Write].map(|purpose| register.resolve(board, purpose, 1));
    let is_readable = read.is_ok();
    let apart = register.written_apart();
    let is_writable = written.is_ok() || apart.is_some();
    let (block, mask) = read.or(written)?;
    crate::job::check_address(board, &block)?;
    let (address, written_mask) = apart.unwrap_or((block.address, mask.0));
    Ok(Span {
        address,
        stride: block.stride,
        mask: written_mask,
        read_address: block.address,
        read_mask: mask.0,
        layout: register.layout().unwrap_or(None),
        is_on_sdb_device: register.device().is_some(),
        is_readable,
        is_writable,
    })
}

/// A field's value, from the word that holds it.
pub fn field_of(word: u32, mask: u32) -> u32 {
    Mask(mask).extract(word)
}

/// The report of a job that is not even submitted.
pub fn refuse(gateway: &mut Gateway, job: &Job, cause: Cause) -> Report {
    gateway.refuse(job, cause)
}

/// The root if the path is empty.
pub fn node_of<'a>(board: &'a Board, path: &str) -> Result<crate::Node<'a>, Error> {
    let find = |table: &'a crate::Table| if path.is_empty() { Some(table.root()) } else { table.node(path) };
    board.table().and_then(find).ok_or_else(|| board.no_node(path))
}

/// With names that may have been meant.
pub fn no_node(board: &Board, name: &str) -> Error {
    board.no_node(name)
}

pub fn target_of(board: &Board) -> Target {
    board.target()
}

/// As the gateway knows it: a board behind the gateway's own ControlHub port is one of its own.
pub fn target_for(gateway: &mut Gateway, board: &Board) -> Target {
    gateway.own_hub.shorten(board.target())
}

/// The same for a gateway whose ControlHub port is at `listen`.
pub fn target_behind(listen: Option<SocketAddrV4>, board: &Board) -> Target {
    crate::board::OwnHub::new(listen).shorten(board.target())
}

/// A client of a gateway that something else in this process owns.
#[cfg(feature = "embed")]
pub fn attach(handle: &crateway_core::Handle, name: String) -> Result<Gateway, Error> {
    Gateway::attach(Origin::Inside { handle: handle.clone(), name, _owner: None })
}

/// Makes a request on the job socket that is answered with something to read.
pub fn open(gateway: &Gateway, kind: u32, body: &[u8]) -> Result<std::fs::File, Error> {
    match &gateway.origin {
        Origin::Socket(path) => origin::open(path, kind, body),
        #[cfg(feature = "embed")]
        Origin::Inside { .. } => Err(Error::Input("an embedded gateway has no job socket".to_owned())),
    }
}

/// Without becoming a client, so that it works when there is no room for another.
pub fn status_json(socket: Option<&std::path::Path>) -> Result<String, Error> {
    let ask = |path: &std::path::Path| Origin::Socket(path.to_owned()).status_json();
    socket.map_or_else(|| origin::at_default_socket(ask), ask)
}

/// A report that has come, without a look at any clock.
pub fn take_report(gateway: &mut Gateway) -> Option<Report> {
    gateway.ready.pop_front().or_else(|| gateway.take(&mut None))
}

/// Adds a packet in the board's own protocol. The reply is the step's `words`.
pub fn push_raw<'a>(job: &mut Job<'a>, request: &'a [u32], reply_room: u32) -> Result<Step, Error> {
    let raw = RawPacket { request: 0, request_words: word_count(request.len())?, reply: job.read_words, reply_room };
    let step = job.push(Op::Raw(raw), Some(Source::Borrowed(request)), Mask::ALL)?;
    job.read_words += reply_room;
    Ok(Step { read_at: Some(raw.reply), ..step })
}

/// Asks the connection's `cancel_when`, if it is time to.
pub fn is_told_to_cancel(gateway: &mut Gateway) -> bool {
    gateway.is_told_to_cancel()
}

/// Unlike [`Job::timeout`], this refuses a time that is too long.
pub fn set_timeout(job: &mut Job, timeout: Duration) -> Result<(), Error> {
    crate::job::micros(timeout).map(|_| _ = job.timeout(timeout))
}

pub fn summary_of(report: &Report) -> Summary {
    report.summary
}

/// For a client that would otherwise use the ControlHub port. `patience` bounds the wait for the greeting.
/// After that, only the client's own timeouts end a wait for a gateway that hangs.
pub fn connect_for_port_client(description: &str, patience: Option<Duration>) -> Result<Gateway, Error> {
    let patience = patience.unwrap_or(ANSWER_TIMEOUT).clamp(Duration::from_millis(250), ANSWER_TIMEOUT);
    let mut gateway = origin::at_default_socket(|path| {
        let attachment =
            Attachment::request_as(path, description, patience).map_err(|error| origin::socket_error(path, error))?;
        Gateway::open(attachment, Origin::Socket(path.to_owned()))
    })?;
    gateway.waiting.gives_up_on_hang = false;
    Ok(gateway)
}

/// Gives a job of one raw packet the timeout and the rights that it would have on the ControlHub port.
pub fn set_port_client(job: &mut Job, address: Ipv4Addr) {
    job.port_client = Some(address);
}

/// True if the gateway's ControlHub port is at this address.
pub fn is_own_hub(gateway: &mut Gateway, hub: SocketAddrV4) -> bool {
    gateway.own_hub.is(hub)
}

/// It asks the kernel, and so also knows of a gateway that was killed.
pub fn has_gateway_left(gateway: &Gateway) -> bool {
    gateway.lanes.first().is_some_and(|lane| lane.end.is_bell_closed())
}
