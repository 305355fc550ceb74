//! A set of runs side by side: what `compare` saves, and what a report is made from.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::table::share;
use super::{ClassReport, PortReport, Report, Table, VERSION, duration};
use crate::text::csv_text;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Results {
    pub version: u32,
    pub mode: Mode,
    /// The port that is compared.
    pub port: String,
    /// False if the sweep was interrupted.
    pub complete: bool,
    pub runs: Vec<Run>,
    /// In live mode, the same runs in simulation.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub simulated: Vec<Run>,
    pub configuration: Option<String>,
    pub host: Option<Host>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    Simulated,
    Live,
    /// Reports that were saved one by one.
    Recorded,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Run {
    #[serde(flatten)]
    pub report: Report,
    pub policy: String,
    /// A factor on the configuration's own.
    pub load: f64,
    pub traffic_digest: Option<String>,
    /// Why a live run cannot be trusted.
    #[serde(default)]
    pub spoiled: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Host {
    pub laneway: String,
    pub dpdk: String,
    pub kernel: String,
    pub cpu: String,
    pub cpus: usize,
}

impl Host {
    pub fn this() -> Self {
        let machine = crate::host::Host::this();
        Self {
            laneway: env!("CARGO_PKG_VERSION").to_owned(),
            dpdk: crate::dpdk::Eal::version(),
            kernel: rustix::system::uname().release().to_string_lossy().into_owned(),
            cpu: machine.cpu_model(),
            cpus: machine.online_cpus().len(),
        }
    }
}

impl Run {
    pub fn port(&self, name: &str) -> Option<&PortReport> {
        self.report.ports.iter().find(|port| port.name == name)
    }

    pub fn class(&self, port: &str, name: &str) -> Option<&ClassReport> {
        self.port(port)?.classes.iter().find(|class| class.name == name)
    }
}

impl Results {
    pub fn new(mode: Mode, port: String, configuration: Option<String>) -> Self {
        let host = (mode != Mode::Recorded).then(Host::this);
        Self {
            version: VERSION,
            mode,
            port,
            complete: false,
            runs: Vec::new(),
            simulated: Vec::new(),
            configuration,
            host,
        }
    }

    pub fn classes_of<'a>(&self, run: &'a Run) -> &'a [ClassReport] {
        run.port(&self.port).map_or(&[], |port| &port.classes)
    }

    /// These three are in the order of their first appearance.
    pub fn loads(&self) -> Vec<f64> {
        distinct(self.runs.iter().map(|run| run.load))
    }

    pub fn policies(&self) -> Vec<&str> {
        distinct(self.runs.iter().map(|run| run.policy.as_str()))
    }

    /// Those that had any traffic.
    pub fn class_names(&self) -> Vec<&str> {
        let all = || self.runs.iter().flat_map(|run| self.classes_of(run));
        let used = |name: &&str| all().any(|class| class.name == *name && class.offered > 0);
        distinct(all().map(|class| class.name.as_str())).into_iter().filter(used).collect()
    }

    pub fn at_load(&self, load: f64) -> impl Iterator<Item = &Run> {
        self.runs.iter().filter(move |run| run.load == load)
    }

    /// A row for each class of each port of each run.
    pub fn csv(&self) -> Result<Vec<u8>, csv::Error> {
        let mut out = csv::Writer::from_writer(Vec::new());
        out.write_record(
            "mode,policy,load,port,class,offered,sent,sent_bytes,dropped,queued,deadline_missed,mean_ns,p50_ns,p90_ns,p99_ns,p999_ns,max_ns,\
             mean_half_width_ns,p99_half_width_ns,loss_half_width,traffic_digest,spoiled"
                .split(','),
        )?;
        for (mode, run) in self
            .runs
            .iter()
            .map(|run| (self.mode, run))
            .chain(self.simulated.iter().map(|run| (Mode::Simulated, run)))
        {
            for port in run
                .report
                .ports
                .iter()
                .filter(|port| port.classes.iter().any(|class| class.offered > 0))
            {
                for class in &port.classes {
                    let names = (
                        mode,
                        csv_text(&run.policy),
                        run.load,
                        csv_text(&port.name),
                        csv_text(&class.name),
                    );
                    let counts = [
                        class.offered,
                        class.sent,
                        class.sent_bytes,
                        class.dropped,
                        class.queued,
                        class.deadline_missed,
                    ];
                    let d = class.delay_ns;
                    let spreads = class.confidence.map_or([None; 3], |c| {
                        [c.mean_delay_ns, c.p99_delay_ns, c.loss].map(|e| e.map(|e| e.half_width))
                    });
                    let trust =
                        (run.traffic_digest.as_deref().map(csv_text), !run.spoiled.is_empty());
                    out.serialize((
                        names,
                        counts,
                        d.mean,
                        [d.p50, d.p90, d.p99, d.p999, d.max],
                        spreads,
                        trust,
                    ))?;
                }
            }
        }
        out.into_inner().map_err(|error| error.into_error().into())
    }
}

fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.fold(Vec::new(), |mut seen, item| {
        if !seen.contains(&item) {
            seen.push(item);
        }
        seen
    })
}

impl fmt::Display for Results {
    /// A table for each load, in which each class's policies stand together.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for load in self.loads() {
            writeln!(
                f,
                "{}, {}, at {load} x the load",
                self.port,
                format!("{:?}", self.mode).to_lowercase()
            )?;
            let spread = self.runs.iter().any(|run| run.report.replications > Some(1));
            let mut table = Table::new(
                &["class", "policy", "loss", "late", "mean", "p50", "p99", "p99.9", "targets"],
                2,
            );
            for name in self.class_names() {
                for (row, (run, class)) in self
                    .at_load(load)
                    .filter_map(|run| Some((run, run.class(&self.port, name)?)))
                    .enumerate()
                {
                    let [mut mean, p50, p99, p999, _] = class.delay_ns.cells(class.sent);
                    if let Some(estimate) = class
                        .confidence
                        .and_then(|confidence| confidence.mean_delay_ns)
                        .filter(|_| spread)
                    {
                        mean += &format!(" \u{b1}{}", duration(estimate.half_width));
                    }
                    let verdicts = class.verdicts();
                    let met = if verdicts.is_empty() {
                        "-"
                    } else if verdicts.iter().all(|verdict| verdict.met) {
                        "met"
                    } else {
                        "MISSED"
                    };
                    let late = share(
                        class.deadline_missed,
                        if class.deadline_ns.is_some() { class.sent } else { 0 },
                    );
                    let name = if row == 0 { name } else { "" }.to_owned();
                    table.row([
                        name,
                        run.policy.clone(),
                        share(class.dropped, class.offered),
                        late,
                        mean,
                        p50,
                        p99,
                        p999,
                        met.to_owned(),
                    ]);
                }
            }
            write!(f, "{table}")?;
            for run in self.at_load(load) {
                run.spoiled
                    .iter()
                    .try_for_each(|reason| writeln!(f, "  SPOILED, {}: {reason}", run.policy))?;
            }
            if let Some(late) = self
                .at_load(load)
                .filter_map(|run| Some(run.report.generator.as_ref()?.late_ns.p99))
                .max()
            {
                writeln!(
                    f,
                    "  the generator made 99% of its packets within {} of their plan",
                    duration(late as f64)
                )?;
            }
        }
        if self.complete {
            Ok(())
        } else {
            writeln!(f, "Interrupted: these are the runs that finished.")
        }
    }
}
