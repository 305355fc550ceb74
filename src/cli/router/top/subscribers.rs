//! The subscribers' page of `laneway top`.

use clap::ValueEnum;
use laneway_lab::report::{MemberReport, Order, Report};
use ratatui::crossterm::event::KeyCode;
use ratatui::style::Stylize;
use ratatui::text::{Line, Span};

const COLUMN_WIDTH: usize = 8;

/// How the subscribers are sorted and searched.
pub(super) struct SubscriberPage {
    order: Order,
    search: String,
    is_typing: bool,
}

impl SubscriberPage {
    pub fn new() -> Self {
        Self { order: Order::Rate, search: String::new(), is_typing: false }
    }

    /// Returns whether the key was for this page.
    pub fn press(&mut self, key: KeyCode) -> bool {
        match (self.is_typing, key) {
            (true, KeyCode::Char(letter)) => self.search.push(letter),
            (true, KeyCode::Backspace) => drop(self.search.pop()),
            (true, KeyCode::Enter) => self.is_typing = false,
            (true, KeyCode::Esc) => (self.is_typing, self.search) = (false, String::new()),
            (false, KeyCode::Char('/')) => (self.is_typing, self.search) = (true, String::new()),
            (_, KeyCode::Tab) | (false, KeyCode::Char('s')) => {
                let orders = Order::value_variants();
                self.order = orders[(self.order as usize + 1) % orders.len()];
            }
            _ => return false,
        }
        true
    }

    pub fn header(width: usize) -> String {
        row("subscriber", MemberReport::COLUMNS.map(str::to_owned), width)
    }

    /// Up to `rows` lines from `first` on, and how many there are in all.
    pub fn lines(
        &self,
        report: &Report,
        width: usize,
        first: usize,
        rows: usize,
    ) -> (Vec<Line<'static>>, usize) {
        let mut all = Vec::new();
        for (port, tree) in report.ports.iter().filter_map(|port| Some((port, port.tree.as_ref()?)))
        {
            let found = tree.select(self.order, &self.search);
            all.push(Err(format!(
                "{}: {} of {} with traffic",
                port.name,
                found.len(),
                tree.subscribers.len()
            )));
            all.extend(found.into_iter().map(Ok));
        }
        let line = |item: &Result<&MemberReport, String>| match item {
            Ok(own) => Line::from(row(&own.title(), own.cells(), width)),
            Err(title) => Line::from(title.clone()).bold(),
        };
        let first = first.min(all.len().saturating_sub(rows));
        (all.iter().skip(first).take(rows).map(line).collect(), all.len())
    }

    pub fn keys(&self) -> String {
        let (order, search) = (format!("{:?}", self.order).to_lowercase(), &self.search);
        match self.is_typing {
            true => format!("search: {search}_   enter keep   esc clear"),
            false => format!("q quit   u classes   tab sort ({order})   / search {search}"),
        }
    }
}

fn row(name: &str, figures: [String; 7], width: usize) -> String {
    let (room, mut name) =
        (width.saturating_sub(7 * COLUMN_WIDTH).clamp(10, 48), format!("  {name}"));
    while Span::from(name.as_str()).width() > room {
        name.pop();
    }
    let padding = " ".repeat(room - Span::from(name.as_str()).width());
    format!(
        "{name}{padding}{}",
        String::from_iter(figures.map(|figure| format!("{figure:>COLUMN_WIDTH$}")))
    )
}
