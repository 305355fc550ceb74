//! The record of a tree that is kept outside its lcore: who has which slot, and what it was told.

use std::sync::Arc;

use foldhash::HashMap;

use super::census::{Census, MemberCounts};
use super::counters::Counters;
use super::heap::Heap;
use super::running::{Edit, Setting, Tree};
use super::spec::{Member, TreeSpec};
use super::{MAX_SLOTS, ROOT, Slot};
use crate::plan::{Plan, Plans};
use crate::random::Seed;
use crate::ring::Region;
use crate::settings::Result;
use crate::units::Nanos;

#[derive(Clone, Copy, Default)]
struct SlotRecord {
    /// A slot is a node's or a subscriber's for good, since packets on their way may still name it.
    is_node: bool,
    /// What the tree was last told; `None` if nothing.
    setting: Option<Setting>,
    /// The children that a node has room for; `None` until the tree knows it for a node.
    room: Option<usize>,
}

/// The members of a port's tree. It works out the tree's changes and its plans, and reads its counts.
#[derive(Clone)]
pub struct Roster {
    members: Arc<[Member]>,
    /// For each member.
    slots: Arc<[Slot]>,
    records: Vec<SlotRecord>,
    /// For each node: what to add to its subscribers' sums, so that it loses nothing when they move.
    carried: HashMap<Slot, MemberCounts>,
    counters: Arc<Counters>,
    /// The shaper's tables, with an item for each slot.
    regions: [Region; 5],
    /// The most packets that its tree holds.
    pub buffers: usize,
}

impl Roster {
    /// For a tree that reloads may enlarge. The room takes memory only as it is used.
    pub const MOST: usize = MAX_SLOTS - 1;

    /// With the tree that it is to change. Both are empty, and have room for so many `members`.
    pub fn new(members: usize) -> (Self, Tree) {
        let counters = Arc::new(Counters::new(members + 1));
        let tree = Tree::new(counters.clone());
        let roster = Self {
            members: Arc::new([]),
            slots: Arc::new([]),
            records: vec![SlotRecord { is_node: true, ..SlotRecord::default() }],
            carried: HashMap::default(),
            regions: tree.shaper.regions(),
            counters,
            buffers: 0,
        };
        (roster, tree)
    }

    /// The slots that a new roster gives its first `count` members.
    pub fn first_slots(count: usize) -> Vec<Slot> {
        (1..=count as Slot).collect()
    }

    /// How many slots its tree has room for.
    pub fn room(&self) -> usize {
        self.counters.totals.len()
    }

