//! Making a comparison's runs through the real router.

use laneway_config::{Config, Device};
use laneway_lab::experiment::at_load;
use laneway_lab::experiment::compare::{Sweep, WINDOWS, run};
use laneway_lab::report::Run;
use laneway_lab::sim::{ReplicationSamples, Windows};
use laneway_lab::traffic::Digest;
use laneway_lab::verdict::Series;
use laneway_packet::DropReason;
use laneway_qos::units::Nanos;

use super::{add_generator, spoiling_causes};
use crate::datapath::Counts;
use crate::router::{self, Router, RunOptions, Trial};
use crate::tester::GeneratorStats;

const SHORTEST_WINDOW: Nanos = Nanos::from_millis(10);

/// A running router that plays a [`Sweep`]'s runs one after another.
pub struct LiveSweep<'a> {
    sweep: &'a Sweep,
    config: Config,
    router: Router,
}

impl<'a> LiveSweep<'a> {
    /// Starts a router for [`run`](Self::run), with virtual ports where the file names no device.
    pub fn start(sweep: &'a Sweep, config: &Config) -> router::Result<Self> {
        let mut config = config.clone();
        for (index, port) in config.ports.iter_mut().enumerate() {
            port.device
                .get_or_insert_with(|| Device::Virtual(format!("net_null_port{index},no-rx=1")));
        }
        add_generator(&mut config, sweep.port);
        let target = Some(config.ports[sweep.port].name.clone());
        let options = RunOptions {
            target,
            for_trials: true,
            stop: sweep.stop.clone(),
            ..RunOptions::default()
        };
        let router = Router::start(&sweep.using(&config, sweep.policies[0])?, &options)?;
        Ok(Self { sweep, config, router })
    }

    /// `None` if it was stopped.
    pub fn run(
        &mut self,
        load: f64,
        policy: usize,
        progress: &dyn Fn(f64),
    ) -> router::Result<Option<(Run, Series)>> {
        let (sweep, classes) = (self.sweep, self.config.classes.len());
        let config = sweep.using(&self.config, policy)?;
        let (recording, length) = sweep.offer(load);
        let step = Nanos(length.0 / WINDOWS).max(SHORTEST_WINDOW);
        let trial = Trial { length, step, probe: None, recording };
        let mut windows = vec![Windows::new(Nanos::ZERO, step, classes); sweep.replications];
        let mut samples = vec![ReplicationSamples::default(); classes];
        let (mut total, mut elapsed, mut generated_traffic, mut spoiled): (
            Counts,
            _,
            Vec<GeneratorStats>,
            _,
        ) = (self.router.zero_counts(), Nanos::ZERO, Vec::new(), Vec::new());
        let edge = self.router.edge_counts(true);
        for (index, windows) in windows.iter_mut().enumerate() {
            let seeded = Config { seed: config.seed.for_replication(index), ..config.clone() };
            match self.router.renew(seeded.clone()) {
                Err(_) if self.router.is_ending() => return Ok(None),
                renewed => renewed?,
            }
            let mut done = 0.0;
            let each_step = |time: Nanos, step: &Counts| {
                let now = (time.as_secs() / length.as_secs()).min(1.0) / sweep.replications as f64;
                progress(now - std::mem::replace(&mut done, now));
                for (class, stats) in step.ports[sweep.port].classes.iter().enumerate() {
                    windows.add(time, class, stats);
                }
            };
            let Some(result) = self.router.run_trial(&at_load(&seeded, load), &trial, each_step)?
            else {
                return Ok(None);
            };
            samples
                .iter_mut()
                .zip(&result.counts.ports[sweep.port].classes)
                .for_each(|(spread, stats)| spread.note(stats));
            spoiled.extend(spoiling_causes(
                &config,
                &result,
                &[DropReason::QueueFull, DropReason::Meter, DropReason::Aqm],
            ));
            total.add(&result.counts);
            elapsed = elapsed + result.elapsed;
            generated_traffic.push(result.generated_traffic);
        }

        let mut report = total.report(&config, &self.router.links(), elapsed);
        self.router.edge_counts(true).since(&edge).add_to(&mut report);
        report.replications = Some(sweep.replications);
        report.generator = Some(GeneratorStats::report(&generated_traffic));
        report.add_histograms(total.ports.iter().map(|port| &port.classes[..]));
        for (index, class) in report.ports[sweep.port].classes.iter_mut().enumerate() {
            class.add_series(index, &samples[index], windows.first());
        }
        // The ports that carry the traffic come first, as they do in a simulation.
        report.ports.sort_by_key(|port| port.name != config.ports[sweep.port].name);
        let digest = Digest::of_all(
            generated_traffic.iter().map(|generated_traffic| generated_traffic.digest),
        );
        let series =
            Series { windows, length, classes: total.ports.swap_remove(sweep.port).classes };
        Ok(Some((run(report, &config, policy, load, digest, spoiled), series)))
    }

    pub fn finish(self) -> router::Result<()> {
        self.router.finish().map(drop)
    }
}
