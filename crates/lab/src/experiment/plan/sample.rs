//! The traffic that the search tries each policy on.
//!
//! Where the traffic changes too slowly for one short run to show it, the sample is a few stretches,
//! from the busiest of thousands to a typical one. Each counts for as many as it stands for.

use laneway_config::Config;
use laneway_qos::ClassStats;
use laneway_qos::settings;
use laneway_qos::units::Nanos;

use super::finals::searched_part;
use crate::experiment::confirm::TimeScales;
use crate::model::Workload;
use crate::sim::{self, Network, Options, Stop, TcpOutcome};
use crate::traffic::{ANY_SIZE, Arrival, Recording};
use crate::verdict::Target;

const STRETCHES: usize = 8;
const MOST_PACKETS: f64 = 2_000_000.0;
/// How many sources' opening states are drawn in order to choose the stretches, and in how many seeds.
const MOST_DRAWS: usize = 1 << 22;
const MOST_SEEDS: usize = 4096;

struct Stretch {
    arrivals: Vec<Arrival>,
    /// Queues that start empty would flatter every policy.
    warmup: Nanos,
    /// When TCP stops sending, if there is any, and about how many packets it sends until then.
    tcp: Option<(Nanos, u64)>,
    weight: u64,
}

/// Packets that are drawn or read once, and offered to every candidate.
#[derive(Default)]
pub(super) struct Sample(Vec<Stretch>);

impl Sample {
    pub fn new(
        config: &Config,
        port: usize,
        recording: Option<&Recording>,
        packets: u64,
    ) -> settings::Result<Self> {
        let (packets, each) = (packets as usize, packets as usize / STRETCHES);
        if let Some(recording) = recording.map(searched_part) {
            if recording.count() <= packets {
                return Ok(Self(vec![Stretch::new(recording.arrivals(), 0.0, 1)]));
            }
            let starts = (0..recording.count() / each).map(|index| index * each);
            let mut parts = Vec::from_iter(starts.map(|start| recording.part(start..start + each)));
            parts.sort_by_cached_key(|part| {
                let bytes: u64 = part.arrivals().map(|arrival| u64::from(arrival.bytes)).sum();
                (u128::from(part.length().0) << 32) / u128::from(bytes)
            });
            let stretch =
                |(rank, weight): (usize, u64)| Stretch::new(parts[rank].arrivals(), 0.1, weight);
            return Ok(Self(strata(parts.len()).map(stretch).collect()));
        }

        let (mix, seed) =
            (sim::mix(config, port, |_| ANY_SIZE)?, config.seed.for_search().part(packets));
        let rate: f64 = mix.entries().map(|(_, rate)| rate).sum();
        if config.has_tcp() {
            let length = Nanos((packets as f64 / rate) as u64);
            let arrivals = mix.stream(seed).take_while(|arrival| arrival.time < length).collect();
            let (warmup, tcp) = (Nanos(length.0 / 4), Some((length, packets as u64)));
            return Ok(Self(vec![Stretch { arrivals, warmup, tcp, weight: 1 }]));
        } else if (TimeScales::new(config, port, &mix).burst().0 as f64) * rate < each as f64 {
            return Ok(Self(vec![Stretch::new(mix.stream(seed).take(packets), 0.1, 1)]));
        }
        let sources: usize = mix.entries().map(|(entry, _)| entry.sources as usize).sum();
        let seeds = (0..(MOST_DRAWS / sources).clamp(STRETCHES, MOST_SEEDS)).map(|n| seed.part(n));
        let mut seeds = Vec::from_iter(seeds.map(|seed| (mix.opening_rate(seed), seed)));
        seeds.sort_by(|a, b| b.0.total_cmp(&a.0));
        // They are equally long in time, so that a weight is a share of the time.
        let length = Nanos((each as f64 / rate) as u64);
        let stretch = |(rank, weight): (usize, u64)| {
            let arrivals = mix.stream(seeds[rank].1).take_while(|arrival| arrival.time < length);
            Stretch::new(arrivals.take(packets), 0.5, weight)
        };
        Ok(Self(strata(seeds.len()).map(stretch).collect()))
    }

    pub fn packets(&self) -> u64 {
        self.0
            .iter()
            .map(|own| own.tcp.map_or(own.arrivals.len() as u64, |(_, all)| all))
            .sum::<u64>()
            .max(1)
    }

