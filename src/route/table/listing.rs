//! Reading the routes back out of the table, to show them.

use std::net::IpAddr;

use laneway_packet::DropReason;

use super::{Table, Target, hops};
use crate::route::{Discard, Prefix};

impl Table {
    /// The route that was given for just this prefix. Known hosts' own routes are passed over.
    fn route(&self, to: Prefix) -> Option<(Prefix, Target<'_>)> {
        let hop = self.host_routes.get(&to).map_or(self.trie.get(to), |host| host.shadowed)?;
        let target = match (hop, self.hops.next_of(hop)) {
            (_, next @ [_, ..]) => Target::Via(next),
            (hops::UNREACHABLE, _) => Target::Discard(Discard::Unreachable),
            (hops::PROHIBIT, _) => Target::Discard(Discard::Prohibit),
            _ if hop == hops::dropping(DropReason::ForRouter) => Target::Local,
            _ if hop == hops::dropping(DropReason::Broadcast) => Target::Broadcast,
            _ => Target::Discard(Discard::Blackhole),
        };
        Some((to, target))
    }

    /// The routes that sort after `last`, or all of them.
    pub fn routes_after(&self, last: Option<Prefix>) -> impl Iterator<Item = (Prefix, Target<'_>)> {
        self.trie.after(last).filter_map(|to| self.route(to))
    }

    /// The route that packets to `ip` take.
    pub fn longest_match(&self, ip: IpAddr) -> Option<(Prefix, Target<'_>)> {
        let host = Prefix::from(ip);
        (0..=host.len()).rev().find_map(|len| self.route(host.truncated(len)))
    }
}
