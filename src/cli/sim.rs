//! `laneway sim`: simulates a configuration's queues in virtual time.

use std::path::{Path, PathBuf};

use anyhow::ensure;
use clap::Args;
use laneway_config::Config;
use laneway_lab::report::Report;
use laneway_lab::sim::{self, Network, Options, Outcome, PacketLog, Stop, TraceMatcher};
use laneway_lab::traffic::{ANY_SIZE, Arrival, Selection};
use laneway_qos::units::Nanos;

use super::output::{OutputFile, Progress};
use super::{BadInput, ConfigArgs, bad_file, count, print, trace};

const DEFAULT_COUNT: u64 = 1_000_000;

/// The arguments of `laneway sim`.
#[derive(Args)]
pub struct Sim {
    #[command(flatten)]
    config: ConfigArgs,
    /// Offer traffic for this long in virtual time, such as 10s
    #[arg(long, value_name = "TIME", conflicts_with = "count")]
    duration: Option<Nanos>,
    /// Offer this many packets [default: 1000000, or all of a trace]
    #[arg(long, value_name = "N", value_parser = count)]
    count: Option<u64>,
    /// Replay this pcap, pcapng or CSV file in place of the file's traffic
    #[arg(long, value_name = "IN")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
    /// Write a CSV row for each packet
    #[arg(long, value_name = "OUT.csv", conflicts_with = "replications")]
    packets: Option<PathBuf>,
    /// Run this long first without counting
    #[arg(long, value_name = "TIME", default_value = "0")]
    warmup: Nanos,
    /// Run this many times on different seeds, and give confidence intervals
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    replications: Option<u16>,
    /// Report delay over time, in windows of this length
    #[arg(long, value_name = "TIME")]
    window: Option<Nanos>,
    /// Report the distribution of each queue's length
    #[arg(long)]
    queue_lengths: bool,
}

impl Sim {
    pub fn execute(&self) -> anyhow::Result<()> {
        let mut config = self.config.load()?;
        ensure!(
            self.window != Some(Nanos::ZERO),
            BadInput("--window is 0; give a length, such as 25ms".to_owned())
        );
        let all = if self.trace.is_some() { u64::MAX } else { DEFAULT_COUNT };
        let options = Options {
            target: self.config.target(&config)?,
            stop: self.duration.map_or(Stop::Packets(self.count.unwrap_or(all)), Stop::After),
            warmup: self.warmup,
            window: self.window,
            queue_lengths: self.queue_lengths,
        };
        if self.trace.is_some() {
            config.traffic.clear();
        }

        let count = self.replications.unwrap_or(1).into();
        let progress = Progress::new("simulating", count as f64);
        let runs = sim::replicate(count, |index| {
            let config = Config { seed: config.seed.for_replication(index), ..config.clone() };
            match &self.trace {
                Some(path) => self.replay(&config, &options, path, index == 0, &progress),
                None => {
                    let stream = sim::traffic(&config, options.target, |_| ANY_SIZE)
                        .map_err(|e| self.config.blame(e))?;
                    let (outcome, file) =
                        self.play(&config, &options, stream, Nanos::ZERO, &|share| {
                            progress.advance(share)
                        })?;
                    file.map(OutputFile::keep).transpose().map(|_| outcome)
                }
            }
        })?;
        drop(progress);
        print(&Report::simulated(&config, &runs), self.config.json)
    }

    fn replay(
        &self,
        config: &Config,
        options: &Options,
        path: &Path,
        is_first: bool,
        progress: &Progress,
    ) -> anyhow::Result<Outcome> {
        let mut whole =
            trace::open(path, &self.selection, config.ports[options.target].mtu, progress)?;
        let (matcher, mut caution) = (TraceMatcher::new(config, options.target), None);
        let mut trace = std::iter::from_fn(|| {
            let (arrival, origin) = (whole.next()?, whole.origin());
            caution = matcher.caution(origin);
            Some(arrival.map(|arrival| matcher.apply(arrival, origin)))
        })
        .peekable();
        // The simulation counts from the first packet, however late its stamp.
        let origin = trace
            .peek()
            .and_then(|first| first.as_ref().ok())
            .map_or(Nanos::ZERO, |first| first.time);
        let mut fault = None;
        let arrivals = trace
            .map_while(|arrival| arrival.map_err(|error| fault = Some(error)).ok())
            .map(|arrival| Arrival { time: arrival.time.since(origin), ..arrival });
        let (outcome, file) = self.play(config, options, arrivals, origin, &|_| ())?;
        if is_first {
            progress.suspend(|| {
                whole.log_notices(path);
                caution
                    .iter()
                    .filter(|_| fault.is_none())
                    .for_each(|text| log::warn!("{}: {text}", path.display()));
            });
        }
        match fault {
            Some(error) => Err(bad_file(path, error)),
            None => file.map(OutputFile::keep).transpose().map(|_| outcome),
        }
    }

    /// The packets' file is returned written, but not yet in its place.
    fn play(
        &self,
        config: &Config,
        options: &Options,
        arrivals: impl Iterator<Item = Arrival>,
        origin: Nanos,
        progress: &dyn Fn(f64),
    ) -> anyhow::Result<(Outcome, Option<OutputFile>)> {
        let network = Network::new(config, options).map_err(|error| self.config.blame(error))?;
        let Some(path) = &self.packets else {
            return Ok((network.run(arrivals, progress, &mut ()), None));
        };
        let mut file = OutputFile::create(path, &self.config.files(config, self.trace.as_ref()))?;
        let mut log = PacketLog::new(&mut file, config, origin);
        let outcome = network.run(arrivals, progress, &mut log);
        log.finish()?;
        Ok((outcome, Some(file)))
    }
}
