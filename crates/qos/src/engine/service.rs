//! One packet's way into a leaf and out of it. Every port and every subscriber goes by these.
//!
//! `PLAIN` promises that the plan [is plain](Plan::is_plain), so that what it lacks is compiled out.

use crate::aqm::{Action, AqmContext, Manager};
use crate::leaf::Leaf;
use crate::plan::Plan;
use crate::ring::cold_path;
use crate::schedulers::{Exit, Rule};
use crate::store::{Place, Placed};
use crate::units::Nanos;
use crate::{ClassSet, Metadata, Packet, Shared};

/// A leaf, with its plan and its AQMs.
pub struct Service<'a, H> {
    pub plan: &'a Plan,
    pub leaf: Leaf<'a, H>,
    pub aqms: AqmContext<'a>,
    /// The AQMs that have judged an arrival since they were last found at rest.
    pub restless: &'a mut ClassSet,
}

impl<'a, H> Service<'a, H> {
    #[inline(always)]
    fn manager<const PLAIN: bool>(&self, class: usize) -> Option<&'a Manager> {
        if PLAIN { None } else { self.plan.manager(class) }
    }

    /// The AQM that chooses among the packets in the queue of `class`.
    #[inline(always)]
    fn chooser<const PLAIN: bool>(&self, class: usize) -> Option<&'a Manager> {
        self.manager::<PLAIN>(class).filter(|_| self.leaf.reordered.contains(class))
    }

    /// Queues an arrival. Returns the packet that is dropped, if any: this one, or another.
    #[inline(always)]
    pub fn enqueue<const PLAIN: bool>(
        &mut self,
        rule: &impl Rule,
        mut packet: Packet<H>,
        flow: u32,
    ) -> Option<Packet<H>> {
        let manager = self.manager::<PLAIN>(packet.class());
        let has_flows = manager.is_some_and(|manager| manager.flow_queues().is_some());
        if let Some(manager) = manager.filter(|_| !has_flows) {
            self.restless.insert(manager.instance);
            let (queues, own) = ((&*self.leaf.store, &*self.leaf.queues), self.aqms.of(manager));
            let action = manager.on_arrival(queues, own, packet.meta, packet.arrival);
            packet.meta = with_fate(packet.meta, action);
            if action == Action::Drop {
                return Some(packet);
            }
        }
        let class = rule.admit(&mut self.leaf, packet.meta);
        let has_room = class.is_some_and(|class| self.has_room::<PLAIN>(rule, class, packet.meta));
        let Some(class) = class.filter(|_| has_room || has_flows) else {
            manager.inspect(|manager| manager.on_overflow(&mut self.aqms, None));
            return Some(packet);
        };
        let placed = self.leaf.store.insert(packet);
        self.join::<PLAIN>(rule, manager, (class, placed), Some(flow));
        if !has_room {
            return self.evict_from(rule, class);
        }
        let pushed_out = rule.rebalance(&mut self.leaf, class)?;
        self.lose::<PLAIN>(pushed_out)
    }

    #[inline(always)]
    fn has_room<const PLAIN: bool>(
        &mut self,
        rule: &impl Rule,
        class: usize,
        meta: Metadata,
    ) -> bool {
        let (plan, leaf) = (self.plan, &mut self.leaf);
        let Some(shared) = &plan.shared else {
            return leaf.length(class) - rule.exempt(leaf, class) < plan.limits[class];
        };
        let waiting = leaf.backlog.packets - rule.exempt_in_all(leaf);
        waiting < shared.threshold(meta.class(), meta.is_excess())
            && (PLAIN || !meta.is_excess() || !self.is_crossed(rule, shared, meta.class()))
    }

    #[inline(always)]
    fn is_crossed(&mut self, rule: &impl Rule, shared: &Shared, class: usize) -> bool {
        let leaf = &mut self.leaf;
        shared.crossed(class, |lower| {
            let exempt = rule.exempt(leaf, lower) as usize;
            let (store, queue) = (&*leaf.store, &leaf.queues[lower]);
            let exempt = store.iter(queue.packets).take(exempt);
            queue.committed - exempt.filter(|&place| !store[place].meta.is_excess()).count() as u32
        })
    }

    /// Puts a stored packet in the queue of `class`, whatever the limits. `manager` is its own class's.
    #[inline(always)]
    pub fn join<const PLAIN: bool>(
        &mut self,
        rule: &impl Rule,
        manager: Option<&Manager>,
        (class, placed @ Placed { place, meta, .. }): (usize, Placed),
        flow: Option<u32>,
    ) {
        match manager {
            Some(manager) => manager.push((&mut self.leaf, &mut self.aqms), (class, placed), flow),
            None => self.leaf.store.push_back(&mut self.leaf.queues[class].packets, place),
        }
        if !PLAIN && self.plan.counts_committed {
            self.leaf.queues[meta.class()].committed += u32::from(!meta.is_excess());
        }
        self.leaf.count_in(class);
        self.leaf.backlog.packets += 1;
        rule.note_joined(&mut self.leaf, class, placed);
    }

    /// Takes the packet whose turn it is at `now`, which its AQM may have marked or dropped. Some
    /// class must be busy.
    #[inline(always)]
    pub fn dequeue<const PLAIN: bool>(
        &mut self,
        rule: &impl Rule,
        now: Nanos,
    ) -> Option<Packet<H>> {
        let class = rule.pick(&mut self.leaf, now);
        let (place, action) = match self.chooser::<PLAIN>(class) {
            Some(manager) => manager.choose((&mut self.leaf, &mut self.aqms), class, now),
            None => {
                let place = self.leaf.store.pop_front(&mut self.leaf.queues[class].packets);
                let (meta, arrival) = (self.leaf.store[place].meta, self.leaf.store[place].arrival);
                let manager = self.manager::<PLAIN>(meta.class());
                let judge =
                    |own: &Manager| own.on_departure(self.aqms.of(own), meta, (arrival, now));
                (place, manager.map_or(Action::Pass, judge))
            }
        };
        self.leaf.count_out(class);
        let exit = if action == Action::Drop { Exit::Dropped(now) } else { Exit::Sent(now) };
        rule.charge(&mut self.leaf, class, place, exit);
        let packet = self.remove::<PLAIN>(place)?;
        Some(Packet { meta: with_fate(packet.meta, action), ..packet })
    }

    /// Takes the packet that the leaf can best spare: the head of its longest queue, or of that
    /// queue's fattest flow.
    #[inline]
    pub fn evict(&mut self, rule: &impl Rule) -> Option<Packet<H>> {
        // Of equals the last is taken, which is the lower class.
        let class = self.leaf.busy().max_by_key(|&class| self.leaf.length(class))?;
        self.evict_from(rule, class)
    }

    #[inline(always)]
    fn evict_from(&mut self, rule: &impl Rule, class: usize) -> Option<Packet<H>> {
        let place = match self.chooser::<false>(class) {
            Some(manager) => manager.evict((&mut self.leaf, &mut self.aqms), class),
            None => self.leaf.store.pop_front(&mut self.leaf.queues[class].packets),
        };
        self.leaf.count_out(class);
        rule.charge(&mut self.leaf, class, place, Exit::Evicted);
        self.lose::<false>(place)
    }

    /// Gives up a packet that has been taken from its queue for lack of room.
    #[inline(always)]
    fn lose<const PLAIN: bool>(&mut self, place: Place) -> Option<Packet<H>> {
        let packet = self.remove::<PLAIN>(place)?;
        if let Some(manager) = self.manager::<PLAIN>(packet.class()) {
            manager.on_overflow(&mut self.aqms, Some(packet.meta));
        }
        Some(packet)
    }

    #[inline(always)]
    fn remove<const PLAIN: bool>(&mut self, place: Place) -> Option<Packet<H>> {
        let packet = self.leaf.store.remove(place)?;
        self.leaf.backlog.packets -= 1;
        if !PLAIN && self.plan.counts_committed {
            self.leaf.queues[packet.class()].committed -= u32::from(!packet.is_excess());
        }
        Some(packet)
    }

    /// For an empty leaf: whether its AQMs would let by a packet that came at `now`.
    pub fn is_at_rest(&mut self, now: Nanos) -> bool {
        for instance in *self.restless {
            let is_at_rest = (self.plan.manager(instance))
                .is_none_or(|manager| manager.is_at_rest((&self.leaf, &mut self.aqms), now));
            self.restless.remove_if(instance, is_at_rest);
        }
        self.restless.is_empty()
    }
}

#[inline(always)]
fn with_fate(meta: Metadata, action: Action) -> Metadata {
    if action == Action::Pass {
        return meta;
    }
    cold_path();
    meta.marked_if(action == Action::Mark).dropped_early_if(action == Action::Drop)
}
