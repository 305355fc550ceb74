//! Earliest deadline first: the head whose arrival plus deadline is least is served.

use super::params::deadlines;
use super::{Discipline, Scheduler};
use crate::qos::{Buffer, ClassQueues, Classes, Link, OverdueBurst, Packet};
use crate::random::Seed;
use crate::settings::{Result, Table};
use crate::units::Nanos;

/// The parameters of earliest deadline first.
#[derive(Clone, Debug, PartialEq)]
pub struct Edf {
    pub deadlines: Vec<Nanos>,
    pub buffer: Buffer,
}

impl Discipline for Edf {
    const KEYS: &[&str] = &["deadlines", "limit", "shared"];

    fn read(table: &Table, classes: &Classes) -> Result<Self> {
        Ok(Self {
            deadlines: deadlines(table, "deadlines", classes)?,
            buffer: Buffer::read(table, classes.len())?,
        })
    }

    fn capacity(&self, _: &Link) -> Result<usize> {
        Ok(self.buffer.capacity())
    }

    fn build<H: Send + 'static>(&self, _: &Link, _: Seed) -> Result<impl Scheduler<H> + 'static> {
        let queues = ClassQueues::new(&self.buffer, self.deadlines.len());
        Ok(State { queues, deadlines: self.deadlines.clone() })
    }
}

struct State<H> {
    queues: ClassQueues<H>,
    deadlines: Vec<Nanos>,
}

impl<H> State<H> {
    #[inline(always)]
    fn choose(&self) -> Option<usize> {
        let due = |&class: &usize| {
            self.queues.head(class).map_or(Nanos::MAX, Packet::arrival) + self.deadlines[class]
        };
        // Of equals the first is taken, which is the higher class.
        self.queues.busy().min_by_key(due)
    }
}

impl<H: Send> Scheduler<H> for State<H> {
    #[inline(always)]
    fn enqueue(&mut self, packet: Packet<H>) -> Option<Packet<H>> {
        self.queues.push(packet)
    }

    #[inline(always)]
    fn dequeue(&mut self, _now: Nanos) -> Option<Packet<H>> {
        self.queues.pop(self.choose()?)
    }

    /// Packets that arrived together in one class are due together.
    #[inline(always)]
    fn dequeue_overdue(&mut self, out: &mut OverdueBurst<H>) {
        while out.wants_more()
            && let Some(class) = self.choose()
        {
            let head = self.queues.head(class).map(Packet::arrival);
            self.queues.pop_run(class, out, |packet| Some(packet.arrival()) == head);
        }
    }

    fn prefetch(&self, step: usize, arriving: Option<usize>) {
        self.queues.prefetch(step, arriving);
    }
}
