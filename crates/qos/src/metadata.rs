//! What the queues have decided about a packet, packed into one word.

use super::{Dscp, Ecn};
use crate::DropReason;

/// Which of a port's TX queues a packet is to leave by. The core only carries it along.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TxQueueId(u8);

impl TxQueueId {
    pub const COUNT: usize = 64;
    /// The queue of the lcore that schedules the port.
    pub const SCHEDULER: Self = Self(0);

    #[inline(always)]
    pub fn new(index: usize) -> Self {
        Self((index % Self::COUNT) as u8)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        usize::from(self.0) % Self::COUNT
    }
}

/// A queued packet's length, DSCP, class, TX queue and flags. As one word they move in one
/// instruction, and are never read back wider than they were written, which would stall the CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata(u64);

impl Metadata {
    pub const BLANK: Self = Self(0);

    const DSCP: u32 = 32;
    const POLICED: u32 = 38;
    const REMARKED: u32 = 39;
    const CLASS: u32 = 40;
    const ECN: u32 = 46;
    const ORIGIN: u32 = 48;
    const HIGH_PRECEDENCE: u32 = 54;
    const DROPPED_EARLY: u32 = 55;
    const TX_QUEUE: u32 = 56;
    const MARKED: u32 = 62;
    const EXCESS: u32 = 63;

    #[inline]
    pub fn new(bytes: u32, dscp: Dscp) -> Self {
        Self(u64::from(bytes) | u64::from(dscp.value()) << Self::DSCP)
    }

    #[inline(always)]
    fn field(self, at: u32) -> usize {
        (self.0 >> at) as usize & 63
    }

    #[inline(always)]
    fn with_field(self, at: u32, value: usize) -> Self {
        Self(self.0 & !(63 << at) | (value as u64 & 63) << at)
    }

    #[inline]
    pub fn bytes(self) -> u32 {
        self.0 as u32
    }

    #[inline]
    pub fn dscp(self) -> Dscp {
        Dscp::of_low_bits(self.field(Self::DSCP) as u8)
    }

    #[inline]
    pub fn class(self) -> usize {
        self.field(Self::CLASS)
    }

    /// The class that it arrived in, and is counted under.
    #[inline]
    pub fn origin(self) -> usize {
        self.field(Self::ORIGIN)
    }

    /// The TX queue that it is to leave by.
    #[inline]
    pub fn tx_queue_id(self) -> TxQueueId {
        TxQueueId::new(self.field(Self::TX_QUEUE))
    }

    #[inline]
    pub fn is_excess(self) -> bool {
        self.0 >> Self::EXCESS == 1
    }

    /// Whether its meter drops it.
    #[inline]
    pub fn is_policed(self) -> bool {
        self.0 >> Self::POLICED & 1 == 1
    }

    /// Whether its [`dscp`](Self::dscp) has yet to be written into its frame.
    #[inline]
    pub fn is_remarked(self) -> bool {
        self.0 >> Self::REMARKED & 1 == 1
    }

    /// Sets the length, which must still be zero.
    #[inline(always)]
    pub fn with_bytes(self, bytes: u32) -> Self {
        Self(self.0 | u64::from(bytes))
    }

    /// Sets the TX queue, which must not have been set before.
    #[inline(always)]
    pub fn with_tx_queue(self, tx_queue_id: TxQueueId) -> Self {
        Self(self.0 | (tx_queue_id.index() as u64) << Self::TX_QUEUE)
    }

    #[inline]
    pub fn classified(self, class: usize, excess: bool) -> Self {
        self.with_field(Self::ORIGIN, class).requeued(class, excess)
    }

    /// In another queue, but with the same origin.
    #[inline]
    pub fn requeued(self, class: usize, excess: bool) -> Self {
        let kept = self.with_field(Self::CLASS, class).0 & !(1 << Self::EXCESS);
        Self(kept | u64::from(excess) << Self::EXCESS)
    }

    pub fn remarked(self, dscp: Dscp) -> Self {
        Self(self.with_field(Self::DSCP, dscp.value().into()).0 | 1 << Self::REMARKED)
    }

    /// Its drop precedence: 0 for AFx1 or green, 1 for AFx2 or yellow, and 2 for AFx3 or red.
    #[inline(always)]
    pub fn drop_precedence(self) -> usize {
        usize::from(self.is_excess()) + (self.0 >> Self::HIGH_PRECEDENCE & 1) as usize
    }

    /// For an excess packet: with the highest drop precedence, if `is_highest`.
    pub fn with_high_precedence(self, is_highest: bool) -> Self {
        Self(self.0 | u64::from(is_highest) << Self::HIGH_PRECEDENCE)
    }

    /// Sets the ECN field, which must still be zero.
    #[inline(always)]
    pub fn with_ecn(self, ecn: Ecn) -> Self {
        Self(self.0 | (ecn as u64) << Self::ECN)
    }

    /// As it arrived.
    #[inline(always)]
    pub fn ecn(self) -> Ecn {
        Ecn::of_low_bits((self.0 >> Self::ECN) as u8)
    }

    #[inline(always)]
    pub fn marked_if(self, is_marked: bool) -> Self {
        Self(self.0 | u64::from(is_marked) << Self::MARKED)
    }

    /// Whether an AQM has marked it, so that it is to leave with CE in its ECN field.
    #[inline(always)]
    pub fn is_marked(self) -> bool {
        self.0 >> Self::MARKED & 1 == 1
    }

    /// Whether it is to leave with another DSCP or ECN field than its frame has.
    #[inline(always)]
    pub fn needs_rewrite(self) -> bool {
        self.is_remarked() | self.is_marked()
    }

    pub fn policed(self) -> Self {
        Self(self.0 | 1 << Self::POLICED)
    }

    #[inline(always)]
    pub fn dropped_early_if(self, is_dropped: bool) -> Self {
        Self(self.0 | u64::from(is_dropped) << Self::DROPPED_EARLY)
    }

    /// Whether an AQM drops it.
    #[inline(always)]
    pub fn is_dropped_early(self) -> bool {
        self.0 >> Self::DROPPED_EARLY & 1 == 1
    }

    /// For a packet that the queues have dropped.
    #[inline(always)]
    pub fn drop_reason(self) -> DropReason {
        match (self.is_policed(), self.is_dropped_early()) {
            (true, _) => DropReason::Meter,
            (_, true) => DropReason::Aqm,
            _ => DropReason::QueueFull,
        }
    }
}
