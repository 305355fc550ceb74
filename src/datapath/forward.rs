//! Forwarding a burst: one pass over each frame validates it, looks it up and rewrites it.
//!
//! Tags are never stripped. The pass notes where the IP header starts, and writes the adjacency's
//! link header in front of it.

#[cfg(test)]
mod tests;
mod unusual;
#[cfg(target_arch = "x86_64")]
mod vector;
#[cfg(target_arch = "x86_64")]
mod vector_checks;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use laneway_packet::ethernet::{ADDRESSES, HEADER, IPV4, IPV6, SERVICE_VLAN, TAG, VLAN};
use laneway_packet::flow::Ip;
use laneway_packet::{DropReason, ethernet, ipv4, ipv6};
use laneway_qos::ring::{cold_path, drain_each};
use laneway_qos::{Descriptor, TrafficClass};

use super::BURST;
use crate::dpdk::Mbuf;
use crate::route::{Adjacency, Ingress, LinkId, Lookup};

/// Fewer frames than this are quicker one at a time.
#[cfg(target_arch = "x86_64")]
const SHORTEST_VECTOR: usize = 4;
/// What a frame must hold for its tags and its EtherType to be read without further checks.
const SHORTEST: usize = HEADER + ipv4::HEADER;

static FLOW_SALT: AtomicU64 = AtomicU64::new(0);

/// A frame that the fast path cannot forward, to be punted or dropped. It came by `link`, and is
/// unchanged except that its VLAN tags are stripped.
pub struct Exception {
    pub mbuf: Mbuf,
    pub link: LinkId,
    pub reason: DropReason,
}

/// Validates, routes and rewrites a burst, and sorts its frames by output port. Its owner empties
/// `routed` and `exceptions` after every burst.
pub struct Forwarder {
    /// For each port, the packets that are ready to leave by it.
    pub routed: Box<[Vec<Descriptor<Mbuf>>]>,
    pub exceptions: Vec<Exception>,
    #[cfg(target_arch = "x86_64")]
    vector_path: Option<Box<vector::VectorPath>>,
}

/// The output port, lengths and DSCP of a frame that has been routed and rewritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Routed {
    port: usize,
    frame_bytes: u16,
    ip_bytes: u16,
    traffic_class: TrafficClass,
}

impl Forwarder {
    pub fn new(ports: usize) -> Self {
        Self {
            routed: (0..ports).map(|_| Vec::with_capacity(BURST)).collect(),
            exceptions: Vec::with_capacity(BURST),
            #[cfg(target_arch = "x86_64")]
            vector_path: vector::VectorPath::detect(),
        }
    }

    /// Moves each frame of `burst`, which came in by `ingress`, to `routed` or `exceptions`, in
    /// order.
    #[inline]
    pub fn forward(&mut self, table: Lookup, ingress: &Ingress, burst: &mut Vec<Mbuf>) {
        #[cfg(target_arch = "x86_64")]
        if let Some(mut path) = self.vector_path.take_if(|_| burst.len() >= SHORTEST_VECTOR) {
            path.forward(&table, ingress, burst, self);
            self.vector_path = Some(path);
        }
        burst.iter().for_each(Mbuf::prefetch_headers);
        drain_each(burst, |_, mbuf, _| self.forward_one(&table, ingress, mbuf));
    }

    #[inline(never)]
    fn forward_one(&mut self, table: &Lookup, ingress: &Ingress, mut mbuf: Mbuf) {
        let mut link = LinkId::untagged(ingress.port);
        let routed = forward_usual(table, ingress, &mut mbuf).ok_or(());
        let routed = routed.or_else(|()| unusual::forward(table, ingress, &mut mbuf, &mut link));
        self.sort(mbuf, link, routed);
    }

    #[inline(always)]
    fn sort(&mut self, mbuf: Mbuf, link: LinkId, routed: Result<Routed, DropReason>) {
        match routed {
            Ok(Routed { port, frame_bytes, ip_bytes, traffic_class }) => {
                self.routed[port].push(Descriptor::new(mbuf, frame_bytes, ip_bytes, traffic_class));
            }
            Err(reason) => self.exceptions.push(Exception { mbuf, link, reason }),
        }
    }
}

