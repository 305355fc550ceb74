//! Forwarding a burst: validate every frame, look all of them up at once, then rewrite each.

use super::table::Hop;
use super::{LinkId, Table, View};
use crate::dpdk::{BURST, Mbuf};
use crate::packet::flow::Ip;
use crate::packet::{DropReason, Mac, ethernet, ipv4, ipv6};
use crate::qos::Dscp;

/// The bytes of a frame before any tag.
const ADDRESSES: usize = 12;

/// Where the frames of a burst go.
pub trait Sink {
    /// `mbuf` is ready to leave by `port`.
    fn routed(&mut self, mbuf: Mbuf, port: usize, dscp: Dscp) {
        let bytes = mbuf.frame().len() as u32;
        self.all_routed(port, std::iter::once((mbuf, bytes, dscp)));
    }

    /// So are all of `packets`, each of which comes with its length.
    fn all_routed(&mut self, port: usize, packets: impl Iterator<Item = (Mbuf, u32, Dscp)>);

    /// `mbuf` came by `link`, and cannot be forwarded as it is. It has lost only its tags.
    fn exception(&mut self, mbuf: Mbuf, link: LinkId, reason: DropReason);
}

/// What the first pass learns of a frame.
#[derive(Clone, Copy, Debug)]
struct Inspected {
    /// The MTU with which it can go straight out: its length, or more than any if it cannot.
    mtu_needed: u32,
    frame_bytes: u16,
    dscp: Dscp,
    v6: bool,
    fault: Option<DropReason>,
}

impl Inspected {
    #[inline(always)]
    fn set(&mut self, frame_bytes: usize, length: usize, ttl: u8, traffic_class: u8, v6: bool) {
        self.mtu_needed = if ttl > 1 { length as u32 } else { u32::MAX };
        (self.frame_bytes, self.dscp) = (frame_bytes as u16, Dscp::of_traffic_class(traffic_class));
        (self.v6, self.fault) = (v6, None);
    }

    #[cold]
    fn invalid(reason: DropReason) -> Self {
        Self {
            mtu_needed: u32::MAX,
            frame_bytes: 0,
            dscp: Dscp::default(),
            v6: false,
            fault: Some(reason),
        }
    }
}

/// One lcore's scratch space. Each array has a place for each frame of the burst.
pub struct Forwarder {
    inspected: [Inspected; BURST],
    /// Meaningful where `tagged` has a bit.
    vlans: [[u16; 2]; BURST],
    tagged: u64,
    keys_v4: [u32; BURST],
    hops: [u64; BURST],
    /// IPv6 lookups cost more, so they are packed, each with its frame's place.
    count_v6: usize,
    keys_v6: [[u8; 16]; BURST],
    places_v6: [u8; BURST],
    hops_v6: [u64; BURST],
}

impl Default for Forwarder {
    fn default() -> Self {
        Self {
            inspected: [Inspected::invalid(DropReason::Truncated); BURST],
            vlans: [[0; 2]; BURST],
            tagged: 0,
            keys_v4: [0; BURST],
            hops: [0; BURST],
            count_v6: 0,
            keys_v6: [[0; 16]; BURST],
            places_v6: [0; BURST],
            hops_v6: [0; BURST],
        }
    }
}

impl Forwarder {
    /// Hands each of up to [`BURST`] frames that came in at `port` to `sink`, in order.
    #[inline(always)]
    pub fn forward(
        &mut self,
        view: &View,
        port: usize,
        burst: &mut Vec<Mbuf>,
        sink: &mut impl Sink,
    ) {
        let table = &*view.table;
        self.inspect_all(table, port, burst);
        self.look_up(table, burst.len().min(BURST));
        let (direct, ports) = self.rewrite_direct(table.hops(), burst);
        if direct.count_ones() as usize == burst.len() && ports.is_power_of_two() {
            let packets = burst
                .drain(..)
                .zip(&self.inspected)
                .map(|(mbuf, packet)| (mbuf, packet.frame_bytes.into(), packet.dscp));
            sink.all_routed(ports.trailing_zeros() as usize, packets);
        } else {
            self.sort(view, port, direct, burst, sink);
        }
    }

    /// Rewrites the frames that go untagged to one known gateway. Returns a bit for each of them,
    /// and a bit for each port that they go to.
    #[inline(never)]
    fn rewrite_direct(&self, hops: &[Hop], burst: &mut [Mbuf]) -> (u64, u64) {
        let (mut indirect, mut ports, count) = (0u64, 0, burst.len().min(BURST));
        for (place, mbuf) in burst[..count].iter_mut().enumerate() {
            let (packet, hop) = (&self.inspected[place], &hops[self.hops[place] as usize]);
            match hop.gateway.mac() {
                Some(gateway) if packet.mtu_needed <= hop.direct_mtu => {
                    rewrite(mbuf.frame_mut(), packet.v6, gateway, hop.source);
                    ports |= 1 << hop.port;
                }
                _ => indirect |= 1 << place,
            }
        }
        (!indirect & !u64::MAX.unbounded_shl(count as u32), ports)
    }

