//! How often a register may be polled.

use std::time::Duration;

const SHORTEST: Duration = Duration::from_millis(10);
const LONGEST: Duration = Duration::from_secs(3600);

/// Refuses a period at which no poller reads.
pub fn check_period(period: Duration) -> Result<Duration, String> {
    if (SHORTEST..=LONGEST).contains(&period) {
        Ok(period)
    } else {
        Err(format!("the shortest period is {SHORTEST:?}, and the longest {LONGEST:?}"))
    }
}

/// Such as `500ms` or `10s`.
pub fn parse_period(text: &str) -> Result<Duration, String> {
    check_period(crateway_text::parse_duration(text, LONGEST)?)
}
