//! Results, as JSON for programs and as tables for people.

pub mod hdr_log;
pub mod html;
mod live;
mod planned;
mod plot;
mod predicted;
mod results;
mod simulated;
mod subscribers;
mod table;
mod tcp;
mod text;
mod verdict;

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use hdrhistogram::Histogram;
use hdrhistogram::serialization::{Deserializer, Serializer, V2DeflateSerializer};
use serde::{Deserialize, Serialize};

pub use live::{Buffers, FollowerStatus, GeneratorReport, LcoreReport, LinkReport, NicDrops};
pub use planned::{Conflicting, Diagnosis, PlanReport};
pub use predicted::ModelReport;
pub use results::{Host, Mode, Results, Run};
use simulated::{Confidence, PathReport, WindowReport};
pub use subscribers::{MemberReport, Order, RuleReport, TreeReport};
pub use table::{Table, duration, percent, scaled};
use tcp::TcpReport;

use laneway_config::Config;
use laneway_packet::DropCounts;
use laneway_qos::units::Nanos;
use laneway_qos::{Class, ClassStats, DelayStats, Link};

/// The version of the JSON format. Fields may be added within one.
pub const VERSION: u32 = 1;

/// The counters and delays of a run, live or simulated, by port and class.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub version: u32,
    pub duration_ns: u64,
    pub seed: u64,
    /// Only the reasons that occurred.
    pub drops: BTreeMap<String, u64>,
    pub ports: Vec<PortReport>,
    /// The router's own packets; none in a simulation.
    #[serde(default)]
    pub generated: u64,
    #[serde(default)]
    pub delivered: u64,
    #[serde(default)]
    pub fragmented: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub buffers: Option<Buffers>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replications: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub generator: Option<GeneratorReport>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub paths: Vec<PathReport>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tcp: Vec<TcpReport>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rules: Vec<RuleReport>,
    /// Only of a live router.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lcores: Vec<LcoreReport>,
    /// Only of a running router that follows Linux's routes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub linux: Option<FollowerStatus>,
}

/// One port's part of a [`Report`]: its policy, its packet counts and its classes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PortReport {
    pub name: String,
    pub policy: Option<String>,
    pub scheduler: String,
    pub rate_bps: u64,
    pub rx_packets: u64,
    pub tx_packets: u64,
    /// These two are only of a live port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link: Option<LinkReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nic: Option<NicDrops>,
    pub classes: Vec<ClassReport>,
    #[serde(flatten)]
    pub tree: Option<TreeReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue_lengths: Option<Vec<f64>>,
}

/// One class's packets, drops and delays, at a port or along a path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClassReport {
    pub name: String,
    pub offered: u64,
    pub sent: u64,
    pub sent_bytes: u64,
    pub dropped: u64,
    pub queued: u64,
    pub offered_excess: u64,
    pub dropped_excess: u64,
    /// The `type` of its AQM, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aqm: Option<String>,
    /// The part of `dropped` that an AQM dropped early.
    #[serde(default)]
    pub aqm_dropped: u64,
    /// The part of `sent` that an AQM marked.
    #[serde(default)]
    pub marked: u64,
    pub deadline_ns: Option<u64>,
    pub deadline_missed: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_late: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_loss: Option<f64>,
    /// HdrHistogram's compressed form, in base64.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub histogram: Option<String>,
    pub delay_ns: Delays,
    #[serde(flatten)]
    pub fsb: Option<FsbEvents>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meter: Option<Colours>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean_sojourn_ns: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transit_ns: Option<Delays>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub confidence: Option<Confidence>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue_lengths: Option<Vec<f64>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub windows: Option<Vec<WindowReport>>,
}

/// How many of a class's packets its meter gave each colour.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Colours {
    pub green: u64,
    pub yellow: u64,
    pub red: u64,
}

/// A summary of delays in nanoseconds: mean, percentiles and maximum. All zero if there were none.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Delays {
    pub mean: f64,
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

/// Counts of the events that only the FSB scheduler has, for one class.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct FsbEvents {
    pub overflowed: u64,
    pub promoted: u64,
    pub reordered: u64,
    pub nominal_delay_passed: u64,
}

