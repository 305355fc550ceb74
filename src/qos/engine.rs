//! The queueing engine. The port owns the packets, and a policy only chooses among them.
//!
//! Packets wait in one `store`, in the class queues of `leaves`. A port with subscribers has a leaf
//! for each, and a tree that says whose turn it is. Any other has one leaf, whose turn it always is.
//! This file takes bursts in and out, and `service` each of their packets.

mod bypass;
mod foresight;
mod leaves;
mod lone;
mod service;
mod tables;

use bypass::Bypass;
use foresight::{Arrivals, Turns};
use leaves::{Leaves, serve};
pub use tables::{Shape, TableMap, Tables};

use super::plan::Plans;
use super::renumbering::Renumbering;
use super::schedulers::{Rule, with_rule};
use super::store::Store;
use super::tree::{ROOT, Sent, Slot, Tree, slot_of};
use super::{
    BufferEvents, Departures, Framing, LONGEST_BURST, Link, LinkClock, Offer, Packet, Policy,
    Scheduler,
};
use crate::random::Seed;
use crate::ring::drain_each;
use crate::settings::Result;
use crate::units::Nanos;

/// The queues of one port.
pub struct Engine<H> {
    leaves: Leaves<H>,
    pub tree: Option<Box<Tree>>,
    turns: Turns,
    bypass: Bypass<H>,
    /// Whose each packet in `bypass` is, at a port with a tree.
    passing: Vec<Sent>,
    /// What has been dropped since the owner last emptied it. One call adds no more than a burst.
    pub dropped: Vec<Packet<H>>,
    /// Set at the first mark of congestion, so that until then nobody looks for one.
    pub has_marked: bool,
}

impl<H> Engine<H> {
    pub fn new(store: Store<H>, tables: Tables, plans: Plans, tree: Option<Box<Tree>>) -> Self {
        Self {
            leaves: Leaves::new(store, tables, plans),
            tree,
            turns: Turns::default(),
            bypass: Bypass::new(),
            passing: Vec::with_capacity(bypass::MOST_PASSING),
            dropped: Vec::with_capacity(2 * LONGEST_BURST),
            has_marked: false,
        }
    }

    /// One leaf under `policy`, which can be driven as a [`Scheduler`].
    pub fn lone(policy: &Policy, link: &Link, classes: usize, seed: Seed) -> Result<Self> {
        let plans = Plans::lone((policy, &Default::default()), link, classes, seed)?;
        let tables = Tables::new(Shape { leaves: 1, classes, packets: 0 }, seed);
        Ok(Self::new(Store::new(plans.capacity + 1), tables, plans, None))
    }

    #[inline(always)]
    pub fn waiting(&self) -> usize {
        self.leaves.store.len() + self.bypass.len()
    }

    /// The earliest time at which a packet that waits may be sent, or a little before.
    #[inline(always)]
    pub fn next_due(&self) -> Nanos {
        let tree = self.tree.as_ref().filter(|_| self.bypass.len() == 0);
        tree.map_or(Nanos::ZERO, |tree| tree.shaper.next_due())
    }

    /// Drops an arrival that its meter refuses, or that the port has no place for.
    #[inline]
    pub fn refuse(&mut self, offer: Offer<H>, arrival: Nanos) {
        if let Some(tree) = &self.tree {
            let slot = self.leaves.open(slot_of(offer.flow));
            tree.count_offer(slot, arrival);
            tree.count_drop(slot, arrival);
        }
        self.dropped.push(offer.arriving_at(arrival));
    }

    /// Takes in a burst that came at `arrival`. Each packet may cause one to be dropped.
    #[inline(always)]
    pub fn enqueue_burst(&mut self, offers: &mut Vec<Offer<H>>, arrival: Nanos, clock: &LinkClock) {
        // The plans' limits keep within this, but for what waits from before a reload.
        let room = self.leaves.store.room().min(self.leaves.tables.shape.packets);
        while offers.len() > room.saturating_sub(self.leaves.store.len())
            && let Some(offer) = offers.pop()
        {
            self.refuse(offer, arrival);
        }
        let wire = (clock.credit(arrival), clock.framing());
        match self.tree {
            None => self.enqueue_at_port(offers, arrival, wire),
            Some(_) => self.enqueue_for_subscribers(offers, arrival, wire),
        }
    }

