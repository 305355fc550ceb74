//! A bounded, lock-free channel between two threads, on `rte_ring`.

use std::marker::PhantomData;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ptr::NonNull;
use std::sync::Arc;

use super::{Eal, Result, check_created, sys, unique_name};

struct Ring<T> {
    raw: NonNull<sys::rte_ring>,
    items: PhantomData<T>,
}

// SAFETY: items move between threads but are never shared, and each end has one owner.
unsafe impl<T: Send> Send for Ring<T> {}
// SAFETY: as above.
unsafe impl<T: Send> Sync for Ring<T> {}

impl<T> Ring<T> {
    const ITEM: u32 = {
        assert!(size_of::<T>() > 0 && size_of::<T>().is_multiple_of(4), "rte_ring moves words");
        size_of::<T>() as u32
    };

    /// # Safety
    /// Only one thread may pop at a time.
    #[inline]
    unsafe fn pop(&self, into: &mut [MaybeUninit<T>]) -> usize {
        let count = u32::try_from(into.len()).unwrap_or(u32::MAX);
        // SAFETY: `into` has room for `count` items of the ring's size.
        unsafe {
            sys::lw_ring_pop(self.raw.as_ptr(), into.as_mut_ptr().cast(), Self::ITEM, count)
                as usize
        }
    }

    /// # Safety
    /// As for `pop`.
    #[inline]
    unsafe fn pop_one(&self) -> Option<T> {
        let mut slot = [MaybeUninit::uninit()];
        // SAFETY: the caller is the one consumer, and the slot is read only if it was filled.
        unsafe { (self.pop(&mut slot) == 1).then(|| slot[0].assume_init_read()) }
    }
}

impl<T> Drop for Ring<T> {
    fn drop(&mut self) {
        // SAFETY: both ends are gone, so nobody else uses the ring, now or later.
        unsafe {
            while self.pop_one().is_some() {}
            sys::lw_ring_free(self.raw.as_ptr());
        }
    }
}

pub struct Producer<T>(Arc<Ring<T>>);

pub struct Consumer<T>(Arc<Ring<T>>);

pub fn channel<T: Send>(eal: Eal, capacity: u32) -> Result<(Producer<T>, Consumer<T>)> {
    let name = unique_name("ring")?;
    let raw = eal.near_home(|node| {
        // SAFETY: EAL has started, and the name is copied.
        unsafe { sys::lw_ring_create(name.as_ptr(), Ring::<T>::ITEM, capacity, node) }
    });
    let ring = Arc::new(Ring { raw: check_created(raw, "make a ring")?, items: PhantomData });
    Ok((Producer(ring.clone()), Consumer(ring)))
}

impl<T> Producer<T> {
    /// Copies the first of `items` that fit. The caller must forget those.
    #[inline]
    fn copy_in(&mut self, items: &[T]) -> usize {
        let count = u32::try_from(items.len()).unwrap_or(u32::MAX);
        // SAFETY: this is the one producer, and `items` holds `count` items of the ring's size.
        unsafe {
            sys::lw_ring_push(self.0.raw.as_ptr(), items.as_ptr().cast(), Ring::<T>::ITEM, count)
                as usize
        }
    }

    /// Moves as many of `items` as fit, from the front; the rest stay.
    #[inline]
    pub fn push_all(&mut self, items: &mut Vec<T>) {
        let moved = self.copy_in(items);
        forget_front(items, moved);
    }

    /// Hands `item` back if the ring is full.
    pub fn push(&mut self, item: T) -> std::result::Result<(), T> {
        let item = ManuallyDrop::new(item);
        match self.copy_in(std::slice::from_ref(&item)) {
            0 => Err(ManuallyDrop::into_inner(item)),
            _ => Ok(()),
        }
    }
}

impl<T> Consumer<T> {
    /// Appends items up to the vector's capacity, and returns how many.
    #[inline]
    pub fn pop_into(&mut self, into: &mut Vec<T>) -> usize {
        // SAFETY: this is the one consumer, and the length covers only what was filled.
        unsafe {
            let count = self.0.pop(into.spare_capacity_mut());
            into.set_len(into.len() + count);
            count
        }
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        // SAFETY: this is the one consumer.
        unsafe { self.0.pop_one() }
    }
}

/// Removes the first `count` items without dropping them: they now belong to someone else.
#[inline]
pub(super) fn forget_front<T>(items: &mut Vec<T>, count: usize) {
    items.drain(..count).for_each(std::mem::forget);
}
