//! Fetching what leaves are about to need.
//!
//! Among thousands of subscribers, a leaf's head, its queue, its flow and its packet have all left
//! the cache, and each names the next. So each is asked for a few packets before the next is read,
//! and the misses overlap the work on other packets. Nothing here changes what any leaf does.

use super::leaves::Leaves;
use super::tables::Tables;
use crate::aqm::Manager;
use crate::leaf::{ClassQueue, lines_for};
use crate::plan::Plan;
use crate::tree::{Slot, TURNS_AHEAD, Tree, slot_of};
use crate::{ClassSet, Offer};

/// The packets between one stage and the next, which take about as long as a read of main memory.
const STAGE: usize = TURNS_AHEAD / 4;
const RING: usize = 32;

impl Tables {
    #[inline(always)]
    fn first_queue(&self, slot: Slot) -> usize {
        slot as usize * self.shape.classes
    }

    /// The state that the plan's rule and AQM keep for `class`.
    #[inline(always)]
    fn fetch_states(&self, slot: Slot, plan: &Plan, class: usize) {
        if plan.has_state {
            let first = slot as usize * lines_for(self.shape.classes);
            self.lines.prefetch(first);
            self.lines.prefetch(first + 1 + class);
        }
        if plan.has_aqm_state {
            self.aqm_states.prefetch(self.first_queue(slot) + class);
        }
    }
}

/// The stages of the subscribers' packets that are about to be queued.
#[derive(Default)]
pub struct Arrivals {
    /// For each: its flow's bucket, and later that flow, whose last packet is needed.
    own: [u32; RING],
    /// And the flow that will lose its first, if its class is full.
    fattest: [u32; RING],
    step: usize,
}

impl Arrivals {
    /// Call [`advance`](Self::advance) after it, before each of `offers` is queued.
    #[inline(always)]
    pub fn begin<H>(leaves: &Leaves<H>, tree: &Tree, offers: &[Offer<H>]) -> Self {
        let mut arrivals = Self::default();
        offers.iter().take(4 * STAGE).for_each(|offer| Self::fetch_leaf(leaves, tree, offer));
        if leaves.store.len() > 0 && offers.len() > 1 {
            (0..3 * STAGE).for_each(|index| arrivals.fetch_lists(leaves, tree, offers.get(index)));
        }
        arrivals
    }

    /// `later` are the offers after the next.
    #[inline(always)]
    pub fn advance<H>(&mut self, leaves: &Leaves<H>, tree: &Tree, later: &[Offer<H>]) {
        if let Some(offer) = later.get(4 * STAGE - 1) {
            Self::fetch_leaf(leaves, tree, offer);
        }
        if leaves.store.len() > 0 {
            self.fetch_lists(leaves, tree, later.get(3 * STAGE - 1));
        }
    }

    #[inline(always)]
    fn fetch_leaf<H>(leaves: &Leaves<H>, tree: &Tree, offer: &Offer<H>) {
        let (slot, tables) = (slot_of(offer.flow), &leaves.tables);
        tables.heads.prefetch(slot as usize);
        tree.prefetch_counts(slot);
        // While nothing waits, packets are likely to pass the queues by.
        match leaves.store.len() {
            0 => tree.shaper.prefetch(slot),
            _ => tables.queues.prefetch(tables.first_queue(slot) + offer.meta.class()),
        }
    }

