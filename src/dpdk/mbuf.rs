//! Packet buffers and their pools.

use std::ptr::NonNull;

use super::{Eal, Result, check_created, sys, unique_name};
use crate::sizes::PoolSetup;

/// A packet buffer, owned by one holder and returned to its pool when dropped.
///
/// Nothing here clones or attaches mbufs, so owning one means owning its bytes.
#[derive(Debug)]
#[repr(transparent)]
pub struct Mbuf(NonNull<sys::lw_mbuf>);

// SAFETY: it has one owner, and any thread may free to a pool.
unsafe impl Send for Mbuf {}

impl Mbuf {
    #[inline]
    fn head(&self) -> &sys::lw_mbuf {
        // SAFETY: it points to a live mbuf, which nobody else uses.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn head_mut(&mut self) -> &mut sys::lw_mbuf {
        // SAFETY: as in `head`, and `self` is borrowed uniquely.
        unsafe { self.0.as_mut() }
    }

    #[inline]
    fn data(&self) -> *mut u8 {
        // SAFETY: every mbuf has a buffer, and its data lies inside.
        unsafe {
            NonNull::new_unchecked(self.head().buf_addr).add(self.head().data_off.into()).as_ptr()
        }
    }

    /// The frame, or its first piece if it [`is_chained`](Self::is_chained).
    #[inline]
    pub fn frame(&self) -> &[u8] {
        // SAFETY: an mbuf holds `data_len` bytes at `data`, in memory that was mapped zeroed.
        unsafe { std::slice::from_raw_parts(self.data(), self.head().data_len.into()) }
    }

    #[inline]
    pub fn frame_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `frame`, and `self` is borrowed uniquely.
        unsafe { std::slice::from_raw_parts_mut(self.data(), self.head().data_len.into()) }
    }

    /// Starts fetching the frame's headers, which a NIC has left outside this core's cache. It goes
    /// by where drivers put them, and so need not wait for the mbuf itself.
    #[inline(always)]
    pub fn prefetch_headers(&self) {
        const MBUF_AND_HEADROOM: usize = 256;
        laneway_qos::ring::prefetch(self.0.as_ptr().wrapping_byte_add(MBUF_AND_HEADROOM));
    }

    /// Starts fetching both lines of the mbuf itself, which has left the cache if it has waited.
    #[inline(always)]
    pub fn prefetch(&self) {
        laneway_qos::ring::prefetch(self.0.as_ptr());
        laneway_qos::ring::prefetch(
            self.0.as_ptr().wrapping_byte_add(laneway_qos::ring::CACHE_LINE),
        );
    }

    /// The class that a rule chose, which travels with the buffer while it is routed. It is kept where the driver noted
    /// the input port, which nothing here reads.
    #[inline(always)]
    pub fn chosen_class(&self) -> u8 {
        self.head().port as u8
    }

    #[inline(always)]
    pub fn set_chosen_class(&mut self, class: u8) {
        self.head_mut().port = class.into();
    }

    #[inline]
    pub fn is_chained(&self) -> bool {
        self.pieces() != 1
    }

    #[inline]
    pub(super) fn pieces(&self) -> u16 {
        self.head().nb_segs
    }

    /// Gathers a chained frame into its first buffer, and returns whether it fitted.
    #[cold]
    pub fn join_pieces(&mut self) -> bool {
        // SAFETY: we own the whole chain. The other pieces are freed only once they are copied.
        unsafe { sys::lw_join_pieces(self.0.as_ptr()) == 0 }
    }

    /// Moves the end of the frame, and returns the frame. Added bytes hold whatever was there.
    /// `None` if it is chained or would not fit.
    #[inline]
    pub fn resize(&mut self, len: usize) -> Option<&mut [u8]> {
        let room = self.head().buf_len.saturating_sub(self.head().data_off);
        if self.is_chained() || len > room.into() {
            return None;
        }
        let head = self.head_mut();
        (head.data_len, head.pkt_len) = (len as u16, len as u32);
        Some(self.frame_mut())
    }

    /// Moves the start of the frame later, or earlier if `by` is negative, and returns the frame.
    /// `None` if it would leave the buffer or pass the frame's end.
    #[inline]
    pub fn move_start(&mut self, by: i16) -> Option<&mut [u8]> {
        let offset = self.head().data_off.checked_add_signed(by)?;
        let len = self
            .head()
            .data_len
            .checked_add_signed(by.checked_neg()?)
            .filter(|_| !self.is_chained())?;
        let head = self.head_mut();
        (head.data_off, head.data_len, head.pkt_len) = (offset, len, len.into());
        Some(self.frame_mut())
    }

    /// Frees all of `mbufs` in one call.
    #[inline]
    pub fn free_all(mbufs: &mut Vec<Self>) {
        if mbufs.is_empty() {
            return;
        }
        // SAFETY: `Mbuf` is a bare pointer, and the vector forgets those that were freed.
        unsafe {
            sys::lw_free_bulk(mbufs.as_mut_ptr().cast(), mbufs.len() as u32);
            mbufs.set_len(0);
        }
    }
}

