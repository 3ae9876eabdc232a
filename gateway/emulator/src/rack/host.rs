//! A rack on a thread of its own, attached to an interface or to UDP sockets.

use std::net::{SocketAddrV4, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use crateway_os::{self as os, Clock, FrameRing, Inbox, Outbox, Poller, Trigger, Waker};
use crateway_proto::net::{Mac, UdpFrameHeader};
use crateway_proto::time::Time;
use zerocopy::IntoBytes;

use super::Rack;
use crate::Identity;

const WAKER_TOKEN: u64 = u64::MAX;

struct Shared {
    rack: Mutex<Rack>,
    clock: Clock,
    waker: Waker,
    is_stopped: AtomicBool,
}

impl Shared {
    fn rack(&self) -> MutexGuard<'_, Rack> {
        self.rack.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

enum Attachment {
    /// Whole frames. The kernel holds none of the boards' addresses.
    Interface(OwnedFd),
    /// A socket for each board; frames are made up around its datagrams.
    Sockets(Vec<(UdpSocket, Identity)>),
}

/// Stops when dropped. Its thread inherits the caller's network namespace and CPUs.
pub struct RunningRack {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

fn bind(address: SocketAddrV4) -> Result<UdpSocket> {
    UdpSocket::bind(address).with_context(|| format!("cannot bind {address}"))
}

impl RunningRack {
    pub fn on_interface(rack: Rack, interface: &str) -> Result<RunningRack> {
        let index = os::interface_index(interface)?;
        let ring = FrameRing::open(index).context("cannot open a packet socket; it needs CAP_NET_RAW")?;
        os::enlarge_buffers(&ring, 32 << 20)?;
        RunningRack::start(rack, Attachment::Interface(ring.as_fd().try_clone_to_owned()?), Some(ring))
    }

    pub fn on_sockets(rack: Rack) -> Result<RunningRack> {
        RunningRack::bind_and_start(rack, None)
    }

    /// The port of `first` may be 0. The rack is then made for the port that was obtained, which is returned.
    pub fn on_sockets_from(
        first: SocketAddrV4,
        make: impl FnOnce(SocketAddrV4) -> Result<Rack>,
    ) -> Result<(RunningRack, SocketAddrV4)> {
        let socket = bind(first)?;
        let first = SocketAddrV4::new(*first.ip(), socket.local_addr()?.port());
        Ok((RunningRack::bind_and_start(make(first)?, Some(socket))?, first))
    }

    fn bind_and_start(rack: Rack, mut first: Option<UdpSocket>) -> Result<RunningRack> {
        let with_socket = |identity: Identity| Ok((first.take().map_or_else(|| bind(identity.address), Ok)?, identity));
        let sockets = rack.identities().map(with_socket).collect::<Result<_>>()?;
        RunningRack::start(rack, Attachment::Sockets(sockets), None)
    }

    /// `ring` receives for an interface.
    fn start(rack: Rack, attachment: Attachment, ring: Option<FrameRing>) -> Result<RunningRack> {
        let shared = Arc::new(Shared {
            rack: rack.into(),
            clock: Clock::start(),
            waker: Waker::new()?,
            is_stopped: false.into(),
        });
        let poller = Poller::new()?;
        poller.add(&shared.waker.0, WAKER_TOKEN, Trigger::Readable)?;
        match &attachment {
            Attachment::Interface(socket) => poller.add(socket, 0, Trigger::Readable)?,
            Attachment::Sockets(sockets) => {
                for (index, (socket, _)) in (0..).zip(sockets) {
                    poller.add(socket, index, Trigger::Readable)?;
                }
            }
        }
        if shared.rack().times_arrivals
            && let Attachment::Sockets(sockets) = &attachment
        {
            // Asking once makes the kernel stamp packets from then on.
            for (socket, _) in sockets {
                let _ = os::arrival_of_last_packet(socket.as_fd());
            }
        }
        let host = shared.clone();
        let thread =
            thread::Builder::new().name("rack".to_owned()).spawn(move || run(&host, poller, &attachment, ring))?;
        Ok(RunningRack { shared, thread: Some(thread) })
    }

    /// Looks at or changes the rack between two frames.
    pub fn with<R>(&self, act: impl FnOnce(&mut Rack) -> R) -> R {
        let mut rack = self.shared.rack();
        rack.now = self.shared.clock.now();
        let result = act(&mut rack);
        self.shared.waker.wake();
        result
    }

    /// Detaches the rack, with its boards as they are. Frames still held back are lost.
    pub fn stop(self) -> Rack {
        let mut rack = self.with(std::mem::take);
        rack.wires.held.clear();
        rack
    }
}

impl Drop for RunningRack {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::Relaxed);
        self.shared.waker.wake();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

struct Sender<'a> {
    attachment: &'a Attachment,
    outbox: Outbox,
    /// The board whose socket the queued datagrams leave from.
    board: usize,
}

impl Sender<'_> {
    fn send(&mut self, board: usize, frame: &[u8]) {
        let is_interface = matches!(self.attachment, Attachment::Interface(_));
        if self.outbox.is_full() || (!is_interface && board != self.board) {
            self.flush();
        }
        self.board = board;
        if is_interface {
            self.outbox.push(None, &[frame]);
        } else if let Some((header, rest)) = UdpFrameHeader::split(frame)
            && let Ok(payload) = header.checked_payload(rest)
        {
            self.outbox.push(Some(header.destination()), &[payload]);
        }
    }

    fn flush(&mut self) {
        let socket = match self.attachment {
            Attachment::Interface(socket) => socket.as_fd(),
            Attachment::Sockets(sockets) => sockets[self.board].0.as_fd(),
        };
        self.outbox.send(socket, 0..self.outbox.len());
        self.outbox.clear();
    }
}

fn run(shared: &Shared, mut poller: Poller, attachment: &Attachment, mut ring: Option<FrameRing>) {
    os::sharpen_timers();
    let mut inbox = Inbox::default();
    let mut frame = Vec::new();
    let mut sender = Sender { attachment, outbox: Outbox::default(), board: 0 };
    let epoch = UNIX_EPOCH.elapsed().unwrap_or_default() - (shared.clock.now() - Time::ZERO);
    let mut timer = Time::NEVER;
    while !shared.is_stopped.load(Ordering::Relaxed) {
        let events = poller.wait((timer != Time::NEVER).then(|| timer - shared.clock.now()));
        let mut rack = shared.rack();
        let now = shared.clock.now();
        let exit = &mut |board, frame: &[u8]| sender.send(board, frame);
        rack.advance(now, exit);
        let times_arrivals = rack.times_arrivals;
        let most = if times_arrivals { 1 } else { os::BATCH };
        let time_of = |stamp: Duration| if times_arrivals { Time::ZERO + stamp.saturating_sub(epoch) } else { now };
        for index in 0..events {
            match (poller.event(index).0, attachment) {
                (WAKER_TOKEN, _) => shared.waker.reset(),
                (_, Attachment::Interface(_)) => {
                    if let Some(ring) = &mut ring {
                        ring.receive(most, |stamp, frame| rack.deliver(time_of(stamp), frame, exit));
                    }
                }
                (board, Attachment::Sockets(sockets)) => {
                    let (socket, identity) = &sockets[board as usize];
                    inbox.receive_at_most(socket.as_fd(), most);
                    let stamp = if times_arrivals { os::arrival_of_last_packet(socket.as_fd()) } else { None };
                    let now = stamp.map_or(now, time_of);
                    for (source, payload) in inbox.datagrams() {
                        let header = UdpFrameHeader::new(
                            Mac::default().at(source),
                            identity.mac.at(identity.address),
                            payload.len(),
                        );
                        frame.clear();
                        for part in &[header.as_bytes(), payload] {
                            frame.extend_from_slice(part);
                        }
                        rack.deliver_to(now, board as usize, &frame, exit);
                    }
                }
            }
        }
        rack.advance(now, exit);
        timer = rack.next_timer();
        drop(rack);
        sender.flush();
    }
}
