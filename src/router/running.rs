//! The running router, as the control thread sees it.

mod links;
mod linux;
mod reload;
mod reset;
mod routes;
mod subscribers;
mod threads;
mod trial;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use linux::LinuxThread;
pub use routes::{ListedRoute, RouteSource, RouteView};
pub use threads::LcoreMain;
use threads::Worker;
pub use trial::{Trial, TrialResult};

use super::edge::{Edge, EdgeCounts};
use super::lcore_builder::LcoreBuilder;
use super::slow_path::{SharedSlowPath, SlowPath};
use super::started_port::StartedPort;
use super::{Error, Result, devices, environment};
use crate::datapath::{
    Counts, Lcore, MIRROR_BUFFERS, Mirror, MirroredFrame, Recorder, Request, Shutdown,
};
use crate::doctor::{self, Status};
use crate::dpdk::{Clock, Eal, Pool, PoolSetup};
use crate::host::Host;
use crate::linux::{Exchange, Follower, Shield};
use crate::resources::{HostRequirements, buffers};
use crate::route::{Ingress, IpStack, Table, Topology};
use crate::tester::GeneratorStats;
use crate::tester::TrafficOptions;
use crate::tester::TrafficPlan;
use laneway_config::Config;
use laneway_lab::report::{Buffers, NicDrops};
use laneway_lab::traffic::Selection;
use laneway_packet::Mac;
use laneway_qos::ring::{self, Consumer};
use laneway_qos::units::Nanos;

/// What a command asks of one run of the router: how long it lasts, and what the generator plays.
#[derive(Clone, Debug, Default)]
pub struct RunOptions {
    pub duration: Option<Nanos>,
    /// The port that the generator aims at.
    pub target: Option<String>,
    /// A trace for the generator to play, in place of the configuration's traffic.
    pub trace: Option<std::path::PathBuf>,
    pub selection: Selection,
    /// The generator plays only what [`Router::run_trial`] gives it.
    pub for_trials: bool,
    /// Its frames leave room for a stamp.
    pub stamped: bool,
    /// Set this to end the run.
    pub stop: Arc<AtomicBool>,
}

impl RunOptions {
    fn for_generator(&self) -> TrafficOptions<'_> {
        TrafficOptions {
            duration: self.duration,
            target: self.target.as_deref(),
            trace: self.trace.as_deref(),
            selection: &self.selection,
            for_trials: self.for_trials,
            stamped: self.stamped,
        }
    }
}

/// What a router reports once it has stopped.
#[derive(Debug)]
pub struct RunResult {
    /// Since the last [`Router::collect`].
    pub counts: Counts,
    /// To the end of the drain.
    pub elapsed: Nanos,
    /// Since the start.
    pub edge: EdgeCounts,
    pub buffers: Buffers,
    pub generated_traffic: Option<GeneratorStats>,
}

/// A running router: the control thread's handle on its lcores, its ports and its slow path.
pub struct Router {
    eal: Eal,
    config: Config,
    /// The configuration's, and any hosts that the generator needs.
    topology: Arc<Topology>,
    traffic_plan: Option<TrafficPlan>,
    workers: Vec<Worker>,
    slow_path: SharedSlowPath,
    slow_thread: JoinHandle<()>,
    linux: Option<LinuxThread>,
    _shield: Shield,
    edge: Edge,
    ports: Vec<StartedPort>,
    pools: Vec<Pool>,
    capture_pool: Option<Pool>,
    /// The packets for which the pools have room in the schedulers.
    queue_room: usize,
    trials: u8,
    shutdown: Arc<Shutdown>,
    clock: Clock,
    /// Why it cannot go on.
    failure: Option<Error>,
}

impl Router {
    /// Starts DPDK, which a process can do only once, and begins to forward.
    pub fn start(config: &Config, options: &RunOptions) -> Result<Self> {
        Self::start_with(config, options, Lcore::run)
    }

    /// As [`start`](Self::start), with each lcore's thread calling `run`.
    pub fn start_with(config: &Config, options: &RunOptions, run: LcoreMain) -> Result<Self> {
        refuse_preemption(config)?;
        let mut topology = config.topology.clone();
        let traffic_plan = TrafficPlan::new(config, &options.for_generator(), &mut topology)?;
        let host = Host::this();
        let requirements = HostRequirements::new(config, &host)?;
        // Beforehand, since a start that fails half way has taken hugepages.
        let findings = doctor::examine(&host, config, &requirements);
        let begin = || {
            let eal = environment::start(config, &requirements, &host)?;
            let devices = devices::start(eal, config, &requirements.cpus, &options.stop)?;
            Self::assemble(
                eal,
                devices,
                config,
                (topology, requirements.home),
                traffic_plan,
                options,
                run,
            )
        };
        let router = begin().map_err(|error| error.with_cures(&findings))?;
        // Virtual devices are for trying things out, on a host that nobody has tuned.
        let worth_saying =
            |status| status == Status::Failed || status == Status::Warning && config.has_pci();
        findings
            .iter()
            .filter(|f| worth_saying(f.status))
            .for_each(|finding| log::warn!("{finding}"));
        Ok(router)
    }

