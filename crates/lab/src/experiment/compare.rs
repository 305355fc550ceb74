//! Comparing policies under identical traffic, in simulation or through the real router.

mod verdicts;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

pub use verdicts::{Case, VerdictBasis, settle};

use super::confirm::Confirmation;
use super::replay::Replay;
use super::{Budget, at_load};
use crate::report::{Report, Run};
use crate::sim::{self, Network, Options, Stop, While};
use crate::traffic::{Arrival, Digest, Frames, Recording, SizeRange, log_clamping};
use crate::verdict::{Evidence, Judgement, Target};
use laneway_config::Config;
use laneway_qos::settings;
use laneway_qos::units::Nanos;

/// For delay over time.
pub const WINDOWS: u64 = 50;

/// The runs that a comparison is to make: each policy at each load, on the same traffic.
#[derive(Clone, Debug)]
pub struct Sweep {
    pub port: usize,
    /// Indices into the configuration's.
    pub policies: Vec<usize>,
    /// Factors on the file's own load, or the recording's.
    pub loads: Vec<f64>,
    /// Of drawn traffic.
    pub duration: Nanos,
    pub replications: usize,
    /// In place of the configuration's traffic, which must then be its [`Recording::averaged`].
    pub recording: Option<Recording>,
    pub stop: Arc<AtomicBool>,
}

impl Sweep {
    /// Each load and policy, in the order in which they are run.
    pub fn cases(&self) -> impl Iterator<Item = (f64, usize)> {
        self.loads.iter().flat_map(|&load| self.policies.iter().map(move |&policy| (load, policy)))
    }

    /// The configuration with `policy` at the port, and at every other that has one.
    pub fn using(&self, config: &Config, policy: usize) -> settings::Result<Config> {
        let mut config = config.clone();
        config.ports[self.port].policy = Some(policy);
        config.use_policy(&config.policies[policy].name.clone())?;
        Ok(config)
    }

    /// The sizes that the generator's frames can have.
    pub fn sizes(&self, config: &Config, entry: usize) -> SizeRange {
        let entry = &config.traffic[entry];
        Frames::sizes(entry.is_ipv6(), 0, config.ports[entry.first_port(self.port)].max_frame())
    }

    pub fn log_clamping(&self, config: &Config) {
        if self.recording.is_none() {
            log_clamping(&config.traffic, |entry| self.sizes(config, entry));
        }
    }

    /// The recording at `load`, if there is one, and how long a run offers traffic.
    pub fn offer(&self, load: f64) -> (Option<Recording>, Nanos) {
        let recording = self.recording.as_ref().map(|recording| recording.at_load(load));
        let duration = recording.as_ref().map_or(self.duration, Recording::length);
        (recording, duration)
    }

    /// Drawn sizes are clamped as the generator's are. `None` if it was stopped.
    pub fn simulate(
        &self,
        config: &Config,
        load: f64,
        policy: usize,
        progress: &(dyn Fn(f64) + Sync),
    ) -> settings::Result<Option<(Run, VerdictBasis)>> {
        let config = at_load(&self.using(config, policy)?, load);
        let (recording, duration) = self.offer(load);
        let options = Options {
            window: Some(Nanos(duration.0 / WINDOWS)),
            ..Options::new(self.port, Stop::After(duration))
        };
        let range = |entry| self.sizes(&config, entry);
        let digests = Mutex::new(vec![Digest::default(); self.replications]);
        let runs = sim::replicate(self.replications, |index| {
            let (config, mut digest) = (
                Config { seed: config.seed.for_replication(index), ..config.clone() },
                Digest::default(),
            );
            let arrivals: Box<dyn Iterator<Item = Arrival>> = match &recording {
                Some(recording) => Box::new(recording.arrivals()),
                None => Box::new(sim::traffic(&config, self.port, range)?),
            };
            let arrivals = arrivals
                .take_while(|arrival| arrival.time < duration)
                .inspect(|arrival| digest.add(arrival));
            let outcome = Network::new(&config, &options)?.run(
                arrivals,
                &|share| progress(share / self.replications as f64),
                &mut While(|| !self.stop.load(Ordering::Relaxed)),
            );
            digests.lock().unwrap_or_else(PoisonError::into_inner)[index] = digest;
            Ok(outcome)
        })?;
        if self.stop.load(Ordering::Relaxed) {
            return Ok(None);
        }
        let mut report = Report::simulated(&config, &runs);
        report.add_histograms(runs.pooled.ports.iter().map(|port| &port.classes[..]));
        let digest = Digest::of_all(digests.into_inner().unwrap_or_else(PoisonError::into_inner));
        let basis = match &recording {
            Some(recording) => {
                let replay = Replay { config: &config, port: self.port, recording };
                VerdictBasis::Final(replay.judge(Nanos::ZERO, 1)?.1)
            }
            None if Target::all(&config.classes).next().is_none() => {
                VerdictBasis::Final(Judgement::new(Vec::new(), Evidence::default()))
            }
            None => {
                let (seed, budget) = (
                    config.seed.for_confirmation(),
                    Budget::new(Duration::ZERO, self.stop.clone()),
                );
                VerdictBasis::Runs(Box::new(Confirmation::new(
                    &config, self.port, range, seed, 1, &budget,
                )?))
            }
        };
        Ok(Some((run(report, &config, policy, load, digest, Vec::new()), basis)))
    }
}

/// A run that has yet to be judged.
pub fn run(
    report: Report,
    config: &Config,
    policy: usize,
    load: f64,
    digest: Digest,
    spoiled: Vec<String>,
) -> Run {
    Run {
        report,
        policy: config.policies[policy].name.clone(),
        load,
        // What TCP sends depends on the policy.
        traffic_digest: (!config.has_tcp()).then(|| digest.to_string()),
        spoiled,
        judgement: None,
    }
}