impl Report {
    /// With no ports yet.
    pub fn new(config: &Config, drops: &DropCounts, elapsed: Nanos) -> Self {
        let drops = drops.iter().filter(|&(_, count)| count > 0);
        Self {
            version: VERSION,
            duration_ns: elapsed.0,
            seed: config.seed.0,
            drops: drops.map(|(reason, count)| (reason.name().to_owned(), count)).collect(),
            ports: Vec::new(),
            generated: 0,
            delivered: 0,
            fragmented: 0,
            buffers: None,
            replications: None,
            generator: None,
            paths: Vec::new(),
            tcp: Vec::new(),
            rules: Vec::new(),
            lcores: Vec::new(),
            linux: None,
        }
    }

    /// `stats` holds the classes of each of its ports.
    pub fn add_histograms<'a>(&mut self, stats: impl Iterator<Item = &'a [ClassStats]>) {
        for (class, stats) in
            self.ports.iter_mut().flat_map(|port| &mut port.classes).zip(stats.flatten())
        {
            let mut bytes = Vec::new();
            let written = stats.sent() > 0
                && V2DeflateSerializer::new()
                    .serialize(&stats.delay.histogram(), &mut bytes)
                    .is_ok();
            class.histogram = written.then(|| BASE64_STANDARD.encode(bytes));
        }
    }
}

impl PortReport {
    pub fn new(config: &Config, index: usize, link: &Link, stats: &[ClassStats]) -> Self {
        let port = &config.ports[index];
        let (classes, aqm) = (config.classes.iter().zip(stats).enumerate(), config.aqm(port));
        let class = |(index, (class, stats))| ClassReport {
            aqm: aqm.of_class(index).map(|aqm| aqm.name().to_owned()),
            ..ClassReport::new(class, stats)
        };
        Self {
            name: port.name.clone(),
            policy: config.policy_name(port).map(str::to_owned),
            scheduler: config.policy(port).scheduler().to_owned(),
            rate_bps: link.rate.bits_per_second(),
            rx_packets: 0,
            tx_packets: 0,
            link: None,
            nic: None,
            tree: None,
            queue_lengths: None,
            classes: classes.map(class).collect(),
        }
    }
}

impl ClassReport {
    /// Whether its early drops and marks are worth showing.
    pub fn is_managed(&self) -> bool {
        self.aqm.is_some() || self.aqm_dropped + self.marked > 0
    }

    /// The shares of what was offered that were dropped early and that were marked, as text.
    pub fn aqm_cells(&self) -> [String; 2] {
        let offered = if self.is_managed() { self.offered } else { 0 };
        [self.aqm_dropped, self.marked].map(|count| table::share(count, offered))
    }

    pub fn decoded_histogram(&self) -> Option<Histogram<u64>> {
        let bytes = BASE64_STANDARD.decode(self.histogram.as_ref()?).ok()?;
        Deserializer::new().deserialize(&mut &bytes[..]).ok()
    }

    pub fn new(class: &Class, stats: &ClassStats) -> Self {
        let [green, yellow, red] = stats.colours;
        Self {
            name: class.name.clone(),
            offered: stats.offered,
            sent: stats.sent(),
            sent_bytes: stats.sent_bytes,
            dropped: stats.dropped,
            queued: stats.queued(),
            offered_excess: stats.offered_excess,
            dropped_excess: stats.dropped_excess,
            aqm: None,
            aqm_dropped: stats.aqm_dropped,
            marked: stats.marked,
            deadline_ns: class.deadline.map(|deadline| deadline.0),
            deadline_missed: stats.deadline_missed,
            max_late: class.max_late,
            max_loss: class.max_loss,
            histogram: None,
            delay_ns: Delays::from(&stats.delay),
            fsb: stats.events.map(|events| FsbEvents {
                overflowed: events.overflowed,
                promoted: events.promoted,
                reordered: events.reordered,
                nominal_delay_passed: events.nominal_delay_passed,
            }),
            meter: class.meter.map(|_| Colours { green, yellow, red }),
            mean_sojourn_ns: None,
            transit_ns: None,
            confidence: None,
            queue_lengths: None,
            windows: None,
        }
    }
}

impl From<&DelayStats> for Delays {
    fn from(delays: &DelayStats) -> Self {
        let [p50, p90, p99, p999] = delays.quantiles([0.5, 0.9, 0.99, 0.999]).map(|time| time.0);
        Self { mean: delays.mean(), p50, p90, p99, p999, max: delays.max().0 }
    }
}
