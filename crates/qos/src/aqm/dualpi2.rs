//! DualPI2 (RFC 9332, appendix A): a short queue for L4S senders beside a queue for Classic ones,
//! coupled so that a flow gets about the same rate in either.
//!
//! One proportional-integral controller gives a base probability p. Classic packets are dropped or
//! marked with p squared. L4S packets are marked with `coupling` times p, and always once they have
//! waited longer than `step`. When the coupled probability reaches 1, both queues drop alike.

use bytemuck::Zeroable;

use super::common::{Action, TargetDelay, Ticks, factor, seconds_between, time};
use crate::leaf::ClassQueue;
use crate::params::positive_fraction;
use crate::settings::{Result, Table};
use crate::store::{Place, Store};
use crate::units::{Nanos, Ratio};
use crate::{Link, Metadata};

pub const KEYS: &[&str] =
    &["target", "update", "alpha", "beta", "coupling", "step", "classic_share"];
/// The step marks nothing unless more packets than this are left, since on a slow link one frame's
/// time is already above it.
const STEP_FLOOR: u32 = 1;
/// The two queues' weights add up to this.
const WEIGHTS: i64 = 1000;
const UPDATE: Nanos = Nanos::from_millis(16);

/// DualPI2's keys, before they are fitted to a link. The defaults are Linux's.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub target: TargetDelay,
    update: Nanos,
    alpha: f64,
    beta: f64,
    coupling: f64,
    step: Nanos,
    /// Of the bytes sent while both queues have packets, in parts of [`WEIGHTS`].
    classic_weight: i64,
}

impl Settings {
    pub fn read(table: &Table) -> Result<Self> {
        let share = table.read("classic_share", positive_fraction)?.map_or(0.1, Ratio::as_f64);
        let coupling = factor(table, "coupling", 2.0)?;
        if coupling < 1.0 {
            let problem =
                "below 1, an L4S flood would never be dropped; write 1 or more, such as 2";
            return Err(table.place_of("coupling").error(problem));
        }
        let update = time(table, "update")?.unwrap_or(UPDATE);
        Ok(Self {
            target: TargetDelay::read(table, Nanos::from_millis(15))?,
            update,
            // Figure 2: the error is added up at each update, so its gain goes with their period.
            alpha: factor(table, "alpha", 0.16 * (update.0 as f64 / UPDATE.0 as f64))?,
            beta: factor(table, "beta", 3.2)?,
            coupling,
            step: time(table, "step")?.unwrap_or(Nanos::from_millis(1)),
            classic_weight: ((share * WEIGHTS as f64).round() as i64).clamp(1, WEIGHTS - 1),
        })
    }

    pub fn on(&self, link: &Link) -> Result<Parameters> {
        Ok(Parameters { target: self.target.on(link)?, settings: self.clone() })
    }
}

/// DualPI2's constants on one link.
pub struct Parameters {
    target: Nanos,
    settings: Settings,
}

/// The RFC's `recur`: says yes with a given likelihood, evenly and with no random numbers.
#[derive(Zeroable)]
struct Recur(f64);

impl Recur {
    #[inline(always)]
    fn is_due(&mut self, likelihood: f64) -> bool {
        self.0 += likelihood;
        let is_due = self.0 > 1.0;
        self.0 -= f64::from(u8::from(is_due));
        is_due
    }
}

/// The controller of one class. Its Classic queue is the class's plain list.
#[derive(Zeroable)]
pub struct DualPi2 {
    pub l4s_length: u32,
    /// The base probability, p' in the RFC.
    base: f64,
    previous_delay: Nanos,
    /// Weighted bytes that the Classic queue is owed.
    credit: i64,
    classic_signals: Recur,
    l4s_marks: Recur,
    l4s_drops: Recur,
    ticks: Ticks,
}

impl DualPi2 {
    pub fn new(with: &Parameters) -> Self {
        Self { ticks: Ticks::every(with.settings.update), ..Self::zeroed() }
    }

    #[inline(never)]
    pub fn pop<H>(
        &mut self,
        with: &Parameters,
        store: &mut Store<H>,
        queue: &mut ClassQueue,
        now: Nanos,
        may_mark: impl Fn(Metadata) -> bool,
    ) -> (Place, Action) {
        self.catch_up(with, store, queue, now);
        let (settings, l4s, classic) = (&with.settings, &mut queue.low_latency, &mut queue.packets);
        let is_contested = !l4s.is_empty() && !classic.is_empty();
        let is_l4s = if is_contested { self.credit <= 0 } else { classic.is_empty() };
        let place = store.pop_front(if is_l4s { l4s } else { classic });
        self.l4s_length -= u32::from(is_l4s);

        let (p_classic, p_coupled) = (self.base * self.base, settings.coupling * self.base);
        let (packet, is_overloaded) = (&store[place], p_coupled >= 1.0);
        let action = if !is_l4s {
            match self.classic_signals.is_due(p_classic) {
                true => Action::signal(may_mark(packet.meta) && !is_overloaded),
                false => Action::Pass,
            }
        } else if is_overloaded && self.l4s_drops.is_due(p_classic) {
            Action::Drop
        } else {
            let is_late = now.since(packet.arrival) > settings.step;
            let always = is_overloaded || is_late && self.l4s_length > STEP_FLOOR;
            if always || self.l4s_marks.is_due(p_coupled) { Action::Mark } else { Action::Pass }
        };
        if is_contested && action != Action::Drop {
            let weight = settings.classic_weight - if is_l4s { 0 } else { WEIGHTS };
            self.credit += weight * i64::from(packet.meta.bytes());
        }
        (place, action)
    }

    /// Once it has caught up with empty queues: whether it would drop and mark nothing.
    pub fn is_at_rest(&self) -> bool {
        self.base == 0.0
    }

    #[inline(always)]
    pub fn catch_up<H>(
        &mut self,
        with: &Parameters,
        store: &Store<H>,
        queue: &ClassQueue,
        now: Nanos,
    ) {
        if self.ticks.is_due(now) {
            let busy = [queue.low_latency, queue.packets].into_iter().filter(|own| !own.is_empty());
            self.replay_updates(with, busy.map(|own| store[own.first].arrival).min(), now);
        }
    }

    /// The RFC's `dualpi2_update`, for each tick since the last packet came or left.
    #[cold]
    fn replay_updates(&mut self, with: &Parameters, oldest: Option<Nanos>, now: Nanos) {
        let Settings { update, alpha, beta, .. } = with.settings;
        self.ticks.replay(update, now, |tick| {
            let was_at_rest = (oldest, self.base, self.previous_delay) == (None, 0.0, Nanos::ZERO);
            let delay = oldest.map_or(Nanos::ZERO, |arrival| tick.since(arrival));
            let change = alpha * seconds_between(with.target, delay)
                + beta * seconds_between(self.previous_delay, delay);
            (self.base, self.previous_delay) = ((self.base + change).clamp(0.0, 1.0), delay);
            was_at_rest
        });
    }
}
