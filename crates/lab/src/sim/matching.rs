//! The rules and the subscribers of simulated packets, which have no frames to read.

use std::net::IpAddr;
use std::sync::Arc;

use laneway_config::topology::{LinkId, Topology};
use laneway_config::{Config, Device};
use laneway_packet::classify::{Action, Classifier, Directory};
use laneway_packet::flow::has_ports;
use laneway_packet::key::{Addresses, PacketKey, Piece, Ports};
use laneway_packet::service::Protocol;
use laneway_qos::Dscp;
use laneway_qos::settings::Result;
use laneway_qos::tree::{Roster, Slot, flow_of};

use crate::traffic::{Arrival, Demand, Entry, Headers, Origin};

/// That of a packet whose headers are unknown. Only a rule that names none of its fields matches it.
const UNKNOWN: PacketKey = PacketKey {
    addresses: Addresses::V4([0; 2]),
    protocol: 255,
    ports: Ports::Absent,
    piece: Piece::Whole,
};

/// The interface that a packet comes in by, if the configuration shows it: that of the generator,
/// that which leads to its source, or the only one but the port that it leaves by.
fn usual_input(config: &Config, source: Option<IpAddr>, port: usize) -> Option<LinkId> {
    let generator = config.ports.iter().position(|own| own.device == Some(Device::Traffic));
    let only_other = (config.ports.len() == 2).then(|| 1 - port);
    let by_source = || config.topology.link_towards(source?);
    generator.map(LinkId::untagged).or_else(by_source).or(only_other.map(LinkId::untagged))
}

/// A port's subscribers, in the slots that a new roster gives them.
fn directory(config: &Config, port: usize) -> Option<Directory> {
    let subscribers = config.ports[port].subscribers.as_ref()?;
    Some(Directory::new(
        subscribers.by,
        &subscribers.members,
        &Roster::first_slots(subscribers.members.len()),
    ))
}

fn subscriber(directory: &Directory, topology: &Topology, key: Option<&PacketKey>) -> Slot {
    let link = |to: IpAddr| {
        let routes = topology.routes.iter().filter(|route| route.to.contains(&to));
        let routed = || Some(routes.max_by_key(|route| route.to.prefix_len())?.next.first()?.link);
        topology.link_towards(to).or_else(routed)
    };
    let vlans = || key.and_then(|key| link(key.destination())).unwrap_or_default().vlans;
    directory.find(key.map(|key| key.addresses), vlans)
}

/// What the packets of one traffic entry look like.
struct EntryKey {
    key: PacketKey,
    headers: Headers,
    input: Option<LinkId>,
    dscp: Dscp,
}

impl EntryKey {
    fn new(config: &Config, entry: &Entry, target: usize) -> Self {
        let bits = [entry.from, entry.to].map(|ip| match ip {
            Some(IpAddr::V4(ip)) => ip.to_bits().into(),
            Some(IpAddr::V6(ip)) => ip.to_bits(),
            None => 0,
        });
        let addresses = if entry.is_ipv6() {
            Addresses::V6(bits)
        } else {
            Addresses::V4(bits.map(|bits| bits as u32))
        };
        let (headers, usual) =
            (entry.headers, if entry.tcp.is_some() { Protocol::TCP } else { Protocol::UDP });
        let named = headers.input.map(|index| config.topology.interfaces[index].link);
        Self {
            key: PacketKey { addresses, protocol: headers.protocol.unwrap_or(usual), ..UNKNOWN },
            headers,
            input: named.or_else(|| usual_input(config, entry.from, entry.first_port(target))),
            dscp: entry.dscp,
        }
    }

    fn find(&self, rules: &Classifier, flow: u32) -> usize {
        let ports = if has_ports(self.key.protocol) {
            Ports::Known(self.headers.ports_of(flow))
        } else {
            Ports::Absent
        };
        rules.find(self.input, &PacketKey { ports, ..self.key }, self.dscp)
    }
}

/// The subscriber of each traffic entry at `port`; empty if the port has none.
pub(super) fn subscribers_of_entries(config: &Config, port: usize) -> Vec<Slot> {
    let Some(directory) = directory(config, port) else { return Vec::new() };
    let of_entry = |entry| {
        subscriber(&directory, &config.topology, Some(&EntryKey::new(config, entry, port).key))
    };
    config.traffic.iter().map(of_entry).collect()
}

/// The rules of a simulation, and how many packets each has matched.
pub(super) struct SimRules {
    rules: Arc<Classifier>,
    entries: Vec<EntryKey>,
    pub counts: Vec<u64>,
}

