//! Deciding whose turn it is, so that each child of a node gets min(`max`, `min` + `weight` x level).
//!
//! A parent serves its children in two lanes. Those that are under their `min` go first, in
//! proportion to it; what is left goes to all, in proportion to their weights. Each lane is Goyal,
//! Vin and Cheng's "Start-time Fair Queueing", which unlike a round robin lets a newcomer go next and
//! spreads a heavy child's turns evenly. A member that has reached its `max` sleeps until it may send.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::spec::Share;
use super::{ROOT, Slot};
use crate::ring::prefetch;
use crate::units::{BitRate, Nanos};

/// A node's heaps: its two lanes, and the children that wait to be under their `min` again.
const GUARANTEED: usize = 0;
const EXCESS: usize = 1;
const PENDING: usize = 2;

/// The credit of a subscriber that had nothing waiting. More would only queue up in its own line.
pub const IDLE_CREDIT: Nanos = Nanos::from_millis(1);
/// A busy member keeps credit for so many frames more, since its turns do not come exactly on time.
pub const SLACK_FRAMES: u64 = 4;

/// A member in a heap. The least tag is on top, and tags may wrap round.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    tag: u64,
    slot: Slot,
}

impl Ord for Entry {
    #[inline(always)]
    fn cmp(&self, other: &Self) -> Ordering {
        (other.tag.wrapping_sub(self.tag) as i64).cmp(&0)
    }
}

impl PartialOrd for Entry {
    #[inline(always)]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A node's heaps. Each must have room for all its children.
pub type Heaps = [BinaryHeap<Entry>; 3];

/// A token bucket, kept as the time from which the next frame may start.
#[derive(Clone, Copy, Default)]
struct Bucket {
    /// In nanoseconds with 32 binary places, as is `per_byte`. That is zero if there is no rate.
    due: u128,
    per_byte: u64,
    /// The most time that it saves up.
    slack: Nanos,
}

impl Bucket {
    fn set_rate(&mut self, rate: Option<BitRate>, credit: Nanos, frame_bytes: u64) {
        let per_byte = rate
            .map_or(0, |rate| (8_000_000_000u128 << 32).div_ceil(rate.bits_per_second().into()));
        let frames = Nanos(((per_byte * u128::from(SLACK_FRAMES * frame_bytes)) >> 32) as u64);
        (self.per_byte, self.slack) = (per_byte as u64, credit + frames);
    }

    #[inline(always)]
    fn due(&self) -> Nanos {
        Nanos((self.due >> 32) as u64)
    }

    #[inline(always)]
    fn keep_credit(&mut self, most: Nanos, now: Nanos) {
        self.due = self.due.max(u128::from(now.since(most).0) << 32);
    }

    #[inline(always)]
    fn charge(&mut self, bytes: u64, now: Nanos) {
        self.keep_credit(self.slack, now);
        self.due += u128::from(self.per_byte) * u128::from(bytes);
    }
}

/// A node or a subscriber. A packet that need not wait reads only the first cache line.
#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct State {
    ceiling: Bucket,
    parent: Slot,
    /// For a node, how many children are ready; for a subscriber, 1 if it has packets.
    work: u32,
    /// A node's index in `branches`.
    branch: Option<u32>,
    /// It has work and may send, and so counts in its parent's `work`.
    is_ready: bool,
    is_asleep: bool,
    /// Which of its parent's heaps it is in. It stays there when it stops being ready, until it
    /// comes to the top.
    listed: [bool; 3],
    /// The lane in which it was last chosen.
    lane: u8,
    floor: Bucket,
    /// For each lane: the tag at which its last frame ended, and what a byte adds.
    finish: [u64; 2],
    step: [u64; 2],
}

#[derive(Default)]
struct Branch {
    heaps: Heaps,
    /// For each lane, the tag of the last frame.
    virtual_time: [u64; 2],
    /// Whether some children have moved away, and are still in the heaps.
    has_strays: bool,
}

