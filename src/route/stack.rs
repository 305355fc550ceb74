//! The slow path's IP stack: it handles the router's own traffic, and what lcores cannot forward.
//!
//! It works on plain bytes and is told the time. It may allocate, since no lcore runs it.

mod discovery;
mod messages;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use laneway_packet::icmp::IcmpError;
use laneway_packet::{DropCounts, DropReason, Mac, ethernet, fragment, ip, ipv6, ndp};
use laneway_qos::ChosenClass;
use laneway_qos::units::{BitRate, Nanos};

use super::neighbours::{Key, NeighbourAction};
use super::{
    Interface, LinkId, Neighbours, NextHop, Prefix, Reader, RouteSet, Table, TableFull, Target,
    Throttle, Topology,
};

/// A finished frame that the slow path wants sent, and its port.
#[derive(Debug)]
pub struct Outgoing {
    pub port: usize,
    pub frame: Vec<u8>,
    /// When its packet arrived or was made; `None` for ARP and neighbour discovery, which pass the
    /// queues by.
    pub queued_from: Option<Nanos>,
    pub class: ChosenClass,
}

/// The slow path's counters: packets that it dropped, made, took as its own, or fragmented.
#[derive(Clone, Debug, Default)]
pub struct StackCounts {
    pub drops: DropCounts,
    /// Fragments included.
    pub generated: u64,
    pub delivered: u64,
    /// Packets that left as fragments.
    pub fragmented: u64,
}

/// An IP packet on its way out.
#[derive(Debug)]
pub struct OutboundPacket {
    packet: Vec<u8>,
    since: Nanos,
    by: LinkId,
    /// `None` for the router's own.
    came_by: Option<LinkId>,
    class: ChosenClass,
}

/// The router's own IP stack: ARP, neighbour discovery, ICMP and fragmentation. It owns the routing
/// [`Table`].
pub struct IpStack {
    table: Table,
    interfaces: Arc<HashMap<LinkId, Interface>>,
    pub neighbours: Neighbours<OutboundPacket>,
    pub outbox: Vec<Outgoing>,
    pub counts: StackCounts,
    /// Whether Linux answers ARP and solicitations, so that this stack only learns from them.
    pub is_beside_linux: bool,
    errors: Throttle,
    /// Apart from other errors, since path MTU discovery hangs without it.
    too_big: Throttle,
    echoes: Throttle,
    /// For each port: solicitations, and answers.
    discovery: Vec<[Throttle; 2]>,
    identification: u16,
}

impl IpStack {
    /// `table` is empty.
    pub fn new(table: Table) -> Self {
        Self {
            table,
            interfaces: Arc::default(),
            neighbours: Neighbours::new(),
            outbox: Vec::new(),
            counts: StackCounts::default(),
            is_beside_linux: false,
            errors: Throttle::new(1000, 100),
            too_big: Throttle::new(1000, 100),
            echoes: Throttle::new(5000, 200),
            discovery: Vec::new(),
            identification: 0,
        }
    }

