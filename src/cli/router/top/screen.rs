//! Drawing the screen of `laneway top`.

use std::collections::{HashMap, VecDeque};

use laneway_lab::report::{
    ClassReport, LcoreReport, PortReport, Report, duration, percent, scaled,
};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::text::{Line, Span};
use ratatui::widgets::Paragraph;

use super::subscribers::SubscriberPage;

const HISTORIES: [&str; 4] = ["p99", "rate", "queue", "loss"];
const REMEMBERED: usize = 240;
const NAME_WIDTH: usize = 12;
/// The name and the six figures.
const FIGURES_WIDTH: usize = NAME_WIDTH + 2 + 6 * 8 + 2;

/// The state of `top`'s display: the latest report, each class's history, and what is in view.
pub(super) struct Screen {
    report: Report,
    /// By port and class, oldest first.
    histories: HashMap<(String, String), VecDeque<[f64; 4]>>,
    shown: usize,
    first_line: usize,
    /// Set while it is shown in place of the classes.
    subscribers: Option<SubscriberPage>,
}

impl Screen {
    pub fn new(report: Report) -> Self {
        let mut screen = Self {
            report: report.clone(),
            histories: HashMap::new(),
            shown: 0,
            first_line: 0,
            subscribers: None,
        };
        screen.update(report);
        screen
    }

    pub fn update(&mut self, report: Report) {
        self.report = report;
        for port in &self.report.ports {
            for class in &port.classes {
                let figures = [
                    class.delay_ns.p99 as f64,
                    self.bits_per_second(class),
                    class.queued as f64,
                    loss(class),
                ];
                let history =
                    self.histories.entry((port.name.clone(), class.name.clone())).or_default();
                history.push_back(figures);
                history.drain(..history.len().saturating_sub(REMEMBERED));
            }
        }
    }

    /// Returns whether the key was for the subscribers' page.
    pub fn press(&mut self, key: KeyCode) -> bool {
        if self.subscribers.as_mut().is_some_and(|page| page.press(key)) {
            self.first_line = 0;
        } else if key == KeyCode::Char('u') && self.has_subscribers() {
            (self.subscribers, self.first_line) =
                (self.subscribers.is_none().then(SubscriberPage::new), 0);
        } else {
            return false;
        }
        true
    }

    fn has_subscribers(&self) -> bool {
        self.report.ports.iter().any(|port| port.tree.is_some())
    }

    pub fn next_history(&mut self) {
        self.shown = (self.shown + 1) % HISTORIES.len();
    }

    pub fn scroll(&mut self, by: isize) {
        self.first_line = self.first_line.saturating_add_signed(by);
    }

    fn per_second(&self, count: u64) -> f64 {
        count as f64 * 1e9 / self.report.duration_ns.max(1) as f64
    }

    fn bits_per_second(&self, class: &ClassReport) -> f64 {
        8.0 * self.per_second(class.sent_bytes)
    }

    pub fn draw(&mut self, frame: &mut Frame) {
        let [head, body, busy, drops, keys] =
            frame.area().layout(&Layout::vertical([1, 0, 1, 1, 1].map(|rows| match rows {
                0 => Constraint::Fill(1),
                rows => Constraint::Length(rows),
            })));
        let lcores = LcoreReport::line(&self.report.lcores).unwrap_or_default();
        frame.render_widget(Line::from(lcores), busy);
        if let Some(page) = &self.subscribers {
            let (width, rows) = (usize::from(body.width), usize::from(body.height));
            let (lines, all) = page.lines(&self.report, width, self.first_line, rows);
            self.first_line = self.first_line.min(all.saturating_sub(rows));
            frame.render_widget(Line::from(SubscriberPage::header(width)).reversed(), head);
            frame.render_widget(Paragraph::new(lines), body);
            return frame.render_widget(Line::from(page.keys()).dim(), keys);
        }
        let header =
            columns("  class", ["bit/s", "queue", "loss", "late", "p50", "p99"].map(str::to_owned));
        frame.render_widget(
            Line::from(format!("{header}{} history", HISTORIES[self.shown])).reversed(),
            head,
        );

        // Ports with a policy first: those are the ones being watched.
        let mut ports: Vec<&PortReport> = self.report.ports.iter().collect();
        ports.sort_by_key(|port| port.policy.is_none());
        let room = usize::from(body.width).saturating_sub(FIGURES_WIDTH);
        let lines: Vec<Line> =
            ports.into_iter().flat_map(|port| self.port_lines(port, room)).collect();
        let hidden = lines.len().saturating_sub(body.height.into());
        self.first_line = self.first_line.min(hidden);
        frame.render_widget(Paragraph::new(lines).scroll((self.first_line as u16, 0)), body);

        let missed = self.report.ports.iter().filter_map(|port| port.nic).map(|nic| nic.missed);
        let missed = Some(("missed", missed.sum())).filter(|&(_, count)| count > 0);
        let dropped = self.report.drops.iter().map(|(reason, &count)| (&**reason, count));
        let rate = |(reason, count)| format!("{reason} {}", scaled(self.per_second(count)));
        let reasons = Vec::from_iter(missed.into_iter().chain(dropped).map(rate));
        let reasons = if reasons.is_empty() { "none".to_owned() } else { reasons.join(", ") };
        frame.render_widget(Line::from(format!("drops/s: {reasons}")), drops);
        let more =
            if hidden > 0 { format!("   up/down scroll ({hidden} more)") } else { String::new() };
        let subscribers = if self.has_subscribers() { "   u subscribers" } else { "" };
        frame.render_widget(
            Line::from(format!("q quit   tab other history{subscribers}{more}")).dim(),
            keys,
        );
    }

