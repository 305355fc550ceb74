//! Any bytes as an IP packet, to the parser of the fields that rules match. Wherever `etherparse`
//! finds ports, it must find the same ones, or else count the packet as hiding them.

use etherparse::{NetSlice, SlicedPacket, TransportSlice};

pub fn check(packet: &[u8]) {
    let ours = laneway::internal::protocol_and_ports(packet);
    let Ok(SlicedPacket { net: Some(net), transport: Some(transport), .. }) =
        SlicedPacket::from_ip(packet)
    else {
        return;
    };
    let theirs = match transport {
        TransportSlice::Tcp(tcp) => (6, [tcp.source_port(), tcp.destination_port()]),
        TransportSlice::Udp(udp) => (17, [udp.source_port(), udp.destination_port()]),
        _ => return,
    };
    let expected = match net {
        // In IPv4, authentication is a protocol of its own.
        NetSlice::Ipv4(ip) if ip.extensions().auth.is_some() => None,
        NetSlice::Ipv6(ip) if ip.extensions().clone().into_iter().count() > 8 => None,
        _ => Some(theirs),
    };
    assert_eq!(ours, expected);
}