    #[inline(always)]
    fn fetch_lists<H>(&mut self, leaves: &Leaves<H>, tree: &Tree, offer: Option<&Offer<H>>) {
        let (tables, store, mut bucket, mut fattest) = (&leaves.tables, &leaves.store, 0, 0);
        if let Some(offer) = offer
            && let Some(plan) = leaves.current_plan(slot_of(offer.flow))
        {
            let (slot, class) = (slot_of(offer.flow), offer.meta.class());
            let queue = &tables.queues[tables.first_queue(slot) + class];
            tree.shaper.prefetch(slot * u32::from(leaves.head(slot).backlog.packets == 0));
            tables.fetch_states(slot, plan, class);
            if let Some(own) = plan.manager(class).and_then(Manager::flow_queues) {
                fattest = queue.flows.fattest * u32::from(queue.length >= plan.limits[class]);
                bucket = tables.flows.bucket(own.key(slot, class, offer.flow));
                tables.flows.prefetch_bucket(bucket);
            } else {
                store.prefetch(queue.packets.last);
            }
        }
        if leaves.plans.has_flows {
            self.step += 1;
            let stage = |number: usize| self.step.wrapping_sub(number * STAGE) % RING;
            (self.own[stage(0)], self.fattest[stage(0)]) = (bucket as u32, fattest);

            self.own[stage(1)] = tables.flows.first_in(self.own[stage(1)] as usize);
            tables.flows.prefetch(self.own[stage(1)]);
            tables.flows.prefetch(self.fattest[stage(1)]);

            let (own, fattest) = (tables.flows[self.own[stage(2)]].packets, self.fattest[stage(2)]);
            store.prefetch(own.last);
            store.prefetch(tables.flows[fattest].packets.first);
            // The arrival may make its own flow the fattest.
            store.prefetch(own.first * u32::from(fattest != 0));
        }
    }
}

/// The stages of the subscribers that are about to be served.
#[derive(Default)]
pub struct Turns {
    slots: [Slot; RING],
    /// For each, once its head has come: the classes that its rule will look at.
    classes: [ClassSet; RING],
    /// And then the flow whose turn it is.
    flows: [u32; RING],
    step: usize,
}

impl Turns {
    /// Call it at each turn. It takes in the subscribers whose turns have come near.
    #[inline(always)]
    pub fn advance<H>(&mut self, leaves: &Leaves<H>, tree: &mut Tree) {
        match tree.take_upcoming() {
            [slot] => self.take_in(leaves, *slot),
            slots => self.take_in_all(leaves, slots),
        }
    }

    #[inline(never)]
    fn take_in_all<H>(&mut self, leaves: &Leaves<H>, slots: &[Slot]) {
        slots.iter().for_each(|&slot| self.take_in(leaves, slot));
    }

    /// Begins with one, and moves the others on a step.
    #[inline(always)]
    fn take_in<H>(&mut self, leaves: &Leaves<H>, slot: Slot) {
        let (tables, store) = (&leaves.tables, &leaves.store);
        self.step = self.step.wrapping_add(1);
        let stage = |number: usize| self.step.wrapping_sub(number * STAGE) % RING;
        tables.heads.prefetch(slot as usize);
        self.slots[stage(0)] = slot;

        let (slot, mut classes) = (self.slots[stage(1)], ClassSet::EMPTY);
        if let Some(plan) = leaves.current_plan(slot) {
            let busy = leaves.head(slot).backlog.busy;
            classes = if plan.serves_highest { busy.only_highest() } else { busy };
            for class in classes {
                tables.queues.prefetch(tables.first_queue(slot) + class);
                tables.fetch_states(slot, plan, class);
            }
        }
        self.classes[stage(1)] = classes;

        let (first, mut flow) = (tables.first_queue(self.slots[stage(2)]), 0);
        for class in self.classes[stage(2)] {
            let Some(ClassQueue { packets, by_age, flows, .. }) = tables.queues.get(first + class)
            else {
                break;
            };
            store.prefetch(packets.first | by_age.first);
            flow = if flows.new == 0 { flows.old } else { flows.new };
            tables.flows.prefetch(flow);
        }
        if leaves.plans.has_flows {
            self.flows[stage(2)] = flow;
            let flow = &tables.flows[self.flows[stage(3)]];
            store.prefetch(flow.packets.first);
            // With its last packet it leaves its list.
            tables.flows.prefetch(flow.next * u32::from(flow.packets.first == flow.packets.last));
        }
    }
}
