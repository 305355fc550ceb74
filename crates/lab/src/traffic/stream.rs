//! All sources merged into one stream of arrivals, in order of time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use laneway_qos::random::{Random, Seed};
use laneway_qos::units::Nanos;
use laneway_qos::{Framing, Link};

use super::ArrivalProcess;
use super::{Arrival, Demand, Entry, Size, SizeRange};

/// A scan has no branch to mispredict, and so beats a heap up to this many.
const FEW_SOURCES: usize = 12;

/// A time that keeps the parts of a nanosecond, so that no rate drifts.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
struct Instant {
    whole: Nanos,
    part: f64,
}

impl Instant {
    #[inline]
    fn plus(self, nanos: f64) -> Self {
        let exact = self.part + nanos;
        let whole = exact as i64;
        Self { whole: self.whole + Nanos(whole as u64), part: exact - whole as f64 }
    }
}

/// Delays a source's packets until they have their tokens. Tokens count in nanoseconds.
struct Shaper {
    framing: Framing,
    per_byte: f64,
    depth: f64,
    tokens: f64,
    last: Instant,
}

impl Shaper {
    fn delay(&mut self, wanted: Instant, bytes: u32) -> Instant {
        if wanted > self.last {
            let rest = wanted.whole.since(self.last.whole).0 as f64 + wanted.part - self.last.part;
            (self.tokens, self.last) = (self.depth.min(self.tokens + rest), wanted);
        }
        self.tokens -= self.framing.wire_bytes(bytes) as f64 * self.per_byte;
        if self.tokens < 0.0 {
            self.last = self.last.plus(-std::mem::take(&mut self.tokens));
        }
        self.last
    }
}

struct Source {
    next: Arrival,
    /// When the process made `next`, before any shaping.
    made: Instant,
    size: Size,
    range: SizeRange,
    first_flow: u32,
    flows: u32,
    process: ArrivalProcess,
    shaper: Option<Box<Shaper>>,
    random: Random,
}

impl Source {
    #[inline(always)]
    fn advance(&mut self) {
        let gap = self.process.next_gap(&mut self.random);
        self.plan(gap);
    }

    #[inline(always)]
    fn plan(&mut self, gap: f64) {
        self.made = self.made.plus(gap);
        let bytes =
            self.size.draw(&mut self.random).max(*self.range.start()).min(*self.range.end());
        self.next.time =
            self.shaper.as_mut().map_or(self.made, |s| s.delay(self.made, bytes)).whole;
        self.next.bytes = bytes;
        if self.flows > 1 {
            self.next.flow = self.first_flow + self.random.below(self.flows.into()) as u32;
        }
    }
}

/// The arrivals of all sources, in order of time. It ends only if no source has a rate, and
/// allocates nothing once built.
pub struct Stream {
    sources: Vec<Source>,
    /// Empty if the sources are few enough to scan.
    due: BinaryHeap<Reverse<(Nanos, usize)>>,
}

/// Traffic entries, fitted to their links and ready to be drawn from any seed.
#[derive(Clone, Debug)]
pub struct TrafficMix(Vec<Fitted>);

#[derive(Clone, Debug)]
struct Fitted {
    index: usize,
    entry: Entry,
    link: Link,
    range: SizeRange,
    /// Of one source, in nanoseconds.
    mean_gap: f64,
}

impl Fitted {
    /// The nanoseconds that one source takes for a byte.
    fn per_byte(&self, demand: Demand) -> f64 {
        8e9 * f64::from(self.entry.sources) / demand.bits_per_second(self.link.rate)
    }

    /// What each of its sources draws from.
    fn randoms(&self, seed: Seed) -> impl Iterator<Item = Random> {
        let seed = seed.for_traffic().part(self.index);
        (0..self.entry.sources as usize).map(move |source| Random::new(seed.part(source)))
    }

