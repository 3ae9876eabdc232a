//! Packets, and a board's traffic history, in words.

use super::wire::{self, Kind, Status, Transaction, info};
use crate::describe::{Description, Touch, Words};
use crate::traffic::Direction;

pub(super) fn describe(packet: &[u8], direction: Direction, out: &mut Description) {
    let Some((order, id)) = wire::parse_control_header(packet) else {
        return match (packet, Status::parse(packet)) {
            (&[0x20, high, low, 0xf2, ..], _) => {
                out.line(format_args!("resend request for {}", u16::from_be_bytes([high, low])))
            }
            _ if direction == Direction::ToBoard && Status::has_header(packet) => out.line("status request"),
            (_, Some(status)) => out.line(format_args!(
                "status: expects {}, {} buffers, MTU {}",
                status.expected_id, status.buffers, status.mtu
            )),
            _ => out.unreadable(packet),
        };
    };
    out.line(format_args!("packet {id}"));
    let mut words = Words::new(&packet[4..], order);
    while let Some(header) = words.next() {
        let Some(transaction) = Transaction::parse(header) else { return out.unreadable(packet) };
        let name = match transaction.kind {
            Kind::Read => "read",
            Kind::Write => "write",
            Kind::ReadFixed => "read FIFO",
            Kind::WriteFixed => "write FIFO",
            Kind::ModifyBits => "modify bits",
            Kind::ModifySum => "add",
            Kind::ReadConfiguration => "read configuration",
            Kind::WriteConfiguration => "write configuration",
        };
        let verdict = match transaction.info {
            info::SUCCESS => "done",
            info::READ_ERROR | info::WRITE_ERROR => "met a bus error",
            info::READ_TIMEOUT | info::WRITE_TIMEOUT => "met a bus timeout",
            _ => "rejected",
        };
        match direction {
            Direction::ToBoard => {
                let touch = match transaction.kind {
                    Kind::Read | Kind::ReadFixed | Kind::ReadConfiguration => Touch::Reads,
                    Kind::ModifyBits => Touch::of_bits(words.clone()),
                    _ => Touch::WRITES,
                };
                out.request(name, touch, transaction.words.into(), words.by_ref().take(transaction.request_words() - 1))
            }
            Direction::FromBoard => out.reply(name, verdict, words.by_ref().take(transaction.reply_data_words())),
        }
    }
}

const EVENTS: [&str; 16] = [
    "hard reset",
    "bus reset",
    "control request",
    "status request",
    "resend request",
    "bad header or wrong id",
    "ping",
    "ARP request",
    "RARP reply",
    "input finished",
    "output finished",
    "packet finished",
    "handed to the bus",
    "reply ready",
    "frame sent",
    "other frame",
];

impl Status {
    /// Oldest first. Entries from before the last reset are zero, and are left out.
    pub fn history_in_words(&self) -> Vec<String> {
        let event = |&byte: &u8| {
            let flags = [(0x80, " (bad CRC)"), (0x40, " (dropped)"), (0x10, " (transmit error)")];
            let flags: String = flags.iter().filter(|(bit, _)| byte & bit != 0).map(|(_, text)| *text).collect();
            format!("{}{flags}", EVENTS[usize::from(byte & 0xf)])
        };
        self.history.iter().skip_while(|&&byte| byte == 0).map(event).collect()
    }
}