    fn assemble(
        eal: Eal,
        devices::Devices { mut ports, queues, pools, queue_room }: devices::Devices,
        config: &Config,
        (topology, node): (Arc<Topology>, Option<u32>),
        traffic_plan: Option<TrafficPlan>,
        options: &RunOptions,
        run: LcoreMain,
    ) -> Result<Self> {
        let until =
            traffic_plan.as_ref().map_or(options.duration.unwrap_or(Nanos::MAX), |p| p.until);
        let clock = Clock::calibrate(eal);
        crate::datapath::salt_flow_hashes(RandomState::new().hash_one(()));
        let macs: Vec<_> = ports.iter().map(|port| port.mac).collect();
        let rates: Vec<_> = ports.iter().map(|port| port.link.rate).collect();
        let table = Table::new(&macs, node)?;
        let mut stack = IpStack::with_topology(table, &topology, config.neighbour_timeout, &rates)?;
        for (index, port) in ports.iter_mut().enumerate() {
            port.receive_on(&topology.interfaces, index, config);
            stack.set_link_state(index, port.is_up(), Nanos::ZERO);
        }
        let shield = Shield::raise(config);
        let connect = |settings| -> crate::linux::Result<_> {
            let links = Vec::from_iter(ports.iter().map(|port| port.link));
            let exchange = Exchange::new(settings, &links, RandomState::new().hash_one(()))?;
            Ok((
                Follower::new(settings, &topology, macs.clone(), linux::carriers(&ports))?,
                exchange,
            ))
        };
        let (follower, exchange) = config.linux.as_ref().map(connect).transpose()?.unzip();
        let (mut slow_path, ingress) =
            (SlowPath::new(stack, exchange), Ingress::of_ports(&topology.interfaces, &macs));
        let mut edge = Edge::default();
        let mut builder = LcoreBuilder {
            config,
            ports: &ports,
            ingress,
            slow_path: &mut slow_path,
            edge: &mut edge,
            queue_room,
        };
        let (lcores, mailboxes) = builder.connect(queues, traffic_plan.as_ref())?;

        let shutdown = Arc::new(Shutdown::new(options.stop.clone(), until, lcores.len()));
        let slow_path = SharedSlowPath::new(slow_path);
        // What came before anybody listened is no loss of this run's.
        ports.iter_mut().for_each(|port| _ = port.new_nic_drops());
        let follow = |follower| LinuxThread::start(follower, &ports, &slow_path, &shutdown);
        let linux = follower.map(follow).transpose()?;
        let (workers, clock) = threads::launch(eal, lcores, mailboxes, clock, &shutdown, run)?;
        let (shared, end) = (slow_path.clone(), shutdown.clone());
        let slow_thread = std::thread::Builder::new()
            .name("slow-path".to_owned())
            .spawn(move || shared.run(clock, &end));
        Ok(Self {
            eal,
            config: config.clone(),
            topology,
            traffic_plan,
            workers,
            slow_path,
            slow_thread: slow_thread.map_err(Error::no_thread)?,
            linux,
            _shield: shield,
            edge,
            ports,
            pools,
            capture_pool: None,
            trials: 0,
            queue_room,
            shutdown,
            clock,
            failure: None,
        })
    }

