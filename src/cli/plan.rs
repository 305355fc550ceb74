//! `laneway plan`: finds a policy that meets the classes' targets.

use std::io::Write;
use std::path::PathBuf;

use anyhow::ensure;
use clap::Args;
use laneway_config::rewrite;
use laneway_lab::experiment::{Budget, at_load, plan};
use laneway_lab::traffic::Selection;
use laneway_lab::verdict::Verdict;
use laneway_qos::units::Nanos;

use super::output::{OutputFile, Progress};
use super::{BadInput, ConfigArgs, load_factor, print, trace};
use crate::files;

/// The arguments of `laneway plan`.
#[derive(Args)]
pub struct Plan {
    #[command(flatten)]
    config: ConfigArgs,
    /// Plan for this recording, pcap, pcapng or CSV file in place of the file's traffic
    #[arg(long, value_name = "IN")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
    /// Plan for this many times the load
    #[arg(long, value_name = "N", default_value = "1", visible_alias = "load", value_parser = load_factor)]
    loads: f64,
    /// Give up after about this long, if the verdict is not yet clear
    #[arg(long, value_name = "TIME", default_value = "90s")]
    budget: Nanos,
    /// Write the configuration here, with the policy that was found in use
    #[arg(long, value_name = "NEW.yaml")]
    out: Option<PathBuf>,
}

impl Plan {
    pub fn execute(&self) -> anyhow::Result<()> {
        ensure!(
            self.config.policy.is_none(),
            BadInput("`plan` finds the policy itself; leave --policy out".to_owned())
        );
        let blame = |error| self.config.blame(error);
        let (mut config, text) = self.config.load_with_text()?;
        let port = self.config.target(&config)?;
        config
            .refuse_subscribers(port, "`plan` searches for the policy of a whole port")
            .map_err(blame)?;
        // The configuration itself may be replaced, since the new one holds all of it.
        let inputs = Vec::from_iter(config.files().chain(self.trace.clone()));
        let file = self.out.as_ref().map(|path| OutputFile::create(path, &inputs)).transpose()?;
        let load =
            |path: &PathBuf| trace::load(path, &self.selection, &self.config, &mut config, port);
        let recording = self.trace.as_ref().map(load).transpose()?;
        laneway_lab::sim::fold_rules(&mut config, port).map_err(blame)?;
        let recording = recording.map(|recording| recording.at_load(self.loads));

        let (progress, budget) =
            (Progress::new("searching", 1.0), Budget::new(self.budget.into(), Default::default()));
        let show = |stage: &str, done| progress.set(stage, done);
        let report = plan::plan(&at_load(&config, self.loads), port, recording, &budget, &show)
            .map_err(blame)?;
        drop(progress);
        print(&report, self.config.json)?;
        ensure!(
            report.met,
            "{}{}",
            match report.judgement.verdict {
                Verdict::Inconclusive => "the verdict is inconclusive",
                _ => "the targets were not met",
            },
            if file.is_some() { ", so nothing was written" } else { "" }
        );

        if let Some((mut file, path)) = file.zip(self.out.as_ref()) {
            let (written, same) =
                rewrite::with_policy(&text, port, &report.policy, &report.parameters)
                    .map_err(blame)?;
            ensure!(
                same || !files::is_among(path, [&self.config.path]),
                "this layout cannot be rewritten with its comments; give --out another name"
            );
            file.write_all(written.as_bytes())?;
            file.keep()?;
            log::info!(
                "wrote {}{}",
                path.display(),
                if same { "" } else { ", laid out afresh and without comments" }
            );
        }
        Ok(())
    }
}
