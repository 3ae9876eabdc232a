//! Copies of chosen boards' frames, on their way from the workers to `crateway trace`.

use std::io::{self, BufWriter, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use crateway_proto::target::Target;
use crateway_proto::time::Time;
use crateway_queue::records::TargetRecord;
use rustc_hash::FxHashMap;
use rustix::event::{PollFd, PollFlags, Timespec};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::config::limits;
use crate::link::tap::Tap;
pub use crate::link::tap::TraceHeader;
use crate::mailbox::Command;
use crate::shared::Shared;
use crateway_os as os;
use crateway_os::privileges::{self, Capabilities};

/// The writer looks for records this often, so that no worker has to wake it.
const LOOK_EVERY: Timespec = Timespec { tv_sec: 0, tv_nsec: 1_000_000 };

/// Until the reader or the gateway goes.
fn write_records(tap: &Tap, stream: &UnixStream, shared: &Shared) -> io::Result<()> {
    let uptime = shared.clock.now() - Time::ZERO;
    let epoch = UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(uptime).as_nanos() as u64;
    let mut out = BufWriter::with_capacity(64 << 10, Patient(stream, shared));
    let mut losses_told = 0;
    while !shared.is_stopped.load(Relaxed) {
        while let Some(frame) = tap.records.pop() {
            losses_told = frame.label.lost;
            out.write_all(TraceHeader { nanoseconds: epoch + frame.label.nanoseconds, ..frame.label }.as_bytes())?;
            out.write_all(&frame.bytes)?;
            tap.records.give_back(frame);
        }
        if tap.lost() > losses_told {
            losses_told = tap.lost();
            out.write_all(TraceHeader { lost: losses_told, ..TraceHeader::new_zeroed() }.as_bytes())?;
        }
        out.flush()?;
        if rustix::event::poll(&mut [PollFd::new(stream, PollFlags::IN)], Some(&LOOK_EVERY)) != Ok(0) {
            break;
        }
    }
    Ok(())
}

/// Waits for a slow reader for as long as the gateway runs.
struct Patient<'a>(&'a UnixStream, &'a Shared);

impl Write for Patient<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.0.write(bytes) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock && !self.1.is_stopped.load(Relaxed) => {
                Err(io::ErrorKind::Interrupted.into())
            }
            result => result,
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// From the body of a request on the job socket.
pub(crate) fn boards_in(request: &[u8]) -> io::Result<Vec<Target>> {
    let target = |bytes| TargetRecord::read_from_bytes(bytes).ok()?.parse();
    let boards: Option<_> = request.chunks(size_of::<TargetRecord>()).map(target).collect();
    boards.ok_or(io::Error::other("the list of boards is malformed"))
}

/// Returns the stream to read.
pub(crate) fn start(shared: &Arc<Shared>, boards: &[Target]) -> io::Result<OwnedFd> {
    if boards.len() > limits::TRACED_BOARDS {
        return Err(io::Error::other(format!("one trace takes at most {} boards", limits::TRACED_BOARDS)));
    }
    let boards: FxHashMap<_, _> = boards.iter().map(|board| board.endpoint).zip(0..).collect();
    let permit = shared
        .admission
        .traces
        .take()
        .ok_or_else(|| io::Error::other(format!("{} traces are running already", limits::TRACES)))?;
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_write_timeout(Some(Duration::from_millis(100)))?;
    let tap = Arc::new(Tap::new(boards));
    shared.mailboxes.broadcast(|| Command::Tap(tap.clone()));
    let own_shared = shared.clone();
    let own_tap = tap.clone();
    let writer = os::spawn("crateway-trace".to_owned(), move || {
        let _ = privileges::keep_only(Capabilities::empty()).and_then(|()| write_records(&own_tap, &ours, &own_shared));
        own_shared.mailboxes.broadcast(|| Command::Untap(own_tap.clone()));
        drop(permit);
    });
    writer.inspect_err(|_| shared.mailboxes.broadcast(|| Command::Untap(tap.clone())))?;
    // Once this returns, every worker has the tap.
    shared.mailboxes.ping()?;
    Ok(theirs.into())
}
