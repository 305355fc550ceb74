//! The control thread's loop. It owns the router and the totals; clients send it work.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use laneway_config::ConfigSource;
use laneway_lab::report::Report;
use laneway_packet::DropReason;
use laneway_qos::units::Nanos;

use super::overload::OverloadWatch;
use super::{IntervalLog, Refusal, supervisor};
use crate::datapath::Counts;
use crate::router::{self, EdgeCounts, Router};
use crate::tester::GeneratorStats;

const TICK: Duration = Duration::from_millis(10);
const LINKS_EVERY: Nanos = Nanos::from_millis(50);
const COLLECT_EVERY: Nanos = Nanos::from_secs(1);
/// The interval log's.
const LOG_WATCH: u64 = 0;

type Job = Box<dyn FnOnce(&mut Daemon) + Send>;

/// A handle by which other threads have the [`Daemon`] run a job on the control thread.
#[derive(Clone)]
pub struct DaemonHandle(mpsc::SyncSender<Job>);

impl DaemonHandle {
    /// Runs `job` on the control thread, and waits for its result.
    pub(super) fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Daemon) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let (reply, result) = mpsc::channel();
        let _ = self.0.send(Box::new(move |daemon| drop(reply.send(job(daemon)))));
        result.recv().map_err(|_| Refusal::failure("the router is stopping"))
    }
}

/// The control thread's state: the running router, its total counts and the clients' jobs.
pub struct Daemon {
    pub(super) router: Router,
    source: ConfigSource,
    handle: DaemonHandle,
    jobs: mpsc::Receiver<Job>,
    pub(super) total: Counts,
    /// Counts since some moment, by number.
    watches: BTreeMap<u64, (Nanos, Counts)>,
    /// The rules' and subscribers' counts as they were when each watch began.
    edge_at_watch: BTreeMap<u64, EdgeCounts>,
    watches_begun: u64,
    latest: Counts,
    collected_at: Nanos,
    /// Applied, and refused.
    pub(super) reloads: [u64; 2],
    pub(super) capturing: bool,
    /// The ports that are being recorded.
    pub(super) recording: BTreeSet<usize>,
    pub(super) metrics: Option<(Nanos, Arc<str>)>,
    warned_of_offloads: bool,
    overload: OverloadWatch,
}

impl Daemon {
    pub fn new(router: Router, source: ConfigSource) -> Self {
        crate::dpdk::trim_heap();
        let (handle, jobs) = mpsc::sync_channel(64);
        Self {
            source,
            handle: DaemonHandle(handle),
            jobs,
            total: router.zero_counts(),
            watches: BTreeMap::new(),
            edge_at_watch: BTreeMap::new(),
            watches_begun: LOG_WATCH,
            latest: router.zero_counts(),
            collected_at: Nanos::ZERO,
            reloads: [0; 2],
            capturing: false,
            recording: BTreeSet::new(),
            metrics: None,
            warned_of_offloads: false,
            overload: OverloadWatch::default(),
            router,
        }
    }

    pub fn handle(&self) -> DaemonHandle {
        self.handle.clone()
    }

    /// Serves until the router ends, and returns its closing report. Setting `hangup` reloads.
    pub fn run(
        mut self,
        hangup: &AtomicBool,
        mut log: Option<&mut IntervalLog>,
    ) -> router::Result<Report> {
        if log.is_some() {
            self.watches.insert(LOG_WATCH, (Nanos::ZERO, self.router.zero_counts()));
        }
        log::info!("forwarding");
        supervisor::ready();

        let (mut links_seen, mut proved_alive) = (Nanos::ZERO, Nanos::ZERO);
        while !self.router.is_ending() {
            if let Ok(job) = self.jobs.recv_timeout(TICK) {
                job(&mut self);
            }
            if hangup.swap(false, Ordering::Relaxed) {
                let _ = self.reload(None);
            }
            let now = self.router.now();
            if now >= links_seen + LINKS_EVERY {
                links_seen = now;
                if self.router.watch_links() {
                    self.router.follow_speeds(&mut self.latest);
                    self.absorb_latest();
                }
            }
            if self.collected_at >= proved_alive + COLLECT_EVERY {
                proved_alive = self.collected_at;
                supervisor::alive();
            }
            let log =
                log.as_deref_mut().filter(|log| now >= self.watches[&LOG_WATCH].0 + log.interval);
            if log.is_some() || now >= self.collected_at + COLLECT_EVERY {
                self.collect();
            }
            if let Some((log, (since, counts))) = log.zip(self.watches.get_mut(&LOG_WATCH)) {
                log.write(self.router.config(), counts, std::mem::replace(since, now), now);
                counts.clear();
            }
        }
        drop(self.jobs);
        supervisor::stopping();

        let (config, links) = (self.router.config().clone(), self.router.links());
        let outcome = self.router.finish()?;
        if let Some((log, (since, counts))) = log.zip(self.watches.get_mut(&LOG_WATCH)) {
            counts.add(&outcome.counts);
            log.write(&config, counts, *since, outcome.elapsed);
        }
        self.total.add(&outcome.counts);
        let mut report = self.total.report(&config, &links, outcome.elapsed);
        outcome.edge.add_to(&mut report);
        Ok(Report {
            buffers: Some(outcome.buffers),
            generator: outcome
                .generated_traffic
                .map(|generated_traffic| GeneratorStats::report(&[generated_traffic])),
            ..report
        })
    }

