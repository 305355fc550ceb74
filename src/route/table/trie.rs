//! Keeping the lcores' trie in step with a list of routes, a route at a time.
//!
//! A cell stands for a prefix, its slot. What it holds follows from the routes inside that slot:
//! with none, the hop that it inherits from a shorter route; with one, a guard; with more, a
//! subtable. A change works this out again, for only the cells that it can affect.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, Release};

use foldhash::HashMap;

use super::TableFull;
use super::slots::Slots;
use crate::route::Prefix;
use crate::route::fib::{Entry, Fib, Kind, ROOT_BITS};

/// One change makes far fewer nodes of each kind than this.
const NODES_A_CHANGE: usize = 32;
/// A guard takes longer to pass than a subtable, so it must skip at least two.
const LEAST_SKIP: u8 = 16;

/// The writer's side of the trie: the list of routes, and the subtables and guards that hold them.
pub(super) struct Trie {
    routes: BTreeMap<Prefix, Entry>,
    /// For each IP version, how many routes there are of each length.
    lengths: [[u32; 129]; 2],
    /// Whether each root has its memory yet.
    mapped: [bool; 2],
    by_prefix: HashMap<Prefix, u32>,
    /// By index.
    subtables: Vec<Subtable>,
    pub subtable_slots: Slots,
    pub guard_slots: Slots,
}

#[derive(Clone, Copy)]
struct Subtable {
    prefix: Prefix,
    /// The hop of the longest route that holds all of it.
    inherited: Entry,
    /// The cells and guards that lead to it. There are two for a moment when it moves.
    references: u32,
}

/// A root or a subtable.
#[derive(Clone, Copy)]
struct Node<'a> {
    cells: &'a [AtomicU32],
    /// The length of its own prefix, and of its cells' slots.
    len: u8,
    slot_len: u8,
    inherited: Entry,
}

impl Node<'_> {
    fn index(self, within: Prefix) -> usize {
        (within.bits() >> (128 - self.slot_len)) as usize & (self.cells.len() - 1)
    }
}

/// One route's change, as it is carried down the trie.
struct Change<'a> {
    trie: &'a mut Trie,
    fib: &'a Fib,
    route: Prefix,
}

impl Trie {
    pub fn new(fib: &Fib) -> Self {
        Self {
            routes: BTreeMap::new(),
            lengths: [[0; _]; 2],
            mapped: [false; 2],
            by_prefix: HashMap::default(),
            subtables: Vec::new(),
            subtable_slots: Slots::new(0, fib.subtables.len()),
            guard_slots: Slots::new(0, fib.guards.len()),
        }
    }

    pub fn get(&self, prefix: Prefix) -> Option<Entry> {
        self.routes.get(&prefix).copied()
    }

    /// The routes that sort after `last`, or all of them.
    pub fn after(&self, last: Option<Prefix>) -> impl Iterator<Item = Prefix> {
        self.routes.range((last.map_or(Unbounded, Excluded), Unbounded)).map(|(&to, _)| to)
    }

    /// The hop of the longest route that holds `prefix` and has one of these `lengths`.
    pub fn covering(&self, prefix: Prefix, lengths: std::ops::RangeInclusive<u8>) -> Option<Entry> {
        let counts = &self.lengths[usize::from(prefix.is_v6())];
        let in_use = lengths.rev().filter(|&len| counts[usize::from(len)] > 0);
        in_use.into_iter().find_map(|len| self.get(prefix.truncated(len)))
    }

