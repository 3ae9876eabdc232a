//! What a gateway reports of itself. `crateway status --json` prints these structures.

mod gather;
mod tally;

use std::collections::BTreeMap;

pub use crateway_proto::counters::Counter;
use crateway_proto::job::Outcome;
use enum_map::EnumMap;
pub(crate) use gather::{BoardPage, BoardSnapshot, Medium, WorkerSnapshot};
use serde::{Deserialize, Serialize};
use strum::Display;
pub(crate) use tally::{Departed, Drops, latency_histogram};
pub use tally::{DropCause, Latencies};

use crate::reservations::Reservation;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, Serialize, Deserialize)]
#[strum(serialize_all = "kebab-case")]
#[serde(rename_all = "kebab-case")]
pub enum LinkMode {
    XdpZeroCopy,
    XdpCopy,
    Socket,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub uptime_seconds: u64,
    pub workers: usize,
    pub interfaces: Vec<InterfaceStatus>,
    /// Frames that came through AF_XDP, and those among them that another worker's board had sent.
    pub frames_received: u64,
    pub frames_handed_off: u64,
    pub drops: EnumMap<DropCause, u64>,
    /// Of all boards since the start, also those that have been forgotten.
    pub jobs: OutcomeCounts,
    /// Of jobs, from acceptance to completion, since the start.
    pub latency_microseconds: BTreeMap<String, f64>,
    pub boards: Vec<BoardStatus>,
    /// By URI, from the connection file that the gateway was given.
    pub board_ids: BTreeMap<String, String>,
    pub reservations: Vec<ReservationStatus>,
    pub clients: Vec<ClientStatus>,
    pub departed_clients: ClientCounts,
    /// The latest of them that had some failure.
    pub departed_in_trouble: Vec<ClientStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InterfaceStatus {
    pub name: String,
    pub link: LinkMode,
    pub queues: usize,
    /// The workers drive its queues themselves, and do not wait for interrupts.
    pub busy_polling: bool,
    /// It exists, is switched on, and has a carrier.
    pub up: bool,
    /// Why a better link was not obtained.
    pub reason: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BoardStatus {
    pub uri: String,
    /// None while no way to it is known.
    pub link: Option<LinkMode>,
    pub answering: bool,
    /// It has never answered, and nobody asks for it any more. So it is in no trouble.
    pub unused: bool,
    pub open_jobs: usize,
    pub round_trip_microseconds: Option<f64>,
    /// Its part of what the boards on its link may have in flight. None behind another hub.
    pub window_bytes: Option<u64>,
    /// The part of its round trip that is spent in queues.
    pub queueing_delay_microseconds: Option<f64>,
    /// Of all its bytes since the start, from 0 to 1.
    pub repeated_share: f64,
    /// Of its jobs, as upper bounds from `latency`.
    pub latency_microseconds: BTreeMap<String, f64>,
    pub latency: Latencies,
    pub last_failure: Option<String>,
    pub counters: EnumMap<Counter, u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReservationStatus {
    pub uri: String,
    pub user: String,
    pub why: String,
    /// In RFC 3339.
    pub until: String,
}

impl ReservationStatus {
    pub fn of(reservation: &Reservation) -> ReservationStatus {
        ReservationStatus {
            uri: reservation.target.to_string(),
            user: reservation.holder_name.clone(),
            why: reservation.why.clone(),
            until: humantime::format_rfc3339_seconds(reservation.until).to_string(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClientStatus {
    pub name: String,
    #[serde(flatten)]
    pub counts: ClientCounts,
}

/// Of jobs, or on the ControlHub port of packets.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ClientCounts {
    pub requests: u64,
    #[serde(flatten)]
    pub outcomes: OutcomeCounts,
    pub malformed: u64,
}

impl ClientCounts {
    pub fn add(&mut self, other: &ClientCounts) {
        self.requests += other.requests;
        self.outcomes.add(&other.outcomes);
        self.malformed += other.malformed;
    }
}

/// `done` includes the unconfirmed.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct OutcomeCounts {
    pub done: u64,
    pub failed: u64,
    pub not_run: u64,
    pub unknown: u64,
}

impl OutcomeCounts {
    #[inline]
    pub(crate) fn note(&mut self, outcome: Outcome) {
        *match outcome {
            Outcome::Done | Outcome::Unconfirmed => &mut self.done,
            Outcome::Failed => &mut self.failed,
            Outcome::NotRun => &mut self.not_run,
            Outcome::Unknown => &mut self.unknown,
        } += 1;
    }

    pub fn add(&mut self, other: &OutcomeCounts) {
        self.done += other.done;
        self.failed += other.failed;
        self.not_run += other.not_run;
        self.unknown += other.unknown;
    }
}
