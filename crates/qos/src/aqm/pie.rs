//! PIE (RFC 8033): a proportional-integral controller sets the probability with which arrivals are
//! dropped, from how far the delay is from its target and how fast it is changing.
//!
//! It has the RFC's ECN support (section 5.1), derandomization (5.4) and cap on the probability's
//! growth (5.5). The delay comes from the packets' time stamps.

use bytemuck::Zeroable;

use super::common::{
    Action, LONGEST, Occupancy, TargetDelay, Ticks, factor, seconds_between, time,
};
use crate::Link;
use crate::random::Random;
use crate::settings::{Result, Table};
use crate::units::Nanos;

pub const KEYS: &[&str] = &["target", "update", "burst", "alpha", "beta"];
/// Above this probability, senders are taken not to answer marks, and their packets are dropped.
const MARK_THRESHOLD: f64 = 0.1;
/// Section 4.2: below each probability, its change is divided by this much.
const AUTO_TUNING: [(f64, f64); 6] =
    [(1e-6, 2048.0), (1e-5, 512.0), (1e-4, 128.0), (1e-3, 32.0), (1e-2, 8.0), (1e-1, 2.0)];

/// PIE's keys, before they are fitted to a link.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub target: TargetDelay,
    update: Nanos,
    max_burst: Nanos,
    /// The gains on the delay's error and on its change, for each second of either.
    alpha: f64,
    beta: f64,
}

impl Settings {
    pub fn read(table: &Table) -> Result<Self> {
        let burst = table.read("burst", |node| node.parse_in(Nanos::ZERO..=LONGEST))?;
        Ok(Self {
            target: TargetDelay::read(table, Nanos::from_millis(15))?,
            update: time(table, "update")?.unwrap_or(Nanos::from_millis(15)),
            max_burst: burst.unwrap_or(Nanos::from_millis(150)),
            alpha: factor(table, "alpha", 0.125)?,
            beta: factor(table, "beta", 1.25)?,
        })
    }

    pub fn on(&self, link: &Link) -> Result<Parameters> {
        let Self { update, max_burst, alpha, beta, .. } = *self;
        Ok(Parameters { target: self.target.on(link)?, update, max_burst, alpha, beta })
    }
}

/// PIE's constants on one link.
pub struct Parameters {
    target: Nanos,
    update: Nanos,
    max_burst: Nanos,
    alpha: f64,
    beta: f64,
}

impl Parameters {
    #[inline(always)]
    fn is_low(&self, delay: Nanos) -> bool {
        delay.0 < self.target.0 / 2
    }
}

/// PIE's state for one queue, under the RFC's names.
#[derive(Zeroable)]
pub struct Pie {
    drop_prob: f64,
    accu_prob: f64,
    burst_allowance: Nanos,
    qdelay_old: Nanos,
    /// The wait of the last packet to leave, and when it left or the queue last began to fill.
    last_sojourn: Nanos,
    last_served: Nanos,
    ticks: Ticks,
}

impl Pie {
    pub fn new(with: &Parameters) -> Self {
        Self { burst_allowance: with.max_burst, ticks: Ticks::every(with.update), ..Self::zeroed() }
    }

    /// Judges a packet that finds `backlog` ahead of it.
    #[inline(always)]
    pub fn on_arrival(
        &mut self,
        with: &Parameters,
        (now, backlog): (Nanos, Occupancy),
        may_mark: bool,
        random: &mut Random,
    ) -> Action {
        self.catch_up(with, now, backlog.packets == 0);
        if backlog.packets == 0 {
            (self.last_sojourn, self.last_served) = (Nanos::ZERO, now);
        }
        let may_drop = self.drop_prob > 0.0 && self.burst_allowance == Nanos::ZERO;
        if may_drop && self.drop_early(with, backlog, random) {
            return Action::signal(may_mark && self.drop_prob < MARK_THRESHOLD);
        }
        Action::Pass
    }

    #[inline(always)]
    pub fn on_departure(&mut self, with: &Parameters, arrival: Nanos, now: Nanos) {
        self.catch_up(with, now, false);
        (self.last_sojourn, self.last_served) = (now.since(arrival), now);
    }

    /// A packet that a full queue refused counts as a drop.
    #[inline(always)]
    pub fn on_overflow(&mut self) {
        self.accu_prob = 0.0;
    }

    /// For an empty queue: whether it would drop nothing that came at `now`.
    pub fn is_at_rest(&mut self, with: &Parameters, now: Nanos) -> bool {
        self.catch_up(with, now, true);
        self.drop_prob == 0.0
    }

    #[inline(always)]
    fn drop_early(&mut self, with: &Parameters, backlog: Occupancy, random: &mut Random) -> bool {
        // A queue that is short already must not be emptied, or the link would idle.
        if with.is_low(self.qdelay_old) && self.drop_prob < 0.2 || backlog.packets <= 2 {
            return false;
        }
        // Section 5.4: drops come neither too close together nor too far apart.
        self.accu_prob += self.drop_prob;
        let drops =
            self.accu_prob >= 8.5 || self.accu_prob >= 0.85 && random.unit() < self.drop_prob;
        self.accu_prob = if drops { 0.0 } else { self.accu_prob };
        drops
    }

    #[inline(always)]
    fn catch_up(&mut self, with: &Parameters, now: Nanos, is_empty: bool) {
        if self.ticks.is_due(now) {
            self.replay_updates(with, now, is_empty);
        }
    }

    #[cold]
    fn replay_updates(&mut self, with: &Parameters, now: Nanos, is_empty: bool) {
        let mut ticks = self.ticks;
        ticks.replay(with.update, now, |tick| {
            let is_at_rest = is_empty
                && (self.drop_prob, self.qdelay_old) == (0.0, Nanos::ZERO)
                && self.burst_allowance == with.max_burst;
            if !is_at_rest {
                // The scheduler may serve no packet of the class for long, and its delay grows meanwhile.
                let waiting = self.last_sojourn.max(tick.since(self.last_served));
                self.calculate_drop_prob(with, if is_empty { Nanos::ZERO } else { waiting });
            }
            is_at_rest
        });
        self.ticks = ticks;
    }

    /// Sections 4.2 and 4.4.
    fn calculate_drop_prob(&mut self, with: &Parameters, qdelay: Nanos) {
        let Parameters { target, alpha, beta, update, max_burst } = *with;
        let mut change = alpha * seconds_between(target, qdelay)
            + beta * seconds_between(self.qdelay_old, qdelay);
        match AUTO_TUNING.iter().find(|(below, _)| self.drop_prob < *below) {
            Some((_, divisor)) => change /= divisor,
            None => change = change.min(0.02),
        }
        let is_idle = qdelay == Nanos::ZERO && self.qdelay_old == Nanos::ZERO;
        let decay = if is_idle { 0.98 } else { 1.0 };
        self.drop_prob = ((self.drop_prob + change) * decay).clamp(0.0, 1.0);

        self.burst_allowance = self.burst_allowance.since(update);
        if self.drop_prob == 0.0 {
            self.accu_prob = 0.0;
            if with.is_low(qdelay) && with.is_low(self.qdelay_old) {
                self.burst_allowance = max_burst;
            }
        }
        self.qdelay_old = qdelay;
    }
}