    #[inline(always)]
    fn enqueue_at_port(
        &mut self,
        offers: &mut Vec<Offer<H>>,
        arrival: Nanos,
        (credit, framing): (u64, Framing),
    ) {
        let Self { leaves, bypass, dropped, .. } = self;
        leaves.open(ROOT);
        if leaves.store.len() == 0 && credit > 0 {
            let bytes = offers.iter().map(|offer| framing.wire_bytes(offer.meta.bytes())).sum();
            if bypass.has_room(offers.len(), bytes, credit) && leaves.is_at_rest(ROOT, arrival) {
                return bypass.push_all(offers, arrival, bytes);
            }
        }
        if !leaves.head(ROOT).unsorted.is_empty() {
            let packets = offers.drain(..).map(|offer| offer.arriving_at(arrival));
            return packets.for_each(|packet| leaves.push_unsorted(ROOT, packet));
        }
        let Leaves { store, tables, plans, .. } = leaves;
        lone::enqueue(tables, &plans.list[0], store, (offers, arrival), dropped);
    }

    #[inline(never)]
    fn enqueue_for_subscribers(
        &mut self,
        offers: &mut Vec<Offer<H>>,
        arrival: Nanos,
        (credit, framing): (u64, Framing),
    ) {
        let Self { leaves, tree: Some(tree), bypass, passing, dropped, .. } = self else { return };
        let mut arrivals = Arrivals::begin(leaves, tree, offers);
        drain_each(
            offers,
            #[inline(always)]
            |_, offer, later| {
                arrivals.advance(leaves, tree, later);
                let slot = leaves.open(slot_of(offer.flow));
                let (head, bytes) = (leaves.head(slot), offer.meta.bytes());
                let waiting = head.backlog.packets as usize;
                let free = leaves.plans.capacity.saturating_sub(leaves.store.len() + bypass.len());
                tree.count_offer(slot, arrival);
                if waiting == 0 && free > 0 {
                    let own = leaves.plan(slot).framing;
                    let sizes = [own.wire_bytes(bytes), framing.wire_bytes(bytes)];
                    if bypass.has_room(1, sizes[1], credit)
                        && leaves.is_at_rest(slot, arrival)
                        && tree.shaper.try_pass(slot, sizes, arrival)
                    {
                        passing.push(Sent { slot, bytes, sizes });
                        return bypass.push(offer, arrival, sizes[1]);
                    }
                }
                if let Some((loser, packet)) =
                    enqueue_sharing(leaves, tree, slot, offer, arrival, free)
                {
                    tree.count_drop(loser, packet.arrival);
                    dropped.push(packet);
                }
                if waiting == 0 && leaves.head(slot).backlog.packets > 0 {
                    tree.shaper.begin_backlog(slot, arrival);
                }
            },
        );
    }

    /// Adds to `out` up to `most` packets that are due by `now`, each chosen as of its own start, and
    /// charges `clock` for them. It stops early once a burst has been dropped.
    #[inline(always)]
    pub fn dequeue_burst(
        &mut self,
        now: Nanos,
        clock: &mut LinkClock,
        mut most: usize,
        out: &mut Departures<H>,
    ) {
        if self.leaves.is_sweeping() {
            self.sweep(now);
        }
        if self.bypass.len() > 0 {
            let count = self.bypass.release(now, clock, most, out);
            if let Some(tree) = &self.tree {
                self.passing.drain(..count).for_each(|sent| tree.count_sent(sent));
            }
            most -= count;
        }
        if self.leaves.store.len() == 0 {
            return;
        }
        let earlier = out.records.len();
        if self.tree.is_some() {
            self.dequeue_from_subscribers(now, clock, most, out);
        } else {
            self.leaves.open(ROOT);
            let Leaves { store, tables, plans, .. } = &mut self.leaves;
            let to = (&mut *out, &mut self.dropped);
            lone::dequeue(tables, &plans.list[0], store, (now, clock, most), to);
        }
        if !self.has_marked && self.leaves.plans.has_aqm {
            self.has_marked = out.records[earlier..].iter().any(|own| own.meta.is_marked());
        }
    }

