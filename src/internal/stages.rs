//! The forwarding loop taken apart, so that benchmarks can time each stage on real buffers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use laneway_config::Config;
use laneway_packet::Mac;
use laneway_packet::udp::{Datagram, Endpoints};
use laneway_qos::random::{Random, Seed};
use laneway_qos::units::{BitRate, Nanos};
use laneway_qos::{Departures, Dscp, Engine, Output, Pacing, Packet, Scheduler, TxQueueId};

use crate::datapath::Forwarder;
use crate::dpdk::BURST;
use crate::dpdk::{Eal, Mbuf, Pool, PoolSetup};
use crate::route::{Ingress, IpStack, Reader, Table};

const OWN: Mac = Mac::new([2, 0, 0, 0, 0, 1]);
/// Too many for a branch predictor to learn.
const FRAMES: usize = 1 << 16;

/// A started DPDK for benchmarks, with the calling thread as an lcore. A process can have only one.
pub struct BenchEnvironment {
    pub(super) pool: Pool,
}

impl BenchEnvironment {
    pub fn start() -> anyhow::Result<Self> {
        let cpu = core_affinity::get_core_ids().and_then(|mut all| all.pop()).context("no CPU")?.id;
        let args = format!(
            "--no-huge --no-shconf --no-pci --no-telemetry -m 512 --log-level *:error --lcores 0@{cpu}"
        );
        let eal = Eal::start(&Vec::from_iter(args.split(' ').map(String::from)))?;
        let setup = PoolSetup { buffers: 4096, frame_room: 2048, node: None, for_dma: false };
        Ok(Self { pool: Pool::new(eal, &setup)? })
    }

    /// The slow path, and what each port takes in.
    pub(super) fn stack(&self, config: &Config) -> anyhow::Result<(IpStack, Arc<[Ingress]>)> {
        let (macs, rates) =
            (vec![OWN; config.ports.len()], vec![BitRate::FASTEST; config.ports.len()]);
        let table = Table::new(&macs, None)?;
        let stack =
            IpStack::with_topology(table, &config.topology, config.neighbour_timeout, &rates)?;
        Ok((stack, Ingress::of_ports(&config.topology.interfaces, &macs)))
    }

    /// For 64-byte frames in random classes, to the first route of `config` by its first port.
    pub fn stages(&self, config: &Config) -> anyhow::Result<Stages> {
        let to = config.topology.routes.first().context("there is no route")?.to.network();
        let endpoints = Endpoints::new(to, to).context("the route has no family")?;
        let mut random = Random::new(Seed(1));
        let frame = |_| {
            let traffic_class = (random.below(config.classes.len() as u64) as u8) << 2;
            let (source_mac, destination_mac, mut frame) =
                (OWN, OWN, vec![0; if to.is_ipv4() { 60 } else { 62 }]);
            let datagram = Datagram {
                source_mac,
                destination_mac,
                endpoints,
                traffic_class,
                source_port: 9,
                destination_port: 9,
            };
            datagram.write(&mut frame, &[]).map(|()| frame)
        };
        let pacing = Pacing { horizon: Nanos::ZERO, catch_up: Nanos::from_secs(1) };
        let (mut stack, ingress) = self.stack(config)?;
        Ok(Stages {
            pool: self.pool,
            frames: (0..FRAMES)
                .map(frame)
                .collect::<Option<_>>()
                .context("the frame is too short")?,
            bursts: 0,
            table: stack.reader(),
            ingress,
            forwarder: Forwarder::new(config.ports.len()),
            received: Vec::with_capacity(BURST),
            output: config.output(0, &config.ports[0].require_link()?, pacing)?,
            released: Departures::new(BURST),
        })
    }
}

/// The scheduler of the first port, holding a standing queue: a packet at each of `arrivals`, with the
/// classes in turn.
pub fn backlogged(
    config: &Config,
    arrivals: impl Iterator<Item = Nanos>,
) -> anyhow::Result<Box<dyn Scheduler<u64>>> {
    let port = &config.ports[0];
    let mut scheduler = Engine::lone(
        &config.policy(port),
        &port.require_link()?,
        config.classes.len(),
        config.seed,
    )?;
    for (class, arrival) in (0..config.classes.len()).cycle().zip(arrivals) {
        let mut packet = Packet::new(0, arrival, 60, Dscp::default());
        packet.meta = packet.meta.classified(class, false);
        anyhow::ensure!(scheduler.enqueue(packet).is_none(), "the queues are too short");
    }
    Ok(Box::new(scheduler))
}

/// The stages of the forwarding loop and their buffers, set up to be run one at a time.
pub struct Stages {
    pool: Pool,
    frames: Vec<Vec<u8>>,
    bursts: usize,
    table: Reader,
    ingress: Arc<[Ingress]>,
    forwarder: Forwarder,
    received: Vec<Mbuf>,
    output: Output<Mbuf>,
    released: Departures<Mbuf>,
}

impl Stages {
    pub const NAMES: [&str; 4] = ["route", "enqueue", "dequeue", "count"];
    pub const BURST: usize = BURST;

    /// Passes one burst through, and returns the time that each stage took.
    pub fn pass_burst(&mut self) -> [Duration; 4] {
        self.bursts += 1;
        let frames = &self.frames[self.bursts * BURST % FRAMES..][..BURST];
        self.received.extend(frames.iter().filter_map(|frame| self.pool.copy_of(frame)));
        let arrival = Nanos::from_micros(4 * self.bursts as u64);
        let now = arrival + Nanos::from_micros(2);
        // With time in hand on the wire, the burst would pass the scheduler by.
        self.output.clock().advance(arrival, true);

        let mut last = Instant::now();
        let mut lap = || {
            let before = std::mem::replace(&mut last, Instant::now());
            last - before
        };
        self.forwarder.forward(self.table.lookup(), &self.ingress[0], &mut self.received);
        let route = lap();
        self.output.offer_burst(&mut self.forwarder.routed[0], arrival, TxQueueId::SCHEDULER);
        let enqueue = lap();
        self.output.release(now, &mut self.released);
        let dequeue = lap();
        self.output.record_sent(&self.released.records, now);
        let times = [route, enqueue, dequeue, lap()];

        assert_eq!(self.released.records.drain(..).len(), BURST, "a packet was lost or held back");
        Mbuf::free_all(&mut self.released.handles);
        times
    }
}
