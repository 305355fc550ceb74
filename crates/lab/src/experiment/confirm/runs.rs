//! Independent runs of one configuration, made longer until their queues have settled, and then more.

use std::time::Duration;

use laneway_config::Config;
use laneway_qos::random::Seed;
use laneway_qos::settings;
use laneway_qos::units::Nanos;
use rayon::prelude::*;

use super::time_scales::TimeScales;
use crate::experiment::Budget;
use crate::sim::{Network, Options, Outcome, Replicated, Stop, While, Window};
use crate::traffic::TrafficMix;
use crate::verdict::{Count, Evidence, Limits, Risk, Target, queue_clump};

const FIRST_RUNS: usize = 16;
/// The first runs usually take a small part of this, and may have it whatever the budget.
const FIRST_LOOK: Duration = Duration::from_secs(3);
/// With this many the variance is known well, and longer runs are worth more than more runs.
const ENOUGH_RUNS: usize = 64;
/// Packets in each of the first runs, and in a run that has no need to be long.
const FIRST_PACKETS: (f64, f64) = (20_000.0, 100_000.0);
const MOST_PACKETS: f64 = 2_000_000.0;
/// Of the evidence, from one look to the next.
const GROWTH: f64 = 0.41;
/// A run is this many warm-ups long.
const WARMUPS: u64 = 4;
// A warm-up lasts so many bursts, longest waits, and fillings of a token bucket.
const BURSTS: u64 = 3;
const WAITS: u64 = 10;
const FILLINGS: u64 = 25;

/// What one class did in one run.
#[derive(Clone, Copy, Debug)]
struct ClassRun {
    halves: [Window; 2],
    /// With the packets that left after the end.
    whole: Window,
}

/// Runs whose results are pooled into one estimate.
struct Pool {
    outcomes: Replicated,
    /// For each run, for each class.
    per_run: Vec<Vec<ClassRun>>,
    /// The time that is counted, in all the runs together.
    duration: Nanos,
    /// Of the latest run, which is the longest.
    length: Nanos,
}

/// What the runs say of one target: its misses, and the confidence limits on their share.
pub(super) struct TargetEstimate {
    pub count: Count,
    pub limits: Limits,
    /// How long the runs must be to show that it is met, if they are too short.
    pub wanted: Option<Nanos>,
    /// The clumps that the queue makes by itself.
    own_clump: f64,
}

/// The independent runs that have been simulated of one configuration so far.
pub(super) struct Runs {
    factory: RunFactory,
    pub scales: TimeScales,
    pool: Pool,
}

struct RunFactory {
    config: Config,
    port: usize,
    mix: TrafficMix,
    seed: Seed,
    /// As [`TimeScales::changes`]. Each costs about as much as a packet.
    changes: f64,
    /// Runs begun, and packets simulated.
    begun: usize,
    work: u64,
}

impl Runs {
    /// Makes the first runs, which are short.
    pub fn new(
        config: Config,
        port: usize,
        mix: TrafficMix,
        seed: Seed,
        budget: &Budget,
    ) -> settings::Result<Self> {
        let scales = TimeScales::new(&config, port, &mix);
        let mut factory =
            RunFactory { config, port, mix, seed, changes: scales.changes, begun: 0, work: 0 };
        let (least, most) = FIRST_PACKETS;
        let length = Nanos(scales.burst().0.saturating_mul(WARMUPS * BURSTS));
        let length = length.clamp(factory.time_for(least), factory.time_for(most));
        let one = factory.pool(None, 1, length, &Budget::endless())?;
        let pool = factory.pool(one, FIRST_RUNS - 1, length, &budget.at_least(FIRST_LOOK))?;
        Ok(Self { factory, scales, pool: pool.expect("nothing cuts the first run short") })
    }

    pub fn config(&self) -> &Config {
        &self.factory.config
    }

    pub fn outcomes(&self) -> &Replicated {
        &self.pool.outcomes
    }

    /// The packets that it has simulated.
    pub fn work(&self) -> u64 {
        self.factory.work
    }

    pub fn evidence(&self) -> Evidence {
        let (runs, duration_ns) = (self.pool.per_run.len(), self.pool.duration.0);
        Evidence { runs, duration_ns, burst_ns: self.scales.burst().0 }
    }

    /// Those of the classes that have traffic, however little of it has come.
    pub fn targets(&self) -> Vec<Target> {
        let RunFactory { config, port, mix, .. } = &self.factory;
        let by_dscp = !config.policy(&config.ports[*port]).classifies_by_flow();
        let entries = mix.entries().map(|(entry, _)| entry);
        let entries = entries.filter(|entry| entry.path.is_empty() || entry.path.contains(port));
        let classes = self.pool.outcomes.pooled.classes_at(*port);
        let has_traffic = |target: &Target| {
            classes.get(target.class).is_some_and(|stats| stats.offered > 0)
                || by_dscp
                    && entries.clone().any(|e| config.classes.classify(e.dscp) == target.class)
        };
        Target::all(&config.classes).filter(has_traffic).collect()
    }

