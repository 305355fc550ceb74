//! Appending to two vectors in step.

use std::marker::PhantomData;
use std::ptr::NonNull;

use super::Deque;

/// Writes into the spare capacity of two vectors, as part of [`fill_pair`].
pub struct PairFiller<'a, A, B> {
    /// The next slot of each. The second has as much room as the first, which ends at `end`.
    next: (NonNull<A>, NonNull<B>),
    end: NonNull<A>,
    /// Invariant in `'a`, so that two fillers cannot be swapped.
    vectors: PhantomData<fn(&'a ()) -> &'a ()>,
}

/// Lets `fill` append up to `most` pairs, within the vectors' capacity. Their lengths are set once,
/// at the end.
#[inline(always)]
pub fn fill_pair<A, B, R>(
    first: &mut Vec<A>,
    second: &mut Vec<B>,
    most: usize,
    fill: impl for<'a> FnOnce(PairFiller<'a, A, B>) -> (PairFiller<'a, A, B>, R),
) -> R {
    const { assert!(size_of::<A>() > 0) };
    let spare = (first.spare_capacity_mut(), second.spare_capacity_mut());
    let room = most.min(spare.0.len()).min(spare.1.len());
    let next = (NonNull::from(spare.0).cast::<A>(), NonNull::from(spare.1).cast());
    // SAFETY: both have `room` spare slots. The lifetime proves that the same filler comes back,
    // and it has written every slot that it has passed.
    unsafe {
        let (filler, result) =
            fill(PairFiller { next, end: next.0.add(room), vectors: PhantomData });
        let filled = filler.next.0.offset_from_unsigned(next.0);
        first.set_len(first.len() + filled);
        second.set_len(second.len() + filled);
        result
    }
}

impl<A, B> PairFiller<'_, A, B> {
    #[inline(always)]
    pub fn has_room(&self) -> bool {
        self.next.0 != self.end
    }

    #[inline(always)]
    pub fn room(&self) -> usize {
        // SAFETY: both point among the first vector's slots, in order.
        unsafe { self.end.offset_from_unsigned(self.next.0) }
    }

    /// Drops both if there is no room.
    #[inline(always)]
    pub fn push(&mut self, first: A, second: B) {
        if self.has_room() {
            // SAFETY: there is room.
            unsafe { self.write(first, second) };
        }
    }

    /// # Safety
    /// There must be room.
    #[inline(always)]
    unsafe fn write(&mut self, first: A, second: B) {
        // SAFETY: both slots are spare, and their vectors are borrowed uniquely.
        unsafe {
            self.next.0.write(first);
            self.next.1.write(second);
            self.next = (self.next.0.add(1), self.next.1.add(1));
        }
    }

    /// Lends `work` a copy that can stay in registers. It must hand the copy back.
    #[inline(always)]
    pub fn lend<R>(
        &mut self,
        work: impl for<'b> FnOnce(PairFiller<'b, A, B>) -> (PairFiller<'b, A, B>, R),
    ) -> R {
        let (copy, result) =
            work(PairFiller { next: self.next, end: self.end, vectors: PhantomData });
        self.next = copy.next;
        result
    }

    /// Moves items from the front of `queue` while there is room and they are `wanted`. `split`
    /// makes a pair of each, and says whether to go on. It may stop early where the queue's slots
    /// go round.
    #[inline(always)]
    pub fn fill_from<T>(
        &mut self,
        queue: &mut Deque<T>,
        mut wanted: impl FnMut(&T) -> bool,
        mut split: impl FnMut(T) -> (A, B, bool),
    ) {
        /// Settles the queue even if a closure panics, so that no item is dropped twice.
        struct Reading<'a, T> {
            queue: &'a mut Deque<T>,
            first: NonNull<T>,
            next: NonNull<T>,
        }
        impl<T> Drop for Reading<'_, T> {
            #[inline(always)]
            fn drop(&mut self) {
                if self.next != self.first {
                    // SAFETY: `next` has moved along the queue's front run.
                    unsafe { self.queue.forget_up_to(self.next) };
                }
            }
        }

        let Some((first, run)) = queue.front_run() else { return };
        let mut reading = Reading { queue, first, next: first };
        // SAFETY: the run is initialised, and no more of it is read than there is room for. Each
        // item is passed as it is read.
        unsafe {
            let last = first.add(run.min(self.room()));
            while reading.next != last && wanted(reading.next.as_ref()) {
                reading.next = reading.next.add(1);
                let (first, second, go_on) = split(reading.next.sub(1).read());
                self.write(first, second);
                if !go_on {
                    break;
                }
            }
        }
    }
}
