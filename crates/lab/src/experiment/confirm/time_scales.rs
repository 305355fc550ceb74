//! How slowly a configuration's traffic changes, which sets how long a run must be.

use laneway_config::Config;
use laneway_qos::units::{BitRate, Bytes, Nanos};

use crate::traffic::{Arrivals, CongestionControl, Demand, Entry, Tcp, TrafficMix};

/// Bursts that overlap pass sooner than one alone, but at most this many times.
const MOST_OVERLAP: f64 = 3.0;

/// A cause of slow change in the load: a modulated traffic entry, or a link's vacations.
#[derive(Clone, Copy, Debug)]
struct BurstCause {
    burst: Nanos,
    /// How long the trouble that it makes is likely to last, in nanoseconds.
    episode: f64,
    /// Its class, and the packets a nanosecond that a source at its peak adds there.
    surge: Option<(usize, f64)>,
}

/// How long a configuration's slow processes take: its bursts, vacations and token buckets.
#[derive(Clone, Debug)]
pub struct TimeScales {
    causes: Vec<BurstCause>,
    /// The longest that a token bucket takes to fill. Runs begin with all of them full.
    pub buckets: Nanos,
    /// The longest that a TCP sender takes from one cut of its window to the next; zero with no TCP.
    pub tcp_cycle: Nanos,
    /// Whether several sources are evenly spaced, so that a coincidence of their phases lasts for ever.
    pub keeps_phases: bool,
    /// How often, in a nanosecond, a source or a link changes its state.
    pub changes: f64,
}

impl TimeScales {
    pub fn new(config: &Config, port: usize, mix: &TrafficMix) -> Self {
        let of_entry = |(entry, rate): (&Entry, f64)| {
            let modulation = entry.arrivals.modulation.as_ref()?;
            let (burst, sources) = (modulation.burst(), f64::from(entry.sources));
            let episode = match modulation.is_heavy_tailed() {
                true => f64::INFINITY,
                false => burst.0 as f64 / sources.sqrt().min(MOST_OVERLAP),
            };
            let surge = rate / sources * (modulation.peak() - 1.0);
            Some(BurstCause {
                burst,
                episode,
                surge: Some((config.classes.classify(entry.dscp), surge)),
            })
        };
        let crossed = mix.entries().flat_map(|(entry, _)| &entry.path).chain([&port]);
        let vacations =
            crossed.filter_map(|&port| config.ports[port].require_link().ok()?.vacations);
        let of_sources = mix.entries().filter_map(|(entry, _)| {
            Some(entry.arrivals.modulation.as_ref()?.changes() * f64::from(entry.sources))
        });
        let of_links = vacations.clone().map(|means| 2.0 / (means.idle + means.working).0 as f64);
        let changes = of_sources.chain(of_links).sum();
        let of_link = vacations.map(|vacations| {
            let burst = vacations.idle.min(vacations.working);
            BurstCause { burst, episode: 2.0 * vacations.idle.0 as f64, surge: None }
        });

        let tcp_cycle = mix.entries().filter_map(|(entry, rate)| tcp_cycle(entry, rate)).max();
        let of_tcp = tcp_cycle.map(|burst| {
            // A queue is at its worst for only a part of each cycle.
            BurstCause { burst, episode: burst.0 as f64 / MOST_OVERLAP, surge: None }
        });

        let filling = |Bytes(depth), rate: f64| Nanos((8e9 * depth as f64 / rate) as u64);
        let meters = config.classes.iter().filter_map(|class| class.meter).map(|meter| {
            let rate = BitRate::bits_per_second(meter.committed_rate) as f64;
            filling(Bytes(meter.committed_burst.0 + meter.second_burst.0), rate)
        });
        let shapers = mix.entries().filter_map(|(entry, _)| {
            let (bucket, link) = entry.bucket.zip(config.ports[entry.first_port(port)].rate)?;
            Some(filling(
                bucket.depth,
                bucket.rate.bits_per_second(link) / f64::from(entry.sources),
            ))
        });
        let is_even = |entry: &&Entry| {
            let rate = |demand: Demand| {
                config.ports[entry.first_port(port)].rate.map(|link| demand.bits_per_second(link))
            };
            let is_held_back =
                entry.bucket.is_some_and(|bucket| rate(bucket.rate) <= rate(entry.demand));
            is_held_back || entry.arrivals == Arrivals::EVEN
        };
        let even = mix.entries().map(|(entry, _)| entry).filter(is_even);
        Self {
            keeps_phases: even.map(|entry| entry.sources).sum::<u32>() > 1,
            changes,
            tcp_cycle: tcp_cycle.unwrap_or_default(),
            causes: mix.entries().filter_map(of_entry).chain(of_link).chain(of_tcp).collect(),
            buckets: meters.chain(shapers).max().unwrap_or_default(),
        }
    }

