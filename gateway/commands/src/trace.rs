//! `trace`.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use clap::Args;
use crateway::Board;
use crateway::remote::{Desk, Duplex};
use crateway_core::config::limits::TRACED_BOARDS;
use crateway_core::trace::TraceHeader;
use crateway_plan::{Roster, is_uri};
use crateway_proto::describe::{Description, Touch};
use crateway_proto::net::{Damage, ETHERNET_HEADER_BYTES, UdpFrameHeader};
use crateway_proto::target::{Endpoint, Target};
use crateway_proto::traffic::Direction;
use crateway_text::printable;
use crossbeam::channel::{self, Sender};
use pcap_file::pcap::{PcapPacket, PcapReader, PcapWriter};

use crate::exit::{Exit, bad_input, note};
use crate::gateways::{Gateways, ask_each, status_of};
use crate::naming::Naming;
use crate::register_names::Names;

#[derive(Args)]
pub struct Arguments {
    /// URIs, or ids or patterns, from the connection file or known to the gateway
    #[arg(required = true, value_name = "BOARD")]
    boards: Vec<String>,
    #[command(flatten)]
    naming: Naming,
    #[command(flatten)]
    gateways: Gateways,
    /// Only the requests that write or modify
    #[arg(long)]
    writes: bool,
    /// Write the frames to this file, or with - to standard output, and decode nothing
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Stop after this many frames
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

/// Frames that wait for the output. Beyond them, the gateway drops its records and says so.
const WAITING_FRAMES: usize = 256;
const RETRY_EVERY: Duration = Duration::from_millis(200);

fn direction_of(record: &TraceHeader) -> Direction {
    if record.is_request != 0 { Direction::ToBoard } else { Direction::FromBoard }
}

/// Its lines, and whether it is a request that writes.
fn decode(board: &Board, names: &Names, record: &TraceHeader, frame: &[u8]) -> (Vec<String>, bool) {
    let protocol = board.target().protocol.capabilities();
    let writes = Cell::new(false);
    let name_of = |address, touch| {
        writes.set(writes.get() || matches!(touch, Touch::Changes(_)));
        names.at(address, touch, protocol.address_step)
    };
    let mut description = Description::new(&name_of);
    let direction = direction_of(record);
    let raw = frame.get(ETHERNET_HEADER_BYTES..).unwrap_or_default();
    match UdpFrameHeader::split(frame).map_or(Ok(raw), |(header, rest)| header.checked_payload(rest)) {
        Ok(payload) => (protocol.describe)(payload, direction, &mut description),
        Err(Damage::Checksum) => description.lines.push("dropped: its IP or UDP checksum is wrong".to_owned()),
        Err(Damage::Length) => description.lines.push("dropped: it is shorter than its headers say".to_owned()),
    }
    (description.lines, writes.get() && direction == Direction::ToBoard)
}

fn text_of(label: &str, record: &TraceHeader, lines: &[String]) -> String {
    let time = humantime::format_rfc3339_micros(UNIX_EPOCH + Duration::from_nanos(record.nanoseconds));
    format!(
        "{time} {} {label}  {}\n",
        if direction_of(record) == Direction::ToBoard { "to  " } else { "from" },
        lines.join("\n    ")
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

/// The gateway's ids, by URI. None if it does not say.
fn ids_at(desk: &Desk) -> BTreeMap<String, String> {
    status_of(desk).map(|status| status.board_ids).unwrap_or_default()
}

/// Without a connection file, ids and patterns are looked up at the gateways.
fn find_boards(arguments: &Arguments, socket: Option<&Path>) -> Result<Vec<Board>> {
    if arguments.naming.connection_file().is_some() || arguments.boards.iter().all(|name| is_uri(name)) {
        return arguments.naming.matching(&arguments.boards);
    }
    let desks = arguments.gateways.desks(None, socket)?;
    let mut uris: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for (desk, ids) in desks.iter().zip(ask_each(&desks, ids_at)) {
        let via = if let Desk::Remote(address, _) = desk { format!("?via={address}") } else { String::new() };
        for (uri, id) in ids.into_iter().filter(|(uri, _)| !uri.contains('?')) {
            uris.entry(id).or_default().push(uri + &via);
        }
    }
    let roster = Roster::new(None, uris.keys().map(String::as_str));
    let uris_of = |name: &String| match roster.matching(name) {
        Ok(ids) => ids.iter().flat_map(|id| uris[id].clone()).collect(),
        Err(_) => vec![name.clone()],
    };
    arguments.naming.matching(&arguments.boards.iter().flat_map(uris_of).collect::<Vec<_>>())
}

/// One frame, with its board's place among all that are traced, and the client that it was sent for.
struct Traced {
    board: usize,
    record: TraceHeader,
    sender: Option<String>,
    frame: Vec<u8>,
}

/// One gateway's boards, which have their places from `first` on.
struct Source {
    desk: Desk,
    targets: Vec<Target>,
    first: usize,
}

impl Source {
    /// It goes on with the next gateway after a restart, and ends when nobody takes its frames.
    fn run(&self, mut stream: Box<dyn Duplex>, frames: &Sender<Traced>) {
        while self.pass_on(BufReader::new(stream), frames) {
            note(format_args!("{} has gone, and frames are missing until it is back", self.desk));
            stream = loop {
                match self.desk.trace(&self.targets) {
                    Ok(stream) => break stream,
                    Err(_) => std::thread::sleep(RETRY_EVERY),
                }
            };
            note(format_args!("{} is back", self.desk));
        }
    }

    /// False if nobody takes the frames.
    fn pass_on(&self, mut stream: impl io::Read, frames: &Sender<Traced>) -> bool {
        let mut senders = HashMap::new();
        let mut lost = 0;
        let mut frame = Vec::new();
        while let Ok(record) = TraceHeader::read(&mut stream, &mut frame) {
            if record.lost > lost {
                senders.clear();
                note(format_args!("{} frames are missing here, because the output is too slow", record.lost - lost));
                lost = record.lost;
            }
            let is_known = |board: u32| (board as usize) < self.targets.len();
            if let Some(board) = record.names_sender_for().filter(|&board| is_known(board)) {
                senders.insert(board, printable(&String::from_utf8_lossy(&frame)).into_owned());
            }
            if is_known(record.board) && !frame.is_empty() {
                let (board, sender) = (self.first + record.board as usize, senders.remove(&record.board));
                if frames.send(Traced { board, record, sender, frame: std::mem::take(&mut frame) }).is_err() {
                    return false;
                }
            }
        }
        true
    }
}

fn traceable_target(board: &Board) -> Result<Target> {
    let target = board.target_at_gateway();
    match target.endpoint {
        Endpoint::Hub { .. } => Err(bad_input(format!("{board} is behind another hub; trace it there"))),
        Endpoint::Tcp(_) => {
            Err(bad_input(format!("{board} is reached over TCP, which is not traced; tcpdump can capture it")))
        }
        _ => Ok(target),
    }
}

/// Starts a thread for each gateway that answers, and returns all boards with their labels.
fn start(shares: Vec<(Desk, Vec<&Board>)>, frames: Sender<Traced>) -> Result<Vec<(&Board, String)>> {
    let mut labelled = Vec::new();
    let mut sources = Vec::new();
    for (desk, boards) in &shares {
        if boards.len() > TRACED_BOARDS {
            return Err(bad_input(format!("one trace takes at most {TRACED_BOARDS} boards of a gateway")));
        }
        let targets = boards.iter().map(|board| traceable_target(board)).collect::<Result<_>>()?;
        sources.push(Source { desk: desk.clone(), targets, first: labelled.len() });
        labelled.extend(boards.iter().map(|&board| (board, printable(board.name()).into_owned())));
    }
    let opened =
        ask_each(&sources, |source| source.desk.trace(&source.targets).map(|stream| (stream, ids_at(&source.desk))));
    let has_any = opened.iter().any(Result::is_ok);
    for (source, opened) in sources.into_iter().zip(opened) {
        let (stream, ids) = match opened {
            Ok(opened) => opened,
            Err(error) if has_any => {
                note(error);
                continue;
            }
            Err(error) if Desk::is_other_hub(&error) => {
                return Err(bad_input(format!("{error}, and another hub cannot be traced")));
            }
            Err(error) => return Err(error.into()),
        };
        for ((board, label), target) in labelled[source.first..].iter_mut().zip(&source.targets) {
            if let Some(id) = ids.get(&target.to_string()).filter(|_| is_uri(board.name())) {
                *label = printable(id).into_owned();
            }
        }
        let frames = frames.clone();
        std::thread::spawn(move || source.run(stream, &frames));
    }
    Ok(labelled)
}

pub fn run(arguments: &Arguments, socket: Option<&Path>) -> Result<Exit> {
    let boards = find_boards(arguments, socket)?;
    let shares = arguments.gateways.share_out(&boards, arguments.naming.connection_file(), socket)?;
    let (sender, frames) = channel::bounded(WAITING_FRAMES);
    let labelled = start(shares, sender)?;
    let mut capture = arguments.pcap.as_deref().map(Capture::create).transpose()?;
    note(format_args!(
        "tracing {}",
        if let [board] = &boards[..] { board.to_string() } else { format!("{} boards", boards.len()) }
    ));
    let mut names = HashMap::new();
    let mut count = 0;
    while arguments.count.is_none_or(|wanted| count < wanted) {
        let Traced { board: place, record, sender, frame } = frames.recv()?;
        let (board, label) = &labelled[place];
        let mut lines = Vec::new();
        if capture.is_none() || arguments.writes {
            let names = names.entry(place).or_insert_with(|| board.table().map(Names::of).unwrap_or_default());
            let writes;
            (lines, writes) = decode(board, names, &record, &frame);
            if arguments.writes && !writes {
                continue;
            }
        }
        let written = match &mut capture {
            Some(capture) => capture.add(&record, &frame),
            None => {
                let label = sender.map_or(label.clone(), |sender| format!("{label} [{sender}]"));
                io::stdout().write_all(text_of(&label, &record, &lines).as_bytes()).map_err(Into::into)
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
