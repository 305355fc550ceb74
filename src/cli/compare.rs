//! `laneway compare`: runs every policy on identical traffic, simulated or live.

use std::path::PathBuf;

use anyhow::ensure;
use clap::Args;
use laneway_config::Config;
use laneway_lab::experiment::Budget;
use laneway_lab::experiment::compare::{Case, Sweep, settle};
use laneway_lab::report::{Mode, Results};
use laneway_lab::traffic::{Recording, Selection};
use laneway_lab::verdict::Target;
use laneway_qos::settings::Place;
use laneway_qos::units::Nanos;

use super::folder::Folder;
use super::output::Progress;
use super::router::{self, LiveSweep};
use super::{
    BadInput, ConfigArgs, load_factor, print, print_text, stop_on_signals, this_host, trace,
};

const DEFAULT_DURATION: Nanos = Nanos::from_secs(2);

/// The arguments of `laneway compare`.
#[derive(Args)]
pub struct Compare {
    #[command(flatten)]
    config: ConfigArgs,
    /// Run through the real router, with virtual ports where the file names no device
    #[arg(long)]
    live: bool,
    /// Only these policies [default: all of the file's]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', conflicts_with = "policy")]
    policies: Vec<String>,
    /// Multiply the load by each of these
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "1", value_parser = load_factor)]
    loads: Vec<f64>,
    /// Replay this recording, pcap, pcapng or CSV file in place of the file's traffic
    #[arg(long, value_name = "IN")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
    /// How long each run offers traffic, for the figures and plots [default: 2s, or all of a trace]
    #[arg(long, value_name = "TIME")]
    duration: Option<Nanos>,
    /// Simulate for up to this much real time more, until the verdicts are clear
    #[arg(long, value_name = "TIME", default_value = "30s")]
    budget: Nanos,
    /// Make each run this many times on different seeds, and give confidence intervals
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u16).range(1..))]
    replications: u16,
    /// Write report.html, JSON, CSV, plots and HdrHistogram logs to this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl Compare {
    pub fn execute(&self) -> anyhow::Result<()> {
        if self.live {
            router::require()?;
        }
        let (mut config, text) = self.config.load_with_text()?;
        let sweep = self.sweep(&mut config)?;
        if self.live {
            self.config.check_devices(&config, self.trace.as_ref())?;
        }
        let create = |path| Folder::create(path, self.config.files(&config, self.trace.as_ref()));
        let folder = self.out.as_deref().map(create).transpose()?;
        let mode = if self.live { Mode::Live } else { Mode::Simulated };
        let mut results = Results::new(mode, config.ports[sweep.port].name.clone(), Some(text));
        results.host = Some(this_host());

        let swept = self.run(&config, &sweep, &mut results, folder.as_ref());
        results.complete = results.runs.len() == sweep.cases().count();
        if !results.runs.is_empty() {
            folder.iter().try_for_each(|folder| folder.save_all(&results))?;
            print(&results, self.config.json)?;
            if let Some(folder) = folder.filter(|_| !self.config.json) {
                print_text(&format!("report: {}\n", folder.report_path().display()))?;
            }
        }
        swept?;
        ensure!(
            results.complete,
            "interrupted after {} of {} runs",
            results.runs.len(),
            sweep.cases().count()
        );
        Ok(())
    }

    fn sweep(&self, config: &mut Config) -> anyhow::Result<Sweep> {
        let blame = |error| self.config.blame(error);
        let mut loads = self.loads.clone();
        let mut seen = std::collections::HashSet::new();
        loads.retain(|load| seen.insert(load.to_bits()));
        let duration = self.duration.unwrap_or(DEFAULT_DURATION);
        ensure!(
            duration >= Nanos::from_micros(1),
            BadInput("--duration is too short; give one such as 2s".to_owned())
        );
        let named =
            self.config.policy.iter().chain(&self.policies).map(|name| config.policy_index(name));
        let mut policies = named.collect::<Result<Vec<_>, _>>().map_err(blame)?;
        if policies.is_empty() {
            for (index, named) in config.policies.iter().enumerate() {
                if self.live && named.policy.is_preemptive() {
                    log::warn!("`{}` is left out: no real link is preemptive", named.name);
                } else {
                    policies.push(index);
                }
            }
        }
        ensure!(
            !policies.is_empty(),
            blame(Place::default().error("there is nothing to compare; define some `policies`"))
        );

        let (port, replications) = (self.config.target(config)?, self.replications.into());
        let load = |path: &PathBuf| trace::load(path, &self.selection, &self.config, config, port);
        let recording = self.trace.as_ref().map(load).transpose()?;
        laneway_lab::sim::fold_rules(config, port).map_err(blame)?;
        if self.live && recording.is_some() {
            config
                .refuse_subscribers(port, "a live replay does not keep a trace's addresses")
                .map_err(blame)?;
        }
        let recording = recording.map(|whole| whole.until(self.duration.unwrap_or(Nanos::MAX)));
        let mut sweep = Sweep {
            port,
            policies,
            loads,
            duration,
            recording,
            replications,
            stop: stop_on_signals()?,
        };
        if self.live {
            config
                .refuse_tcp("a live run sends by a plan and hears no acknowledgements")
                .map_err(blame)?;
            // The simulated twins must be offered the very frames that the router is.
            let sizes = |recording: &Recording| recording.clamped(sweep.sizes(config, 0));
            sweep.recording = sweep.recording.as_ref().map(sizes);
        }
        // So that no fault in the file shows only halfway through.
        laneway_lab::sim::traffic(config, port, |_| 1..=1).map_err(blame)?;
        sweep
            .policies
            .iter()
            .try_for_each(|&policy| sweep.using(config, policy).map(drop))
            .map_err(blame)?;
        Ok(sweep)
    }

    fn run(
        &self,
        config: &Config,
        sweep: &Sweep,
        results: &mut Results,
        folder: Option<&Folder>,
    ) -> anyhow::Result<()> {
        let explain = |error| self.config.explain(error);
        let mut live =
            self.live.then(|| LiveSweep::start(sweep, config)).transpose().map_err(explain)?;
        sweep.log_clamping(config);
        let progress = Progress::new("comparing", sweep.cases().count() as f64);
        let (mut cases, budget) =
            (Vec::new(), || Budget::new(self.budget.into(), sweep.stop.clone()));
        for (load, policy) in sweep.cases() {
            let simulated = sweep.simulate(config, load, policy, &|share| {
                progress.advance(if self.live { 0.0 } else { share })
            });
            let Some((simulated, basis)) = simulated.map_err(|error| self.config.blame(error))?
            else {
                break;
            };
            let series = match live
                .as_mut()
                .map(|live| live.run(load, policy, &|share| progress.advance(share)))
                .transpose()
                .map_err(explain)?
            {
                None => {
                    results.runs.push(simulated);
                    None
                }
                Some(None) => break,
                Some(Some((run, series))) => {
                    let spoiled = !run.spoiled.is_empty();
                    results.runs.push(run);
                    results.simulated.push(simulated);
                    Some((series, spoiled))
                }
            };
            cases.push(Case { basis, live: series });
            judge(config, &cases, cases.len() - 1, &budget(), results);
            folder.iter().try_for_each(|folder| folder.save_data(results))?;
        }
        // First, since its lcores would take the CPUs from the simulations.
        live.map_or(Ok(()), |live| live.finish().map_err(explain))?;
        drop(progress);

        let (progress, budget, all) = (Progress::new("confirming", 1.0), budget(), cases.len());
        let show = |open: usize| {
            let stage = format!("confirming, {} of {all} runs clear", all - open);
            progress.set(&stage, budget.share_spent());
        };
        settle(&mut cases, &budget, &show).map_err(|error| self.config.blame(error))?;
        (0..all).for_each(|index| judge(config, &cases, index, &budget, results));
        let (tested, all) = (results.class_names(), Target::all(&config.classes));
        let mut idle = Vec::from_iter(all.map(|target| config.classes[target.class].name.as_str()));
        idle.dedup();
        for name in idle.into_iter().filter(|name| !tested.is_empty() && !tested.contains(name)) {
            log::warn!("`{name}` had no traffic, so its targets were not tested");
        }
        Ok(())
    }
}

/// Gives the run of this index, and its twin, the verdicts as they now stand.
fn judge(config: &Config, cases: &[Case], index: usize, budget: &Budget, results: &mut Results) {
    match cases[index].judge(config, cases, budget) {
        (simulated, None) => results.runs[index].judgement = Some(simulated),
        (simulated, live) => {
            results.simulated[index].judgement = Some(simulated);
            results.runs[index].judgement = live;
        }
    }
}