    /// The mean length of the slowest bursts.
    pub fn burst(&self) -> Nanos {
        self.causes.iter().map(|cause| cause.burst).max().unwrap_or_default()
    }

    /// Whether a burst may outlast any run.
    pub fn is_heavy_tailed(&self) -> bool {
        self.causes.iter().any(|cause| cause.episode.is_infinite())
    }

    /// The packets of a class of mean `rate` that come in one episode, or in a `run` if that is shorter.
    pub fn clump(&self, class: usize, rate: f64, run: Nanos) -> f64 {
        let packets = |cause: &BurstCause| {
            let surge = cause.surge.filter(|&(own, _)| own == class).map_or(0.0, |(_, more)| more);
            cause.episode.min(run.0 as f64) * (rate + surge)
        };
        let least = if self.keeps_phases { rate * run.0 as f64 } else { 1.0 };
        self.causes.iter().map(packets).fold(least, f64::max)
    }
}

/// About how long a connection of `entry` takes to win back a cut of its window, if the entry is TCP
/// and sends `rate` packets a nanosecond. The queue is taken to hold one round trip.
fn tcp_cycle(entry: &Entry, rate: f64) -> Option<Nanos> {
    let Tcp { congestion, rtt } = entry.tcp?;
    let rtt = 2.0 * rtt.0 as f64;
    let window = rate / f64::from(entry.sources) * rtt;
    let linear = window / 2.0 * rtt;
    let cycle = match congestion {
        // K of RFC 9438, unless growing as Reno does is quicker.
        CongestionControl::Cubic => linear.min(1e9 * libm::cbrt(0.75 * window)),
        CongestionControl::Reno | CongestionControl::Dctcp => linear,
    };
    Some(Nanos(cycle.max(10.0 * rtt) as u64))
}

/// The configuration with every source held at its highest rate and sending at random, which no burst
/// and no coincidence of phases can outdo. `None` if that changes nothing, or if a token bucket at the
/// port would let a burst through but not a steady flood.
pub fn at_peak(config: &Config, port: usize) -> Option<Config> {
    // TCP yields to a steady load, but is caught out by a burst.
    if config.has_tcp() {
        return None;
    }
    let metered = config.classes.iter().any(|class| class.meter.is_some());
    let mut peak = config.clone();
    for entry in peak.traffic.iter_mut().filter(|entry| entry.arrivals != Arrivals::POISSON) {
        let factor = entry.arrivals.modulation.as_ref().map_or(1.0, |own| own.peak());
        let (Demand::Load(demand) | Demand::BitsPerSecond(demand)) = &mut entry.demand;
        (*demand, entry.arrivals, entry.bucket) = (*demand * factor, Arrivals::POISSON, None);
    }
    let by_flow = config.policy(&config.ports[port]).classifies_by_flow();
    let bursts = config.traffic.iter().any(|entry| entry.arrivals.modulation.is_some());
    (!(bursts && (metered || by_flow)) && peak.traffic != config.traffic).then_some(peak)
}
