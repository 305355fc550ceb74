//! A set of runs side by side: what `compare` saves, and what a report is made from.

use std::fmt;

use laneway_qos::text::csv_text;
use serde::{Deserialize, Serialize};

use super::table::share;
use super::verdict;
use super::{ClassReport, PortReport, Report, Table, TcpReport, VERSION, duration};
use crate::verdict::{Evidence, Finding, Judgement, Verdict};

/// The runs of a comparison at one port, with the configuration and the host that gave them.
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

/// How the runs of a [`Results`] were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    Simulated,
    Live,
    /// Reports that were saved one by one.
    Recorded,
}

/// One policy's run at one load: its report, and the verdict on its targets.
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
    /// Absent from what earlier releases saved.
    #[serde(flatten)]
    pub judgement: Option<Judgement>,
}

/// The machine and the software versions that results were made with.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Host {
    pub laneway: String,
    pub dpdk: String,
    pub kernel: String,
    pub cpu: String,
    pub cpus: usize,
}

impl Run {
    pub fn findings(&self) -> &[Finding] {
        self.judgement.as_ref().map_or(&[], |judgement| &judgement.targets)
    }

    pub fn port(&self, name: &str) -> Option<&PortReport> {
        self.report.ports.iter().find(|port| port.name == name)
    }

    pub fn class(&self, port: &str, name: &str) -> Option<&ClassReport> {
        self.port(port)?.classes.iter().find(|class| class.name == name)
    }
}

impl Results {
    pub fn new(mode: Mode, port: String, configuration: Option<String>) -> Self {
        Self {
            version: VERSION,
            mode,
            port,
            complete: false,
            runs: Vec::new(),
            simulated: Vec::new(),
            configuration,
            host: None,
        }
    }

    /// Judges by their totals the runs that came with no verdict, or with one for another port.
    pub fn compare_at(&mut self, port: String) {
        for run in self.runs.iter_mut().filter(|run| run.judgement.is_none() || port != self.port) {
            let (runs, duration_ns) =
                (run.report.replications.unwrap_or(1), run.report.duration_ns);
            let evidence = Evidence { runs, duration_ns, burst_ns: 0 };
            run.judgement = run.port(&port).map(|port| port.judge(evidence));
        }
        self.port = port;
    }

    /// What would settle the inconclusive runs at `load`, each piece of advice with its policies.
    pub fn advice(&self, load: f64) -> Vec<String> {
        fn of(run: &Run) -> Option<&str> {
            let open = run.judgement.as_ref().filter(|own| own.verdict == Verdict::Inconclusive);
            open?.to_settle.as_deref()
        }
        let line = |advice: &str| {
            let runs = self.at_load(load).filter(|run| of(run) == Some(advice));
            format!("{}: {advice}.", Vec::from_iter(runs.map(|run| run.policy.as_str())).join(", "))
        };
        distinct(self.at_load(load).filter_map(of)).into_iter().map(line).collect()
    }

    /// A warning, if the runs that gave the figures are too short to be typical of the traffic.
    pub fn caution(&self) -> Option<String> {
        let run = self.runs.first()?;
        let burst = run.judgement.as_ref()?.evidence.burst_ns as f64;
        (100.0 * burst > run.report.duration_ns as f64).then(|| {
            format!(
                "The figures are of {}, which holds few of the traffic's bursts of {}, so they may be far from typical. The verdicts allow for that.",
                duration(run.report.duration_ns as f64),
                duration(burst)
            )
        })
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

    /// Whether any run has an AQM.
    pub fn has_aqm(&self) -> bool {
        let ports = self.runs.iter().flat_map(|run| &run.report.ports);
        ports.flat_map(|port| &port.classes).any(ClassReport::is_managed)
    }

    /// The cells of each TCP entry under each policy at `load`, with the policy in place of the class.
    pub fn tcp_rows(&self, load: f64) -> Vec<[String; 8]> {
        let of_run = |run: &Run| {
            Vec::from_iter(run.report.tcp.iter().map(|tcp| {
                let mut cells = tcp.cells();
                cells[1].clone_from(&run.policy);
                (tcp.entry, cells)
            }))
        };
        let mut rows = Vec::from_iter(self.at_load(load).flat_map(of_run));
        rows.sort_by_key(|(entry, _)| *entry);
        rows.into_iter().map(|(_, cells)| cells).collect()
    }

    /// The titles of [`tcp_rows`](Self::tcp_rows).
    pub fn tcp_columns() -> [&'static str; 8] {
        let mut titles = TcpReport::COLUMNS;
        titles[1] = "policy";
        titles
    }

    /// That the policies were not offered the same packets, if the traffic has TCP.
    pub fn tcp_caution(&self) -> Option<&'static str> {
        self.runs.iter().any(|run| !run.report.tcp.is_empty()).then_some(
            "TCP answers each policy differently, so these runs share a seed but not their packets.",
        )
    }

