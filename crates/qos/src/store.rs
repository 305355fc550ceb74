//! All the packets that wait at one port. A queue is a list of places in the store, so it takes
//! memory only for what it holds, and a packet changes queues without being copied.

use bytemuck::Zeroable;

use super::{Metadata, Packet};
use crate::ring::{Region, Table, cold_path, prefetch};
use crate::units::Nanos;

/// Where a packet is in its [`Store`].
pub type Place = u32;
/// Holds no packet. It may be written to, so that linking behind an empty list takes no branch.
pub const NOWHERE: Place = 0;

/// A queue of packets that are kept in a [`Store`].
#[derive(Clone, Copy, Default, Zeroable)]
pub struct List {
    pub first: Place,
    pub last: Place,
}

impl List {
    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.first == NOWHERE
    }
}

/// A packet that waits. Two fit a cache line.
#[repr(C, align(32))]
pub struct Stored<H> {
    pub handle: Option<H>,
    pub arrival: Nanos,
    pub meta: Metadata,
    pub next: Place,
    /// Not kept for the first of a list.
    previous: Place,
}

/// A packet that has been stored, with a copy of what is known of it. Reading that back from a place
/// that was cold would wait for memory.
#[derive(Clone, Copy)]
pub struct Placed {
    pub place: Place,
    pub arrival: Nanos,
    pub meta: Metadata,
}

/// The memory that all of a port's queues share.
pub struct Store<H> {
    packets: Vec<Stored<H>>,
    /// A word for each packet, for the policy's use.
    notes: Table<u64>,
    /// The place that was freed last is used first, while it is in the cache.
    free: Table<Place>,
    free_count: usize,
}

impl<H> Store<H> {
    pub fn new(room: usize) -> Self {
        let mut packets = Vec::with_capacity(room + 1);
        Region::of(packets.spare_capacity_mut()).ask_for_huge_pages();
        let (notes, free) = (Table::new(room + 1), Table::new(room));
        let mut store = Self { packets, notes, free, free_count: 0 };
        store.use_new_place();
        store
    }

    #[inline(always)]
    pub fn room(&self) -> usize {
        self.free.len()
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.packets.len() - 1 - self.free_count
    }

    /// Each has an item for each packet.
    pub fn regions(&mut self) -> [Region; 3] {
        let packets = Region::of(self.packets.spare_capacity_mut());
        [packets, Region::of(&self.notes), Region::of(&self.free)]
    }

    #[cold]
    fn use_new_place(&mut self) -> Place {
        let (arrival, meta) = (Nanos::ZERO, Metadata::BLANK);
        self.packets.push(Stored { handle: None, arrival, meta, next: NOWHERE, previous: NOWHERE });
        self.packets.len() as Place - 1
    }

    /// The packet is then in no list. There must be room.
    #[inline(always)]
    pub fn insert(&mut self, Packet { handle, arrival, meta }: Packet<H>) -> Placed {
        let place = match self.free.get(self.free_count.wrapping_sub(1)) {
            Some(&place) => {
                self.free_count -= 1;
                place
            }
            None => self.use_new_place(),
        };
        let stored = &mut self[place];
        // A free place has no handle to drop.
        std::mem::forget(stored.handle.replace(handle));
        (stored.arrival, stored.meta) = (arrival, meta);
        Placed { place, arrival, meta }
    }

    /// The packet must be in no list. `None` only for [`NOWHERE`].
    #[inline(always)]
    pub fn remove(&mut self, place: Place) -> Option<Packet<H>> {
        let Stored { handle, arrival, meta, .. } = &mut self[place];
        let packet = Packet { handle: handle.take()?, arrival: *arrival, meta: *meta };
        self.free[self.free_count] = place;
        self.free_count += 1;
        Some(packet)
    }

    #[inline(always)]
    pub fn note(&mut self, place: Place) -> &mut u64 {
        &mut self.notes[place as usize]
    }

    #[inline(always)]
    pub fn prefetch(&self, place: Place) {
        prefetch(self.packets.as_ptr().wrapping_add(place as usize));
    }

    #[inline(always)]
    pub fn push_back(&mut self, list: &mut List, place: Place) {
        let List { first, last } = *list;
        let stored = &mut self[place];
        (stored.next, stored.previous) = (NOWHERE, last);
        self[last].next = place;
        *list = List { first: if first == NOWHERE { place } else { first }, last: place };
    }

    #[inline(always)]
    pub fn push_front(&mut self, list: &mut List, place: Place) {
        let List { first, last } = *list;
        self[place].next = first;
        self[first].previous = place;
        *list = List { first: place, last: if first == NOWHERE { place } else { last } };
    }

    /// The list must have a packet.
    #[inline(always)]
    pub fn pop_front(&mut self, list: &mut List) -> Place {
        let List { first, last } = *list;
        let next = self[first].next;
        *list = List { first: next, last: if next == NOWHERE { NOWHERE } else { last } };
        first
    }

    /// The list must have a packet.
    #[inline(always)]
    pub fn pop_back(&mut self, list: &mut List) -> Place {
        let last = list.last;
        if list.first == last {
            cold_path();
            *list = List::default();
        } else {
            list.last = self[last].previous;
            self[list.last].next = NOWHERE;
        }
        last
    }

    /// The packets of `front` and then those of `back`, as one list.
    pub fn join(&mut self, front: List, back: List) -> List {
        if front.is_empty() || back.is_empty() {
            return if front.is_empty() { back } else { front };
        }
        (self[front.last].next, self[back.first].previous) = (back.first, front.last);
        List { first: front.first, last: back.last }
    }

    pub fn iter(&self, list: List) -> impl Iterator<Item = Place> {
        std::iter::successors(Some(list.first), |&place| Some(self[place].next))
            .take_while(|&place| place != NOWHERE)
    }

    /// Adds a packet to a second list, which is linked through the packets' notes.
    #[inline(always)]
    pub fn thread(&mut self, list: &mut List, place: Place) {
        *self.note(place) = 0;
        self.link_notes(list.last, place);
        *list = List { first: if list.is_empty() { place } else { list.first }, last: place };
    }

    /// Takes a packet from anywhere in such a list.
    #[inline(always)]
    pub fn unthread(&mut self, list: &mut List, place: Place) {
        let [before, after] = bytemuck::cast(*self.note(place));
        self.link_notes(before, after);
        list.first = if before == NOWHERE { after } else { list.first };
        list.last = if after == NOWHERE { before } else { list.last };
    }

    #[inline(always)]
    fn link_notes(&mut self, before: Place, after: Place) {
        bytemuck::cast_mut::<_, [Place; 2]>(self.note(before))[1] = after;
        bytemuck::cast_mut::<_, [Place; 2]>(self.note(after))[0] = before;
    }
}

impl<H> std::ops::Index<Place> for Store<H> {
    type Output = Stored<H>;

    #[inline(always)]
    fn index(&self, place: Place) -> &Stored<H> {
        &self.packets[place as usize]
    }
}

impl<H> std::ops::IndexMut<Place> for Store<H> {
    #[inline(always)]
    fn index_mut(&mut self, place: Place) -> &mut Stored<H> {
        &mut self.packets[place as usize]
    }
}
