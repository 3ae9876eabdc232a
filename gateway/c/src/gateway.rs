//! Connections, jobs in flight, and interrupts.

use std::collections::HashMap;
use std::ffi::{CString, c_char, c_int};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd};

use crateway::{Embed, Error, Gateway, NamedSteps, Ticket};

use crate::arguments::{Context, Text, finite_time, required, set, timeout};
use crate::board::{BoardHandle, Boards};
use crate::job::JobHandle;
use crate::report::ReportHandle;
use crate::status::{Status, create, deliver, explain, free, guard, quietly};
use crate::text::c_string;

/// One client's connection to a gateway. Its jobs for one board run in the order submitted.
pub struct GatewayHandle {
    pub gateway: Gateway,
    open: HashMap<Ticket, NamedSteps>,
    status: CString,
    interrupted_board: CString,
}

impl From<Gateway> for GatewayHandle {
    fn from(gateway: Gateway) -> GatewayHandle {
        GatewayHandle {
            gateway,
            open: HashMap::new(),
            status: CString::default(),
            interrupted_board: CString::default(),
        }
    }
}

impl GatewayHandle {
    fn nothing(&self) -> Result<Status, Error> {
        self.gateway
            .is_connected()
            .then(|| explain(Status::CRATEWAY_NOTHING, "nothing has come"))
            .ok_or(Error::Disconnected)
    }
}

/// Something that a board sent unasked, or the news that it was reset.
#[repr(C)]
pub struct InterruptRecord {
    /// The board's name. It lasts until the gateway's next crateway_wait_interrupt.
    board: *const c_char,
    /// On E2Bus the eight lines; on EtherBone the word that the board wrote.
    value: u64,
    /// Where an EtherBone board wrote it.
    address: u64,
    /// Interrupts dropped just before this one, because too many were waiting.
    lost: u32,
    has_address: bool,
    /// It is for crateway_subscribe_to_resets, and has no value.
    is_reset: bool,
    /// Zero, and kept for later releases.
    reserved: [u64; 4],
}

/// `socket` is the path of the job socket. NULL means $CRATEWAY_SOCKET, or else the default. If no gateway runs
/// at the default, the connection still serves the boards of other hosts.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_connect(socket: Text, gateway: Option<&mut MaybeUninit<*mut GatewayHandle>>) -> Status {
    create(gateway, || Ok(socket.path().map_or_else(Gateway::connect, Gateway::connect_to)?.into()))
}

/// Starts a gateway inside this process. It stops when its last connection is closed.
/// `config` is a file as for `crateway serve`. NULL means one unpinned worker on kernel sockets.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_embed(config: Text, gateway: Option<&mut MaybeUninit<*mut GatewayHandle>>) -> Status {
    create(gateway, || Ok(config.path().map_or(Ok(Embed::new()), Embed::from_file)?.start()?.into()))
}

/// A further, independent connection to the same gateway.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_clone(
    gateway: Option<&GatewayHandle>,
    clone: Option<&mut MaybeUninit<*mut GatewayHandle>>,
) -> Status {
    create(clone, || Ok(required(gateway, "the gateway")?.gateway.try_clone()?.into()))
}

/// Makes the connection anew, as a forked child must. After a restart of the gateway that happens by itself.
/// Open jobs end as unknown, and the descriptor changes.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_reconnect(gateway: Option<&mut GatewayHandle>) -> Status {
    guard(|| required(gateway, "the gateway")?.gateway.reconnect())
}

/// False while this host's gateway is known to have gone.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_is_connected(gateway: Option<&GatewayHandle>) -> bool {
    quietly(|| Some(gateway?.gateway.is_connected()))
}

/// Cancels the open jobs, and frees the handle.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_close(gateway: Option<Box<GatewayHandle>>) {
    free(gateway);
}

/// Queues a copy of the job, and returns at once. `ticket` may be NULL.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_submit(
    gateway: Option<&mut GatewayHandle>,
    job: Option<&JobHandle>,
    ticket: Option<&mut MaybeUninit<u64>>,
) -> Status {
    guard(|| {
        let handle = required(gateway, "the gateway")?;
        let job = JobHandle::whole(job)?;
        let submitted = handle.gateway.submit(&job.job)?;
        handle.open.insert(submitted, job.steps.clone());
        set(ticket, submitted.into());
        Ok(())
    })
}

/// Gives the next report of a submitted job, and returns its outcome. Below 0 there is no report.
/// If the gateway dies, every job that it had taken is reported as unknown.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_wait(
    gateway: Option<&mut GatewayHandle>,
    timeout_us: i64,
    report: Option<&mut MaybeUninit<*mut ReportHandle>>,
) -> Status {
    deliver(report, || {
        let handle = required(gateway, "the gateway")?;
        let Some(report) = handle.gateway.wait(timeout(timeout_us)) else { return Ok((handle.nothing()?, None)) };
        Ok(ReportHandle::with_status(handle.open.remove(&report.ticket()).unwrap_or_default(), report))
    })
}

