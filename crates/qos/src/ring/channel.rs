//! A bounded, lock-free channel from one thread to one other.
//!
//! A cache line that crosses between cores costs as much as forwarding several packets. So each
//! end remembers the other's position, and looks again only when that no longer suffices.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::{CACHE_LINE, forget_front, prefetch, prefetch_to_write};

/// Alone in a pair of cache lines, since some CPUs fetch them in pairs.
#[repr(align(128))]
#[derive(Default)]
struct Position(AtomicUsize);

/// Positions run freely and wrap. The slots from `read` to `written` are initialised and belong
/// to the consumer, and the rest belong to the producer.
struct Ring<T> {
    /// A power of two of them, and at least `capacity`.
    slots: Box<[UnsafeCell<MaybeUninit<T>>]>,
    capacity: usize,
    written: Position,
    read: Position,
}

// SAFETY: items move between threads but are never shared, and each slot has one owner at a time.
unsafe impl<T: Send> Sync for Ring<T> {}

impl<T> Ring<T> {
    #[inline(always)]
    fn slot(&self, position: usize) -> *mut T {
        let index = position & (self.slots.len() - 1);
        UnsafeCell::raw_get(self.slots.as_ptr().wrapping_add(index)).cast()
    }

    /// How many of `count` slots from `position` lie before the end of the array.
    #[inline(always)]
    fn before_end(&self, position: usize, count: usize) -> usize {
        count.min(self.slots.len() - (position & (self.slots.len() - 1)))
    }

    /// A slot in each cache line that `count` slots from `position` lie in.
    #[inline(always)]
    fn lines(&self, position: usize, count: usize) -> impl Iterator<Item = *mut T> {
        let step = (CACHE_LINE / size_of::<T>().max(1)).max(1);
        let last = count.checked_sub(1);
        (0..count).step_by(step).chain(last).map(move |n| self.slot(position.wrapping_add(n)))
    }
}

impl<T> Drop for Ring<T> {
    fn drop(&mut self) {
        let (read, written) = (*self.read.0.get_mut(), *self.written.0.get_mut());
        for offset in 0..written.wrapping_sub(read) {
            // SAFETY: both ends are gone, and these are the initialised slots.
            unsafe { self.slot(read.wrapping_add(offset)).drop_in_place() };
        }
    }
}

/// The end of a [`channel`] that writes.
pub struct Producer<T> {
    ring: Arc<Ring<T>>,
    written: usize,
    /// The consumer has read at least this far.
    read: usize,
    last_count: usize,
}

/// The end of a [`channel`] that reads.
pub struct Consumer<T> {
    ring: Arc<Ring<T>>,
    read: usize,
    /// The producer has written at least this far.
    written: usize,
}

pub fn channel<T: Send>(capacity: usize) -> (Producer<T>, Consumer<T>) {
    // Zeroing maps the pages now, so that no lcore waits for the kernel to.
    let slot = |_| UnsafeCell::new(std::hint::black_box(MaybeUninit::zeroed()));
    let slots = (0..capacity.next_power_of_two()).map(slot).collect();
    let ring =
        Arc::new(Ring { slots, capacity, written: Position::default(), read: Position::default() });
    (
        Producer { ring: ring.clone(), written: 0, read: 0, last_count: 0 },
        Consumer { ring, read: 0, written: 0 },
    )
}

impl<T> Producer<T> {
    /// How many of `wanted` items would fit.
    #[inline]
    pub fn room_for(&mut self, wanted: usize) -> usize {
        let room = |end: &Self| end.ring.capacity - end.written.wrapping_sub(end.read);
        if room(self) < wanted {
            self.read = self.ring.read.0.load(Acquire);
        }
        room(self).min(wanted)
    }

    #[inline(always)]
    fn publish(&mut self, count: usize) {
        (self.written, self.last_count) = (self.written.wrapping_add(count), count);
        self.ring.written.0.store(self.written, Release);
    }