    pub fn at_load(&self, load: f64) -> impl Iterator<Item = &Run> {
        self.runs.iter().filter(move |run| run.load == load)
    }

    /// A row for each class of each port of each run.
    pub fn csv(&self) -> Result<Vec<u8>, csv::Error> {
        let mut out = csv::Writer::from_writer(Vec::new());
        let with_aqm = 2 * usize::from(self.has_aqm());
        out.write_record(
            "mode,policy,load,port,class,offered,sent,sent_bytes,dropped,queued,deadline_missed,mean_ns,p50_ns,p90_ns,p99_ns,p999_ns,max_ns,\
             mean_half_width_ns,p99_half_width_ns,loss_half_width,traffic_digest,spoiled"
                .split(',').chain(["aqm_dropped", "marked"].into_iter().take(with_aqm)),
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
                    let samples = class.confidence.map_or([None; 3], |c| {
                        [c.mean_delay_ns, c.p99_delay_ns, c.loss].map(|e| e.map(|e| e.half_width))
                    });
                    let trust =
                        (run.traffic_digest.as_deref().map(csv_text), !run.spoiled.is_empty());
                    out.serialize((
                        names,
                        counts,
                        d.mean,
                        [d.p50, d.p90, d.p99, d.p999, d.max],
                        samples,
                        trust,
                        &[class.aqm_dropped, class.marked][..with_aqm],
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

impl Results {
    /// The evidence on each target that is not met, and which policies meet them all.
    fn write_verdicts(&self, f: &mut fmt::Formatter, load: f64) -> fmt::Result {
        let Some(summary) = self.summary(load) else { return Ok(()) };
        let of_run =
            |run| Run::findings(run).iter().map(move |own| (Some(run.policy.as_str()), own));
        let mut unmet = self.at_load(load).flat_map(of_run).filter(|(_, own)| !own.met).peekable();
        if unmet.peek().is_some() {
            write!(f, "\n{}", verdict::table(unmet))?;
        }
        writeln!(f, "\n  At {} confidence, {summary}.", verdict::confidence())?;
        self.advice(load).iter().try_for_each(|advice| writeln!(f, "  {advice}"))
    }

    /// Which policies meet every target at `load`, as a clause. `None` if there are no targets.
    pub fn summary(&self, load: f64) -> Option<String> {
        let with = |verdict: Verdict| {
            let runs = self.at_load(load).filter(|run| Verdict::of_all(run.findings()) == verdict);
            Some(Vec::from_iter(runs.map(|run| run.policy.as_str())).join(", "))
                .filter(|names| !names.is_empty())
        };
        self.at_load(load).find(|run| !run.findings().is_empty())?;
        Some(match (with(Verdict::Met), with(Verdict::Inconclusive)) {
            (Some(met), None) => format!("every target is met by {met}"),
            (Some(met), Some(open)) => {
                format!("every target is met by {met}, and it is inconclusive for {open}")
            }
            (None, Some(open)) => format!(
                "no policy is shown to meet every target, but it is inconclusive for {open}"
            ),
            (None, None) => "no policy meets every target".to_owned(),
        })
    }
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
            let with_aqm = 2 * usize::from(self.has_aqm());
            let titles = [
                &["class", "policy", "loss"][..],
                &["early", "marked"][..with_aqm],
                &["late", "mean", "p50", "p99", "p99.9", "targets"],
            ];
            let mut table = Table::new(&titles.concat(), 2);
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
                    let own = run.findings().iter().filter(|finding| finding.class == name);
                    let verdict = own.map(|finding| finding.verdict).max();
                    let late = share(
                        class.deadline_missed,
                        if class.deadline_ns.is_some() { class.sent } else { 0 },
                    );
                    let name = if row == 0 { name } else { "" }.to_owned();
                    let first = [name, run.policy.clone(), share(class.dropped, class.offered)];
                    let verdict = verdict.map_or("-".to_owned(), |verdict| verdict.to_string());
                    let signals = class.aqm_cells().into_iter().take(with_aqm);
                    table.row(
                        first
                            .into_iter()
                            .chain(signals)
                            .chain([late, mean, p50, p99, p999, verdict]),
                    );
                }
            }
            write!(f, "{table}")?;
            if let rows @ [_, ..] = &self.tcp_rows(load)[..] {
                let mut table = Table::new(&Self::tcp_columns(), 2);
                rows.iter().for_each(|row| table.row(row.clone()));
                write!(f, "\n{table}")?;
            }
            self.write_verdicts(f, load)?;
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
        self.tcp_caution().iter().try_for_each(|caution| writeln!(f, "{caution}"))?;
        self.caution().iter().try_for_each(|caution| writeln!(f, "{caution}"))?;
        if self.complete {
            Ok(())
        } else {
            writeln!(f, "Interrupted: these are the runs that finished.")
        }
    }
}
