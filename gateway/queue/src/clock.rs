//! The clock that a client and the gateway have in common.

use rustix::time::{ClockId, clock_gettime};

#[inline]
pub fn monotonic_nanoseconds() -> u64 {
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
}
