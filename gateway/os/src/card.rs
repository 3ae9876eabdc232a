//! What a network card's driver tells of it. sysfs would show another network namespace's, so ethtool is asked.

use std::ffi::CStr;
use std::io;

use zerocopy::IntoBytes;

use super::netlink::Interface;
use super::raw::ethtool;

const GET_DRIVER: u32 = 0x03;
const GET_COALESCING: u32 = 0x0e;
const GET_STRINGS: u32 = 0x1b;
const GET_FEATURES: u32 = 0x3a;
const GET_CHANNELS: u32 = 0x3c;
const NAME_WORDS: usize = 8;

/// The queues in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct QueueCounts {
    pub receive: u32,
    pub transmit: u32,
    /// Those that do both.
    pub combined: u32,
}

/// What decides how a card takes to XDP. What its driver does not tell is left at the default.
#[derive(Clone, Debug, Default)]
pub struct Card {
    pub name: String,
    pub driver: String,
    pub mtu: usize,
    pub queues: QueueCounts,
    pub virtual_functions: u32,
    pub has_lro: bool,
    pub has_hardware_gro: bool,
    /// How long it may hold an interrupt back.
    pub moderation_microseconds: u32,
    pub moderates_adaptively: bool,
}

impl Card {
    pub fn of(interface: &Interface) -> Card {
        const RECEIVE_MICROSECONDS: usize = 1;
        const IS_RECEIVING_ADAPTIVE: usize = 10;
        let name = interface.name.as_str();
        let coalescing = ethtool(name, &[GET_COALESCING]).ok();
        let functions = std::fs::read_to_string(format!("/sys/class/net/{name}/device/sriov_numvfs"));
        let features = active_features(name).unwrap_or_default();
        Card {
            name: name.to_owned(),
            driver: ethtool(name, &[GET_DRIVER]).map(|answer| text_of(&answer[1..][..NAME_WORDS])).unwrap_or_default(),
            mtu: interface.mtu,
            queues: queue_counts(name).unwrap_or_default(),
            virtual_functions: functions.ok().and_then(|count| count.trim().parse().ok()).unwrap_or(0),
            has_lro: features.iter().any(|feature| feature == "rx-lro"),
            has_hardware_gro: features.iter().any(|feature| feature == "rx-gro-hw"),
            moderation_microseconds: coalescing.as_ref().map_or(0, |answer| answer[RECEIVE_MICROSECONDS]),
            moderates_adaptively: coalescing.is_some_and(|answer| answer[IS_RECEIVING_ADAPTIVE] != 0),
        }
    }
}

pub fn queue_counts(interface: &str) -> io::Result<QueueCounts> {
    const RECEIVE_COUNT: usize = 5;
    let [receive, transmit, _, combined] = match ethtool(interface, &[GET_CHANNELS]) {
        Ok(answer) => std::array::from_fn(|index| answer[RECEIVE_COUNT + index]),
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => [0; 4],
        Err(error) => return Err(error),
    };
    Ok(QueueCounts { receive: (receive + combined).max(1), transmit: (transmit + combined).max(1), combined })
}

/// Their numbers differ from one kernel to the next, so they go by name.
fn active_features(interface: &str) -> io::Result<Vec<String>> {
    const FEATURE_NAMES: u32 = 4;
    /// Each has four words of 32 bits: available, requested, active and fixed.
    const BLOCKS: u32 = 8;
    let names = ethtool(interface, &[GET_STRINGS, FEATURE_NAMES])?;
    let states = ethtool(interface, &[GET_FEATURES, BLOCKS])?;
    let is_active = |bit: usize| states[2 + bit / 32 * 4 + 2] >> (bit % 32) & 1 != 0;
    let all = names[3..].chunks(NAME_WORDS).take(names[2].min(32 * BLOCKS) as usize).enumerate();
    Ok(all.filter(|&(bit, _)| is_active(bit)).map(|(_, name)| text_of(name)).collect())
}

fn text_of(words: &[u32]) -> String {
    CStr::from_bytes_until_nul(words.as_bytes()).unwrap_or_default().to_string_lossy().into_owned()
}
