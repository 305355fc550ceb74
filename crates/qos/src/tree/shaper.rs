//! Deciding whose turn it is, so that each child of a node gets min(`max`, `min` + `weight` x level).
//!
//! A parent serves its children in two lanes. Those that are under their `min` go first, in
//! proportion to it; what is left goes to all, in proportion to their weights. Each lane is Goyal,
//! Vin and Cheng's "Start-time Fair Queueing", which unlike a round robin lets a newcomer go next and
//! spreads a heavy child's turns evenly. A member that has reached its `max` sleeps until it may send.
//! If nobody is ready when it wakes, there is nothing to share, and it is served without joining a lane.

use bytemuck::Zeroable;

use super::bucket::Bucket;
use super::calendar::Calendar;
use super::heap::{Entry, Heap};
use super::spec::Share;
use super::{ROOT, Slot, TURNS_AHEAD};
use crate::ring::{Region, Table};
use crate::units::Nanos;

/// The credit of a subscriber that had nothing waiting. More would only queue up in its own line.
const IDLE_CREDIT: Nanos = Nanos::from_millis(1);
/// A subscriber keeps its place in a lane until it has sent this much, so that a run of small frames
/// costs one move in the heap. Nobody waits longer for that than for one frame of middling size.
const QUANTUM: u64 = 512;
/// An lcore works in rounds, so a member or the wire may be this late without having lost anything.
const ON_TIME: Nanos = Nanos::from_micros(100);
/// The most sleepers that are woken together.
const BATCH: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
enum Status {
    /// It has no work, or is being served straight from its sleep.
    Idle = 0,
    Asleep,
    /// It has work and may send, and so is in its parent's heaps.
    Ready,
}

/// A child's place in one lane.
#[derive(Clone, Copy, Zeroable)]
struct Pace {
    /// The tag at which its last frame ended, and what a byte adds.
    finish: u64,
    step: u64,
}

/// A node or a subscriber. It is a cache line.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
struct Member {
    ceiling: Bucket,
    excess: Pace,
    parent: Slot,
    /// For a node, how many children are ready; for a subscriber, 1 if it has packets.
    work: u32,
    /// For a node, one more than its index in `branches`.
    branch: u32,
    status: Status,
    has_floor: bool,
    /// While it is ready: whether it is in the guaranteed lane, and so is served there.
    is_guaranteed: bool,
}

/// What a member with a `min` has besides.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
struct Floor {
    bucket: Bucket,
    guaranteed: Pace,
}

#[derive(Default)]
struct Lane {
    heap: Heap,
    /// The tag of the last frame.
    virtual_time: u64,
}

impl Lane {
    #[inline(always)]
    fn join(&mut self, slot: Slot, pace: &mut Pace, places: &mut [u32]) {
        // Tags wrap, so an end that seems far ahead is long past. A newcomer goes ahead of any tie.
        let is_ahead = pace.finish.wrapping_sub(self.virtual_time) <= pace.step << 16;
        pace.finish = if is_ahead { pace.finish } else { self.virtual_time.wrapping_sub(1) };
        self.heap.push(Entry { tag: pace.finish, slot }, places);
    }

    /// Charges the child that is first, and moves it to its next place if it has had its `quantum`.
    #[inline(always)]
    fn charge(&mut self, pace: &mut Pace, bytes: u64, quantum: Option<u64>, places: &mut [u32]) {
        let Entry { tag, slot } = self.heap.first().unwrap_or_default();
        if tag.wrapping_sub(self.virtual_time) as i64 > 0 {
            self.virtual_time = tag;
        }
        pace.finish = pace.finish.wrapping_add(bytes.wrapping_mul(pace.step));
        if quantum.is_some_and(|quantum| pace.finish.wrapping_sub(tag) >= quantum * pace.step) {
            self.heap.replace(0, Entry { tag: pace.finish, slot }, places);
        }
    }
}

/// A node's ready children. All are in `excess`, and each with a `min` in one of the others too.
#[derive(Default)]
struct Branch {
    excess: Lane,
    guaranteed: Lane,
    /// Those that are over their `min`, by the time at which they will be under it.
    pending: Heap,
}

impl Branch {
    #[inline(always)]
    fn first(&self) -> Slot {
        self.guaranteed.heap.first().or(self.excess.heap.first()).unwrap_or_default().slot
    }
}

/// The rates of a tree. It knows only which subscribers have packets, and what they send.
pub struct Shaper {
    /// By slot, as are the next three.
    members: Table<Member>,
    floors: Table<Floor>,
    /// Each member's place in its parent's excess lane, and in either of the other heaps.
    excess_places: Table<u32>,
    floor_places: Table<u32>,
    branches: Vec<Branch>,
    calendar: Calendar,
    /// Sleepers whose time has come, and how many of them have been seen to.
    woken: Batch,
    seen_to: usize,
    /// Where the present turn began: the port, or a member that is served straight from its sleep.
    turn_from: Slot,
    /// Subscribers whose turns are near, and who are yet to be foreseen.
    upcoming: Batch,
}

