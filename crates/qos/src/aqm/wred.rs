//! Weighted RED, as assured forwarding asks (RFC 2597, section 4), after Floyd and Jacobson,
//! "Random Early Detection Gateways for Congestion Avoidance".
//!
//! One moving average of the queue's length serves three drop precedences. As it rises from a
//! precedence's `min` to its `max`, the share of that precedence that is dropped rises from zero to
//! its `probability`. From `max` up, all of it is dropped.

use bytemuck::Zeroable;

use super::common::{Action, Occupancy};
use crate::Link;
use crate::params::{MAX_WAITING, positive_fraction};
use crate::random::Random;
use crate::settings::{Node, Place, Result, Table};
use crate::units::Nanos;

pub const KEYS: &[&str] = &["min", "max", "probability", "weight"];
/// The default `min` of each precedence, as a share of its `max`.
const MIN_SHARES: [f64; 3] = [2.0 / 3.0, 1.0 / 2.0, 1.0 / 3.0];

/// A threshold as it was written.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Length {
    Packets(u32),
    /// What the port sends in this time.
    Time(Nanos),
}

/// WRED's keys, before they are fitted to a link and a limit. Arrays are by drop precedence.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    min: Option<[Length; 3]>,
    max: Option<[Length; 3]>,
    probability: [f64; 3],
    weight: f64,
    place: Place,
}

impl Settings {
    pub fn read(table: &Table) -> Result<Self> {
        let share = |node: &Node| positive_fraction(node).map(|ratio| ratio.as_f64());
        let length = |node: &Node| match node.text()?.ends_with(char::is_alphabetic) {
            true => node.parse().map(Length::Time),
            false => node.parse_in(0..=MAX_WAITING).map(Length::Packets),
        };
        let settings = Self {
            min: table.read("min", |node| per_precedence(node, length))?,
            max: table.read("max", |node| per_precedence(node, length))?,
            probability: (table.read("probability", |node| per_precedence(node, share))?)
                .unwrap_or([0.1; 3]),
            weight: table.read("weight", share)?.unwrap_or(0.002),
            place: table.place_of(if table.get("min").is_some() { "min" } else { "max" }).clone(),
        };
        let is_time = |length: &Length| matches!(length, Length::Time(_));
        let mut pairs = settings.min.iter().flatten().zip(settings.max.iter().flatten());
        if settings.lengths().any(|length| is_time(length) != settings.is_timed()) {
            Err(settings.place.error("`min` and `max` mix packets and times; use one or the other"))
        } else if pairs.any(|(min, max)| min > max) {
            Err(settings.place.error("`min` is above `max`; lower `min`, or raise `max`"))
        } else {
            Ok(settings)
        }
    }

    fn lengths(&self) -> impl Iterator<Item = &Length> {
        self.min.iter().chain(&self.max).flatten()
    }

    fn is_timed(&self) -> bool {
        matches!(self.lengths().next(), Some(Length::Time(_)))
    }

    /// Each precedence's `min` and `max`, in packets or else in wire bytes.
    pub fn thresholds(&self, link: &Link, limit: usize) -> Result<[(f64, f64); 3]> {
        let amount = |length| match length {
            Length::Packets(packets) => f64::from(packets),
            Length::Time(time) => time.as_secs() * link.rate.bits_per_second() as f64 / 8.0,
        };
        let (min, max) = (self.min.map(|min| min.map(amount)), self.max.map(|max| max.map(amount)));
        let highest_min = min.map(|min| min.into_iter().fold(0.0, f64::max));
        let max = max.unwrap_or([highest_min.map_or(limit as f64 / 2.0, |min| 3.0 * min); 3]);
        let min = min.unwrap_or(std::array::from_fn(|index| MIN_SHARES[index] * max[index]));
        if max.contains(&0.0) {
            return Err(self.place.error("this would drop every packet; write a `max` above 0"));
        }
        let largest = if self.is_timed() { link.framing.wire_bytes(link.max_frame) } else { 1 };
        if min.iter().all(|&min| min >= (limit as u64 * largest) as f64) {
            return Err(self.place.error(format!(
                "the queue is full at {limit} packets, before it reaches `min`; raise `limit`, or \
                 lower `min` and `max`"
            )));
        }
        Ok(std::array::from_fn(|index| (min[index], max[index])))
    }

