//! What the generator is to play, and where its frames are addressed.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use laneway_config::{Config, Device};
use laneway_lab::traffic::TraceError;
use laneway_lab::traffic::{
    Arrival, Frames, Headers, Selection, Stamp, Trace, TrafficMix, log_clamping,
};
use laneway_packet::Mac;
use laneway_packet::ip::is_link_local;
use laneway_packet::service::Protocol;
use laneway_packet::udp::Endpoints;
use laneway_qos::Link;
use laneway_qos::ring;
use laneway_qos::settings::SettingError;
use laneway_qos::units::Nanos;

use super::generator::{ArrivalSource, GeneratorRun};
use crate::route::{LinkId, Neighbour, NextHop, Route, Topology};

const GENERATOR_MAC: Mac = Mac::new([2, 0x4c, 0x57, 0, 0, 1]);
const SINK_MAC: Mac = Mac::new([2, 0x4c, 0x57, 0, 0, 2]);
// From the blocks set aside for benchmarks (RFC 2544, 5180). Each port has a sink of its own.
const SOURCE_V4: Ipv4Addr = Ipv4Addr::new(198, 18, 255, 254);
const SOURCE_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 2, 0, 0xfffe, 0, 0, 0, 1);
const SINKS_V4: Ipv4Addr = Ipv4Addr::new(198, 19, 255, 1);
const SINKS_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 2, 0, 0xffff, 0, 0, 0, 1);
/// How far the thread that reads a trace may get ahead.
const READ_AHEAD: usize = 1 << 16;

/// What a command asks of the generator.
pub struct TrafficOptions<'a> {
    pub duration: Option<Nanos>,
    /// The port that its frames are to leave by.
    pub target: Option<&'a str>,
    /// A trace to play in place of the configuration's traffic.
    pub trace: Option<&'a Path>,
    pub selection: &'a Selection,
    /// Whether it waits to be given each stretch of traffic.
    pub for_trials: bool,
    /// Whether its frames leave room for a [`Stamp`].
    pub stamped: bool,
}

/// What the generator must know of a started port to size and address its frames.
pub struct PortView {
    pub link: Link,
    pub mac: Mac,
}

