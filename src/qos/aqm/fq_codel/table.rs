//! The flow queues of all of a port's leaves and classes, in one hash table. A queue takes an entry
//! only while it is in use, so a subscriber may have a thousand and pay for three.

use bytemuck::Zeroable;

use crate::qos::aqm::codel::Codel;
use crate::qos::store::List;
use crate::random::scaled;
use crate::ring::{Region, Table};
use crate::units::Nanos;

/// In place of a flow's index.
pub const NONE: u32 = 0;
/// A new flow looks this far for an entry whose CoDel has nothing to remember.
const CHOOSY_PROBES: usize = 4;

/// One of the queues that flows are hashed to. It is a cache line.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
pub struct Flow {
    /// 0 if the entry was never used.
    key: u64,
    pub codel: Codel,
    /// How many keys belong here or before, and were put further on.
    passed: u32,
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

/// Open addressing with linear probing, so that finding a flow reads only the flow's own line.
pub struct FlowTable {
    flows: Table<Flow>,
    /// The flows that are in a list and have no packet.
    pub lingering: usize,
}

impl FlowTable {
    /// For a port at which so many `packets` may wait.
    pub fn new(packets: usize) -> Self {
        Self { flows: Table::new(1 + 2 * packets), lingering: 0 }
    }

    /// The packets for which a port of this `capacity` makes its table. A reload may raise its
    /// limits, and a small table would soon forget what CoDel knew of a flow that pauses.
    pub fn room_for(capacity: usize) -> usize {
        (capacity + capacity / 4).max(16_384)
    }

    pub fn memory(capacity: usize) -> usize {
        2 * Self::room_for(capacity) * size_of::<Flow>()
    }

    pub fn region(&self) -> Region {
        Region::of(&self.flows)
    }

    /// Whether one more empty flow may stay in its list. A quarter of the table is always free.
    #[inline(always)]
    pub fn may_linger(&self) -> bool {
        self.lingering < self.flows.len() / 4
    }

    /// Where the flow of `key` most likely is.
    #[inline(always)]
    pub fn home(&self, key: u64) -> u32 {
        1 + scaled(key.wrapping_mul(0x9e37_79b9_7f4a_7c15), self.flows.len() as u64 - 1) as u32
    }

    #[inline(always)]
    fn after(&self, index: u32) -> u32 {
        if index as usize + 1 == self.flows.len() { 1 } else { index + 1 }
    }

    #[inline(always)]
    pub fn prefetch(&self, index: u32) {
        self.flows.prefetch(index as usize);
    }

    /// The flow of `key`, which is made if there is none.
    #[inline(always)]
    pub fn find(&mut self, key: u64, now: Nanos) -> u32 {
        let home = self.home(key);
        if self[home].key == key { home } else { self.probe(key, home, now) }
    }

    #[inline(never)]
    fn probe(&mut self, key: u64, home: u32, now: Nanos) -> u32 {
        let mut index = home;
        while self[index].passed > 0 && self.after(index) != home {
            index = self.after(index);
            if self[index].key == key {
                return index;
            }
        }
        let (mut index, mut probes) = (home, 0);
        while self[index].next != NONE || probes < CHOOSY_PROBES && self[index].codel.remembers(now)
        {
            self[index].passed += 1;
            (index, probes) = (self.after(index), probes + 1);
        }
        let mut on_the_way = if self[index].key == 0 { index } else { self.home(self[index].key) };
        while on_the_way != index {
            self[on_the_way].passed -= 1;
            on_the_way = self.after(on_the_way);
        }
        self[index] = Flow { key, passed: self[index].passed, ..Flow::zeroed() };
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
    }

    /// Takes a flow out of its list, which may be the one that begins with `first`.
    #[inline(always)]
    pub fn unlink(&mut self, first: &mut u32, index: u32) {
        let Flow { next, previous, .. } = self[index];
        (self[previous].next, self[next].previous) = (next, previous);
        self[index].next = NONE;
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
            let key = 1 + random.below(1000);
            let index = table.find(key, Nanos::ZERO);
            match listed.iter().find(|own| own.0 == key || own.1 == index) {
                Some(&own) => assert_eq!(own, (key, index)),
                None => {
                    table.link(&mut first, index);
                    listed.push((key, index));
                }
            }
            if listed.len() == 150 {
                table.unlink(&mut first, listed.remove(random.below(150) as usize).1);
            }
        }
        let circle = std::iter::successors(Some(first), |&index| Some(table[index].next));
        assert!(circle.take(listed.len() + 1).eq(listed.iter().map(|own| own.1).chain([first])));
    }
}