    /// Adds, changes or removes a route, and returns its old hop.
    pub fn set(
        &mut self,
        fib: &Fib,
        route: Prefix,
        hop: Option<Entry>,
    ) -> Result<Option<Entry>, TableFull> {
        // A removal may need a node too, so additions leave room for that.
        let needed = if hop.is_some() { 2 * NODES_A_CHANGE } else { NODES_A_CHANGE };
        if self.subtable_slots.available().min(self.guard_slots.available()) < needed {
            return Err(TableFull);
        }
        let old = match hop {
            Some(hop) => self.routes.insert(route, hop),
            None => self.routes.remove(&route),
        };
        let family = usize::from(route.is_v6());
        let count = &mut self.lengths[family][usize::from(route.len())];
        *count = *count + u32::from(hop.is_some()) - u32::from(old.is_some());

        let cells = &fib.roots[family][0][..];
        if !std::mem::replace(&mut self.mapped[family], true) {
            map_pages(cells, route.is_v6());
        }
        if route.len() == 0 {
            fib.defaults[family].store(hop.unwrap_or(Entry::NO_ROUTE).0, Release);
        } else if old != hop {
            let root = Node { cells, len: 0, slot_len: ROOT_BITS, inherited: Entry::NO_ROUTE };
            Change { trie: self, fib, route }.carry_into(root);
        }
        Ok(old)
    }
}

/// Maps all of a root now, so that no lcore waits for the kernel to. Nearly all IPv6 routes lie in
/// 2000::/3. The rest is only read, which maps the kernel's shared page of zeros and takes no memory.
fn map_pages(root: &[AtomicU32], is_v6: bool) {
    let eighth = root.len() / 8;
    for (index, cell) in root.iter().enumerate().step_by(1024) {
        match !is_v6 || index / eighth == 1 {
            true => cell.store(Entry::NO_ROUTE.0, Relaxed),
            false => _ = std::hint::black_box(cell.load(Relaxed)),
        }
    }
}

impl<'a> Change<'a> {
    /// `node` encloses the route.
    fn carry_into(&mut self, node: Node<'a>) {
        let route = self.route;
        if route.len() > node.slot_len {
            let cell = &node.cells[node.index(route)];
            self.settle(cell, route.truncated(node.slot_len), self.inherited_by(cell));
        } else {
            let hop = self.trie.covering(route, node.len + 1..=route.len());
            self.paint(node, route, hop.unwrap_or(node.inherited));
        }
    }

    fn inherited_by(&self, cell: &AtomicU32) -> Entry {
        let entry = Entry(cell.load(Relaxed));
        match entry.kind() {
            Kind::Adjacency | Kind::Group => entry,
            Kind::Subtable => self.trie.subtables[entry.index()].inherited,
            Kind::Guard => Entry(self.fib.guards[entry.index()].outside.load(Relaxed)),
        }
    }

    /// Gives `hop` to all of `span` that no longer route takes. Each cell is written once at most,
    /// so a reader sees only its old entry or its new one.
    fn paint(&mut self, node: Node<'a>, span: Prefix, hop: Entry) {
        let (mut rest, mut next) = (span.inside(), node.index(span));
        while let Some((&route, &own_hop)) = self.trie.routes.range(rest).next() {
            let part = route.truncated(node.slot_len);
            self.fill(&node.cells[next..node.index(part)], hop);
            if part == route {
                self.paint(node, route, own_hop);
            } else {
                self.settle(&node.cells[node.index(part)], part, hop);
            }
            (rest.0, next) = (Excluded(part.end()), node.index(part.end()) + 1);
        }
        self.fill(&node.cells[next..node.index(span.end()) + 1], hop);
    }

    fn fill(&mut self, cells: &[AtomicU32], hop: Entry) {
        cells.iter().for_each(|cell| self.store(cell, hop));
    }

    /// Makes `cell` suit the routes inside its `slot`.
    fn settle(&mut self, cell: &AtomicU32, slot: Prefix, inherited: Entry) {
        let mut inside = self.trie.routes.range(slot.inside()).map(|(&route, &hop)| (route, hop));
        let entry = match (inside.next(), inside.next_back()) {
            (None, _) => inherited,
            (Some((only, hop)), None) => self.guard(cell, only, hop, inherited),
            (Some((first, _)), Some((last, _))) => {
                // A shorter route between the two would have sorted first.
                let shared = (first.bits() ^ last.bits()).leading_zeros() as u8;
                let shared = shared.min(first.len() - 1) / 8 * 8;
                if shared < slot.len() + LEAST_SKIP {
                    self.subtable(slot, inherited)
                } else {
                    let subtable = self.subtable(first.truncated(shared), inherited);
                    self.guard(cell, first.truncated(shared), subtable, inherited)
                }
            }
        };
        self.store(cell, entry);
    }

