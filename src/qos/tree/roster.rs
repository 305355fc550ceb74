//! The record of a tree that is kept outside its lcore: who has which slot, and what it was told.

use std::collections::BinaryHeap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;

use super::census::{Census, MemberCounts};
use super::counters::Counters;
use super::edit::{Edit, Setting};
use super::queues::Tree;
use super::spec::{Member, TreeSpec};
use super::stock::Stock;
use super::{MAX_SLOTS, ROOT, Slot};
use crate::qos::Pacing;
use crate::random::Seed;
use crate::settings::Result;
use crate::units::Nanos;

#[derive(Clone, Copy, Default)]
struct SlotRecord {
    /// A slot is a node's or a subscriber's for good, since its last owner may still be draining.
    is_node: bool,
    /// What the tree was last told; `None` if nothing.
    setting: Option<Setting>,
    /// The children that a node has room for; `None` until the tree knows it for a node.
    room: Option<usize>,
}

/// The members of a port's tree. It builds the tree, works out its changes, and reads its counts.
#[derive(Clone)]
pub struct Roster {
    members: Arc<[Member]>,
    /// For each member.
    slots: Arc<[Slot]>,
    records: Vec<SlotRecord>,
    /// For each node: what to add to its subscribers' sums, so that it loses nothing when they move.
    carried: HashMap<Slot, MemberCounts>,
    counters: Arc<Counters>,
    stock: Stock,
    /// The most packets that its tree holds.
    pub buffers: usize,
}

impl Roster {
    /// For a tree that reloads may enlarge. The room takes memory only as it is used.
    pub fn growing() -> Self {
        Self::with_room_for(MAX_SLOTS - 1)
    }

    pub fn with_room_for(members: usize) -> Self {
        Self {
            members: Arc::new([]),
            slots: Arc::new([]),
            records: vec![SlotRecord { is_node: true, ..SlotRecord::default() }],
            carried: HashMap::default(),
            counters: Arc::new(Counters::new(members + 1)),
            stock: Stock::new(Seed(0)),
            buffers: 0,
        }
    }

    /// The slots that a new roster gives its first `count` members.
    pub fn first_slots(count: usize) -> Vec<Slot> {
        (1..=count as Slot).collect()
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The slot of each member.
    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    /// Makes a new tree, in which members that were here before keep their slots and counts.
    pub fn build<H: Send + 'static>(
        &mut self,
        spec: &TreeSpec,
        pacing: Pacing,
        seed: Seed,
    ) -> Result<Tree<H>> {
        self.records.iter_mut().for_each(|record| (record.setting, record.room) = (None, None));
        (self.stock, self.buffers) = (Stock::new(seed), spec.buffers);
        let mut tree = Tree::new(spec, pacing, self.counters.clone());
        tree.apply(&mut self.update(spec)?, Nanos::ZERO);
        Ok(tree)
    }

    /// The edits that turn its tree into that of `spec`. They may be applied a few at a time, in order.
    pub fn update<H: Send + 'static>(&mut self, spec: &TreeSpec) -> Result<Vec<Edit<H>>> {
        spec.check()?;
        let before = self.census(false);
        self.slots = self.assign_slots(spec)?.into();
        self.members = spec.members.clone();
        self.carry_over(&before);

