//! The configuration file, read into validated types. Nothing here touches a device.

mod addresses;
mod arrivals;
mod classes;
mod control;
mod device;
mod dpdk;
mod framing;
mod interfaces;
mod linux;
mod meter;
mod outputs;
mod ports;
pub mod rewrite;
mod routing;
mod rules;
mod source;
pub mod sources;
mod subscribers;
#[cfg(test)]
mod tests;
pub mod topology;
mod traffic;
pub mod yaml;

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use control::Control;
pub use device::Device;
pub use dpdk::Dpdk;
pub use linux::{Linux, Service};
pub use outputs::QueueParts;
pub use ports::Port;
pub use source::ConfigSource;
pub use subscribers::Subscribers;

use crate::sources::Entry;
use crate::topology::{Interface, LinkId, Topology};
use laneway_packet::classify::Classifier;
use laneway_qos::aqm::AqmPolicy;
use laneway_qos::random::Seed;
use laneway_qos::settings::{Node, Place, Result, Table, suggest};
use laneway_qos::units::Nanos;
use laneway_qos::{Classes, Policy};

const MAX_FILE_BYTES: u64 = 16 << 20;
const KEYS: &[&str] = &[
    "dpdk",
    "control",
    "linux",
    "neighbour_timeout",
    "ports",
    "routes",
    "neighbours",
    "classes",
    "rules",
    "policies",
    "traffic",
    "seed",
];

/// A whole configuration file, validated: ports, routes, classes, policies and traffic.
#[derive(Clone, Debug)]
pub struct Config {
    pub dpdk: Dpdk,
    pub ports: Vec<Port>,
    pub control: Control,
    pub linux: Option<Linux>,
    pub topology: Arc<Topology>,
    /// How long a neighbour is believed before it is asked again.
    pub neighbour_timeout: Nanos,
    pub classes: Classes,
    /// `None` if there are no `rules`.
    pub rules: Option<Arc<Classifier>>,
    /// Whether a packet may reach an output with a class that a rule chose.
    pub rules_choose_classes: bool,
    /// In the file's order.
    pub policies: Vec<NamedPolicy>,
    pub traffic: Vec<Entry>,
    pub seed: Seed,
    pub route_files: Vec<PathBuf>,
}

/// One of the file's `policies`: a scheduler and its parameters, under the name that ports use.
#[derive(Clone, Debug)]
pub struct NamedPolicy {
    pub name: String,
    pub policy: Policy,
    pub aqm: AqmPolicy,
    pub place: Place,
}

impl NamedPolicy {
    pub fn read(name: String, node: &Node, classes: &Classes) -> Result<Self> {
        let policy = Policy::read(node, classes)?;
        let aqm = AqmPolicy::read(node, &policy, classes.len())?;
        Ok(Self { name, policy, aqm, place: node.place.clone() })
    }
}

