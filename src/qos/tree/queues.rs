//! Where a tree's packets wait.
//!
//! Most subscribers have no packet waiting, or one, and need no scheduler for that. So a subscriber
//! borrows one only when a second packet comes. A packet that nothing holds back does not even wait:
//! it is charged as it arrives, and leaves with its burst.

mod reload;

use std::sync::Arc;

use super::counters::{Counters, Sent, add};
use super::edit::Pool;
use super::leaf::Leaf;
use super::shaper::Shaper;
use super::spec::TreeSpec;
use super::{HASH_BITS, ROOT, Slot};
use crate::packet::DropReason;
use crate::qos::conditioner::Conditioner;
use crate::qos::slab::Slab;
use crate::qos::{
    BurstDrops, Departures, Descriptor, LONGEST_BURST, Link, LinkClock, Pacing, Packet, PacketInfo,
    TxQueueId,
};
use crate::ring::{Deque, drain_each, prefetch};
use crate::units::Nanos;

/// What a subscriber may queue while no scheduler is free, and as much again of the highest class.
const WITHOUT_POLICY: u16 = 64;
/// Of [`Leaf::prefetch`].
const STEPS: usize = 4;
const MOST_PASSING: usize = 8 * LONGEST_BURST;

/// The queues of a port that has subscribers.
pub struct Tree<H> {
    shaper: Shaper,
    /// By slot.
    leaves: Vec<Leaf<H>>,
    default: Slot,
    pools: Vec<Pool<H>>,
    slab: Slab<Packet<H>>,
    /// Packets that have been charged, and that the wire can take at once; and their wire bytes.
    passing: Deque<(Packet<H>, Slot)>,
    passing_bytes: u64,
    /// Subscribers that have emptied, and keep their scheduler while its AQM remembers them.
    lingering: Deque<Slot>,
    /// By slot.
    is_lingering: Vec<bool>,
    /// They are counted after their burst, by when their counters have been fetched.
    uncounted: Vec<Sent>,
    /// Subscribers that are being fetched into the cache, the latest first.
    upcoming: [Slot; 2 * STEPS],
    link: Link,
    classes: usize,
    free_buffers: usize,
    counters: Arc<Counters>,
    /// Packets that came before this are not counted.
    pub counted_from: Nanos,
    /// Set when a pool lends its last scheduler.
    pub is_short: bool,
    /// What the AQMs have dropped since the owner last emptied it. It never holds more than a burst.
    pub early_drops: Vec<Packet<H>>,
}

