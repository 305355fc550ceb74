//! The sizes of the router's rings and pools. `check` adds them up even in a build without DPDK.

use laneway_qos::units::Bytes;

/// The size of each ring to the slow path, and of those from it that hold ARP and its like.
pub const PUNT_RING: usize = 512;
/// Room for all that was held for neighbours, and for a full pass's fragments.
pub const INJECTION_RING: usize = 4096;
/// The rings from each lcore to the slow path: without `linux`, and with it.
pub const PUNT_RINGS: [usize; 2] = [5, 9];
/// The most buffers in the rings between one home and one port.
pub const BUFFERS_IN_TRANSIT: usize = 2 * ORDERS + DISCARDS;
/// The most packets that a home has been told to send and has not answered for.
pub const ORDERS: usize = 2048;
pub const DISCARDS: usize = 512;

/// The size and the placement of a pool that is to be made.
#[derive(Clone, Copy, Debug)]
pub struct PoolSetup {
    pub buffers: usize,
    /// The longest frame that one buffer holds.
    pub frame_room: u16,
    /// The NUMA node, or any.
    pub node: Option<u32>,
    /// Whether a device reads and writes the buffers itself.
    pub for_dma: bool,
}

impl PoolSetup {
    /// Each lcore's cache. It may grow half as large again before it is flushed. It is the largest
    /// that DPDK allows, since buffers that overflow it come back cold.
    pub const CACHE: usize = 512;

    /// An upper bound on the memory that the pool takes.
    pub fn memory(&self, hugepages: bool) -> Bytes {
        // The mbuf, its headroom, the pool's header, and padding to spread memory channels.
        let buffer = u64::from(self.frame_room) + 512;
        let paged = self.for_dma && !hugepages;
        let buffer = if paged { buffer.next_multiple_of(4096) } else { buffer };
        Bytes(self.buffers as u64 * (buffer + 16))
    }
}