impl Config {
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&Self::read_text(path)?)
    }

    /// `control.socket`, whatever the rest of the file says.
    pub fn read_socket(path: &Path) -> Result<Option<PathBuf>> {
        let root = yaml::parse(&Self::read_text(path)?)?;
        Ok(root.open_table()?.read("control", Control::read)?.and_then(|control| control.socket))
    }

    pub fn read_text(path: &Path) -> Result<String> {
        let bytes =
            read_file(path, MAX_FILE_BYTES).map_err(|problem| Place::default().error(problem))?;
        Ok(yaml::decode(&bytes).into_owned())
    }

    pub fn parse(text: &str) -> Result<Self> {
        let root = yaml::parse(text)?;
        let root = root.table(KEYS)?;
        let dpdk = root.read("dpdk", Dpdk::read)?.unwrap_or_default();
        let classes = classes::read(root.items("classes"), ports::largest_mtu(&root))?;
        let policies = read_policies(&root, &classes)?;
        let ports = ports::read(&root, &dpdk, &policies)?;
        let timeout = root.read("neighbour_timeout", |node| {
            node.parse_in(Nanos::from_millis(100)..=Nanos::from_secs(86_400))
        })?;
        let topology = routing::read(&root, interfaces::read(&root, &ports)?)?;
        let rules = rules::read(&root, &topology, &classes)?;
        let config = Self {
            control: root.read("control", Control::read)?.unwrap_or_default(),
            linux: root.read("linux", |node| Linux::read(node, &topology))?,
            rules_choose_classes: rules.as_ref().is_some_and(|rules| rules.chooses_classes()),
            rules,
            traffic: traffic::read(&root, &ports, &topology)?,
            topology: Arc::new(topology),
            neighbour_timeout: timeout.unwrap_or(Nanos::from_secs(15)),
            seed: Seed(root.parse("seed")?.unwrap_or(1)),
            route_files: route_files(&root),
            dpdk,
            ports,
            classes,
            policies,
        };
        config.check_policies_fit()?;
        Ok(config)
    }

    /// Puts the policy `name` on every port that has one.
    pub fn use_policy(&mut self, name: &str) -> Result<()> {
        let place = Place { line: 0, path: "--policy".to_owned() };
        let index = find_policy(&self.policies, name, &place)?;
        if self.ports.iter().all(|port| port.policy.is_none()) {
            return Err(
                place.error("no port has a `policy` to replace; give one to the output port")
            );
        }
        for policy in self.ports.iter_mut().filter_map(|port| port.policy.as_mut()) {
            *policy = index;
        }
        self.check_policies_fit()
    }

    /// The files that it was read from, and the captures that its ports read and write.
    pub fn files(&self) -> impl Iterator<Item = PathBuf> {
        let devices = self.ports.iter().filter_map(|port| port.device.as_ref());
        let captures =
            devices.flat_map(|own| own.arguments("rx_pcap").chain(own.arguments("tx_pcap")));
        let subscribers =
            self.ports.iter().flat_map(|port| &port.subscribers).flat_map(|own| &own.files);
        self.route_files.iter().chain(subscribers).cloned().chain(captures.map(PathBuf::from))
    }

    pub fn has_pci(&self) -> bool {
        self.ports.iter().any(|port| port.pci_address().is_some())
    }

    pub fn policy_index(&self, name: &str) -> Result<usize> {
        find_policy(&self.policies, name, &Place::default())
    }

    pub fn add_port(&mut self, port: Port) {
        let (link, name) = (LinkId::untagged(self.ports.len()), port.name.clone());
        let interface = Interface {
            name,
            link,
            tags: Default::default(),
            mtu: port.mtu,
            addresses: Vec::new(),
        };
        Arc::make_mut(&mut self.topology).interfaces.insert(self.ports.len(), interface);
        self.ports.push(port);
    }

    pub fn policy_name(&self, port: &Port) -> Option<&str> {
        port.policy.map(|index| self.policies[index].name.as_str())
    }

    pub fn policy(&self, port: &Port) -> Policy {
        port.policy.map_or_else(Policy::default, |index| self.policies[index].policy.clone())
    }

    pub fn aqm(&self, port: &Port) -> AqmPolicy {
        port.policy.map(|index| self.policies[index].aqm.clone()).unwrap_or_default()
    }

    pub fn has_tcp(&self) -> bool {
        self.traffic.iter().any(|entry| entry.tcp.is_some())
    }

    /// Fails if any traffic is TCP. `reason` says why the caller cannot use that.
    pub fn refuse_tcp(&self, reason: &str) -> Result<()> {
        self.traffic.iter().find(|entry| entry.tcp.is_some()).map_or(Ok(()), |entry| {
            Err(entry.place.error(format!(
                "{reason}, so it cannot use `arrivals: tcp`; use `sim`, `compare` without --live, \
                 or `plan`, or give this entry other arrivals"
            )))
        })
    }

    /// Fails if the port has subscribers. `reason` says why the caller cannot take them.
    pub fn refuse_subscribers(&self, port: usize, reason: &str) -> Result<()> {
        self.ports[port].subscribers.as_ref().map_or(Ok(()), |own| {
            Err(own.place.error(format!(
                "{reason}, so it cannot take `subscribers`; use `sim` or `compare`, or describe one \
                 subscriber as a port of its rate"
            )))
        })
    }

    /// The port that `traffic` is aimed at: the one named, or the only one that it can be.
    pub fn target_port(&self, name: Option<&str>) -> Result<usize> {
        let place = Place { line: 0, path: "--port".to_owned() };
        let names = || self.ports.iter().map(|port| port.name.as_str());
        if let Some(name) = name {
            let unknown = || format!("there is no port `{name}`; {}", suggest(name, names()));
            return names().position(|n| n == name).ok_or_else(|| place.error(unknown()));
        }
        let having = |test: fn(&Port) -> bool| -> Vec<usize> {
            (0..self.ports.len()).filter(|&index| test(&self.ports[index])).collect()
        };
        let scheduled = having(|port| port.policy.is_some() || port.subscribers.is_some());
        let outputs = having(|port| port.device != Some(Device::Traffic));
        let all_placed = self.traffic.iter().all(|entry| !entry.path.is_empty());
        match (&scheduled[..], &outputs[..]) {
            (&[only], _) | (&[], &[only]) => Ok(only),
            _ if all_placed && !self.traffic.is_empty() => Ok(self.traffic[0].path[0]),
            _ => Err(Place::default().error(format!(
                "the traffic could be meant for several ports; add --port with one of: {}",
                names().collect::<Vec<_>>().join(", ")
            ))),
        }
    }

    /// Ports that take their rate from the link are checked when it is known.
    fn check_policies_fit(&self) -> Result<()> {
        for port in &self.ports {
            if let Some(rate) = port.rate {
                self.capacity(port, &port.link(rate))?;
            }
        }
        Ok(())
    }
}