        let (mut edits, mut changes) = (Vec::new(), Vec::new());
        self.stock.begin(spec);
        for (member, &slot) in self.members.iter().zip(self.slots.iter()) {
            let parent = member.parent.map_or(ROOT, |index| self.slots[index]);
            let setting = Setting {
                parent,
                share: member.share,
                pool: self.stock.join(spec, member, &mut edits)?,
            };
            changes.extend(
                (self.records[slot as usize].setting != Some(setting)).then_some((slot, setting)),
            );
        }
        if self.stock.pool_count() > self.counters.totals.len() {
            return Err(spec
                .place
                .error("too many policies and rates have come and gone; restart the router"));
        }
        self.make_room(&changes, &mut edits);
        edits.extend(self.stock.top_up()?);
        // Parents come first, so each member goes under one that is in its final place.
        for (slot, setting) in changes {
            self.records[slot as usize].setting = Some(setting);
            edits.push(Edit::Set(slot, setting, ROOT));
        }
        let default = self.members.iter().position(Member::is_default);
        edits.extend(default.map(|index| Edit::Default(self.slots[index])));
        edits.extend(self.stock.clear_unused());
        Ok(edits)
    }

    /// A slot that is given up now is not given out before the next reload: packets may still name it.
    fn assign_slots(&mut self, spec: &TreeSpec) -> Result<Vec<Slot>> {
        let names = self.members.iter().map(|member| (member.plan.is_none(), member.name.as_str()));
        let known: HashMap<_, _> = names.zip(self.slots.iter().copied()).collect();
        let mut is_taken = vec![false; self.records.len()];
        self.slots.iter().chain([&ROOT]).for_each(|&slot| is_taken[slot as usize] = true);
        let mut free = [false, true].map(|is_node| {
            let fits = |&slot: &usize| !is_taken[slot] && self.records[slot].is_node == is_node;
            Vec::from_iter((0..self.records.len()).rev().filter(fits).map(|slot| slot as Slot))
        });
        let assign = |member: &Member| {
            let is_node = member.plan.is_none();
            if let Some(&slot) = known.get(&(is_node, member.name.as_str())) {
                return Ok(slot);
            } else if let Some(slot) = free[usize::from(is_node)].pop() {
                self.counters.clear(slot);
                return Ok(slot);
            } else if self.records.len() == self.counters.totals.len() {
                return Err(spec.place.error(format!(
                    "the old members and the new ones together are over {}; remove the old in one reload, \
                     and add the new in another",
                    self.records.len()
                )));
            }
            self.records.push(SlotRecord { is_node, ..SlotRecord::default() });
            Ok(self.records.len() as Slot - 1)
        };
        spec.members.iter().map(assign).collect()
    }

    /// Gives each node room for the children that it has and those that it gets, all at once.
    fn make_room<H>(&mut self, changes: &[(Slot, Setting)], edits: &mut Vec<Edit<H>>) {
        let mut children = vec![0usize; self.records.len()];
        let moves = |(slot, new): &&(Slot, Setting)| {
            self.records[*slot as usize].setting.is_none_or(|old| old.parent != new.parent)
        };
        let present = self.records.iter().filter_map(|record| record.setting);
        let coming = changes.iter().filter(moves).map(|&(_, setting)| setting);
        present.chain(coming).for_each(|setting| children[setting.parent as usize] += 1);
        for ((record, needed), slot) in self.records.iter_mut().zip(children).zip(0..) {
            if record.is_node && record.room.is_none_or(|room| room < needed) {
                let room = *record.room.insert(needed.next_power_of_two());
                edits.push(Edit::Room(
                    slot,
                    std::array::from_fn(|_| BinaryHeap::with_capacity(room)),
                ));
            }
        }
    }

    fn carry_over(&mut self, before: &Census) {
        self.carried.clear();
        let nodes = |census: &Census| -> HashMap<Slot, MemberCounts> {
            let all = census.members.iter().zip(census.slots.iter()).zip(&census.counts);
            all.filter(|((member, _), _)| member.plan.is_none())
                .map(|((_, &slot), counts)| (slot, counts.clone()))
                .collect()
        };
        // The counters move meanwhile, so both sums are of the same reading.
        let read = HashMap::from_iter(before.slots.iter().zip(&before.counts));
        let again = self.members.iter().zip(self.slots.iter()).map(|(member, slot)| {
            member
                .plan
                .and(read.get(slot))
                .map_or_else(MemberCounts::default, |&counts| counts.clone())
        });
        let (mut before, after) = (nodes(before), nodes(&self.sum_up(again.collect())));
        for (slot, sums) in after {
            let mut carried = before.remove(&slot).unwrap_or_default();
            carried.combine(&sums, u64::wrapping_sub);
            self.carried.insert(slot, carried);
        }
    }

    /// Edits that make more schedulers where they are running short. Call it often.
    pub fn top_up<H: Send + 'static>(&mut self) -> Vec<Edit<H>> {
        // Each kind has been made before, so none can fail to fit.
        self.stock.top_up().unwrap_or_default()
    }

    /// Whether more schedulers are wanted than `memory` allows.
    pub fn lacks_memory(&self) -> bool {
        self.stock.lacks_memory
    }

    /// Call this with the edits that have been applied.
    pub fn note_applied<H>(&mut self, edits: &[Edit<H>]) {
        edits.iter().for_each(|edit| self.stock.note_applied(edit));
    }

    /// The counts since the start. Reading the delays takes most of the time.
    pub fn census(&self, with_delays: bool) -> Census {
        let read = |&slot: &Slot| MemberCounts::read(&self.counters, slot, with_delays);
        self.sum_up(self.slots.iter().map(read).collect())
    }

    /// Gives each node the sum of its subscribers' `counts`.
    fn sum_up(&self, mut counts: Vec<MemberCounts>) -> Census {
        for (index, member) in self.members.iter().enumerate().rev() {
            let (earlier, own) = counts.split_at_mut(index);
            member.parent.into_iter().for_each(|parent| earlier[parent].add(&own[0]));
            if let Some(carried) =
                self.carried.get(&self.slots[index]).filter(|_| member.plan.is_none())
            {
                own[0].combine(carried, u64::wrapping_add);
            }
            if member.plan.is_none() {
                own[0].wire_bytes = own[0].port_bytes;
            }
        }
        let without_policy = self.counters.without_policy.load(Relaxed);
        Census {
            members: self.members.clone(),
            slots: self.slots.clone(),
            counts,
            without_policy,
            rate_time: None,
        }
    }

    pub fn packets_without_policy(&self) -> u64 {
        self.counters.without_policy.load(Relaxed)
    }
}