#[derive(Clone, Copy, Zeroable)]
struct Batch {
    slots: [Slot; BATCH],
    len: usize,
}

impl Batch {
    /// The port's slot stands for nobody.
    #[inline(always)]
    fn get(&self, index: usize) -> Slot {
        if index < self.len { self.slots[index % BATCH] } else { ROOT }
    }
}

impl Shaper {
    /// It allocates no more while it has up to `slots`.
    pub fn new(slots: usize) -> Self {
        Self {
            members: Table::new(slots),
            floors: Table::new(slots),
            excess_places: Table::new(slots),
            floor_places: Table::new(slots),
            branches: Vec::with_capacity(slots),
            calendar: Calendar::new(slots),
            woken: Batch::zeroed(),
            seen_to: 0,
            turn_from: ROOT,
            upcoming: Batch::zeroed(),
        }
    }

    /// Each has an item for each slot.
    pub fn regions(&self) -> [Region; 5] {
        let places = [&self.excess_places, &self.floor_places].map(|own| Region::of(own));
        let (members, floors) = (Region::of(&self.members), Region::of(&self.floors));
        [members, floors, places[0], places[1], self.calendar.region()]
    }

    /// Makes `slot` a node, with the room that `heaps` have. Those get its old room.
    pub fn give_room(&mut self, slot: Slot, heaps: &mut [Heap; 3]) {
        let branch = &mut self.members[slot as usize].branch;
        if *branch == 0 {
            self.branches.push(Branch::default());
            *branch = self.branches.len() as u32;
        }
        let Branch { excess, guaranteed, pending } = &mut self.branches[*branch as usize - 1];
        let own = [&mut excess.heap, &mut guaranteed.heap, pending];
        own.into_iter().zip(heaps).for_each(|(own, roomier)| own.move_into(roomier));
    }

    /// Adds, changes or moves a member whose longest frame takes `frame_bytes`. While it is busy, it
    /// may make up `catch_up` after a stall.
    pub fn set(
        &mut self,
        (slot, parent): (Slot, Slot),
        share: Share,
        (frame_bytes, catch_up): (u64, Nanos),
        now: Nanos,
    ) {
        self.withdraw(slot);
        let (member, floor) = (&mut self.members[slot as usize], &mut self.floors[slot as usize]);
        if self.calendar.remove(slot) {
            member.status = Status::Idle;
        }
        let credit = catch_up.max(IDLE_CREDIT);
        member.ceiling.set_rate(share.max, credit, frame_bytes, now);
        floor.bucket.set_rate(share.min, credit, frame_bytes, now);
        floor.guaranteed.step =
            share.min.map_or(0, |min| ((1 << 44) / min.bits_per_second()).max(1));
        member.excess.step = (1 << 26) / u64::from(share.weight);
        (member.parent, member.has_floor) = (parent, share.min.is_some());
        self.rouse(slot, now);
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        self.members.prefetch(slot as usize);
    }

    #[inline(always)]
    fn has_ready(&self) -> bool {
        self.members[ROOT as usize].work > 0
    }

    /// No subscriber may send before this.
    #[inline(always)]
    pub fn next_due(&self) -> Nanos {
        let is_due = self.has_ready() || self.seen_to < self.woken.len;
        if is_due { Nanos::ZERO } else { self.calendar.earliest() }
    }

    /// Whether every `max` from `slot` up allows a frame, and nobody else is ready on the way.
    #[inline(always)]
    fn has_clear_way(&self, slot: Slot, now: Nanos) -> bool {
        let members = &*self.members;
        let mut member = &members[slot as usize];
        while member.ceiling.due() <= now && members[member.parent as usize].work == 0 {
            if member.parent == ROOT {
                return true;
            }
            member = &members[member.parent as usize];
        }
        false
    }

    /// Charges a frame at once if its way is clear, and returns whether it did. Its subscriber has
    /// nothing waiting. Its size is given in the subscriber's framing, and then in the port's.
    #[inline(always)]
    pub fn try_pass(&mut self, subscriber: Slot, [own, on_port]: [u64; 2], now: Nanos) -> bool {
        if !self.has_clear_way(subscriber, now) {
            return false;
        }
        self.members[subscriber as usize].ceiling.keep_credit(IDLE_CREDIT, now);
        let (mut slot, mut bytes) = (subscriber, own);
        while slot != ROOT {
            let member = &mut self.members[slot as usize];
            member.ceiling.charge(bytes, now);
            (slot, bytes) = (member.parent, on_port);
        }
        true
    }

