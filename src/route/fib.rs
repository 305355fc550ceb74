//! The forwarding table as the lcores read it, while the slow path changes it.
//!
//! It is a trie for each IP version. The first 24 bits of an address index a root, and each further
//! byte a subtable, as in Gupta, Lin and McKeown's DIR-24-8. A subtable costs a kilobyte, so where
//! only one route or one run of shared bytes lies below, a guard stands in for it.
//!
//! Every change is one atomic store, of a cell whose target is already complete. What it replaces
//! is reused only once each [`Reader`] has begun a new round.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytemuck::Zeroable;
use laneway_packet::Mac;
use laneway_packet::flow::{Ip, mix};

use super::adjacency::Adjacency;
use crate::dpdk::{self, Pages};

pub(super) const ROOT_BITS: u8 = 24;
/// Of each kind of node, enough for four million routes that share nothing.
const MOST_NODES: usize = 1 << 23;

/// A cell of the trie: a [`Kind`] in its top two bits, and an index among the nodes of that kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Entry(pub u32);

/// The kind of node that an entry of the trie points to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Adjacency,
    Group,
    Subtable,
    Guard,
}

impl Kind {
    /// The entry for its node 0.
    pub const fn first_entry(self) -> u32 {
        (self as u32) << 30
    }
}

impl Entry {
    /// In a cell, it stands for the default route, which would otherwise fill a whole root.
    pub const NO_ROUTE: Self = Self(0);

    pub fn new(kind: Kind, index: usize) -> Self {
        Self(kind.first_entry() | index as u32)
    }

    #[inline(always)]
    pub fn kind(self) -> Kind {
        [Kind::Adjacency, Kind::Group, Kind::Subtable, Kind::Guard][(self.0 >> 30) as usize]
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        (self.0 & !(3 << 30)) as usize
    }
}

/// The trie's first level, indexed by the first 24 bits of an address.
pub(super) type Root = [AtomicU32; 1 << ROOT_BITS];
/// A lower level of the trie, indexed by one byte of an address.
pub(super) type Subtable = [AtomicU32; 256];

/// A node that compares a whole prefix at once, in place of a chain of subtables.
#[derive(Zeroable)]
#[repr(C)]
pub(super) struct Guard {
    /// As the address lies in a frame.
    pub prefix: [AtomicU64; 2],
    pub mask: [AtomicU64; 2],
    /// A route's hop, or a subtable.
    pub inside: AtomicU32,
    /// A hop.
    pub outside: AtomicU32,
    /// The byte of the address that indexes that subtable.
    pub next_byte: AtomicU32,
}

/// The forwarding table's memory, shared by its one writer and all the lcores.
pub(super) struct Fib {
    /// IPv4's, and IPv6's.
    pub roots: [Pages<Root>; 2],
    pub defaults: [AtomicU32; 2],
    pub subtables: Pages<Subtable>,
    pub guards: Pages<Guard>,
    pub adjacencies: Pages<Adjacency>,
    /// Each has 256 buckets of flows, and an adjacency for each.
    pub groups: Pages<Subtable>,
    /// Rises whenever the writer wants to reuse something.
    pub epoch: AtomicU64,
    /// Without it, a router behind this one would send all of its share of flows the same way.
    salt: u32,
}

impl Fib {
    pub fn new(own: Mac, node: Option<u32>) -> dpdk::Result<Self> {
        Ok(Self {
            roots: [Pages::reserve(1, node)?, Pages::reserve(1, node)?],
            defaults: Default::default(),
            subtables: Pages::reserve(MOST_NODES, node)?,
            guards: Pages::reserve(MOST_NODES, node)?,
            adjacencies: Pages::reserve(MOST_NODES, node)?,
            groups: Pages::reserve(MOST_NODES / 2, node)?,
            epoch: AtomicU64::new(0),
            salt: mix(own.to_bits()) as u32,
        })
    }

    #[inline(always)]
    pub fn lookup(&self) -> Lookup<'_> {
        Lookup {
            roots: [&self.roots[0][0], &self.roots[1][0]],
            defaults: [self.defaults[0].load(Acquire), self.defaults[1].load(Acquire)],
            subtables: &self.subtables,
            guards: &self.guards,
            adjacencies: &self.adjacencies,
            groups: &self.groups,
            salt: self.salt,
        }
    }
}

/// The epoch that one reader has seen. It has a cache line to itself, since the reader writes it.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct ReaderEpoch(pub AtomicU64);

/// One lcore's access to the table.
pub struct Reader {
    pub(super) fib: Arc<Fib>,
    pub(super) seen: Arc<ReaderEpoch>,
}