impl Drop for Mbuf {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: we own it, and never use it again.
        unsafe { sys::lw_free_bulk(&mut self.0.as_ptr(), 1) }
    }
}

/// A pool of packet buffers: DPDK's `rte_mempool`. It is never freed.
#[derive(Clone, Copy, Debug)]
pub struct Pool {
    pub(super) raw: NonNull<sys::rte_mempool>,
    size: usize,
}

// SAFETY: the default pool is a multi-producer, multi-consumer ring with a cache for each lcore.
unsafe impl Send for Pool {}
// SAFETY: as above.
unsafe impl Sync for Pool {}

impl Pool {
    pub fn new(_: Eal, setup: &PoolSetup) -> Result<Self> {
        let name = unique_name("pool")?;
        let count = u32::try_from(setup.buffers).unwrap_or(u32::MAX);
        let cache = PoolSetup::CACHE.min(setup.buffers / 2) as u32;
        let node = setup.node.map_or(-1, |node| node as i32);
        // SAFETY: EAL has started, and the name is copied.
        let pool = unsafe {
            sys::lw_pool_create(name.as_ptr(), count, cache, setup.frame_room, node, setup.for_dma)
        };
        let raw = check_created(pool, format!("make a pool of {count} buffers"))?;
        Ok(Self { raw, size: setup.buffers })
    }

    /// Appends `count` empty buffers, or none if the pool or the vector's capacity is short.
    #[inline]
    pub fn alloc(&self, into: &mut Vec<Mbuf>, count: usize) -> bool {
        let Some(spare) = into.spare_capacity_mut().get_mut(..count) else { return false };
        // SAFETY: there is room for `count` pointers; on success all are ours, on failure none.
        unsafe {
            let filled =
                sys::lw_alloc_bulk(self.raw.as_ptr(), spare.as_mut_ptr().cast(), count as u32) == 0;
            if filled {
                into.set_len(into.len() + count);
            }
            filled
        }
    }

    /// A buffer that holds `frame`, if there is one and it is large enough.
    #[inline]
    pub fn copy_of(&self, frame: &[u8]) -> Option<Mbuf> {
        let mut raw = std::ptr::null_mut();
        // SAFETY: there is room for one pointer, which on success is ours.
        let allocated = unsafe { sys::lw_alloc_bulk(self.raw.as_ptr(), &mut raw, 1) } == 0;
        let mut mbuf = Mbuf(NonNull::new(raw).filter(|_| allocated)?);
        mbuf.resize(frame.len())?.copy_from_slice(frame);
        Some(mbuf)
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Exact only while no other thread uses the pool.
    pub fn in_use(&self) -> usize {
        // SAFETY: pools are never freed.
        unsafe { sys::lw_pool_in_use(self.raw.as_ptr()) as usize }
    }
}
