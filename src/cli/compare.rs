//! `laneway compare`.

use std::path::PathBuf;

use anyhow::ensure;
use clap::Args;

use super::folder::Folder;
use super::output::Progress;
use super::{BadInput, ConfigArgs, print, print_text, stop_on_signals};
use crate::config::Config;
use crate::experiment::compare::Sweep;
use crate::report::{Mode, Results};
use crate::settings::Place;
use crate::units::{Nanos, Ratio};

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
    /// Multiply the file's load by each of these
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "1")]
    loads: Vec<Ratio>,
    /// How long each run offers traffic
    #[arg(long, value_name = "TIME", default_value = "2s")]
    duration: Nanos,
    /// Make each run this many times on different seeds, and give confidence intervals
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u16).range(1..))]
    replications: u16,
    /// Write report.html, JSON, CSV, plots and HdrHistogram logs to this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl Compare {
    pub fn execute(&self) -> anyhow::Result<()> {
        let (config, text) = self.config.load_with_text()?;
        let sweep = self.sweep(&config)?;
        let folder = self.out.as_deref().map(Folder::create).transpose()?;
        let mode = if self.live { Mode::Live } else { Mode::Simulated };
        let mut results = Results::new(mode, config.ports[sweep.port].name.clone(), Some(text));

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

    fn sweep(&self, config: &Config) -> anyhow::Result<Sweep> {
        let blame = |error| self.config.blame(error);
        let mut loads = Vec::from_iter(self.loads.iter().map(|load| load.as_f64()));
        let mut seen = std::collections::HashSet::new();
        loads.retain(|load| seen.insert(load.to_bits()));
        ensure!(
            loads.iter().all(|load| (1e-6..=1e3).contains(load)),
            BadInput("--loads are factors above 0 and at most 1000, such as 0.8,1,1.2".to_owned())
        );
        ensure!(
            self.duration >= Nanos::from_micros(1),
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
        let sweep = Sweep {
            port,
            policies,
            loads,
            duration: self.duration,
            replications,
            stop: stop_on_signals()?,
        };
        // So that no fault in the file shows only halfway through.
        crate::sim::traffic(config, port, |_| 1..=1).map_err(blame)?;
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
        let mut live = self.live.then(|| sweep.go_live(config)).transpose().map_err(explain)?;
        sweep.log_clamping(config);
        let progress = Progress::new("comparing", sweep.cases().count() as f64);
        for (load, policy) in sweep.cases() {
            let simulated = sweep.simulate(config, load, policy, &|share| {
                progress.advance(if self.live { 0.0 } else { share })
            });
            let Some(simulated) = simulated.map_err(|error| self.config.blame(error))? else {
                break;
            };
            match live
                .as_mut()
                .map(|live| live.run(load, policy, &|share| progress.advance(share)))
                .transpose()
                .map_err(explain)?
            {
                None => results.runs.push(simulated),
                Some(None) => break,
                Some(Some(run)) => {
                    results.runs.push(run);
                    results.simulated.push(simulated);
                }
            }
            folder.iter().try_for_each(|folder| folder.save_data(results))?;
        }
        live.map_or(Ok(()), |live| live.finish().map_err(explain))
    }
}
