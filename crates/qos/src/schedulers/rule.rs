//! What a scheduler is to the engine: a rule that chooses among queues, and holds no packet.

use crate::Metadata;
use crate::leaf::Leaf;
use crate::store::{Place, Placed};
use crate::units::Nanos;

/// How a packet left its queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// In its class's turn, for the wire at this time.
    Sent(Nanos),
    /// In its class's turn, but an AQM dropped it then.
    Dropped(Nanos),
    /// Out of turn, to make room.
    Evicted,
}

/// A scheduler, fitted to a link. Thousands of leaves may share it, so whatever changes is kept in
/// the leaf's [state](Leaf::state). It must not allocate, block or panic.
#[expect(unused_variables, reason = "most rules need few of these calls")]
pub trait Rule {
    /// Whether it asks for a class's [oldest](Leaf::oldest) packet.
    const GOES_BY_AGE: bool = false;
    /// Whether it uses the leaf's state.
    const HAS_STATE: bool = true;

    /// The class whose turn it is at `now`. It must be a busy one, and there is one.
    fn pick<H>(&self, leaf: &mut Leaf<H>, now: Nanos) -> usize;

    /// The packet at `place` has left the queue of `class`. Its AQM has chosen and judged it by now,
    /// so a class is charged only for what it really sends.
    #[inline(always)]
    fn charge<H>(&self, leaf: &mut Leaf<H>, class: usize, place: Place, exit: Exit) {}

    /// The wire is busy until `free_at`, so there is time to work ahead. Some class is busy.
    #[inline(always)]
    fn prepare<H>(&self, leaf: &mut Leaf<H>, free_at: Nanos) {}

    /// Sets up the state of an empty leaf, if zeros will not do.
    fn start<H>(&self, leaf: &mut Leaf<H>) {}

    /// The state may have been kept under other parameters, or packets have been moved in.
    fn refit<H>(&self, leaf: &mut Leaf<H>) {}

    /// The queue in which the packets of `class` belong.
    #[inline(always)]
    fn queue_of(&self, class: usize) -> usize {
        class
    }

    /// The queue that an arrival is to join; `None` to drop it.
    #[inline(always)]
    fn admit<H>(&self, leaf: &mut Leaf<H>, meta: Metadata) -> Option<usize> {
        Some(self.queue_of(meta.class()))
    }

    /// A packet has joined the queue of `class`.
    #[inline(always)]
    fn note_joined<H>(&self, leaf: &mut Leaf<H>, class: usize, packet: Placed) {}

    /// Moves packets between queues after an arrival in `class`. Returns one that is left in none.
    #[inline(always)]
    fn rebalance<H>(&self, leaf: &mut Leaf<H>, class: usize) -> Option<Place> {
        None
    }

    /// How many packets at the front of `class` no longer count toward its limit.
    #[inline(always)]
    fn exempt<H>(&self, leaf: &mut Leaf<H>, class: usize) -> u32 {
        0
    }

    /// The same, for all classes together.
    #[inline(always)]
    fn exempt_in_all<H>(&self, leaf: &mut Leaf<H>) -> u32 {
        0
    }
}
