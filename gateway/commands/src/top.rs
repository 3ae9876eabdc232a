//! `top`.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use crateway_core::status::{BoardStatus, Counter, Status};
use crateway_text::printable;
use crossbeam::channel;
use ratatui::crossterm::event::{self, Event, KeyCode};
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Paragraph, Row, Table};
use ratatui::{DefaultTerminal, Frame};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::exit::{Exit, bad_input};
use crate::gateways::{Gateways, short_name, status_of};
use crate::keys::{self, Scroll};
use crate::status::{self, CLIENT_COLUMNS, client_row, microseconds};
use crate::times::parse_time;

/// What matters most comes first, since a narrow terminal loses the last.
const BOARD_COLUMNS: [&str; 12] = [
    "BOARD",
    "STATE",
    "UNKNOWN",
    "FAILED",
    "NOTRUN",
    "JOBS/s",
    "RETRY/s",
    "P99µs<",
    "LAST FAILURE",
    "WINDOW",
    "QUEUEDµs",
    "REPEATED",
];
const KEY_WAIT: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct Arguments {
    /// How often to refresh
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_time)]
    interval: Duration,
    #[command(flatten)]
    gateways: Gateways,
    /// A uHAL connection file, for --gateway all
    #[arg(long, value_name = "FILE", env = "CRATEWAY_CONNECTIONS")]
    connections: Option<PathBuf>,
}

/// The worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Health {
    Silent,
    /// Jobs have not succeeded since the last refresh.
    Failing,
    /// Some did not earlier.
    Recovered,
    Lossy,
    Fine,
    Unused,
}

struct BoardRow {
    rank: (Health, Reverse<[u64; 3]>),
    cells: Vec<String>,
}

impl BoardRow {
    fn new(name: &str, board: &BoardStatus, before: Option<&BoardStatus>, seconds: f64) -> BoardRow {
        let sum = |board: &BoardStatus, names: &[Counter]| names.iter().map(|&name| board.counters[name]).sum::<u64>();
        let recent =
            |names: &[Counter]| sum(board, names).saturating_sub(before.map_or(0, |before| sum(before, names)));
        let failures = [Counter::JobsUnknown, Counter::JobsFailed, Counter::JobsNotRun];
        let retries = recent(&[Counter::Retransmissions, Counter::ResendRequests]);
        let (health, state) = if board.unused {
            (Health::Unused, "unused")
        } else if !board.answering && board.last_failure.is_some() {
            (Health::Silent, "silent")
        } else if recent(&failures) > 0 {
            (Health::Failing, "failing")
        } else if sum(board, &failures) > 0 {
            (Health::Recovered, "failed")
        } else if retries > 0 {
            (Health::Lossy, "lossy")
        } else {
            (Health::Fine, "ok")
        };
        let mut latency = board.latency.clone();
        let earlier = before.iter().flat_map(|before| before.latency.buckets);
        for (count, earlier) in latency.buckets.iter_mut().zip(earlier) {
            *count = count.saturating_sub(earlier);
        }
        let rates = [recent(&failures) + recent(&[Counter::JobsDone]), retries]
            .map(|count| format!("{:.0}", count as f64 / seconds));
        let cells = [name.to_owned(), state.to_owned()]
            .into_iter()
            .chain(failures.map(|name| sum(board, &[name]).to_string()))
            .chain(rates)
            .chain([microseconds(latency.microseconds_at(0.99)), board.last_failure.clone().unwrap_or_default()])
            .chain(status::link_cells(board));
        BoardRow {
            rank: (health, Reverse([sum(board, &[Counter::JobsUnknown]), sum(board, &failures), retries])),
            cells: cells.collect(),
        }
    }

    fn style(&self) -> Style {
        match self.rank.0 {
            Health::Silent | Health::Failing => Style::new().fg(Color::Red),
            Health::Recovered | Health::Lossy => Style::new().fg(Color::Yellow),
            Health::Fine => Style::new(),
            Health::Unused => Style::new().dim(),
        }
    }
}

