//! Settings for the boards that match an address, a subnet or a MAC.

use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use crateway_proto::engine::{Effect, EngineSettings};
use crateway_proto::job::Clients;
use crateway_proto::net::{MAX_MTU, Mac};
use crateway_proto::retry::Timing;
use crateway_proto::target::{Endpoint, Target};
use crateway_text::Parsed;
use serde::Deserialize;

use super::{BoardPattern, RateLimit};

const HOUR: u64 = 3_600_000;

/// Inside uHAL's timeout of 1 s, so that its user gets our error and not a bare timeout.
const PORT_TIMEOUT: Duration = Duration::from_millis(800);

/// A hub answers within a second even for a dead board, and its verdict is worth waiting for.
const HUB_TIMEOUT: Duration = Duration::from_secs(3);

/// ControlHub gives up on a board after so many of its response timeouts, of which this is the stock one.
const TIMEOUTS_TO_OPEN: u32 = 5;
const TIMEOUTS_TO_FAIL: u32 = 6;
const STOCK_RESPONSE_TIMEOUT: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "usize")]
pub struct Within<const LEAST: usize, const MOST: usize>(pub usize);

impl<const LEAST: usize, const MOST: usize> TryFrom<usize> for Within<LEAST, MOST> {
    type Error = String;

    fn try_from(number: usize) -> Result<Self, String> {
        if RangeInclusive::new(LEAST, MOST).contains(&number) {
            Ok(Within(number))
        } else {
            Err(format!("{number} is not between {LEAST} and {MOST}"))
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
    max_rate: Option<Parsed<RateLimit>>,
    mtu: Option<Within<256, MAX_MTU>>,
    mac: Option<Parsed<Mac>>,
    runs_past_errors: Option<bool>,
    long_fifo_reads: Option<bool>,
    packet_ids: Option<bool>,
    sole_client: Option<bool>,
    lossless_link: Option<bool>,
    burst: Option<Within<1, 255>>,
    repeat: Option<Repeat>,
    little_endian: Option<bool>,
    event_port: Option<Within<1, 65535>>,
    dscp: Option<Within<0, 63>>,
    priority: Option<Within<0, 7>>,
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
    pub response_timeout: Duration,
}

/// All settings for one board, once every section that matches it has been applied.
#[derive(Clone, Debug)]
pub struct BoardSettings {
    pub engine: EngineSettings,
    pub max_rate: Option<RateLimit>,
    /// What takes the place of the timeout for a packet from the ControlHub port.
    pub port_timeout: Duration,
    pub min_gap: Duration,
    pub min_latency: Duration,
    pub mtu: Option<usize>,
    pub mac: Option<Mac>,
    /// The one local port to use, in place of the worker's own.
    pub local_port: Option<u16>,
    pub marks: Marks,
    /// Nothing else uses this board through its hub, so a group may take several packets.
    pub is_sole_client: bool,
    /// A lost write is noticed, or cannot happen. Otherwise a master could send its previous byte again.
    pub may_drive_masters: bool,
}

/// What a board's frames tell switches of their importance. The default is nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    pub dscp: u8,
    /// In a tag that names no VLAN.
    pub priority: Option<u8>,
}

impl Inherited {
    fn lengthen(&self, timing: Timing) -> Timing {
        let is_raised = self.response_timeout > STOCK_RESPONSE_TIMEOUT;
        Timing {
            first_retry: if is_raised { self.response_timeout } else { timing.first_retry },
            open_timeout: timing.open_timeout.max(TIMEOUTS_TO_OPEN * self.response_timeout),
            timeout: timing.timeout.max(TIMEOUTS_TO_FAIL * self.response_timeout),
        }
    }
}

/// The rules that match one board, the latest first.
struct Matching<'a>(Vec<&'a BoardRule>);

impl Matching<'_> {
    fn get<T>(&self, setting: impl Fn(&BoardRule) -> Option<T>) -> Option<T> {
        self.0.iter().find_map(|rule| setting(rule))
    }
}

impl BoardRules {
    /// A copy whose `max_rate` budgets are its own, so that one configuration can start several gateways.
    pub fn afresh(&self) -> BoardRules {
        let mut copy = self.clone();
        for Parsed(limit) in copy.rules.iter_mut().flat_map(|rule| &mut rule.max_rate) {
            *limit = limit.afresh();
        }
        copy
    }

    pub fn settings_for(&self, target: &Target) -> BoardSettings {
        let rules = Matching(self.rules.iter().rev().filter(|rule| rule.pattern.0.matches(&target.endpoint)).collect());
        let capabilities = target.protocol.capabilities();
        let has_hub_window = capabilities.clients == Clients::Uhal
            && capabilities.has_packet_ids
            && matches!(target.endpoint, Endpoint::Udp(_));
        let inherited_window = self.inherited.window.filter(|_| has_hub_window);
        let timeout = rules.get(|rule| Some(rule.timeout?.0.0));
        let timing = timeout.map_or_else(|| self.default_timing(target), Timing::for_timeout);
        let timing = rules.get(|rule| Some(timing.opening_within(rule.open_timeout?.0.0))).unwrap_or(timing);
        BoardSettings {
            engine: EngineSettings {
                window: rules.get(|rule| Some(rule.window?.0)).or(inherited_window),
                timing,
                burst: rules.get(|rule| Some(rule.burst?.0 as u8)),
                little_endian: rules.get(|rule| rule.little_endian).unwrap_or(false),
                repeats: match rules.get(|rule| rule.repeat) {
                    None | Some(Repeat::Nothing) => None,
                    Some(Repeat::Reads) => Some(Effect::Reads),
                    Some(Repeat::ReadsAndWrites) => Some(Effect::Writes),
                },
                long_fifo_reads: rules.get(|rule| rule.long_fifo_reads).unwrap_or(false),
                lacks_packet_ids: rules.get(|rule| rule.packet_ids) == Some(false),
                runs_past_errors: rules.get(|rule| rule.runs_past_errors).unwrap_or(false),
            },
            max_rate: rules.get(|rule| Some(rule.max_rate.as_ref()?.0.clone())),
            port_timeout: timeout.unwrap_or(PORT_TIMEOUT.max(TIMEOUTS_TO_FAIL * self.inherited.response_timeout)),
            min_gap: rules.get(|rule| Some(rule.min_gap?.0.0)).unwrap_or_default(),
            min_latency: rules.get(|rule| Some(rule.min_latency?.0.0)).unwrap_or_default(),
            mtu: rules.get(|rule| Some(rule.mtu?.0)),
            local_port: match target.endpoint {
                Endpoint::Udp(board) if capabilities.replies_to_own_port => Some(board.port()),
                _ if capabilities.writes_to_host => rules.get(|rule| Some(rule.event_port?.0 as u16)),
                _ => None,
            },
            mac: rules.get(|rule| Some(rule.mac?.0)),
            is_sole_client: rules.get(|rule| rule.sole_client).unwrap_or(false),
            may_drive_masters: capabilities.answers_writes || rules.get(|rule| rule.lossless_link) == Some(true),
            marks: Marks {
                dscp: rules.get(|rule| Some(rule.dscp?.0 as u8)).unwrap_or(0),
                priority: rules.get(|rule| Some(rule.priority?.0 as u8)),
            },
        }
    }

    fn default_timing(&self, target: &Target) -> Timing {
        let timeout = match target.endpoint {
            Endpoint::Hub { .. } => HUB_TIMEOUT,
            _ => target.protocol.capabilities().default_timeout,
        };
        self.inherited.lengthen(Timing { timeout, ..Timing::USUAL })
    }
}