    /// The subtable for `prefix`, made or brought up to date. One that exists is kept even if the
    /// way to it changes, so a change never costs more than the routes under its own prefix.
    fn subtable(&mut self, prefix: Prefix, inherited: Entry) -> Entry {
        let known = self.trie.by_prefix.get(&prefix).map(|&index| index as usize);
        let index = known.unwrap_or_else(|| self.make_subtable(prefix, inherited));
        let (cells, len) = (&self.fib.subtables[index][..], prefix.len());
        let node = Node { cells, len, slot_len: len + 8, inherited };
        let before = std::mem::replace(&mut self.trie.subtables[index].inherited, inherited);
        if known.is_none() || before != inherited {
            self.paint(node, prefix, inherited);
        } else if prefix.encloses(self.route) {
            self.carry_into(node);
        }
        Entry::new(Kind::Subtable, index)
    }

    fn make_subtable(&mut self, prefix: Prefix, inherited: Entry) -> usize {
        let index = self.trie.subtable_slots.take().expect("room was checked");
        self.fib.subtables[index].iter().for_each(|cell| cell.store(inherited.0, Relaxed));
        let subtable = Subtable { prefix, inherited, references: 0 };
        self.trie.subtables.resize(self.trie.subtables.len().max(index + 1), subtable);
        self.trie.subtables[index] = subtable;
        self.trie.by_prefix.insert(prefix, index as u32);
        index
    }

    /// A guard for `prefix`: the one in `cell` if that is for the same.
    fn guard(&mut self, cell: &AtomicU32, prefix: Prefix, inside: Entry, outside: Entry) -> Entry {
        let words = |bits: u128| [bits >> 64, bits].map(|half| (half as u64).to_be());
        let (bits, mask) = (words(prefix.bits()), words(prefix.mask()));
        let mut entry = Entry(cell.load(Relaxed));
        let is_for_prefix = |entry: Entry| {
            let guard = &self.fib.guards[entry.index()];
            let read = |words: &[std::sync::atomic::AtomicU64; 2]| {
                words.each_ref().map(|word| word.load(Relaxed))
            };
            (read(&guard.prefix), read(&guard.mask)) == (bits, mask)
        };
        if entry.kind() != Kind::Guard || !is_for_prefix(entry) {
            entry =
                Entry::new(Kind::Guard, self.trie.guard_slots.take().expect("room was checked"));
            let guard = &self.fib.guards[entry.index()];
            for word in 0..2 {
                guard.prefix[word].store(bits[word], Relaxed);
                guard.mask[word].store(mask[word], Relaxed);
            }
            guard.next_byte.store((prefix.len() / 8).into(), Relaxed);
            guard.inside.store(Entry::NO_ROUTE.0, Relaxed);
        }
        let guard = &self.fib.guards[entry.index()];
        self.store(&guard.inside, inside);
        guard.outside.store(outside.0, Release);
        entry
    }

    fn store(&mut self, cell: &AtomicU32, entry: Entry) {
        let old = Entry(cell.load(Relaxed));
        // A needless store would take the cache line from every lcore.
        if old != entry {
            if entry.kind() == Kind::Subtable {
                self.trie.subtables[entry.index()].references += 1;
            }
            cell.store(entry.0, Release);
            self.release(old);
        }
    }

    /// Leaves the node as it is, since an lcore may still be passing through.
    fn release(&mut self, entry: Entry) {
        let (fib, index) = (self.fib, entry.index());
        match entry.kind() {
            Kind::Adjacency | Kind::Group => {}
            Kind::Guard => {
                self.trie.guard_slots.retire(index);
                self.release(Entry(fib.guards[index].inside.load(Relaxed)));
            }
            Kind::Subtable => {
                let subtable = &mut self.trie.subtables[index];
                subtable.references -= 1;
                if subtable.references == 0 {
                    self.trie.by_prefix.remove(&subtable.prefix);
                    self.trie.subtable_slots.retire(index);
                    fib.subtables[index]
                        .iter()
                        .for_each(|cell| self.release(Entry(cell.load(Relaxed))));
                }
            }
        }
    }
}
