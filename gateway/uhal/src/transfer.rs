//! One dispatch on the job queue: a job for each packet, and the replies back to uHAL in order.

use std::collections::VecDeque;
use std::net::SocketAddrV4;

use crateway::{Board, Cause, Error, Job, Report, Step, Ticket, uhal};
use crateway_proto::controlhub::wire::{self, ReplyHeader, code};
use zerocopy::{FromBytes, IntoBytes};

use crate::bridge::{Client, Fault, FaultKind, Packet};
use crate::connections::Connection;

/// As over TCP. So many can still run after one that the board has answered with an error.
const PACKETS_AHEAD: usize = 60;

#[derive(Clone)]
pub struct Route {
    pub board: Board,
    pub address: SocketAddrV4,
}

struct SentPacket {
    packet: Packet,
    ticket: Ticket,
    step: Step,
    /// A refusal can overtake the reports before it.
    report: Option<Report>,
}

pub struct Transfer {
    connection: Connection,
    route: Route,
    sent: VecDeque<SentPacket>,
    /// Some packet has failed, though uHAL may not have been told yet.
    is_stopped: bool,
    /// The first. No reply after it reaches uHAL.
    fault: Option<Fault>,
}

impl Transfer {
    pub fn new(connection: Connection, route: Route) -> Transfer {
        Transfer { connection, route, sent: VecDeque::new(), is_stopped: false, fault: None }
    }

    pub fn can_go_on(&self) -> bool {
        !self.is_stopped && !uhal::has_gateway_left(&self.connection)
    }

    /// As many as may be ahead.
    pub fn submit(&mut self, unsent: &mut VecDeque<Packet>) {
        while !self.is_stopped
            && self.sent.len() < PACKETS_AHEAD
            && let Some(packet) = unsent.pop_front()
        {
            match self.submit_one(&packet) {
                Ok((ticket, step)) => self.sent.push_back(SentPacket { packet, ticket, step, report: None }),
                Err(error) => self.fail(FaultKind::ConnectionLost, &error.to_string()),
            }
        }
    }

    fn submit_one(&mut self, packet: &Packet) -> Result<(Ticket, Step), Error> {
        // The gateway refuses what is malformed, with the code that the port would give.
        let request = wire::split_request(packet.request()).map_or(&[][..], |(record, _)| record.packet);
        let reply_bytes = wire::classify(request).map_or(0, |(_, bytes)| bytes);
        let mut job = Job::new(&self.route.board);

        let words = <[u32]>::ref_from_bytes(request).unwrap_or_default();
        let step = job.raw_packet(words, reply_bytes as u32 / 4)?;
        Ok((self.connection.submit(&job)?, step))
    }

    /// Those that have come, without waiting.
    pub fn take_reports(&mut self, client: Client) {
        // In a forked child they are the parent's.
        while self.connection.is_connected()
            && let Some(report) = self.connection.try_wait()
        {
            self.note(client, report);
        }
    }

    /// After a failure it still waits for what has been sent, so that none of it runs behind the next dispatch.
    pub fn finish(mut self, client: Client, unsent: &mut VecDeque<Packet>) -> Result<(), Fault> {
        let timeout = client.timeout();
        self.submit(unsent);
        while !self.sent.is_empty() {
            let Some(report) = self.connection.wait(timeout) else {
                let millis = timeout.unwrap_or_default().as_millis();
                self.fail(FaultKind::Timeout, &format!("Timeout ({millis} ms) while waiting for a reply"));
                break;
            };
            self.note(client, report);
            self.submit(unsent);
        }
        self.fault.map_or(Ok(()), Err)
    }

    fn note(&mut self, client: Client, report: Report) {
        self.is_stopped |= !report.outcome().is_success();
        if let Some(sent) = self.sent.iter_mut().find(|sent| sent.ticket == report.ticket()) {
            sent.report = Some(report);
        }
        while let Some(SentPacket { packet, step, report: Some(report), .. }) =
            self.sent.pop_front_if(|sent| sent.report.is_some())
        {
            let code = uhal::reply_code(&report);
            if report.failure().is_some_and(|failure| failure.cause == Some(Cause::GatewayLost)) {
                self.fail(FaultKind::ConnectionLost, "The connection to the gateway is lost");
            } else if self.fault.is_none() {
                let reply = if code == code::SUCCESS { report.words(step).as_bytes() } else { &[] };
                let header = ReplyHeader::new(self.route.address, code, reply.len());
                self.fault = packet.deliver(client, header.as_bytes(), reply).err();
                self.is_stopped |= self.fault.is_some();
            }
        }
    }

    #[cold]
    fn fail(&mut self, kind: FaultKind, cause: &str) {
        let message = format!("{cause}, on Crateway's job queue, for the board at {}", self.route.address);
        self.fault.get_or_insert_with(|| Fault::new(kind, &message));
        self.is_stopped = true;
    }
}