/// What is known of one gateway.
struct Source {
    name: String,
    /// It follows its boards' and clients' names, if there are several gateways.
    suffix: String,
    /// With when it came.
    status: Option<(Status, Instant)>,
    boards: Vec<BoardRow>,
    /// Why the last refresh failed.
    trouble: Option<String>,
}

impl Source {
    fn refresh(&mut self, fetched: Result<Status>) {
        self.trouble = fetched.as_ref().err().map(|error| printable(&format!("{error:#}")).into_owned());
        let Ok(status) = fetched else { return };
        self.boards = match &self.status {
            Some((before, at)) => rows(&status, &before.boards, at.elapsed().as_secs_f64(), &self.suffix),
            // Until there is a second look, rates are averages since the start.
            None => rows(&status, &[], status.uptime_seconds.max(1) as f64, &self.suffix),
        };
        self.status = Some((status, Instant::now()));
    }

    fn troubled_boards(&self) -> usize {
        self.boards.iter().filter(|board| board.rank.0 <= Health::Failing).count()
    }

    fn overview(&self) -> Vec<Line<'static>> {
        let lines = self.status.iter().flat_map(|(status, _)| status::overview(status)).map(Line::from);
        let trouble =
            self.trouble.iter().map(|trouble| Line::from(format!("These figures are old: {trouble}")).red().bold());
        lines.chain(trouble).collect()
    }

    fn one_line(&self) -> Line<'static> {
        match (&self.trouble, &self.status) {
            (Some(trouble), _) => Line::from(trouble.clone()).red().bold(),
            (None, None) => Line::from(format!("{}: no answer yet", self.name)).dim(),
            (None, Some((status, _))) => Line::from(format!(
                "{}: up {} s, {} boards, {} in trouble, {} reserved",
                self.name,
                status.uptime_seconds,
                status.boards.len(),
                self.troubled_boards(),
                status.reservations.len()
            )),
        }
    }

    fn client_rows(&self) -> impl Iterator<Item = Vec<String>> {
        let clients = self.status.iter().flat_map(|(status, _)| &status.clients);
        clients.map(|client| client_row(&format!("{}{}", client.name, self.suffix), &client.counts))
    }
}

struct View {
    sources: Vec<Source>,
    is_site: bool,
    shows_clients: bool,
    scroll: Scroll,
}

impl View {
    /// Of a site: those in trouble first, and as many as a third of the screen holds.
    fn head(&self, height: u16) -> Vec<Line<'static>> {
        if !self.is_site {
            return self.sources.iter().flat_map(Source::overview).collect();
        }
        let mut sources: Vec<_> = self.sources.iter().collect();
        sources.sort_by_key(|source| (source.trouble.is_none(), Reverse(source.troubled_boards())));
        let down = sources.iter().filter(|source| source.trouble.is_some()).count();
        let total = Line::from(format!("{} gateways, {down} not answering", sources.len()));
        [total].into_iter().chain(sources.into_iter().take(usize::from(height / 3)).map(Source::one_line)).collect()
    }

    fn draw(&mut self, frame: &mut Frame) {
        let lines = self.head(frame.area().height);
        let areas = [Constraint::Length(lines.len() as u16), Constraint::Fill(1), Constraint::Length(1)];
        let [head, body, foot] = Layout::vertical(areas).areas(frame.area());
        let (headings, rows): (&[&str], Vec<(Vec<String>, Style)>) = if self.shows_clients {
            (
                &CLIENT_COLUMNS,
                self.sources.iter().flat_map(Source::client_rows).map(|row| (row, Style::new())).collect(),
            )
        } else {
            let mut boards: Vec<_> = self.sources.iter().flat_map(|source| &source.boards).collect();
            boards.sort_by_key(|board| board.rank);
            (&BOARD_COLUMNS, boards.into_iter().map(|board| (board.cells.clone(), board.style())).collect())
        };
        let range = self.scroll.shown(rows.len(), body.height.saturating_sub(1));
        let shown = &rows[range.clone()];
        let width = |column: usize| {
            let cells = shown.iter().map(|(cells, _)| cells[column].as_str());
            cells.chain([headings[column]]).map(|cell| cell.chars().count()).max()
        };
        let widths = keys::columns_that_fit((0..headings.len()).filter_map(width), body.width);
        let table = shown
            .iter()
            .map(|(cells, style)| Row::new(cells.iter().take(widths.len()).map(|cell| printable(cell))).style(*style));
        let heading = Row::new(headings[..widths.len()].iter().copied()).reversed();
        let troubled: usize = self.sources.iter().map(Source::troubled_boards).sum();
        let footer = format!(
            "{}-{} of {}; {troubled} boards in trouble.  q: quit  tab: boards/clients  arrows: scroll",
            range.start + shown.len().min(1),
            range.end,
            rows.len()
        );
        frame.render_widget(Paragraph::new(lines), head);
        frame.render_widget(Table::new(table, widths.clone()).header(heading), body);
        frame.render_widget(Line::from(footer).dim(), foot);
    }

    /// False to quit.
    fn obey(&mut self, event: &Event) -> bool {
        let Some(key) = event.as_key_press_event() else { return true };
        if key.code == KeyCode::Tab {
            self.shows_clients = !self.shows_clients;
            self.scroll = Scroll::default();
        }
        self.scroll.obey(&key);
        !keys::is_quit(&key)
    }
}