/// The descriptor of a finished frame, such as the slow path makes.
pub fn descriptor_of(mbuf: Mbuf) -> Descriptor<Mbuf> {
    let (frame_bytes, packet) = (mbuf.frame().len() as u16, Ip::in_frame(mbuf.frame()));
    let ip_bytes = packet.map_or(frame_bytes, |packet| packet.total_len() as u16);
    let traffic_class = TrafficClass(packet.map_or(0, Ip::traffic_class));
    let mut descriptor = Descriptor::new(mbuf, frame_bytes, ip_bytes, traffic_class);
    note_flows(std::slice::from_mut(&mut descriptor));
    descriptor
}

/// Makes flows hash differently in each run, so that a sender cannot aim at another's queue. Call it
/// before any lcore starts.
pub fn salt_flow_hashes(salt: u64) {
    FLOW_SALT.store(salt, Relaxed);
}

/// Gives each of `packets` the hash of its flow, which only some policies need.
#[inline(never)]
pub fn note_flows(packets: &mut [Descriptor<Mbuf>]) {
    let salt = FLOW_SALT.load(Relaxed);
    for packet in packets {
        packet.set_flow(Ip::flow_in_frame(packet.handle.frame(), salt) as u32);
    }
}

/// The common case: forwards a frame that is valid, in one piece and free of IPv4 options. Any
/// other frame is left as it was, for `unusual::forward`.
#[inline(always)]
fn forward_usual(table: &Lookup, ingress: &Ingress, mbuf: &mut Mbuf) -> Option<Routed> {
    let start = mbuf.frame().first_chunk::<SHORTEST>().filter(|_| !mbuf.is_chained())?;
    if !ethernet::is_addressed_to(start.first_chunk()?, ingress.mac) {
        return None;
    }
    let word = |at: usize| u16::from_be_bytes([start[at], start[at + 1]]);
    // Comparing in the frame's byte order saves swapping every EtherType.
    let is = |at: usize, ether_type: u16| [start[at], start[at + 1]] == ether_type.to_be_bytes();
    let is_tag = |at: usize| is(at, VLAN) || is(at, SERVICE_VLAN);
    const ONE_TAG: usize = ADDRESSES + TAG;
    const TWO_TAGS: usize = ONE_TAG + TAG;
    if is(ADDRESSES, IPV4) {
        forward_v4::<ADDRESSES>(table, mbuf)
    } else if is(ADDRESSES, IPV6) {
        forward_v6::<ADDRESSES>(table, mbuf)
    } else if !is_tag(ADDRESSES) {
        None
    } else if is(ONE_TAG, IPV4) && ingress.has_vlan(word(ADDRESSES + 2)) {
        forward_v4::<ONE_TAG>(table, mbuf)
    } else if is(ONE_TAG, IPV6) && ingress.has_vlan(word(ADDRESSES + 2)) {
        forward_v6::<ONE_TAG>(table, mbuf)
    } else if !(is_tag(ONE_TAG) && ingress.has_vlans([word(ADDRESSES + 2), word(ONE_TAG + 2)])) {
        None
    } else if is(TWO_TAGS, IPV4) {
        forward_v4::<TWO_TAGS>(table, mbuf)
    } else if is(TWO_TAGS, IPV6) {
        forward_v6::<TWO_TAGS>(table, mbuf)
    } else {
        None
    }
}

