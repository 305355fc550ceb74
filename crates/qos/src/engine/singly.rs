//! Driving a lone leaf a packet at a time, with no link clock, as tests and benchmarks do.

use super::leaves::{Leaves, serve};
use super::{Engine, Shape, Tables};
use crate::random::Seed;
use crate::schedulers::{Rule, with_rule};
use crate::settings::Result;
use crate::store::Store;
use crate::tree::ROOT;
use crate::units::Nanos;
use crate::{Link, Packet, Plans, Policy, Scheduler};

impl<H> Engine<H> {
    /// One leaf under `policy`, which can be driven as a [`Scheduler`].
    pub fn lone(policy: &Policy, link: &Link, classes: usize, seed: Seed) -> Result<Self> {
        let plans = Plans::lone((policy, &Default::default()), link, classes, seed)?;
        let tables = Tables::new(Shape { leaves: 1, classes, packets: 0 }, seed);
        Ok(Self::new(Store::new(plans.capacity + 1), tables, plans, None))
    }

    /// The packets in each class's plain list, for a lone leaf.
    #[cfg(test)]
    pub fn contents(&self) -> Vec<Vec<&H>> {
        let Leaves { store, tables, .. } = &self.leaves;
        let handles = |list| store.iter(list).flat_map(|place| &store[place].handle).collect();
        tables.queues.iter().map(|queue| handles(queue.packets)).collect()
    }
}

impl<H: Send> Scheduler<H> for Engine<H> {
    fn enqueue(&mut self, packet: Packet<H>) -> Option<Packet<H>> {
        self.leaves.open(ROOT);
        serve!(&mut self.leaves, ROOT, |service, rule| service.enqueue::<false>(rule, packet, 0))
    }

    fn dequeue(&mut self, now: Nanos) -> Option<Packet<H>> {
        let leaves = Some(&mut self.leaves).filter(|leaves| leaves.store.len() > 0)?;
        serve!(leaves, ROOT, |service, rule| service.dequeue::<false>(rule, now))
    }

    fn prepare(&mut self, free_at: Nanos) {
        if self.leaves.store.len() > 0 {
            serve!(&mut self.leaves, ROOT, |service, rule| rule
                .prepare(&mut service.leaf, free_at));
        }
    }
}
