//! Every bound on what clients can make the gateway hold. `docs/configuration.md` lists them.

/// Beyond this, the board that has been idle longest is forgotten, or else the job is refused.
pub const BOARDS_PER_WORKER: usize = 8192;
pub const QUEUE_CLIENTS: usize = 1024;
pub const CONNECTIONS: usize = 8192;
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
