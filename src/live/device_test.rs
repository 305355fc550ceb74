//! Laneway as a load generator and a meter for another device.
//!
//! It is the router itself, with its generator routed out of one port and a probe on another. So
//! it asks and answers ARP and neighbour discovery as any host would.

use std::io::Write;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ipnet::IpNet;
use laneway_config::{Config, Device};
use laneway_lab::experiment::at_load;
use laneway_lab::sim;
use laneway_lab::traffic::Frames;
use laneway_packet::udp::Endpoints;
use laneway_packet::{DropReason, Mac, ip};
use laneway_qos::Policy;
use laneway_qos::settings;
use laneway_qos::units::{BitRate, Nanos};
use pcap_file::pcap::{PcapPacket, PcapWriter};

use super::measurement::Measurement;
use super::{add_generator, spoiling_causes};
use crate::route::{LinkId, NextHop, Route, Topology};
use crate::router::{self, Error, Router, RunOptions, Trial};

/// For ports that have no address: from the blocks set aside for benchmarks (RFC 2544, 5180).
const SPARE_ADDRESSES: [[&str; 2]; 2] =
    [["198.18.0.2/32", "198.19.0.2/32"], ["2001:2::2/128", "2001:2:0:1::2/128"]];
/// How near the search comes, as a share of the highest rate that it tries.
const RESOLUTION: f64 = 0.005;
const PRIMING_TRIES: usize = 25;
/// Only these are losses of the tester's own. The rest is other people's chatter.
const OWN_LOSSES: [DropReason; 6] = {
    use DropReason::*;
    [QueueFull, HandoffFull, LinkDown, NoNeighbour, MtuExceeded, SlowPathFull]
};

/// The ports that traffic leaves by and comes back at. They may be one.
#[derive(Clone, Copy, Debug)]
pub struct TestPorts {
    pub out: usize,
    pub back: usize,
}

/// Addresses every entry from one end to the other, by way of the device under test.
fn addressed(config: &Config, ends: TestPorts) -> settings::Result<Config> {
    let mut config = config.clone();
    let topology = Arc::make_mut(&mut config.topology);
    let has_v4 = topology.interfaces[ends.out].addresses.iter().any(|net| net.addr().is_ipv4());
    let only_v6 = !has_v4 && !topology.interfaces[ends.out].addresses.is_empty();
    for entry in &mut config.traffic {
        if entry.path.iter().any(|&port| port != ends.out) {
            return Err(entry.place.error("`gen` sends everything out of one port; remove `path`"));
        }
        let v6 = entry.is_ipv6() || only_v6 && entry.from.or(entry.to).is_none();
        let mut address = |port: usize, end: usize| {
            let addresses = &mut topology.interfaces[port].addresses;
            let own = addresses
                .iter()
                .map(IpNet::addr)
                .find(|ip| ip.is_ipv6() == v6 && !ip::is_link_local(*ip));
            own.unwrap_or_else(|| {
                addresses.extend(SPARE_ADDRESSES[usize::from(v6)][end].parse::<IpNet>());
                addresses[addresses.len() - 1].addr()
            })
        };
        let (from, to) = (address(ends.out, 0), address(ends.back, 1));
        let to = *entry.to.get_or_insert(to);
        entry.from.get_or_insert(from);
        let next = Arc::new([NextHop {
            link: LinkId::untagged(ends.out),
            via: Some(gateway(topology, ends.out, v6).unwrap_or(to)),
        }]);
        topology.detours.push(Route::via(to.into(), next));
    }
    Ok(config)
}

/// The device under test, if it is a router: a gateway on the port, or else a listed neighbour.
fn gateway(topology: &Topology, port: usize, v6: bool) -> Option<IpAddr> {
    let gateways = topology
        .routes
        .iter()
        .flat_map(|route| &*route.next)
        .filter_map(|hop| Some((hop.link, hop.via?)));
    let mut hosts =
        gateways.chain(topology.neighbours.iter().map(|neighbour| (neighbour.link, neighbour.ip)));
    hosts.find(|(link, ip)| *link == LinkId::untagged(port) && ip.is_ipv6() == v6).map(|(_, ip)| ip)
}

/// Writes the frames that would be sent, unstamped, and returns how many. `mac` is their destination.
pub fn write_pcap(
    config: &Config,
    ends: TestPorts,
    mac: Option<Mac>,
    length: Nanos,
    out: impl Write,
) -> router::Result<u64> {
    let (config, port) = (addressed(config, ends)?, &config.ports[ends.out]);
    let listed = config
        .topology
        .neighbours
        .iter()
        .find(|neighbour| neighbour.link.port() == ends.out)
        .map(|neighbour| neighbour.mac);
    let destination_mac = mac.or(listed).unwrap_or_else(|| {
        log::warn!("no neighbour is listed, so the frames go to 02:00:00:00:00:01; give the router's MAC with --mac");
        Mac::new([2, 0, 0, 0, 0, 1])
    });
    let entries = config
        .traffic
        .iter()
        .filter_map(|entry| Some((Endpoints::new(entry.from?, entry.to?)?, port.max_frame())))
        .collect();
    let frames = Frames {
        entries,
        headers: config.traffic.iter().map(|entry| entry.headers).collect(),
        payload: 0,
        source_mac: port.mac.unwrap_or(Mac::new([2, 0, 0, 0, 0, 2])),
        destination_mac,
    };
    laneway_lab::traffic::log_clamping(&config.traffic, |entry| frames.range(entry));

    let failed =
        |error: &dyn std::fmt::Display| Error::Host(format!("cannot write the capture: {error}"));
    let (mut writer, mut count) = (PcapWriter::new(out).map_err(|e| failed(&e))?, 0);
    for arrival in sim::traffic(&config, ends.out, |entry| frames.range(entry))?
        .take_while(|arrival| arrival.time < length)
    {
        let mut frame = vec![0; arrival.bytes as usize];
        frames.write(&arrival, &mut frame, &[]);
        let packet =
            PcapPacket::new(arrival.time.into(), arrival.bytes, frame).map_err(|e| failed(&e))?;
        writer.write_packet(&packet).map_err(|e| failed(&e))?;
        count += 1;
    }
    writer.into_inner().flush().map_err(|e| failed(&e)).map(|()| count)
}