    fn port_lines(&self, port: &PortReport, room: usize) -> Vec<Line<'static>> {
        let [rate, received, sent] = [
            port.rate_bps as f64,
            self.per_second(port.rx_packets),
            self.per_second(port.tx_packets),
        ]
        .map(scaled);
        let policy = port.policy.as_ref().unwrap_or(&port.scheduler);
        let title =
            format!("{}: {policy} at {rate}bit/s, {received} packets/s in, {sent} out", port.name);
        let class_line = |class: &ClassReport| {
            let history = &self.histories[&(port.name.clone(), class.name.clone())];
            let recent = Vec::from_iter(
                history
                    .iter()
                    .skip(history.len().saturating_sub(room))
                    .map(|figures| figures[self.shown]),
            );
            let timed = class.deadline_ns.is_some() && class.sent > 0;
            let delay =
                |nanos: u64| if class.sent > 0 { duration(nanos as f64) } else { "-".to_owned() };
            let figures = [
                scaled(self.bits_per_second(class)),
                class.queued.to_string(),
                percent(loss(class)),
                if timed {
                    percent(class.deadline_missed as f64 / class.sent as f64)
                } else {
                    "-".to_owned()
                },
                delay(class.delay_ns.p50),
                delay(class.delay_ns.p99),
            ];
            let line = Line::from(vec![
                Span::from(columns(&format!("  {}", class.name), figures)),
                sparkline(&recent).cyan(),
            ]);
            if class.deadline_missed > 0 { line.yellow() } else { line }
        };
        // A port with no policy shows only the classes that it has carried lately.
        let active = |class: &&ClassReport| {
            port.policy.is_some()
                || self.histories[&(port.name.clone(), class.name.clone())]
                    .iter()
                    .any(|figures| figures[1] > 0.0)
        };
        std::iter::once(Line::from(title).bold())
            .chain(
                port.classes
                    .iter()
                    .filter(active)
                    .flat_map(|class| std::iter::once(class_line(class)).chain(aqm_line(class))),
            )
            .collect()
    }
}

/// A line of its own, since more columns would leave a narrow terminal no room for the history.
fn aqm_line(class: &ClassReport) -> Option<Line<'static>> {
    let (aqm, [early, marked]) = (class.aqm.as_ref()?, class.aqm_cells());
    Some(Line::from(format!("    {aqm}: {early} dropped early, {marked} marked")).dim())
}

fn columns(name: &str, figures: [String; 6]) -> String {
    let mut name = name.to_owned();
    while Span::from(name.as_str()).width() > NAME_WIDTH + 2 {
        name.pop();
    }
    let padding = " ".repeat(NAME_WIDTH + 2 - Span::from(name.as_str()).width());
    format!("{name}{padding}{}  ", String::from_iter(figures.map(|figure| format!("{figure:>8}"))))
}

fn loss(class: &ClassReport) -> f64 {
    (class.dropped as f64 / class.offered.max(1) as f64).min(1.0)
}

/// Scaled to its own highest value.
fn sparkline(values: &[f64]) -> String {
    let highest = values.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let bars =
        [' ', '\u{2581}', '\u{2582}', '\u{2583}', '\u{2584}', '\u{2585}', '\u{2586}', '\u{2587}'];
    values.iter().map(|value| bars[((value / highest * 7.0).ceil() as usize).min(7)]).collect()
}
