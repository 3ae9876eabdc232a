//! Times on the command line.

use std::time::Duration;

pub fn parse_time(text: &str) -> Result<Duration, String> {
    crateway_text::parse_duration(text, Duration::from_secs(3600))
}
