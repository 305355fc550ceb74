//! Reading each port's `addresses` and `vlans` into the router's IP interfaces.

use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;
use laneway_packet::ethernet::{self, Tags};
use laneway_packet::{ip, ipv6};
use laneway_qos::settings::{Node, Result, Table};

use super::Port;
use super::addresses::read_vlan_ids;
use crate::topology::{Interface, LinkId, Topology};

/// With the ports' own interfaces first, in the ports' order.
pub(super) fn read(root: &Table, ports: &[Port]) -> Result<Topology> {
    let mut known = InterfaceIndex::default();
    let tables = root.items("ports").iter().map(Node::open_table).collect::<Result<Vec<_>>>()?;
    for (index, (port, table)) in ports.iter().zip(&tables).enumerate() {
        let (name, link) = (port.name.clone(), LinkId::untagged(index));
        let interface =
            Interface { name, link, tags: Tags::default(), mtu: port.mtu, addresses: Vec::new() };
        known.add(interface, table.items("addresses"))?;
    }
    for (index, (port, table)) in ports.iter().zip(&tables).enumerate() {
        for node in table.items("vlans") {
            let table = node.table(&["id", "name", "addresses", "mtu", "tpid"])?;
            let interface = read_vlan(&table, index, port)?;
            if let Some(twin) = known.twin_of(&interface) {
                return Err(node.error(format!(
                    "`{}` has this VLAN or name already; change or remove one",
                    twin.name
                )));
            }
            known.add(interface, table.items("addresses"))?;
        }
    }
    Ok(Topology { interfaces: known.interfaces, ..Topology::default() })
}

fn read_vlan(table: &Table, index: usize, port: &Port) -> Result<Interface> {
    let vlans = read_vlan_ids(table.require("id", "10")?)?;
    let usual = if vlans[1] == 0 { ethernet::VLAN } else { ethernet::SERVICE_VLAN };
    let tpids = [("0x8100", ethernet::VLAN), ("0x88a8", ethernet::SERVICE_VLAN)];
    let dotted = vlans
        .iter()
        .filter(|&&id| id != 0)
        .fold(port.name.clone(), |name, id| format!("{name}.{id}"));
    Ok(Interface {
        name: table.parse("name")?.unwrap_or(dotted),
        link: LinkId { vlans, ..LinkId::untagged(index) },
        tags: Tags::new(table.read("tpid", |node| node.choice(&tpids))?.unwrap_or(usual), vlans),
        mtu: table.read("mtu", |node| node.parse_in(68..=port.mtu))?.unwrap_or(port.mtu),
        addresses: Vec::new(),
    })
}

/// The interfaces so far, with the index of the one that has each name, link, subnet and address.
#[derive(Default)]
struct InterfaceIndex {
    interfaces: Vec<Interface>,
    names: HashMap<String, usize>,
    links: HashMap<LinkId, usize>,
    subnets: HashMap<IpNet, usize>,
    addresses: HashMap<IpAddr, usize>,
}

impl InterfaceIndex {
    fn twin_of(&self, new: &Interface) -> Option<&Interface> {
        self.interfaces.get(*self.links.get(&new.link).or(self.names.get(&new.name))?)
    }

    fn add(&mut self, mut interface: Interface, addresses: &[Node]) -> Result<()> {
        for node in addresses {
            let net: IpNet = node.parse()?;
            let ip = net.addr();
            check_unicast(ip).map_err(|problem| node.error(problem))?;
            if ip.is_ipv4()
                && net.prefix_len() < 31
                && [net.network(), net.broadcast()].contains(&ip)
            {
                return Err(node.error(format!(
                    "{ip} names the whole subnet; write the router's own address in it"
                )));
            }
            if ip.is_ipv6() && interface.mtu < ipv6::MIN_MTU {
                return Err(node
                    .error(format!("IPv6 needs an `mtu` of {} or more; raise it", ipv6::MIN_MTU)));
            }
            let clash = self.subnets.get(&net.trunc()).or(self.addresses.get(&ip));
            if let Some(&other) = clash.filter(|_| !ip::is_link_local(ip)) {
                return Err(node.error(format!(
                    "`{}` has this address or subnet already; give each port its own",
                    self.interfaces[other].name
                )));
            }
            interface.addresses.push(net);
        }
        let index = self.interfaces.len();
        self.names.insert(interface.name.clone(), index);
        self.links.insert(interface.link, index);
        self.subnets.extend(interface.addresses.iter().map(|net| (net.trunc(), index)));
        self.addresses.extend(interface.addresses.iter().map(|net| (net.addr(), index)));
        self.interfaces.push(interface);
        Ok(())
    }
}

pub(super) fn check_unicast(ip: IpAddr) -> std::result::Result<IpAddr, String> {
    let broadcast = matches!(ip, IpAddr::V4(ip) if ip.is_broadcast());
    if broadcast || ip.is_multicast() || ip.is_unspecified() || ip.is_loopback() {
        return Err(format!("no host on a link can have {ip}; write a unicast address"));
    }
    Ok(ip)
}
