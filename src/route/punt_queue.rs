//! Which packets that cannot be forwarded go to the slow path, and in which of its rings.

use laneway_packet::{DropReason, ethernet, icmp, ip, ipv6, ndp};

use super::control::{ControlFrame, ControlKind, Peers};
use crate::sizes::PUNT_RINGS;

/// The kind of work that a punted frame is for the slow path. Each kind has a ring of its own, so
/// that a flood of one cannot crowd out another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PuntQueue {
    /// ARP and neighbour discovery.
    Neighbours,
    Local,
    /// To be dropped, with an ICMP error.
    Errors,
    TooBig,
    Unresolved,
    /// From a [peer](Peers). This and the rest exist only if Linux runs the control plane.
    Bfd,
    /// A peer's unicast routing protocols, and its ARP.
    Sessions,
    /// Routing protocols' multicast, which only a host on the link can send.
    LinkRouting,
    /// Routing protocols and BFD from anyone else, who may be opening a session.
    Strangers,
}

impl PuntQueue {
    pub const ALL: [Self; 9] = {
        use PuntQueue::*;
        [Neighbours, Local, Errors, TooBig, Unresolved, Bfd, Sessions, LinkRouting, Strangers]
    };

    /// Those that a router has, in the order of their numbers.
    pub fn in_use(has_linux: bool) -> &'static [Self] {
        const { assert!(PUNT_RINGS[0] == Self::Bfd as usize && PUNT_RINGS[1] == Self::ALL.len()) };
        &Self::ALL[..PUNT_RINGS[usize::from(has_linux)]]
    }

    /// As [`of`](Self::of), where Linux takes the router's own traffic.
    #[inline]
    pub fn with_linux(reason: DropReason, frame: &[u8], peers: &Peers) -> Option<Self> {
        use DropReason::*;
        let may_be_own = matches!(
            reason,
            ForRouter
                | NotIp
                | LinkBroadcast
                | Broadcast
                | Multicast
                | MartianSource
                | MartianDestination
        );
        let Some(control) = may_be_own.then(|| ControlFrame::parse(frame)).flatten() else {
            return Self::of(reason, frame);
        };
        // A stream of multicast video is no business of the router's, and would fill a ring.
        if control.key.is_some_and(|key| {
            key.destination().is_multicast() && !ip::is_link_multicast(key.destination())
        }) {
            return Self::of(reason, frame);
        }
        Some(Self::of_control(&control, control.sender.is_some_and(|ip| peers.contains(ip))))
    }

    /// The ring for a frame that is exchanged with a peer, or with someone else.
    pub fn of_control(frame: &ControlFrame, is_peer: bool) -> Self {
        match frame.kind {
            ControlKind::Other => Self::Local,
            ControlKind::Bfd if is_peer => Self::Bfd,
            ControlKind::Routing if frame.link.destination.is_group() => Self::LinkRouting,
            _ if is_peer => Self::Sessions,
            ControlKind::Neighbours => Self::Neighbours,
            ControlKind::Bfd | ControlKind::Routing => Self::Strangers,
        }
    }

    /// Whether its frames may be addressed to the router, and are not in transit.
    pub fn is_for_router(self) -> bool {
        !matches!(self, Self::Errors | Self::TooBig | Self::Unresolved)
    }

    /// `frame` has lost its tags. `None` if it is simply dropped.
    #[inline]
    pub fn of(reason: DropReason, frame: &[u8]) -> Option<Self> {
        use DropReason::*;
        let icmp_v6 = || {
            let (link, packet) = ethernet::Header::parse(frame)?;
            let direct = link.ether_type == ethernet::IPV6 && *packet.get(6)? == icmp::PROTOCOL_V6;
            match *packet.get(ipv6::HEADER).filter(|_| direct)? {
                ndp::SOLICITATION | ndp::ADVERTISEMENT => Some(Self::Neighbours),
                _ => Some(Self::Local),
            }
        };
        let is_arp = || {
            ethernet::Header::parse(frame).is_some_and(|(link, _)| link.ether_type == ethernet::ARP)
        };
        let link_local_v4 = || {
            ethernet::Header::parse(frame).is_some_and(|(link, packet)| {
                link.ether_type == ethernet::IPV4
                    && matches!(
                        packet.get(12..18),
                        Some([169, 254, _, _, ..224, _] | [_, _, _, _, 169, 254])
                    )
            })
        };
        match reason {
            NotIp | LinkBroadcast if is_arp() => Some(Self::Neighbours),
            // Link-local and multicast addresses are never forwarded, but may be the router's.
            MartianSource | MartianDestination if link_local_v4() => Some(Self::Local),
            LinkBroadcast | Multicast | MartianSource | MartianDestination => icmp_v6(),
            ForRouter => icmp_v6().or(Some(Self::Local)),
            NoRoute | TtlExceeded => Some(Self::Errors),
            MtuExceeded => Some(Self::TooBig),
            NoNeighbour => Some(Self::Unresolved),
            _ => None,
        }
    }

    /// What to count a packet under if this ring is full.
    pub fn overflow(self, reason: DropReason) -> DropReason {
        if self.is_for_router() { DropReason::SlowPathFull } else { reason }
    }
}