    /// A subscriber that had no packet has got one.
    #[inline]
    pub fn begin_backlog(&mut self, subscriber: Slot, now: Nanos) {
        let member = &mut self.members[subscriber as usize];
        member.ceiling.keep_credit(IDLE_CREDIT, now);
        if member.has_floor {
            self.floors[subscriber as usize].bucket.keep_credit(IDLE_CREDIT, now);
        }
        member.work = 1;
        self.rouse(subscriber, now);
    }

    /// A subscriber has lost its last packet out of turn.
    pub fn end_backlog(&mut self, subscriber: Slot) {
        self.members[subscriber as usize].work = 0;
        self.withdraw(subscriber);
    }

    /// Makes a member that has work ready, and the nodes above it, as far as their `max` allows.
    #[inline(always)]
    fn rouse(&mut self, mut slot: Slot, now: Nanos) {
        while slot != ROOT {
            let member = &mut self.members[slot as usize];
            if member.work == 0 || member.status != Status::Idle {
                return;
            } else if member.ceiling.due() > now {
                member.status = Status::Asleep;
                return self.calendar.file(slot, member.ceiling.due());
            }
            slot = self.enlist(slot, now);
        }
    }

    /// Puts a member in its parent's heaps, and returns the parent.
    #[inline]
    fn enlist(&mut self, slot: Slot, now: Nanos) -> Slot {
        let member = &mut self.members[slot as usize];
        (member.status, member.is_guaranteed) = (Status::Ready, false);
        let Member { parent, has_floor, .. } = *member;
        let above = &mut self.members[parent as usize];
        above.work += 1;
        let branch = above.branch as usize - 1;
        let pace = &mut self.members[slot as usize].excess;
        self.branches[branch].excess.join(slot, pace, &mut self.excess_places);
        if has_floor {
            self.place_by_floor(branch, slot, now);
        }
        parent
    }

    /// Puts a member that has a `min` in the guaranteed lane, or has it wait for that.
    #[inline(never)]
    fn place_by_floor(&mut self, branch: usize, slot: Slot, now: Nanos) {
        let (branch, floor) = (&mut self.branches[branch], &mut self.floors[slot as usize]);
        let (due, places) = (floor.bucket.due(), &mut self.floor_places);
        self.members[slot as usize].is_guaranteed = due <= now;
        match due <= now {
            true => branch.guaranteed.join(slot, &mut floor.guaranteed, places),
            false => branch.pending.push(Entry { tag: due.0, slot }, places),
        }
    }

    /// Takes a ready member out of its parent's heaps, and returns the parent.
    #[inline(always)]
    fn delist(&mut self, slot: Slot) -> Slot {
        self.members[slot as usize].status = Status::Idle;
        let Member { parent, has_floor, is_guaranteed, .. } = self.members[slot as usize];
        let above = &mut self.members[parent as usize];
        above.work -= 1;
        let branch = &mut self.branches[above.branch as usize - 1];
        branch.excess.heap.remove(slot, &mut self.excess_places);
        if has_floor {
            let heap =
                if is_guaranteed { &mut branch.guaranteed.heap } else { &mut branch.pending };
            heap.remove(slot, &mut self.floor_places);
        }
        parent
    }

    /// Makes `slot` not ready, and with it every node that had no other child ready.
    fn withdraw(&mut self, mut slot: Slot) {
        while self.members[slot as usize].status == Status::Ready {
            slot = self.delist(slot);
            if self.members[slot as usize].work > 0 {
                return;
            }
        }
    }

    /// The subscriber whose turn it is at `now`. [`finish_turn`](Self::finish_turn) must follow.
    #[inline(always)]
    pub fn begin_turn(&mut self, now: Nanos) -> Option<Slot> {
        let mut slot = self.wake(now)?;
        self.turn_from = slot;
        while let Some(branch) = (self.members[slot as usize].branch as usize).checked_sub(1) {
            while let Some(first) =
                self.branches[branch].pending.first().filter(|own| own.tag <= now.0)
            {
                self.branches[branch].pending.remove(first.slot, &mut self.floor_places);
                self.place_by_floor(branch, first.slot, now);
            }
            slot = self.branches[branch].first();
        }
        Some(slot)
    }

    /// The subscribers whose turns have come near since the last call. The port's slot stands for
    /// a turn of which nothing is known.
    #[inline(always)]
    pub fn take_upcoming(&mut self) -> &[Slot] {
        &self.upcoming.slots[..std::mem::take(&mut self.upcoming.len).min(BATCH)]
    }

