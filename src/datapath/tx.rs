//! The traits by which the output stage uses buffers and TX queues, so that tests can supply their
//! own.

use laneway_packet::flow;
use laneway_qos::{Ecn, Metadata, TrafficClass};

use crate::dpdk::{Mbuf, TxQueue};

/// A packet buffer.
pub trait Frame: Sized + Send + 'static {
    fn length(&self) -> u32;

    /// Writes into its IP header the DSCP and the mark of congestion that the queues gave it, if any.
    fn rewrite(&mut self, meta: Metadata);

    /// Starts fetching what sending or freeing `frames` will read, which is cold if they have waited.
    /// Each is on a page of its own, and only walks of the page tables that begin together overlap.
    fn prefetch_all(_frames: &[Self]) {}

    fn free_all(frames: &mut Vec<Self>) {
        frames.clear();
    }
}

/// A TX queue, which may refuse frames.
pub trait TxBurst<F> {
    /// Takes frames from the front of `frames`, and returns how many.
    fn send(&mut self, frames: &mut Vec<F>) -> usize;
}

impl Frame for Mbuf {
    fn length(&self) -> u32 {
        self.frame().len() as u32
    }

    fn rewrite(&mut self, meta: Metadata) {
        flow::change_traffic_class(self.frame_mut(), |old| {
            let old = TrafficClass(old);
            let dscp = if meta.is_remarked() { meta.dscp() } else { old.dscp() };
            TrafficClass::new(dscp, if meta.is_marked() { Ecn::Ce } else { old.ecn() }).0
        });
    }

    #[inline]
    fn prefetch_all(frames: &[Self]) {
        frames.iter().for_each(Self::prefetch);
    }

    #[inline]
    fn free_all(frames: &mut Vec<Self>) {
        Self::free_all(frames);
    }
}

impl TxBurst<Mbuf> for TxQueue {
    #[inline]
    fn send(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        TxQueue::send(self, frames)
    }
}
