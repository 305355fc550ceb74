//! Bounded containers for the forwarding loop. None allocates once it is made.
//!
//! `Vec` must be ready to grow at every push, which keeps its state out of
//! registers, and `rte_ring` reads the other core's index at every call. Avoiding both takes
//! `unsafe`, which stays in this module.

#![allow(unsafe_code)]

mod channel;
mod drain;
mod filler;
mod table;
#[cfg(test)]
mod tests;

pub use channel::{Consumer, Producer, channel};
pub use drain::{Picker, convert_all, drain_each, zip_all};
pub use filler::fill_pair;
pub use table::{Region, Table};

pub const CACHE_LINE: usize = 64;

/// Starts fetching the cache line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and cannot fault.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    let _ = address;
}

/// As [`prefetch`], but also takes the line from any other core that holds it.
#[inline(always)]
fn prefetch_to_write<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: as in `prefetch`. Every CPU that DPDK supports takes this as a prefetch or a no-op.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

/// Marks the branch that calls it as rare.
#[cold]
#[inline(always)]
pub fn cold_path() {}

/// Removes the first `count` items without dropping them: they now belong to someone else.
#[inline]
pub fn forget_front<T>(items: &mut Vec<T>, count: usize) {
    items.drain(..count).for_each(std::mem::forget);
}
