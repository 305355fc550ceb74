//! The parts of a report that only a simulation has: paths, confidence intervals and time windows.

use laneway_config::Config;
use serde::{Deserialize, Serialize};

use super::{ClassReport, Delays, PortReport, Report, RuleReport, TcpReport};
use crate::sim::{
    Estimate, Lengths, PathOutcome, PortOutcome, Replicated, ReplicationSamples, Windows,
};

/// Each class's end-to-end results over a path of several ports.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PathReport {
    pub ports: Vec<String>,
    pub classes: Vec<ClassReport>,
}

/// The 95% confidence intervals of a class's figures, over a simulation's replications.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Confidence {
    pub mean_delay_ns: Option<Estimate>,
    pub p99_delay_ns: Option<Estimate>,
    pub loss: Option<Estimate>,
    pub late: Option<Estimate>,
}

/// A class's packets and delays in one window of a simulation's time.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct WindowReport {
    pub start_ns: u64,
    pub sent: u64,
    pub dropped: u64,
    pub mean_delay_ns: Option<f64>,
    pub max_delay_ns: u64,
}

impl Report {
    pub fn simulated(config: &Config, runs: &Replicated) -> Self {
        let outcome = &runs.pooled;
        let mut report = Self::new(config, &outcome.drops, outcome.elapsed);
        report.replications = Some(runs.count);
        let (of_ports, of_paths) = runs.samples.split_at(outcome.ports.len());
        report.ports =
            outcome.ports.iter().zip(of_ports).map(|(p, s)| port(config, p, s)).collect();
        for (port, outcome) in report.ports.iter_mut().zip(&outcome.ports) {
            port.add_tree(outcome.subscribers.as_ref(), report.duration_ns);
        }
        let rules =
            config.rules.iter().flat_map(|classifier| &classifier.rules).zip(&outcome.rules);
        report.rules =
            rules.map(|(rule, &packets)| RuleReport { name: rule.name.clone(), packets }).collect();
        report.paths =
            outcome.paths.iter().zip(of_paths).map(|(p, s)| path(config, p, s)).collect();
        report.tcp = outcome.tcp.iter().map(|tcp| TcpReport::new(config, tcp)).collect();
        report
    }
}

fn port(config: &Config, outcome: &PortOutcome, samples: &[ReplicationSamples]) -> PortReport {
    let mut report = PortReport::new(config, outcome.port, &outcome.link, &outcome.classes);
    report.rx_packets = report.classes.iter().map(|class| class.offered).sum();
    report.tx_packets = report.classes.iter().map(|class| class.sent).sum();
    report.queue_lengths = outcome.lengths.last().map(Lengths::shares);
    for (index, class) in report.classes.iter_mut().enumerate() {
        class.mean_sojourn_ns = Some(outcome.sojourns[index] as f64 / class.sent.max(1) as f64);
        class.queue_lengths = outcome.lengths.get(index).map(Lengths::shares);
        class.add_series(index, &samples[index], outcome.windows.as_ref());
    }
    report
}

fn path(config: &Config, outcome: &PathOutcome, samples: &[ReplicationSamples]) -> PathReport {
    let class = |index: usize| {
        let mut class = ClassReport::new(&config.classes[index], &outcome.classes[index]);
        class.deadline_ns =
            class.deadline_ns.map(|each| each.saturating_mul(outcome.ports.len() as u64));
        class.meter = None;
        class.transit_ns = Some(Delays::from(&outcome.transits[index]));
        class.add_series(index, &samples[index], outcome.windows.as_ref());
        class
    };
    PathReport {
        ports: outcome.ports.iter().map(|&port| config.ports[port].name.clone()).collect(),
        classes: (0..config.classes.len()).map(class).collect(),
    }
}

impl ClassReport {
    /// For the class of this index.
    pub fn add_series(
        &mut self,
        index: usize,
        spread: &ReplicationSamples,
        windows: Option<&Windows>,
    ) {
        self.confidence = Estimate::of(&spread.loss).map(|loss| Confidence {
            mean_delay_ns: Estimate::of(&spread.mean_delay),
            p99_delay_ns: Estimate::of(&spread.p99_delay),
            loss: Some(loss),
            late: Estimate::of(&spread.late),
        });
        self.windows = windows.map(|windows| {
            (0..)
                .zip(&windows.classes[index])
                .map(|(number, window)| WindowReport {
                    start_ns: windows.start.0 + number * windows.width.0,
                    sent: window.sent,
                    dropped: window.dropped,
                    mean_delay_ns: window.mean(),
                    max_delay_ns: window.max.0,
                })
                .collect()
        });
    }
}