/// Runs a job, gives its report, and returns its outcome. Below 0 there is no report.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_run(
    gateway: Option<&mut GatewayHandle>,
    job: Option<&JobHandle>,
    report: Option<&mut MaybeUninit<*mut ReportHandle>>,
) -> Status {
    deliver(report, || {
        let job = JobHandle::whole(job)?;
        Ok(ReportHandle::with_status(job.steps.clone(), required(gateway, "the gateway")?.gateway.run(&job.job)?))
    })
}

/// Jobs whose reports have not been collected.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_open_jobs(gateway: Option<&GatewayHandle>) -> usize {
    quietly(|| Some(gateway?.gateway.open_jobs()))
}

/// Stops every open job. Their reports follow within about 100 ms; collect them before submitting more.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_cancel(gateway: Option<&mut GatewayHandle>) {
    quietly(|| gateway.map(|handle| handle.gateway.cancel()));
}

/// While a read, write, run or plan is waiting, `should_cancel` is asked about every 20 ms, on the waiting
/// thread, whether to cancel. It must not use this gateway. This is how a program answers Ctrl-C. NULL means never.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_cancel_when(
    gateway: Option<&mut GatewayHandle>,
    should_cancel: Option<extern "C" fn(context: Context) -> bool>,
    context: Context,
) {
    quietly(|| gateway.map(|handle| handle.gateway.cancel_when(move || should_cancel.is_some_and(|ask| ask(context)))));
}

/// How long to spin for a report before sleeping. The default is 250.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_set_spin(gateway: Option<&mut GatewayHandle>, spin_us: i64) -> Status {
    guard(|| {
        finite_time(spin_us)
            .and_then(|spin| required(gateway, "the gateway").map(|handle| handle.gateway.set_spin(spin)))
    })
}

/// For an event loop of your own: see crateway_prepare_to_poll. Do not read or close it.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_fd(gateway: Option<&GatewayHandle>) -> c_int {
    gateway.map_or(-1, |handle| handle.gateway.as_fd().as_raw_fd())
}

/// After true, the descriptor becomes readable when a report or an interrupt comes or the gateway dies.
/// After false, wait for both with a timeout of 0, and call it again unless the gateway has gone.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_prepare_to_poll(gateway: Option<&mut GatewayHandle>) -> bool {
    quietly(|| Some(gateway?.gateway.prepare_to_poll()))
}

/// Asks for a board's interrupts. If the board does not answer, the subscription still stands.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_subscribe(gateway: Option<&mut GatewayHandle>, board: Option<&BoardHandle>) -> Status {
    guard(|| required(gateway, "the gateway")?.gateway.subscribe(&required(board, "the board")?.board))
}

/// Asks to be told, by crateway_wait_interrupt, when an IPbus 2.0 board has been reset.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_subscribe_to_resets(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
) -> Status {
    guard(|| required(gateway, "the gateway")?.gateway.subscribe_to_resets(&required(board, "the board")?.board))
}

/// Ends the board's subscriptions of both kinds.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_unsubscribe(gateway: Option<&mut GatewayHandle>, board: Option<&BoardHandle>) -> Status {
    guard(|| required(gateway, "the gateway")?.gateway.unsubscribe(&required(board, "the board")?.board))
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_wait_interrupt(
    gateway: Option<&mut GatewayHandle>,
    timeout_us: i64,
    interrupt: Option<&mut MaybeUninit<InterruptRecord>>,
) -> Status {
    guard(|| {
        let handle = required(gateway, "the gateway")?;
        let out = required(interrupt, "the place for the interrupt")?;
        let Some(interrupt) = handle.gateway.wait_interrupt(timeout(timeout_us)) else { return handle.nothing() };
        handle.interrupted_board = c_string(interrupt.board.name());
        out.write(InterruptRecord {
            board: handle.interrupted_board.as_ptr(),
            value: interrupt.value,
            address: interrupt.address.unwrap_or(0),
            lost: interrupt.lost,
            has_address: interrupt.address.is_some(),
            is_reset: interrupt.is_reset,
            reserved: [0; 4],
        });
        Ok(Status::CRATEWAY_DONE)
    })
}

/// Keeps other users from writing to these boards for so long, up to 30 days. `why` is shown in `crateway status`.
/// Each gateway reserves all of its boards or none. After an error, those of other gateways may be reserved.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_reserve(
    gateway: Option<&mut GatewayHandle>,
    boards: Boards,
    count: usize,
    time_us: i64,
    why: Text,
) -> Status {
    guard(|| {
        let why = required(why.text()?, "the reason")?;
        required(gateway, "the gateway")?.gateway.reserve(&boards.all(count)?, finite_time(time_us)?, why)
    })
}

/// Ends this user's reservations of these boards. One that is not reserved is no error.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_release(gateway: Option<&mut GatewayHandle>, boards: Boards, count: usize) -> Status {
    guard(|| required(gateway, "the gateway")?.gateway.release(&boards.all(count)?))
}

/// As `crateway status --json` prints it. The text lasts until this gateway's next such call.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_status_json(
    gateway: Option<&mut GatewayHandle>,
    json: Option<&mut MaybeUninit<*const c_char>>,
) -> Status {
    guard(|| {
        let handle = required(gateway, "the gateway")?;
        handle.status = c_string(handle.gateway.status_json()?);
        set(json, handle.status.as_ptr());
        Ok(())
    })
}