    #[inline(never)]
    fn dequeue_from_subscribers(
        &mut self,
        now: Nanos,
        clock: &mut LinkClock,
        most: usize,
        out: &mut Departures<H>,
    ) {
        let Self { leaves, tree: Some(tree), turns, dropped, .. } = self else { return };
        let mut wire = clock.clone();
        out.fill(
            most,
            #[inline(always)]
            || loop {
                let start = wire.next_start(now).filter(|_| dropped.len() < LONGEST_BURST)?;
                let slot = tree.shaper.begin_turn(start)?;
                turns.advance(leaves, tree);
                leaves.open(slot);
                let sent = serve!(leaves, slot, |service, rule| loop {
                    let is_over = service.leaf.busy().is_empty() || dropped.len() == LONGEST_BURST;
                    match if is_over { None } else { service.dequeue::<false>(rule, start) } {
                        Some(packet) if packet.meta.is_dropped_early() => {
                            tree.count_drop(slot, packet.arrival);
                            dropped.push(packet);
                        }
                        sent => break sent,
                    }
                });
                let has_more = leaves.head(slot).backlog.packets > 0;
                let Some(packet) = sent else {
                    tree.shaper.finish_turn(slot, [0; 2], has_more, (wire.free_at(), start));
                    continue;
                };
                let bytes = packet.bytes();
                let sizes =
                    [leaves.plan(slot).framing, wire.framing()].map(|own| own.wire_bytes(bytes));
                tree.shaper.finish_turn(slot, sizes, has_more, (wire.free_at(), start));
                tree.count_served(Sent { slot, bytes, sizes }, packet.arrival, start);
                wire.transmit_wire_bytes(sizes[1]);
                return Some((packet, start));
            },
        );
        tree.count_buckets();
        *clock = wire;
        if self.next_due() > now {
            // All that waits is held back by some `max`, so the wire is idle and saves up nothing.
            clock.advance(now, true);
        }
    }

    /// Fills `out` with packets that are to be discarded, whatever the rates and the AQMs would say.
    #[cold]
    pub fn discard(&mut self, now: Nanos, framing: Framing, out: &mut Departures<H>) {
        self.sweep(now);
        let Self { leaves, tree, bypass, passing, .. } = self;
        let count = bypass.len().min(out.room());
        out.take_from(&mut bypass.packets, count);
        bypass.recount(framing);
        if let Some(tree) = tree {
            passing.drain(..count).for_each(|sent| tree.count_drop(sent.slot, now));
        }
        out.fill(out.room(), || {
            let slot = (leaves.store.len() > 0).then(|| leaves.find_busy())??;
            let packet = leaves.evict(slot)?;
            if let Some(tree) = tree {
                tree.count_drop(slot, packet.arrival);
                if leaves.head(slot).backlog.packets == 0 {
                    tree.shaper.end_backlog(slot);
                }
            }
            Some((packet, now))
        });
    }

    /// Swaps in the plans of a reload, with any new tables, and begins the sweep.
    pub fn revise(
        &mut self,
        plans: &mut Plans,
        tables: Option<Box<Tables>>,
        renumbering: &mut Box<Renumbering>,
        framing: Framing,
    ) {
        // Packets that wait may have been marked as they came.
        self.has_marked |= self.leaves.plans.has_aqm;
        if tables.is_some() {
            let records = self.bypass.packets.records.iter_mut();
            records.for_each(|record| record.meta = renumbering.apply(record.meta));
        }
        std::mem::swap(&mut self.leaves.renumbering, renumbering);
        self.leaves.revise(plans, tables);
        self.bypass.recount(framing);
    }

