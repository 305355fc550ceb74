//! Writing UDP frames, for traffic that Laneway makes itself.

use std::net::IpAddr;

use super::{Mac, ethernet, ip};

pub const HEADER: usize = 8;
pub const PROTOCOL: u8 = 17;

/// A source and a destination address of the same IP version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoints(IpAddr, IpAddr);

impl Endpoints {
    pub fn new(source: IpAddr, destination: IpAddr) -> Option<Self> {
        (source.is_ipv4() == destination.is_ipv4()).then_some(Self(source, destination))
    }

    pub fn is_ipv6(self) -> bool {
        self.0.is_ipv6()
    }
}

/// The addresses, ports and traffic class with which a UDP frame is written.
#[derive(Clone, Copy, Debug)]
pub struct Datagram {
    pub source_mac: Mac,
    pub destination_mac: Mac,
    pub endpoints: Endpoints,
    pub traffic_class: u8,
    pub source_port: u16,
    pub destination_port: u16,
}

impl Datagram {
    /// Fills all of `frame`: the headers, `payload`, then zeros. `None` if they do not fit.
    #[inline]
    pub fn write(&self, frame: &mut [u8], payload: &[u8]) -> Option<()> {
        let Endpoints(from, to) = self.endpoints;
        let (link, packet) = frame.split_first_chunk_mut()?;
        let ether_type = if from.is_ipv4() { ethernet::IPV4 } else { ethernet::IPV6 };
        ethernet::Header { destination: self.destination_mac, source: self.source_mac, ether_type }
            .write(link);
        let segment =
            ip::write_header(packet, (from, to), self.traffic_class, ip::DEFAULT_TTL, PROTOCOL)?;

        let length = segment.len();
        let (udp, body) = segment.split_first_chunk_mut::<HEADER>()?;
        let (head, rest) = body.split_at_mut_checked(payload.len())?;
        head.copy_from_slice(payload);
        rest.fill(0);
        let words = [self.source_port, self.destination_port, length as u16, 0];
        udp.copy_from_slice(words.map(u16::to_be_bytes).as_flattened());
        let checksum =
            ip::pseudo_header(from, to, PROTOCOL, length).with(udp).with(payload).finish();
        // Zero would mean that there is no checksum.
        udp[6..].copy_from_slice(if checksum == [0; 2] { &[0xff; 2] } else { &checksum });
        Some(())
    }
}
