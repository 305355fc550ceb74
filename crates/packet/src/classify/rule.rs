//! One rule: what it matches, and what it does.

use ipnet::IpNet;
use laneway_qos::settings::Place;
use laneway_qos::{ChosenClass, Dscp};

use super::address_map::span;
use crate::LinkId;
use crate::flow::WITH_PORTS;
use crate::service::{PortRange, Protocol};

/// The port of a packet that shows none. Only a rule that names no port matches it.
pub(super) const NO_PORT: u128 = 1 << 16;

/// Ranges of a field's values with both their ends, in order and apart.
pub(super) type Ranges = Vec<(u128, u128)>;

/// The packets of one IP version that a rule matches, as the ranges of each field. In order, those
/// are the input, the DSCP, the protocol, the two ports and the two addresses.
pub(super) type Space = [Ranges; 7];

/// What is done with a packet that a rule matches. By default it passes as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Action {
    pub set_dscp: Option<Dscp>,
    pub class: ChosenClass,
    pub drops: bool,
}

/// One of the configuration's `rules`. A field that lists nothing matches anything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rule {
    pub name: String,
    pub place: Place,
    pub inputs: Vec<LinkId>,
    pub dscps: Vec<Dscp>,
    pub protocols: Vec<Protocol>,
    /// The source's and the destination's, as are `addresses`.
    pub ports: [Vec<PortRange>; 2],
    pub addresses: [Vec<IpNet>; 2],
    pub action: Action,
}

/// An interface as a number. One that is unknown is matched only by rules that name none.
#[inline]
pub(super) fn input_number(input: Option<LinkId>) -> u128 {
    input.map_or(u128::MAX, |LinkId { port, vlans: [outer, inner] }| {
        u128::from(port) << 32 | u128::from(outer) << 16 | u128::from(inner)
    })
}

impl Rule {
    pub fn names_ports(&self) -> bool {
        self.ports.iter().any(|ports| !ports.is_empty())
    }

    pub(super) fn space(&self, v6: bool) -> Space {
        let one = |value: u128| (value, value);
        let ports = |end: usize| {
            field(&self.ports[end], NO_PORT, |PortRange(ports)| {
                Some(((*ports.start()).into(), (*ports.end()).into()))
            })
        };
        let addresses = |end: usize| {
            let last = if v6 { u128::MAX } else { u32::MAX.into() };
            field(&self.addresses[end], last, |net| (net.addr().is_ipv6() == v6).then(|| span(net)))
        };
        let with_ports = WITH_PORTS.map(Protocol);
        let protocols = if self.names_ports() && self.protocols.is_empty() {
            &with_ports[..]
        } else {
            &self.protocols
        };
        [
            field(&self.inputs, u128::MAX, |&link| Some(one(input_number(Some(link))))),
            field(&self.dscps, 63, |dscp| Some(one(dscp.value().into()))),
            field(protocols, 255, |own| {
                (!self.names_ports() || with_ports.contains(own)).then(|| one(own.0.into()))
            }),
            ports(0),
            ports(1),
            addresses(0),
            addresses(1),
        ]
    }
}

/// The ranges of `items`; with none, all values up to `last`.
fn field<T>(items: &[T], last: u128, range: impl Fn(&T) -> Option<(u128, u128)>) -> Ranges {
    if items.is_empty() {
        return vec![(0, last)];
    }
    let mut ranges = Vec::from_iter(items.iter().filter_map(range));
    ranges.sort_unstable();
    ranges.dedup_by(|later, earlier| {
        let joins = later.0 <= earlier.1.saturating_add(1);
        if joins {
            earlier.1 = earlier.1.max(later.1);
        }
        joins
    });
    ranges
}
