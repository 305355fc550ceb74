//! Reading the values that tell packets apart in several sections: prefixes and VLANs.

use std::net::IpAddr;

use ipnet::IpNet;
use laneway_qos::settings::{FromText, Node, Result};

/// A lone address is the prefix of its whole length.
pub(super) fn address_or_prefix(text: &str) -> std::result::Result<IpNet, String> {
    if text.contains('/') {
        IpNet::from_text(text)
    } else {
        IpAddr::from_text(text).map(IpNet::from)
    }
}

/// A prefix, or one address.
pub(super) fn prefix(node: &Node) -> Result<IpNet> {
    match address_or_prefix(node.text()?.trim()).map_err(|problem| node.error(problem))? {
        net if net == net.trunc() => Ok(net),
        net => Err(node.error(format!(
            "{net} has bits set past its prefix; write {} or {}",
            net.trunc(),
            net.addr()
        ))),
    }
}

/// The outer and the inner VLAN; 0 where there is no tag.
pub(super) fn read_vlan_ids(node: &Node) -> Result<[u16; 2]> {
    match node.items().iter().map(|id| id.parse_in(1..=4094u16)).collect::<Result<Vec<_>>>()?[..] {
        [only] => Ok([only, 0]),
        [outer, inner] => Ok([outer, inner]),
        _ => Err(node.error("a frame has one tag or two; write `10`, or `[outer, inner]`")),
    }
}
