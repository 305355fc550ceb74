//! Address space for tables that grow in place.

use std::ptr::NonNull;

use bytemuck::Zeroable;

use super::{Error, Result, sys};

/// An array of zeros that takes memory only where it is written, in huge pages if the kernel will.
///
/// It is Linux's memory and not DPDK's, so a table can grow without hugepages set aside for it.
pub struct Pages<T> {
    start: NonNull<T>,
    len: usize,
}

// SAFETY: it owns its items, as a `Box` does.
unsafe impl<T: Send> Send for Pages<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Pages<T> {}

impl<T: Zeroable> Pages<T> {
    /// Up to `most` items, near a NUMA `node`. If address space is rationed there are fewer, so
    /// that as much again is left for the rest of the program.
    pub fn reserve(most: usize, node: Option<u32>) -> Result<Self> {
        const { assert!(align_of::<T>() <= 4096 && !std::mem::needs_drop::<T>()) };
        let node = node.map_or(-1, |node| node as i32);
        let reserve = |len: usize| {
            // A layout's size leaves the shim room to round it up.
            let bytes = std::alloc::Layout::array::<T>(len).ok()?.size();
            // SAFETY: it maps fresh memory, and touches no other.
            let start = unsafe { sys::lw_pages_reserve(bytes, node) };
            Some(Self { start: NonNull::new(start.cast())?, len })
        };
        (0..8)
            .map(|halvings| most.div_ceil(1 << halvings))
            .find(|&len| len.checked_mul(2).and_then(reserve).is_some())
            .and_then(reserve)
            .ok_or_else(|| Error::new("make the routing table", std::io::Error::last_os_error()))
    }
}

impl<T> std::ops::Deref for Pages<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the mapping holds `len` aligned items, for which zeros are valid.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> Drop for Pages<T> {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing borrows it any more.
        unsafe { sys::lw_pages_release(self.start.as_ptr().cast(), self.len * size_of::<T>()) }
    }
}

/// Gives Linux back the memory that has been freed. Reading a large configuration leaves more of that
/// than the router then uses, and the C library would keep it.
pub fn trim_heap() {
    // SAFETY: it touches only memory that nobody owns.
    unsafe { sys::lw_trim_heap() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_that_would_wrap_round_is_refused() {
        for most in [(1 << 61) + 1, (1 << 63) + 1, usize::MAX] {
            assert!(Pages::<u64>::reserve(most, None).is_err(), "{most}");
        }
    }
}
