//! A port's subscribers: a tree of rates, with an ordinary policy inside each leaf.
//!
//! `shaper` decides whose turn it is, and `counters` counts the packets, which wait in the engine.
//! Those two are the `running` tree, on an lcore. `roster` runs beside it: it works out the edits
//! that change the tree and the plans of its leaves, and reads its `census`.

mod bucket;
mod calendar;
mod census;
mod counters;
mod heap;
mod roster;
mod running;
mod shaper;
mod spec;

pub use census::{Census, MemberCounts};
pub(super) use counters::Sent;
pub use roster::Roster;
pub use running::{Edit, Tree, in_turns};
pub use spec::{MAX_DEPTH, MAX_MEMBERS, Member, Profile, Share, TreeSpec};

/// The place of a node or a subscriber in the tree. It keeps it across reloads.
pub type Slot = u32;

/// The port itself.
pub(super) const ROOT: Slot = 0;
/// A descriptor has 29 bits for its flow. The slot takes those that these leave.
const HASH_BITS: u32 = 11;
const MAX_SLOTS: usize = 1 << 18;
/// A subscriber is foreseen this many turns before its own, where that is known.
pub(super) const TURNS_AHEAD: usize = 16;

/// The [flow](super::PacketInfo::flow) of a packet of the subscriber in `slot`.
#[inline(always)]
pub fn flow_of(slot: Slot, hash: u32) -> u32 {
    slot << HASH_BITS | hash & ((1 << HASH_BITS) - 1)
}

#[inline(always)]
pub(super) fn slot_of(flow: u32) -> Slot {
    flow >> HASH_BITS
}
