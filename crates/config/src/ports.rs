//! Reading the `ports` list.

use laneway_packet::{Mac, ethernet};
use laneway_qos::settings::{Node, Place, Result, Table, Value};
use laneway_qos::units::{BitRate, Nanos};
use laneway_qos::{Framing, Link, Vacations};

use super::{Device, Dpdk, NamedPolicy, Subscribers, find_policy, framing, unique_name};

/// DPDK's own limit, as distributions build it.
const MAX_PORTS: usize = 32;
const MAX_MTU: u16 = 9702;
pub(super) const KEYS: &[&str] = &[
    "name",
    "device",
    "mac",
    "addresses",
    "mtu",
    "vlans",
    "rate",
    "policy",
    "subscribers",
    "framing",
    "overhead",
    "min_frame",
    "rx_lcores",
    "tx_lcore",
    "tx_queues",
    "rx_descriptors",
    "tx_descriptors",
    "flow_control",
    "horizon",
    "catch_up",
    "vacations",
    "propagation",
];

/// One entry of `ports`: a device, its link's rate and framing, its policy and its lcores.
#[derive(Clone, Debug)]
pub struct Port {
    pub place: Place,
    pub name: String,
    pub device: Option<Device>,
    pub mac: Option<Mac>,
    pub mtu: u16,
    /// The most bytes of VLAN tags that its frames have.
    pub tag_bytes: u16,
    /// `None` for the link's speed.
    pub rate: Option<BitRate>,
    /// An index into the configuration's policies.
    pub policy: Option<usize>,
    pub framing: Framing,
    /// If it has these, `policy` runs inside each.
    pub subscribers: Option<Subscribers>,
    /// One for each RX queue; empty to leave the choice to Laneway.
    pub rx_lcores: Vec<usize>,
    /// The CPU that schedules it.
    pub tx_lcore: Option<usize>,
    /// The most TX queues to use; `None` to choose by the device.
    pub tx_queues: Option<u16>,
    pub rx_descriptors: u16,
    pub tx_descriptors: u16,
    /// `None` to choose by the device.
    pub flow_control: Option<bool>,
    pub horizon: Nanos,
    /// `None` to choose by the device.
    pub catch_up: Option<Nanos>,
    pub vacations: Option<Vacations>,
    /// To the next port of a simulated path.
    pub propagation: Nanos,
}

impl Port {
    /// A `device: traffic` port, with everything else left to its default.
    pub fn generator(name: String) -> Self {
        let text = |key: &str, value: &str| {
            (key.to_owned(), Node { place: Place::default(), value: Value::Text(value.to_owned()) })
        };
        let node = Node {
            place: Place::default(),
            value: Value::Map(vec![text("name", "generator"), text("device", "traffic")]),
        };
        let port =
            node.open_table().and_then(|table| read_port(&table, &[], &Dpdk::default(), &[]));
        Self { name, ..port.expect("these settings are valid") }
    }

    pub fn pci_address(&self) -> Option<&str> {
        self.device.as_ref().filter(|device| device.is_pci()).map(Device::name)
    }

    /// Whether the device's MAC is that of the host at the link's far end. A tap's is, unless it
    /// stands in for a `remote` interface.
    pub fn faces_host(&self) -> bool {
        self.device.as_ref().is_some_and(|device| device.is_tap() && !device.has("remote"))
    }

    /// The MAC to give a device that came with `own`, if it must change. A host gets one that is
    /// not the router's, since each would take the other's frames for its own.
    pub fn device_mac(&self, own: [u8; 6]) -> Option<[u8; 6]> {
        let mut mac = self.mac.map_or(own, Mac::octets);
        if self.faces_host() {
            // Another first byte, and a locally administered one.
            mac[0] = (mac[0] ^ 4) | 2;
        }
        Some(mac).filter(|&mac| mac != own)
    }

    pub fn max_frame(&self) -> u32 {
        u32::from(self.mtu + self.tag_bytes) + ethernet::HEADER as u32
    }

    pub fn link(&self, rate: BitRate) -> Link {
        Link { rate, framing: self.framing, max_frame: self.max_frame(), vacations: self.vacations }
    }

    /// The link, for commands that have no device to ask for its speed.
    pub fn require_link(&self) -> Result<Link> {
        let missing = || {
            self.place.error(
                "`rate` is missing, and there is no link to ask; add it, as in `rate: 100Mbit`",
            )
        };
        self.rate.map(|rate| self.link(rate)).ok_or_else(missing)
    }

    /// The device, for commands that need one.
    pub fn require_device(&self) -> Result<&Device> {
        self.device.as_ref().ok_or_else(|| {
            self.place.error(
                "`device` is missing; add a PCI address, or a virtual device such as `net_null0,no-rx=1`",
            )
        })
    }
}

