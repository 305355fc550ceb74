//! Deficit round robin: Shreedhar and Varghese, "Efficient Fair Queueing Using Deficit Round Robin".
//!
//! The busy classes take turns in class order. A turn adds the class's quantum to its deficit, and
//! lasts while the deficit covers the head's wire size. A class that empties loses its deficit.

use super::{Discipline, Exit, Rule};
use crate::leaf::Leaf;
use crate::params::proportions;
use crate::settings::{Result, Table};
use crate::store::Place;
use crate::units::Nanos;
use crate::{Buffer, Classes, Framing, Link, MAX_CLASSES};

/// Deficits count in this part of a byte, so that nearly equal weights stay apart.
pub const PARTS: u64 = 1024;

/// The parameters of deficit round robin.
#[derive(Clone, Debug, PartialEq)]
pub struct Drr {
    pub weights: Vec<u64>,
    pub buffer: Buffer,
}

impl Drr {
    /// In [`PARTS`] of a byte.
    pub fn quanta(&self, link: &Link) -> Vec<u64> {
        // The lightest class gets one largest frame a turn, so every turn sends something.
        let least = u128::from(self.weights.iter().copied().min().unwrap_or(1));
        let frame = u128::from(link.framing.wire_bytes(link.max_frame) * PARTS);
        let quantum = |&weight: &u64| (frame * u128::from(weight) / least).min(1 << 62) as u64;
        self.weights.iter().map(quantum).collect()
    }
}

impl Discipline for Drr {
    const KEYS: &[&str] = &["weights", "limit", "shared"];

    type Rule = Rounds;

    fn read(table: &Table, classes: &Classes) -> Result<Self> {
        Ok(Self {
            weights: proportions(table.require("weights", "[6, 3, 1]")?, classes.len())?,
            buffer: Buffer::read(table, classes.len())?,
        })
    }

    fn buffer(&self) -> Option<&Buffer> {
        Some(&self.buffer)
    }

    fn rule(&self, link: &Link) -> Result<Rounds> {
        Ok(Rounds { quanta: self.quanta(link), framing: link.framing })
    }
}

/// The rule of deficit round robin. A leaf's state is whose turn it is, and a class's its deficit.
pub struct Rounds {
    quanta: Vec<u64>,
    framing: Framing,
}

impl Rounds {
    #[inline(always)]
    fn cost<H>(&self, leaf: &Leaf<H>, place: Place) -> i64 {
        (self.framing.wire_bytes(leaf.store[place].meta.bytes()) * PARTS) as i64
    }
}

impl Rule for Rounds {
    #[inline(always)]
    fn pick<H>(&self, leaf: &mut Leaf<H>, _: Nanos) -> usize {
        let busy = leaf.busy();
        loop {
            let class = *leaf.state::<usize>() % MAX_CLASSES;
            if busy.contains(class) {
                // Where an AQM has yet to choose the packet, the class may go into debt for it.
                let cost = leaf.next_of(class).map_or(1, |next| self.cost(leaf, next));
                if *leaf.class_state::<i64>(class) >= cost {
                    return class;
                }
            }
            let next = busy.below(class).highest().or(busy.highest()).unwrap_or(0);
            *leaf.state() = next;
            *leaf.class_state::<i64>(next) += self.quanta[next] as i64;
        }
    }

    #[inline(always)]
    fn charge<H>(&self, leaf: &mut Leaf<H>, class: usize, place: Place, exit: Exit) {
        let cost = if matches!(exit, Exit::Sent(_)) { self.cost(leaf, place) } else { 0 };
        let (busy, deficit) = (leaf.busy(), leaf.class_state::<i64>(class));
        *deficit -= cost;
        if !busy.contains(class) {
            *deficit = (*deficit).min(0);
        }
        if busy.is_empty() {
            self.start(leaf);
        }
    }

    /// A busy period starts from the highest class.
    #[inline(always)]
    fn start<H>(&self, leaf: &mut Leaf<H>) {
        *leaf.state() = MAX_CLASSES - 1;
    }

    /// A turn that began under a far larger weight must not go on to its end.
    fn refit<H>(&self, leaf: &mut Leaf<H>) {
        for (class, &quantum) in self.quanta.iter().enumerate() {
            let deficit = leaf.class_state::<i64>(class);
            *deficit = (*deficit).min((quantum as i64).saturating_mul(2));
        }
    }
}
