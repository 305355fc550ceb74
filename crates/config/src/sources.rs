//! The sources of offered traffic, as the configuration describes them.

mod arrivals;
mod size;

use std::net::IpAddr;

pub use arrivals::{ArrivalProcess, Arrivals, Modulation, Spacing};
pub use size::{ANY_SIZE, Size, SizeRange};

use laneway_qos::settings::Place;
use laneway_qos::units::{BitRate, Bytes, Nanos};
use laneway_qos::{Dscp, Ecn};

/// One item of the configuration's `traffic`.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub place: Place,
    pub dscp: Dscp,
    pub ecn: Ecn,
    pub arrivals: Arrivals,
    /// Of all its sources together.
    pub demand: Demand,
    /// Set if its sources are TCP connections. They send what the network lets them, so `demand` is
    /// then only a guess, by which runs are sized.
    pub tcp: Option<Tcp>,
    pub size: Size,
    pub sources: u32,
    /// Of each source.
    pub flows: u32,
    pub bucket: Option<Bucket>,
    /// The ports that it crosses; empty for the target port alone.
    pub path: Vec<usize>,
    /// The addresses of real frames.
    pub from: Option<IpAddr>,
    pub to: Option<IpAddr>,
    pub headers: Headers,
}

/// What a traffic entry says of its packets for the rules' sake. Each has a default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Headers {
    /// An index into the router's interfaces.
    pub input: Option<usize>,
    pub protocol: Option<u8>,
    /// The source and the destination.
    pub ports: [Option<u16>; 2],
}

impl Headers {
    const FIRST_SOURCE_PORT: u16 = 1024;
    pub const SOURCE_PORTS: u32 = 64_000;
    const DISCARD_PORT: u16 = 9;

    /// The ports of a flow. Those that are not given tell the flows apart.
    #[inline]
    pub fn ports_of(&self, flow: u32) -> [u16; 2] {
        [
            self.ports[0].unwrap_or(Self::FIRST_SOURCE_PORT + (flow % Self::SOURCE_PORTS) as u16),
            self.ports[1]
                .unwrap_or(Self::DISCARD_PORT.wrapping_add((flow / Self::SOURCE_PORTS) as u16)),
        ]
    }
}

impl Entry {
    pub fn is_ipv6(&self) -> bool {
        self.from.or(self.to).is_some_and(|ip| ip.is_ipv6())
    }

    /// Turns its loads into the rates that they are on a port of `rate`.
    pub fn fix_rate(&mut self, rate: BitRate) {
        for demand in
            self.bucket.iter_mut().map(|bucket| &mut bucket.rate).chain([&mut self.demand])
        {
            *demand = Demand::BitsPerSecond(demand.bits_per_second(rate));
        }
    }

    /// The bucket that it keeps within by its nature, if each source sends equal frames at equal gaps.
    pub fn implied_bucket(&self) -> Option<Bucket> {
        let is_steady = self.arrivals == Arrivals::EVEN && matches!(self.size, Size::Fixed(_));
        is_steady.then_some(Bucket { rate: self.demand, depth: Bytes(0) })
    }

    /// The port whose rate its `load` is a share of.
    pub fn first_port(&self, target: usize) -> usize {
        self.path.first().copied().unwrap_or(target)
    }
}

/// A token bucket that holds each source back. The sources share its rate; each has its depth.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bucket {
    pub rate: Demand,
    pub depth: Bytes,
}

/// The mean rate that traffic offers, counted in wire size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Demand {
    /// A share of the port's rate.
    Load(f64),
    BitsPerSecond(f64),
}

impl Demand {
    pub fn bits_per_second(self, port: BitRate) -> f64 {
        match self {
            Self::Load(load) => load * port.bits_per_second() as f64,
            Self::BitsPerSecond(rate) => rate,
        }
    }
}

/// What makes a traffic entry's sources TCP senders, which only the simulator can play.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tcp {
    pub congestion: CongestionControl,
    /// The round trip, less the time at the simulated ports.
    pub rtt: Nanos,
}

/// How a TCP sender sets its window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CongestionControl {
    Reno,
    Cubic,
    Dctcp,
}

impl CongestionControl {
    /// Each with its name in the configuration.
    pub const ALL: [(&str, Self); 3] =
        [("reno", Self::Reno), ("cubic", Self::Cubic), ("dctcp", Self::Dctcp)];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }
}
