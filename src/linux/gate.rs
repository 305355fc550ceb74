//! Deciding which of the frames that are addressed to the router may reach Linux.

use std::net::IpAddr;

use foldhash::HashMap;
use laneway_config::Service;
use laneway_packet::key::{PacketKey, Piece, Ports};
use laneway_packet::service::Protocol;
use laneway_qos::units::Nanos;

use crate::route::{ControlFrame, ControlKind};

const LLDP: u16 = 0x88cc;
const MOST_FLOWS: usize = 65_536;
/// How long a silent flow is remembered. TCP's is above its usual keep-alive time (RFC 5382).
const TCP_IDLE: Nanos = Nanos::from_secs(7440);
const OTHER_IDLE: Nanos = Nanos::from_secs(120);
/// For a connection that is only opening or is closing, and for a packet's other fragments.
const BRIEF: Nanos = Nanos::from_secs(30);

pub const FIN: u8 = 1;
pub const SYN: u8 = 2;
pub const RST: u8 = 4;

/// The flags of a TCP segment; `None` for any other packet.
pub fn tcp_flags(frame: &ControlFrame) -> Option<u8> {
    frame
        .segment
        .get(13)
        .copied()
        .filter(|_| frame.key.is_some_and(|key| key.protocol == Protocol::TCP))
}

/// A flow as it comes in. With no ports, it stands for the fragments that follow a first one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Flow {
    protocol: u8,
    addresses: [IpAddr; 2],
    ports: Option<[u16; 2]>,
}

impl Flow {
    fn of(key: &PacketKey, ports: Option<[u16; 2]>) -> Self {
        Self { protocol: key.protocol, addresses: [key.source(), key.destination()], ports }
    }
}

/// The filter in front of Linux. It lets in routing protocols, neighbour traffic, ICMP, what `accept`
/// lists, and the answers to what Linux began. A source port alone opens nothing: anyone can choose it.
#[derive(Default)]
pub struct Gate {
    pub accept: Vec<Service>,
    /// Each with the time at which it lapses.
    flows: HashMap<Flow, Nanos>,
    purged_at: Nanos,
}

impl Gate {
    pub fn admits(&mut self, frame: &ControlFrame, now: Nanos) -> bool {
        if self.accept.contains(&Service::All) {
            return true;
        }
        let Some(key) = &frame.key else {
            return frame.kind != ControlKind::Other
                || frame.link.ether_type == LLDP && self.accept.contains(&Service::Lldp);
        };
        let is_known =
            |ports| self.flows.get(&Flow::of(key, ports)).is_some_and(|&until| now < until);
        let is_admitted = match key.ports {
            Ports::CutOff | Ports::Buried => false,
            _ if self.is_open(key.protocol, None) => true,
            Ports::Absent => key.piece == Piece::Later && is_known(None),
            Ports::Known(ports) => {
                self.is_open(key.protocol, Some(ports[1])) || is_known(Some(ports))
            }
        };
        if is_admitted && key.piece == Piece::First {
            self.remember(Flow::of(key, None), BRIEF, now);
        }
        is_admitted
    }

    /// Whether anyone may send to this port, or with none to this whole protocol.
    fn is_open(&self, protocol: u8, port: Option<u16>) -> bool {
        use Protocol as P;
        let is_listed = |service: &Service| match service {
            Service::Protocol(listed) => *listed == protocol,
            Service::Ports(listed, ports) => {
                *listed == protocol && port.is_some_and(|port| ports.0.contains(&port))
            }
            Service::All | Service::Lldp => false,
        };
        matches!(protocol, P::ICMP | P::ICMP_V6 | P::IGMP | P::OSPF | P::EIGRP)
            || port.is_some_and(|port| ControlKind::of_port(protocol, port) != ControlKind::Other)
            || self.accept.iter().any(is_listed)
    }

    /// Opens the way back for a frame that Linux sends.
    pub fn note_sent(&mut self, frame: &ControlFrame, now: Nanos) {
        if let Some(key @ PacketKey { ports: Ports::Known([own, far]), protocol, .. }) = frame.key
            && !self.is_open(protocol, Some(own))
        {
            let lasts = match tcp_flags(frame) {
                Some(flags) if flags & (SYN | FIN | RST) != 0 => BRIEF,
                Some(_) => TCP_IDLE,
                None => OTHER_IDLE,
            };
            let addresses = [key.destination(), key.source()];
            self.remember(Flow { protocol, addresses, ports: Some([far, own]) }, lasts, now);
        }
    }

    fn remember(&mut self, flow: Flow, lasts: Nanos, now: Nanos) {
        // Fragments come from outside, and must leave room for Linux's own flows.
        let most = if flow.ports.is_some() { MOST_FLOWS } else { MOST_FLOWS / 16 };
        if self.flows.len() >= most && now > self.purged_at + Nanos::from_secs(1) {
            self.purged_at = now;
            self.flows.retain(|_, until| now < *until);
        }
        if self.flows.len() < most || self.flows.contains_key(&flow) {
            self.flows.insert(flow, now + lasts);
        } else if flow.ports.is_some() {
            // The flow nearest its end gives way: most likely a connection that has closed.
            let some = self.flows.iter().take(64).min_by_key(|(_, until)| **until);
            if let Some(oldest) = some.map(|(&flow, _)| flow) {
                self.flows.remove(&oldest);
                self.flows.insert(flow, now + lasts);
            }
        }
    }
}
