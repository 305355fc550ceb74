//! A leaf: the class queues among which one policy chooses. A port has one for each subscriber, or
//! without subscribers just one.

use bytemuck::{Pod, Zeroable};

use super::store::{List, NOWHERE, Place, Store};
use super::{BufferEvents, ClassSet, MAX_CLASSES};
use crate::random::BufferedRandom;
use crate::units::Nanos;

/// What waits in a leaf.
#[derive(Clone, Copy, Default, Zeroable)]
pub struct Backlog {
    /// The queues that have a packet.
    pub busy: ClassSet,
    pub packets: u32,
}

/// A class's flow queues under FQ-CoDel, as indices into the port's table of flows. 0 is none.
#[derive(Clone, Copy, Default, Zeroable)]
pub struct FlowLists {
    /// The first of each of RFC 8290's two lists.
    pub new: u32,
    pub old: u32,
    /// How many have a packet.
    pub busy: u32,
    /// The one with the most bytes, of those that were seen lately.
    pub fattest: u32,
    pub fattest_bytes: u32,
    /// Of all together.
    pub bytes: u64,
}

/// One class's packets in one leaf. It is a cache line.
#[derive(Clone, Copy, Default, Zeroable)]
#[repr(C, align(64))]
pub struct ClassQueue {
    /// All of them, unless an AQM has put some in `low_latency` or `flows`.
    pub packets: List,
    pub length: u32,
    /// Kept only where a `cross` threshold reads it.
    pub committed: u32,
    /// DualPI2's L4S queue.
    pub low_latency: List,
    /// What is in `flows`, in order of arrival. It is kept only for a rule that goes by age.
    pub by_age: List,
    pub flows: FlowLists,
}

/// A cache line of a scheduler's state.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Line([u8; 64]);

/// A leaf's state: a line for the leaf, one for each class, and then one for each eight classes at least.
pub struct Lines<'a> {
    /// Those of all leaves, so that a rule that has no state pays nothing to find its own.
    pub all: &'a mut [Line],
    pub first: usize,
}

impl Lines<'_> {
    #[inline(always)]
    pub fn holding<T: Pod>(&mut self, line: usize) -> &mut T {
        const { assert!(size_of::<T>() <= size_of::<Line>()) };
        &mut bytemuck::cast_slice_mut(&mut self.all[self.first + line].0[..size_of::<T>()])[0]
    }
}

/// What the schedulers of all of a port's leaves have in common.
pub struct Commons {
    pub draws: BufferedRandom,
    /// By the class that a packet arrived in.
    pub events: [BufferEvents; MAX_CLASSES],
}

/// One leaf, as its scheduler sees it.
pub struct Leaf<'a, H> {
    pub backlog: &'a mut Backlog,
    pub queues: &'a mut [ClassQueue],
    pub lines: Lines<'a>,
    pub store: &'a mut Store<H>,
    pub commons: &'a mut Commons,
    /// The classes whose AQM sends packets out of their order of arrival.
    pub reordered: ClassSet,
}

/// How many [`Lines`] a leaf has.
#[inline(always)]
pub fn lines_for(classes: usize) -> usize {
    2 + classes + classes / 8
}

impl<H> Leaf<'_, H> {
    /// The classes that have a packet waiting.
    #[inline(always)]
    pub fn busy(&self) -> ClassSet {
        self.backlog.busy
    }

    #[inline(always)]
    pub fn length(&self, class: usize) -> u32 {
        self.queues[class].length
    }

    /// The scheduler's state in this leaf. It begins as zeros.
    #[inline(always)]
    pub fn state<T: Pod>(&mut self) -> &mut T {
        self.lines.holding(0)
    }

    /// The same, for one class.
    #[inline(always)]
    pub fn class_state<T: Pod>(&mut self, class: usize) -> &mut T {
        self.lines.holding(1 + class)
    }

    /// The packet that a busy class will give up next; `None` if its AQM has yet to choose.
    #[inline(always)]
    pub fn next_of(&self, class: usize) -> Option<Place> {
        let ClassQueue { packets, low_latency, flows, .. } = &self.queues[class];
        if !self.reordered.contains(class) {
            return Some(packets.first);
        }
        let is_known = flows.busy == 0 && (packets.is_empty() || low_latency.is_empty());
        is_known.then_some(packets.first.max(low_latency.first))
    }

    /// When the oldest packet of a busy class arrived. Only a rule that
    /// [goes by age](super::schedulers::Rule::GOES_BY_AGE) may ask.
    #[inline(always)]
    pub fn oldest(&self, class: usize) -> Nanos {
        let ClassQueue { packets, low_latency, by_age, .. } = &self.queues[class];
        if !self.reordered.contains(class) {
            return self.store[packets.first].arrival;
        }
        let arrival = |list: &List| match list.first {
            NOWHERE => Nanos::MAX,
            first => self.store[first].arrival,
        };
        arrival(packets).min(arrival(low_latency)).min(arrival(by_age))
    }

    /// Counts a packet that has been put in one of a class's lists.
    #[inline(always)]
    pub fn count_in(&mut self, class: usize) {
        self.queues[class].length += 1;
        self.backlog.busy.insert(class);
    }

    #[inline(always)]
    pub fn count_out(&mut self, class: usize) {
        let length = &mut self.queues[class].length;
        *length -= 1;
        self.backlog.busy.remove_if(class, *length == 0);
    }

    #[inline(always)]
    pub fn push_back(&mut self, class: usize, place: Place) {
        self.store.push_back(&mut self.queues[class].packets, place);
        self.count_in(class);
    }

    #[inline(always)]
    pub fn push_front(&mut self, class: usize, place: Place) {
        self.store.push_front(&mut self.queues[class].packets, place);
        self.count_in(class);
    }

    #[inline(always)]
    pub fn pop_front(&mut self, class: usize) -> Place {
        let place = self.store.pop_front(&mut self.queues[class].packets);
        self.count_out(class);
        place
    }

    #[inline(always)]
    pub fn pop_back(&mut self, class: usize) -> Place {
        let place = self.store.pop_back(&mut self.queues[class].packets);
        self.count_out(class);
        place
    }
}