    pub fn read(&self, target: &Target, risk: Risk) -> TargetEstimate {
        let stats = &self.pool.outcomes.pooled.classes_at(self.factory.port)[target.class];
        let per_run = self.pool.per_run.iter().map(|run| &run[target.class]);
        let wholes = Vec::from_iter(per_run.clone().map(|run| run.whole));
        let count = target.count(&wholes);
        let own_clump = queue_clump(target, &count, &wholes, &stats.delay);

        let misses = per_run.map(|run| run.halves.map(|half| target.misses_in(&half).0));
        let drifts = rises(misses) || self.has_growing_queue();
        let warmups = [
            (self.scales.burst(), BURSTS),
            (target.memory(stats.delay.max()), WAITS),
            (self.scales.buckets, FILLINGS),
        ];
        let lengths = warmups.map(|(time, times)| Nanos(time.0.saturating_mul(times * WARMUPS)));
        let longer = drifts.then(|| self.pool.length + self.pool.length);
        let wanted =
            lengths.into_iter().chain(longer).max().filter(|&wanted| wanted > self.mean_length());

        let mut reading = TargetEstimate { count, limits: Limits::UNKNOWN, wanted, own_clump };
        let Limits { low, high } =
            count.limits(self.clump(target, &reading, self.pool.length), risk);
        if self.can_show_a_miss() {
            reading.limits.low = low;
        }
        if wanted.is_none() {
            reading.limits.high = high;
        }
        reading
    }

    pub fn mean_length(&self) -> Nanos {
        Nanos(self.pool.duration.0 / self.pool.per_run.len() as u64)
    }

    /// Queues that start empty flatter a policy. Only buckets that start full can do the opposite,
    /// and TCP's slow start.
    fn can_show_a_miss(&self) -> bool {
        self.mean_length().0 / WARMUPS / 2 >= self.scales.buckets.max(self.scales.tcp_cycle).0
    }

    /// The most misses that are likely to come together, in runs of this `length`.
    fn clump(&self, target: &Target, reading: &TargetEstimate, length: Nanos) -> f64 {
        let rate = reading.count.of / self.pool.duration.0 as f64;
        self.scales.clump(target.class, rate, length).max(reading.own_clump)
    }

    fn has_growing_queue(&self) -> bool {
        (0..self.factory.config.classes.len()).any(|class| {
            let growths = self.pool.per_run.iter().filter_map(|run| Some(run.get(class)?.halves));
            rises(growths.map(|[first, second]| [first.growth(), first.growth() + second.growth()]))
        })
    }

    /// Adds evidence on the `open` targets, unless the budget ends first.
    pub fn extend(self, open: &[Target], risk: Risk, budget: &Budget) -> settings::Result<Self> {
        let readings = Vec::from_iter(open.iter().map(|target| (target, self.read(target, risk))));
        let (length, runs) = (self.pool.length, self.pool.per_run.len());
        // Runs that are too short to show a target met can still show it missed, and sooner.
        let is_missing = |(target, reading): &(&Target, TargetEstimate)| {
            reading.count.share() > target.most && self.can_show_a_miss()
        };
        let wanted = readings.iter().filter_map(|(_, reading)| reading.wanted).max();
        let wanted = wanted.filter(|_| !readings.iter().any(is_missing));
        // Where one clump can fill a run, only more runs tell more.
        let fills_runs = readings.iter().any(|(target, reading)| {
            16.0 * self.clump(target, reading, length) > reading.count.of / runs as f64
        });

        let Self { mut factory, scales, pool } = self;
        let pool = if let Some(wanted) = wanted {
            let longer = Nanos((wanted + Nanos(wanted.0 / 4)).0.min(length.0.saturating_mul(4)));
            let afresh = factory.pool(None, FIRST_RUNS, longer.max(length), budget)?;
            afresh.filter(|afresh| afresh.per_run.len() == FIRST_RUNS).unwrap_or(pool)
        } else {
            let lengthens =
                runs >= ENOUGH_RUNS && !fills_runs && length < factory.time_for(MOST_PACKETS);
            let length =
                Nanos((length.0 as f64 * if lengthens { 1.0 + GROWTH } else { 1.0 }) as u64);
            let count =
                (GROWTH * pool.duration.0 as f64 / length.0 as f64 / 2.0).ceil() as usize * 2;
            factory.pool(Some(pool), count, length, budget)?.expect("it was given one")
        };
        Ok(Self { factory, scales, pool })
    }

