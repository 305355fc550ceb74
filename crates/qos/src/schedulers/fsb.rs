//! Fractional Service Buffers: Chang and Lee, "Priority Queues with Fractional Service for Tiered
//! Delay QoS".
//!
//! The lowest non-empty buffer is served. Q_i, the packets in buffers 0 to i, never passes K_i.
//! An arrival
//! 1. joins the first buffer i, from its class down, with Q_i < K_i, or is dropped;
//! 2. pushes the tail of each buffer j > i with Q_j > K_j to the head of the next;
//! 3. earns each buffer j > i a fraction eta_j of a credit;
//! 4. lets each buffer with a whole credit promote its head to the buffer above, if there is room.
//!
//! Step 4 also follows each departure, or class 0 at line rate would starve the rest.

mod counters;
mod params;
#[cfg(test)]
mod tests;

use bytemuck::{Pod, Zeroable};
use counters::Counters;
pub use params::Fsb;

use super::{Exit, Rule};
use crate::leaf::Leaf;
use crate::ring::cold_path;
use crate::store::{Place, Placed};
use crate::units::{Nanos, Ratio};
use crate::{ClassSet, Metadata};

/// FSB's rule. Buffer i is the queue of class i.
///
/// A packet's note is twice its number among the arrivals, to tell when it has been overtaken, and
/// one more once it has overflowed. A class's state is the highest note that it has sent.
pub struct Buffers {
    all: ClassSet,
    thresholds: Box<[u32]>,
    nominal_delays: Box<[Nanos]>,
    counters: Counters,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct State {
    /// The buffers with Q >= K.
    full: ClassSet,
    /// The buffers that hold a whole credit.
    owed: ClassSet,
    last_note: u64,
}

impl Buffers {
    fn new(thresholds: &[u32], eta: &[Ratio], nominal_delays: &[Nanos]) -> Self {
        Self {
            all: (0..thresholds.len()).collect(),
            thresholds: thresholds.into(),
            nominal_delays: nominal_delays.into(),
            counters: Counters::new(thresholds.len(), eta),
        }
    }

    /// Step 2. Returns the packet that falls off the end.
    #[inline(always)]
    fn push_out<H>(&self, leaf: &mut Leaf<H>, overfull: ClassSet) -> Option<Place> {
        for j in overfull {
            // Either Q_j > K_j > K_(j-1) >= Q_(j-1), or the buffer above has just pushed into it.
            let place = leaf.pop_back(j);
            let (origin, note) = (leaf.store[place].meta.origin(), leaf.store.note(place));
            leaf.commons.events[origin].overflowed += !*note & 1;
            *note |= 1;
            if j + 1 == self.thresholds.len() {
                return Some(place);
            }
            leaf.push_front(j + 1, place);
        }
        None
    }

    /// Step 4. One promotion never changes whether another may happen, so all are decided at once.
    #[inline(always)]
    fn promote<H>(&self, leaf: &mut Leaf<H>, full: ClassSet, owed: ClassSet) {
        let blocked = owed & leaf.busy() & full.one_lower();
        let (spending, promoting) = (owed.without(blocked), owed.without(blocked) & leaf.busy());
        let full = self.counters.spend(leaf, spending, promoting.one_higher());
        let state = leaf.state::<State>();
        (state.full, state.owed) = (full, blocked);
        for j in promoting {
            let place = leaf.pop_front(j);
            leaf.commons.events[leaf.store[place].meta.origin()].promoted += 1;
            leaf.store.prefetch(leaf.store[place].next);
            leaf.push_back(j - 1, place);
        }
    }

    #[inline(always)]
    fn count_turn<H>(&self, leaf: &mut Leaf<H>, place: Place, now: Nanos) {
        let (note, packet) = (*leaf.store.note(place), &leaf.store[place]);
        let (origin, wait) = (packet.meta.origin(), now.since(packet.arrival));
        if wait > self.nominal_delays[packet.meta.class()] {
            cold_path();
            leaf.commons.events[origin].nominal_delay_passed += !note & 1;
        }
        let highest = leaf.class_state::<u64>(origin);
        let is_overtaken = note < *highest;
        *highest = note.max(*highest);
        leaf.commons.events[origin].reordered += u64::from(is_overtaken);
    }
}

impl Rule for Buffers {
    #[inline(always)]
    fn pick<H>(&self, leaf: &mut Leaf<H>, _: Nanos) -> usize {
        leaf.busy().highest().unwrap_or(0)
    }

    /// Step 1.
    #[inline(always)]
    fn admit<H>(&self, leaf: &mut Leaf<H>, meta: Metadata) -> Option<usize> {
        let full = leaf.state::<State>().full;
        leaf.commons.events[meta.origin()].overflowed += u64::from(full.contains(meta.class()));
        (self.all.without(full) & ClassSet::from_class(meta.class())).highest()
    }

    #[inline(always)]
    fn note_joined<H>(
        &self,
        leaf: &mut Leaf<H>,
        joined: usize,
        Placed { place, meta, .. }: Placed,
    ) {
        let has_overflowed = joined != meta.class();
        let state = leaf.state::<State>();
        state.last_note += 2;
        *leaf.store.note(place) = state.last_note + u64::from(has_overflowed);
    }

    /// Steps 2 to 4.
    #[inline(always)]
    fn rebalance<H>(&self, leaf: &mut Leaf<H>, joined: usize) -> Option<Place> {
        let State { full: were_full, owed, .. } = *leaf.state();
        // What a full buffer gains from above, it loses at its tail.
        let gaining = (self.all & ClassSet::from_class(joined)).without(were_full);
        let owed = self.counters.join(leaf, gaining, self.all.below(joined).without(owed));
        let full = self.counters.full(leaf);
        let dropped = self.push_out(leaf, were_full.below(joined));
        self.promote(leaf, full, owed);
        dropped
    }

    #[inline(always)]
    fn charge<H>(&self, leaf: &mut Leaf<H>, served: usize, place: Place, exit: Exit) {
        let full = self.counters.leave(leaf, self.all & ClassSet::from_class(served));
        let state = leaf.state::<State>();
        state.full = full;
        let owed = state.owed;
        if !owed.is_empty() {
            self.promote(leaf, full, owed);
        }
        if let Exit::Sent(now) | Exit::Dropped(now) = exit {
            self.count_turn(leaf, place, now);
        }
    }

    fn start<H>(&self, leaf: &mut Leaf<H>) {
        self.counters.clear_credit(leaf);
    }

    fn refit<H>(&self, leaf: &mut Leaf<H>) {
        let (full, owed) = self.counters.recount(leaf, &self.thresholds);
        let state = leaf.state::<State>();
        (state.full, state.owed) = (full, owed);
    }
}
