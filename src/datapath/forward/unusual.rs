//! The general forwarding path. It is slower, but takes any frame and gives the reason for a drop.

use laneway_packet::ethernet::{self, ADDRESSES, HEADER};
use laneway_packet::flow::Ip;
use laneway_packet::{DropReason, ipv4, ipv6};
use laneway_qos::TrafficClass;

use super::{Routed, clear_trailer, finish_resized};
use crate::dpdk::Mbuf;
use crate::route::{Ingress, LinkId, Lookup};

/// Forwards one frame, or says why not. A refused frame has lost its tags, whose VLANs are in
/// `link`.
#[cold]
#[inline(never)]
pub(super) fn forward(
    table: &Lookup,
    ingress: &Ingress,
    mbuf: &mut Mbuf,
    link: &mut LinkId,
) -> Result<Routed, DropReason> {
    // A buffer holds the largest MTU, but some NICs fill only a power of two of it.
    if mbuf.is_chained() && !mbuf.join_pieces() {
        return Err(DropReason::FrameTooLong);
    }
    let (header, _) = ethernet::Header::parse(mbuf.frame()).ok_or(DropReason::Truncated)?;
    if header.destination != ingress.mac && !header.destination.is_group() {
        return Err(DropReason::NotOurMac);
    }
    link.vlans = strip_tags(ingress, mbuf)?;
    // RFC 1812, section 5.3.4.
    if header.destination != ingress.mac {
        return Err(DropReason::LinkBroadcast);
    }
    let (ip_bytes, ttl) = validate(mbuf.frame())?;
    clear_trailer(mbuf, HEADER, ip_bytes);

    let packet = mbuf.frame().get(HEADER..HEADER + ip_bytes).and_then(Ip::new);
    let packet = packet.ok_or(DropReason::Truncated)?;
    let (ip_bytes, traffic_class) = (ip_bytes as u16, TrafficClass(packet.traffic_class()));
    let adjacency = table.adjacency(packet).ok_or(DropReason::NoRoute)?;
    if ttl <= 1 || !adjacency.takes(ip_bytes) {
        return Err(adjacency.refusal(ip_bytes, ttl));
    }
    finish_resized(mbuf, ADDRESSES, adjacency, ip_bytes, traffic_class)
        .ok_or(DropReason::FrameTooLong)
}

fn strip_tags(ingress: &Ingress, mbuf: &mut Mbuf) -> Result<[u16; 2], DropReason> {
    let (vlans, length) = ethernet::vlans(mbuf.frame());
    if length > 0 {
        if !ingress.has_link(vlans) {
            return Err(DropReason::UnknownVlan);
        }
        mbuf.frame_mut().copy_within(..ADDRESSES, length);
        mbuf.move_start(length as i16);
    }
    Ok(vlans)
}

/// The length and the TTL of the IP packet in an untagged frame.
fn validate(frame: &[u8]) -> Result<(usize, u8), DropReason> {
    let (header, packet) = ethernet::Header::parse(frame).ok_or(DropReason::Truncated)?;
    match header.ether_type {
        ethernet::IPV4 => {
            let ip = ipv4::Header::parse(packet)?;
            ip.check_addresses().map(|()| (ip.total_len(), ip.ttl()))
        }
        ethernet::IPV6 => {
            let ip = ipv6::Header::parse(packet)?;
            ip.check_addresses().map(|()| (ip.total_len(), ip.hop_limit()))
        }
        ethernet::VLAN | ethernet::SERVICE_VLAN => Err(DropReason::UnknownVlan),
        _ => Err(DropReason::NotIp),
    }
}
