//! Keeping an adjacency for each next hop in use, and a group for each set of them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use foldhash::HashMap;

use super::TableFull;
use super::slots::Slots;
use crate::packet::{DropReason, Mac};
use crate::route::fib::{Entry, Fib, Kind};
use crate::route::{Interface, LinkId, NextHop};

/// The first adjacencies, which drop for these reasons and are never freed.
const DROPPING: [DropReason; 5] = {
    use DropReason::*;
    [NoRoute, ForRouter, Broadcast, Blackhole, LinkDown]
};

/// The adjacency that drops for `reason`, which is one of [`DROPPING`].
pub(super) fn dropping(reason: DropReason) -> Entry {
    Entry::new(Kind::Adjacency, DROPPING.iter().position(|&each| each == reason).unwrap_or(0))
}

/// What a link header is made from.
#[derive(Default)]
pub(super) struct Links {
    pub interfaces: Arc<HashMap<LinkId, Interface>>,
    /// Each port's MAC, and whether its link is up.
    pub ports: Vec<(Mac, bool)>,
    /// The MAC of each neighbour that is known.
    pub neighbours: HashMap<NextHop, Mac>,
}

struct Hop {
    next: Arc<[NextHop]>,
    /// The routes and groups that lead to it.
    references: usize,
}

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

    /// Brings one hop up to date with [`links`](Self::links).
    pub fn write(&self, fib: &Fib, entry: Entry) {
        let Links { interfaces, ports, neighbours } = &self.links;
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
        let member = |&hop: &NextHop| self.adjacency_of(hop).filter(|_| ports[hop.link.port()].1);
        let members = Vec::from_iter(next.iter().map(member));
        let living = Vec::from_iter(members.iter().flatten().copied());
        // A bucket stays with its member while that is up. Those of the others go to all in turn.
        let mut stand_ins = living.into_iter().cycle();
        for (bucket, member) in fib.groups[entry.index()].iter().zip(members.into_iter().cycle()) {
            let member = member.or_else(|| stand_ins.next());
            bucket.store(member.unwrap_or(dropping(DropReason::LinkDown)).0, Release);
        }
    }
}
