//! Dynamic-WFQ: Laalaoua and Atmaca, "A Study of a Dynamic Scheduling Mechanism to Guarantee QoS".
//!
//! When the link falls free and the virtual queue is empty, each class is rated
//! f = w (length / limit) + (1 - w) priority, and up to ceil(cycle f / sum of all f) of its packets
//! move to the virtual queue, in class order. There they no longer count toward the limit.

use bytemuck::{Pod, Zeroable};

use super::{Discipline, Exit, Rule};
use crate::leaf::Leaf;
use crate::params::{fraction, per_class, positive_fraction};
use crate::settings::{Result, Table};
use crate::store::Place;
use crate::units::{Nanos, Ratio};
use crate::{Buffer, ClassSet, Classes, Link};

/// The parameters of Dynamic-WFQ.
#[derive(Clone, Debug, PartialEq)]
pub struct DynamicWfq {
    pub selection: Selection,
    pub buffer: Buffer,
}

/// The paper's selection function (section 2.4): how many packets each class sends in a cycle.
#[derive(Clone, Debug, PartialEq)]
pub struct Selection {
    /// For each class, f when it is empty, and what each packet adds.
    terms: Vec<(f64, f64)>,
    cycle: u32,
}

impl Selection {
    /// The sum of all f, given each class's length.
    #[inline]
    pub fn total(&self, length: impl Fn(usize) -> usize) -> f64 {
        (0..self.terms.len()).map(|class| self.rating(class, length(class))).sum()
    }

    /// How many of a class's `length` packets move.
    #[inline]
    pub fn quota(&self, class: usize, length: usize, total: f64) -> usize {
        // A share that is exactly whole must not be rounded up by an error in its last bit.
        let share = f64::from(self.cycle) * self.rating(class, length) / total * (1.0 - 1e-12);
        (share as usize + 1).min(length)
    }

    #[inline]
    fn rating(&self, class: usize, length: usize) -> f64 {
        let (base, each) = self.terms[class];
        base + each * length as f64
    }

    /// The most that the virtual queue holds.
    pub fn longest_cycle(&self) -> usize {
        self.cycle as usize + self.terms.len()
    }
}

impl Discipline for DynamicWfq {
    const KEYS: &[&str] = &["w", "priority", "cycle", "limit", "shared"];

    type Rule = Selection;

    fn read(table: &Table, classes: &Classes) -> Result<Self> {
        let w = fraction(table.require("w", "0.4")?)?;
        // With neither length nor priority to count, a class would never be served.
        let allowed = if w == Ratio::ZERO { positive_fraction } else { fraction };
        let priority =
            per_class(table.require("priority", "[0.55, 0.35, 0.1]")?, classes.len(), allowed)?;
        let cycle = table.require("cycle", "10")?.parse_in(1..=65_536)?;
        let (buffer, w) = (Buffer::read(table, classes.len())?, w.as_f64());
        let term = |(class, p): (usize, &Ratio)| {
            ((1.0 - w) * p.as_f64(), w / buffer.class_capacity(class) as f64)
        };
        let terms = priority.iter().enumerate().map(term).collect();
        Ok(Self { selection: Selection { terms, cycle }, buffer })
    }

    fn buffer(&self) -> Option<&Buffer> {
        Some(&self.buffer)
    }

    fn capacity(&self, _: &Link) -> Result<usize> {
        Ok(self.buffer.capacity() + self.selection.longest_cycle())
    }

    fn rule(&self, _: &Link) -> Result<Selection> {
        Ok(self.selection.clone())
    }
}

/// The virtual queue. Its packets stay at the front of their classes' queues, and are only counted.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Cycle {
    /// The classes that have a place in the present pass.
    classes: ClassSet,
    packets: u64,
}

/// A class's places in the virtual queue.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Places {
    in_this_pass: u32,
    /// Quotas count packets, so a class gets a place at the back for each that an AQM drops.
    at_the_back: u32,
}

impl Selection {
    fn begin_pass<H>(&self, leaf: &mut Leaf<H>) {
        let is_new_cycle = leaf.state::<Cycle>().packets == 0;
        let (total, mut cycle) = (self.total(|class| leaf.length(class) as usize), Cycle::zeroed());
        for class in leaf.busy() {
            let in_this_pass = match is_new_cycle {
                true => self.quota(class, leaf.length(class) as usize, total) as u32,
                false => leaf.class_state::<Places>(class).at_the_back,
            };
            *leaf.class_state(class) = Places { in_this_pass, at_the_back: 0 };
            cycle.packets += u64::from(in_this_pass);
            cycle.classes.insert(class);
            cycle.classes.remove_if(class, in_this_pass == 0);
        }
        *leaf.state() = cycle;
    }
}

impl Rule for Selection {
    #[inline(always)]
    fn pick<H>(&self, leaf: &mut Leaf<H>, _: Nanos) -> usize {
        if leaf.state::<Cycle>().classes.is_empty() {
            self.begin_pass(leaf);
        }
        leaf.state::<Cycle>().classes.highest().unwrap_or(0)
    }

    #[inline(always)]
    fn charge<H>(&self, leaf: &mut Leaf<H>, class: usize, _: Place, exit: Exit) {
        let (length, before) = (leaf.length(class), self.exempt(leaf, class));
        let places = leaf.class_state::<Places>(class);
        let in_this_pass = (places.in_this_pass - u32::from(exit != Exit::Evicted)).min(length);
        let at_the_back = (places.at_the_back + u32::from(matches!(exit, Exit::Dropped(_))))
            .min(length - in_this_pass);
        *places = Places { in_this_pass, at_the_back };
        let cycle = leaf.state::<Cycle>();
        cycle.packets -= u64::from(before - in_this_pass - at_the_back);
        cycle.classes.remove_if(class, in_this_pass == 0);
    }

    #[inline(always)]
    fn exempt<H>(&self, leaf: &mut Leaf<H>, class: usize) -> u32 {
        let places = leaf.class_state::<Places>(class);
        places.in_this_pass + places.at_the_back
    }

    #[inline(always)]
    fn exempt_in_all<H>(&self, leaf: &mut Leaf<H>) -> u32 {
        leaf.state::<Cycle>().packets as u32
    }
}
