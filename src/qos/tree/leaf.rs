//! One subscriber's packets, and the scheduler that it borrows for them.

use std::sync::atomic::Ordering::Relaxed;

use super::LISTS;
use super::edit::Pool;
use crate::qos::Packet;
use crate::qos::aqm::PolicyQueue;
use crate::qos::slab::{PacketList, Slab};
use crate::ring::prefetch;
use crate::units::Nanos;

const NO_POOL: u32 = u32::MAX;

/// A subscriber's packets. It is one cache line.
#[repr(align(64))]
pub struct Leaf<H> {
    pub queue: Option<Box<PolicyQueue<H>>>,
    /// Those that wait outside `queue`. They go before its own, in strict priority.
    lists: [PacketList; LISTS],
    /// These wrap, but only far past any limit that they are compared with.
    lengths: [u16; LISTS],
    pub waiting: u32,
    pool: u32,
}

impl<H: Send + 'static> Leaf<H> {
    pub fn blank() -> Self {
        Self {
            queue: None,
            lists: [PacketList::EMPTY; _],
            lengths: [0; _],
            waiting: 0,
            pool: NO_POOL,
        }
    }

    /// `None` for a slot that is no subscriber's.
    #[inline(always)]
    pub fn pool(&self) -> Option<u32> {
        (self.pool != NO_POOL).then_some(self.pool)
    }

    pub fn set_pool(&mut self, pool: Option<u32>) {
        self.pool = pool.unwrap_or(NO_POOL);
    }

    #[inline(always)]
    pub fn list(&mut self, packet: Packet<H>, slab: &mut Slab<Packet<H>>) {
        let own = packet.class().min(LISTS - 1);
        self.lengths[own] = self.lengths[own].wrapping_add(1);
        slab.push(&mut self.lists[own], packet);
    }

    #[inline(always)]
    pub fn unlist(&mut self, slab: &mut Slab<Packet<H>>) -> Option<Packet<H>> {
        let first = self.busy().trailing_zeros() as usize;
        let packet = slab.pop(self.lists.get_mut(first)?);
        self.lengths[first] = self.lengths[first].wrapping_sub(1);
        packet
    }

    /// A bit for each list that has a packet.
    #[inline(always)]
    fn busy(&self) -> u32 {
        (0..LISTS).fold(0, |busy, own| busy | u32::from(!self.lists[own].is_empty()) << own)
    }

    /// Starts fetching what a packet of the `arriving` class will need, or with none the next to leave.
    /// Each `step`, from 0 to 3, reads what the one before has fetched.
    #[inline(always)]
    pub fn prefetch(&self, step: usize, arriving: Option<usize>, slab: &Slab<Packet<H>>) {
        let list = || {
            self.lists
                [arriving.unwrap_or_else(|| self.busy().trailing_zeros() as usize).min(LISTS - 1)]
        };
        match (&self.queue, step) {
            (Some(queue), 0) => prefetch(&raw const **queue),
            (Some(queue), _) => queue.prefetch(step - 1, arriving),
            (None, 0) => slab.prefetch_last(list()),
            (None, 1) if arriving.is_none() => slab.prefetch_first(list()),
            (None, _) => {}
        }
    }

    #[inline(always)]
    pub fn length_of(&self, class: usize) -> u16 {
        self.lengths[class.min(LISTS - 1)]
    }

    #[inline(always)]
    pub fn has_listed_below(&self, class: usize) -> bool {
        self.busy() >> class.min(LISTS) > 1
    }

    /// Borrows a scheduler if one is free, and moves an only packet there. More might not fit, and
    /// would then leave out of order. Returns whether that was the last.
    #[inline]
    pub fn borrow(&mut self, pools: &mut [Pool<H>], slab: &mut Slab<Packet<H>>) -> bool {
        let pool = &mut pools[self.pool as usize];
        let Some(mut queue) = pool.spares.pop() else { return false };
        pool.lent += 1;
        if pool.lent > pool.peak.load(Relaxed) {
            pool.peak.store(pool.lent, Relaxed);
        }
        if self.waiting == 1
            && let Some(refused) = self.unlist(slab).and_then(|packet| queue.adopt(packet))
        {
            self.list(refused, slab);
        }
        self.queue = Some(queue);
        pool.spares.is_empty()
    }

    /// For a subscriber that is empty: gives its scheduler back if it can, and returns whether it has none.
    #[inline(always)]
    pub fn rest(&mut self, pools: &mut [Pool<H>], now: Nanos) -> bool {
        if self.queue.as_mut().is_some_and(|queue| queue.is_at_rest(now)) {
            self.give_back(pools);
        }
        self.queue.is_none()
    }

    #[inline]
    pub fn give_back(&mut self, pools: &mut [Pool<H>]) {
        if let Some((queue, pool)) = self.queue.take().zip(self.pool()) {
            pools[pool as usize].spares.push(queue);
            pools[pool as usize].lent -= 1;
        }
    }
}
