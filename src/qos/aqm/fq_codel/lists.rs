//! FQ-CoDel's containers. They are linked by indices, and allocate nothing once made.

/// In place of an index.
const NONE: u32 = u32::MAX;
/// [`Fattest`] divides the queues among this many groups, one for each bit of a word.
const GROUPS: usize = 64;

/// A queue of flows, each of which but the last holds the index of the next.
pub struct FlowList {
    head: u32,
    tail: u32,
}

impl FlowList {
    pub const EMPTY: Self = Self { head: NONE, tail: NONE };

    #[inline(always)]
    pub fn first(&self) -> Option<usize> {
        (self.head != NONE).then_some(self.head as usize)
    }

    /// `link_of` gives the place where a flow keeps its successor.
    #[inline(always)]
    pub fn push<'a>(&mut self, index: usize, link_of: impl FnOnce(usize) -> &'a mut u16) {
        let (index, is_empty) = (index as u32, self.head == NONE);
        *link_of(if is_empty { index } else { self.tail } as usize) = index as u16;
        (self.head, self.tail) = (if is_empty { index } else { self.head }, index);
    }

    /// Removes the first flow, whose successor is `next` if it has one.
    #[inline(always)]
    pub fn pop(&mut self, next: u16) {
        self.head = if self.head == self.tail { NONE } else { next.into() };
    }
}

/// Finds the largest of many queues, looking only through the groups of them that have changed since
/// the last search.
pub struct Fattest {
    /// The logarithm of a group's size.
    group_shift: u32,
    changed: u64,
    /// A binary tree in an array, over the groups. Each node holds the largest queue below it, as its
    /// size above the 16 bits of its index.
    tree: [u64; 2 * GROUPS],
}

impl Fattest {
    pub fn new(queues: usize) -> Self {
        let group_shift = queues.div_ceil(GROUPS).next_power_of_two().trailing_zeros();
        Self { group_shift, changed: 0, tree: [0; _] }
    }

    #[inline(always)]
    pub fn note_change(&mut self, queue: usize) {
        self.changed |= 1 << ((queue >> self.group_shift) % GROUPS);
    }

    #[inline]
    pub fn find<Q>(&mut self, queues: &[Q], size: impl Fn(&Q) -> u64) -> usize {
        while self.changed != 0 {
            let group = self.changed.trailing_zeros() as usize % GROUPS;
            self.changed &= self.changed - 1;
            let first = group << self.group_shift;
            let members = &queues[first..queues.len().min(first + (1 << self.group_shift))];
            let keys = (first as u64..).zip(members).map(|(index, own)| size(own) << 16 | index);
            let (mut best, mut node) = (keys.fold(0, u64::max), GROUPS + group);
            while node > 0 {
                self.tree[node] = best;
                (best, node) = (best.max(self.tree[node ^ 1]), node / 2);
            }
        }
        self.tree[1] as u16 as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Random, Seed};

    #[test]
    fn the_fattest_queue_is_the_one_that_a_scan_finds() {
        let mut random = Random::new(Seed(1));
        for count in [1, 3, 64, 1000, 65_536] {
            let (mut fattest, mut sizes) = (Fattest::new(count), vec![0; count]);
            for _ in 0..200 {
                for _ in 0..=random.below(5) {
                    let queue = random.below(count as u64) as usize;
                    sizes[queue] += 1 + random.below(1500);
                    fattest.note_change(queue);
                }
                let found = fattest.find(&sizes, |&size| size);
                assert_eq!(Some(&sizes[found]), sizes.iter().max());
                sizes[found] = 0;
                fattest.note_change(found);
            }
        }
    }
}
