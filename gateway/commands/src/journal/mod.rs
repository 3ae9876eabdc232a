//! `journal`.

mod output;
mod sources;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use clap::Args;
use crateway::remote::{Desk, JournalQuery};
use crateway::{Board, Connections, Mode, Register};
use output::{Form, Labels, Printer};
use sources::{Origin, Source};

use crate::exit::{Exit, bad_input};
use crate::gateways::{Gateways, short_name, status_of};
use crate::naming::Naming;

#[derive(Args)]
pub struct Arguments {
    /// An id, a pattern or a URI [default: all boards]
    boards: Option<String>,
    /// A name, a folder or an address [default: all]
    register: Option<String>,
    #[command(flatten)]
    naming: Naming,
    #[command(flatten)]
    gateways: Gateways,
    /// Read this journal, and ask no gateway
    #[arg(long, value_name = "FILE", conflicts_with = "names")]
    file: Option<PathBuf>,
    /// So long ago, such as 8h, or a time in UTC, such as 2030-01-31T03:00:00Z
    #[arg(long, value_name = "WHEN", value_parser = parse_when)]
    since: Option<SystemTime>,
    /// The same, for the end
    #[arg(long, value_name = "WHEN", value_parser = parse_when)]
    until: Option<SystemTime>,
    /// Stay, and print new entries as they come. Without --since, only those
    #[arg(long, conflicts_with = "until")]
    follow: bool,
    /// Print each entry as a line of JSON
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    #[arg(long)]
    csv: bool,
}

/// A time without a zone is refused, since it could be meant as local time or as UTC.
fn parse_when(text: &str) -> Result<SystemTime, String> {
    if let Ok(ago) = humantime::parse_duration(text) {
        return Ok(SystemTime::now().checked_sub(ago).unwrap_or(SystemTime::UNIX_EPOCH).max(SystemTime::UNIX_EPOCH));
    }
    let time = humantime::parse_rfc3339_weak(text).ok().filter(|_| text.ends_with('Z'));
    time.ok_or_else(|| "write how long ago, such as 8h, or a time in UTC, such as 2030-01-31T03:00:00Z".to_owned())
}

/// The first and last address of each register or block that the name stands for.
fn addresses_of(board: &Board, register: &str) -> Result<Vec<(u64, u64)>> {
    let Some(node) = board.table().and_then(|table| table.node(register)) else {
        let address = board.span_of(Register::parse(register, board))?.address;
        return Ok(vec![(address, address)]);
    };
    let nodes = node.with_descendants().filter(|node| !node.is_folder());
    let range = |node: crateway::Node| {
        let words = if node.mode() == Mode::Port { 1 } else { node.size().max(1) };
        (node.address(), node.address().saturating_add(u64::from(words - 1) * board.address_step()))
    };
    let mut ranges: Vec<_> = nodes.map(range).collect();
    ranges.sort_unstable();
    ranges.dedup();
    Ok(ranges)
}

impl Arguments {
    /// One for each list of addresses, since boards with different tables may have the register at different places.
    fn queries(&self, boards: &[&Board]) -> Result<Vec<JournalQuery>> {
        let since = self.since.or(self.follow.then(SystemTime::now));
        let all = JournalQuery { since, until: self.until, follows: self.follow, ..JournalQuery::default() };
        let mut by_addresses: HashMap<_, Vec<_>> = HashMap::new();
        for board in boards {
            let addresses = self.register.as_ref().map(|register| addresses_of(board, register)).transpose()?;
            by_addresses.entry(addresses.unwrap_or_default()).or_default().push(board.target_at_gateway());
        }
        let mut queries: Vec<_> = by_addresses
            .into_iter()
            .map(|(addresses, boards)| JournalQuery { boards, addresses, ..all.clone() })
            .collect();
        if queries.is_empty() {
            queries.push(all);
        }
        Ok(queries)
    }

    /// Without boards, those of the connection file give the names.
    fn boards_for_names(&self) -> Result<Vec<Board>> {
        let Some(file) = self.naming.connection_file() else { return Ok(Vec::new()) };
        let connections = Connections::load(file)?;
        Ok(connections.devices().filter_map(|device| Board::from_connections(&connections, device.id()).ok()).collect())
    }
}

pub fn run(arguments: &Arguments, socket: Option<&Path>) -> Result<Exit> {
    if arguments.since.zip(arguments.until).is_some_and(|(since, until)| since > until + Duration::from_millis(1)) {
        return Err(bad_input("--since is later than --until"));
    }
    let connections = arguments.naming.connection_file();
    let chosen = arguments.naming.matching(arguments.boards.as_slice())?;
    let shares: Vec<(Origin, Vec<&Board>)> = if let Some(file) = &arguments.file {
        vec![(Origin::File(file.clone()), chosen.iter().collect())]
    } else if chosen.is_empty() {
        arguments
            .gateways
            .desks(connections, socket)?
            .into_iter()
            .map(|desk| (Origin::Desk(desk), Vec::new()))
            .collect()
    } else {
        let shares = arguments.gateways.share_out(&chosen, connections, socket)?;
        shares.into_iter().map(|(desk, boards)| (Origin::Desk(desk), boards)).collect()
    };
    let others = if chosen.is_empty() { arguments.boards_for_names()? } else { Vec::new() };
    let mut sources = Vec::new();
    let mut labels = Vec::new();
    for (place, (origin, boards)) in shares.iter().enumerate() {
        let desk = if let Origin::Desk(desk) = origin { Some(desk) } else { None };
        // Crates behind different gateways may have the same addresses.
        let may_be_here = |board: &&Board| match desk {
            Some(Desk::Remote(address, _)) => board.gateway().is_some_and(|own| own.socket() == address.socket()),
            _ => true,
        };
        let ids = desk.and_then(|desk| status_of(desk).ok()).map(|status| status.board_ids).unwrap_or_default();
        let gateway = desk.filter(|_| shares.len() > 1 || arguments.gateways.may_be_several()).map(short_name);
        labels.push(Labels::new(gateway, boards.iter().copied().chain(others.iter().filter(may_be_here)), ids));
        sources.extend(arguments.queries(boards)?.into_iter().map(|query| Source {
            place,
            origin: origin.clone(),
            waits_at_start: query.follows && shares.len() > 1,
            query,
        }));
    }
    let form = match (arguments.json, arguments.csv) {
        (true, _) => Form::Json,
        (_, true) => Form::Csv,
        _ => Form::Text,
    };
    sources::print_all(sources, arguments.follow, &mut Printer::new(form, labels))
}
