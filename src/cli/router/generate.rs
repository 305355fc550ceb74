//! `laneway gen`: loads another device, and measures each class's delay, loss and reordering.

use std::io::BufWriter;
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, ensure};
use clap::Args;
use laneway_config::{Config, Device};
use laneway_lab::report::hdr_log::HdrLog;
use laneway_packet::Mac;
use laneway_qos::settings::FromText;
use laneway_qos::units::{Nanos, Ratio};

use crate::cli::output::OutputFile;
use crate::cli::{BadInput, ConfigArgs, print, stop_on_signals};
use crate::live::device_test::{self, DeviceTest, TestPorts};
use crate::live::{Measurement, RateSearch};

/// The arguments of `laneway gen`.
#[derive(Args)]
#[command(mut_arg("port", |port| port.help("The port to send out of [default: the first]")), mut_arg("policy", |policy| policy.hide(true)))]
pub struct Generate {
    #[command(flatten)]
    config: ConfigArgs,
    /// The port that the traffic comes back at [default: the next, or the same if it is alone]
    #[arg(long, value_name = "NAME")]
    back: Option<String>,
    /// How long to send, in each trial
    #[arg(long, value_name = "TIME", default_value = "2s")]
    duration: Nanos,
    /// How long to wait for the last packets before counting them as lost
    #[arg(long, value_name = "TIME", default_value = "500ms")]
    linger: Nanos,
    /// Search for the highest rate that loses nothing
    #[arg(long)]
    search: bool,
    /// The loss that the search tolerates, such as 0.1%
    #[arg(long, value_name = "FRACTION", default_value = "0", requires = "search")]
    max_loss: Ratio,
    /// Write each class's one-way delays to this HdrHistogram log
    #[arg(long, value_name = "FILE")]
    hdr_log: Option<PathBuf>,
    /// Send nothing, and write the frames to this file
    #[arg(long, value_name = "OUT.pcap", conflicts_with_all = ["search", "hdr_log", "json"])]
    pcap: Option<PathBuf>,
    /// The destination of the file's frames [default: the port's listed neighbour]
    #[arg(long, value_name = "MAC", requires = "pcap", value_parser = Mac::from_text)]
    mac: Option<Mac>,
}

impl Generate {
    pub fn execute(&self) -> anyhow::Result<()> {
        ensure!(
            self.config.policy.is_none(),
            BadInput("`gen` schedules nothing; leave --policy out".to_owned())
        );
        let (config, explain) = (self.config.load()?, |error| self.config.explain(error));
        (config.refuse_tcp("`gen` sends by a plan and hears no acknowledgements"))
            .map_err(|error| self.config.blame(error))?;
        let ends = self.ends(&config)?;
        let create = |path: &PathBuf| OutputFile::create(path, &self.config.files(&config, None));
        if let Some(path) = &self.pcap {
            let mut file = create(path)?;
            let count = device_test::write_pcap(
                &config,
                ends,
                self.mac,
                self.duration,
                BufWriter::new(&mut file),
            )
            .map_err(explain)?;
            log::info!("wrote {count} frames to {}", path.display());
            return file.keep();
        }

        self.config.check_devices(&config, None)?;
        let log = self.hdr_log.as_ref().map(create).transpose()?;
        let stop = stop_on_signals()?;
        let mut device_test =
            DeviceTest::start(&config, ends, self.linger, stop.clone()).map_err(explain)?;
        let shown = if self.search {
            let trials = device_test
                .search(self.duration, self.max_loss.as_f64(), |trial| {
                    log::info!("{}", trial.headline())
                })
                .map_err(explain)?;
            let search = RateSearch::new(trials, self.max_loss.as_f64());
            print(&search, self.config.json)?;
            search.best().cloned().context("no rate was found")
        } else {
            let measurement =
                device_test.measure(1.0, self.duration).map_err(explain)?.context("interrupted")?;
            print(&measurement, self.config.json).map(|()| measurement)
        };
        let interrupted = stop.load(std::sync::atomic::Ordering::Relaxed);
        device_test.finish().map_err(explain)?;
        let shown = shown?;
        log.map(|file| write_log(file, &config.ports[ends.back].name, &shown)).transpose()?;
        ensure!(!interrupted, "interrupted before the search ended");
        Ok(())
    }

    fn ends(&self, config: &Config) -> anyhow::Result<TestPorts> {
        let named = |name: &Option<String>| {
            name.as_deref()
                .map(|name| config.target_port(Some(name)))
                .transpose()
                .map_err(|e| self.config.blame(e))
        };
        let mut real = (0..config.ports.len())
            .filter(|&port| config.ports[port].device != Some(Device::Traffic));
        let out = named(&self.config.port)?.or(real.clone().next()).unwrap_or(0);
        Ok(TestPorts {
            out,
            back: named(&self.back)?.or(real.find(|&port| port != out)).unwrap_or(out),
        })
    }
}

fn write_log(mut file: OutputFile, port: &str, measurement: &Measurement) -> anyhow::Result<()> {
    let mut log = HdrLog::new(&mut file, SystemTime::now())?;
    for class in &measurement.classes {
        log.write(
            &[port, &class.name],
            Nanos::ZERO,
            Nanos(measurement.duration_ns),
            &class.latency.histogram(),
        )?;
    }
    file.keep()
}
