//! Appending to two vectors in step.

use std::marker::PhantomData;
use std::ptr::NonNull;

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

    /// Drops both if there is no room.
    #[inline(always)]
    pub fn push(&mut self, first: A, second: B) {
        if self.has_room() {
            // SAFETY: both slots are spare, and their vectors are borrowed uniquely.
            unsafe {
                self.next.0.write(first);
                self.next.1.write(second);
                self.next = (self.next.0.add(1), self.next.1.add(1));
            }
        }
    }
}
