//! Replies on their way in, from any NIC queue or socket to their board's engine.

use crateway_proto::job::Cause;
use crateway_proto::net::{Damage, UdpFrameHeader};
use crateway_proto::target::Endpoint;
use crateway_proto::time::Time;

use super::handoff::Direction;
use super::{Links, Path};
use crate::os::{BATCH, Inbox};
use crate::scheduler::{BoardId, Scheduler};
use crate::status::Drop;

/// A flood must not keep a worker from its clients and timers for longer than this many batches.
const MAX_BATCHES: usize = 32;

/// The buffers that kernel sockets are read into.
pub(crate) struct Receiver {
    inbox: Inbox,
    stream_buffer: Vec<u8>,
}

impl Default for Receiver {
    fn default() -> Receiver {
        Receiver { inbox: Inbox::default(), stream_buffer: vec![0; 64 << 10] }
    }
}

impl Receiver {
    /// Takes all that needs no epoll event to be found, and returns how much that was.
    #[inline]
    pub fn poll(&mut self, now: Time, links: &mut Links, scheduler: &mut Scheduler) -> usize {
        let mut count = links.receive_frames(now, scheduler) + links.receive_parcels(now, scheduler);
        links.hot_channel.take_if(|_| !scheduler.expects_replies());
        if let Some(channel) = links.hot_channel {
            count += self.read_udp(now, channel, links, scheduler);
        }
        while let Some(id) = links.failed_streams.pop() {
            scheduler.path_lost(now, id, Cause::HubLost);
        }
        count
    }

    #[inline]
    pub fn read_udp(&mut self, now: Time, channel: u8, links: &mut Links, scheduler: &mut Scheduler) -> usize {
        drain(|| {
            let count = self.inbox.receive(links.ports.socket(channel));
            for (source, payload) in self.inbox.datagrams() {
                match scheduler.find(&Endpoint::Udp(source)) {
                    Some(id) => scheduler.receive(now, id, channel, payload, links),
                    None => links.drops.count(Drop::UnknownSource),
                }
            }
            count
        })
    }

    pub fn read_hub(&mut self, now: Time, id: BoardId, links: &mut Links, scheduler: &mut Scheduler) {
        while let Path::Stream(stream) = &mut links.paths[id] {
            if !stream.is_connected && stream.has_peer() {
                stream.is_connected = true;
                scheduler.path_found(id);
            }
            stream.flush();
            match stream.read(&mut self.stream_buffer) {
                Ok(0) => return,
                Ok(length) => scheduler.receive(now, id, 0, &self.stream_buffer[..length], links),
                Err(_) => {
                    links.paths[id] = Path::None;
                    scheduler.path_lost(now, id, Cause::HubLost);
                }
            }
        }
    }
}

#[inline]
fn drain(mut receive_batch: impl FnMut() -> usize) -> usize {
    let mut total = 0;
    for _ in 0..MAX_BATCHES {
        let count = receive_batch();
        total += count;
        if count < BATCH {
            break;
        }
    }
    total
}

impl Links {
    #[inline]
    fn receive_frames(&mut self, now: Time, scheduler: &mut Scheduler) -> usize {
        let mut count = 0;
        for index in 0..self.queues.len() {
            let interface = self.queues[index].interface;
            let Some(mut socket) = self.queues[index].socket.take() else { continue };
            count += drain(|| socket.receive(|frame| self.deliver(now, interface, frame, scheduler)));
            self.queues[index].socket = Some(socket);
        }
        self.frames_received += count as u64;
        count
    }

    #[inline]
    fn receive_parcels(&mut self, now: Time, scheduler: &mut Scheduler) -> usize {
        let mut count = 0;
        while count < MAX_BATCHES * BATCH
            && let Some(parcel) = self.switchboard.workers[self.worker].handoff.take()
        {
            match parcel.direction {
                Direction::FromBoard => self.deliver(now, parcel.interface, &parcel.frame, scheduler),
                Direction::ToBoard => self.send_frame(parcel.interface, &[], &parcel.frame),
            }
            self.switchboard.workers[self.worker].handoff.give_back(parcel);
            count += 1;
        }
        count
    }

    #[inline]
    fn deliver(&mut self, now: Time, interface: usize, frame: &[u8], scheduler: &mut Scheduler) {
        let Some((header, rest)) = UdpFrameHeader::split(frame) else {
            return self.drops.count(Drop::MalformedFrame);
        };
        let endpoint = Endpoint::Udp(header.source());
        let owner = endpoint.owner(self.switchboard.workers.len());
        if owner != self.worker {
            self.frames_handed_off += 1;
            return self.hand_off(owner, Direction::FromBoard, interface, [frame, &[]]);
        }
        let channel = self.ports.channel_of(header.destination().port());
        let Some((id, channel)) = scheduler.find(&endpoint).zip(channel) else {
            return self.drops.count(Drop::UnknownSource);
        };
        match header.checked_payload(rest) {
            Ok(payload) => scheduler.receive(now, id, channel, payload, self),
            Err(Damage::Length) => self.drops.count(Drop::MalformedFrame),
            Err(Damage::Checksum) => {
                self.drops.count(Drop::BadChecksum);
                scheduler.note_bad_checksum(id);
            }
        }
    }
}
