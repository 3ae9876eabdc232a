//! Every bound on what clients can make the gateway hold. `docs/configuration.md` lists them.

use serde::Deserialize;

use crate::config::Within;

/// The limits that an operator can set.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// For each worker. Beyond it, the board that has been idle longest is forgotten, or else the job is refused.
    pub boards: Within<1, 65_536>,
    /// Of the job queue.
    pub clients: Within<1, 16_384>,
    /// To the ControlHub port.
    pub connections: Within<1, 1_000_000>,
    /// What one worker holds for the clients of one intake. Beyond it, those above an equal share are refused.
    pub queued_mib: Within<1, 65_536>,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits { boards: Within(8192), clients: Within(1024), connections: Within(8192), queued_mib: Within(256) }
    }
}

impl Limits {
    /// Whether one of so many clients, holding `own` of `total` bytes, must give way.
    #[inline]
    pub fn is_over_share(&self, own: usize, total: usize, clients: usize) -> bool {
        let limit = self.queued_mib.0 << 20;
        total > limit && own > limit / clients.max(1)
    }
}

pub const TRACES: usize = 8;
pub const TRACED_BOARDS: usize = 1024;

/// A request chunk on the ControlHub port, and the reply that it asks for. uHAL's are below 28 KiB.
pub const CHUNK_BYTES: usize = 256 << 10;
/// Packets that one connection has with the boards at once. uHAL sends about 60 ahead.
pub const CONNECTION_PACKETS: usize = 64;
/// A connection is not read while this much of its replies is unsent.
pub const CONNECTION_BACKLOG_BYTES: usize = 128 << 10;
/// A configuration file or an allow-list.
pub const FILE_BYTES: u64 = 16 << 20;
/// Interfaces with raw Ethernet boards on kernel sockets, and fixed UDP ports, together.
pub const BOARD_SOCKETS: usize = 64;