fn read_file(path: &Path, most: u64) -> std::result::Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let read =
        std::fs::File::open(path).and_then(|file| file.take(most + 1).read_to_end(&mut bytes));
    match read.map_err(|error| format!("cannot read it: {error}"))? as u64 {
        length if length > most => {
            Err(format!("it is over {} MiB; is it the right file?", most >> 20))
        }
        _ => Ok(bytes),
    }
}

fn read_policies(root: &Table, classes: &Classes) -> Result<Vec<NamedPolicy>> {
    let read = |(name, node): &(String, Node)| {
        let name = laneway_qos::settings::FromText::from_text(name).map_err(|e| node.error(e))?;
        NamedPolicy::read(name, node, classes)
    };
    root.read("policies", Node::entries)?.unwrap_or_default().iter().map(read).collect()
}

fn find_policy(policies: &[NamedPolicy], name: &str, place: &Place) -> Result<usize> {
    policies.iter().position(|policy| policy.name == name).ok_or_else(|| {
        let cure = match policies {
            [] => "define it under `policies`".to_owned(),
            _ => suggest(name, policies.iter().map(|policy| policy.name.as_str())),
        };
        place.error(format!("there is no policy `{name}`; {cure}"))
    })
}

/// Reads a `name` that must differ from those `taken`.
fn unique_name<'a>(
    table: &Table,
    example: &str,
    mut taken: impl Iterator<Item = &'a str>,
) -> Result<String> {
    let node = table.require("name", example)?;
    let name: String = node.parse()?;
    if taken.any(|other| other == name) {
        return Err(node.error(format!("the name `{name}` is used twice; rename one")));
    }
    Ok(name)
}

fn route_files(root: &Table) -> Vec<PathBuf> {
    let file = |route: &Node| route.open_table().ok()?.get("file")?.parse().ok();
    root.items("routes").iter().filter_map(file).collect()
}
