//! Adjacencies, the results of route lookups: each is a neighbour and the link header to reach it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use bytemuck::Zeroable;
use laneway_packet::ethernet::{ADDRESSES, LinkHeader};
use laneway_packet::{DropReason, Mac};

use super::Interface;

/// A frame's IP length and the length of its VLAN tags, packed into one word. An adjacency is
/// checked against it to see whether the frame can be rewritten in place.
#[derive(Clone, Copy, Debug)]
pub struct RewriteDemand(pub u32);

impl RewriteDemand {
    pub const LENGTH_SHIFT: i32 = 8;
    /// Longer than any MTU.
    pub const IMPOSSIBLE: Self = Self((u16::MAX as u32) << Self::LENGTH_SHIFT);

    #[inline(always)]
    pub fn ip_bytes(self) -> u16 {
        (self.0 >> Self::LENGTH_SHIFT) as u16
    }

    #[inline(always)]
    pub fn tag_bytes(self) -> usize {
        self.0 as usize & 12
    }
}

/// In an adjacency's offer: no packet has left by it since the slow path last looked.
const UNUSED: u32 = 1;

/// A port, an MTU and a finished link header; or else the reason why a packet cannot go on.
///
/// The slow path changes it while lcores read it. Each field is valid beside any value of the
/// others: the neighbour's whole MAC is in one word, and all the tags are in another.
#[derive(Zeroable)]
#[repr(C, align(32))]
pub struct Adjacency {
    first: AtomicU64,
    last: AtomicU64,
    middle: AtomicU32,
    /// The greatest [`RewriteDemand`] that it meets, and [`UNUSED`]. The length is zero while nothing can
    /// be sent.
    offer: AtomicU32,
    link_mtu: AtomicU16,
    port: AtomicU8,
    /// An index into [`DropReason::ALL`].
    refusal: AtomicU8,
}

impl Adjacency {
    #[inline(always)]
    fn offer(&self) -> RewriteDemand {
        RewriteDemand(self.offer.load(Acquire))
    }

    /// Whether an IP packet of this length can leave by it now.
    #[inline(always)]
    pub fn takes(&self, ip_bytes: u16) -> bool {
        ip_bytes <= self.offer().ip_bytes()
    }

    /// Whether it takes the packet, has tags as long as the frame's, and is already noted as used.
    /// One subtraction answers all three.
    #[inline(always)]
    pub fn meets(&self, demand: RewriteDemand) -> bool {
        self.offer().0.wrapping_sub(demand.0) & (1 << 31 | 0xff) == 0
    }

    /// Why a packet cannot leave, if it has a `ttl` of 1 or less or the adjacency does not take it.
    pub fn refusal(&self, ip_bytes: u16, ttl: u8) -> DropReason {
        match self.leads_nowhere() {
            Some(reason) => reason,
            None if ttl <= 1 => DropReason::TtlExceeded,
            None if ip_bytes > self.link_mtu.load(Relaxed) => DropReason::MtuExceeded,
            None => DropReason::NoNeighbour,
        }
    }

    /// Why it drops every packet; `None` if it leads to a link.
    pub fn leads_nowhere(&self) -> Option<DropReason> {
        let reason = DropReason::ALL.get(usize::from(self.refusal.load(Relaxed))).copied();
        reason.filter(|&reason| reason != DropReason::NoNeighbour)
    }

    #[inline(always)]
    pub fn port(&self) -> usize {
        self.port.load(Relaxed).into()
    }

    #[inline(always)]
    pub fn header_len(&self) -> usize {
        ADDRESSES + self.offer().tag_bytes()
    }

    #[inline(always)]
    pub fn header(&self) -> LinkHeader {
        LinkHeader {
            first: self.first.load(Relaxed),
            middle: self.middle.load(Relaxed),
            last: self.last.load(Relaxed),
        }
    }

    /// Notes that the neighbour is worth keeping fresh.
    #[inline(always)]
    pub fn note_use(&self) {
        // Reading first keeps the cache line shared.
        if self.offer().0 & UNUSED != 0 {
            laneway_qos::ring::cold_path();
            self.offer.fetch_and(!UNUSED, Relaxed);
        }
    }

    /// Whether a packet has left by it since the last call.
    pub(super) fn take_used(&self) -> bool {
        self.offer().0 & UNUSED == 0 && self.offer.fetch_or(UNUSED, Relaxed) & UNUSED == 0
    }

    pub(super) fn drop_all(&self, reason: DropReason) {
        // The tags' length stays, for an lcore that has just been told to go ahead.
        self.offer.store(self.offer().tag_bytes() as u32 | UNUSED, Release);
        self.refusal.store(reason as u8, Relaxed);
    }

    /// Leads by `interface`, whose own MAC is `source`, to `neighbour` if that is known.
    pub(super) fn lead_to(&self, interface: &Interface, source: Mac, neighbour: Option<Mac>) {
        self.link_mtu.store(interface.mtu, Relaxed);
        let Some(neighbour) = neighbour else { return self.drop_all(DropReason::NoNeighbour) };
        let header = LinkHeader::new(neighbour, source, interface.tags);
        self.first.store(header.first, Relaxed);
        self.middle.store(header.middle, Relaxed);
        self.last.store(header.last, Relaxed);
        self.port.store(interface.link.port as u8, Relaxed);
        self.refusal.store(DropReason::NoNeighbour as u8, Relaxed);
        let offer = u32::from(interface.mtu) << RewriteDemand::LENGTH_SHIFT
            | interface.tags.bytes().len() as u32;
        self.offer.store(offer | UNUSED, Release);
    }
}
