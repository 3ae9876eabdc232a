//! Many emulated boards behind one faulty network. It does no I/O: `host` connects it.

mod faults;
mod host;

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use crateway_proto::net::{ArpFrame, ETHERTYPE_ARP, ETHERTYPE_IPV4, EthernetHeader, Mac, RAW_ETHERTYPE};
use crateway_proto::time::Time;
pub use faults::{Direction, Faults};
pub use host::RunningRack;
use rustc_hash::FxHashMap;
use zerocopy::FromBytes;

use crate::bus::Bus;
use crate::datagram::{DatagramBoard, Responder};
use crate::slow::{Process, Slow};
use crate::{Emulator, Identity, e2bus, ipbus2};

/// Frames held back at once. Further ones are lost, as in a full switch.
const MAX_HELD: usize = 100_000;

/// Takes each frame that leaves the rack, with the index of its board.
pub type FrameSink<'a> = &'a mut dyn FnMut(usize, &[u8]);
/// Sees each frame of a board, may change it, and says whether it goes on.
pub type Tamper = Box<dyn FnMut(usize, Direction, &mut Vec<u8>) -> bool + Send>;

type HeldFrame = (Time, u64, usize, Direction, Vec<u8>);

struct Slot {
    emulator: Box<dyn Emulator>,
    identity: Identity,
    stalled_until: Time,
    timer: Time,
}

#[derive(Default)]
struct Wires {
    faults: Faults,
    tamper: Option<Tamper>,
    random: fastrand::Rng,
    held: BinaryHeap<Reverse<HeldFrame>>,
    ever_held: u64,
}

impl Wires {
    /// Calls `pass` for each copy that arrives at once, and holds the others.
    #[inline]
    fn carry(&mut self, now: Time, board: usize, direction: Direction, frame: &[u8], mut pass: impl FnMut(&[u8])) {
        let tampered = self.tamper.as_mut().map(|tamper| {
            let mut frame = frame.to_vec();
            tamper(board, direction, &mut frame).then_some(frame)
        });
        let Some(frame) = tampered.as_ref().map_or(Some(frame), Option::as_deref) else { return };
        for delay in self.faults.fate(&mut self.random).into_iter().flatten() {
            if delay.is_zero() { pass(frame) } else { self.hold(now + delay, board, direction, frame) }
        }
    }

    fn hold(&mut self, until: Time, board: usize, direction: Direction, frame: &[u8]) {
        if self.held.len() < MAX_HELD {
            self.ever_held += 1;
            self.held.push(Reverse((until, self.ever_held, board, direction, frame.to_vec())));
        }
    }
}

/// Many boards, and the faults of the network in front of them.
#[derive(Default)]
pub struct Rack {
    slots: Vec<Slot>,
    by_mac: FxHashMap<Mac, usize>,
    by_ip: FxHashMap<Ipv4Addr, usize>,
    wires: Wires,
    timers: BTreeSet<(Time, usize)>,
    unsettled: Vec<usize>,
    now: Time,
    /// Boards are given the kernel's time of arrival for each frame, at the cost of batching.
    pub times_arrivals: bool,
}

/// `count` addresses from `first` up, all with its port.
pub fn addresses(first: SocketAddrV4, count: usize) -> impl Iterator<Item = SocketAddrV4> {
    (0..count as u32).map(move |index| SocketAddrV4::new(first.ip().to_bits().wrapping_add(index).into(), first.port()))
}

pub fn macs(first: Mac, count: usize) -> impl Iterator<Item = Mac> {
    (0..count as u64).map(move |index| Mac::from_bits(first.to_bits() + index))
}

impl Rack {
    pub fn ipbus2(first: SocketAddrV4, count: usize, build: ipbus2::Build) -> Rack {
        Rack::default()
            .with(addresses(first, count).map(Identity::at), |identity| ipbus2::Firmware::new(identity, build))
    }

    pub fn with_e2bus(self, first: Mac, count: usize, build: e2bus::Build) -> Rack {
        self.with(macs(first, count).map(Identity::raw), |identity| e2bus::Core::new(identity.mac, build))
    }