impl Branch {
    #[inline(always)]
    fn join(&mut self, lane: usize, slot: Slot, state: &mut State) {
        let now = self.virtual_time[lane];
        // Tags wrap, so an end that seems far ahead is long past. A newcomer goes ahead of any tie.
        let is_ahead = state.finish[lane].wrapping_sub(now) <= state.step[lane] << 16;
        let tag = if is_ahead { state.finish[lane] } else { now.wrapping_sub(1) };
        self.heaps[lane].push(Entry { tag, slot });
        state.listed[lane] = true;
    }

    /// Puts a child that is ready in each heap that it belongs in.
    #[inline(always)]
    fn enlist(&mut self, slot: Slot, state: &mut State, now: Nanos) {
        if !state.listed[EXCESS] {
            self.join(EXCESS, slot, state);
        }
        if state.floor.per_byte == 0 || state.listed[GUARANTEED] || state.listed[PENDING] {
            return;
        }
        if state.floor.due() <= now {
            self.join(GUARANTEED, slot, state);
        } else {
            self.heaps[PENDING].push(Entry { tag: state.floor.due().0, slot });
            state.listed[PENDING] = true;
        }
    }
}

/// The rates of a tree. It knows only which subscribers have packets, and what they send.
pub struct Shaper {
    states: Vec<State>,
    branches: Vec<Branch>,
    /// Each with the time at which it may send again.
    sleepers: BinaryHeap<Entry>,
    /// What a busy member may make up after a stall.
    credit: Nanos,
}

impl Shaper {
    /// It allocates no more while it has up to `slots`.
    pub fn new(slots: usize, catch_up: Nanos) -> Self {
        Self {
            states: Vec::with_capacity(slots),
            branches: Vec::with_capacity(slots),
            sleepers: BinaryHeap::with_capacity(slots),
            credit: catch_up.max(IDLE_CREDIT),
        }
    }

    fn state_of(&mut self, slot: Slot) -> &mut State {
        self.states.resize(self.states.len().max(slot as usize + 1), State::default());
        &mut self.states[slot as usize]
    }

    /// Makes `slot` a node, with the room that `heaps` have. Those get its old room.
    pub fn give_room(&mut self, slot: Slot, heaps: &mut Heaps) {
        let next = self.branches.len() as u32;
        let branch = *self.state_of(slot).branch.get_or_insert(next) as usize;
        self.branches.resize_with(self.branches.len().max(branch + 1), Branch::default);
        for (old, new) in self.branches[branch].heaps.iter_mut().zip(heaps) {
            new.extend(old.drain());
            std::mem::swap(old, new);
        }
    }

    /// Adds, changes or moves a member whose longest frame takes `frame_bytes`. Returns its old
    /// parent, which must be [tidied](Self::tidy) before a packet is chosen.
    pub fn set(
        &mut self,
        slot: Slot,
        parent: Slot,
        share: Share,
        frame_bytes: u64,
        now: Nanos,
    ) -> Slot {
        let (old_parent, credit) = (self.state_of(slot).parent, self.credit);
        self.withdraw(slot);
        let state = &mut self.states[slot as usize];
        state.ceiling.set_rate(share.max, credit, frame_bytes);
        state.floor.set_rate(share.min, credit, frame_bytes);
        let guaranteed = share.min.map_or(0, |min| ((1 << 44) / min.bits_per_second()).max(1));
        state.step = [guaranteed, (1 << 26) / u64::from(share.weight)];
        if std::mem::replace(&mut state.parent, parent) != parent
            && std::mem::take(&mut state.listed) != [false; 3]
        {
            self.branch_of(old_parent).has_strays = true;
        }
        self.rouse(slot, now);
        old_parent
    }

    /// Takes the children that have moved away out of a node's heaps.
    pub fn tidy(&mut self, node: Slot) {
        let Some(branch) = self.states[node as usize].branch else { return };
        let branch = &mut self.branches[branch as usize];
        if std::mem::take(&mut branch.has_strays) {
            for heap in &mut branch.heaps {
                heap.retain(|entry| self.states[entry.slot as usize].parent == node);
            }
        }
    }

    fn branch_of(&mut self, node: Slot) -> &mut Branch {
        &mut self.branches[self.states[node as usize].branch.unwrap_or(0) as usize]
    }

