//! Settings for the boards that match an address, a subnet or a MAC.

use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use crateway_proto::engine::{Effect, EngineSettings, OPEN_TIMEOUT};
use crateway_proto::job::Clients;
use crateway_proto::net::{MAX_MTU, Mac};
use crateway_proto::target::{Endpoint, Target};
use crateway_text::Parsed;
use serde::Deserialize;

use super::BoardPattern;

const HOUR: u64 = 3_600_000;

/// Inside uHAL's timeout of 1 s, so that its user gets our error and not a bare timeout.
const PORT_DEADLINE: Duration = Duration::from_millis(800);

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "usize")]
pub struct Within<const LEAST: usize, const MOST: usize>(pub usize);

impl<const LEAST: usize, const MOST: usize> TryFrom<usize> for Within<LEAST, MOST> {
    type Error = String;

    fn try_from(number: usize) -> Result<Self, String> {
        match RangeInclusive::new(LEAST, MOST).contains(&number) {
            true => Ok(Within(number)),
            false => Err(format!("{number} is not between {LEAST} and {MOST}")),
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Span<const MOST_MILLISECONDS: u64>(Duration);

impl<const MOST_MILLISECONDS: u64> FromStr for Span<MOST_MILLISECONDS> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        crateway_text::parse_duration(text, Duration::from_millis(MOST_MILLISECONDS)).map(Span)
    }
}

/// What may be sent again to a board on which it then runs again.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Repeat {
    Nothing,
    Reads,
    ReadsAndWrites,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct BoardRule {
    #[serde(rename = "match")]
    pattern: Parsed<BoardPattern>,
    window: Option<Within<1, 64>>,
    timeout: Option<Parsed<Span<HOUR>>>,
    open_timeout: Option<Parsed<Span<HOUR>>>,
    min_gap: Option<Parsed<Span<50>>>,
    min_latency: Option<Parsed<Span<500>>>,
    mtu: Option<Within<256, MAX_MTU>>,
    mac: Option<Parsed<Mac>>,
    runs_past_errors: Option<bool>,
    long_fifo_reads: Option<bool>,
    burst: Option<Within<1, 255>>,
    repeat: Option<Repeat>,
    little_endian: Option<bool>,
    event_port: Option<Within<1, 65535>>,
}

/// Every rule that matches applies, and a later one overrides an earlier one.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(transparent)]
pub struct BoardRules {
    rules: Vec<BoardRule>,
    #[serde(skip)]
    pub inherited: Inherited,
}

/// From ControlHub's configuration. Any rule overrides it, and it never makes the gateway give up sooner.
#[derive(Clone, Copy, Debug, Default)]
pub struct Inherited {
    /// For IPbus 2.0.
    pub window: Option<usize>,
    pub timeout: Duration,
    pub open_timeout: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct BoardSettings {
    pub engine: EngineSettings,
    /// How long a job without a deadline of its own waits for the board's next answer.
    pub timeout: Duration,
    /// How long a packet from the ControlHub port may take.
    pub port_deadline: Duration,
    pub min_gap: Duration,
    pub min_latency: Duration,
    pub mtu: Option<usize>,
    pub mac: Option<Mac>,
    /// The one local port to use, in place of the worker's own.
    pub local_port: Option<u16>,
}

impl BoardRules {
    pub fn settings_for(&self, target: &Target) -> BoardSettings {
        let rules: Vec<_> = self.rules.iter().rev().filter(|rule| rule.pattern.0.matches(&target.endpoint)).collect();
        let span = |field: fn(&BoardRule) -> Option<Duration>| rules.iter().find_map(|rule| field(rule));
        // A hub answers within a second even for a dead board, and its verdict is worth waiting for.
        let default_timeout = match target.endpoint {
            Endpoint::Hub { .. } => Duration::from_secs(3),
            _ => target.protocol.capabilities().default_timeout,
        };
        let capabilities = target.protocol.capabilities();
        let has_hub_window = capabilities.clients == Clients::Uhal
            && capabilities.has_packet_ids
            && matches!(target.endpoint, Endpoint::Udp(_));
        let (timeout, inherited) = (span(|rule| Some(rule.timeout?.0.0)), self.inherited);
        BoardSettings {
            engine: EngineSettings {
                window: rules
                    .iter()
                    .find_map(|rule| rule.window)
                    .map(|window| window.0)
                    .or(inherited.window.filter(|_| has_hub_window)),
                open_timeout: span(|rule| Some(rule.open_timeout?.0.0))
                    .or(Some(inherited.open_timeout.max(OPEN_TIMEOUT))),
                burst: rules.iter().find_map(|rule| rule.burst).map(|burst| burst.0 as u8),
                little_endian: rules.iter().find_map(|rule| rule.little_endian).unwrap_or(false),
                repeats: match rules.iter().find_map(|rule| rule.repeat) {
                    None | Some(Repeat::Nothing) => None,
                    Some(Repeat::Reads) => Some(Effect::Reads),
                    Some(Repeat::ReadsAndWrites) => Some(Effect::Writes),
                },
                long_fifo_reads: rules.iter().find_map(|rule| rule.long_fifo_reads).unwrap_or(false),
                runs_past_errors: rules.iter().find_map(|rule| rule.runs_past_errors).unwrap_or(false),
            },
            timeout: timeout.unwrap_or(default_timeout.max(inherited.timeout)),
            port_deadline: timeout.unwrap_or(PORT_DEADLINE.max(inherited.timeout)),
            min_gap: span(|rule| Some(rule.min_gap?.0.0)).unwrap_or_default(),
            min_latency: span(|rule| Some(rule.min_latency?.0.0)).unwrap_or_default(),
            mtu: rules.iter().find_map(|rule| rule.mtu).map(|mtu| mtu.0),
            local_port: match target.endpoint {
                Endpoint::Udp(board) if capabilities.replies_to_own_port => Some(board.port()),
                _ => rules
                    .iter()
                    .find_map(|rule| rule.event_port)
                    .map(|port| port.0 as u16)
                    .filter(|_| capabilities.writes_to_host),
            },
            mac: rules.iter().find_map(|rule| rule.mac).map(|mac| mac.0),
        }
    }
}