    pub(super) fn collect(&mut self) {
        self.collected_at = self.router.now();
        self.router.collect(&mut self.latest);
        self.absorb_latest();
    }

    fn absorb_latest(&mut self) {
        self.total.add(&self.latest);
        self.watches.values_mut().for_each(|(_, counts)| counts.add(&self.latest));
        self.warn_of_offloads();
        for warning in self.overload.warnings(self.router.config(), &self.latest, self.router.now())
        {
            log::warn!("{warning}");
        }
        self.latest.clear();
    }

    /// A sender that leaves checksums to its NIC leaves segmentation to it as well.
    fn warn_of_offloads(&mut self) {
        let mut ports = self.router.config().ports.iter().zip(&self.total.ports);
        if !self.warned_of_offloads
            && self.latest.drops.get(DropReason::Truncated)
                + self.latest.drops.get(DropReason::MtuExceeded)
                > 0
            && let Some((port, _)) = ports.find(|(_, counts)| counts.unfinished_checksums > 0)
        {
            self.warned_of_offloads = true;
            log::warn!(
                "port {}: a host uses segmentation offload, so its TCP comes in frames too long to forward, \
                 and will crawl; run `ethtool -K DEVICE tx off` on that host",
                port.name
            );
        }
    }

    pub(super) fn report(&mut self, histograms: bool) -> Report {
        self.collect();
        let mut report = self.report_of(&self.total, Nanos::ZERO, histograms);
        self.router.edge_counts(true).add_to(&mut report);
        report
    }

    fn report_of(&self, counts: &Counts, since: Nanos, histograms: bool) -> Report {
        let mut report = counts.report(
            self.router.config(),
            &self.router.links(),
            self.collected_at.since(since),
        );
        report.linux = self.router.linux_status();
        report.add_histograms(
            counts.ports.iter().map(|port| &port.classes[..]).filter(|_| histograms),
        );
        report
    }

    pub(super) fn begin_watch(&mut self) -> u64 {
        self.collect();
        self.watches_begun += 1;
        self.watches.insert(self.watches_begun, (self.collected_at, self.router.zero_counts()));
        self.edge_at_watch.insert(self.watches_begun, self.router.edge_counts(true));
        self.watches_begun
    }

    /// The report since the watch began, with the queues as they are now.
    pub(super) fn end_watch(&mut self, watch: u64, histograms: bool) -> Report {
        self.collect();
        let (since, counts) = self.watches.remove(&watch).unwrap_or_default();
        let mut report = self.report_of(&counts, since, histograms);
        let before = self.edge_at_watch.remove(&watch).unwrap_or_default();
        self.router.edge_counts(true).since(&before).add_to(&mut report);
        let totals = self.total.ports.iter().flat_map(|port| &port.classes);
        report
            .ports
            .iter_mut()
            .flat_map(|port| &mut port.classes)
            .zip(totals)
            .for_each(|(class, total)| class.queued = total.queued());
        report
    }

    pub(super) fn reload(&mut self, policy: Option<String>) -> Result<(), Refusal> {
        let source = ConfigSource {
            policy: policy.or_else(|| self.source.policy.clone()),
            ..self.source.clone()
        };
        // What large reports have left behind would add to the memory that a reload takes.
        crate::dpdk::trim_heap();
        let reloaded = source
            .load()
            .map_err(Into::into)
            .and_then(|config| self.router.reload(config, &mut self.latest));
        crate::dpdk::trim_heap();
        self.absorb_latest();
        self.reloads[usize::from(reloaded.is_err())] += 1;
        let renumbered = reloaded.map_err(|error| {
            let bad_input = matches!(error, router::Error::Config(_));
            let message = format!(
                "the reload is refused, and the old configuration runs on: {}: {error}",
                source.path.display()
            );
            log::warn!("{message}");
            Refusal { message, bad_input }
        })?;
        let classes = self.router.config().classes.len();
        let watched = self.watches.values_mut().map(|(_, counts)| counts);
        watched
            .chain([&mut self.total, &mut self.latest])
            .for_each(|counts| counts.renumber(&renumbered, classes));
        self.metrics = None;
        log::info!("reloaded {}", source.path.display());
        Ok(())
    }
}