    fn source(&self, mut random: Random, first_flow: u32) -> Source {
        let entry = &self.entry;
        let (process, gap) = ArrivalProcess::start(&entry.arrivals, self.mean_gap, &mut random);
        let shaper = entry.bucket.map(|bucket| {
            let (per_byte, framing) = (self.per_byte(bucket.rate), self.link.framing);
            let depth = bucket.depth.0 as f64 * per_byte;
            Box::new(Shaper { framing, per_byte, depth, tokens: depth, last: Instant::default() })
        });
        let blank = Arrival {
            time: Nanos::ZERO,
            bytes: 0,
            dscp: entry.dscp,
            ecn: entry.ecn,
            entry: self.index as u32,
            flow: first_flow,
            matched: Arrival::UNMATCHED,
        };
        let mut source = Source {
            next: blank,
            made: Instant::default(),
            size: entry.size,
            range: self.range.clone(),
            first_flow,
            flows: entry.flows,
            process,
            shaper,
            random,
        };
        source.plan(gap);
        source
    }
}

impl TrafficMix {
    /// `setting` gives, for the entry of each index, its first link and the range that its sizes
    /// are clamped to. The rates hold for the clamped sizes.
    pub fn new(entries: &[Entry], setting: impl Fn(usize) -> (Link, SizeRange)) -> Self {
        let fit = |(index, entry): (usize, &Entry)| {
            let (link, range) = setting(index);
            let mean_size = entry.size.wire_moment(1, &range, link.framing);
            let fitted = Fitted { index, entry: entry.clone(), link, range, mean_gap: 0.0 };
            Fitted { mean_gap: mean_size * fitted.per_byte(entry.demand), ..fitted }
        };
        Self(entries.iter().enumerate().map(fit).filter(|own| own.mean_gap.is_finite()).collect())
    }

    /// The arrivals of all but the TCP entries, whose packets depend on the network.
    pub fn stream(&self, seed: Seed) -> Stream {
        let (mut sources, mut first_flow) = (Vec::new(), 0);
        for fitted in self.0.iter().filter(|own| own.entry.tcp.is_none()) {
            for random in fitted.randoms(seed) {
                sources.push(fitted.source(random, first_flow));
                first_flow += fitted.entry.flows;
            }
        }
        let due = sources
            .iter()
            .enumerate()
            .filter(|_| sources.len() > FEW_SOURCES)
            .map(|(index, s)| Reverse((s.next.time, index)))
            .collect();
        Stream { sources, due }
    }

    /// The entries that send, each with the packets that it makes in a nanosecond.
    pub fn entries(&self) -> impl Iterator<Item = (&Entry, f64)> + Clone {
        self.0.iter().map(|own| (&own.entry, f64::from(own.entry.sources) / own.mean_gap))
    }

    /// The bits a second that the modulated sources offer as the stream of `seed` begins.
    pub fn opening_rate(&self, seed: Seed) -> f64 {
        let of_entry = |own: &Fitted| {
            let modulation = own.entry.arrivals.modulation.as_ref()?;
            let speeds = own.randoms(seed).map(|mut random| modulation.opening_speed(&mut random));
            Some(speeds.sum::<f64>() * 8e9 / own.per_byte(own.entry.demand))
        };
        self.0.iter().filter_map(of_entry).sum()
    }
}

impl Iterator for Stream {
    type Item = Arrival;

    #[inline(always)]
    fn next(&mut self) -> Option<Arrival> {
        let first = self.due.peek_mut();
        let index = match first.as_deref() {
            Some(&Reverse((_, index))) => index,
            None => {
                self.sources
                    .iter()
                    .enumerate()
                    .fold((0, Nanos::MAX), |best, (index, source)| {
                        std::hint::select_unpredictable(
                            source.next.time < best.1,
                            (index, source.next.time),
                            best,
                        )
                    })
                    .0
            }
        };
        let source = self.sources.get_mut(index)?;
        let arrival = source.next;
        source.advance();
        if let Some(mut first) = first {
            *first = Reverse((source.next.time, index));
        }
        // A source so slow that its clock has run out is silent.
        (arrival.time < Nanos::LATEST).then_some(arrival)
    }
}
