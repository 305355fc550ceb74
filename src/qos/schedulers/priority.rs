//! Strict head-of-line priority: the highest class with a packet waiting is served.

use super::{Arrivals, Discipline, Scheduler};
use crate::qos::{Buffer, ClassQueues, Classes, Link, OverdueBurst, Packet};
use crate::random::Seed;
use crate::settings::{Result, Table};
use crate::units::Nanos;

/// The parameters of strict priority.
#[derive(Clone, Debug, PartialEq)]
pub struct Priority {
    pub classes: usize,
    pub buffer: Buffer,
    /// Preemptive-resume, which the simulator carries out.
    pub preemptive: bool,
}

impl Discipline for Priority {
    const KEYS: &[&str] = &["limit", "shared", "preemptive"];

    fn read(table: &Table, classes: &Classes) -> Result<Self> {
        Ok(Self {
            classes: classes.len(),
            preemptive: table.parse("preemptive")?.unwrap_or(false),
            buffer: Buffer::read(table, classes.len())?,
        })
    }

    fn capacity(&self, _: &Link) -> Result<usize> {
        Ok(self.buffer.capacity())
    }

    fn build<H: Send + 'static>(&self, _: &Link, _: Seed) -> Result<impl Scheduler<H> + 'static> {
        Ok(State(ClassQueues::new(&self.buffer, self.classes)))
    }
}

struct State<H>(ClassQueues<H>);

impl<H: Send> Scheduler<H> for State<H> {
    #[inline(always)]
    fn enqueue(&mut self, packet: Packet<H>) -> Option<Packet<H>> {
        self.0.push(packet)
    }

    #[inline(always)]
    fn enqueue_all(&mut self, packets: impl Arrivals<H>, dropped: &mut Vec<Packet<H>>) {
        self.0.push_all(packets, dropped);
    }

    #[inline(always)]
    fn dequeue(&mut self, _: Nanos) -> Option<Packet<H>> {
        self.0.pop(self.0.busy().highest()?)
    }

    #[inline(always)]
    fn dequeue_overdue(&mut self, out: &mut OverdueBurst<H>) {
        while out.wants_more()
            && let Some(class) = self.0.busy().highest()
        {
            self.0.pop_run(class, out, |_| true);
        }
    }

    fn prefetch(&self, step: usize, arriving: Option<usize>) {
        self.0.prefetch(step, arriving);
    }
}
