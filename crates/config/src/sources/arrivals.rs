//! The times at which one source sends.
//!
//! Every model is a steady process, Poisson or evenly spaced, run on a clock whose speed may be
//! modulated. The speeds average to one, so the mean rate is exact whatever the bursts.

use std::sync::Arc;

use laneway_qos::markov::BandMatrix;
use laneway_qos::random::Random;
use laneway_qos::units::Nanos;

/// A gap that spans this many states has averaged them out, and is finished at the mean speed.
const MOST_CHANGES_IN_A_GAP: usize = 4096;

/// A source's arrival model: how its packets are spaced, and how its rate varies in bursts.
#[derive(Clone, Debug, PartialEq)]
pub struct Arrivals {
    pub spacing: Spacing,
    pub modulation: Option<Arc<Modulation>>,
}

impl Arrivals {
    pub const POISSON: Self = Self { spacing: Spacing::Poisson, modulation: None };
    pub const EVEN: Self = Self { spacing: Spacing::Even, modulation: None };
}

/// How packets are spaced while a source's rate is steady.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spacing {
    Poisson,
    /// From a random phase.
    Even,
}

/// The states that a bursty source moves among, each with its relative rate and mean dwell time.
#[derive(Clone, Debug, PartialEq)]
pub struct Modulation {
    speeds: Vec<f64>,
    mean_dwells: Vec<f64>,
    /// From each state, the chance of going to each.
    next: Vec<Vec<f64>>,
    /// The share of the time spent in each state.
    shares: Vec<f64>,
    /// Of Pareto dwell times; `None` for exponential ones.
    shape: Option<f64>,
}

impl Modulation {
    /// `levels` are relative rates, and each row of `next` holds relative chances.
    /// `None` unless every state can reach every other, and one of them sends.
    pub fn new(
        levels: &[f64],
        dwells: &[Nanos],
        next: &[Vec<f64>],
        shape: Option<f64>,
    ) -> Option<Self> {
        let next: Vec<Vec<f64>> = next.iter().map(|row| normalised(row)).collect::<Option<_>>()?;
        let mean_dwells: Vec<f64> = dwells.iter().map(|dwell| dwell.0 as f64).collect();
        let times: Vec<f64> = visits(&next)?.iter().zip(&mean_dwells).map(|(n, t)| n * t).collect();
        let shares = normalised(&times)?;
        let mean: f64 = levels.iter().zip(&shares).map(|(level, share)| level * share).sum();
        let speeds = levels.iter().map(|level| level / mean).collect();
        (mean > 0.0).then_some(Self { speeds, mean_dwells, next, shares, shape })
    }

    /// Each state leads to the one after, and the last to the first.
    pub fn in_turn(states: usize) -> Vec<Vec<f64>> {
        (1..=states)
            .map(|to| (0..states).map(|state| f64::from(state == to % states)).collect())
            .collect()
    }

    /// The highest rate, over the mean.
    pub fn peak(&self) -> f64 {
        self.speeds.iter().copied().fold(1.0, f64::max)
    }

    /// Whether its periods are Pareto's, so that no length is too rare to matter.
    pub fn is_heavy_tailed(&self) -> bool {
        self.shape.is_some()
    }

    /// How long the slowest burst lasts: the mean time that a source takes to get back to its commonest
    /// state, from the state that is furthest from it.
    pub fn burst(&self) -> Nanos {
        let states = 0..self.shares.len();
        let by_share = |a: &usize, b: &usize| self.shares[*a].total_cmp(&self.shares[*b]);
        let commonest = states.clone().max_by(by_share).unwrap_or(0);
        let others = states.filter(|&state| state != commonest);
        let return_rings = |from: usize| {
            // The cycle of a chain that always leaves for `from`. A trace of the rest keeps it whole.
            let mut next = self.next.clone();
            next[commonest].fill(1e-15);
            next[commonest][from] = 1.0;
            let visits = visits(&next)?;
            let away: f64 =
                others.clone().map(|state| visits[state] * self.mean_dwells[state]).sum();
            Some(away / visits[commonest])
        };
        let times = others.clone().map(|from| return_rings(from).unwrap_or(self.mean_dwells[from]));
        Nanos(times.fold(0.0, f64::max).round() as u64)
    }

