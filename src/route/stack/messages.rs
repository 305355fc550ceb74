//! Packets for the router itself, and its ICMP errors.

use std::net::{IpAddr, Ipv4Addr};

use laneway_packet::icmp::{self, IcmpError};
use laneway_packet::{DropReason, ethernet, ip, ndp};
use laneway_qos::units::Nanos;

use super::IpStack;
use crate::route::{Interface, LinkId};

/// The source of errors from a router that has no routable IPv4 address (RFC 7600).
const DUMMY_SOURCE: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 0, 8));

impl IpStack {
    /// `reason` is what to count it under if it turns out not to be for the router.
    pub(super) fn hear_ip(
        &mut self,
        interface: &Interface,
        link: &ethernet::Header,
        packet: ip::Packet,
        reason: DropReason,
        now: Nanos,
    ) -> Result<(), DropReason> {
        let to_all = packet.destination == ndp::ALL_NODES || packet.destination == ndp::ALL_ROUTERS;
        let to_us = self.owns(interface, packet.destination)
            || self.table.next_hop(packet.bytes) == Err(DropReason::ForRouter);
        if ndp::Message::is_in(packet) && (to_us || packet.destination.is_multicast()) {
            return self.hear_discovery(interface, link.source, packet, now);
        }
        if !(to_us || to_all) || !packet.is_from_one_host() {
            return Err(reason);
        }
        // There is no reassembly, and nothing listens.
        match packet.transport().filter(|_| !packet.is_fragment()) {
            Some((protocol, _)) if protocol == icmp::protocol(packet.source) => {
                let source = if to_us {
                    Some(packet.destination)
                } else {
                    self.address_towards(interface, packet.source)
                };
                let reply = icmp::echo_reply(packet, source.ok_or(reason)?)?;
                if !self.echoes.allows(now) {
                    return Err(DropReason::RateLimited);
                }
                self.originate(interface.link, reply, now);
                Ok(())
            }
            Some((protocol, _)) if !link.destination.is_group() => {
                let problem = if matches!(protocol, 6 | 17) {
                    IcmpError::NoPort
                } else {
                    IcmpError::NoProtocol
                };
                self.complain(interface.link, packet, problem, now);
                Err(DropReason::ForRouter)
            }
            _ => Err(DropReason::ForRouter),
        }
    }

    /// Tells the sender of `packet`, unless RFC 1812 (4.3.2.7) or RFC 4443 (2.4) forbids it.
    pub(super) fn complain(
        &mut self,
        came_by: LinkId,
        packet: ip::Packet,
        problem: IcmpError,
        now: Nanos,
    ) {
        if !icmp::may_cause_error(packet) {
            return;
        }
        let throttle = if matches!(problem, IcmpError::TooBig(_)) {
            &mut self.too_big
        } else {
            &mut self.errors
        };
        if !throttle.allows(now) {
            return;
        }
        let source = match problem {
            IcmpError::NoPort | IcmpError::NoProtocol => Some(packet.destination),
            _ => (self.interfaces.get(&came_by))
                .and_then(|interface| self.address_towards(interface, packet.source))
                .or(packet.source.is_ipv4().then_some(DUMMY_SOURCE)),
        };
        // A directed broadcast as the source has no route, so nothing is sent to one.
        let in_scope = |source: &_| !ip::is_link_local(*source) || ip::is_link_local(packet.source);
        if let Some(error) =
            source.filter(in_scope).and_then(|source| icmp::error(packet, problem, source))
        {
            self.originate(came_by, error, now);
        }
    }
}
