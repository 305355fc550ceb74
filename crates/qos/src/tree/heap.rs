//! A binary heap of a node's children, from which any one can be taken out.

use super::Slot;

/// A child in a heap. The least tag is on top, and tags may wrap round.
#[derive(Clone, Copy, Default)]
pub struct Entry {
    pub tag: u64,
    pub slot: Slot,
}

impl Entry {
    #[inline(always)]
    fn is_before(self, other: Self) -> bool {
        (self.tag.wrapping_sub(other.tag) as i64) < 0
    }
}

/// Its calls keep `places`, which by slot says where each child is in its heap.
#[derive(Default)]
pub struct Heap(Vec<Entry>);

impl Heap {
    /// Its memory is written now, so that an lcore need not wait for the pages.
    pub fn with_room(children: usize) -> Self {
        let mut entries = vec![Entry { tag: 1, slot: 1 }; children];
        entries.clear();
        Self(entries)
    }

    /// Takes the room of `other`, which is empty and gets the old room.
    pub fn move_into(&mut self, other: &mut Self) {
        other.0.append(&mut self.0);
        std::mem::swap(self, other);
    }

    #[inline(always)]
    pub fn first(&self) -> Option<Entry> {
        self.0.first().copied()
    }

    #[inline(always)]
    pub fn push(&mut self, entry: Entry, places: &mut [u32]) {
        self.0.push(entry);
        self.rise(self.0.len() - 1, entry, places);
    }

    #[inline(always)]
    pub fn remove(&mut self, slot: Slot, places: &mut [u32]) {
        let place = places[slot as usize] as usize;
        if let Some(last) = self.0.pop().filter(|last| last.slot != slot) {
            self.replace(place, last, places);
        }
    }

    /// Puts `entry` in the stead of the one at `place`. A new tag is mostly among the last, so the
    /// gap is first moved to the bottom, which takes no branch that could be mispredicted.
    #[inline(always)]
    pub fn replace(&mut self, mut place: usize, entry: Entry, places: &mut [u32]) {
        let entries = &mut self.0[..];
        while let Some(children) = entries.get(2 * place + 1..2 * place + 3) {
            let is_right = usize::from(children[1].is_before(children[0]));
            let child = children[is_right];
            (entries[place], places[child.slot as usize]) = (child, place as u32);
            place = 2 * place + 1 + is_right;
        }
        if let Some(&only) = entries.get(2 * place + 1) {
            (entries[place], places[only.slot as usize]) = (only, place as u32);
            place = 2 * place + 1;
        }
        self.rise(place, entry, places);
    }

    #[inline(always)]
    fn rise(&mut self, mut place: usize, entry: Entry, places: &mut [u32]) {
        let entries = &mut self.0[..];
        while place > 0 && entry.is_before(entries[(place - 1) / 2]) {
            entries[place] = entries[(place - 1) / 2];
            places[entries[place].slot as usize] = place as u32;
            place = (place - 1) / 2;
        }
        (entries[place], places[entry.slot as usize]) = (entry, place as u32);
    }
}
