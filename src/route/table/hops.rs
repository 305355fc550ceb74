//! Keeping an adjacency for each next hop in use, and a group for each set of them.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use foldhash::{HashMap, HashSet};
use laneway_packet::{DropReason, Mac};

use super::TableFull;
use super::slots::Slots;
use crate::route::fib::{Entry, Fib, Kind, Subtable};
use crate::route::{Interface, LinkId, NextHop};

/// The first adjacencies, which drop for these reasons and are never freed.
const DROPPING: [DropReason; 7] = {
    use DropReason::*;
    [NoRoute, ForRouter, Broadcast, Blackhole, LinkDown, NoRoute, NoRoute]
};
/// The last two of [`DROPPING`]. Unlike the first, they do not give way to the default route.
pub(super) const UNREACHABLE: Entry = Entry(5);
pub(super) const PROHIBIT: Entry = Entry(6);

/// The adjacency that drops for `reason`, which is one of [`DROPPING`].
pub(super) fn dropping(reason: DropReason) -> Entry {
    Entry::new(Kind::Adjacency, DROPPING.iter().position(|&each| each == reason).unwrap_or(0))
}

/// The interfaces, ports and neighbours from which adjacencies' link headers are made.
#[derive(Default)]
pub(super) struct Links {
    pub interfaces: Arc<HashMap<LinkId, Interface>>,
    /// Each port's MAC, and whether its link is up.
    pub ports: Vec<(Mac, bool)>,
    /// The MAC of each neighbour that is known.
    pub neighbours: HashMap<NextHop, Mac>,
    /// The equal-cost gateways that do not answer.
    pub dead: HashSet<NextHop>,
}

struct Hop {
    next: Arc<[NextHop]>,
    /// The routes and groups that lead to it.
    references: usize,
}

/// The writer's record of the adjacencies and equal-cost groups that are in use.
pub(super) struct Hops {
    pub links: Links,
    by_next: HashMap<Arc<[NextHop]>, Entry>,
    hops: HashMap<Entry, Hop>,
    pub adjacency_slots: Slots,
    pub group_slots: Slots,
}

impl Hops {
    pub fn new(fib: &Fib, links: Links) -> Self {
        fib.adjacencies
            .iter()
            .zip(DROPPING)
            .for_each(|(adjacency, reason)| adjacency.drop_all(reason));
        Self {
            links,
            by_next: HashMap::default(),
            hops: HashMap::default(),
            adjacency_slots: Slots::new(DROPPING.len(), fib.adjacencies.len()),
            group_slots: Slots::new(0, fib.groups.len()),
        }
    }

    /// Empty for an adjacency that drops.
    pub fn next_of(&self, entry: Entry) -> &[NextHop] {
        self.hops.get(&entry).map_or(&[], |hop| &hop.next)
    }

    pub fn adjacency_of(&self, next: NextHop) -> Option<Entry> {
        self.by_next.get(&[next][..]).copied()
    }

    /// The entry that leads to `next`, until it is [released](Self::release).
    pub fn acquire(&mut self, fib: &Fib, next: &[NextHop]) -> Result<Entry, TableFull> {
        if next.is_empty() {
            return Ok(dropping(DropReason::Blackhole));
        }
        let entry = match self.by_next.get(next) {
            Some(&entry) => entry,
            None => self.make(fib, next)?,
        };
        self.hops.entry(entry).and_modify(|hop| hop.references += 1);
        Ok(entry)
    }

    fn make(&mut self, fib: &Fib, next: &[NextHop]) -> Result<Entry, TableFull> {
        if self.adjacency_slots.available() < next.len() {
            return Err(TableFull);
        }
        let entry = if let [_] = next {
            Entry::new(Kind::Adjacency, self.adjacency_slots.take().ok_or(TableFull)?)
        } else {
            let entry = Entry::new(Kind::Group, self.group_slots.take().ok_or(TableFull)?);
            next.iter().try_for_each(|&member| self.acquire(fib, &[member]).map(drop))?;
            // What the slot's last group left there must not pass for stand-ins.
            fib.groups[entry.index()].iter().for_each(|bucket| bucket.store(0, Relaxed));
            entry
        };
        let next = Arc::<[NextHop]>::from(next);
        self.by_next.insert(next.clone(), entry);
        self.hops.insert(entry, Hop { next, references: 0 });
        self.write(fib, entry);
        Ok(entry)
    }

    /// Call this once the route no longer leads to `entry`.
    pub fn release(&mut self, entry: Entry) {
        let Some(hop) = self.hops.get_mut(&entry) else { return };
        hop.references -= 1;
        if hop.references > 0 {
            return;
        }
        let next = hop.next.clone();
        self.hops.remove(&entry);
        self.by_next.remove(&next);
        if entry.kind() == Kind::Adjacency {
            return self.adjacency_slots.retire(entry.index());
        }
        self.group_slots.retire(entry.index());
        for &member in next.iter() {
            self.adjacency_of(member).into_iter().for_each(|member| self.release(member));
        }
    }

    /// Brings every hop of one kind up to date with [`links`](Self::links).
    pub fn write_all(&self, fib: &Fib, kind: Kind) {
        self.hops
            .keys()
            .filter(|entry| entry.kind() == kind)
            .for_each(|&entry| self.write(fib, entry));
    }

    /// Brings the groups that have `member` up to date with [`links`](Self::links).
    pub fn write_groups_of(&self, fib: &Fib, member: NextHop) {
        self.hops
            .iter()
            .filter(|(entry, hop)| entry.kind() == Kind::Group && hop.next.contains(&member))
            .for_each(|(&entry, _)| self.write(fib, entry));
    }

    /// Brings one hop up to date with [`links`](Self::links).
    pub fn write(&self, fib: &Fib, entry: Entry) {
        let Links { interfaces, ports, neighbours, dead } = &self.links;
        let next = self.next_of(entry);
        if let [next] = next {
            let adjacency = &fib.adjacencies[entry.index()];
            return match interfaces.get(&next.link) {
                Some(interface) => adjacency.lead_to(
                    interface,
                    ports[next.link.port()].0,
                    neighbours.get(next).copied(),
                ),
                None => adjacency.drop_all(DropReason::NoRoute),
            };
        }
        // If no gateway answers, all are tried, so that senders hear that the host is unreachable.
        let is_up = |hop: &NextHop| ports[hop.link.port()].1;
        let some_answer = next.iter().any(|hop| is_up(hop) && !dead.contains(hop));
        let usable = |hop: &NextHop| is_up(hop) && !(some_answer && dead.contains(hop));
        let member = |hop: &NextHop| self.adjacency_of(*hop).filter(|_| usable(hop));
        share_buckets(&fib.groups[entry.index()], &Vec::from_iter(next.iter().map(member)));
    }
}

/// A bucket is with its own member while that is usable. Otherwise it has a stand-in, which it keeps
/// while that is usable, so no change of one member moves the flows between two others.
fn share_buckets(buckets: &Subtable, members: &[Option<Entry>]) {
    let usable = Vec::from_iter(members.iter().flatten().copied());
    let mut stand_ins = usable.iter().copied().cycle();
    for (bucket, own) in buckets.iter().zip(members.iter().cycle()) {
        let kept = || Some(Entry(bucket.load(Relaxed))).filter(|entry| usable.contains(entry));
        let member = own.or_else(kept).or_else(|| stand_ins.next());
        bucket.store(member.unwrap_or(dropping(DropReason::LinkDown)).0, Release);
    }
}