fn rows(status: &Status, before: &[BoardStatus], seconds: f64, suffix: &str) -> Vec<BoardRow> {
    let before: HashMap<_, _> = before.iter().map(|board| (&board.uri, board)).collect();
    let row = |board: &BoardStatus| {
        let name = format!("{}{suffix}", status.board_ids.get(&board.uri).unwrap_or(&board.uri));
        BoardRow::new(&name, board, before.get(&board.uri).copied(), seconds)
    };
    status.boards.iter().map(row).collect()
}

pub fn run(arguments: &Arguments, socket: Option<&Path>) -> Result<Exit> {
    if !std::io::stdout().is_terminal() {
        return Err(bad_input("top needs a terminal; `crateway status` prints the same counters"));
    }
    let desks = arguments.gateways.desks(arguments.connections.as_deref(), socket)?;
    let is_site = arguments.gateways.may_be_several();
    let mut view = View { sources: Vec::new(), is_site, shows_clients: false, scroll: Scroll::default() };
    let (sender, fetched) = channel::bounded(desks.len());
    for (index, desk) in desks.into_iter().enumerate() {
        let name = short_name(&desk);
        let suffix = if is_site { format!(" @{name}") } else { String::new() };
        let source = view.sources.push_mut(Source { name, suffix, status: None, boards: Vec::new(), trouble: None });
        if !is_site {
            source.refresh(Ok(status_of(&desk)?));
        }
        // Each has a thread, so that one which is down holds up neither the others nor the keys.
        let (sender, interval) = (sender.clone(), arguments.interval);
        std::thread::spawn(move || {
            std::thread::sleep(if is_site { Duration::ZERO } else { interval });
            while sender.send((index, status_of(&desk))).is_ok() {
                std::thread::sleep(interval);
            }
        });
    }
    let is_stopped = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, is_stopped.clone())?;
    }
    let mut show = |mut terminal: DefaultTerminal| {
        while !is_stopped.load(Ordering::Relaxed) {
            terminal.draw(|frame| view.draw(frame))?;
            if event::poll(KEY_WAIT)? && !view.obey(&event::read()?) {
                break;
            }
            for (index, status) in fetched.try_iter().take(view.sources.len()) {
                view.sources[index].refresh(status);
            }
        }
        Ok(Exit::Success)
    };
    let result = show(keys::open_terminal()?);
    let _ = ratatui::try_restore();
    result
}
