//! The changes by which a tree is built and reloaded. Each brings all the memory that it needs, and
//! takes back whatever it replaces, so that an lcore can make it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use super::LISTS;
use super::Slot;
use super::shaper::Heaps;
use super::spec::Share;
use crate::qos::Framing;
use crate::qos::aqm::PolicyQueue;

/// Schedulers that are ready to be lent.
pub type Spares<H> = Vec<Box<PolicyQueue<H>>>;

/// The schedulers of one policy at one rate. A subscriber borrows one while it has a queue.
pub struct Pool<H> {
    /// It has room for those that are lent too.
    pub(super) spares: Spares<H>,
    pub(super) lent: usize,
    /// The most that were ever lent at once, for the [`Roster`](super::Roster) to read.
    pub(super) peak: Arc<AtomicUsize>,
    /// That of its subscribers' lines.
    pub(super) framing: Framing,
    /// Each class's limit, if the policy is strict priority and no more. A leaf's own lists are that
    /// already, so such a pool needs no scheduler.
    pub(super) limits: Option<[u16; LISTS]>,
}

/// Where a member stands in the tree, and what it gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Setting {
    pub(super) parent: Slot,
    pub(super) share: Share,
    /// The index of a subscriber's pool; `None` for a node.
    pub(super) pool: Option<u32>,
}

/// One change to a [`Tree`](super::Tree).
///
/// None removes a member. One that has left the configuration gets no more packets, sends those that
/// it has, and stays until its slot is given to another.
pub enum Edit<H> {
    /// Gives a node room for more children.
    Room(Slot, Heaps),
    /// Adds the next pool.
    Pool(Option<Pool<H>>),
    /// Adds to a pool these schedulers, in a vector with room for all that it will then have.
    Stock(u32, Spares<H>),
    /// Takes the spare schedulers out of a pool, into a vector with room for them.
    Clear(u32, Spares<H>),
    /// Adds, changes or moves a member. The second slot is scratch space.
    Set(Slot, Setting, Slot),
    /// Names the subscriber that takes what belongs to no other.
    Default(Slot),
}
