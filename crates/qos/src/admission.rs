//! Which arrivals may wait: a limit for each class, or one shared buffer with thresholds.
//!
//! The shared buffer is that of Bergida and Shavitt, "Analysis of Shared Memory Priority Queues
//! with Two Discard Levels". Their n is `size` + 1, since they count the packet on the wire.

use crate::params::{MAX_WAITING, packets, per_class};
use crate::settings::{Node, Result, Table};

const DEFAULT_LIMIT: u32 = 1024;

/// The room that a policy gives to waiting packets. The one on the wire has left.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Buffer {
    PerClass(Vec<u32>),
    Shared(Shared),
}

/// The size and the admission thresholds of a buffer that all classes share.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shared {
    /// Committed packets enter while fewer than this many wait in all.
    pub size: u32,
    /// A class's excess packets enter while fewer than this many wait in all. Empty for `size`.
    pub excess: Vec<u32>,
    /// They are also refused while this many committed packets of lower classes wait. May be empty.
    pub cross: Vec<u32>,
}

impl Buffer {
    pub const DEFAULT_IN_ALL: Self = Self::in_all(DEFAULT_LIMIT);

    pub const fn in_all(size: u32) -> Self {
        Self::Shared(Shared { size, excess: Vec::new(), cross: Vec::new() })
    }

    /// Reads `shared`, or `limit` as one number for every class or a list.
    pub fn read(table: &Table, classes: usize) -> Result<Self> {
        Self::read_shared_or(table, classes, || {
            let limits = table.read("limit", |node| per_class(node, classes, packets))?;
            Ok(Self::PerClass(limits.unwrap_or(vec![DEFAULT_LIMIT; classes])))
        })
    }

    /// Reads `shared`, or `limit` as one number for all classes together.
    pub fn read_in_all(table: &Table, classes: usize) -> Result<Self> {
        Self::read_shared_or(table, classes, || {
            Ok(table.read("limit", packets)?.map_or(Self::DEFAULT_IN_ALL, Self::in_all))
        })
    }

    fn read_shared_or(
        table: &Table,
        classes: usize,
        limit: impl Fn() -> Result<Self>,
    ) -> Result<Self> {
        table.at_most_one_of("limit", "shared")?;
        let Some(node) = table.get("shared") else { return limit() };
        let table = node.table(&["size", "excess", "cross"])?;
        let size = packets(table.require("size", "1024")?)?;
        let thresholds = |key, most: u32| {
            let threshold = |node: &Node| node.parse_in(0..=most);
            Ok(table.read(key, |node| per_class(node, classes, threshold))?.unwrap_or_default())
        };
        let (excess, cross) = (thresholds("excess", size)?, thresholds("cross", MAX_WAITING)?);
        Ok(Self::Shared(Shared { size, excess, cross }))
    }

    /// The most packets that can wait.
    pub fn capacity(&self) -> usize {
        match self {
            Self::PerClass(limits) => limits.iter().map(|&limit| limit as usize).sum(),
            Self::Shared(shared) => shared.size as usize,
        }
    }

    /// The most packets of one class that can wait.
    pub fn class_capacity(&self, class: usize) -> usize {
        match self {
            Self::PerClass(limits) => limits[class] as usize,
            Self::Shared(shared) => shared.size as usize,
        }
    }
}

impl Shared {
    /// The number waiting at which a class's committed or excess packets are refused.
    #[inline]
    pub fn threshold(&self, class: usize, excess: bool) -> u32 {
        self.excess.get(class).copied().filter(|_| excess).unwrap_or(self.size)
    }

    /// Whether `cross` refuses a class's excess, given the committed packets of each class.
    #[inline]
    pub fn crossed(&self, class: usize, committed: impl FnMut(usize) -> u32) -> bool {
        let lower = || (class + 1..self.cross.len()).map(committed).sum::<u32>();
        self.cross.get(class).is_some_and(|&cross| lower() >= cross)
    }
}
