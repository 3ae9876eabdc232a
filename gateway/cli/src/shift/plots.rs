//! The live table of `monitor`, with a small plot of each value.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use crateway::{Meaning, Severity};
use crateway_plan::{Reading, Snapshot};
use crateway_text::printable;
use num_traits::ToPrimitive;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Row, Table};

use crate::keys::{self, Scroll};

const PERIODS_SHOWN: usize = 40;
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// It gives the terminal back when it is dropped.
pub struct Screen {
    terminal: DefaultTerminal,
    latest: Arc<Snapshot>,
    time: SystemTime,
    /// For each reading, the oldest first. NaN stands for one that could not be read.
    history: Vec<VecDeque<f64>>,
    scroll: Scroll,
}

/// From the least value to the greatest, with a gap where there is none.
fn plot(values: &VecDeque<f64>) -> String {
    let least = values.iter().copied().fold(f64::INFINITY, f64::min);
    let range = values.iter().copied().fold(least, f64::max) - least;
    let bar = |value: &f64| {
        if !(value.is_finite() && range.is_finite()) {
            ' '
        } else {
            BARS[((value - least) / range.max(f64::MIN_POSITIVE) * (BARS.len() - 1) as f64).round() as usize]
        }
    };
    values.iter().map(bar).collect()
}

impl Screen {
    pub fn open() -> Result<Screen> {
        let terminal = keys::open_terminal()?;
        Ok(Screen {
            terminal,
            latest: Arc::default(),
            time: SystemTime::now(),
            history: Vec::new(),
            scroll: Scroll::default(),
        })
    }

    pub fn show(&mut self, time: SystemTime, snapshot: Arc<Snapshot>) -> Result<()> {
        self.history.resize(snapshot.readings().count(), VecDeque::new());
        for (values, (.., reading, meaning)) in self.history.iter_mut().zip(snapshot.readings_with_meanings()) {
            if values.len() == PERIODS_SHOWN {
                values.pop_front();
            }
            let converted = meaning.zip(reading.raw()).map(|(meaning, raw)| meaning.convert(raw));
            values.push_back(converted.or_else(|| reading.number()?.to_f64()).unwrap_or(f64::NAN));
        }
        self.latest = snapshot;
        self.time = time;
        self.draw()
    }

    /// Waits this long for a key, and obeys it.
    pub fn is_told_to_quit(&mut self, patience: Duration) -> Result<bool> {
        if !event::poll(patience)? {
            return Ok(false);
        }
        let key = event::read()?.as_key_press_event();
        if let Some(key) = &key {
            self.scroll.obey(key);
        }
        self.draw().map(|()| key.as_ref().is_some_and(keys::is_quit))
    }

    fn draw(&mut self) -> Result<()> {
        let Screen { terminal, latest, time, history, scroll } = self;
        terminal.draw(|frame| {
            let [body, foot] = Layout::vertical([Constraint::Fill(1), Constraint::Length(1)]).areas(frame.area());
            let shown = scroll.shown(history.len(), body.height.saturating_sub(1));
            let mut widths = [5, 8, 5, 7, PERIODS_SHOWN];
            let row = |((board, register, reading, meaning), values): ((&str, &str, &Reading, Option<&Meaning>), _)| {
                let converted = meaning.zip(reading.raw());
                let decimal = converted.map(|(meaning, raw)| printable(&meaning.show(raw)).into_owned());
                let decimal = decimal.or_else(|| Some(reading.number()?.to_string()));
                let style = match converted.map(|(meaning, raw)| meaning.severity(raw)) {
                    Some(Severity::Alarm) => Style::new().red().reversed(),
                    Some(Severity::Warning) => Style::new().yellow(),
                    _ if decimal.is_none() => Style::new().red(),
                    _ => Style::new(),
                };
                let cells = [
                    printable(board).into(),
                    printable(register).into(),
                    reading.to_string(),
                    decimal.unwrap_or_default(),
                    plot(values),
                ];
                for (width, cell) in widths.iter_mut().zip(&cells) {
                    *width = cell.chars().count().max(*width);
                }
                Row::new(cells).style(style)
            };
            let rows: Vec<_> =
                latest.readings_with_meanings().zip(&*history).skip(shown.start).take(shown.len()).map(row).collect();
            let widths = keys::columns_that_fit(widths.into_iter(), body.width);
            let heading = Row::new(["BOARD", "REGISTER", "RAW", "VALUE", "HISTORY"]).reversed();
            let unread = history.iter().filter(|values| values.back().is_some_and(|value| value.is_nan())).count();
            let time = humantime::format_rfc3339_seconds(*time);
            let footer = format!(
                "{}-{} of {} at {time}; {unread} unread.  q: quit  arrows: scroll",
                shown.start + 1,
                shown.end,
                history.len()
            );
            frame.render_widget(Table::new(rows, widths).header(heading), body);
            frame.render_widget(Line::from(footer).dim(), foot);
        })?;
        Ok(())
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = ratatui::try_restore();
    }
}

#[test]
fn a_plot_has_a_gap_where_nothing_was_read() {
    assert_eq!(plot(&[10.0, f64::NAN, 17.0, 11.0].into()), "▁ █▂");
    assert_eq!(plot(&[f64::NAN, 5.0].into()), " ▁");
}
