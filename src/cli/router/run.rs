//! `laneway run`: starts the router, and prints its report when it stops.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{Context, ensure};
use clap::Args;
use laneway_lab::traffic::Selection;
use laneway_qos::units::Nanos;
use signal_hook::consts::SIGHUP;

use crate::cli::output::refuse_inputs;
use crate::cli::{BadInput, ConfigArgs, bad_file, print, stop_on_signals};
use crate::control::{Daemon, IntervalLog, Listeners};
use crate::router::{self, Router, RunOptions};

/// The arguments of `laneway run`.
#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    config: ConfigArgs,
    /// Stop after this long, such as 5s [default: at SIGINT or SIGTERM]
    #[arg(long, value_name = "TIME")]
    duration: Option<Nanos>,
    /// Have the `traffic` port replay this pcap, pcapng or CSV file, and stop at its end
    #[arg(long, value_name = "IN")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
    /// Write each class's delays to this HdrHistogram interval log
    #[arg(long, value_name = "FILE")]
    hdr_log: Option<PathBuf>,
    /// The length of the log's intervals
    #[arg(long, value_name = "TIME", default_value = "1s", requires = "hdr_log")]
    hdr_interval: Nanos,
}

impl Run {
    pub fn execute(&self) -> anyhow::Result<()> {
        let config = self.config.load()?;
        let too_short = BadInput("--hdr-interval is too short; the least is 10ms".to_owned());
        ensure!(self.hdr_interval >= Nanos::from_millis(10), too_short);
        self.config.check_devices(&config, self.trace.as_ref())?;
        let files = self.config.files(&config, self.trace.as_ref());
        self.hdr_log.iter().try_for_each(|path| refuse_inputs(path, &files))?;
        // Opened now, so that a bad path shows first, but emptied only once the router runs.
        let open = |path: &PathBuf| {
            let file = File::options().append(true).create(true).open(path);
            file.map_err(|error| bad_file(path, format!("cannot write it: {error}")))
        };
        let file = self.hdr_log.as_ref().map(open).transpose()?;

        let options = RunOptions {
            duration: self.duration,
            trace: self.trace.clone(),
            selection: self.selection.clone(),
            target: self.config.port.clone(),
            stop: stop_on_signals()?,
            ..RunOptions::default()
        };
        let hangup = Arc::new(AtomicBool::new(false));
        signal_hook::flag::register(SIGHUP, hangup.clone())?;
        let listeners = Listeners::bind(&config.control).map_err(anyhow::Error::msg)?;
        let router =
            Router::start(&config, &options).map_err(|error| match (error, &self.trace) {
                (router::Error::Trace(error), Some(path)) => bad_file(path, error),
                (error, _) => self.config.explain(error),
            })?;
        drop(config);

        let mut log = file.map(|file| IntervalLog::new(file, self.hdr_interval));
        let daemon = Daemon::new(router, self.config.source());
        listeners.serve(&daemon.handle()).map_err(router::Error::no_thread)?;
        let report = daemon.run(&hangup, log.as_mut())?;
        print(&report, self.config.json)?;
        if let Some(buffers) = report.buffers.filter(|buffers| buffers.leaked > 0) {
            log::warn!("{} buffers were not returned to the pool", buffers.leaked);
        }
        log.map_or(Ok(()), IntervalLog::close).context("the interval log is incomplete")
    }
}