    #[inline(never)]
    fn sort(
        &self,
        view: &View,
        port: usize,
        direct: u64,
        burst: &mut Vec<Mbuf>,
        sink: &mut impl Sink,
    ) {
        for (place, mut mbuf) in (0..BURST).zip(burst.drain(..)) {
            let (packet, hop) =
                (&self.inspected[place], &view.table.hops()[self.hops[place] as usize]);
            let out = if direct >> place & 1 == 1 {
                Ok(hop.port)
            } else {
                forward_indirectly(view, hop, packet, &mut mbuf)
            };
            match out {
                Ok(out) => sink.routed(mbuf, out, packet.dscp),
                Err(reason) => {
                    let vlans =
                        if self.tagged >> place & 1 == 1 { self.vlans[place] } else { [0; 2] };
                    sink.exception(mbuf, LinkId { vlans, ..LinkId::untagged(port) }, reason);
                }
            }
        }
    }

    #[inline(never)]
    fn inspect_all(&mut self, table: &Table, port: usize, burst: &mut [Mbuf]) {
        (self.tagged, self.count_v6) = (0, 0);
        let (own, count, mut unusual) = (table.ports[port].mac, burst.len().min(BURST), 0u64);
        for (place, mbuf) in burst[..count].iter().enumerate() {
            if self.inspect_usual(place, mbuf, own).is_none() {
                unusual |= 1 << place;
            }
        }
        while unusual != 0 {
            let place = unusual.trailing_zeros() as usize;
            unusual &= unusual - 1;
            self.inspect_closely(table, port, place, &mut burst[place]);
        }
    }

    /// Takes a frame that is valid, untagged, and free of options and padding. With no reasons to
    /// give and nothing to call, this is half the work of [`inspect`](Self::inspect).
    #[inline(always)]
    fn inspect_usual(&mut self, place: usize, mbuf: &Mbuf, own: Mac) -> Option<()> {
        let frame = Some(mbuf.frame()).filter(|_| !mbuf.is_chained())?;
        let (ether_type, packet) = ethernet::addressed_to(frame, own)?;
        if ether_type == ethernet::IPV4 {
            let ip = ipv4::Header::parse_plain(packet)?;
            ip.check_addresses().ok()?;
            self.note_v4(place, ip, frame.len());
        } else {
            let ip = ipv6::Header::parse(packet).ok()?;
            if ether_type != ethernet::IPV6 || ip.total_len() != packet.len() {
                return None;
            }
            ip.check_addresses().ok()?;
            self.note_v6(place, ip, frame.len());
        }
        Some(())
    }

    #[inline(always)]
    fn note_v4(&mut self, place: usize, ip: ipv4::Header, frame_bytes: usize) {
        self.keys_v4[place] = ip.destination().to_bits();
        self.inspected[place].set(frame_bytes, ip.total_len(), ip.ttl(), ip.traffic_class(), false);
    }

    #[inline(always)]
    fn note_v6(&mut self, place: usize, ip: ipv6::Header, frame_bytes: usize) {
        self.keys_v6[self.count_v6 % BURST] = ip.destination().octets();
        self.places_v6[self.count_v6 % BURST] = place as u8;
        self.count_v6 += 1;
        self.inspected[place].set(
            frame_bytes,
            ip.total_len(),
            ip.hop_limit(),
            ip.traffic_class(),
            true,
        );
    }

    /// A frame gets a second chance without its tags, if those were at fault.
    #[inline(never)]
    fn inspect_closely(&mut self, table: &Table, port: usize, place: usize, mbuf: &mut Mbuf) {
        let Err(mut reason) = self.inspect(place, mbuf, table.ports[port].mac) else { return };
        let (vlans, length) = ethernet::vlans(mbuf.frame());
        if length > 0 && !matches!(reason, DropReason::FrameTooLong | DropReason::NotOurMac) {
            reason = DropReason::UnknownVlan;
            if table.interfaces.contains_key(&LinkId { vlans, ..LinkId::untagged(port) }) {
                mbuf.frame_mut().copy_within(..ADDRESSES, length);
                mbuf.move_start(length as i16);
                (self.vlans[place], self.tagged) = (vlans, self.tagged | 1 << place);
                match self.inspect(place, mbuf, table.ports[port].mac) {
                    Ok(()) => return,
                    Err(fault) => reason = fault,
                }
            }
        }
        self.inspected[place] = Inspected::invalid(reason);
    }

