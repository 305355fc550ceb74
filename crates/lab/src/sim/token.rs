//! What stands for a packet in the simulator's queues.

use std::num::NonZeroU64;

/// A simulated packet's handle, which takes the place of the router's buffer.
// Its flow, and its place in the network's list of packets. One word moves fastest through queues,
// and one that is never zero needs no more room where it may be absent.
#[derive(Clone, Copy, Debug)]
pub struct Token(NonZeroU64);

impl Token {
    #[inline(always)]
    pub(super) fn new(flow: u32, slot: usize) -> Self {
        Self(NonZeroU64::MIN | u64::from(flow) << 32 | (slot as u64) << 1)
    }

    #[inline(always)]
    pub(super) fn slot(self) -> usize {
        (self.0.get() as u32 >> 1) as usize
    }

    #[inline(always)]
    pub(super) fn flow(self) -> u32 {
        (self.0.get() >> 32) as u32
    }
}
