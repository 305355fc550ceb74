//! Reaching a verdict on one policy under a recording, of which no more can be had.

use laneway_config::Config;
use laneway_qos::ClassStats;
use laneway_qos::settings;
use laneway_qos::units::Nanos;

use super::Proofs;
use crate::report::{duration, percent};
use crate::sim::{Network, Options, Outcome, Stop};
use crate::traffic::Recording;
use crate::verdict::{Count, Evidence, Finding, Judgement, Risk, Series, Target, Verdict};

/// A multiple of every likely number of batches.
const WINDOWS: u64 = 480;
/// A class that is unharmed at this many times the load is taken to be safe from any burst.
const STRESS: f64 = 2.0;
/// A recording that lacks more of its packets than this shows no target to be met.
const MOST_MISSING: f64 = 0.001;
/// Fewer say nothing of how many more are needed.
const FEW_PACKETS: u64 = 100;

/// A recording, played through one port's policy.
pub struct Replay<'a> {
    pub config: &'a Config,
    pub port: usize,
    pub recording: &'a Recording,
}

impl Replay<'_> {
    /// How long the recording's slowest bursts last.
    pub fn burst(&self) -> Nanos {
        self.recording.burst(self.config.classes.len(), |dscp| self.config.classes.classify(dscp))
    }

    /// Packets that come before `from` are queued, but not counted.
    fn play(&self, load: f64, from: Nanos) -> settings::Result<(Outcome, Series)> {
        let (recording, warmup) =
            (self.recording.at_load(load), Nanos((from.0 as f64 / load) as u64));
        let length = recording.length().since(warmup);
        let options = Options {
            warmup,
            window: Some(Nanos(length.0 / WINDOWS)),
            ..Options::new(self.port, Stop::After(length))
        };
        let network = Network::new(self.config, &options)?;
        let mut outcome = network.run(recording.arrivals(), &|_| (), &mut ());
        let windows = Vec::from_iter(outcome.take_windows_at(self.port));
        let classes = outcome.classes_at(self.port).to_vec();
        Ok((outcome, Series { windows, length, classes }))
    }

    /// Judges what comes from the time `from` on, for one of so many `rivals`.
    pub fn judge(&self, from: Nanos, rivals: usize) -> settings::Result<(Outcome, Judgement)> {
        let (generated_traffic, stressed) =
            rayon::join(|| self.play(1.0, from), || self.play(STRESS, Nanos::ZERO));
        let ((outcome, series), (_, stressed)) = (generated_traffic?, stressed?);
        let (burst, proofs) =
            (self.burst(), Proofs::of_recording(self.config, self.port, self.recording)?);
        // Of the whole recording, so that a class which has fallen silent is not passed over.
        let targets = stressed.targets(&self.config.classes);
        let risk = Risk::one_look(targets.len()).among(rivals);

        let (mut findings, mut shortfall) = (Vec::new(), 1.0);
        for target in &targets {
            // Bursts are of no concern to a class that a heavier load does not harm.
            let safe = is_unharmed(target, &stressed);
            let (count, own_clump) = series.count(target, if safe { Nanos::ZERO } else { burst });
            let in_a_burst = count.of * burst.0 as f64 / series.length.0 as f64;
            let clump = if safe { 1.0 } else { own_clump.max(in_a_burst) };
            let limits = |count: &Count| count.limits(clump, risk);
            let name = &self.config.classes[target.class].name;
            let mut finding = Finding::new(name, target, &count, limits(&count));
            proofs.apply(target, &mut finding);
            if finding.is_open() {
                shortfall =
                    target.shortfall(&count, limits).unwrap_or(f64::INFINITY).max(shortfall);
            }
            findings.push(finding);
        }
        let evidence = Evidence { runs: 1, duration_ns: series.length.0, burst_ns: burst.0 };
        let mut judgement = Judgement::new(findings, evidence);
        judgement.to_settle = (shortfall > 1.0).then(|| self.too_short(burst, shortfall));
        let sparse =
            judgement.targets.iter().find(|own| own.is_open() && own.packets < FEW_PACKETS);
        if let Some(Finding { class: sparse, .. }) = sparse {
            judgement.to_settle = Some(format!(
                "The recording is too short to decide, for too few packets of `{sparse}` are judged; record for longer"
            ));
        }
        if self.recording.missing > MOST_MISSING {
            let lacks = percent(self.recording.missing);
            let advice = format!("The recording lacks {lacks} of its packets; record again");
            judgement.doubt(|own| own.verdict == Verdict::Met && !own.guaranteed, &advice);
        }
        Ok((outcome, judgement))
    }

    fn too_short(&self, burst: Nanos, shortfall: f64) -> String {
        let bursts = match burst {
            Nanos::ZERO => String::new(),
            Nanos(burst) => format!(", for its bursts last some {}", duration(burst as f64)),
        };
        let length = self.recording.at_load(1.0 / self.recording.load()).length().0 as f64;
        match shortfall {
            ..1e4 => format!(
                "The recording is too short to decide{bursts}; record for about {}",
                duration(1.5 * shortfall * length)
            ),
            _ => format!(
                "The recording is far too short to decide{bursts}; loosen the target, or give the \
                 classes meters so that it can be proved"
            ),
        }
    }
}

/// Whether a target is met with room to spare, in a run that is long enough for its queues to fill.
fn is_unharmed(target: &Target, series: &Series) -> bool {
    let is_filling =
        |stats: &ClassStats| stats.dropped == 0 && stats.delay.max().0 > series.length.0 / 20;
    let (count, _) = series.count(target, Nanos::MAX);
    count.share() <= target.most / 2.0 && !series.classes.iter().any(is_filling)
}