pub(super) fn read(root: &Table, dpdk: &Dpdk, policies: &[NamedPolicy]) -> Result<Vec<Port>> {
    let node = root.require("ports", "[{name: wan, rate: 100Mbit}]")?;
    if !(1..=MAX_PORTS).contains(&node.items().len()) {
        return Err(
            node.error(format!("there are {} ports; list 1 to {MAX_PORTS}", node.items().len()))
        );
    }
    let mut ports = Vec::new();
    for node in node.items() {
        ports.push(read_port(&node.table(KEYS)?, &ports, dpdk, policies)?);
    }
    Ok(ports)
}

fn read_port(
    table: &Table,
    earlier: &[Port],
    dpdk: &Dpdk,
    policies: &[NamedPolicy],
) -> Result<Port> {
    let lcore = |node: &Node| match node.parse()? {
        cpu if dpdk.lcores.contains(&cpu) => Ok(cpu),
        cpu => Err(node.error(format!("CPU {cpu} does not forward; add it to `dpdk.lcores`"))),
    };
    let descriptors = |key| table.read(key, |node| node.parse_in(64..=32_768));
    let time = |key| table.read(key, |node| node.parse_in(Nanos::ZERO..=Nanos::from_secs(1)));
    let port = Port {
        place: table.place.clone(),
        name: unique_name(table, "wan", earlier.iter().map(|port| &*port.name))?,
        device: table.read("device", |node| read_device(node, earlier))?,
        mac: table.parse("mac")?,
        mtu: read_mtu(table)?,
        tag_bytes: table
            .items("vlans")
            .iter()
            .flat_map(Node::open_table)
            .map(|vlan| (vlan.items("id").len().min(2) * ethernet::TAG) as u16)
            .max()
            .unwrap_or(0),
        rate: table.parse("rate")?,
        policy: table.read("policy", |node| find_policy(policies, node.text()?, &node.place))?,
        framing: framing::read(table)?.unwrap_or(Framing::ETHERNET),
        subscribers: table.read("subscribers", |node| Subscribers::read(node, policies))?,
        rx_lcores: table.items("rx_lcores").iter().map(lcore).collect::<Result<_>>()?,
        tx_lcore: table.read("tx_lcore", lcore)?,
        tx_queues: table.read("tx_queues", |node| node.parse_in(1..=64))?,
        rx_descriptors: descriptors("rx_descriptors")?.unwrap_or(1024),
        tx_descriptors: descriptors("tx_descriptors")?.unwrap_or(512),
        flow_control: table.parse("flow_control")?,
        horizon: time("horizon")?.unwrap_or(Nanos::from_micros(10)),
        catch_up: time("catch_up")?,
        vacations: table.read("vacations", read_vacations)?,
        propagation: table.parse("propagation")?.unwrap_or_default(),
    };
    if port.device == Some(Device::Traffic) && port.rx_lcores.len() > 1 {
        return Err(table
            .place_of("rx_lcores")
            .error("the generator has one queue; list one lcore"));
    }
    if port.device == Some(Device::Traffic) && port.tx_queues.is_some() {
        return Err(table.place_of("tx_queues").error("the generator has one queue; remove this"));
    }
    if port.subscribers.is_some() && port.vacations.is_some() {
        return Err(table
            .place_of("vacations")
            .error("a port with `subscribers` cannot have these; remove them"));
    }
    Ok(port)
}

fn read_device(node: &Node, earlier: &[Port]) -> Result<Device> {
    let device: Device = node.parse()?;
    let same = |port: &&Port| port.device.as_ref().is_some_and(|d| d.name() == device.name());
    match earlier.iter().find(same) {
        Some(other) => Err(node.error(format!(
            "port `{}` has this device already; give each port its own, \
             numbering virtual ones as in net_pcap0 and net_pcap1",
            other.name
        ))),
        None => Ok(device),
    }
}

fn read_mtu(table: &Table) -> Result<u16> {
    Ok(table.read("mtu", |node| node.parse_in(68..=MAX_MTU))?.unwrap_or(1500))
}

/// Ahead of reading the ports, which will name any fault.
pub(super) fn largest_mtu(root: &Table) -> u16 {
    let mtus = root.items("ports").iter().flat_map(|node| read_mtu(&node.open_table()?));
    mtus.max().unwrap_or(0)
}

fn read_vacations(node: &Node) -> Result<Vacations> {
    let table = node.table(&["working", "idle"])?;
    let mean =
        |key| table.require(key, "5ms")?.parse_in(Nanos::from_micros(10)..=Nanos::from_secs(3600));
    Ok(Vacations { working: mean("working")?, idle: mean("idle")? })
}
