//! The multicast groups and VLANs that a virtual function must ask its host for.

use std::collections::BTreeSet;
use std::net::IpAddr;

use laneway_packet::{Mac, ndp};

use super::driver::Driver;
use crate::dpdk::Port;
use crate::route::Interface;

/// The cure for most that a virtual function is refused.
pub const TRUST: &str = "run `ip link set PF vf N trust on` on its host";

/// The groups of the routing protocols: OSPF's two, RIP's, EIGRP's and Babel's, in each IP version.
const ROUTING_GROUPS: [(u8, [u8; 2]); 5] =
    [(5, [0, 5]), (6, [0, 6]), (9, [0, 9]), (10, [0, 10]), (111, [1, 6])];
/// IS-IS's: on a point-to-point link, and for its two levels.
const IS_IS_GROUPS: [[u8; 6]; 3] =
    [[9, 0, 0x2b, 0, 0, 5], [1, 0x80, 0xc2, 0, 0, 0x14], [1, 0x80, 0xc2, 0, 0, 0x15]];

/// The multicast groups and VLANs that a port must receive, beside its own untagged unicast.
#[derive(Debug, Default)]
pub struct Filters {
    /// With the most needed first.
    groups: Vec<[u8; 6]>,
    /// Outer tags, since a NIC filters on no other.
    vlans: BTreeSet<u16>,
}

impl Filters {
    /// For the port numbered `port`, whose address is `mac`.
    pub fn new(interfaces: &[Interface], port: usize, mac: Mac, has_daemons: bool) -> Self {
        let own = || interfaces.iter().filter(|interface| interface.link.port() == port);
        let addresses = own().flat_map(|i| &i.addresses).filter_map(|net| match net.addr() {
            IpAddr::V6(ip) => Some(ip),
            IpAddr::V4(_) => None,
        });
        let solicited =
            [ndp::link_local(mac)].into_iter().chain(addresses).map(ndp::solicited_node);
        let groups = [ndp::ALL_NODES, ndp::ALL_ROUTERS].into_iter().chain(solicited);
        let (macs, mut seen) =
            (groups.map(|group| ndp::group_mac(group).octets()), BTreeSet::new());
        let routing = ROUTING_GROUPS
            .into_iter()
            .flat_map(|(v4, [high, low])| [[1, 0, 0x5e, 0, 0, v4], [0x33, 0x33, 0, high, 0, low]]);
        let routing = routing.chain(IS_IS_GROUPS).filter(|_| has_daemons);
        Self {
            groups: macs.chain(routing).filter(|&mac| seen.insert(mac)).collect(),
            vlans: own().map(|interface| interface.link.vlans[0]).filter(|&id| id != 0).collect(),
        }
    }

    /// Asks the device of the port called `name` for whatever differs in `wanted`.
    pub fn change_to(&mut self, wanted: Self, name: &str, driver: &Driver, handle: &mut Port) {
        // Intel's PFs report success to an untrusted function's request for all multicast.
        if driver.is_virtual_function && wanted.groups != self.groups {
            let (count, most) = (wanted.groups.len(), driver.most_groups());
            let problem = match handle.join_groups(&wanted.groups[..count.min(most)]) {
                Err(error) => Some(error.to_string()),
                Ok(()) => (count > most)
                    .then(|| format!("it can join {most} of its {count} multicast groups")),
            };
            if let Some(problem) = problem {
                log::warn!(
                    "port {name}: {problem}, so IPv6 neighbours may not find the router unless \
                     this virtual function is trusted; {TRUST}"
                );
            }
        }
        if driver.quirks().vlan_filter {
            for &vlan in self.vlans.symmetric_difference(&wanted.vlans) {
                if let Err(error) = handle.accept_vlan(vlan, wanted.vlans.contains(&vlan)) {
                    log::warn!(
                        "port {name}: {error}; if its host gives this virtual function a VLAN, \
                         run `ip link set PF vf N vlan 0` there"
                    );
                }
            }
        }
        *self = wanted;
    }
}
