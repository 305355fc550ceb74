//! Many queues in one block of memory. They are linked by indices, and allocate nothing once made.

use crate::ring::prefetch;

/// In place of an index.
const NONE: u32 = u32::MAX;

/// A queue of items that are kept in a [`Slab`]. They form a circle, so that the last leads to the first.
#[derive(Clone, Copy)]
pub struct PacketList {
    last: u32,
}

impl PacketList {
    pub const EMPTY: Self = Self { last: NONE };

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.last == NONE
    }
}

struct Slot<T> {
    item: Option<T>,
    next: u32,
}

/// The memory that many queues share. A slot that was just freed is used first, while it is in the cache.
pub struct Slab<T> {
    slots: Box<[Slot<T>]>,
    free: u32,
}

impl<T> Slab<T> {
    pub fn new(room: usize) -> Self {
        Self { slots: (1..=room as u32).map(|next| Slot { item: None, next }).collect(), free: 0 }
    }

    #[inline(always)]
    pub fn room(&self) -> usize {
        self.slots.len()
    }

    pub fn memory(room: usize) -> usize {
        room * size_of::<Slot<T>>()
    }

    /// Starts fetching the last item of `list`, which a push or a pop reads first.
    #[inline(always)]
    pub fn prefetch_last(&self, list: PacketList) {
        prefetch(self.slots.as_ptr().wrapping_add(if list.is_empty() {
            0
        } else {
            list.last as usize
        }));
    }

    /// The same for the first item, once the last has had time to come.
    #[inline(always)]
    pub fn prefetch_first(&self, list: PacketList) {
        self.slots
            .get(list.last as usize)
            .inspect(|last| prefetch(self.slots.as_ptr().wrapping_add(last.next as usize)));
    }

    /// There must be room.
    #[inline(always)]
    pub fn push(&mut self, list: &mut PacketList, item: T) {
        let index = self.free;
        let Some(slot) = self.slots.get_mut(index as usize) else { return };
        self.free = std::mem::replace(slot, Slot { item: Some(item), next: index }).next;
        // An only item follows itself, which takes no branch.
        let last = if list.is_empty() { index } else { list.last };
        self.slots[index as usize].next =
            std::mem::replace(&mut self.slots[last as usize].next, index);
        list.last = index;
    }

    #[inline(always)]
    pub fn pop(&mut self, list: &mut PacketList) -> Option<T> {
        let first = self.slots.get(list.last as usize)?.next;
        self.slots[list.last as usize].next = self.slots[first as usize].next;
        list.last = if first == list.last { NONE } else { list.last };
        let slot = &mut self.slots[first as usize];
        slot.next = std::mem::replace(&mut self.free, first);
        slot.item.take()
    }
}
