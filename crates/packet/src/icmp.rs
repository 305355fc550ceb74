//! ICMP (RFC 792) and ICMPv6 (RFC 4443).

use std::net::IpAddr;

use super::checksum::Sum;
use super::ip::{self, Packet};
use super::{DropReason, ipv6};

const PROTOCOL_V4: u8 = 1;
pub const PROTOCOL_V6: u8 = 58;
const HEADER: usize = 8;
/// An IPv4 error quotes as much as fits in this (RFC 1812, section 4.3.2.3).
const LONGEST_ERROR_V4: usize = 576;
/// CS6: errors are internetwork control (RFC 1812, section 4.3.2.5).
pub const CONTROL_CLASS: u8 = 0xc0;

/// Why a packet could not be delivered, as an ICMP or ICMPv6 error tells its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IcmpError {
    NoRoute,
    /// A route says so.
    Unreachable,
    Prohibited,
    NoAnswer,
    NoProtocol,
    NoPort,
    TooBig(u16),
    TimeExceeded,
}

pub fn protocol(ip: IpAddr) -> u8 {
    if ip.is_ipv4() { PROTOCOL_V4 } else { PROTOCOL_V6 }
}

fn sum(source: IpAddr, destination: IpAddr, message: &[u8]) -> Sum {
    match source {
        IpAddr::V4(_) => Sum::default(),
        IpAddr::V6(_) => ip::pseudo_header(source, destination, PROTOCOL_V6, message.len()),
    }
    .with(message)
}

/// The ICMP message in `packet`, if it has a whole and intact one.
pub fn message(packet: Packet<'_>) -> Option<&[u8]> {
    let (_, message) =
        packet.transport().filter(|&(carried, _)| carried == protocol(packet.source))?;
    (message.len() >= HEADER && sum(packet.source, packet.destination, message).is_valid())
        .then_some(message)
}

/// A packet of the given type and code, whose `body` follows the checksum.
pub fn packet(
    addresses: (IpAddr, IpAddr),
    class: u8,
    ttl: u8,
    [kind, code]: [u8; 2],
    body: &[&[u8]],
) -> Option<Vec<u8>> {
    let mut packet =
        [vec![0; ip::header_len(addresses.0)], vec![kind, code, 0, 0], body.concat()].concat();
    let message = ip::write_header(&mut packet, addresses, class, ttl, protocol(addresses.0))?;
    let checksum = sum(addresses.0, addresses.1, message).finish();
    message[2..4].copy_from_slice(&checksum);
    Some(packet)
}

/// The reply keeps the request's DSCP, but not its ECN bits.
pub fn echo_reply(request: Packet, source: IpAddr) -> Result<Vec<u8>, DropReason> {
    let (asking, answering) = if source.is_ipv4() { (8, 0) } else { (128, 129) };
    let message = message(request).ok_or(DropReason::BadMessage)?;
    let (addresses, class) = ((source, request.source), request.traffic_class & !3);
    let reply = (message[0] == asking)
        .then(|| packet(addresses, class, ip::DEFAULT_TTL, [answering, 0], &[&message[4..]]));
    reply.flatten().ok_or(DropReason::ForRouter)
}

/// False for errors, redirects, later IPv4 fragments, and packets to or from more than one host.
pub fn may_cause_error(cause: Packet) -> bool {
    let harmless = match (cause.source, cause.transport()) {
        (IpAddr::V4(_), None) => false,
        // Only the queries that RFC 792, 950 and 1256 define are surely no errors.
        (IpAddr::V4(_), Some((PROTOCOL_V4, message))) => {
            matches!(message.first(), Some(0 | 8..=10 | 13..=18))
        }
        (IpAddr::V6(_), Some((PROTOCOL_V6, message))) => {
            message.first().is_some_and(|&kind| kind >= 128 && kind != 137)
        }
        _ => true,
    };
    harmless && cause.is_from_one_host() && !cause.destination.is_multicast()
}

pub fn error(cause: Packet, problem: IcmpError, source: IpAddr) -> Option<Vec<u8>> {
    let (v4, v6, parameter) = match problem {
        IcmpError::NoRoute => ([3, 0], [1, 0], 0),
        IcmpError::Unreachable => ([3, 1], [1, 0], 0),
        IcmpError::Prohibited => ([3, 13], [1, 1], 0),
        IcmpError::NoAnswer => ([3, 1], [1, 3], 0),
        IcmpError::NoProtocol => ([3, 2], [1, 4], 0),
        IcmpError::NoPort => ([3, 3], [1, 4], 0),
        IcmpError::TooBig(mtu) => ([3, 4], [2, 0], u32::from(mtu)),
        IcmpError::TimeExceeded => ([11, 0], [3, 0], 0),
    };
    let (kind, longest) =
        if source.is_ipv4() { (v4, LONGEST_ERROR_V4) } else { (v6, ipv6::MIN_MTU.into()) };
    let quoted = &cause.bytes[..cause.bytes.len().min(longest - ip::header_len(source) - HEADER)];
    packet(
        (source, cause.source),
        CONTROL_CLASS,
        ip::DEFAULT_TTL,
        kind,
        &[&parameter.to_be_bytes(), quoted],
    )
}
