//! Resets of an IPbus 2.0 board at the two moments that chance would hardly ever find.

use crateway_proto::ipbus2::wire::parse_control_header;
use crateway_proto::net::UDP_FRAME_HEADER_BYTES;

/// The ids that are used again soon after every reset.
const EARLY_IDS: u16 = 8;

fn packet_id(frame: &[u8]) -> Option<u16> {
    Some(parse_control_header(frame.get(UDP_FRAME_HEADER_BYTES..)?)?.1)
}

/// Watches one board's frames.
#[derive(Default)]
pub struct TimedResets {
    early_replies: Vec<Vec<u8>>,
    /// Those from before the latest reset.
    stale_replies: Vec<Vec<u8>>,
}

impl TimedResets {
    /// After a reset here, the board expects the same id as if it had taken the packet.
    pub fn strikes_at(request: &[u8]) -> bool {
        packet_id(request) == Some(u16::MAX)
    }

    pub fn note_reply(&mut self, reply: &[u8]) {
        if packet_id(reply).is_some_and(|id| (2..=EARLY_IDS).contains(&id)) {
            self.early_replies.push(reply.to_vec());
        }
    }

    pub fn note_reset(&mut self) {
        self.stale_replies = std::mem::take(&mut self.early_replies);
    }

    /// A copy of an old reply with this request's id, to arrive just before the right one.
    pub fn stale_reply_to(&mut self, request: &[u8]) -> Option<Vec<u8>> {
        let id = packet_id(request)?;
        let place = self.stale_replies.iter().position(|reply| packet_id(reply) == Some(id))?;
        Some(self.stale_replies.swap_remove(place))
    }
}
