//! Turning arrivals into real Ethernet frames, for the generator to send.

use laneway_packet::udp::{Datagram, Endpoints};
use laneway_packet::{Mac, ethernet, ipv4, ipv6, udp};
use laneway_qos::TrafficClass;

use super::{Arrival, Entry, Headers, SizeRange};

/// The template from which the generator writes a UDP frame for each arrival.
#[derive(Clone, Debug)]
pub struct Frames {
    /// For each traffic entry: its addresses, and the longest frame of its port.
    pub entries: Vec<(Endpoints, u32)>,
    /// For each traffic entry; empty for a trace.
    pub headers: Vec<Headers>,
    /// The bytes that every frame must have room for.
    pub payload: usize,
    pub source_mac: Mac,
    pub destination_mac: Mac,
}

impl Frames {
    /// The sizes that frames of an entry can have.
    pub fn range(&self, entry: usize) -> SizeRange {
        let (endpoints, max_frame) = self.entries[entry];
        Self::sizes(endpoints.is_ipv6(), self.payload, max_frame)
    }

    pub fn sizes(ipv6: bool, payload: usize, max_frame: u32) -> SizeRange {
        let headers =
            ethernet::HEADER + if ipv6 { ipv6::HEADER } else { ipv4::HEADER } + udp::HEADER;
        let least = (headers + payload).max(ethernet::MIN_FRAME) as u32;
        least..=max_frame.max(least)
    }

    /// Fills `frame`, whose length must lie in the entry's range.
    #[inline]
    pub fn write(&self, arrival: &Arrival, frame: &mut [u8], payload: &[u8]) -> Option<()> {
        let headers = self.headers.get(arrival.entry as usize).copied().unwrap_or_default();
        let [source_port, destination_port] = headers.ports_of(arrival.flow);
        let datagram = Datagram {
            source_mac: self.source_mac,
            destination_mac: self.destination_mac,
            endpoints: self.entries.get(arrival.entry as usize)?.0,
            traffic_class: TrafficClass::new(arrival.dscp, arrival.ecn).0,
            source_port,
            destination_port,
        };
        datagram.write(frame, payload)
    }
}

/// Says which entries draw sizes outside their `range`.
pub fn log_clamping(entries: &[Entry], range: impl Fn(usize) -> SizeRange) {
    let clamped = Vec::from_iter(
        (0..entries.len()).filter(|&index| entries[index].size.exceeds(&range(index))),
    );
    if let Some(&first) = clamped.first() {
        let (least, most) = range(first).into_inner();
        log::info!(
            "sizes of traffic{clamped:?} are clamped to real frames, {least} to {most} bytes"
        );
    }
}
