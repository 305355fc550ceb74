//! The flow queues of all of a port's leaves and classes, in one hash table. A queue takes an entry
//! only while it is in use, so a subscriber may have a thousand and pay for three.

use bytemuck::Zeroable;

use crate::aqm::codel::Codel;
use crate::random::scaled;
use crate::ring::{Region, Table};
use crate::store::List;
use crate::units::Nanos;

/// In place of a flow's index.
pub const NONE: u32 = 0;
/// A new flow looks at this many entries for one whose CoDel has nothing to remember.
const CHOOSY_PROBES: usize = 4;
const MOST_QUEUES: usize = 1 << 16;
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// One of the queues that flows are hashed to. It is a cache line.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
pub struct Flow {
    key: u64,
    pub codel: Codel,
    /// The next flow in its bucket of the hash table.
    chained: u32,
    pub packets: List,
    /// Modulo 4 GiB.
    pub bytes: u32,
    /// The bytes that it may still send in this turn.
    pub credits: i32,
    /// A list of flows is a circle. In none, this is [`NONE`], and another key may take the entry.
    pub next: u32,
    pub previous: u32,
}

const _: () = assert!(size_of::<Flow>() == 64);

/// Flows are numbered as they come, so that those in use lie close together. Spread over a large
/// table, each would be on a page of its own, and cost a walk of the page tables.
pub struct FlowTable {
    /// The first flow in each.
    buckets: Table<u32>,
    flows: Table<Flow>,
    /// The highest index that has been used.
    used: u32,
    /// Picks the entries that are tried for a new flow.
    hand: u64,
    /// The flows that are in a list, and those of them that have no packet.
    listed: usize,
    pub lingering: usize,
}

impl FlowTable {
    /// For a port at which so many `packets` may wait.
    pub fn new(packets: usize) -> Self {
        let (buckets, flows) = Self::lengths(packets);
        let (buckets, flows) = (Table::new(buckets), Table::new(flows));
        Self { buckets, flows, used: 0, hand: 0, listed: 0, lingering: 0 }
    }

    fn lengths(packets: usize) -> (usize, usize) {
        (packets.max(MOST_QUEUES) + MOST_QUEUES, 2 + packets * 3 / 2)
    }

    /// The packets for which a port of this `capacity` makes its table. A reload may raise its
    /// limits, and a small table would soon forget what CoDel knew of a flow that pauses.
    pub fn room_for(capacity: usize) -> usize {
        (capacity + capacity / 4).max(16_384)
    }

    pub fn memory(capacity: usize) -> usize {
        let (buckets, flows) = Self::lengths(Self::room_for(capacity));
        buckets * size_of::<u32>() + flows * size_of::<Flow>()
    }

    pub fn regions(&self) -> [Region; 2] {
        [Region::of(&self.buckets), Region::of(&self.flows)]
    }

    /// Whether one more empty flow may stay in its list. A sixth of the table is always free.
    #[inline(always)]
    pub fn may_linger(&self) -> bool {
        self.lingering < self.flows.len() / 6
    }

    /// A class's queues have buckets next to each other, which then share cache lines.
    #[inline(always)]
    pub fn bucket(&self, key: u64) -> usize {
        let starts = (self.buckets.len() - MOST_QUEUES) as u64;
        scaled((key >> 16).wrapping_mul(GOLDEN), starts) as usize + key as usize % MOST_QUEUES
    }

    #[inline(always)]
    pub fn prefetch_bucket(&self, bucket: usize) {
        self.buckets.prefetch(bucket);
    }

    /// Most likely, the flow of the key that has this `bucket`.
    #[inline(always)]
    pub fn first_in(&self, bucket: usize) -> u32 {
        self.buckets[bucket]
    }

    #[inline(always)]
    pub fn prefetch(&self, index: u32) {
        self.flows.prefetch(index as usize);
    }

    /// The flow of `key`, which is made if there is none.
    #[inline(always)]
    pub fn find(&mut self, key: u64, now: Nanos) -> u32 {
        let bucket = self.bucket(key);
        let mut index = self.buckets[bucket];
        while self[index].key != key {
            if index == NONE {
                return self.insert(key, bucket, now);
            }
            index = self[index].chained;
        }
        index
    }

