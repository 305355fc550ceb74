//! A port's subscribers: a tree of rates, with an ordinary policy inside each leaf.
//!
//! `shaper` decides whose turn it is, `queues` holds the packets, and `counters` counts them. Those
//! run on an lcore. `roster` runs beside it: it works out the `edit`s that change the tree, makes the
//! schedulers that it needs, and reads its `census`.

mod census;
mod counters;
mod edit;
mod leaf;
mod queues;
mod roster;
mod shaper;
mod spec;
mod stock;
#[cfg(test)]
mod tests;

pub use census::{Census, MemberCounts};
pub use edit::Edit;
pub use queues::Tree;
pub use roster::Roster;
pub use spec::{MAX_DEPTH, MAX_MEMBERS, Member, Plan, Share, TreeSpec};

/// The place of a node or a subscriber in the tree. It keeps it across reloads.
pub type Slot = u32;

/// The port itself.
const ROOT: Slot = 0;
/// A descriptor has 29 bits for its flow. The slot takes those that these leave.
const HASH_BITS: u32 = 11;
const MAX_SLOTS: usize = 1 << 18;
/// The classes that have a list of their own in a leaf. Any lower ones share the last.
const LISTS: usize = 8;

/// The [flow](super::PacketInfo::flow) of a packet of the subscriber in `slot`.
#[inline(always)]
pub fn flow_of(slot: Slot, hash: u32) -> u32 {
    slot << HASH_BITS | hash & ((1 << HASH_BITS) - 1)
}
