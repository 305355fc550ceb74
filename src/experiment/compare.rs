//! Every policy under identical traffic, in simulation or through the real router.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use super::{add_generator, at_load, spoilers};
use crate::config::{Config, Device};
use crate::datapath::{Counts, Played};
use crate::packet::DropReason;
use crate::report::{GeneratorReport, Report, Run};
use crate::router::{self, Router, RunOptions, Trial};
use crate::sim::{self, Network, Options, Spread, Stop, Windows};
use crate::traffic::{Digest, Frames, SizeRange, log_clamping};
use crate::units::Nanos;

/// For delay over time.
const WINDOWS: u64 = 50;
const SHORTEST_LIVE_WINDOW: Nanos = Nanos::from_millis(10);

#[derive(Clone, Debug)]
pub struct Sweep {
    pub port: usize,
    /// Indices into the configuration's.
    pub policies: Vec<usize>,
    /// Factors on the file's own load.
    pub loads: Vec<f64>,
    pub duration: Nanos,
    pub replications: usize,
    pub stop: Arc<AtomicBool>,
}

impl Sweep {
    /// Each load and policy, in the order in which they are run.
    pub fn cases(&self) -> impl Iterator<Item = (f64, usize)> {
        self.loads.iter().flat_map(|&load| self.policies.iter().map(move |&policy| (load, policy)))
    }

    /// The configuration with `policy` at the port, and at every other that has one.
    pub fn using(&self, config: &Config, policy: usize) -> crate::settings::Result<Config> {
        let mut config = config.clone();
        config.ports[self.port].policy = Some(policy);
        config.use_policy(&config.policies[policy].name.clone())?;
        Ok(config)
    }

    fn sizes(&self, config: &Config, entry: usize) -> SizeRange {
        let entry = &config.traffic[entry];
        Frames::sizes(entry.is_ipv6(), 0, config.ports[entry.first_port(self.port)].max_frame())
    }

    pub fn log_clamping(&self, config: &Config) {
        log_clamping(&config.traffic, |entry| self.sizes(config, entry));
    }

    /// Sizes are clamped as the generator's are. `None` if it was stopped.
    pub fn simulate(
        &self,
        config: &Config,
        load: f64,
        policy: usize,
        progress: &(dyn Fn(f64) + Sync),
    ) -> crate::settings::Result<Option<Run>> {
        let config = at_load(&self.using(config, policy)?, load);
        let options = Options {
            window: Some(Nanos(self.duration.0 / WINDOWS)),
            ..Options::new(self.port, Stop::After(self.duration))
        };
        let range = |entry| self.sizes(&config, entry);
        let digests = Mutex::new(vec![Digest::default(); self.replications]);
        let runs = sim::replicate(self.replications, |index| {
            let (config, mut digest) = (
                Config { seed: config.seed.for_replication(index), ..config.clone() },
                Digest::default(),
            );
            let arrivals = sim::traffic(&config, self.port, range)?
                .take_while(|arrival| {
                    arrival.time < self.duration && !self.stop.load(Ordering::Relaxed)
                })
                .inspect(|arrival| digest.add(arrival));
            let outcome = Network::new(&config, &options)?.run(
                arrivals,
                &|share| progress(share / self.replications as f64),
                &mut (),
            );
            digests.lock().unwrap_or_else(PoisonError::into_inner)[index] = digest;
            Ok(outcome)
        })?;
        let mut report = Report::simulated(&config, &runs);
        report.add_histograms(runs.pooled.ports.iter().map(|port| &port.classes[..]));
        let digest = Digest::of_all(digests.into_inner().unwrap_or_else(PoisonError::into_inner));
        Ok((!self.stop.load(Ordering::Relaxed))
            .then(|| run(report, &config, policy, load, digest, Vec::new())))
    }

    /// Starts a router for [`Live::run`], with virtual ports where the file names no device.
    pub fn go_live(&self, config: &Config) -> router::Result<Live<'_>> {
        let mut config = config.clone();
        for (index, port) in config.ports.iter_mut().enumerate() {
            port.device
                .get_or_insert_with(|| Device::Virtual(format!("net_null_port{index},no-rx=1")));
        }
        add_generator(&mut config, self.port);
        let target = Some(config.ports[self.port].name.clone());
        let options = RunOptions {
            target,
            for_trials: true,
            stop: self.stop.clone(),
            ..RunOptions::default()
        };
        let router = Router::start(&self.using(&config, self.policies[0])?, &options)?;
        Ok(Live { sweep: self, config, router })
    }
}

fn run(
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
        traffic_digest: Some(digest.to_string()),
        spoiled,
    }
}

pub struct Live<'a> {
    sweep: &'a Sweep,
    config: Config,
    router: Router,
}

impl Live<'_> {
    /// `None` if it was stopped.
    pub fn run(
        &mut self,
        load: f64,
        policy: usize,
        progress: &dyn Fn(f64),
    ) -> router::Result<Option<Run>> {
        let (sweep, classes) = (self.sweep, self.config.classes.len());
        let config = sweep.using(&self.config, policy)?;
        let trial = Trial {
            length: sweep.duration,
            step: Nanos(sweep.duration.0 / WINDOWS).max(SHORTEST_LIVE_WINDOW),
            probe: None,
        };
        let (mut windows, mut spreads) =
            (Windows::new(Nanos::ZERO, trial.step, classes), vec![Spread::default(); classes]);
        let (mut total, mut elapsed, mut played, mut spoiled): (Counts, _, Vec<Played>, _) =
            (self.router.zero_counts(), Nanos::ZERO, Vec::new(), Vec::new());
        for index in 0..sweep.replications {
            let seeded = Config { seed: config.seed.for_replication(index), ..config.clone() };
            match self.router.renew(seeded.clone()) {
                Err(_) if self.router.is_ending() => return Ok(None),
                renewed => renewed?,
            }
            let mut done = 0.0;
            let each_step = |time: Nanos, step: &Counts| {
                let now = (time.as_secs() / sweep.duration.as_secs()).min(1.0)
                    / sweep.replications as f64;
                progress(now - std::mem::replace(&mut done, now));
                for (class, stats) in
                    step.ports[sweep.port].classes.iter().enumerate().filter(|_| index == 0)
                {
                    windows.add(time, class, stats);
                }
            };
            let Some(tried) = self.router.run_trial(&at_load(&seeded, load), &trial, each_step)?
            else {
                return Ok(None);
            };
            spreads
                .iter_mut()
                .zip(&tried.counts.ports[sweep.port].classes)
                .for_each(|(spread, stats)| spread.note(stats));
            spoiled.extend(spoilers(&config, &tried, &[DropReason::QueueFull, DropReason::Meter]));
            total.add(&tried.counts);
            elapsed = elapsed + tried.elapsed;
            played.push(tried.played);
        }

        let mut report = Report::live(&config, &self.router.links(), &total, elapsed);
        report.replications = Some(sweep.replications);
        report.generator = Some(GeneratorReport::new(&played));
        report.add_histograms(total.ports.iter().map(|port| &port.classes[..]));
        for (index, class) in report.ports[sweep.port].classes.iter_mut().enumerate() {
            class.add_series(index, &spreads[index], Some(&windows));
        }
        // The ports that carry the traffic come first, as they do in a simulation.
        report.ports.sort_by_key(|port| port.name != config.ports[sweep.port].name);
        Ok(Some(run(
            report,
            &config,
            policy,
            load,
            Digest::of_all(played.iter().map(|played| played.digest)),
            spoiled,
        )))
    }

    pub fn finish(self) -> router::Result<()> {
        self.router.finish().map(drop)
    }
}