    /// Of its longest stretch.
    pub fn length(&self) -> Nanos {
        let end = |own: &Stretch| {
            own.tcp.map(|(end, _)| end).or(own.arrivals.last().map(|last| last.time))
        };
        self.0.iter().filter_map(end).fold(Nanos(1), Nanos::max)
    }

    /// What the classes of `port` make of it. Only the counts that targets look at are kept. With
    /// them comes the share of the link that TCP's goodput does not fill, or 0 with no TCP.
    pub fn offer_to(
        &self,
        config: &Config,
        port: usize,
    ) -> settings::Result<(Vec<ClassStats>, f64)> {
        let config = Config { seed: config.seed.for_search(), ..config.clone() };
        let mut sums = vec![ClassStats::default(); config.classes.len()];
        let mut unused = 0.0;
        for Stretch { arrivals, warmup, tcp, weight } in &self.0 {
            let stop =
                tcp.map_or(Stop::Packets(u64::MAX), |(end, _)| Stop::After(end.since(*warmup)));
            let options = Options { warmup: *warmup, ..Options::new(port, stop) };
            let outcome =
                Network::new(&config, &options)?.run(arrivals.iter().copied(), &|_| (), &mut ());
            if tcp.is_some() {
                let goodput: f64 = outcome.tcp.iter().map(TcpOutcome::goodput_bps).sum();
                unused = 1.0
                    - goodput / config.ports[port].require_link()?.rate.bits_per_second() as f64;
            }
            for (sum, stats) in sums.iter_mut().zip(outcome.classes_at(port)) {
                sum.offered += weight * stats.offered;
                sum.dropped += weight * stats.dropped;
                sum.delay.add_many(&stats.delay, *weight);
            }
        }
        Ok((sums, unused))
    }
}

impl Stretch {
    /// `warmup` is a share of its time.
    fn new(arrivals: impl Iterator<Item = Arrival>, warmup: f64, weight: u64) -> Self {
        let arrivals = Vec::from_iter(arrivals);
        let length = arrivals.last().map_or(0.0, |last| last.time.0 as f64);
        Self { arrivals, warmup: Nanos((warmup * length) as u64), tcp: None, weight }
    }
}

/// Divides `count` ranks into groups that grow geometrically, and gives each one's middle and size.
fn strata(count: usize) -> impl Iterator<Item = (usize, u64)> {
    let end = move |group: usize| {
        let geometric = (count as f64).powf(group as f64 / STRETCHES as f64).round() as usize;
        if group == 0 { 0 } else { geometric.max(group).min(count) }
    };
    let groups = (0..STRETCHES).map(move |group| end(group)..end(group + 1));
    let groups = groups.filter(|ranks| !ranks.is_empty());
    groups.map(|ranks| (ranks.start + ranks.len() / 3, ranks.len() as u64))
}

/// Enough packets for a few dozen to stand between meeting the finest target and missing it, and for
/// some hundreds of bursts.
pub(super) fn packets_to_resolve(
    config: &Config,
    port: usize,
    targets: &[Target],
    workload: &Workload,
    recorded: bool,
) -> settings::Result<u64> {
    let rate = workload.total().rate();
    let needed =
        |target: &Target| 60.0 / target.most * rate / workload.classes[target.class].rate();
    let fine = targets.iter().map(needed).fold(200_000.0, f64::max).min(600_000.0);
    let burst = TimeScales::new(config, port, &sim::mix(config, port, |_| ANY_SIZE)?).burst();
    // TCP's cycles are all much alike, so fewer of them tell as much.
    let bursts = if config.has_tcp() { 40.0 } else { 200.0 };
    let slow = if recorded { MOST_PACKETS } else { bursts * burst.0 as f64 * rate };
    Ok(fine.max(slow.min(MOST_PACKETS)) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strata_cover_every_rank_once_and_are_finest_at_the_top() {
        for count in [1, 3, 8, 9, 100, 4096] {
            let groups = Vec::from_iter(strata(count));
            assert_eq!(groups.iter().map(|(_, size)| size).sum::<u64>(), count as u64);
            assert!(groups.is_sorted() && groups[0].1 <= 3 && groups.len() == count.min(STRETCHES));
        }
    }
}