    /// A stack for a router that is not yet forwarding. `rates` are the ports'.
    pub fn with_topology(
        table: Table,
        topology: &Topology,
        timeout: Nanos,
        rates: &[BitRate],
    ) -> Result<Self, TableFull> {
        let mut stack = Self::new(table);
        stack.add_links(topology);
        RouteSet::new(topology)
            .iter()
            .try_for_each(|(to, target)| stack.set_route(to, Some(target)))?;
        stack.configure(topology, timeout, rates, Nanos::ZERO);
        Ok(stack)
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn reader(&mut self) -> Reader {
        self.table.reader()
    }

    /// Takes on `topology`'s new interfaces, addresses and static neighbours, ahead of their routes.
    pub fn add_links(&mut self, topology: &Topology) {
        let mut interfaces =
            HashMap::from_iter(topology.interfaces.iter().map(|i| (i.link, i.clone())));
        for (&link, old) in self.interfaces.iter() {
            let mut both = old.clone();
            let new = interfaces.remove(&link).into_iter().flat_map(|new| new.addresses);
            both.addresses.extend(new.filter(|address| !old.addresses.contains(address)));
            interfaces.insert(link, both);
        }
        self.set_interfaces(interfaces);
        self.neighbours.fix(&topology.neighbours);
        self.update_table();
    }

    /// Adds, changes or removes one route, while the lcores forward.
    pub fn set_route(&mut self, to: Prefix, target: Option<Target>) -> Result<(), TableFull> {
        self.table.set_route(to, target)?;
        for (NextHop { link, via }, role) in self.table.gateway_changes.drain(..) {
            via.into_iter().for_each(|ip| self.neighbours.set_role((link, ip), role));
        }
        Ok(())
    }

    /// Keeps just `topology`'s interfaces and static neighbours, and takes on each port's rate.
    pub fn configure(
        &mut self,
        topology: &Topology,
        timeout: Nanos,
        rates: &[BitRate],
        now: Nanos,
    ) {
        self.set_interfaces(topology.interfaces.iter().map(|i| (i.link, i.clone())).collect());
        self.neighbours
            .configure(&topology.neighbours, timeout, |link| self.interfaces.contains_key(&link));
        // These frames pass the queues by, so each kind may take only a fortieth of the link.
        let throttle =
            |rate: &BitRate| Throttle::new((rate.bits_per_second() / 40 / 880).clamp(5, 5000), 200);
        self.discovery = rates.iter().map(|rate| [throttle(rate), throttle(rate)]).collect();
        self.do_housekeeping(now);
    }

    fn set_interfaces(&mut self, interfaces: HashMap<LinkId, Interface>) {
        if interfaces != *self.interfaces {
            self.interfaces = Arc::new(interfaces);
            self.table.set_interfaces(self.interfaces.clone());
        }
    }

    /// Passes what the neighbour cache has learnt and forgotten on to the lcores.
    fn update_table(&mut self) {
        for ((link, ip), mac) in self.neighbours.changes.drain(..) {
            self.table.set_neighbour(link, ip, mac);
        }
    }

    /// Drops the packets that still wait for a neighbour.
    pub fn shut_down(&mut self) {
        let forwarded = self.neighbours.held().filter(|leaving| leaving.came_by.is_some());
        self.counts.drops.count(DropReason::NoNeighbour, forwarded.count());
    }

    pub fn set_link_state(&mut self, port: usize, up: bool, now: Nanos) {
        self.table.set_link_state(port, up);
        if up {
            self.neighbours.doubt_port(port, now);
        }
    }

    /// Call this about ten times a second.
    pub fn tick(&mut self, now: Nanos) {
        self.neighbours.tick(now, |(link, ip)| self.table.take_used(link, ip));
        self.do_housekeeping(now);
        self.table.reclaim();
    }

    /// Takes an untagged frame that came by `link` and that the fast path gave up for `reason`.
    pub fn receive(&mut self, link: LinkId, frame: &[u8], reason: DropReason, now: Nanos) {
        self.receive_in_class(link, frame, (reason, ChosenClass::NONE), now);
    }

    /// As [`receive`](Self::receive), for a frame to which a rule may have given a class.
    pub fn receive_in_class(
        &mut self,
        link: LinkId,
        frame: &[u8],
        marks: (DropReason, ChosenClass),
        now: Nanos,
    ) {
        if let Err(reason) = self.dispatch(link, frame, marks, now) {
            self.counts.drops.count(reason, 1);
        }
        self.do_housekeeping(now);
    }

    /// Learns what it can from ARP or neighbour discovery that Linux is given, and so counts nothing.
    pub fn overhear(&mut self, link: LinkId, frame: &[u8], now: Nanos) {
        let interfaces = self.interfaces.clone();
        if let Some((interface, (header, payload))) =
            interfaces.get(&link).zip(ethernet::Header::parse(frame))
        {
            let _ = match ip::Packet::parse(header.ether_type, payload) {
                Ok(packet) if ndp::Message::is_in(packet) => {
                    self.hear_discovery(interface, header.source, packet, now)
                }
                Err(_) if header.ether_type == ethernet::ARP => {
                    self.hear_arp(interface, payload, now)
                }
                _ => Ok(()),
            };
        }
        self.do_housekeeping(now);
    }

    fn dispatch(
        &mut self,
        link: LinkId,
        frame: &[u8],
        (reason, class): (DropReason, ChosenClass),
        now: Nanos,
    ) -> Result<(), DropReason> {
        let (header, payload) = ethernet::Header::parse(frame).ok_or(DropReason::Truncated)?;
        let interfaces = self.interfaces.clone();
        let interface = interfaces.get(&link).ok_or(DropReason::UnknownVlan)?;
        // A kernel interface shows its own frames too.
        if header.source == self.mac(link) || header.source.is_group() {
            return Err(reason);
        }
        if header.ether_type == ethernet::ARP {
            return self.hear_arp(interface, payload, now).map(|()| self.counts.delivered += 1);
        }
        let packet = ip::Packet::parse(header.ether_type, payload)?;
        match reason {
            DropReason::NoRoute
            | DropReason::TtlExceeded
            | DropReason::MtuExceeded
            | DropReason::NoNeighbour => self.forward(link, packet, class, now),
            _ => self
                .hear_ip(interface, &header, packet, reason, now)
                .map(|()| self.counts.delivered += 1),
        }
    }

    /// Decides afresh, since the tables may have changed since the fast path looked.
    fn forward(
        &mut self,
        came_by: LinkId,
        packet: ip::Packet,
        class: ChosenClass,
        now: Nanos,
    ) -> Result<(), DropReason> {
        let refuse = |stack: &mut Self, problem, reason| {
            stack.complain(came_by, packet, problem, now);
            Err(reason)
        };
        let (key, mtu) = match self.next_hop(packet) {
            Err(DropReason::NoRoute) => {
                let problem = self.table.why_no_route(packet.bytes);
                return refuse(self, problem, DropReason::NoRoute);
            }
            other => other?,
        };
        if packet.ttl <= 1 {
            return refuse(self, IcmpError::TimeExceeded, DropReason::TtlExceeded);
        }
        if packet.bytes.len() > mtu.into() && !packet.may_fragment() {
            return refuse(self, IcmpError::TooBig(mtu), DropReason::MtuExceeded);
        }
        self.send_by(
            key,
            OutboundPacket {
                packet: packet.bytes.to_vec(),
                since: now,
                by: key.0,
                came_by: Some(came_by),
                class,
            },
            now,
        )
    }

    fn next_hop(&self, packet: ip::Packet) -> Result<(Key, u16), DropReason> {
        let NextHop { link, via } = self.table.next_hop(packet.bytes)?;
        let interface = self.interfaces.get(&link).ok_or(DropReason::NoRoute)?;
        Ok(((link, via.unwrap_or(packet.destination)), interface.mtu))
    }

    fn send_by(&mut self, key: Key, leaving: OutboundPacket, now: Nanos) -> Result<(), DropReason> {
        self.neighbours.send(key, leaving, now).map_err(|_| DropReason::NoNeighbour)
    }

    /// Sends a packet of the router's own, if there is a way. `near` is the link of a link-local
    /// destination.
    fn originate(&mut self, near: LinkId, mut packet: Vec<u8>, now: Nanos) {
        self.identification = self.identification.wrapping_add(1);
        ip::set_identification(&mut packet, self.identification);
        let key = ip::Packet::of(&packet).and_then(|parsed| match parsed.destination {
            to if ip::is_link_local(to) || ip::is_link_local(parsed.source) => Some((near, to)),
            _ => self.next_hop(parsed).ok().map(|(key, _)| key),
        });
        if let Some(key) = key {
            // It counts as generated only if it gets as far as being sent.
            let _ = self.send_by(
                key,
                OutboundPacket {
                    packet,
                    since: now,
                    by: key.0,
                    came_by: None,
                    class: ChosenClass::NONE,
                },
                now,
            );
        }
    }

    fn do_housekeeping(&mut self, now: Nanos) {
        self.update_table();
        // An error message may make further actions, but never another error.
        while !self.neighbours.actions.is_empty() {
            for action in std::mem::take(&mut self.neighbours.actions) {
                match action {
                    NeighbourAction::Solicit(key, holder) => self.solicit(key, holder, now),
                    NeighbourAction::SetDead((link, ip), dead) => {
                        self.table.set_dead(link, ip, dead)
                    }
                    NeighbourAction::Send(mac, leaving) => {
                        if let Err(reason) = self.transmit(mac, leaving) {
                            self.counts.drops.count(reason, 1);
                        }
                    }
                    NeighbourAction::Abandon(leaving) => {
                        if let Some((link, packet)) =
                            leaving.came_by.zip(ip::Packet::of(&leaving.packet))
                        {
                            self.counts.drops.count(DropReason::NoNeighbour, 1);
                            self.complain(link, packet, IcmpError::NoAnswer, now);
                        }
                    }
                }
            }
        }
    }

    fn transmit(
        &mut self,
        to: Mac,
        OutboundPacket { mut packet, since, by, came_by, class }: OutboundPacket,
    ) -> Result<(), DropReason> {
        self.counts.generated += u64::from(came_by.is_none());
        let interfaces = self.interfaces.clone();
        let interface = interfaces.get(&by).ok_or(DropReason::NoRoute)?;
        if came_by.is_some() {
            ip::decrement_ttl(&mut packet);
        }
        let ether_type = ip::ether_type(&packet);
        let pieces = if packet.len() <= interface.mtu.into() {
            vec![packet]
        } else {
            let pieces =
                fragment::split(&packet, interface.mtu.into()).ok_or(DropReason::MtuExceeded)?;
            self.counts.fragmented += 1;
            self.counts.generated += pieces.len() as u64;
            pieces
        };
        pieces
            .iter()
            .for_each(|piece| self.emit(interface, to, ether_type, piece, Some((since, class))));
        Ok(())
    }

    fn emit(
        &mut self,
        interface: &Interface,
        to: Mac,
        ether_type: u16,
        payload: &[u8],
        queued: Option<(Nanos, ChosenClass)>,
    ) {
        let addresses = [to.octets(), self.mac(interface.link).octets()];
        let mut frame =
            [addresses.as_flattened(), interface.tags.bytes(), &ether_type.to_be_bytes(), payload]
                .concat();
        frame.resize(frame.len().max(ethernet::MIN_FRAME), 0);
        let (queued_from, class) = queued.unzip();
        self.outbox.push(Outgoing {
            port: interface.link.port(),
            frame,
            queued_from,
            class: class.unwrap_or_default(),
        });
    }

    fn mac(&self, link: LinkId) -> Mac {
        self.table.mac(link.port())
    }

    /// Whether `ip` is the router's on this link. Each link has a link-local address from its MAC.
    fn owns(&self, interface: &Interface, ip: IpAddr) -> bool {
        interface.addresses.iter().any(|net| net.addr() == ip)
            || ip == ndp::link_local(self.mac(interface.link))
    }

    /// The router's address from which to speak to `peer` on `interface`: one of its subnet if
    /// there is one, or else the nearest of its scope.
    fn address_towards(&self, interface: &Interface, peer: IpAddr) -> Option<IpAddr> {
        if let Some(net) = interface.addresses.iter().find(|net| net.contains(&peer)) {
            return Some(net.addr());
        }
        if ipv6::is_link_local(peer) {
            return Some(ndp::link_local(self.mac(interface.link)).into());
        }
        let first = |interface: &Interface| {
            let mut addresses = interface.addresses.iter().map(|net| net.addr());
            addresses.find(|ip| ip.is_ipv4() == peer.is_ipv4() && !ip::is_link_local(*ip))
        };
        first(interface).or_else(|| self.interfaces.values().filter_map(first).min())
    }
}
