//! Hybrid priority: Sousa, Carvalho and Freitas, "Enhancing Delay Differentiation Semantics of
//! Class-based IP Networks".
//!
//! A class whose head has waited d has priority (d - U)/d while d < U, and (d - U) C from then on
//! (eq. 1). The highest is served. Below U that is the order of d/U, so integers decide exactly.
//!
//! Advanced transmission time (section 4): the next class is chosen while the wire is busy, as of
//! the moment it falls free. Only a packet that reaches an empty class can change that choice. The
//! paper looks again at higher classes alone; we look at any, so the result is always eq. 1's.

#[cfg(test)]
mod tests;

use super::params::{deadlines, per_class, positive, proportions};
use super::{Arrivals, Discipline, Scheduler};
use crate::qos::{Buffer, ClassQueues, Classes, Link, MAX_CLASSES, OverdueBurst, Packet};
use crate::random::Seed;
use crate::ring::prefetch;
use crate::settings::{Result, Table};
use crate::units::{Nanos, Ratio};

/// The parameters of hybrid priority.
#[derive(Clone, Debug, PartialEq)]
pub struct Hybrid {
    /// U.
    pub upper_time: Vec<Nanos>,
    /// C, and the least integers in the same proportions.
    pub congestion: Vec<Ratio>,
    weights: Vec<u64>,
    pub buffer: Buffer,
}

impl Discipline for Hybrid {
    const KEYS: &[&str] = &["upper_time", "congestion", "limit", "shared"];

    fn read(table: &Table, classes: &Classes) -> Result<Self> {
        let count = classes.len();
        let congestion = table.read("congestion", |node| per_class(node, count, positive))?;
        let weights = table.read("congestion", |node| proportions(node, count))?;
        Ok(Self {
            upper_time: deadlines(table, "upper_time", classes)?,
            congestion: congestion.unwrap_or(vec![Ratio::ONE; count]),
            weights: weights.unwrap_or(vec![1; count]),
            buffer: Buffer::read(table, count)?,
        })
    }

    fn capacity(&self, _: &Link) -> Result<usize> {
        Ok(self.buffer.capacity())
    }

    fn build<H: Send + 'static>(&self, _: &Link, _: Seed) -> Result<impl Scheduler<H> + 'static> {
        let state = |class: usize| ClassState {
            head: Nanos::ZERO,
            upper: self.upper_time.get(class).map_or(0, |upper| upper.0),
            congestion: self.weights.get(class).copied().unwrap_or(0),
        };
        Ok(State {
            queues: ClassQueues::new(&self.buffer, self.upper_time.len()),
            states: std::array::from_fn(state),
            advanced: None,
        })
    }
}

struct ClassState {
    /// When the head packet arrived, kept here so that choosing reads one small array.
    head: Nanos,
    upper: u64,
    congestion: u64,
}

struct State<H> {
    queues: ClassQueues<H>,
    states: [ClassState; MAX_CLASSES],
    /// The class chosen ahead, and the time it was chosen for.
    advanced: Option<(Nanos, usize)>,
}

impl<H> State<H> {
    #[inline(always)]
    fn note_head(&mut self, class: usize) {
        if let Some(head) = self.queues.head(class) {
            self.states[class].head = head.arrival();
        }
    }

    #[inline(always)]
    fn choose(&self, now: Nanos) -> Option<usize> {
        let busy = self.queues.busy();
        let mut best = busy.highest()?;
        let (mut best_wait, mut best_upper) = (0, 1);
        for class in busy {
            let ClassState { head, upper, .. } = self.states[class];
            let wait = now.since(head).0;
            if wait >= upper {
                // Any overdue class outranks every class that is not.
                return Some(self.choose_overdue(now, class));
            }
            if product(wait, best_upper) > product(best_wait, upper) {
                (best, best_wait, best_upper) = (class, wait, upper);
            }
        }
        Some(best)
    }

    /// The best of the overdue classes, of which `first` is the highest.
    #[inline(always)]
    fn choose_overdue(&self, now: Nanos, first: usize) -> usize {
        let priority = |class: usize| {
            let state = &self.states[class];
            product(now.since(state.head).0.saturating_sub(state.upper), state.congestion)
        };
        let mut best = (first, priority(first));
        for class in self.queues.busy().below(first) {
            if priority(class) > best.1 {
                best = (class, priority(class));
            }
        }
        best.0
    }
}

#[inline(always)]
fn product(a: u64, b: u64) -> u128 {
    u128::from(a) * u128::from(b)
}

impl<H: Send> Scheduler<H> for State<H> {
    #[inline(always)]
    fn enqueue(&mut self, packet: Packet<H>) -> Option<Packet<H>> {
        let class = packet.class();
        if !self.queues.busy().contains(class) {
            self.states[class].head = packet.arrival();
            self.advanced = None;
        }
        self.queues.push(packet)
    }

    #[inline(always)]
    fn enqueue_all(&mut self, packets: impl Arrivals<H>, dropped: &mut Vec<Packet<H>>) {
        let were_busy = self.queues.busy();
        self.queues.push_all(packets, dropped);
        for class in self.queues.busy().without(were_busy) {
            self.note_head(class);
            self.advanced = None;
        }
    }

    /// No priority changes while time stands still and the head's arrival stays the same.
    #[inline(always)]
    fn dequeue_overdue(&mut self, out: &mut OverdueBurst<H>) {
        self.advanced = None;
        while out.wants_more()
            && let Some(class) = self.choose(out.now())
        {
            let head = self.states[class].head;
            self.queues.pop_run(class, out, |packet| packet.arrival() == head);
            self.note_head(class);
        }
    }

    #[inline(always)]
    fn dequeue(&mut self, now: Nanos) -> Option<Packet<H>> {
        let class = match self.advanced.take() {
            Some((time, class)) if time == now => class,
            _ => self.choose(now)?,
        };
        let packet = self.queues.pop(class)?;
        if let Some(next) = self.queues.head(class) {
            if next.arrival() == packet.arrival() {
                // No priority has changed, so the choice stands until time moves.
                self.advanced = Some((now, class));
            } else {
                self.states[class].head = next.arrival();
            }
        }
        Some(packet)
    }

    #[inline(always)]
    fn prepare(&mut self, free_at: Nanos) {
        self.advanced = self.choose(free_at).map(|class| (free_at, class));
    }

    fn prefetch(&self, step: usize, arriving: Option<usize>) {
        self.queues.prefetch(step, arriving);
        prefetch(&self.advanced);
        if step == 1 && arriving.is_none() {
            self.queues.busy().for_each(|class| prefetch(&self.states[class]));
        }
    }
}
