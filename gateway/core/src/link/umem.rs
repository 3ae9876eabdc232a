//! The sizes of the memory that an AF_XDP socket shares with the kernel.

/// In zero-copy mode igb rounds the room down to whole KiB, and with less would cut full frames short.
pub const FRAME_BYTES: u32 = 4096;
/// Enough in copy mode, at the usual MTU.
pub const SMALL_FRAME_BYTES: u32 = 2048;
pub const HEADROOM_BYTES: usize = 256;
pub const MAX_SINGLE_FRAME_BYTES: usize = FRAME_BYTES as usize - HEADROOM_BYTES;
pub const RECEIVE_FRAMES: u32 = 2048;
pub const TRANSMIT_FRAMES: u32 = 512;
/// Of one socket, at most. It counts as locked memory.
pub const UMEM_BYTES: u64 = (RECEIVE_FRAMES + TRANSMIT_FRAMES) as u64 * FRAME_BYTES as u64;