    #[inline(always)]
    fn inspect(&mut self, place: usize, mbuf: &mut Mbuf, own: Mac) -> Result<(), DropReason> {
        // A buffer holds the largest MTU, but some NICs fill only a power of two of it.
        if mbuf.is_chained() && !mbuf.join_pieces() {
            return Err(DropReason::FrameTooLong);
        }
        let (link, packet) = ethernet::Header::parse(mbuf.frame()).ok_or(DropReason::Truncated)?;
        if link.destination != own {
            // RFC 1812, section 5.3.4.
            let to_group = link.destination.is_group();
            return Err(if to_group { DropReason::LinkBroadcast } else { DropReason::NotOurMac });
        }
        let length = if link.ether_type == ethernet::IPV4 {
            let ip = ipv4::Header::parse(packet)?;
            ip.check_addresses()?;
            self.note_v4(place, ip, 0);
            ip.total_len()
        } else if link.ether_type == ethernet::IPV6 {
            let ip = ipv6::Header::parse(packet)?;
            ip.check_addresses()?;
            self.note_v6(place, ip, 0);
            ip.total_len()
        } else if matches!(link.ether_type, ethernet::VLAN | ethernet::SERVICE_VLAN) {
            return Err(DropReason::UnknownVlan);
        } else {
            return Err(DropReason::NotIp);
        };
        if packet.len() > length {
            clear_trailer(mbuf, ethernet::HEADER + length);
        }
        self.inspected[place].frame_bytes = mbuf.frame().len() as u16;
        Ok(())
    }

    #[inline(always)]
    fn look_up(&mut self, table: &Table, count: usize) {
        // The places of invalid frames get a hop too, which must be one of this table's.
        if self.count_v6 < count {
            table.lookup_v4(&self.keys_v4[..count], &mut self.hops);
        }
        if self.count_v6 > 0 {
            let count = self.count_v6.min(BURST);
            table.lookup_v6(&self.keys_v6[..count], &mut self.hops_v6);
            for (&place, &hop) in self.places_v6[..count].iter().zip(&self.hops_v6) {
                self.hops[usize::from(place) % BURST] = hop;
            }
        }
    }
}

/// For all but packets that go untagged to one known gateway. Returns the port.
#[inline(never)]
fn forward_indirectly(
    view: &View,
    hop: &Hop,
    packet: &Inspected,
    mbuf: &mut Mbuf,
) -> Result<usize, DropReason> {
    if let Some(reason) = packet.fault {
        return Err(reason);
    }
    let ip = mbuf.frame().get(ethernet::HEADER..).and_then(Ip::new).ok_or(DropReason::Truncated)?;
    let (hop, exit) = view.table.exit(hop, || ip.flow())?;
    if packet.mtu_needed == u32::MAX {
        return Err(DropReason::TtlExceeded);
    }
    if packet.mtu_needed > exit.mtu.into() {
        return Err(DropReason::MtuExceeded);
    }
    let destination = match exit.next.via {
        Some(_) => hop.gateway.mac(),
        None => view.hosts.get(&(exit.next.link, ip.destination())).and_then(|slot| slot.use_mac()),
    };
    rewrite(mbuf.frame_mut(), packet.v6, destination.ok_or(DropReason::NoNeighbour)?, hop.source);

    let tags = exit.tags.bytes();
    if !tags.is_empty() {
        let frame = mbuf.move_start(-(tags.len() as i16)).ok_or(DropReason::FrameTooLong)?;
        frame.copy_within(tags.len()..tags.len() + ADDRESSES, 0);
        frame[ADDRESSES..][..tags.len()].copy_from_slice(tags);
    }
    Ok(hop.port)
}

#[inline(always)]
fn rewrite(frame: &mut [u8], v6: bool, destination: Mac, source: Mac) {
    let Some((link, ip)) = frame.split_first_chunk_mut() else { return };
    ethernet::set_addresses(link, destination, source);
    if v6 {
        ip.first_chunk_mut().map(ipv6::decrement_hop_limit);
    } else {
        ip.first_chunk_mut().map(ipv4::decrement_ttl);
    }
}

/// Cuts off what follows the IP packet. Padding to Ethernet's minimum stays, as zeros, since it
/// may hold a sender's stray memory.
#[inline(never)]
fn clear_trailer(mbuf: &mut Mbuf, end: usize) {
    let padded = end.max(mbuf.frame().len().min(ethernet::MIN_FRAME));
    if let Some(padding) = mbuf.resize(padded).and_then(|frame| frame.get_mut(end..)) {
        padding.fill(0);
    }
}
