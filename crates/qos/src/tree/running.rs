//! A tree as its lcore has it: the shaper and the counters, and the edits that change them.

use std::sync::Arc;

use super::counters::{Counters, Sent, add};
use super::heap::Heap;
use super::shaper::Shaper;
use super::spec::Share;
use super::{ROOT, Slot};
use crate::LONGEST_BURST;
use crate::units::Nanos;

const EDITS_A_TURN: usize = 128;

/// Where a member stands in the tree, and what it gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Setting {
    pub(super) parent: Slot,
    pub(super) share: Share,
    /// What its longest frame takes on the wire.
    pub(super) frame_bytes: u64,
    pub(super) catch_up: Nanos,
}

/// One change to a [`Tree`]. It brings all the memory that it needs, and takes back whatever it
/// replaces, so that an lcore can make it.
///
/// None removes a member. One that has left the configuration gets no more packets, sends those that
/// it has, and stays until its slot is given to another.
pub enum Edit {
    /// Gives a node room for so many children.
    Room(Slot, usize, Box<[Heap; 3]>),
    /// Adds, changes or moves a member.
    Set(Slot, Setting),
}

/// Divides `edits` among an lcore's turns, each of some tens of microseconds.
pub fn in_turns(edits: Vec<Edit>) -> impl Iterator<Item = Vec<Edit>> {
    let mut edits = edits.into_iter().peekable();
    std::iter::from_fn(move || {
        let (mut turn, mut cost) = (Vec::new(), 0);
        while let Some(edit) = edits.next_if(|_| cost < EDITS_A_TURN) {
            // A node's children are copied to their new room, a few hundred in the time of one edit.
            cost += 1 + if let Edit::Room(_, children, _) = edit { children / 256 } else { 0 };
            turn.push(edit);
        }
        Some(turn).filter(|turn| !turn.is_empty())
    })
}

/// The rates and the counts of a port's subscribers. Their packets are the engine's.
pub struct Tree {
    pub(crate) shaper: Shaper,
    /// The subscriber that has been seen to hold the most packets.
    pub(crate) hog: Slot,
    /// Packets that came before this are not counted.
    pub counted_from: Nanos,
    counters: Arc<Counters>,
    /// The histograms' buckets are counted after their burst, by when they have been fetched.
    uncounted: Vec<usize>,
}

impl Tree {
    /// An empty one, with room for as many slots as `counters` has.
    pub(super) fn new(counters: Arc<Counters>) -> Self {
        let (shaper, uncounted) =
            (Shaper::new(counters.totals.len()), Vec::with_capacity(LONGEST_BURST));
        Self { shaper, hog: ROOT, counted_from: Nanos::ZERO, counters, uncounted }
    }

    #[cold]
    pub fn apply(&mut self, edits: &mut [Edit], now: Nanos) {
        for edit in edits {
            match *edit {
                Edit::Room(slot, _, ref mut heaps) => self.shaper.give_room(slot, heaps),
                Edit::Set(slot, Setting { parent, share, frame_bytes, catch_up }) => {
                    self.shaper.set((slot, parent), share, (frame_bytes, catch_up), now)
                }
            }
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch_counts(&self, slot: Slot) {
        self.counters.totals.prefetch(slot as usize);
    }

    /// See [`Shaper::take_upcoming`]. Their rates and counts are fetched.
    #[inline(always)]
    pub(crate) fn take_upcoming(&mut self) -> &[Slot] {
        let slots = self.shaper.take_upcoming();
        slots.iter().for_each(|&slot| self.counters.totals.prefetch(slot as usize));
        slots
    }

    #[inline(always)]
    pub(crate) fn count_offers(&self, slot: Slot, packets: u64) {
        add(&self.counters.totals[slot as usize].offered, packets);
    }

    #[inline(always)]
    pub(crate) fn count_offer(&self, slot: Slot, arrival: Nanos) {
        self.count_offers(slot, (arrival >= self.counted_from).into());
    }

    #[inline(always)]
    pub(crate) fn count_drop(&self, slot: Slot, arrival: Nanos) {
        add(&self.counters.totals[slot as usize].dropped, (arrival >= self.counted_from).into());
    }

    #[inline(always)]
    pub(crate) fn count_sent(&self, sent: Sent) {
        self.counters.count_sent(sent);
    }

    /// For a packet that has waited. [`count_buckets`](Self::count_buckets) must follow within a burst.
    #[inline(always)]
    pub(crate) fn count_served(&mut self, sent: Sent, arrival: Nanos, start: Nanos) {
        if arrival >= self.counted_from {
            self.uncounted.push(self.counters.count_delay(sent.slot, start.since(arrival)));
            self.counters.count_sent(sent);
        }
    }

    #[inline]
    pub(crate) fn count_buckets(&mut self) {
        self.uncounted.drain(..).for_each(|place| self.counters.count_in(place));
    }
}
