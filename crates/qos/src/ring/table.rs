//! Large arrays that take memory only as far as they are used, in huge pages if the kernel will.

use std::ptr::NonNull;

use bytemuck::Zeroable;
use rustix::mm::{Advice, madvise};

const PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;

/// An array of zeros. A `Box` of items that are aligned to a cache line would be written all over
/// as it is made.
pub struct Table<T> {
    start: NonNull<T>,
    len: usize,
    _memory: Vec<u8>,
}

// SAFETY: it owns its items, as a `Box` does.
unsafe impl<T: Send> Send for Table<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Table<T> {}

impl<T: Zeroable> Table<T> {
    pub fn new(len: usize) -> Self {
        const { assert!(!std::mem::needs_drop::<T>()) };
        let bytes = len.saturating_mul(size_of::<T>());
        let alignment =
            if bytes < HUGE_PAGE { align_of::<T>().max(super::CACHE_LINE) } else { HUGE_PAGE };
        let mut memory = vec![0u8; bytes.saturating_add(alignment)];
        let offset = memory.as_ptr().align_offset(alignment);
        let start = NonNull::from(&mut memory[offset..]).cast();
        let table = Self { start, len, _memory: memory };
        Region::of(&table).ask_for_huge_pages();
        table
    }
}

impl<T> Table<T> {
    /// Starts fetching an item. There need be none at `index`.
    #[inline(always)]
    pub fn prefetch(&self, index: usize) {
        super::prefetch(self.start.as_ptr().wrapping_add(index));
    }
}

impl<T> std::ops::Deref for Table<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the memory holds `len` aligned items, for which zeros are valid.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> std::ops::DerefMut for Table<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `self` is borrowed uniquely.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

/// Where an array lies. With it, one thread can have the kernel supply the pages that another is
/// about to use, so that an lcore does not stop for them.
#[derive(Clone, Copy, Debug)]
pub struct Region {
    start: usize,
    item: usize,
    len: usize,
}

impl Region {
    pub fn of<T>(items: &[T]) -> Self {
        Self { start: items.as_ptr().addr(), item: size_of::<T>(), len: items.len() }
    }

    pub fn ask_for_huge_pages(self) {
        if self.len * self.item >= HUGE_PAGE {
            self.advise(self.len, Advice::LinuxHugepage);
        }
    }

    /// Supplies the pages of the first `items`. Before Linux 5.14 they come as they are used.
    pub fn populate(self, items: usize) {
        self.advise(items.min(self.len), Advice::LinuxPopulateWrite);
    }

    fn advise(self, items: usize, advice: Advice) {
        let first = self.start / PAGE * PAGE;
        let bytes = self.start + items * self.item - first;
        // SAFETY: neither advice changes what any memory holds, even if the array is gone.
        let _ = unsafe { madvise(std::ptr::without_provenance_mut(first), bytes, advice) };
    }
}