impl Reader {
    #[inline(always)]
    pub fn lookup(&self) -> Lookup<'_> {
        self.fib.lookup()
    }

    /// Tells the writer that this lcore holds nothing from earlier lookups, which `&mut` proves.
    #[inline]
    pub fn begin_round(&mut self) {
        self.seen.0.store(self.fib.epoch.load(Acquire), Release);
    }
}

/// A view of the forwarding table, in which an lcore looks up one burst.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    roots: [&'a Root; 2],
    defaults: [u32; 2],
    subtables: &'a [Subtable],
    guards: &'a [Guard],
    adjacencies: &'a [Adjacency],
    groups: &'a [Subtable],
    salt: u32,
}

impl<'a> Lookup<'a> {
    /// In the root, this stands for the default route.
    pub const NO_ROUTE: u32 = Entry::NO_ROUTE.0;
    /// A greater entry leads on to a group, a subtable or a guard.
    pub const LAST_ADJACENCY: u32 = Kind::Group.first_entry() - 1;

    /// Where the packet goes.
    #[inline(always)]
    pub fn adjacency(&self, packet: Ip) -> Option<&'a Adjacency> {
        self.at(self.find(packet))
    }

    #[inline(always)]
    pub fn at(&self, index: u32) -> Option<&'a Adjacency> {
        self.adjacencies.get(index as usize)
    }

    /// The root's entry for an IPv4 address.
    #[inline(always)]
    pub fn root_v4(&self, address: u32) -> u32 {
        self.roots[0][(address >> 8) as usize].load(Acquire)
    }

    #[inline(always)]
    pub fn default_v4(&self) -> u32 {
        self.defaults[0]
    }

    /// For [`Ip::path_hash`].
    #[inline(always)]
    pub fn salt(&self) -> u32 {
        self.salt
    }

    /// The cells of all subtables, or of all groups, one after another.
    #[inline(always)]
    pub fn cells(&self, kind: Kind) -> &'a [AtomicU32] {
        if kind == Kind::Group { self.groups } else { self.subtables }.as_flattened()
    }

    /// The index of the packet's adjacency.
    #[inline(always)]
    pub fn find(&self, packet: Ip) -> u32 {
        let hop = match packet {
            Ip::V4(header, _) => header.last_chunk::<4>().and_then(|to| self.hop(to)),
            Ip::V6(header, _) => header.last_chunk::<16>().and_then(|to| self.hop(to)),
        };
        let hop = hop.unwrap_or(Entry::NO_ROUTE);
        if hop.0 <= Self::LAST_ADJACENCY {
            return hop.0;
        }
        let group = self.groups.get(hop.index());
        group.map_or(Self::NO_ROUTE, |group| {
            group[usize::from(packet.path_hash(self.salt))].load(Acquire)
        })
    }

    /// The adjacency or group of the longest prefix that holds an address of `N` bytes.
    #[inline(always)]
    pub(super) fn hop<const N: usize>(&self, address: &[u8; N]) -> Option<Entry> {
        const FIRST_SUBTABLE: u32 = Kind::Subtable.first_entry();
        let (family, first_bytes) =
            (usize::from(N > 4), u32::from_be_bytes(*address.first_chunk()?));
        let mut entry = self.roots[family][(first_bytes >> 8) as usize].load(Acquire);
        let mut byte = usize::from(ROOT_BITS / 8);
        while entry >= FIRST_SUBTABLE {
            // A guard's entry is past every subtable's, so the check of bounds tells them apart.
            if let Some(subtable) = self.subtables.get((entry - FIRST_SUBTABLE) as usize) {
                entry = subtable[usize::from(address[byte % N])].load(Acquire);
                byte += 1;
            } else {
                let guard = self.guards.get(Entry(entry).index())?;
                (entry, byte) = (guard.follow(address), guard.next_byte.load(Relaxed) as usize);
            }
        }
        Some(Entry(if entry == Entry::NO_ROUTE.0 { self.defaults[family] } else { entry }))
    }
}

impl Guard {
    #[inline(always)]
    fn follow<const N: usize>(&self, address: &[u8; N]) -> u32 {
        let mut padded = [0; 16];
        padded[..N].copy_from_slice(address);
        let differing = (0..N.div_ceil(8)).fold(0, |bits, n| {
            let word = u64::from_ne_bytes(padded.as_chunks().0[n]);
            bits | (word ^ self.prefix[n].load(Relaxed)) & self.mask[n].load(Relaxed)
        });
        if differing == 0 { &self.inside } else { &self.outside }.load(Acquire)
    }
}
