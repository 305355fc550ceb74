//! `laneway report`: turns saved results into an HTML page.

use std::path::{Path, PathBuf};

use anyhow::ensure;
use clap::Args;
use laneway_config::Config;
use laneway_lab::report::{self, Mode, Results, Run};
use serde_json::Value;

use super::folder::Folder;
use super::{BadInput, bad_file, print, print_text, this_host};

/// The arguments of `laneway report`.
#[derive(Args)]
pub struct Report {
    /// JSON from `compare`, `run`, `sim` or `show`, or a folder that `compare` wrote
    #[arg(value_name = "SAVED", required = true)]
    inputs: Vec<PathBuf>,
    /// Write report.html and the rest to this folder
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The port to compare [default: the busiest that has a policy]
    #[arg(long, value_name = "NAME")]
    port: Option<String>,
    /// Show this configuration, and this machine, as those that the runs were made with
    #[arg(long, value_name = "CONFIG")]
    config: Option<PathBuf>,
}

impl Report {
    pub fn execute(&self) -> anyhow::Result<()> {
        let mut results = self.read(&self.inputs[0])?;
        results.compare_at(self.port.clone().unwrap_or(results.port.clone()));
        for path in &self.inputs[1..] {
            let mut more = self.read(path)?;
            more.compare_at(results.port.clone());
            results.complete &= more.complete;
            results.mode = if more.mode == results.mode { more.mode } else { Mode::Recorded };
            results.simulated.extend(more.simulated);
            for mut run in more.runs {
                let base = run.policy.clone();
                for copy in 2.. {
                    if !results.at_load(run.load).any(|other| other.policy == run.policy) {
                        break;
                    }
                    run.policy = format!("{base} ({copy})");
                }
                results.runs.push(run);
            }
        }
        ensure!(
            !results.class_names().is_empty(),
            BadInput(format!(
                "no run has any traffic on `{}`; name another with --port",
                results.port
            ))
        );
        if let Some(path) = &self.config {
            results.configuration =
                Some(Config::read_text(path).map_err(|error| bad_file(path, error))?);
            results.host = Some(this_host());
        }
        self.config
            .iter()
            .try_for_each(|config| Folder::create(&self.out, vec![config.clone()]).map(drop))?;
        let folder = Folder::for_report(
            &self.out,
            self.inputs.iter().map(|path| saved_file(path)).collect(),
        )?;
        folder.save_all(&results)?;
        print(&results, false)?;
        print_text(&format!("report: {}\n", folder.report_path().display()))
    }

    fn read(&self, path: &Path) -> anyhow::Result<Results> {
        let path = saved_file(path);
        let bytes = std::fs::read(&path)
            .map_err(|error| bad_file(&path, format!("cannot read it: {error}")))?;
        let unfit = |error| {
            bad_file(&path, format!("it is not a saved result ({error}); save one with --json"))
        };
        let saved: Value =
            serde_json::from_str(&laneway_config::yaml::decode(&bytes)).map_err(unfit)?;
        ensure!(
            saved["version"].as_u64() <= Some(report::VERSION.into()),
            bad_file(&path, "a later release wrote it; upgrade Laneway")
        );
        if saved.get("runs").is_some() {
            return serde_json::from_value(saved).map_err(unfit);
        }
        let report: report::Report = serde_json::from_value(saved).map_err(unfit)?;
        let wanted = |port: &&report::PortReport| {
            (Some(&port.name) == self.port.as_ref(), port.policy.is_some(), port.tx_packets)
        };
        let port = report
            .ports
            .iter()
            .max_by_key(wanted)
            .ok_or_else(|| bad_file(&path, "it has no ports"))?;
        let (name, policy) =
            (port.name.clone(), port.policy.clone().unwrap_or(port.scheduler.clone()));
        let run = Run {
            policy,
            load: 1.0,
            traffic_digest: report.generator.as_ref().map(|g| g.traffic_digest.clone()),
            spoiled: Vec::new(),
            judgement: None,
            report,
        };
        Ok(Results { complete: true, runs: vec![run], ..Results::new(Mode::Recorded, name, None) })
    }
}

fn saved_file(path: &Path) -> PathBuf {
    if path.is_dir() { path.join("results.json") } else { path.to_owned() }
}