    #[inline(always)]
    fn foresee(&mut self, slot: Slot) {
        self.prefetch(slot);
        if let Some(place) = self.upcoming.slots.get_mut(self.upcoming.len) {
            (*place, self.upcoming.len) = (slot, self.upcoming.len + 1);
        }
    }

    #[inline(never)]
    fn take_woken(&mut self, now: Nanos) {
        (self.seen_to, self.woken.len) = (0, self.calendar.take_due(now, &mut self.woken.slots));
        if self.woken.len > 1 && self.members[self.woken.slots[0] as usize].branch == 0 {
            // In a lane they are newcomers, and go next in any order.
            let count = if self.has_ready() { self.woken.len } else { TURNS_AHEAD };
            (0..count).for_each(|index| self.foresee(self.woken.get(index)));
        }
    }

    /// Wakes sleepers whose time has come. Returns the first that has a clear way, or else the port
    /// if anybody is ready.
    #[inline(always)]
    fn wake(&mut self, now: Nanos) -> Option<Slot> {
        // Thousands may wake under a node that sleeps. The rest of them can wait for the next round.
        for _ in 0..4 {
            if self.seen_to == self.woken.len && self.calendar.earliest() <= now {
                self.take_woken(now);
            }
            while self.seen_to < self.woken.len {
                let slot = self.woken.slots[self.seen_to % BATCH];
                let member = &mut self.members[slot as usize];
                (member.status, self.seen_to) = (Status::Idle, self.seen_to + 1);
                if member.work > 0 && self.has_clear_way(slot, now) {
                    if self.members[slot as usize].branch == 0 {
                        self.foresee(self.woken.get(self.seen_to + TURNS_AHEAD - 1));
                    }
                    return Some(slot);
                }
                self.rouse(slot, now);
            }
            if self.has_ready() || self.calendar.earliest() > now {
                break;
            }
        }
        self.has_ready().then_some(ROOT)
    }

    /// `sizes` are as for [`try_pass`](Self::try_pass), or zeros if nothing was sent after all.
    /// The port's wire was free from `free_at`.
    #[inline(always)]
    pub fn finish_turn(
        &mut self,
        subscriber: Slot,
        sizes: [u64; 2],
        has_more: bool,
        (free_at, now): (Nanos, Nanos),
    ) {
        self.members[subscriber as usize].work = has_more.into();
        let (mut slot, mut bytes) = (subscriber, sizes[0]);
        while slot != ROOT {
            let member = &mut self.members[slot as usize];
            member.ceiling.charge(bytes, now);
            let parent = member.parent;
            if member.status == Status::Ready {
                self.charge_in_lane(slot, bytes, now);
            }
            (slot, bytes) = (parent, sizes[1]);
        }
        let member = &mut self.members[self.turn_from as usize];
        // One that keeps up with its `max` is held back by nothing else, and neither is any while the
        // wire stands idle after a stall. There is then still nothing to share.
        let is_unrivalled = member.ceiling.due() + ON_TIME > now || free_at + ON_TIME < now;
        if self.turn_from != ROOT && member.work > 0 && is_unrivalled {
            member.status = Status::Asleep;
            return self.calendar.file(self.turn_from, member.ceiling.due());
        }
        self.rouse(self.turn_from, now);
    }

    /// Charges a child that was chosen by its parent, and moves it to its next place.
    #[inline]
    fn charge_in_lane(&mut self, slot: Slot, bytes: u64, now: Nanos) {
        let index = self.members[self.members[slot as usize].parent as usize].branch as usize - 1;
        let (member, branch) = (&mut self.members[slot as usize], &mut self.branches[index]);
        let (stays, is_subscriber) =
            (member.work > 0 && member.ceiling.due() <= now, member.branch == 0);
        // Nodes take turns frame by frame, which leaves time to fetch their next subscribers.
        let quantum = stays.then_some(if is_subscriber { QUANTUM } else { 0 });
        if member.is_guaranteed {
            let (floor, places) = (&mut self.floors[slot as usize], &mut self.floor_places);
            floor.bucket.charge(bytes, now);
            let is_still_under = floor.bucket.due() <= now;
            branch.guaranteed.charge(
                &mut floor.guaranteed,
                bytes,
                quantum.filter(|_| is_still_under),
                places,
            );
            if stays && !is_still_under {
                branch.guaranteed.heap.remove(slot, places);
                self.place_by_floor(index, slot, now);
            }
        } else {
            branch.excess.charge(&mut member.excess, bytes, quantum, &mut self.excess_places);
        }
        if !stays {
            self.delist(slot);
            self.rouse(slot, now);
        }
        if is_subscriber {
            self.foresee(self.branches[index].first());
        }
    }
}
