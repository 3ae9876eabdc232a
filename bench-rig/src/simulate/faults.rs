//! What can happen to a single frame.

use crateway_proto::net::{
    ETHERNET_HEADER_BYTES, PROTOCOL_UDP, UDP_FRAME_HEADER_BYTES, UdpFrameHeader, ones_complement_sum,
};
use fastrand::Rng;
use zerocopy::IntoBytes;

/// Chances for each frame.
#[derive(Clone, Copy, Default)]
pub struct FrameFaults {
    pub loss: f64,
    pub burst: f64,
    pub duplication: f64,
    pub reordering: f64,
    /// Held back for up to 300 ms.
    pub straggling: f64,
    pub corruption: f64,
}

impl FrameFaults {
    pub fn only_loss(loss: f64) -> FrameFaults {
        FrameFaults { loss, ..FrameFaults::default() }
    }

    pub fn random(random: &mut Rng) -> FrameFaults {
        let mut pick = |choices: [f64; 4]| choices[random.usize(..4)];
        FrameFaults {
            loss: pick([0.0, 0.002, 0.02, 0.2]),
            burst: pick([0.0, 0.0, 0.0005, 0.003]),
            duplication: pick([0.0, 0.0, 0.01, 0.1]),
            reordering: pick([0.0, 0.0, 0.02, 0.2]),
            straggling: pick([0.0, 0.0, 0.001, 0.01]),
            corruption: pick([0.0, 0.0, 0.002, 0.03]),
        }
    }
}

/// Flips one bit where a checksum covers it: in the IP header, or in a payload that is given a UDP checksum.
pub fn corrupt(frame: &mut [u8], random: &mut Rng) {
    let Some((header, payload)) = UdpFrameHeader::split(frame) else { return };
    let pseudo_header = ones_complement_sum(
        u64::from(PROTOCOL_UDP) + u64::from(header.udp.length.get()),
        [header.ip.source, header.ip.destination].as_bytes(),
    );
    let checksum =
        !ones_complement_sum(ones_complement_sum(pseudo_header.into(), header.udp.as_bytes()).into(), payload);
    let in_ip = random.usize(ETHERNET_HEADER_BYTES..UDP_FRAME_HEADER_BYTES - 8);
    let in_payload = random.usize(UDP_FRAME_HEADER_BYTES..frame.len());
    // These two values mean that the sender left the checksum out.
    let at = if random.bool() || checksum == 0 || checksum == pseudo_header { in_ip } else { in_payload };
    frame[UDP_FRAME_HEADER_BYTES - 2..][..2].copy_from_slice(&checksum.to_be_bytes());
    frame[at] ^= 1 << random.u8(..8);
}
