//! Reaching a verdict on one policy under drawn traffic, by simulating until it is clear.
//!
//! A rare overlap of slow bursts can make every packet late, so to rule one out takes a very long run.
//! Two things spare that: a worst-case bound, and meeting the target with every source at its peak.

mod runs;
#[cfg(test)]
mod tests;
mod time_scales;

use std::time::{Duration, Instant};

use runs::Runs;
pub use time_scales::TimeScales;

use super::{Budget, Proofs};
use crate::report::duration;
use crate::sim::{self, Replicated};
use crate::traffic::{SizeRange, TrafficMix};
use crate::verdict::{Finding, Judgement, Risk, Target, Verdict};
use laneway_config::Config;
use laneway_qos::random::Seed;
use laneway_qos::settings;

/// No budget of more seconds than this is suggested.
const LONGEST_WAIT: f64 = 86_400.0;

/// The test of one policy against its targets: the runs so far, and the verdict that they give.
pub struct Confirmation {
    pub judgement: Judgement,
    port: usize,
    runs: Runs,
    peak: PeakRuns,
    proofs: Proofs,
    /// How many policies are being tried for the one place.
    rivals: usize,
    /// The real time that it has taken.
    busy: Duration,
}

/// The state of the worst-case runs, in which every source sends at its peak rate.
enum PeakRuns {
    Useless,
    Ready(Box<Config>, TrafficMix, Seed),
    Begun(Box<Runs>),
}

impl Confirmation {
    /// Takes a first look. `sizes` gives the range that each traffic entry's are clamped to.
    pub fn new(
        config: &Config,
        port: usize,
        sizes: impl Fn(usize) -> SizeRange,
        seed: Seed,
        rivals: usize,
        budget: &Budget,
    ) -> settings::Result<Self> {
        let start = Instant::now();
        let runs =
            Runs::new(config.clone(), port, sim::mix(config, port, &sizes)?, seed.part(0), budget)?;
        let peak = match time_scales::at_peak(config, port) {
            Some(config) => {
                let mix = sim::mix(&config, port, &sizes)?;
                PeakRuns::Ready(Box::new(config), mix, seed.part(1))
            }
            None => PeakRuns::Useless,
        };
        let clamped = (0..).zip(&config.traffic).any(|(n, entry)| entry.size.exceeds(&sizes(n)));
        let proofs = if clamped { Proofs::default() } else { Proofs::of_traffic(config, port)? };
        let judgement = Judgement::new(Vec::new(), runs.evidence());
        let mut new = Self { judgement, port, runs, peak, proofs, rivals, busy: start.elapsed() };
        new.judge();
        Ok(new)
    }

    pub fn outcomes(&self) -> &Replicated {
        self.runs.outcomes()
    }

    pub fn time_scales(&self) -> &TimeScales {
        &self.runs.scales
    }

    /// The packets that it has simulated.
    pub fn work(&self) -> u64 {
        self.runs.work() + if let PeakRuns::Begun(peak) = &self.peak { peak.work() } else { 0 }
    }

    /// Gathers about two fifths more evidence on the targets that are open, and looks again.
    pub fn advance(mut self, budget: &Budget) -> settings::Result<Self> {
        let (start, risk, open) = (Instant::now(), self.risk(), self.open());
        let hopeful = |peak: &Runs| {
            let is_hopeful = |target: &&Target| {
                let reading = peak.read(target, risk);
                reading.count.share() <= target.most && reading.limits.high > target.threshold()
            };
            Vec::from_iter(open.iter().filter(is_hopeful).copied())
        };
        self.peak = match self.peak {
            PeakRuns::Ready(config, mix, seed) => {
                PeakRuns::Begun(Box::new(Runs::new(*config, self.port, mix, seed, budget)?))
            }
            PeakRuns::Begun(peak)
                if peak.work() <= self.runs.work() && !hopeful(&peak).is_empty() =>
            {
                let hopeful = hopeful(&peak);
                PeakRuns::Begun(Box::new(peak.extend(&hopeful, risk, budget)?))
            }
            peak => {
                self.runs = self.runs.extend(&open, risk, budget)?;
                peak
            }
        };
        self.judge();
        self.busy += start.elapsed();
        Ok(self)
    }