    #[inline(never)]
    fn insert(&mut self, key: u64, bucket: usize, now: Nanos) -> u32 {
        // An idle flow keeps its entry for as long as that leaves the table small.
        let wanted = (2 * self.listed).clamp(self.flows.len() / 4, self.flows.len() - 2);
        let index = if self.used as usize <= wanted { self.used + 1 } else { self.reclaim(now) };
        self.used = self.used.max(index);
        let chained = std::mem::replace(&mut self.buckets[bucket], index);
        self[index] = Flow { key, chained, ..Flow::zeroed() };
        index
    }

    /// Takes some idle flow out of its bucket, and returns its entry.
    fn reclaim(&mut self, now: Nanos) -> u32 {
        let (mut index, mut probes) = (NONE, 0);
        while index == NONE
            || self[index].next != NONE
            || probes <= CHOOSY_PROBES && self[index].codel.remembers(now)
        {
            self.hand = self.hand.wrapping_add(GOLDEN);
            (index, probes) = (1 + scaled(self.hand, self.used.into()) as u32, probes + 1);
        }
        self.prefetch(1 + scaled(self.hand.wrapping_add(GOLDEN), self.used.into()) as u32);
        let (bucket, after) = (self.bucket(self[index].key), self[index].chained);
        let mut before = self.buckets[bucket];
        if before == index {
            self.buckets[bucket] = after;
            return index;
        }
        while self[before].chained != index {
            before = self[before].chained;
        }
        self[before].chained = after;
        index
    }

    /// Puts a flow last in the list that begins with `first`.
    #[inline(always)]
    pub fn link(&mut self, first: &mut u32, index: u32) {
        // A flow that is alone follows itself, which takes no branch.
        self[index].previous = index;
        *first = if *first == NONE { index } else { *first };
        let last = std::mem::replace(&mut self[*first].previous, index);
        (self[index].previous, self[index].next) = (last, *first);
        self[last].next = index;
        self.listed += 1;
    }

    /// Takes a flow out of its list, which may be the one that begins with `first`.
    #[inline(always)]
    pub fn unlink(&mut self, first: &mut u32, index: u32) {
        let Flow { next, previous, .. } = self[index];
        (self[previous].next, self[next].previous) = (next, previous);
        self[index].next = NONE;
        self.listed -= 1;
        let successor = if next == index { NONE } else { next };
        *first = if *first == index { successor } else { *first };
    }
}

impl std::ops::Index<u32> for FlowTable {
    type Output = Flow;

    #[inline(always)]
    fn index(&self, index: u32) -> &Flow {
        &self.flows[index as usize]
    }
}

impl std::ops::IndexMut<u32> for FlowTable {
    #[inline(always)]
    fn index_mut(&mut self, index: u32) -> &mut Flow {
        &mut self.flows[index as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Random, Seed};

    #[test]
    fn a_flow_in_a_list_is_found_again_however_many_come_and_go() {
        let (mut table, mut random) = (FlowTable::new(100), Random::new(Seed(1)));
        let (mut listed, mut first) = (Vec::<(u64, u32)>::new(), NONE);
        for _ in 0..100_000 {
            // Keys this far apart often share a bucket.
            let key = 1 + ((random.below(1000) * 832_040) << 16);
            let index = table.find(key, Nanos::ZERO);
            match listed.iter().find(|own| own.0 == key || own.1 == index) {
                Some(&own) => assert_eq!(own, (key, index)),
                None => {
                    table.link(&mut first, index);
                    listed.push((key, index));
                }
            }
            if listed.len() == 125 {
                table.unlink(&mut first, listed.remove(random.below(125) as usize).1);
            }
        }
        let circle = std::iter::successors(Some(first), |&index| Some(table[index].next));
        assert!(circle.take(listed.len() + 1).eq(listed.iter().map(|own| own.1).chain([first])));
    }
}
