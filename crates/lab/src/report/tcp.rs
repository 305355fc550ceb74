//! What a simulation's TCP senders achieved.

use laneway_config::Config;
use serde::{Deserialize, Serialize};

use super::{Delays, Table, duration};
use crate::sim::TcpOutcome;

/// The connections of one `arrivals: tcp` entry, taken together.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TcpReport {
    /// Its index in the configuration's `traffic`.
    pub entry: usize,
    pub class: String,
    pub congestion: String,
    pub sources: u32,
    /// The data that was acknowledged, without headers.
    pub goodput_bps: f64,
    pub rtt_ns: Delays,
    pub lost: u64,
    pub marked: u64,
    pub timeouts: u64,
}

impl TcpReport {
    /// The titles of [`cells`](Self::cells).
    pub const COLUMNS: [&str; 8] =
        ["TCP entry", "class", "goodput", "mean RTT", "p99 RTT", "lost", "marked", "timeouts"];

    pub fn new(config: &Config, outcome: &TcpOutcome) -> Self {
        let entry = &config.traffic[outcome.entry];
        Self {
            entry: outcome.entry,
            class: config.classes[config.classes.classify(entry.dscp)].name.clone(),
            congestion: entry.tcp.map_or("", |tcp| tcp.congestion.name()).to_owned(),
            sources: entry.sources,
            goodput_bps: outcome.goodput_bps(),
            rtt_ns: Delays::from(&outcome.rtt),
            lost: outcome.lost,
            marked: outcome.marked,
            timeouts: outcome.timeouts,
        }
    }

    pub fn cells(&self) -> [String; 8] {
        let time = |nanos: f64| if self.rtt_ns.max == 0 { "-".to_owned() } else { duration(nanos) };
        [
            format!("{}: {} x {}", self.entry, self.sources, self.congestion),
            self.class.clone(),
            rate(self.goodput_bps),
            time(self.rtt_ns.mean),
            time(self.rtt_ns.p99 as f64),
            self.lost.to_string(),
            self.marked.to_string(),
            self.timeouts.to_string(),
        ]
    }

    /// A row for each of `entries`; `None` if there are none.
    pub fn table(entries: &[Self]) -> Option<Table> {
        let mut table = Table::new(&Self::COLUMNS, 2);
        entries.iter().for_each(|entry| table.row(entry.cells()));
        (!entries.is_empty()).then_some(table)
    }
}

/// Bits a second, to three significant digits.
pub(super) fn rate(bps: f64) -> String {
    let units = [(1e9, "Gbit"), (1e6, "Mbit"), (1e3, "kbit")];
    let (scale, unit) = units.into_iter().find(|(scale, _)| bps >= *scale).unwrap_or((1.0, "bit"));
    let decimals = [100.0, 10.0].iter().filter(|&&bound| bps / scale < bound).count();
    format!("{:.decimals$}{unit}", bps / scale)
}