    /// The time since forwarding began.
    pub fn now(&self) -> Nanos {
        self.clock.now()
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// Each port's own MAC.
    pub fn macs(&self) -> Vec<Mac> {
        self.ports.iter().map(|port| port.mac).collect()
    }

    pub fn with_stack<T>(&self, look: impl FnOnce(&IpStack) -> T) -> T {
        look(&self.slow_path.lock().stack)
    }

    /// Whether the time is up, or a stop was asked for, or a thread or a device has failed.
    pub fn is_ending(&self) -> bool {
        self.shutdown.receiving.load(Ordering::Relaxed) == 0
            || self.failure.is_some()
            || self.slow_thread.is_finished()
            || self.linux.as_ref().is_some_and(|linux| linux.thread.is_finished())
            || self.workers.iter().any(Worker::is_finished)
    }

    /// Counts with every port's classes, all zero.
    pub fn zero_counts(&self) -> Counts {
        Counts::new(std::iter::repeat_n(self.config.classes.len(), self.ports.len()))
    }

    /// Adds to `total` what was counted since the last call.
    pub fn collect(&mut self, total: &mut Counts) {
        // The slow path first: no packet is then counted as leaving before it has come.
        total.add_own(&std::mem::take(&mut self.slow_path.lock().stack.counts));
        for worker in &mut self.workers {
            worker.collect(self.config.classes.len(), total);
        }
        self.collect_nic_drops(total, |losses| losses);
    }

    fn collect_nic_drops(&mut self, total: &mut Counts, keep: fn(NicDrops) -> NicDrops) {
        for (port, total) in self.ports.iter_mut().zip(&mut total.ports) {
            total.nic = total.nic.plus(keep(port.new_nic_drops()));
        }
    }

    /// Has every lcore copy its frames, of one port or all, until [`end_capture`](Self::end_capture).
    pub fn begin_capture(
        &mut self,
        port: Option<usize>,
        snap_length: usize,
    ) -> Result<Vec<Consumer<MirroredFrame>>> {
        let frame_room = buffers::frame_room(&self.config);
        let pool = match self.capture_pool {
            Some(pool) => pool,
            None => {
                let buffers = MIRROR_BUFFERS + self.workers.len() * 2 * PoolSetup::CACHE;
                *self.capture_pool.insert(Pool::new(
                    self.eal,
                    &PoolSetup { buffers, frame_room, node: None, for_dma: false },
                )?)
            }
        };
        let (producers, consumers): (Vec<_>, _) =
            self.workers.iter().map(|_| ring::channel(MIRROR_BUFFERS)).collect();
        for (worker, ring) in self.workers.iter_mut().zip(producers) {
            worker.ask(Request::Mirror(Some(Mirror { pool, ring, port, snap_length, missed: 0 })));
        }
        Ok(consumers)
    }

    /// Returns how many frames the capture missed.
    pub fn end_capture(&mut self) -> u64 {
        let missed = |worker: &mut Worker| match worker.ask(Request::Mirror(None)) {
            Some(Request::Mirror(Some(mirror))) => mirror.missed,
            _ => 0,
        };
        self.workers.iter_mut().map(missed).sum()
    }

    /// Gives the lcore that schedules `port` a recorder, or none, and returns the one that it had.
    pub fn swap_recorder(
        &mut self,
        port: usize,
        recorder: Option<Box<Recorder>>,
    ) -> Option<Box<Recorder>> {
        let worker = self.workers.iter_mut().find(|worker| worker.scheduled.contains(&port))?;
        match worker.ask(Request::Recorder(port, recorder))? {
            Request::Recorder(_, recorder) => recorder,
            _ => None,
        }
    }

    /// Stops receiving, drains, and closes the ports.
    pub fn finish(mut self) -> Result<RunResult> {
        if self.shutdown.receiving.load(Ordering::Relaxed) > 0 {
            self.shutdown.stop();
        }
        let mut counts = self.zero_counts();
        self.collect_nic_drops(&mut counts, |losses| losses);
        let workers = std::mem::take(&mut self.workers);
        let finish = |worker: Worker| worker.finish(self.config.classes.len(), &mut counts);
        let lcores = workers.into_iter().map(finish).collect::<Result<Vec<_>>>()?;
        let elapsed = self.clock.now();
        // During the drain nobody receives, so frames are missed on purpose.
        self.collect_nic_drops(&mut counts, |NicDrops { tx_errors, .. }| NicDrops {
            tx_errors,
            ..NicDrops::default()
        });
        self.slow_thread.join().map_err(|_| Error::panicked())?;
        self.linux.map_or(Ok(()), |linux| linux.thread.join()).map_err(|_| Error::panicked())?;
        counts.add_own(&self.slow_path.lock().stack.counts);

        let generated_traffic = lcores.iter().find_map(|lcore| {
            Some(lcore.tester.generator.as_ref()?.run.as_ref()?.generated_traffic())
        });
        if generated_traffic.as_ref().is_some_and(|generated_traffic| !generated_traffic.complete)
            && !self.shutdown.is_stopped()
        {
            log::warn!(
                "the generator could not keep up; lower the rate, or give its port an lcore of its own"
            );
        }
        drop((lcores, self.slow_path, self.ports));
        let buffers = Buffers {
            total: self.pools.iter().map(Pool::size).sum(),
            leaked: self.pools.iter().map(Pool::in_use).sum(),
        };
        let edge = self.edge.counts(true);
        self.failure
            .map_or(Ok(RunResult { counts, elapsed, edge, buffers, generated_traffic }), Err)
    }
}

fn refuse_preemption(config: &Config) -> Result<()> {
    let mut used = config.ports.iter().filter_map(|port| config.policies.get(port.policy?));
    let problem = "a NIC cannot take a frame back, so `preemptive` is for `sim` and `model` only; remove it to run";
    used.find(|named| named.policy.is_preemptive())
        .map_or(Ok(()), |named| Err(named.place.error(problem).into()))
}