/// Why the generator cannot play what it was asked to.
#[derive(Debug, thiserror::Error)]
pub enum PlanError {
    #[error(transparent)]
    Config(#[from] SettingError),
    #[error(transparent)]
    Trace(#[from] TraceError),
    #[error(transparent)]
    Thread(std::io::Error),
}

type Result<T> = std::result::Result<T, PlanError>;

/// A trace that has been read through once, and can be opened again.
struct TraceFile {
    path: PathBuf,
    selection: Selection,
    mtu: u16,
    /// The time of its first packet.
    first: Nanos,
}

/// The generator's plan for a run: which traffic it sends, to which addresses, and for how long.
pub struct TrafficPlan {
    /// For each traffic entry, or for the trace: its addresses and its output port.
    destinations: Vec<(Endpoints, usize)>,
    headers: Vec<Headers>,
    /// The hosts that were added for frames with no `to`.
    sinks: Vec<Neighbour>,
    trace: Option<TraceFile>,
    /// Packets planned for this time or later are not sent.
    pub until: Nanos,
    /// Whether it waits to be given each stretch of traffic.
    pub for_trials: bool,
    /// The generator's own.
    port: usize,
    payload: usize,
}

impl TrafficPlan {
    /// `None` if no port is the generator. Frames with no `to` go to a host behind their port,
    /// which is added to `topology` if the configuration names none.
    pub fn new(
        config: &Config,
        options: &TrafficOptions,
        topology: &mut Arc<Topology>,
    ) -> Result<Option<Self>> {
        let target = || config.target_port(options.target);
        let Some(port) = config.ports.iter().position(|port| port.device == Some(Device::Traffic))
        else {
            options.target.map(|_| target()).transpose()?;
            return match options.trace {
                Some(_) => Err(config.ports[0]
                    .place
                    .error("no port can play the trace; add one with `device: traffic`")
                    .into()),
                None => Ok(None),
            };
        };
        let mut traffic_plan = Self {
            destinations: Vec::new(),
            headers: Vec::new(),
            sinks: Vec::new(),
            for_trials: options.for_trials,
            port,
            payload: if options.stamped { Stamp::LENGTH } else { 0 },
            trace: None,
            until: options.duration.unwrap_or(Nanos::MAX),
        };
        if let Some(path) = options.trace {
            // Read through once now, so that a fault shows before any device is touched.
            let (selection, output) = (options.selection.clone(), &config.ports[target()?]);
            let (mut trace, mtu) = (Trace::open(path, &selection, output.mtu)?, output.mtu);
            let (mut first, mut last, mut too_long) = (None, Nanos::ZERO, 0);
            for arrival in &mut trace {
                let Arrival { time, bytes, .. } = arrival?;
                (first, last) = (first.or(Some(time)), time);
                too_long += u64::from(bytes > output.max_frame());
            }
            trace.log_notices(path);
            if too_long > 0 {
                let (name, most) = (&output.name, output.max_frame());
                log::warn!(
                    "{}: {too_long} frames are cut to the {most} bytes that `{name}` can send; raise its `mtu`",
                    path.display()
                );
            }
            let first = first.unwrap_or_default();
            traffic_plan.until = options.duration.unwrap_or(last.since(first) + Nanos(1));
            traffic_plan.trace = Some(TraceFile { path: path.to_owned(), selection, mtu, first });
            traffic_plan.add_destination(None, None, target()?, topology);
        } else if config.traffic.is_empty() {
            let problem = "`device: traffic` has nothing to play; add `traffic: [{dscp: EF, load: 0.5, size: 500}]`, or give --trace";
            return Err(config.ports[port].place.error(problem).into());
        } else {
            config.refuse_tcp("the generator sends by a plan and hears no acknowledgements")?;
            for entry in &config.traffic {
                if entry.path.len() > 1 {
                    let problem = "a packet leaves a router by one port; use `laneway sim` for this path, or run a router for each node";
                    return Err(entry.place.error(problem).into());
                }
                if entry.headers.protocol.is_some_and(|protocol| protocol != Protocol::UDP) {
                    let problem =
                        "the generator sends only UDP; remove `protocol`, or use `laneway sim`";
                    return Err(entry.place.error(problem).into());
                }
                traffic_plan.headers.push(entry.headers);
                traffic_plan.add_destination(
                    entry.from,
                    entry.to,
                    entry.first_port(target()?),
                    topology,
                );
            }
        }
        traffic_plan.add_sinks(topology);
        Ok(Some(traffic_plan))
    }

    fn add_destination(
        &mut self,
        from: Option<IpAddr>,
        to: Option<IpAddr>,
        port: usize,
        topology: &Topology,
    ) {
        let v6 = from.or(to).is_some_and(|ip| ip.is_ipv6());
        let from = from.unwrap_or(if v6 { SOURCE_V6.into() } else { SOURCE_V4.into() });
        let endpoints =
            Endpoints::new(from, to.unwrap_or_else(|| self.host_behind(topology, port, v6)));
        self.destinations.extend(endpoints.map(|endpoints| (endpoints, port)));
    }

    /// `config`'s traffic, or the trace, for `length`.
    pub fn new_run(
        &self,
        config: &Config,
        ports: &[PortView],
        length: Nanos,
    ) -> Result<Box<GeneratorRun>> {
        let frames = self.frames(ports);
        if let Some(&TraceFile { ref path, ref selection, mtu, first }) = self.trace.as_ref() {
            let arrivals = Trace::open(path, selection, mtu)?.flatten();
            let arrivals = arrivals.map(move |own| Arrival { time: own.time.since(first), ..own });
            return self.replay(arrivals, ports, length);
        }
        if !self.for_trials {
            log_clamping(&config.traffic, |entry| frames.range(entry));
        }
        let setting = |entry: usize| (ports[self.destinations[entry].1].link, frames.range(entry));
        let stream = TrafficMix::new(&config.traffic, setting).stream(config.seed);
        Ok(GeneratorRun::new(ArrivalSource::Drawn(stream), frames, length))
    }

    fn frames(&self, ports: &[PortView]) -> Frames {
        let entry =
            |&(endpoints, port): &(Endpoints, usize)| (endpoints, ports[port].link.max_frame);
        Frames {
            entries: self.destinations.iter().map(entry).collect(),
            headers: self.headers.clone(),
            payload: self.payload,
            source_mac: GENERATOR_MAC,
            destination_mac: ports[self.port].mac,
        }
    }

    /// `arrivals` for `length`, with their sizes clamped to real frames. A thread fetches them.
    pub fn replay(
        &self,
        arrivals: impl Iterator<Item = Arrival> + Send + 'static,
        ports: &[PortView],
        length: Nanos,
    ) -> Result<Box<GeneratorRun>> {
        let frames = self.frames(ports);
        let (least, most) = frames.range(0).into_inner();
        let mut arrivals = arrivals
            .map(move |arrival| Arrival { bytes: arrival.bytes.clamp(least, most), ..arrival });
        let (mut producer, consumer) = ring::channel(READ_AHEAD);
        let mut batch: Vec<Arrival> = arrivals.by_ref().take(READ_AHEAD).collect();
        producer.push_all(&mut batch);
        // Held while there is more to come.
        let reading = Arc::new(());
        let source = ArrivalSource::Replayed { ring: consumer, reading: Arc::downgrade(&reading) };
        let feed = move || {
            while Arc::weak_count(&reading) > 0 {
                batch.extend(arrivals.by_ref().take(1024 - batch.len()));
                if batch.is_empty() {
                    return;
                }
                producer.push_all(&mut batch);
                if !batch.is_empty() {
                    std::thread::sleep(Duration::from_millis(1));
                }
            }
        };
        std::thread::Builder::new()
            .name("trace".to_owned())
            .spawn(feed)
            .map_err(PlanError::Thread)?;
        Ok(GeneratorRun::new(source, frames, length))
    }

    fn host_behind(&mut self, topology: &Topology, port: usize, v6: bool) -> IpAddr {
        let gateways =
            topology.routes.iter().flat_map(|route| &*route.next).filter_map(|hop| hop.via);
        let mut hosts = topology.neighbours.iter().map(|neighbour| neighbour.ip).chain(gateways);
        let behind = |ip: &IpAddr| {
            ip.is_ipv6() == v6
                && !is_link_local(*ip)
                && topology.link_towards(*ip).is_some_and(|link| link.port() == port)
        };
        hosts.find(behind).unwrap_or_else(|| {
            let ip = match v6 {
                true => IpAddr::V6((SINKS_V6.to_bits() + port as u128).into()),
                false => IpAddr::V4((SINKS_V4.to_bits() + port as u32).into()),
            };
            let sink = Neighbour { link: LinkId::untagged(port), ip, mac: SINK_MAC };
            if !self.sinks.contains(&sink) {
                self.sinks.push(sink);
            }
            ip
        })
    }

    pub fn add_sinks(&self, topology: &mut Arc<Topology>) {
        for &sink in &self.sinks {
            let topology = Arc::make_mut(topology);
            let next = Arc::new([NextHop { link: sink.link, via: Some(sink.ip) }]);
            topology.routes.push(Route::via(sink.ip.into(), next));
            topology.neighbours.push(sink);
        }
    }
}
