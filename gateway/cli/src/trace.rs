//! `trace`.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use clap::Args;
use crateway::{Board, Error};
use crateway_core::config::limits::TRACED_BOARDS;
use crateway_core::trace::TraceHeader;
use crateway_proto::describe::Description;
use crateway_proto::net::{Damage, ETHERNET_HEADER_BYTES, UdpFrameHeader};
use crateway_proto::target::Endpoint;
use crateway_proto::traffic::Direction;
use crateway_text::printable;
use pcap_file::pcap::{PcapPacket, PcapReader, PcapWriter};

use crate::exit::{Exit, bad_input, note};
use crate::naming::Naming;
use crate::register_names::Names;
use crate::session;

#[derive(Args)]
pub struct Arguments {
    /// URIs, or ids from the connection file or known to the gateway
    #[arg(required = true, value_name = "BOARD")]
    boards: Vec<String>,
    #[command(flatten)]
    naming: Naming,
    /// Write the frames to this file, or with - to standard output, and decode nothing
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Stop after this many frames
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

fn decode(board: &Board, label: &str, names: &Names, record: &TraceHeader, frame: &[u8]) -> String {
    let protocol = board.target().protocol.capabilities();
    let name_of = |address, touch| names.at(address, touch, protocol.address_step);
    let mut description = Description::new(&name_of);
    let direction = if record.is_request != 0 { Direction::ToBoard } else { Direction::FromBoard };
    let raw = frame.get(ETHERNET_HEADER_BYTES..).unwrap_or_default();
    match UdpFrameHeader::split(frame).map_or(Ok(raw), |(header, rest)| header.checked_payload(rest)) {
        Ok(payload) => (protocol.describe)(payload, direction, &mut description),
        Err(Damage::Checksum) => description.lines.push("dropped: its IP or UDP checksum is wrong".to_owned()),
        Err(Damage::Length) => description.lines.push("dropped: it is shorter than its headers say".to_owned()),
    }
    let time = humantime::format_rfc3339_micros(UNIX_EPOCH + Duration::from_nanos(record.nanoseconds));
    format!(
        "{time} {} {label}  {}\n",
        if direction == Direction::ToBoard { "to  " } else { "from" },
        description.lines.join("\n    ")
    )
}

fn check_may_replace(path: &Path) -> Result<()> {
    let holds_data = path.metadata().is_ok_and(|found| found.is_file() && found.len() > 0);
    if holds_data && PcapReader::new(File::open(path)?).is_err() {
        return Err(bad_input(format!("{} is there, and is no capture, so it is not replaced", path.display())));
    }
    Ok(())
}

/// Each frame goes out whole at once, so that Ctrl-C leaves a good file.
struct Capture(PcapWriter<BufWriter<Box<dyn Write>>>);

impl Capture {
    fn create(path: &Path) -> Result<Capture> {
        let file: Box<dyn Write> = if path == "-" {
            Box::new(io::stdout())
        } else {
            check_may_replace(path)?;
            Box::new(File::create(path).with_context(|| path.display().to_string())?)
        };
        let mut writer = PcapWriter::new(BufWriter::with_capacity(16 << 10, file))?;
        writer.flush()?;
        Ok(Capture(writer))
    }

    fn add(&mut self, record: &TraceHeader, frame: &[u8]) -> Result<()> {
        self.0.write_packet(&PcapPacket::new(Duration::from_nanos(record.nanoseconds), frame.len() as u32, frame)?)?;
        Ok(self.0.flush()?)
    }
}

pub fn run(arguments: &Arguments, socket: Option<&Path>) -> Result<Exit> {
    if arguments.boards.len() > TRACED_BOARDS {
        return Err(bad_input(format!("one trace takes at most {TRACED_BOARDS} boards")));
    }
    let ids = crate::status::fetch(socket).map(|status| status.board_ids).unwrap_or_default();
    let uri_of = |name: &String| {
        ids.iter()
            .find(|(_, id)| *id == name && !arguments.naming.has_connections())
            .map_or(name, |(uri, _)| uri)
            .clone()
    };
    let boards = arguments.naming.boards(&arguments.boards.iter().map(uri_of).collect::<Vec<_>>())?;
    let mut gateway = session::connect(socket)?;
    let mut labels = Vec::new();
    let mut targets = Vec::new();
    for board in &boards {
        let target = gateway.target_of(board);
        if matches!(target.endpoint, Endpoint::Hub { .. }) {
            return Err(bad_input(format!("{board} is behind another hub; trace it there")));
        }
        if matches!(target.endpoint, Endpoint::Tcp(_)) {
            return Err(bad_input(format!("{board} is reached over TCP, which is not traced; tcpdump can capture it")));
        }
        let id = ids.get(&target.to_string()).filter(|_| board.name().contains("://"));
        labels.push(printable(id.map_or(board.name(), String::as_str)).into_owned());
        targets.push(target);
    }
    let mut capture = arguments.pcap.as_deref().map(Capture::create).transpose()?;
    let mut stream = BufReader::new(gateway.trace(&targets)?);
    drop(gateway);
    note(format_args!(
        "tracing {}",
        if let [board] = &boards[..] { board.to_string() } else { format!("{} boards", boards.len()) }
    ));

    let mut names = HashMap::new();
    let mut senders = HashMap::new();
    let mut frame = Vec::new();
    let mut lost = 0;
    let mut count = 0;
    while arguments.count.is_none_or(|wanted| count < wanted) {
        let record = TraceHeader::read(&mut stream, &mut frame).map_err(|_| Error::Disconnected)?;
        if record.lost > lost {
            senders.clear();
            note(format_args!(
                "{} frames are missing here, because the output is too slow",
                record.lost - std::mem::replace(&mut lost, record.lost)
            ));
        }
        if let Some(board) = record.names_sender_for() {
            senders.insert(board, format!(" [{}]", printable(&String::from_utf8_lossy(&frame))));
        }
        let Some(board) = boards.get(record.board as usize).filter(|_| !frame.is_empty()) else { continue };
        let written = match &mut capture {
            Some(capture) => capture.add(&record, &frame),
            None => {
                let names =
                    names.entry(record.board).or_insert_with(|| board.table().map(Names::of).unwrap_or_default());
                let label = labels[record.board as usize].clone() + &senders.remove(&record.board).unwrap_or_default();
                io::stdout().write_all(decode(board, &label, names, &record, &frame).as_bytes()).map_err(Into::into)
            }
        };
        match written {
            Err(error) if error.root_cause().downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) => {
                break;
            }
            written => written.context("cannot write the output")?,
        }
        count += 1;
    }
    Ok(Exit::Success)
}
