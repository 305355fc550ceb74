//! The queueing engine. The port owns the packets, and a policy only chooses among them.
//!
//! Packets wait in one `store`, in the class queues of `leaves`. A port with subscribers has a leaf
//! for each, and a tree that says whose turn it is. Any other has one leaf, whose turn it always is.
//! `lone` and `subscribers` take bursts in and out of either, and `service` each of their packets.

mod bypass;
mod foresight;
mod leaves;
mod lone;
mod service;
mod singly;
mod subscribers;
mod tables;

use bypass::Bypass;
pub use bypass::MOST_PASSING;
use foresight::Turns;
use leaves::Leaves;
pub use tables::{Shape, TableMap, Tables};

use super::plan::Plans;
use super::renumbering::Renumbering;
use super::store::Store;
use super::tree::{ROOT, Sent, Tree, slot_of};
use super::{BufferEvents, Departures, Framing, LONGEST_BURST, LinkClock, Offer, Packet};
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
    /// The latest time that the owner has told of. What is offered may have arrived long before.
    pub now: Nanos,
}

impl<H> Engine<H> {
    pub fn new(store: Store<H>, tables: Tables, plans: Plans, tree: Option<Box<Tree>>) -> Self {
        Self {
            leaves: Leaves::new(store, tables, plans),
            tree,
            turns: Turns::default(),
            bypass: Bypass::new(),
            passing: Vec::with_capacity(MOST_PASSING),
            dropped: Vec::with_capacity(2 * LONGEST_BURST),
            has_marked: false,
            now: Nanos::ZERO,
        }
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
        let wire = (clock.credit(arrival.max(self.now)), clock.framing());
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
            for packet in offers.drain(..).map(|offer| offer.arriving_at(arrival)) {
                match leaves.store.len() < leaves.plans.capacity {
                    true => leaves.push_unsorted(ROOT, packet),
                    false => dropped.push(packet),
                }
            }
            return;
        }
        let Leaves { store, tables, plans, .. } = leaves;
        lone::enqueue(tables, &plans.list[0], store, (offers, arrival), dropped);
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
                tree.hog = heir;
                tree.shaper.begin_backlog(heir, now);
            }
        });
        !self.leaves.is_sweeping()
    }

    /// The tables that the last reload replaced. The sweep must have ended.
    pub fn take_previous(&mut self) -> Option<Box<Tables>> {
        self.leaves.previous.take()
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