    pub fn with_datagrams<R: Responder + 'static>(
        self,
        first: SocketAddrV4,
        count: usize,
        make: impl Fn() -> R,
    ) -> Rack {
        self.with(addresses(first, count).map(Identity::at), |identity| DatagramBoard(identity, make()))
    }

    pub fn with<E: Emulator + 'static>(
        mut self,
        boards: impl Iterator<Item = Identity>,
        make: impl Fn(Identity) -> E,
    ) -> Rack {
        for identity in boards {
            self.add(identity, Box::new(make(identity)));
        }
        self
    }

    /// Each board is run by the process that `process` returns.
    pub fn slowed(mut self, process: impl Fn() -> Process) -> Rack {
        let slow = |slot: Slot| Slot { emulator: Box::new(Slow::new(slot.emulator, process())), ..slot };
        self.slots = self.slots.into_iter().map(slow).collect();
        self
    }

    /// Over all boards.
    pub fn provocations(&self) -> u64 {
        self.slots.iter().map(|slot| slot.emulator.provocations()).sum()
    }

    fn add(&mut self, identity: Identity, emulator: Box<dyn Emulator>) {
        self.by_mac.insert(identity.mac, self.slots.len());
        self.by_ip.insert(*identity.address.ip(), self.slots.len());
        self.slots.push(Slot { emulator, identity, stalled_until: Time::ZERO, timer: Time::NEVER });
    }

    pub fn identities(&self) -> impl Iterator<Item = Identity> {
        self.slots.iter().map(|slot| slot.identity)
    }

    pub fn set_faults(&mut self, faults: Faults) {
        self.wires.faults = faults;
    }

    pub fn set_tamper(&mut self, tamper: Option<Tamper>) {
        self.wires.tamper = tamper;
    }

    pub fn seed(&mut self, seed: u64) {
        self.wires.random.seed(seed);
    }

    pub fn bus(&mut self, board: usize) -> &mut Bus {
        self.unsettled.push(board);
        self.slots[board].emulator.bus()
    }

    /// Frames on their way to the board are lost: a path holds none across a reset.
    pub fn reset(&mut self, board: usize) {
        self.wires.held.retain(|Reverse((_, _, to, direction, _))| (*to, *direction) != (board, Direction::ToBoard));
        self.slots[board].emulator.reset();
        self.unsettled.push(board);
    }

    /// The board looks at nothing for this long, and then at all that has come.
    pub fn stall(&mut self, board: usize, duration: Duration) {
        self.slots[board].stalled_until = self.now + duration;
    }

    /// Another host sends the board a request, and the reply goes to that host.
    pub fn intrude(&mut self, board: usize) {
        let emulator = &mut self.slots[board].emulator;
        if let Some(frame) = emulator.foreign_request() {
            emulator.receive(self.now, &frame, &mut |_| {});
            emulator.settle(self.now, &mut |_| {});
        }
    }

    /// Finds the frame's board by its destination. `advance` must follow a batch of frames.
    #[inline]
    pub fn deliver(&mut self, now: Time, frame: &[u8], exit: FrameSink) {
        let Ok((ethernet, _)) = EthernetHeader::ref_from_prefix(frame) else { return };
        if ethernet.destination == Mac::BROADCAST && [RAW_ETHERTYPE, ETHERTYPE_IPV4].contains(&ethernet.ethertype.get())
        {
            return (0..self.slots.len()).for_each(|board| self.deliver_to(now, board, frame, exit));
        }
        let board = match ArpFrame::parse(frame) {
            Some(arp) if ethernet.ethertype == ETHERTYPE_ARP => self.by_ip.get(&arp.target_ip.into()),
            _ => self.by_mac.get(&ethernet.destination),
        };
        if let Some(&board) = board {
            self.deliver_to(now, board, frame, exit);
        }
    }

    #[inline]
    pub fn deliver_to(&mut self, now: Time, board: usize, frame: &[u8], exit: FrameSink) {
        if self.wires.tamper.is_none() {
            for delay in self.wires.faults.fate(&mut self.wires.random).into_iter().flatten() {
                if delay.is_zero() {
                    self.arrive(now, board, frame, exit)
                } else {
                    self.wires.hold(now + delay, board, Direction::ToBoard, frame)
                }
            }
            return;
        }
        let mut copies = Vec::new();
        self.wires.carry(now, board, Direction::ToBoard, frame, |frame| copies.push(frame.to_vec()));
        for frame in &copies {
            self.arrive(now, board, frame, exit);
        }
    }

    #[inline]
    fn arrive(&mut self, now: Time, board: usize, frame: &[u8], exit: FrameSink) {
        let slot = &mut self.slots[board];
        let wires = &mut self.wires;
        if now < slot.stalled_until {
            return wires.hold(slot.stalled_until, board, Direction::ToBoard, frame);
        }
        slot.emulator.receive(now, frame, &mut |frame| {
            wires.carry(now, board, Direction::FromBoard, frame, |frame| exit(board, frame))
        });
        if wires.faults.back_to_back { self.unsettled.push(board) } else { self.settle(now, board, exit) }
    }

    #[inline]
    fn settle(&mut self, now: Time, board: usize, exit: FrameSink) {
        let slot = &mut self.slots[board];
        let wires = &mut self.wires;
        slot.emulator
            .settle(now, &mut |frame| wires.carry(now, board, Direction::FromBoard, frame, |frame| exit(board, frame)));
        let timer = slot.emulator.next_timer();
        if timer != slot.timer {
            self.timers.remove(&(std::mem::replace(&mut slot.timer, timer), board));
            if timer != Time::NEVER {
                self.timers.insert((timer, board));
            }
        }
    }

    /// Releases held frames and runs the boards' timers.
    pub fn advance(&mut self, now: Time, exit: FrameSink) {
        self.now = now;
        while self.wires.held.peek().is_some_and(|Reverse((due, ..))| *due <= now)
            && let Some(Reverse((_, _, board, direction, frame))) = self.wires.held.pop()
        {
            match direction {
                Direction::ToBoard => self.arrive(now, board, &frame, exit),
                Direction::FromBoard => exit(board, &frame),
            }
        }
        self.unsettled.extend(self.timers.iter().take_while(|(due, _)| *due <= now).map(|&(_, board)| board));
        while let Some(board) = self.unsettled.pop() {
            self.settle(now, board, exit);
        }
    }

    pub fn next_timer(&self) -> Time {
        let held = self.wires.held.peek().map(|Reverse((due, ..))| *due);
        held.into_iter().chain(self.timers.first().map(|&(due, _)| due)).min().unwrap_or(Time::NEVER)
    }
}