    /// Makes `slot` not ready, and with it every node that had no other child ready.
    fn withdraw(&mut self, mut slot: Slot) {
        while slot != ROOT && std::mem::take(&mut self.states[slot as usize].is_ready) {
            slot = self.states[slot as usize].parent;
            self.states[slot as usize].work -= 1;
            if self.states[slot as usize].work > 0 {
                return;
            }
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        prefetch(self.states.as_ptr().wrapping_add(slot as usize));
    }

    /// Whether some subscriber is known to be able to send.
    #[inline(always)]
    pub fn has_ready(&self) -> bool {
        self.states.first().is_some_and(|root| root.work > 0)
    }

    /// When the next sleeper may send.
    pub fn next_waking(&self) -> Option<Nanos> {
        self.sleepers.peek().map(|first| Nanos(first.tag))
    }

    /// Charges a frame at once if nothing waits on its way up and every `max` allows it, and returns
    /// whether it did. Its size is given in the subscriber's framing, and then in the port's.
    #[inline(always)]
    pub fn try_pass(&mut self, subscriber: Slot, [own, on_port]: [u64; 2], now: Nanos) -> bool {
        let mut slot = subscriber;
        while slot != ROOT {
            let state = &self.states[slot as usize];
            if state.work > 0 || state.ceiling.due() > now {
                return false;
            }
            slot = state.parent;
        }
        let state = &mut self.states[subscriber as usize];
        state.ceiling.keep_credit(IDLE_CREDIT, now);
        state.ceiling.charge(own, now);
        slot = state.parent;
        while slot != ROOT {
            let state = &mut self.states[slot as usize];
            state.ceiling.charge(on_port, now);
            slot = state.parent;
        }
        true
    }

    /// A subscriber that had no packet has got one.
    #[inline]
    pub fn begin_backlog(&mut self, subscriber: Slot, now: Nanos) {
        let state = &mut self.states[subscriber as usize];
        state.ceiling.keep_credit(IDLE_CREDIT, now);
        state.floor.keep_credit(IDLE_CREDIT, now);
        state.work = 1;
        self.rouse(subscriber, now);
    }

    /// Makes a member that has work ready, and the nodes above it, as far as their `max` allows.
    #[inline]
    fn rouse(&mut self, mut slot: Slot, now: Nanos) {
        while slot != ROOT {
            let state = &mut self.states[slot as usize];
            if state.work == 0 || state.is_ready || state.is_asleep {
                return;
            } else if state.ceiling.due() > now {
                state.is_asleep = true;
                return self.sleepers.push(Entry { tag: state.ceiling.due().0, slot });
            }
            state.is_ready = true;
            let parent = state.parent;
            let above = &mut self.states[parent as usize];
            above.work += 1;
            let branch = &mut self.branches[above.branch.unwrap_or(0) as usize];
            branch.enlist(slot, &mut self.states[slot as usize], now);
            slot = parent;
        }
    }

    /// Wakes as many sleepers whose time has come as `room` holds, and returns them. `foresee` is
    /// shown each beforehand, so that their cache misses overlap.
    #[inline]
    pub fn wake<'a>(
        &mut self,
        now: Nanos,
        room: &'a mut [Slot],
        foresee: impl Fn(Slot),
    ) -> &'a [Slot] {
        let mut count = 0;
        while let Some(&Entry { slot, .. }) =
            self.sleepers.peek().filter(|first| first.tag <= now.0 && count < room.len())
        {
            self.prefetch_whole(slot);
            foresee(slot);
            self.sleepers.pop();
            (room[count], count) = (slot, count + 1);
        }
        for &slot in &room[..count] {
            self.states[slot as usize].is_asleep = false;
            self.rouse(slot, now);
        }
        &room[..count]
    }

    /// The subscriber whose turn it is at `now`. [`finish_turn`](Self::finish_turn) must follow.
    #[inline]
    pub fn begin_turn(&mut self, now: Nanos) -> Option<Slot> {
        while let Some(&Entry { slot, .. }) =
            self.sleepers.peek().filter(|first| first.tag <= now.0)
        {
            self.sleepers.pop();
            self.states[slot as usize].is_asleep = false;
            self.rouse(slot, now);
        }
        let mut slot = self.has_ready().then_some(ROOT)?;
        while let Some(branch) = self.states[slot as usize].branch {
            slot = choose(&mut self.branches[branch as usize], &mut self.states, now)?;
        }
        Some(slot)
    }

    /// The member that is likely to be served next under the parent of `slot`. Its state is fetched.
    #[inline(always)]
    pub fn next_beside(&self, slot: Slot) -> Option<Slot> {
        let branch = self.states[self.states[slot as usize].parent as usize].branch?;
        let [guaranteed, excess, _] = &self.branches[branch as usize].heaps;
        let next = guaranteed.peek().or(excess.peek())?.slot;
        self.prefetch_whole(next);
        Some(next)
    }

    #[inline(always)]
    fn prefetch_whole(&self, slot: Slot) {
        self.prefetch(slot);
        prefetch(self.states.as_ptr().wrapping_add(slot as usize).cast::<u8>().wrapping_add(64));
    }

    /// `sent` is a size as for [`try_pass`](Self::try_pass); `None` if nothing was sent after all.
    #[inline]
    pub fn finish_turn(
        &mut self,
        subscriber: Slot,
        sent: Option<[u64; 2]>,
        has_more: bool,
        now: Nanos,
    ) {
        self.states[subscriber as usize].work = has_more.into();
        let (mut slot, mut bytes) = (subscriber, sent.map(|[own, _]| own));
        while slot != ROOT {
            let parent = self.states[slot as usize].parent;
            let branch =
                &mut self.branches[self.states[parent as usize].branch.unwrap_or(0) as usize];
            let state = &mut self.states[slot as usize];
            charge(branch, slot, state, bytes, now);
            if !state.is_ready {
                if state.work > 0 {
                    state.is_asleep = true;
                    self.sleepers.push(Entry { tag: state.ceiling.due().0, slot });
                }
                self.states[parent as usize].work -= 1;
            }
            (slot, bytes) = (parent, sent.map(|[_, on_port]| on_port));
        }
    }
}

