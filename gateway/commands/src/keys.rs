//! What the live tables share: keys, scrolling, and the width of the terminal.

use std::ops::Range;
use std::sync::Arc;

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

/// SIGHUP then ends the process at once, since waiting for a key from a terminal that is gone spins for ever.
pub fn open_terminal() -> std::io::Result<ratatui::DefaultTerminal> {
    signal_hook::flag::register_conditional_shutdown(signal_hook::consts::SIGHUP, 0, Arc::new(true.into()))?;
    ratatui::try_init()
}

pub fn is_quit(key: &KeyEvent) -> bool {
    let is_control_c = key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL);
    is_control_c || matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
}

#[derive(Default)]
pub struct Scroll {
    first_row: usize,
    page: usize,
}

impl Scroll {
    pub fn obey(&mut self, key: &KeyEvent) {
        self.first_row = match key.code {
            KeyCode::Up => self.first_row.saturating_sub(1),
            KeyCode::Down => self.first_row + 1,
            KeyCode::PageUp => self.first_row.saturating_sub(self.page),
            KeyCode::PageDown => self.first_row + self.page,
            KeyCode::Home => 0,
            KeyCode::End => usize::MAX / 2,
            _ => self.first_row,
        };
    }

    /// Those of so many rows that fit on so many lines.
    pub fn shown(&mut self, rows: usize, lines: u16) -> Range<usize> {
        self.page = usize::from(lines).max(1);
        self.first_row = self.first_row.min(rows.saturating_sub(self.page));
        self.first_row..rows.min(self.first_row + self.page)
    }
}

/// A column that does not fit is left out whole, since half a number would mislead.
pub fn columns_that_fit(widths: impl Iterator<Item = usize>, room: u16) -> Vec<u16> {
    let mut used = 0;
    let fits = |width: &usize| {
        used += width + 1;
        used <= usize::from(room) + 1
    };
    widths.take_while(fits).map(|width| width as u16).collect()
}