impl SimRules {
    pub fn new(config: &Config, target: usize) -> Option<Self> {
        let rules = config.rules.clone()?;
        let entries =
            config.traffic.iter().map(|entry| EntryKey::new(config, entry, target)).collect();
        Some(Self { counts: vec![0; rules.rules.len()], rules, entries })
    }

    pub fn apply(&mut self, arrival: &Arrival, is_counted: bool) -> Action {
        let found = match self.entries.get(arrival.entry as usize) {
            _ if arrival.matched != Arrival::UNMATCHED => arrival.matched.into(),
            Some(entry) => entry.find(&self.rules, arrival.flow),
            None => self.rules.no_match(),
        };
        self.counts.get_mut(found).into_iter().for_each(|count| *count += u64::from(is_counted));
        self.rules.actions[found]
    }
}

/// Finds the rule and the subscriber of each packet of a trace, as it is read.
pub struct TraceMatcher<'a> {
    config: &'a Config,
    port: usize,
    directory: Option<Directory>,
}

impl<'a> TraceMatcher<'a> {
    pub fn new(config: &'a Config, port: usize) -> Self {
        Self { config, port, directory: directory(config, port) }
    }

    /// Says what the rules and the subscribers cannot know of a trace of this kind.
    pub fn caution(&self, origin: Origin) -> Option<&'static str> {
        match origin {
            Origin::Captured(_) => None,
            _ if self.directory.is_some() => Some(
                "it has no addresses, so all of it is the subscriber `default`'s; use a capture",
            ),
            _ if self.config.rules.is_none() => None,
            Origin::Recorded => Some(
                "it was recorded after the rules had set its DSCPs, so they are not applied again",
            ),
            Origin::Unknown => Some(
                "it has no addresses, protocols or ports, so it matches only rules that name none",
            ),
        }
    }

    pub fn apply(&self, mut arrival: Arrival, origin: Origin) -> Arrival {
        let key = if let Origin::Captured(key) = origin { key } else { None };
        let find = |rules: &Arc<Classifier>| match origin {
            Origin::Recorded | Origin::Captured(None) => rules.no_match(),
            _ => {
                let input = usual_input(self.config, key.map(|key| key.source()), self.port);
                rules.find(input, &key.unwrap_or(UNKNOWN), arrival.dscp)
            }
        };
        arrival.matched = self.config.rules.as_ref().map_or(0, find) as u16;
        if let Some(directory) = &self.directory {
            arrival.flow =
                flow_of(subscriber(directory, &self.config.topology, key.as_ref()), arrival.flow);
        }
        arrival
    }
}

/// The DSCP that stands for a packet of `dscp` once match number `found` has acted; `None` if it is
/// dropped. A packet whose class is chosen is given a codepoint of that class.
pub fn folded_dscp(config: &Config, found: usize, dscp: Dscp) -> Result<Option<Dscp>> {
    let Some(rules) = &config.rules else { return Ok(Some(dscp)) };
    let action = rules.actions[found];
    let dscp = action.set_dscp.unwrap_or(dscp);
    let Some(class) = action.class.get().filter(|&class| class != config.classes.classify(dscp))
    else {
        return Ok((!action.drops).then_some(dscp));
    };
    let own = (0..64).filter_map(Dscp::new).filter(|&own| config.classes.classify(own) == class);
    own.min_by_key(|own| own.is_excess() != dscp.is_excess()).map(Some).ok_or_else(|| {
        rules.rules[found].place.error(format!(
            "this command tells classes apart by DSCP, and `{}` has none; give it an unused one, such as 3",
            config.classes[class].name
        ))
    })
}

/// Changes the traffic as the rules would, and removes them. That is for analyses which go by each
/// entry's DSCP.
pub fn fold_rules(config: &mut Config, target: usize) -> Result<()> {
    let Some(rules) = config.rules.clone() else { return Ok(()) };
    let flows: u64 =
        config.traffic.iter().map(|entry| u64::from(entry.sources) * u64::from(entry.flows)).sum();
    let fold = |entry: &Entry| {
        let key = EntryKey::new(config, entry, target);
        let found = key.find(&rules, 0);
        if (1..flows.min(Headers::SOURCE_PORTS.into()) as u32)
            .any(|flow| key.find(&rules, flow) != found)
        {
            return Err(entry
                .place
                .error("its flows could match different rules; give it a `source_port`"));
        }
        Ok(match folded_dscp(config, found, entry.dscp)? {
            Some(dscp) => Entry { dscp, ..entry.clone() },
            // It keeps its place, on which the others' seeds depend.
            None => Entry { demand: Demand::Load(0.0), tcp: None, ..entry.clone() },
        })
    };
    config.traffic = config.traffic.iter().map(fold).collect::<Result<_>>()?;
    (config.rules, config.rules_choose_classes) = (None, false);
    Ok(())
}