/// The child to serve. It is left on top of its lane's heap.
#[inline(always)]
fn choose(branch: &mut Branch, states: &mut [State], now: Nanos) -> Option<Slot> {
    while let Some(&Entry { slot, .. }) =
        branch.heaps[PENDING].peek().filter(|first| first.tag <= now.0)
    {
        branch.heaps[PENDING].pop();
        let state = &mut states[slot as usize];
        state.listed[PENDING] = false;
        if state.is_ready {
            branch.enlist(slot, state, now);
        }
    }
    for lane in [GUARANTEED, EXCESS] {
        while let Some(&Entry { slot, .. }) = branch.heaps[lane].peek() {
            let state = &mut states[slot as usize];
            if state.is_ready {
                state.lane = lane as u8;
                return Some(slot);
            }
            state.listed[lane] = false;
            branch.heaps[lane].pop();
        }
    }
    None
}

/// Charges the child that was [chosen](choose), and moves it to its next place, if it is still ready.
#[inline(always)]
fn charge(branch: &mut Branch, slot: Slot, state: &mut State, bytes: Option<u64>, now: Nanos) {
    let lane = usize::from(state.lane) % 2;
    let start = branch.heaps[lane].peek().map_or(0, |first| first.tag);
    if start.wrapping_sub(branch.virtual_time[lane]) as i64 > 0 {
        branch.virtual_time[lane] = start;
    }
    state.finish[lane] = start.wrapping_add(bytes.unwrap_or(0).wrapping_mul(state.step[lane]));
    if let Some(bytes) = bytes {
        state.ceiling.charge(bytes, now);
        if lane == GUARANTEED {
            state.floor.charge(bytes, now);
        }
    }
    state.is_ready = state.work > 0 && state.ceiling.due() <= now;
    let is_in_lane = lane == EXCESS || state.floor.per_byte > 0 && state.floor.due() <= now;
    if state.is_ready && is_in_lane {
        if let Some(mut first) = branch.heaps[lane].peek_mut() {
            first.tag = state.finish[lane];
        }
        return;
    }
    branch.heaps[lane].pop();
    state.listed[lane] = false;
    if state.is_ready {
        branch.enlist(slot, state, now);
    }
}