    /// Gives the port a tree or takes it away, right after a [revision](Self::revise) to match.
    pub fn swap_tree(&mut self, tree: &mut Option<Box<Tree>>, framing: Framing, now: Nanos) {
        std::mem::swap(&mut self.tree, tree);
        self.passing.clear();
        let Some(tree) = &self.tree else { return };
        let slot = self.leaves.plans.default_leaf;
        for bytes in self.bypass.packets.records.iter().map(|record| record.meta.bytes()) {
            let sizes = [framing.wire_bytes(bytes); 2];
            tree.count_offer(slot, now);
            self.passing.push(Sent { slot, bytes, sizes });
        }
    }

    /// Takes a step in bringing every leaf up to date with the last reload. Returns whether all are.
    #[cold]
    pub fn sweep(&mut self, now: Nanos) -> bool {
        self.leaves.sweep(|heir, packets| {
            if let Some(tree) = &mut self.tree {
                tree.count_offers(heir, packets.into());
                tree.shaper.begin_backlog(heir, now);
            }
        });
        !self.leaves.is_sweeping()
    }

    /// The tables that the last reload replaced. The sweep must have ended.
    pub fn take_previous(&mut self) -> Option<Box<Tables>> {
        self.leaves.previous.take()
    }

    /// The packets in each class's plain list, for a lone leaf.
    #[cfg(test)]
    pub fn contents(&self) -> Vec<Vec<&H>> {
        let Leaves { store, tables, .. } = &self.leaves;
        let handles = |list| store.iter(list).flat_map(|place| &store[place].handle).collect();
        tables.queues.iter().map(|queue| handles(queue.packets)).collect()
    }

    pub fn plans(&self) -> &Plans {
        &self.leaves.plans
    }

    pub fn renumbering(&mut self) -> &mut Renumbering {
        &mut self.leaves.renumbering
    }

    /// What happened to `class` since the last call, if the port's scheduler counts such things.
    pub fn take_events(&mut self, class: usize) -> Option<BufferEvents> {
        let events = std::mem::take(&mut self.leaves.tables.commons.events[class]);
        (self.tree.is_none() && self.leaves.plans.list[0].counts_events).then_some(events)
    }
}

/// Queues a subscriber's arrival in buffers of which so many are `free`. Returns the packet that is
/// dropped, if any, and whose it was.
///
/// Nobody may come to hold more than is still free: Choudhury and Hahne's dynamic threshold. Past it
/// the arrival is let in all the same, and a packet is evicted, so that a flood loses and not the
/// call beside it. No leaf loses its only packet.
#[inline(always)]
fn enqueue_sharing<H>(
    leaves: &mut Leaves<H>,
    tree: &mut Tree,
    slot: Slot,
    offer: Offer<H>,
    arrival: Nanos,
    free: usize,
) -> Option<(Slot, Packet<H>)> {
    let (flow, packet) = (offer.flow, offer.arriving_at(arrival));
    let (waiting, most) =
        (leaves.head(slot).backlog.packets, leaves.head(tree.hog).backlog.packets);
    tree.hog = if waiting > most { slot } else { tree.hog };
    let loser =
        (waiting as usize >= free).then_some(if most > 2 * waiting + 1 { tree.hog } else { slot });
    if loser == Some(slot) && waiting == 0 {
        return Some((slot, packet));
    }
    if leaves.head(slot).unsorted.is_empty() {
        let lost =
            serve!(leaves, slot, |service, rule| service.enqueue::<false>(rule, packet, flow));
        if let Some(lost) = lost {
            return Some((slot, lost));
        }
    } else {
        leaves.push_unsorted(slot, packet);
    }
    let loser = leaves.open(loser?);
    Some((loser, leaves.evict(loser)?))
}

/// A lone leaf can be driven a packet at a time, as tests and benchmarks do.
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
