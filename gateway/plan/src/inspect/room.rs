//! How large a snapshot may be.

use crate::memory::allowed_bytes;

/// Over all its boards.
const MAX_VALUES: usize = 8_000_000;
/// With its part of a comparison in which every value differs.
const BYTES_PER_VALUE: u64 = 384;
/// Boards with the same table share their names.
const BYTES_PER_NAME: u64 = 384;

#[derive(Clone, Copy)]
pub struct Room {
    pub bytes: u64,
}

impl Room {
    /// A comparison needs two snapshots, so each gets half of what the process may use.
    pub fn available() -> Room {
        Room { bytes: allowed_bytes() / 2 }
    }

    pub fn check(self, values: usize, names: usize) -> Result<(), String> {
        let advice = "choose fewer boards or registers";
        if values > MAX_VALUES {
            return Err(format!("these are more than the limit of {MAX_VALUES} values; {advice}"));
        }
        if values as u64 * BYTES_PER_VALUE + names as u64 * BYTES_PER_NAME > self.bytes {
            return Err(format!(
                "{values} values need more than the limit of {} MiB, which is half of the memory that this process may use; {advice}",
                self.bytes >> 20
            ));
        }
        Ok(())
    }
}
