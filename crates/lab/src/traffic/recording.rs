//! A trace held in memory, so that it can be replayed many times, in parts and at other speeds.

use std::ops::Range;
use std::sync::Arc;

use laneway_qos::settings::Place;
use laneway_qos::units::Nanos;
use laneway_qos::{Dscp, Ecn, Framing, TrafficClass};

use super::{
    ANY_SIZE, Arrival, Arrivals, Demand, Entry, Origin, Size, SizeRange, Trace, TraceError,
};

/// The load is looked at in this many bins, and then in ever half as many.
const FINEST_BINS: usize = 1 << 14;
const COARSEST_BINS: usize = 16;

#[derive(Clone, Copy, Debug)]
struct Packet {
    time: Nanos,
    flow: u32,
    /// The size above the traffic class's eight bits.
    rest: u32,
}

/// The packets of a trace, or a part of them. Clones share the memory.
#[derive(Clone, Debug)]
pub struct Recording {
    packets: Arc<Vec<Packet>>,
    part: Range<usize>,
    /// A factor on the load: every gap is divided by it.
    speed: f64,
    sizes: SizeRange,
    /// The share of the traffic that the trace says that it lacks.
    pub missing: f64,
}

impl Recording {
    /// `adjust` may change each packet, or leave it out.
    pub fn read(
        trace: &mut Trace,
        mut adjust: impl FnMut(Arrival, Origin) -> Option<Arrival>,
    ) -> Result<Self, TraceError> {
        let mut packets = Vec::new();
        while let Some(arrival) = trace.next() {
            let Some(Arrival { time, bytes, dscp, ecn, flow, .. }) =
                adjust(arrival?, trace.origin())
            else {
                continue;
            };
            let too_long = |_| TraceError("it does not fit in memory; use a part of it".to_owned());
            packets.try_reserve(1).map_err(too_long)?;
            packets.push(Packet {
                time,
                flow,
                rest: bytes << 8 | u32::from(TrafficClass::new(dscp, ecn).0),
            });
        }
        if packets.first().map(|first| first.time) == packets.last().map(|last| last.time) {
            let problem = "its packets span no time, so it has no load; record for longer";
            return Err(TraceError(problem.to_owned()));
        }
        let missing = trace.missed() as f64 / (trace.missed() as f64 + packets.len() as f64);
        let part = 0..packets.len();
        Ok(Self { packets: Arc::new(packets), part, speed: 1.0, sizes: ANY_SIZE, missing })
    }

    pub fn at_load(&self, factor: f64) -> Self {
        Self { speed: self.speed * factor, ..self.clone() }
    }

    /// The factor on the load that was recorded.
    pub fn load(&self) -> f64 {
        self.speed
    }

    pub fn clamped(&self, sizes: SizeRange) -> Self {
        Self { sizes, ..self.clone() }
    }

    /// Only these of its packets, counted from 0. Time starts again at the first.
    pub fn part(&self, packets: Range<usize>) -> Self {
        let start = self.part.start;
        Self { part: start + packets.start..start + packets.end.min(self.count()), ..self.clone() }
    }

    /// Only the packets that come before `time`.
    pub fn until(&self, time: Nanos) -> Self {
        let packets = &self.packets[self.part.clone()];
        self.part(0..packets.partition_point(|packet| self.arrival(packet).time < time))
    }

    pub fn count(&self) -> usize {
        self.part.len()
    }

    /// To just past its last packet.
    pub fn length(&self) -> Nanos {
        let last = self.packets[self.part.clone()].last();
        last.map_or(Nanos::ZERO, |last| self.arrival(last).time) + Nanos(1)
    }

    #[inline]
    fn arrival(&self, packet: &Packet) -> Arrival {
        let time = packet.time.since(self.packets[self.part.start].time);
        let scaled = || Nanos((time.0 as f64 / self.speed) as u64).min(Nanos::LATEST);
        Arrival {
            time: if self.speed == 1.0 { time } else { scaled() },
            bytes: (packet.rest >> 8).clamp(*self.sizes.start(), *self.sizes.end()),
            dscp: TrafficClass(packet.rest as u8).dscp(),
            ecn: TrafficClass(packet.rest as u8).ecn(),
            entry: 0,
            flow: packet.flow,
            // Rules were applied as it was read, and none is in force when it is played.
            matched: 0,
        }
    }

    pub fn arrivals(&self) -> impl Iterator<Item = Arrival> + Clone + Send + use<> {
        let own = self.clone();
        self.part.clone().map(move |index| own.arrival(&own.packets[index]))
    }

    /// Steady traffic with the same mean rate and size in each codepoint.
    pub fn averaged(&self, framing: Framing) -> Vec<Entry> {
        let mut sums = [[0u64; 3]; 64];
        for Arrival { bytes, dscp, .. } in self.arrivals() {
            let sums = &mut sums[usize::from(dscp.value())];
            *sums = [sums[0] + 1, sums[1] + u64::from(bytes), sums[2] + framing.wire_bytes(bytes)];
        }
        let entry = |(dscp, [packets, bytes, on_wire]): (u8, [u64; 3])| Entry {
            place: Place::default(),
            dscp: Dscp::of_low_bits(dscp),
            ecn: Ecn::NotEct,
            tcp: None,
            arrivals: Arrivals::POISSON,
            demand: Demand::BitsPerSecond(8.0 * on_wire as f64 / self.length().as_secs()),
            size: Size::Fixed((bytes / packets) as u32),
            sources: 1,
            flows: 1,
            bucket: None,
            path: Vec::new(),
            from: None,
            to: None,
            headers: Default::default(),
        };
        (0..).zip(sums).filter(|(_, [packets, ..])| *packets > 0).map(entry).collect()
    }

    /// How long its slowest bursts last: the longest time over which the load of some `group` of
    /// codepoints, or of all, foretells that of the next such time.
    pub fn burst(&self, groups: usize, group: impl Fn(Dscp) -> usize) -> Nanos {
        let bin = self.length().0 as f64 / FINEST_BINS as f64;
        let mut loads = vec![vec![0.0; FINEST_BINS]; groups + 1];
        for Arrival { time, bytes, dscp, .. } in self.arrivals() {
            let index = ((time.0 as f64 / bin) as usize).min(FINEST_BINS - 1);
            loads[group(dscp)][index] += f64::from(bytes);
            loads[groups][index] += f64::from(bytes);
        }
        let widest = loads.into_iter().map(widest_correlated_bin).max().unwrap_or(0);
        Nanos((widest as f64 * bin) as u64)
    }
}

/// In units of the given bins; 0 if neighbours are never alike.
fn widest_correlated_bin(mut loads: Vec<f64>) -> usize {
    let (finest, mut widest) = (loads.len(), 0);
    while loads.len() >= COARSEST_BINS {
        let count = loads.len() as f64;
        let mean = loads.iter().sum::<f64>() / count;
        let variance: f64 = loads.iter().map(|load| (load - mean) * (load - mean)).sum();
        let covariance: f64 =
            loads.windows(2).map(|pair| (pair[0] - mean) * (pair[1] - mean)).sum();
        // A load that moves by a hundredth has no bursts, however orderly its moves.
        let moves = variance > count * mean * mean * 1e-4;
        // Chance alone gives a correlation of about 1 / sqrt(count).
        if moves && covariance > variance * (3.0 / count.sqrt()).max(0.3) {
            widest = finest / loads.len();
        }
        loads = loads.chunks(2).map(|pair| pair.iter().sum()).collect();
    }
    widest
}
