//! Playing one stretch of traffic through a running router, and waiting for all of it to leave.

use std::sync::atomic::Ordering;
use std::time::Duration;

use laneway_config::Config;
use laneway_lab::traffic::Recording;
use laneway_qos::ClassStats;
use laneway_qos::units::Nanos;

use super::Router;
use super::threads::Worker;
use crate::datapath::{Counts, Request};
use crate::router::started_port::views;
use crate::router::{Error, Result};
use crate::tester::{GeneratorRun, GeneratorStats, LatencyProbe, ProbeStats};

/// Time for the lcore to wake and be given the generator's run.
const LEAD: Nanos = Nanos::from_millis(20);
/// How long a generator that is behind gets to finish.
const GRACE: Nanos = Nanos::from_millis(500);
/// Queues that send nothing for this long are given up on.
const STUCK: Nanos = Nanos::from_secs(2);

/// The settings of a trial: one stretch of generated traffic through a running router.
#[derive(Clone, Debug)]
pub struct Trial {
    pub length: Nanos,
    /// How often to look at the counts.
    pub step: Nanos,
    /// The port at which to measure stamped frames, and how long to wait for the last of them.
    pub probe: Option<(usize, Nanos)>,
    /// To play in place of the traffic, with the addresses of its first entry.
    pub recording: Option<Recording>,
}

/// What the router, the generator and the probe counted during a [`Trial`].
#[derive(Clone, Debug)]
pub struct TrialResult {
    pub counts: Counts,
    pub elapsed: Nanos,
    pub generated_traffic: GeneratorStats,
    /// For each class; empty without a probe.
    pub received: Vec<ProbeStats>,
    /// Each lcore's CPU, and how long other threads kept the lcore from it.
    pub preempted: Vec<(usize, Nanos)>,
}

impl Router {
    /// Plays `config`'s traffic, whose entries must be those that the router started with but for
    /// their rates. `each_step` gets the start of each step and its counts. `None` if stopped first.
    pub fn run_trial(
        &mut self,
        config: &Config,
        trial: &Trial,
        mut each_step: impl FnMut(Nanos, &Counts),
    ) -> Result<Option<TrialResult>> {
        let traffic_plan = self
            .traffic_plan
            .as_ref()
            .ok_or_else(|| Error::Host("no port is the generator".to_owned()))?;
        let ports = views(&self.ports);
        let mut run = match &trial.recording {
            Some(recording) => traffic_plan.replay(recording.arrivals(), &ports, trial.length)?,
            None => traffic_plan.new_run(config, &ports, trial.length)?,
        };
        self.trials = self.trials.wrapping_add(1);
        let (mut total, mut step) = (self.zero_counts(), self.zero_counts());
        self.collect(&mut step);
        if let Some((port, _)) = trial.probe {
            run.trial = Some(self.trials);
            self.swap_probes(port, config);
        }
        let preempted_before = Vec::from_iter(self.workers.iter().map(Worker::time_preempted));
        let (start, complete) = (self.now() + LEAD, run.complete.clone());
        run.start = start;
        self.swap_generator_run(Some(run));

        let (end, mut generated_traffic, mut looked, mut moved) =
            (start + trial.length, None, start, start);
        while !self.is_ending() {
            let pause = if generated_traffic.is_some() {
                Nanos::from_millis(1)
            } else {
                (looked + trial.step).min(end).since(self.now())
            };
            std::thread::sleep(Duration::from(
                pause.clamp(Nanos::from_millis(1), Nanos::from_millis(100)),
            ));
            self.watch_links();
            let now = self.now();
            if generated_traffic.is_none()
                && now >= end
                && (complete.load(Ordering::Relaxed) || now > end + GRACE)
            {
                generated_traffic =
                    self.swap_generator_run(None).map(|run| run.generated_traffic());
                continue;
            } else if generated_traffic.is_none() && now < looked + trial.step {
                continue;
            }
            step.clear();
            self.collect(&mut step);
            each_step(std::mem::replace(&mut looked, now).since(start), &step);
            total.add(&step);
            moved = if step.ports.iter().any(|port| port.tx_packets > 0) {
                now
            } else {
                moved.max(end)
            };
            let queued: u64 =
                total.ports.iter().flat_map(|port| &port.classes).map(ClassStats::queued).sum();
            if let Some(generated_traffic) =
                generated_traffic.take_if(|_| queued == 0 || now > moved + STUCK)
            {
                let since_start = |(worker, before): (&Worker, Nanos)| {
                    (worker.cpu, worker.time_preempted().since(before))
                };
                let preempted =
                    self.workers.iter().zip(preempted_before).map(since_start).collect();
                let received = trial.probe.map_or(Vec::new(), |(port, wait)| {
                    std::thread::sleep(wait.into());
                    self.swap_probes(port, config)
                });
                return Ok(Some(TrialResult {
                    counts: total,
                    elapsed: now.since(start),
                    generated_traffic,
                    received,
                    preempted,
                }));
            }
        }
        Ok(None)
    }

    fn swap_generator_run(&mut self, run: Option<Box<GeneratorRun>>) -> Option<Box<GeneratorRun>> {
        match self
            .workers
            .iter_mut()
            .find(|worker| worker.generates)?
            .ask(Request::GeneratorRun(run))?
        {
            Request::GeneratorRun(run) => run,
            _ => None,
        }
    }

    /// Gives every lcore a fresh probe, and returns what the old ones had received.
    fn swap_probes(&mut self, port: usize, config: &Config) -> Vec<ProbeStats> {
        let mut all = vec![ProbeStats::default(); config.classes.len()];
        for worker in &mut self.workers {
            if let Some(Request::LatencyProbe(Some(old))) = worker.ask(Request::LatencyProbe(Some(
                LatencyProbe::new(port, self.trials, &config.classes),
            ))) {
                all.iter_mut().zip(&old.received).for_each(|(all, more)| all.add(more));
            }
        }
        all
    }
}
