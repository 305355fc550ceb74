//! Fetching what a batch of leaves is about to need.
//!
//! Among thousands of subscribers, a leaf's head, its queue, its flow and its packet have all left
//! the cache, and each names the next. Taken one packet at a time, the misses would follow each
//! other. Taken one stage at a time, those of a whole batch overlap. Nothing here changes anything.

use super::leaves::Leaves;
use crate::qos::Offer;
use crate::qos::aqm::Manager;
use crate::qos::leaf::{ClassQueue, lines_for};
use crate::qos::plan::Plan;
use crate::qos::tree::{Slot, slot_of};

impl<H> Leaves<H> {
    #[inline(always)]
    fn queue_index(&self, slot: Slot, class: usize) -> usize {
        slot as usize * self.tables.shape.classes + class
    }

    /// The state that the plan's rule and AQM keep for `class`.
    #[inline(always)]
    fn fetch_states(&self, slot: Slot, plan: &Plan, class: usize) {
        if plan.has_state {
            let first = slot as usize * lines_for(self.tables.shape.classes);
            [first, first + 1 + class]
                .into_iter()
                .for_each(|line| self.tables.lines.prefetch(line));
        }
        if plan.manager(class).is_some_and(|manager| manager.flow_queues().is_none()) {
            self.tables.aqm_states.prefetch(self.queue_index(slot, class));
        }
    }

    /// For arrivals whose leaves' heads have been asked for.
    #[inline(always)]
    pub fn foresee_arrivals(&self, offers: &[Offer<H>]) {
        let tables = &*self.tables;
        // For each: a flow whose last packet is needed, and one whose first is.
        let mut flows = [[0; 2]; crate::qos::LONGEST_BURST];
        for offer in offers {
            tables.queues.prefetch(self.queue_index(slot_of(offer.flow), offer.meta.class()));
        }
        for (offer, flows) in offers.iter().zip(&mut flows) {
            let (slot, class) = (slot_of(offer.flow), offer.meta.class());
            let Some(plan) = self.current_plan(slot) else { continue };
            let queue = &tables.queues[self.queue_index(slot, class)];
            self.fetch_states(slot, plan, class);
            match plan.manager(class).and_then(Manager::flow_queues) {
                Some(own) => {
                    let is_full = queue.length >= plan.limits[class];
                    let home = tables.flows.home(own.key(slot, class, offer.flow));
                    *flows = [home, if is_full { queue.flows.fattest } else { 0 }];
                    for flow in [home, flows[1], queue.flows.new] {
                        tables.flows.prefetch(flow);
                    }
                }
                None => self.store.prefetch(queue.packets.last),
            }
        }
        if self.plans.has_flows {
            for &[own, fattest] in &flows[..offers.len().min(flows.len())] {
                self.store.prefetch(tables.flows[own].packets.last);
                self.store.prefetch(tables.flows[fattest].packets.first);
            }
        }
    }

    /// For up to a batch of leaves that are about to be served.
    #[inline(never)]
    pub fn foresee_turns(&self, slots: &[Slot]) {
        const MOST: usize = 2 * crate::qos::tree::BATCH;
        let tables = &*self.tables;
        let (mut queues, mut count) = ([0; MOST], 0);
        slots.iter().for_each(|&slot| tables.heads.prefetch(slot as usize));
        for &slot in slots {
            let Some(plan) = self.current_plan(slot) else { continue };
            let mut busy = self.head(slot).backlog.busy;
            while let Some(class) = busy.next() {
                queues[count % MOST] = self.queue_index(slot, class);
                tables.queues.prefetch(queues[count % MOST]);
                self.fetch_states(slot, plan, class);
                count += 1;
                if plan.serves_highest {
                    break;
                }
            }
        }
        let queues = || queues[..count.min(MOST)].iter().map(|&index| &tables.queues[index]);
        let first_flow = |ClassQueue { flows, .. }: &ClassQueue| match flows.new {
            0 => flows.old,
            new => new,
        };
        for queue in queues() {
            self.store.prefetch(queue.packets.first | queue.by_age.first);
            tables.flows.prefetch(first_flow(queue));
        }
        if self.plans.has_flows {
            for flow in queues().map(|queue| &tables.flows[first_flow(queue)]) {
                self.store.prefetch(flow.packets.first);
                tables.flows.prefetch(flow.next);
            }
        }
    }
}
