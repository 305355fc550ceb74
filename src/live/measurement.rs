//! The report of `laneway gen`: what it measured of another device.

use std::fmt;

use laneway_config::Config;
use laneway_lab::report::{Delays, GeneratorReport, Table, VERSION, duration, percent};
use laneway_qos::units::Nanos;
use laneway_qos::{DelayStats, Dscp};
use serde::Serialize;

use crate::router::TrialResult;
use crate::tester::{GeneratorStats, ProbeStats};

/// The result of one trial of another device, at one offered rate.
#[derive(Clone, Debug, Serialize)]
pub struct Measurement {
    version: u32,
    pub duration_ns: u64,
    /// As planned, in wire size.
    pub offered_bps: f64,
    pub loss: f64,
    pub spoiled: Vec<String>,
    generator: GeneratorReport,
    pub classes: Vec<MeasuredClass>,
    /// The tester itself failed to send what was planned.
    #[serde(skip)]
    fell_short: bool,
}

/// One class's loss, reordering and one-way delay in a [`Measurement`].
#[derive(Clone, Debug, Serialize)]
pub struct MeasuredClass {
    pub name: String,
    sent: u64,
    received: u64,
    received_bytes: u64,
    lost: u64,
    reordered: u64,
    delay_ns: Delays,
    #[serde(skip)]
    pub latency: DelayStats,
}

impl Measurement {
    pub fn new(
        config: &Config,
        result: &TrialResult,
        length: Nanos,
        offered_bps: f64,
        spoiled: Vec<String>,
    ) -> Self {
        let class = |(index, received): (usize, &ProbeStats)| {
            let own = (0..64)
                .filter_map(Dscp::new)
                .filter(|&dscp| config.classes.classify(dscp) == index);
            let sent: u64 =
                own.map(|dscp| result.generated_traffic.by_dscp[usize::from(dscp.value())]).sum();
            MeasuredClass {
                name: config.classes[index].name.clone(),
                sent,
                received: received.latency.count(),
                received_bytes: received.bytes,
                lost: sent.saturating_sub(received.latency.count()),
                reordered: received.reordered,
                delay_ns: Delays::from(&received.latency),
                latency: received.latency.clone(),
            }
        };
        let classes = Vec::from_iter(result.received.iter().enumerate().map(class));
        let loss = classes.iter().map(|class| class.lost).sum::<u64>() as f64
            / result.generated_traffic.lateness.count().max(1) as f64;
        let generator = GeneratorStats::report(std::slice::from_ref(&result.generated_traffic));
        Self {
            version: VERSION,
            duration_ns: length.0,
            offered_bps,
            loss,
            spoiled,
            generator,
            classes,
            fell_short: !result.generated_traffic.complete,
        }
    }

    pub fn passes(&self, tolerated: f64) -> bool {
        self.loss <= tolerated && !self.fell_short
    }

    pub fn headline(&self) -> String {
        format!(
            "{:.3} Mbit/s for {}: loss {}",
            self.offered_bps / 1e6,
            Nanos(self.duration_ns),
            percent(self.loss)
        )
    }
}

impl fmt::Display for Measurement {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut table = Table::new(
            &["class", "sent", "lost", "reordered", "mean", "p50", "p99", "p99.9", "max"],
            1,
        );
        for class in &self.classes {
            let counts = [class.sent, class.lost, class.reordered].map(|count| count.to_string());
            table.row(
                std::iter::once(class.name.clone())
                    .chain(counts)
                    .chain(class.delay_ns.cells(class.received)),
            );
        }
        write!(f, "{}, one-way delay\n{table}", self.headline())?;
        writeln!(
            f,
            "the generator ran up to {} late",
            duration(self.generator.late_ns.max as f64)
        )?;
        self.spoiled.iter().try_for_each(|reason| writeln!(f, "SPOILED: {reason}"))
    }
}

/// The result of `gen --search`: the highest rate whose loss was within `max_loss`, and each trial.
#[derive(Serialize)]
pub struct RateSearch {
    version: u32,
    max_loss: f64,
    /// `None` if every rate lost too much.
    pub highest_bps: Option<f64>,
    pub trials: Vec<Measurement>,
}

impl RateSearch {
    pub fn new(trials: Vec<Measurement>, max_loss: f64) -> Self {
        let highest_bps = trials
            .iter()
            .filter(|trial| trial.passes(max_loss))
            .map(|trial| trial.offered_bps)
            .reduce(f64::max);
        Self { version: VERSION, max_loss, highest_bps, trials }
    }

    pub fn best(&self) -> Option<&Measurement> {
        self.trials.iter().find(|trial| Some(trial.offered_bps) == self.highest_bps)
    }
}

impl fmt::Display for RateSearch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Some(best) = self.best() else {
            return writeln!(
                f,
                "Every rate that was tried lost more than {}.",
                percent(self.max_loss)
            );
        };
        writeln!(
            f,
            "{best}The highest rate with a loss of at most {} is {:.3} Mbit/s.",
            percent(self.max_loss),
            best.offered_bps / 1e6
        )?;
        let next = self
            .trials
            .iter()
            .filter(|trial| trial.offered_bps > best.offered_bps)
            .min_by(|a, b| a.offered_bps.total_cmp(&b.offered_bps));
        match next {
            None => writeln!(f, "That is the highest tried; raise the port's `rate` to go on."),
            Some(next) if !next.spoiled.is_empty() => writeln!(
                f,
                "The limit may be the tester's own: at the next rate {}.",
                next.spoiled[0]
            ),
            Some(_) => Ok(()),
        }
    }
}