    fn risk(&self) -> Risk {
        Risk::many_looks(self.runs.targets().len()).among(self.rivals)
    }

    fn open(&self) -> Vec<Target> {
        let all = self.runs.targets().into_iter().zip(&self.judgement.targets);
        all.filter(|(_, finding)| finding.is_open()).map(|(target, _)| target).collect()
    }

    fn judge(&mut self) {
        let findings = self.runs.targets().iter().map(|target| self.find(target)).collect();
        self.judgement = Judgement::new(findings, self.runs.evidence());
    }

    fn find(&self, target: &Target) -> Finding {
        let (risk, class) = (self.risk(), &self.runs.config().classes[target.class].name);
        let runs::TargetEstimate { count, mut limits, .. } = self.runs.read(target, risk);
        if let PeakRuns::Begun(peak) = &self.peak {
            // No burst that the runs have not met can do worse than the peak does.
            let at_peak = peak.read(target, risk).limits.high;
            limits.high = limits.high.min(at_peak.max(count.limits(1.0, risk).high));
        }
        let mut finding = Finding::new(class, target, &count, limits);
        self.proofs.apply(target, &mut finding);
        // A verdict stands while other targets are worked on, unless later runs speak against it.
        let stands = |earlier: &&Finding| {
            finding.is_open()
                && !earlier.is_open()
                && (earlier.verdict == Verdict::Missed || finding.is_within())
        };
        self.judgement.find(class, target.kind).filter(stands).cloned().unwrap_or(finding)
    }

    /// The judgement, with what would settle it. So many `sharers` would divide a further budget.
    pub fn conclusion(&self, budget: &Budget, sharers: usize) -> Judgement {
        let (risk, open) = (self.risk(), self.open());
        let work = |target| self.runs.work_to_settle(target, risk).unwrap_or(f64::INFINITY);
        let findings = self.judgement.open().zip(&open);
        let over = findings.filter(|(finding, _)| !finding.is_within()).map(|(_, own)| work(own));
        // One target that is shown to be missed settles the verdict, but to be met all must be.
        let work = over.reduce(f64::min).or_else(|| open.iter().map(work).reduce(f64::max));
        let advice = |work: f64| {
            // Half as much again, since the estimate is itself rough.
            let own = 1.5 * work * self.busy.as_secs_f64() / self.work() as f64;
            let seconds = budget.spent().as_secs_f64() + (own * sharers as f64).max(1.0);
            let cause = self.cause_of_doubt();
            match seconds {
                ..=90.0 => format!("{cause}; --budget {}s should settle it", seconds.ceil()),
                ..=5400.0 => {
                    format!("{cause}; --budget {}min should settle it", (seconds / 60.0).ceil())
                }
                ..=LONGEST_WAIT => {
                    format!("{cause}; --budget {}h should settle it", (seconds / 3600.0).ceil())
                }
                _ => format!(
                    "{cause}, and would take over a day to settle; loosen the target, or give the \
                     classes meters so that it can be proved"
                ),
            }
        };
        Judgement { to_settle: work.map(advice), ..self.judgement.clone() }
    }

    fn cause_of_doubt(&self) -> String {
        let evidence = self.judgement.evidence;
        let is_near = |finding: &Finding| finding.low > finding.most / 2.0;
        if self.judgement.open().all(is_near) {
            return "The share is too near its target to tell".to_owned();
        }
        let seen = duration(evidence.duration_ns as f64);
        match evidence.burst_ns {
            0 if self
                .open()
                .iter()
                .any(|own| self.runs.read(own, self.risk()).wanted.is_some()) =>
            {
                format!(
                    "The queues have not settled in runs of {}",
                    duration(self.runs.mean_length().0 as f64)
                )
            }
            0 if self.runs.scales.keeps_phases => {
                format!("{} runs are too few for sources that keep their phases", evidence.runs)
            }
            0 => format!("{seen} of traffic is too little for so fine a target"),
            _ if self.runs.scales.is_heavy_tailed() => {
                format!("{} runs are too few for bursts that have a heavy tail", evidence.runs)
            }
            burst => {
                format!("{seen} of traffic is too little for bursts of {}", duration(burst as f64))
            }
        }
    }
}