impl<H: Send + 'static> Tree<H> {
    /// An empty one, with room for as many slots as `counters` has.
    pub(super) fn new(spec: &TreeSpec, pacing: Pacing, counters: Arc<Counters>) -> Self {
        let slots = counters.totals.len();
        Self {
            shaper: Shaper::new(slots, pacing.catch_up),
            leaves: Vec::with_capacity(slots),
            default: ROOT,
            pools: Vec::with_capacity(slots),
            slab: Slab::new(spec.buffers),
            passing: Deque::new(MOST_PASSING),
            passing_bytes: 0,
            lingering: Deque::new(slots),
            is_lingering: vec![false; slots],
            uncounted: Vec::with_capacity(LONGEST_BURST),
            upcoming: [ROOT; _],
            link: spec.link,
            classes: spec.classes,
            free_buffers: spec.buffers,
            counters,
            counted_from: Nanos::ZERO,
            is_short: false,
            early_drops: Vec::with_capacity(LONGEST_BURST),
        }
    }

    /// `slot` itself, unless the packet was marked before a reload for what is now no subscriber.
    #[inline(always)]
    fn subscriber(&self, slot: Slot) -> Slot {
        if self.leaves.get(slot as usize).is_some_and(|leaf| leaf.pool().is_some()) {
            slot
        } else {
            self.default
        }
    }

    /// The frame's size in its subscriber's framing, and in the port's.
    #[inline(always)]
    fn sizes(&self, slot: Slot, packet: &Packet<H>) -> [u64; 2] {
        let pool = &self.pools[self.leaves[slot as usize].pool().unwrap_or(0) as usize];
        [pool.framing, self.link.framing].map(|framing| framing.wire_bytes(packet.bytes()))
    }

    #[inline(always)]
    fn count_offer(&self, slot: Slot, packet: &Packet<H>) {
        add(
            &self.counters.totals[slot as usize].offered,
            (packet.arrival >= self.counted_from).into(),
        );
    }

    #[inline(always)]
    fn count_drop(&self, slot: Slot, packet: &Packet<H>) {
        add(
            &self.counters.totals[slot as usize].dropped,
            (packet.arrival >= self.counted_from).into(),
        );
    }

    /// Queues one packet, unless its meter drops it. Returns the one that is dropped, if any.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        packet: Packet<H>,
        info: PacketInfo,
    ) -> Option<(Packet<H>, DropReason)> {
        let slot = self.subscriber(info.flow >> HASH_BITS);
        self.count_offer(slot, &packet);
        self.queue(slot, packet, info).inspect(|(dropped, _)| self.count_drop(slot, dropped))
    }

    #[inline]
    fn queue(
        &mut self,
        slot: Slot,
        packet: Packet<H>,
        info: PacketInfo,
    ) -> Option<(Packet<H>, DropReason)> {
        let (leaf, arrival, class) =
            (&mut self.leaves[slot as usize], packet.arrival, packet.class());
        if packet.meta.is_policed() {
            return Some((packet, DropReason::Meter));
        }
        // Choudhury and Hahne's dynamic threshold: nobody may hold more than is still free, so some
        // always is. Lower classes get a lower threshold, and cannot shut out their own higher ones.
        if leaf.waiting as usize * self.classes
            >= self.free_buffers * self.classes.saturating_sub(class)
        {
            return Some((packet, DropReason::QueueFull));
        }
        let limits = self.pools[leaf.pool().unwrap_or(0) as usize].limits;
        if limits.is_none() && leaf.waiting > 0 && leaf.queue.is_none() {
            self.is_short |= leaf.borrow(&mut self.pools, &mut self.slab);
        }
        let is_full = if let Some(limits) = limits {
            leaf.length_of(class) >= limits[class % limits.len()]
        } else if leaf.queue.is_none() {
            add(&self.counters.without_policy, (leaf.waiting > 0).into());
            leaf.waiting >= u32::from(WITHOUT_POLICY) << u32::from(class == 0)
        } else if leaf.has_listed_below(class) {
            // In the scheduler, it would wait behind all that was listed before there was one.
            leaf.length_of(class) >= WITHOUT_POLICY
        } else {
            let dropped = leaf.queue.as_mut()?.enqueue(packet, info);
            if dropped.is_none() {
                self.count_in(slot, arrival);
            }
            return dropped;
        };
        if is_full {
            return Some((packet, DropReason::QueueFull));
        }
        leaf.list(packet, &mut self.slab);
        self.count_in(slot, arrival);
        None
    }

    #[inline(always)]
    fn count_in(&mut self, slot: Slot, now: Nanos) {
        let leaf = &mut self.leaves[slot as usize];
        (leaf.waiting, self.free_buffers) = (leaf.waiting + 1, self.free_buffers - 1);
        if leaf.waiting == 1 {
            self.shaper.begin_backlog(slot, now);
        }
    }

    /// Queues a burst that came at `arrival`. Those that an AQM drops go to `early_drops`, which must
    /// be empty, and all others that are dropped to `dropped`.
    #[inline(never)]
    pub fn enqueue_burst(
        &mut self,
        conditioner: &mut Conditioner,
        clock: &LinkClock,
        arrivals: &mut Vec<Descriptor<H>>,
        (arrival, tx_queue): (Nanos, TxQueueId),
        dropped: &mut Vec<Packet<H>>,
    ) -> BurstDrops {
        // One at a time, each packet would wait for its own cache misses.
        for slot in arrivals.iter().map(|packet| packet.info().flow >> HASH_BITS) {
            self.shaper.prefetch(slot);
            prefetch(self.leaves.as_ptr().wrapping_add(slot as usize));
            prefetch(self.counters.totals.as_ptr().wrapping_add(slot as usize));
        }
        if self.free_buffers + self.passing.len() < self.slab.room() {
            for step in 0..2 {
                for PacketInfo { flow, dscp, .. } in arrivals.iter().map(Descriptor::info) {
                    self.prefetch_packets(
                        flow >> HASH_BITS,
                        step,
                        Some(conditioner.usual_class(dscp)),
                    );
                }
            }
        }
        conditioner.begin_burst(arrival, arrivals.len());
        let (credit, mut drops) = (clock.credit(arrival), BurstDrops::default());
        drain_each(arrivals, |_, descriptor| {
            let info = descriptor.info();
            let meta = conditioner.treat(arrival, info).with_tx_queue(tx_queue);
            let packet = Packet { handle: descriptor.handle, arrival, meta };
            match self.pass(packet, info, credit).and_then(|packet| self.enqueue(packet, info)) {
                None => {}
                Some((packet, DropReason::Aqm)) => self.early_drops.push(packet),
                Some((packet, reason)) => {
                    *if reason == DropReason::Meter {
                        &mut drops.by_meters
                    } else {
                        &mut drops.by_queues
                    } += 1;
                    dropped.push(packet);
                }
            }
        });
        drops
    }

    /// Lets a packet by if it would be sent at once anyway, and otherwise hands it back. The wire can
    /// take `credit` bytes now.
    #[inline(always)]
    fn pass(&mut self, packet: Packet<H>, info: PacketInfo, credit: u64) -> Option<Packet<H>> {
        if self.shaper.has_ready() || self.passing_bytes >= credit || self.passing.is_full() {
            return Some(packet);
        }
        let slot = self.subscriber(info.flow >> HASH_BITS);
        let sizes = self.sizes(slot, &packet);
        if packet.meta.is_policed()
            || self.free_buffers == 0
            || self.leaves[slot as usize].queue.is_some()
            || !self.shaper.try_pass(slot, sizes, packet.arrival)
        {
            return Some(packet);
        }
        if packet.arrival >= self.counted_from {
            self.count_offer(slot, &packet);
            self.counters.count_passed(slot, packet.bytes(), sizes, 1);
        }
        (self.passing_bytes, self.free_buffers) =
            (self.passing_bytes + sizes[1], self.free_buffers - 1);
        self.passing.push_back((packet, slot)).map(|(packet, _)| packet)
    }

    /// Adds to `out` up to `most` packets that are due by `now`, and charges `clock` for them. It
    /// stops early if `early_drops` fills. Returns whether any of them is marked.
    #[inline(never)]
    pub fn dequeue_burst(
        &mut self,
        now: Nanos,
        clock: &mut LinkClock,
        most: usize,
        out: &mut Departures<H>,
    ) -> bool {
        let (mut wire, mut any_marked) = (clock.clone(), false);
        if self.shaper.next_waking().is_some_and(|first| first <= now) {
            self.wake(now);
        }
        out.fill(
            most,
            #[inline(always)]
            || {
                let start = wire.next_start(now)?;
                let packet = self
                    .take_passing()
                    .map(|(packet, _)| packet)
                    .or_else(|| self.take_next(start))?;
                any_marked |= packet.meta.is_marked();
                wire.transmit(packet.bytes());
                Some((packet, start))
            },
        );
        self.count_uncounted();
        if self.passing.is_empty() && !self.shaper.has_ready() {
            // All that waits is held back by some `max`, so the wire is idle and saves up nothing.
            wire.advance(now, true);
        }
        *clock = wire;
        self.reclaim(now);
        any_marked
    }

    /// Wakes the sleepers that are due, and fetches the packets that they are about to send.
    #[inline(never)]
    fn wake(&mut self, now: Nanos) {
        let (mut room, leaves) = ([ROOT; LONGEST_BURST], &self.leaves);
        let woken = self
            .shaper
            .wake(now, &mut room, |slot| prefetch(leaves.as_ptr().wrapping_add(slot as usize)));
        for step in 0..STEPS {
            woken.iter().for_each(|&slot| self.prefetch_packets(slot, step, None));
        }
    }

    #[inline(always)]
    fn prefetch_packets(&self, slot: Slot, step: usize, arriving: Option<usize>) {
        self.leaves.get(slot as usize).inspect(|leaf| leaf.prefetch(step, arriving, &self.slab));
    }

    /// Nodes take turns, so the next subscriber of the one that was just served has a while to wait.
    /// Its packets are fetched meanwhile, a step in every other turn.
    #[inline(always)]
    fn look_ahead(&mut self, served: Slot) {
        let next = self.shaper.next_beside(served).unwrap_or(ROOT);
        prefetch(self.leaves.as_ptr().wrapping_add(next as usize));
        for step in 0..STEPS {
            self.prefetch_packets(self.upcoming[2 * step + 1], step, None);
        }
        self.upcoming.copy_within(..2 * STEPS - 1, 1);
        self.upcoming[0] = next;
    }

    #[inline]
    fn count_uncounted(&mut self) {
        self.uncounted.drain(..).for_each(|sent| self.counters.count_sent(sent));
    }

    #[inline(always)]
    fn take_passing(&mut self) -> Option<(Packet<H>, Slot)> {
        let (packet, slot) = self.passing.pop_front()?;
        self.passing.rewind();
        self.passing_bytes -= self.link.framing.wire_bytes(packet.bytes());
        self.free_buffers += 1;
        Some((packet, slot))
    }

    #[inline(never)]
    fn take_next(&mut self, now: Nanos) -> Option<Packet<H>> {
        while self.early_drops.len() < LONGEST_BURST {
            let slot = self.shaper.begin_turn(now)?;
            let leaf = &mut self.leaves[slot as usize];
            let listed = leaf.unlist(&mut self.slab).map(|packet| (packet, false));
            let (packet, is_dropped) = listed.or_else(|| leaf.queue.as_mut()?.dequeue(now))?;
            let has_more = self.count_out(slot, now);
            let sizes = self.sizes(slot, &packet);
            self.shaper.finish_turn(slot, (!is_dropped).then_some(sizes), has_more, now);
            self.look_ahead(slot);
            if !is_dropped {
                if self.uncounted.len() == LONGEST_BURST {
                    self.count_uncounted();
                }
                let sent =
                    Sent { slot, bytes: packet.bytes(), sizes, delay: now.since(packet.arrival) };
                self.counters.prefetch(&sent);
                self.uncounted.extend((packet.arrival >= self.counted_from).then_some(sent));
                return Some(packet);
            }
            self.count_drop(slot, &packet);
            self.early_drops.push(packet);
        }
        None
    }

    /// Returns whether the subscriber has more packets.
    #[inline(always)]
    fn count_out(&mut self, slot: Slot, now: Nanos) -> bool {
        let leaf = &mut self.leaves[slot as usize];
        (leaf.waiting, self.free_buffers) = (leaf.waiting - 1, self.free_buffers + 1);
        if leaf.waiting == 0
            && !leaf.rest(&mut self.pools, now)
            && !std::mem::replace(&mut self.is_lingering[slot as usize], true)
        {
            self.lingering.push_back(slot);
        }
        leaf.waiting > 0
    }

    /// Looks at one subscriber that lingers, and takes its scheduler back if the time has come.
    #[inline]
    fn reclaim(&mut self, now: Nanos) {
        if let Some(slot) = self.lingering.pop_front() {
            let leaf = &mut self.leaves[slot as usize];
            self.is_lingering[slot as usize] =
                leaf.waiting == 0 && !leaf.rest(&mut self.pools, now);
            if self.is_lingering[slot as usize] {
                self.lingering.push_back(slot);
            }
        }
    }

    /// The earliest time at which a packet that waits may be sent.
    pub fn next_due(&self) -> Nanos {
        let is_due = self.shaper.has_ready() || !self.passing.is_empty();
        if is_due { Nanos::ZERO } else { self.shaper.next_waking().unwrap_or(Nanos::MAX) }
    }
}