    /// About how many more packets would settle a target; `None` if no number in reason would.
    pub fn work_to_settle(&self, target: &Target, risk: Risk) -> Option<f64> {
        let reading = self.read(target, risk);
        let length = reading.wanted.filter(|_| reading.count.share() <= target.most);
        let clump = self.clump(target, &reading, length.unwrap_or(self.pool.length));
        let factor = target.shortfall(&reading.count, |count| count.limits(clump, risk))?;
        let afresh = length.map_or(0.0, |length| FIRST_RUNS as f64 * length.0 as f64);
        let time = (factor * self.pool.duration.0 as f64).max(afresh);
        Some(time * (1.0 + 1.0 / WARMUPS as f64) * self.factory.rate())
    }
}

impl RunFactory {
    /// In packets a nanosecond.
    fn rate(&self) -> f64 {
        self.mix.entries().map(|(_, rate)| rate).sum()
    }

    /// Ten days at the most, so that sums of many runs stay in range.
    fn time_for(&self, packets: f64) -> Nanos {
        Nanos((packets / (self.rate() + self.changes)).clamp(2.0, 1e15) as u64)
    }

    /// Adds up to `count` runs to `pool`.
    fn pool(
        &mut self,
        mut pool: Option<Pool>,
        count: usize,
        length: Nanos,
        budget: &Budget,
    ) -> settings::Result<Option<Pool>> {
        let numbers = Vec::from_iter(self.begun..self.begun + count);
        self.begun += count;
        // A few at a time, since each holds its own histograms.
        for numbers in numbers.chunks(8 * rayon::current_num_threads()) {
            let made = numbers.par_iter().map(|&number| self.run(number, length, budget));
            for run in made.collect::<settings::Result<Vec<_>>>()? {
                let Some((mut outcome, packets)) = run else { return Ok(pool) };
                self.work += packets;
                let windows = outcome.take_windows_at(self.port).map(|windows| windows.classes);
                let per_run =
                    Vec::from_iter(windows.iter().flatten().map(|own| ClassRun::new(own)));
                match &mut pool {
                    Some(pool) => {
                        pool.outcomes.add(&outcome);
                        pool.per_run.push(per_run);
                        (pool.duration, pool.length) = (pool.duration + length, length);
                    }
                    None => {
                        let (outcomes, per_run) = (outcome.into(), vec![per_run]);
                        pool = Some(Pool { outcomes, per_run, duration: length, length });
                    }
                }
            }
        }
        Ok(pool)
    }

    /// With the number of its packets. `None` if the budget ended first.
    fn run(
        &self,
        number: usize,
        length: Nanos,
        budget: &Budget,
    ) -> settings::Result<Option<(Outcome, u64)>> {
        let config = Config { seed: self.seed.part(number), ..self.config.clone() };
        let options = Options {
            warmup: Nanos(length.0 / WARMUPS),
            window: Some(Nanos(length.0 / 2)),
            ..Options::new(self.port, Stop::After(length))
        };
        let (mut packets, mut cut_short) = (0u64, false);
        let mut in_time = While(|| {
            cut_short = packets.is_multiple_of(1 << 10) && budget.is_spent();
            packets += 1;
            !cut_short
        });
        let mut outcome = Network::new(&config, &options)?.run(
            self.mix.stream(config.seed),
            &|_| (),
            &mut in_time,
        );
        outcome.paths.iter_mut().for_each(|path| path.windows = None);
        let others = outcome.ports.iter_mut().filter(|other| other.port != self.port);
        others.for_each(|other| other.windows = None);
        Ok((!cut_short).then_some((outcome, packets.max(1))))
    }
}

impl ClassRun {
    fn new(windows: &[Window]) -> Self {
        Self {
            halves: [0, 1].map(|half| windows.get(half).copied().unwrap_or_default()),
            whole: windows.iter().copied().fold(Window::default(), Window::merged),
        }
    }
}

/// Whether a figure grows within the runs, by over a tenth and by more than chance would explain.
fn rises(pairs: impl Iterator<Item = [f64; 2]>) -> bool {
    let (mut runs, mut before, mut rise, mut squares) = (0.0, 0.0, 0.0, 0.0);
    for [earlier, later] in pairs {
        let change = later - earlier;
        (runs, before) = (runs + 1.0, before + earlier);
        (rise, squares) = (rise + change, squares + change * change);
    }
    let variance = (squares - rise * rise / runs).max(0.0) * runs / (runs - 1.0);
    rise > 0.1 * before && rise > 3.0 * variance.sqrt()
}