    pub fn on(&self, link: &Link, limit: usize) -> Result<Parameters> {
        let thresholds = self.thresholds(link, limit)?;
        let profile = |index: usize| {
            let (min, max) = thresholds[index];
            Profile { min, max, slope: self.probability[index] / (max - min) }
        };
        // An idle link counts as arrivals that find nothing waiting, one for each largest frame.
        let frame = link.longest_frame_time().0.max(1) as f64;
        Ok(Parameters {
            weight: self.weight,
            profiles: std::array::from_fn(profile),
            overhead: self.is_timed().then_some(link.framing.overhead.into()),
            idle_decay: libm::log1p(-self.weight).max(-1e3) / frame,
        })
    }
}

fn per_precedence<T: Copy>(node: &Node, read: impl Fn(&Node) -> Result<T>) -> Result<[T; 3]> {
    match node.items() {
        [all] => Ok([read(all)?; 3]),
        [low, medium, high] => Ok([read(low)?, read(medium)?, read(high)?]),
        items => Err(node.error(format!(
            "the list has {} values; give one, or three: for AFx1, AFx2 and AFx3",
            items.len()
        ))),
    }
}

/// One precedence's drop curve.
#[derive(Clone, Copy, Debug)]
struct Profile {
    min: f64,
    max: f64,
    /// The share that is dropped for each unit of length above `min`.
    slope: f64,
}

/// WRED's constants on one link.
pub struct Parameters {
    weight: f64,
    profiles: [Profile; 3],
    /// What the wire adds to each frame, if lengths are in bytes.
    overhead: Option<i64>,
    /// The logarithm of the average's decay in each nanosecond for which the queue is empty.
    idle_decay: f64,
}

/// WRED's state for one queue.
#[derive(Zeroable)]
pub struct Wred {
    average: f64,
    /// For each precedence, the arrivals above `min` since the last drop.
    counts: [f64; 3],
    /// While the queue is empty, the time up to which the average has decayed.
    empty_since: Nanos,
}

impl Wred {
    /// Judges a packet of `precedence`, 0 to 2, that finds `backlog` ahead of it.
    #[inline(always)]
    pub fn on_arrival(
        &mut self,
        with: &Parameters,
        (now, backlog): (Nanos, Occupancy),
        precedence: usize,
        may_mark: bool,
        random: &mut Random,
    ) -> Action {
        if backlog.packets == 0 {
            self.decay(with, now);
        }
        let (packets, bytes) = (backlog.packets as i64, backlog.bytes as i64);
        let length = with.overhead.map_or(packets, |overhead| bytes + packets * overhead);
        self.average += with.weight * (length as f64 - self.average);

        let (profile, count) =
            (&with.profiles[precedence.min(2)], &mut self.counts[precedence.min(2)]);
        if self.average < profile.min {
            *count = 0.0;
            return Action::Pass;
        } else if self.average >= profile.max {
            return Action::Drop;
        }
        // The gap between drops is then uniform, from 1 to 2 / share - 1, and so has a mean of 1 / share.
        let share = (self.average - profile.min) * profile.slope;
        *count += 1.0;
        if random.unit() * (2.0 - *count * share) >= share {
            return Action::Pass;
        }
        *count = 0.0;
        Action::signal(may_mark)
    }

    #[inline(always)]
    pub fn on_empty(&mut self, now: Nanos) {
        self.empty_since = now;
    }

    /// For an empty queue: whether it would drop nothing that came at `now`.
    pub fn is_at_rest(&mut self, with: &Parameters, now: Nanos) -> bool {
        self.decay(with, now);
        with.profiles.iter().all(|profile| self.average <= profile.min)
    }

    #[inline(never)]
    fn decay(&mut self, with: &Parameters, now: Nanos) {
        let idle = now.since(self.empty_since).0 as f64;
        self.empty_since = self.empty_since.max(now);
        // Far below a packet it no longer matters, and ever smaller numbers are slow to work with.
        self.average = match self.average {
            ..1e-6 => 0.0,
            average => average * libm::exp(with.idle_decay * idle),
        };
    }
}