    /// How often a source changes its state, in a nanosecond.
    pub fn changes(&self) -> f64 {
        self.shares.iter().zip(&self.mean_dwells).map(|(share, dwell)| share / dwell).sum()
    }

    /// The rate, over the mean, of a source that starts from `random`.
    pub fn opening_speed(&self, random: &mut Random) -> f64 {
        self.speeds[pick(&self.shares, random)]
    }

    fn dwell(&self, state: usize, random: &mut Random) -> f64 {
        self.mean_dwells[state]
            * match self.shape {
                None => random.exponential(),
                Some(shape) => (shape - 1.0) / shape * libm::pow(random.unit(), -1.0 / shape),
            }
    }

    /// What is left of the period in which a random instant falls.
    fn remaining_dwell(&self, state: usize, random: &mut Random) -> f64 {
        let Some(shape) = self.shape else { return self.dwell(state, random) };
        let least = (shape - 1.0) / shape;
        let times_least = match random.unit() <= least {
            true => random.unit(),
            false => libm::pow(random.unit(), -1.0 / (shape - 1.0)).min(1e18),
        };
        self.mean_dwells[state] * least * times_least
    }
}

fn normalised(weights: &[f64]) -> Option<Vec<f64>> {
    let total: f64 = weights.iter().sum();
    (total > 0.0).then(|| weights.iter().map(|weight| weight / total).collect())
}

/// The relative number of visits to each state.
fn visits(next: &[Vec<f64>]) -> Option<Vec<f64>> {
    let mut band = BandMatrix::new(next.len(), next.len());
    for (from, row) in next.iter().enumerate() {
        row.iter().enumerate().for_each(|(to, &chance)| band.add(from, to, chance));
    }
    band.solve().filter(|visits| visits.iter().all(|&n| n > 0.0))
}

fn pick(chances: &[f64], random: &mut Random) -> usize {
    let mut left = random.unit();
    let reached = |chance: &f64| {
        left -= chance;
        left <= 1e-12 && *chance > 0.0
    };
    chances.iter().position(reached).unwrap_or(0)
}

/// The running state of one source, from which its gaps are drawn. Times are in nanoseconds.
#[derive(Clone, Debug)]
pub struct ArrivalProcess {
    arrivals: Arrivals,
    mean_gap: f64,
    state: usize,
    left_in_state: f64,
}

impl ArrivalProcess {
    /// Starts as if it had always been running, and gives the time to its first packet.
    pub fn start(arrivals: &Arrivals, mean_gap: f64, random: &mut Random) -> (Self, f64) {
        let mut process =
            Self { arrivals: arrivals.clone(), mean_gap, state: 0, left_in_state: 0.0 };
        if let Some(modulation) = &arrivals.modulation {
            process.state = pick(&modulation.shares, random);
            process.left_in_state = modulation.remaining_dwell(process.state, random);
        }
        let gap = match arrivals.spacing {
            Spacing::Poisson => process.next_gap(random),
            Spacing::Even => process.modulate(mean_gap * (1.0 - random.unit()), random),
        };
        (process, gap)
    }

    #[inline(always)]
    pub fn next_gap(&mut self, random: &mut Random) -> f64 {
        let steady = match self.arrivals.spacing {
            Spacing::Poisson => self.mean_gap * random.exponential(),
            Spacing::Even => self.mean_gap,
        };
        if self.arrivals.modulation.is_none() { steady } else { self.modulate(steady, random) }
    }

    /// The real time in which the modulated clock covers `steady`.
    fn modulate(&mut self, mut steady: f64, random: &mut Random) -> f64 {
        let Some(modulation) = &self.arrivals.modulation else { return steady };
        let mut passed = 0.0;
        for _ in 0..MOST_CHANGES_IN_A_GAP {
            let speed = modulation.speeds[self.state];
            if steady < speed * self.left_in_state {
                self.left_in_state -= steady / speed;
                return passed + steady / speed;
            }
            steady -= speed * self.left_in_state;
            passed += self.left_in_state;
            self.state = pick(&modulation.next[self.state], random);
            self.left_in_state = modulation.dwell(self.state, random);
        }
        passed + steady
    }
}