    /// Moves as many of `items` as fit, from the front, and returns how many. The rest stay.
    #[inline]
    pub fn push_all(&mut self, items: &mut Vec<T>) -> usize {
        let count = self.room_for(items.len());
        if count == 0 {
            return 0;
        }
        let first = self.ring.before_end(self.written, count);
        // SAFETY: `count` slots from `written` are ours, and the vector forgets what was copied.
        unsafe {
            items.as_ptr().copy_to_nonoverlapping(self.ring.slot(self.written), first);
            if first < count {
                items.as_ptr().add(first).copy_to_nonoverlapping(self.ring.slot(0), count - first);
            }
        }
        forget_front(items, count);
        self.publish(count);
        count
    }

    /// Hands `item` back if the ring is full.
    #[inline]
    pub fn push(&mut self, item: T) -> Result<(), T> {
        if self.room_for(1) == 0 {
            return Err(item);
        }
        // SAFETY: the slot at `written` is ours.
        unsafe { self.ring.slot(self.written).write(item) };
        self.publish(1);
        Ok(())
    }

    /// Starts taking back from the consumer's cache what the next push will write, if it is like
    /// the last. Call it well after that one, or the consumer will take the lines again.
    #[inline]
    pub fn prefetch(&mut self) {
        let count = std::mem::take(&mut self.last_count);
        if count > 0 {
            self.ring.lines(self.written, count).for_each(|slot| prefetch_to_write(slot));
            prefetch_to_write(&self.ring.written);
        }
    }
}

impl<T> Consumer<T> {
    /// How many of `wanted` items are there.
    #[inline]
    pub fn ready(&mut self, wanted: usize) -> usize {
        if self.written.wrapping_sub(self.read) < wanted {
            self.written = self.ring.written.0.load(Acquire);
        }
        self.written.wrapping_sub(self.read).min(wanted)
    }

    /// Whether the producer is gone.
    pub fn is_abandoned(&self) -> bool {
        Arc::strong_count(&self.ring) == 1
    }

    #[inline(always)]
    fn release(&mut self, count: usize) {
        self.read = self.read.wrapping_add(count);
        self.ring.read.0.store(self.read, Release);
    }

    /// Appends items up to the vector's capacity, and returns how many.
    #[inline]
    pub fn pop_into(&mut self, into: &mut Vec<T>) -> usize {
        self.pop_up_to(usize::MAX, into)
    }

    /// As [`pop_into`](Self::pop_into), but no more than `most`.
    #[inline]
    pub fn pop_up_to(&mut self, most: usize, into: &mut Vec<T>) -> usize {
        let spare = into.spare_capacity_mut();
        let (count, to) = (self.ready(most.min(spare.len())), spare.as_mut_ptr().cast::<T>());
        if count == 0 {
            return 0;
        }
        let first = self.ring.before_end(self.read, count);
        // SAFETY: `count` slots from `read` are ours and initialised, and the vector has room.
        unsafe {
            to.copy_from_nonoverlapping(self.ring.slot(self.read), first);
            if first < count {
                to.add(first).copy_from_nonoverlapping(self.ring.slot(0), count - first);
            }
            into.set_len(into.len() + count);
        }
        self.release(count);
        count
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        self.pop_if(|_| true)
    }

    /// The next item, if there is one and it is `wanted`.
    #[inline]
    pub fn pop_if(&mut self, wanted: impl FnOnce(&T) -> bool) -> Option<T> {
        let slot = self.ring.slot(self.read);
        // SAFETY: if an item is ready, the slot at `read` is ours and initialised.
        let item = unsafe { (self.ready(1) == 1 && wanted(&*slot)).then(|| slot.read())? };
        self.release(1);
        Some(item)
    }

    /// Starts fetching up to `most` of the items that are there.
    #[inline]
    pub fn prefetch(&mut self, most: usize) {
        self.ready(most);
        self.prefetch_known(most);
    }

    /// As [`prefetch`](Self::prefetch), without asking the producer whether there are more.
    #[inline]
    pub fn prefetch_known(&self, most: usize) {
        let count = self.written.wrapping_sub(self.read).min(most);
        self.ring.lines(self.read, count).for_each(|slot| prefetch(slot));
    }

    /// Starts fetching the producer's position.
    #[inline]
    pub fn prefetch_position(&self) {
        prefetch(&self.ring.written);
    }
}