    /// Supplies the memory of the slots that are in use, so that the lcore need not stop for it.
    pub fn populate(&self) {
        self.counters.populate(self.records.len());
        self.regions.iter().for_each(|region| region.populate(self.records.len()));
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The slot of each member.
    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    /// The edits that turn its tree into that of `spec`. They may be applied a few at a time, in
    /// order, and all before the new [plans](Self::plans). `catch_up` is the port's.
    pub fn update(&mut self, spec: &TreeSpec, catch_up: Nanos) -> Result<Vec<Edit>> {
        spec.check()?;
        let before = self.census(false);
        self.slots = self.assign_slots(spec)?.into();
        (self.members, self.buffers) = (spec.members.clone(), spec.buffers);
        self.carry_over(&before);

        let change = |(member, &slot): (&Member, &Slot)| {
            let framing = spec.fitting(member).map_or(spec.link.framing, |(_, link)| link.framing);
            let setting = Setting {
                parent: member.parent.map_or(ROOT, |index| self.slots[index]),
                share: member.share,
                frame_bytes: framing.wire_bytes(spec.link.max_frame),
                catch_up,
            };
            (self.records[slot as usize].setting != Some(setting)).then_some((slot, setting))
        };
        let changes = Vec::from_iter(self.members.iter().zip(self.slots.iter()).filter_map(change));
        let mut edits = self.make_room(&changes);
        // Parents come first, so each member goes under one that is in its final place.
        for (slot, setting) in changes {
            self.records[slot as usize].setting = Some(setting);
            edits.push(Edit::Set(slot, setting));
        }
        Ok(edits)
    }

    /// The plans of the leaves of `spec`, to which it has been updated. A subscriber that has been
    /// removed sends its last packets under the default one's.
    pub fn plans(&self, spec: &TreeSpec, seed: Seed) -> Result<Plans> {
        let (mut list, mut indices) = (Vec::new(), HashMap::default());
        let (mut of_leaf, mut default) = (vec![Plans::NO_LEAF; self.records.len()], ROOT);
        for (member, &slot) in self.members.iter().zip(self.slots.iter()) {
            let Some((policy, link)) = spec.fitting(member) else { continue };
            let index = *indices.entry((policy, link.rate, link.framing)).or_insert(list.len());
            if index == list.len() {
                let (policy, aqm) = &spec.policies[policy];
                list.push(Plan::new((policy, aqm), &link, spec.classes, seed)?);
            }
            of_leaf[slot as usize] = index as u32;
            default = if member.is_default() { slot } else { default };
        }
        for slot in (0..of_leaf.len()).filter(|&slot| !self.records[slot].is_node) {
            if of_leaf[slot] == Plans::NO_LEAF {
                of_leaf[slot] = of_leaf[default as usize];
            }
        }
        Ok(Plans::new(list, of_leaf, default, spec.buffers))
    }

    /// The slot that each member of `spec` has now, if any. A subscriber whose name is new, and who
    /// has an address or the VLAN of one whose name is gone, has been renamed.
    fn present_slots(&self, spec: &TreeSpec) -> Vec<Option<Slot>> {
        fn name(member: &Member) -> (bool, &str) {
            (member.profile.is_none(), &member.name)
        }
        fn identities(member: &Member) -> impl Iterator<Item = impl std::hash::Hash + Eq> {
            member.addresses.iter().map(Ok).chain(member.vlans.map(Err))
        }
        let present = || self.members.iter().zip(self.slots.iter().copied());
        let mut unclaimed = HashMap::from_iter(present().map(|(own, slot)| (name(own), slot)));
        let mut slots = Vec::from_iter(spec.members.iter().map(|own| unclaimed.remove(&name(own))));
        let gone = self.members.iter().filter(|own| unclaimed.contains_key(&name(own)));
        let owners = gone.flat_map(|own| identities(own).map(|identity| (identity, name(own))));
        let owners = HashMap::from_iter(owners);
        for (member, slot) in spec.members.iter().zip(&mut slots).filter(|own| own.1.is_none()) {
            *slot = identities(member).find_map(|own| unclaimed.remove(owners.get(&own)?));
        }
        slots
    }

    /// A slot that is given up now is not given out before the next reload, since packets on their way
    /// may still name it, nor while any packet waits in it or below it.
    fn assign_slots(&mut self, spec: &TreeSpec) -> Result<Vec<Slot>> {
        let mut is_taken = vec![false; self.records.len()];
        self.slots.iter().chain([&ROOT]).for_each(|&slot| is_taken[slot as usize] = true);
        for slot in (0..self.records.len() as Slot).filter(|&own| !self.counters.is_drained(own)) {
            let mut slot = slot as usize;
            while !std::mem::replace(&mut is_taken[slot], true) {
                slot = self.records[slot].setting.map_or(ROOT, |setting| setting.parent) as usize;
            }
        }
        let mut free = [false, true].map(|is_node| {
            let fits = |&slot: &usize| !is_taken[slot] && self.records[slot].is_node == is_node;
            Vec::from_iter((0..self.records.len()).rev().filter(fits).map(|slot| slot as Slot))
        });
        let present = self.present_slots(spec);
        let assign = |(member, present): (&Member, Option<Slot>)| {
            let is_node = member.profile.is_none();
            if let Some(slot) = present {
                return Ok(slot);
            } else if let Some(slot) = free[usize::from(is_node)].pop() {
                self.counters.clear(slot);
                return Ok(slot);
            } else if self.records.len() == self.room() {
                return Err(spec.place.error(format!(
                    "the old members and the new ones together are over {}; remove the old in one reload, \
                     and add the new in another",
                    self.records.len()
                )));
            }
            self.records.push(SlotRecord { is_node, ..SlotRecord::default() });
            Ok(self.records.len() as Slot - 1)
        };
        spec.members.iter().zip(present).map(assign).collect()
    }

    /// Gives each node room for the children that it has and those that it gets, all at once.
    fn make_room(&mut self, changes: &[(Slot, Setting)]) -> Vec<Edit> {
        let (mut children, mut edits) = (vec![0usize; self.records.len()], Vec::new());
        let moves = |(slot, new): &&(Slot, Setting)| {
            self.records[*slot as usize].setting.is_none_or(|old| old.parent != new.parent)
        };
        let present = self.records.iter().filter_map(|record| record.setting);
        let coming = changes.iter().filter(moves).map(|&(_, setting)| setting);
        present.chain(coming).for_each(|setting| children[setting.parent as usize] += 1);
        for ((record, needed), slot) in self.records.iter_mut().zip(children).zip(0..) {
            if record.is_node && record.room.is_none_or(|room| room < needed) {
                let room = *record.room.insert(needed.next_power_of_two());
                let heaps = Box::new(std::array::from_fn(|_| Heap::with_room(room)));
                edits.push(Edit::Room(slot, room, heaps));
            }
        }
        edits
    }

    fn carry_over(&mut self, before: &Census) {
        self.carried.clear();
        let nodes = |census: &Census| -> HashMap<Slot, MemberCounts> {
            let all = census.members.iter().zip(census.slots.iter()).zip(&census.counts);
            all.filter(|((member, _), _)| member.profile.is_none())
                .map(|((_, &slot), counts)| (slot, counts.clone()))
                .collect()
        };
        // The counters move meanwhile, so both sums are of the same reading.
        let read = HashMap::from_iter(before.slots.iter().zip(&before.counts));
        let again = self.members.iter().zip(self.slots.iter()).map(|(member, slot)| {
            member
                .profile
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
                self.carried.get(&self.slots[index]).filter(|_| member.profile.is_none())
            {
                own[0].combine(carried, u64::wrapping_add);
            }
            if member.profile.is_none() {
                own[0].wire_bytes = own[0].port_bytes;
            }
        }
        Census { members: self.members.clone(), slots: self.slots.clone(), counts, rate_time: None }
    }
}
