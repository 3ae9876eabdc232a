//! The live table of `monitor`, with a small plot of each value.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use crateway::Severity;
use crateway_plan::{Point, Reading, Sample};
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

/// A point's latest reading, and its values with the oldest first. NaN stands for one that could not be read.
type History = (Option<Reading>, VecDeque<f64>);

/// It gives the terminal back when it is dropped.
pub struct Screen {
    terminal: DefaultTerminal,
    points: Arc<[Point]>,
    has_news: bool,
    time: SystemTime,
    history: Vec<History>,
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
    pub fn open(points: Arc<[Point]>) -> Result<Screen> {
        let terminal = keys::open_terminal()?;
        Ok(Screen {
            terminal,
            history: vec![History::default(); points.len()],
            points,
            has_news: true,
            time: SystemTime::now(),
            scroll: Scroll::default(),
        })
    }

    /// They are drawn when keys are next looked for.
    pub fn add(&mut self, samples: &[Sample]) {
        for Sample { point, reading, time, .. } in samples {
            let (latest, values) = &mut self.history[*point];
            if values.len() == PERIODS_SHOWN {
                values.pop_front();
            }
            let converted = reading.raw().map(|raw| self.points[*point].meaning().convert(raw));
            values.push_back(converted.or_else(|| reading.number()?.to_f64()).unwrap_or(f64::NAN));
            *latest = Some(reading.clone());
            self.time = *time;
            self.has_news = true;
        }
    }

    /// Obeys the keys that have been pressed, and draws what has changed.
    pub fn is_told_to_quit(&mut self) -> Result<bool> {
        while event::poll(Duration::ZERO)? {
            if let Some(key) = event::read()?.as_key_press_event() {
                if keys::is_quit(&key) {
                    return Ok(true);
                }
                self.scroll.obey(&key);
            }
            self.has_news = true;
        }
        if std::mem::take(&mut self.has_news) {
            self.draw()?;
        }
        Ok(false)
    }

    fn draw(&mut self) -> Result<()> {
        let Screen { terminal, points, time, history, scroll, .. } = self;
        terminal.draw(|frame| {
            let [body, foot] = Layout::vertical([Constraint::Fill(1), Constraint::Length(1)]).areas(frame.area());
            let shown = scroll.shown(history.len(), body.height.saturating_sub(1));
            let mut widths = [5, 8, 5, 7, PERIODS_SHOWN];
            let row = |(point, (reading, values)): (&Point, &History)| {
                let converted = point.conversion().zip(reading.as_ref().and_then(Reading::raw));
                let decimal = converted.map(|(meaning, raw)| printable(&meaning.show(raw)).into_owned());
                let decimal = decimal.or_else(|| Some(reading.as_ref()?.number()?.to_string()));
                let style = match converted.map(|(meaning, raw)| meaning.severity(raw)) {
                    Some(Severity::Alarm) => Style::new().red().reversed(),
                    Some(Severity::Warning) => Style::new().yellow(),
                    _ if decimal.is_none() => Style::new().red(),
                    _ => Style::new(),
                };
                let cells = [
                    printable(point.board().name()).into(),
                    printable(point.register()).into(),
                    reading.as_ref().map(Reading::to_string).unwrap_or_default(),
                    decimal.unwrap_or_default(),
                    plot(values),
                ];
                for (width, cell) in widths.iter_mut().zip(&cells) {
                    *width = cell.chars().count().max(*width);
                }
                Row::new(cells).style(style)
            };
            let rows: Vec<_> = points.iter().zip(&*history).skip(shown.start).take(shown.len()).map(row).collect();
            let widths = keys::columns_that_fit(widths.into_iter(), body.width);
            let heading = Row::new(["BOARD", "REGISTER", "RAW", "VALUE", "HISTORY"]).reversed();
            let unread = history.iter().filter(|(_, values)| values.back().is_some_and(|value| value.is_nan())).count();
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