/// A test of another device: a router that sends traffic through it and measures what returns.
pub struct DeviceTest {
    router: Router,
    /// With every demand in bits a second.
    config: Config,
    ends: TestPorts,
    /// The sending port's, and the traffic's at a factor of 1.
    rate: BitRate,
    offered: f64,
    linger: Nanos,
}

impl DeviceTest {
    /// Returns once a packet has come back. `linger` is how long the last may take.
    pub fn start(
        config: &Config,
        ends: TestPorts,
        linger: Nanos,
        stop: Arc<AtomicBool>,
    ) -> router::Result<Self> {
        let rate = config.ports[ends.out].require_link()?.rate;
        sim::traffic(config, ends.out, |_| 1..=1)?;
        let mut config = addressed(config, ends)?;
        config.traffic.iter_mut().for_each(|entry| entry.fix_rate(rate));
        // The device under test does the queueing and the metering, so none happens here.
        let unmetered =
            config.classes.iter().map(|class| laneway_qos::Class { meter: None, ..class.clone() });
        config.classes = laneway_qos::Classes::new(unmetered.collect());
        config.policies = vec![laneway_config::NamedPolicy {
            name: "fifo".to_owned(),
            policy: Policy::default(),
            aqm: Default::default(),
            place: Default::default(),
        }];
        for port in &mut config.ports {
            (port.policy, port.vacations, port.rate) = (None, None, Some(BitRate::FASTEST));
        }
        config.dpdk.idle_sleep.get_or_insert(Nanos::ZERO);
        if let Some(port) = [ends.out, ends.back]
            .map(|end| &config.ports[end])
            .iter()
            .find(|port| port.device == Some(Device::Traffic))
        {
            return Err(port.place.error("`gen` needs a real device here; give it one, or name other ports with --port and --back").into());
        }
        add_generator(&mut config, ends.out);

        let target = Some(config.ports[ends.out].name.clone());
        let router = Router::start(
            &config,
            &RunOptions { target, for_trials: true, stamped: true, stop, ..RunOptions::default() },
        )?;
        let offered = config.traffic.iter().map(|entry| entry.demand.bits_per_second(rate)).sum();
        let mut device_test = Self { router, config, ends, rate, offered, linger };
        device_test.prime()?;
        Ok(device_test)
    }

    /// A trickle, until links are up and both sides have found their neighbours.
    fn prime(&mut self) -> router::Result<()> {
        let (mut trickle, brief) = (self.config.clone(), Nanos::from_millis(100));
        for entry in &mut trickle.traffic {
            (entry.arrivals.modulation, entry.bucket, entry.size) =
                (None, None, laneway_lab::traffic::Size::Fixed(100));
            entry.demand = laneway_lab::traffic::Demand::BitsPerSecond(50_000.0);
        }
        let trial = Trial {
            length: brief,
            step: brief,
            probe: Some((self.ends.back, brief)),
            recording: None,
        };
        for _ in 0..PRIMING_TRIES {
            match self.router.run_trial(&trickle, &trial, |_, _| ())? {
                Some(result) if result.received.iter().all(|class| class.latency.count() == 0) => {}
                _ => return Ok(()),
            }
        }
        let [out, back] = [self.ends.out, self.ends.back].map(|end| &self.config.ports[end].name);
        Err(Error::Host(format!(
            "nothing sent out of `{out}` came back at `{back}`; check the links, that a route names the device under test \
             as the gateway, and that it routes to `{back}`'s address"
        )))
    }

    /// One run at `factor` times the file's load. `None` if it was stopped.
    pub fn measure(&mut self, factor: f64, length: Nanos) -> router::Result<Option<Measurement>> {
        let trial = Trial {
            recording: None,
            length,
            step: Nanos::from_millis(100),
            probe: Some((self.ends.back, self.linger)),
        };
        let result = self.router.run_trial(&at_load(&self.config, factor), &trial, |_, _| ())?;
        Ok(result.map(|result| {
            let chatter = Vec::from_iter(
                DropReason::ALL.iter().copied().filter(|reason| !OWN_LOSSES.contains(reason)),
            );
            Measurement::new(
                &self.config,
                &result,
                length,
                factor * self.offered,
                spoiling_causes(&self.config, &result, &chatter),
            )
        }))
    }

    /// Halves its way to the highest rate that loses at most `tolerated`, as RFC 2544 does, from the
    /// port's rate or the file's if that is more. Returns every trial.
    pub fn search(
        &mut self,
        length: Nanos,
        tolerated: f64,
        tell: impl Fn(&Measurement),
    ) -> router::Result<Vec<Measurement>> {
        let top = (self.rate.bits_per_second() as f64 / self.offered.max(1.0)).max(1.0);
        let (mut passed, mut failed, mut factor, mut trials) = (0.0, top, top, Vec::new());
        while failed - passed > RESOLUTION * top
            && let Some(trial) = self.measure(factor, length)?
        {
            *(if trial.passes(tolerated) { &mut passed } else { &mut failed }) = factor;
            factor = (passed + failed) / 2.0;
            tell(&trial);
            trials.push(trial);
        }
        Ok(trials)
    }

    pub fn finish(self) -> router::Result<()> {
        self.router.finish().map(drop)
    }
}
