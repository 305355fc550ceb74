//! Dynamic-WFQ: Laalaoua and Atmaca, "A Study of a Dynamic Scheduling Mechanism to Guarantee QoS".
//!
//! When the link falls free and the virtual queue is empty, each class is rated
//! f = w (length / limit) + (1 - w) priority, and up to ceil(cycle f / sum of all f) of its packets
//! move to the virtual queue, in class order. There they no longer count toward the limit.

use super::params::{fraction, per_class, positive_fraction};
use super::{Arrivals, Discipline, Scheduler};
use crate::qos::{Buffer, ClassQueues, Classes, Link, Packet};
use crate::random::Seed;
use crate::ring::Deque;
use crate::settings::{Result, Table};
use crate::units::{Nanos, Ratio};

/// The parameters of Dynamic-WFQ.
#[derive(Clone, Debug, PartialEq)]
pub struct DynamicWfq {
    pub selection: Selection,
    pub buffer: Buffer,
}

/// The paper's selection function (section 2.4): how many packets each class sends in a cycle.
#[derive(Clone, Debug, PartialEq)]
pub struct Selection {
    /// For each class, f when it is empty, and what each packet adds.
    terms: Vec<(f64, f64)>,
    cycle: u32,
}

impl Selection {
    /// The sum of all f, given each class's length.
    #[inline]
    pub fn total(&self, length: impl Fn(usize) -> usize) -> f64 {
        (0..self.terms.len()).map(|class| self.rating(class, length(class))).sum()
    }

    /// How many of a class's `length` packets move.
    #[inline]
    pub fn quota(&self, class: usize, length: usize, total: f64) -> usize {
        // A share that is exactly whole must not be rounded up by an error in its last bit.
        let share = f64::from(self.cycle) * self.rating(class, length) / total * (1.0 - 1e-12);
        (share as usize + 1).min(length)
    }

    #[inline]
    fn rating(&self, class: usize, length: usize) -> f64 {
        let (base, each) = self.terms[class];
        base + each * length as f64
    }

    /// The most that the virtual queue holds.
    pub fn longest_cycle(&self) -> usize {
        self.cycle as usize + self.terms.len()
    }
}

impl Discipline for DynamicWfq {
    const KEYS: &[&str] = &["w", "priority", "cycle", "limit", "shared"];

    fn read(table: &Table, classes: &Classes) -> Result<Self> {
        let w = fraction(table.require("w", "0.4")?)?;
        // With neither length nor priority to count, a class would never be served.
        let allowed = if w == Ratio::ZERO { positive_fraction } else { fraction };
        let priority =
            per_class(table.require("priority", "[0.55, 0.35, 0.1]")?, classes.len(), allowed)?;
        let cycle = table.require("cycle", "10")?.parse_in(1..=65_536)?;
        let (buffer, w) = (Buffer::read(table, classes.len())?, w.as_f64());
        let term = |(class, p): (usize, &Ratio)| {
            ((1.0 - w) * p.as_f64(), w / buffer.class_capacity(class) as f64)
        };
        let terms = priority.iter().enumerate().map(term).collect();
        Ok(Self { selection: Selection { terms, cycle }, buffer })
    }

    fn capacity(&self, _: &Link) -> Result<usize> {
        Ok(self.buffer.capacity() + self.selection.longest_cycle())
    }

    fn build<H: Send + 'static>(&self, _: &Link, _: Seed) -> Result<impl Scheduler<H> + 'static> {
        Ok(State {
            queues: ClassQueues::new(&self.buffer, self.selection.terms.len()),
            selection: self.selection.clone(),
            cycle: Deque::new(self.selection.longest_cycle()),
        })
    }
}

struct State<H> {
    queues: ClassQueues<H>,
    selection: Selection,
    /// The virtual queue.
    cycle: Deque<Packet<H>>,
}

impl<H> State<H> {
    fn begin_cycle(&mut self) {
        let total = self.selection.total(|class| self.queues.length(class));
        for class in self.queues.busy() {
            for _ in 0..self.selection.quota(class, self.queues.length(class), total) {
                self.queues.pop_to(class, |packet, _| self.cycle.push_back_or(packet, drop));
            }
        }
    }
}

impl<H: Send> Scheduler<H> for State<H> {
    #[inline(always)]
    fn enqueue(&mut self, packet: Packet<H>) -> Option<Packet<H>> {
        self.queues.push(packet)
    }

    #[inline(always)]
    fn enqueue_all(&mut self, packets: impl Arrivals<H>, dropped: &mut Vec<Packet<H>>) {
        self.queues.push_all(packets, dropped);
    }

    #[inline(always)]
    fn dequeue(&mut self, _: Nanos) -> Option<Packet<H>> {
        if self.cycle.is_empty() {
            self.cycle.rewind();
            self.begin_cycle();
        }
        self.cycle.pop_front()
    }

    /// Quotas count packets, so the class gets another place in the cycle for one that was dropped.
    fn refund(&mut self, class: usize, _: u32, sent: Option<u32>) {
        if sent.is_none() && !self.cycle.is_full() {
            self.queues.pop_to(class, |packet, _| self.cycle.push_back_or(packet, drop));
        }
    }

    fn prefetch(&self, step: usize, arriving: Option<usize>) {
        self.queues.prefetch(step, arriving);
    }
}