/// Validates, routes and rewrites an IPv4 frame that has `LINK` bytes before its EtherType.
#[inline(always)]
fn forward_v4<const LINK: usize>(table: &Lookup, mbuf: &mut Mbuf) -> Option<Routed> {
    let frame = mbuf.frame_mut();
    let (header, payload) = frame.get_mut(LINK + 2..)?.split_first_chunk_mut()?;
    let ip = ipv4::Header::parse_plain(header)?;
    let (ip_bytes, traffic_class) = (ip.total_len(), TrafficClass(ip.traffic_class()));
    let trailed = ip_bytes != ipv4::HEADER + payload.len();
    if trailed {
        cold_path();
        // Bare TCP acknowledgements are padded, and are too common to be left to the longer way.
        payload.get(..ip_bytes.checked_sub(ipv4::HEADER)?)?;
    }
    if ip.ttl() <= 1 || ip.check_addresses().is_err() {
        return None;
    }
    let payload = payload.get(..ip_bytes.wrapping_sub(ipv4::HEADER)).unwrap_or_default();
    let adjacency =
        table.adjacency(Ip::V4(header, payload)).filter(|to| to.takes(ip_bytes as u16))?;
    if trailed || !fits_in_place::<LINK>(adjacency) {
        return finish_resized(mbuf, LINK, adjacency, ip_bytes as u16, traffic_class);
    }
    ipv4::decrement_ttl(header);
    finish_in_place::<LINK>(frame, adjacency, ip_bytes as u16, traffic_class)
}

#[inline(always)]
fn forward_v6<const LINK: usize>(table: &Lookup, mbuf: &mut Mbuf) -> Option<Routed> {
    let frame = mbuf.frame_mut();
    let packet = frame.get_mut(LINK + 2..)?;
    let ip = ipv6::Header::parse(packet).ok()?;
    let (ip_bytes, traffic_class) = (ip.total_len(), TrafficClass(ip.traffic_class()));
    if ip_bytes != packet.len() || ip.hop_limit() <= 1 || ip.check_addresses().is_err() {
        return None;
    }
    let (header, payload) = packet.split_first_chunk_mut()?;
    let adjacency =
        table.adjacency(Ip::V6(header, payload)).filter(|to| to.takes(ip_bytes as u16))?;
    if !fits_in_place::<LINK>(adjacency) {
        return finish_resized(mbuf, LINK, adjacency, ip_bytes as u16, traffic_class);
    }
    ipv6::decrement_hop_limit(header);
    finish_in_place::<LINK>(frame, adjacency, ip_bytes as u16, traffic_class)
}

#[inline(always)]
fn fits_in_place<const LINK: usize>(adjacency: &Adjacency) -> bool {
    adjacency.header_len() == LINK
}

#[inline(always)]
fn finish_in_place<const LINK: usize>(
    frame: &mut [u8],
    adjacency: &Adjacency,
    ip_bytes: u16,
    traffic_class: TrafficClass,
) -> Option<Routed> {
    adjacency.note_use();
    adjacency.header().write(frame.get_mut(..LINK)?);
    Some(Routed {
        port: adjacency.port(),
        frame_bytes: ip_bytes + (LINK + 2) as u16,
        ip_bytes,
        traffic_class,
    })
}

/// Rewrites a frame whose link header changes its length, or that has something after its packet.
/// `None`, with the frame as it was, if its buffer has no room for more tags.
#[inline(always)]
fn finish_resized(
    mbuf: &mut Mbuf,
    link_bytes: usize,
    adjacency: &Adjacency,
    ip_bytes: u16,
    traffic_class: TrafficClass,
) -> Option<Routed> {
    let header_len = adjacency.header_len();
    let frame = mbuf.move_start(link_bytes as i16 - header_len as i16)?;
    let (link, rest) = frame.split_at_mut_checked(header_len)?;
    adjacency.note_use();
    adjacency.header().write(link);
    let packet = rest.get_mut(2..)?;
    laneway_packet::ip::decrement_ttl(packet);
    if packet.len() > ip_bytes.into() {
        clear_trailer(mbuf, header_len + 2, ip_bytes.into());
    }
    Some(Routed {
        port: adjacency.port(),
        frame_bytes: mbuf.frame().len() as u16,
        ip_bytes,
        traffic_class,
    })
}

/// Cuts off what follows the IP packet at `start`. Padding to Ethernet's minimum stays, as zeros,
/// since it may hold a sender's stray memory.
#[inline(never)]
fn clear_trailer(mbuf: &mut Mbuf, start: usize, ip_bytes: usize) {
    let end = start + ip_bytes;
    let padded = end.max(mbuf.frame().len().min(start + ethernet::MIN_FRAME - HEADER));
    if let Some(padding) = mbuf.resize(padded).and_then(|frame| frame.get_mut(end..)) {
        padding.fill(0);
    }
}
