//! Reading the `linux` section, which shows the router's interfaces to Linux and follows its routes.

use std::path::PathBuf;

use laneway_packet::flow::has_ports;
use laneway_packet::service::{PortRange, Protocol};
use laneway_qos::settings::{FromText, Node, Result};

use crate::topology::{MAX_ROUTES, Topology};

/// The room in Linux's `IFNAMSIZ`.
const LONGEST_NAME: usize = 15;
/// The Internet's two tables, with room to grow.
const USUAL_MAX_ROUTES: usize = 2_000_000;

/// The `linux` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Linux {
    /// A name that `ip netns` knows; `None` for the router's own namespace.
    pub namespace: Option<String>,
    /// The number of the routing table to follow.
    pub table: u32,
    pub max_routes: usize,
    pub accept: Vec<Service>,
}

/// An item of `accept`: traffic that may reach Linux beside routing protocols, ICMP and ARP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Service {
    All,
    Lldp,
    Protocol(u8),
    /// A protocol, and its destination ports.
    Ports(u8, PortRange),
}

impl Linux {
    pub const MAIN_TABLE: u32 = 254;
    /// Where Linux keeps its own addresses.
    pub const LOCAL_TABLE: u32 = 255;

    pub(super) fn read(node: &Node, topology: &Topology) -> Result<Self> {
        let table = node.table(&["namespace", "table", "max_routes", "accept"])?;
        for interface in &topology.interfaces {
            check_tap_name(&interface.name).map_err(|problem| node.error(problem))?;
        }
        let max_routes = table.read("max_routes", |node| node.parse_in(1..=MAX_ROUTES))?;
        Ok(Self {
            namespace: table.read("namespace", read_namespace)?,
            table: table.read("table", read_table)?.unwrap_or(Self::MAIN_TABLE),
            max_routes: max_routes.unwrap_or(USUAL_MAX_ROUTES),
            accept: table.items("accept").iter().map(Node::parse).collect::<Result<_>>()?,
        })
    }

    /// The file that holds the namespace open.
    pub fn namespace_path(&self) -> Option<PathBuf> {
        self.namespace.as_ref().map(|name| PathBuf::from("/run/netns").join(name))
    }
}

fn check_tap_name(name: &str) -> std::result::Result<(), String> {
    let fault = if name.len() > LONGEST_NAME {
        format!("has more than {LONGEST_NAME} bytes")
    } else if let Some(odd) = name.chars().find(|&c| !c.is_ascii_graphic() || "/:%".contains(c)) {
        format!("has a `{odd}`")
    } else if [".", "..", "lo", "all", "default"].contains(&name) {
        "is taken".to_owned()
    } else {
        return Ok(());
    };
    Err(format!(
        "Linux can have no interface `{name}`, since that name {fault}; give the port or VLAN another `name`"
    ))
}

fn read_namespace(node: &Node) -> Result<String> {
    match node.parse::<String>()? {
        name if name.contains('/') || name == "." || name == ".." => {
            Err(node.error("this is a path; write a name that `ip netns list` shows"))
        }
        name => Ok(name),
    }
}

fn read_table(node: &Node) -> Result<u32> {
    match node.text()? {
        text if text.eq_ignore_ascii_case("main") => Ok(Linux::MAIN_TABLE),
        _ => match node.parse()? {
            0 | Linux::LOCAL_TABLE => {
                Err(node.error("Linux reserves this table; write `main`, or another number"))
            }
            number => Ok(number),
        },
    }
}

impl FromText for Service {
    fn from_text(text: &str) -> std::result::Result<Self, String> {
        let with_forms =
            |problem| format!("{problem} (the forms are tcp/22, udp/5000-5100, gre, lldp and all)");
        if let Some((protocol, ports)) = text.split_once('/') {
            let Protocol(number) = Protocol::from_text(protocol).map_err(with_forms)?;
            return match has_ports(number) {
                true => Ok(Self::Ports(number, PortRange::from_text(ports)?)),
                false => {
                    Err(with_forms(format!("protocol `{protocol}` has no ports; write it alone")))
                }
            };
        }
        match &*text.to_lowercase() {
            "all" => Ok(Self::All),
            "lldp" => Ok(Self::Lldp),
            // Most likely meant as a port, and as a protocol it would open nothing.
            number if number.parse::<u32>().is_ok() => Err(format!(
                "`{number}` could be a port or a protocol; write tcp/{number}, udp/{number} or ip-{number}"
            )),
            name => Protocol::from_text(name.strip_prefix("ip-").unwrap_or(name))
                .map(|Protocol(number)| Self::Protocol(number))
                .map_err(with_forms),
        }
    }
}
