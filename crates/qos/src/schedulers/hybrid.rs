//! Hybrid priority: Sousa, Carvalho and Freitas, "Enhancing Delay Differentiation Semantics of
//! Class-based IP Networks".
//!
//! A class whose head has waited d has priority (d - U)/d while d < U, and (d - U) C from then on
//! (eq. 1). The highest is served. Below U that is the order of d/U, so integers decide exactly.
//!
//! Advanced transmission time (section 4): the next class is chosen while the wire is busy, as of
//! the moment it falls free. Only a packet that reaches an empty class can change that choice. The
//! paper looks again at higher classes alone; we look at any, so the result is always eq. 1's.

#[cfg(test)]
mod tests;

use std::hint::select_unpredictable;

use bytemuck::{Pod, Zeroable};

use super::{Discipline, Rule};
use crate::leaf::Leaf;
use crate::params::{deadlines, per_class, positive, proportions};
use crate::settings::{Result, Table};
use crate::units::{Nanos, Ratio};
use crate::{Buffer, ClassSet, Classes, Link};

/// The parameters of hybrid priority.
#[derive(Clone, Debug, PartialEq)]
pub struct Hybrid {
    /// U.
    pub upper_time: Vec<Nanos>,
    /// C, and the least integers in the same proportions.
    pub congestion: Vec<Ratio>,
    weights: Vec<u64>,
    pub buffer: Buffer,
}

impl Discipline for Hybrid {
    const KEYS: &[&str] = &["upper_time", "congestion", "limit", "shared"];

    type Rule = Priorities;

    fn read(table: &Table, classes: &Classes) -> Result<Self> {
        let count = classes.len();
        let congestion = table.read("congestion", |node| per_class(node, count, positive))?;
        let weights = table.read("congestion", |node| proportions(node, count))?;
        Ok(Self {
            upper_time: deadlines(table, "upper_time", classes)?,
            congestion: congestion.unwrap_or(vec![Ratio::ONE; count]),
            weights: weights.unwrap_or(vec![1; count]),
            buffer: Buffer::read(table, count)?,
        })
    }

    fn buffer(&self) -> Option<&Buffer> {
        Some(&self.buffer)
    }

    fn rule(&self, _: &Link) -> Result<Priorities> {
        let terms = |(upper, &congestion): (&Nanos, &u64)| Terms { upper: upper.0, congestion };
        Ok(Priorities(self.upper_time.iter().zip(&self.weights).map(terms).collect()))
    }
}

/// One class's U and C.
#[derive(Clone, Copy)]
struct Terms {
    upper: u64,
    congestion: u64,
}

/// The rule of hybrid priority.
pub struct Priorities(Box<[Terms]>);

/// The last choice. It stands from one time until another, while no other class becomes busy and its
/// own oldest packet is as old. The packets of a burst arrive together, so that is often for long.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Choice {
    class: usize,
    among: ClassSet,
    oldest: u64,
    from: u64,
    until: u64,
}

/// A choice that is asked for twice running is tried this many times as far ahead.
const LOOK_AHEAD: u64 = 16;

impl Priorities {
    #[inline(always)]
    fn choose<H>(&self, leaf: &Leaf<H>, now: Nanos) -> usize {
        let mut best = leaf.busy().highest().unwrap_or(0);
        let (mut best_wait, mut best_upper) = (0, 1);
        for class in leaf.busy() {
            let (wait, upper) = (now.since(leaf.oldest(class)).0, self.0[class].upper);
            if wait >= upper {
                // Any overdue class outranks every class that is not.
                return self.choose_overdue(leaf, now, class);
            }
            if product(wait, best_upper) > product(best_wait, upper) {
                (best, best_wait, best_upper) = (class, wait, upper);
            }
        }
        best
    }

    /// The best of the overdue classes, of which `first` is the highest.
    #[inline(always)]
    fn choose_overdue<H>(&self, leaf: &Leaf<H>, now: Nanos, first: usize) -> usize {
        let mut best = (first, 0);
        for class in leaf.busy() & ClassSet::from_class(first) {
            let Terms { upper, congestion } = self.0[class];
            let late = now.since(leaf.oldest(class)).0.saturating_sub(upper);
            let own = (class, product(late, congestion));
            best = select_unpredictable(own.1 > best.1, own, best);
        }
        best.0
    }

    /// A time from `now` on, until which the `last` choice still stands, if there is one.
    ///
    /// On either side of U priorities grow evenly. So a class that stays on one side, and leads
    /// another at both ends of a span, leads it all through.
    #[inline(always)]
    fn extend<H>(&self, leaf: &Leaf<H>, last: &Choice, now: Nanos) -> Option<Nanos> {
        let (own, oldest) = (self.0[last.class], Nanos(last.oldest));
        let mut ahead = (now.0 - last.from).saturating_mul(LOOK_AHEAD);
        let overdue_at = (oldest + Nanos(own.upper)).0;
        if overdue_at > last.until {
            ahead = ahead.min(overdue_at.checked_sub(now.0 + 1)?);
        }
        for class in leaf.busy() {
            let (other, its_oldest) = (self.0[class], leaf.oldest(class));
            let leads = |time: Nanos| {
                let (ours, theirs) = own.weigh(time.since(oldest), other, time.since(its_oldest));
                ours > theirs || ours == theirs && last.class <= class
            };
            while !leads(now + Nanos(ahead)) {
                ahead = ahead.checked_sub(1)? / 2;
            }
        }
        Some(now + Nanos(ahead))
    }
}

impl Terms {
    /// Two numbers that compare as the priorities of two classes do, after these waits.
    #[inline(always)]
    fn weigh(self, Nanos(wait): Nanos, other: Self, Nanos(its_wait): Nanos) -> (u128, u128) {
        match (wait.checked_sub(self.upper), its_wait.checked_sub(other.upper)) {
            (None, None) => (product(wait, other.upper), product(its_wait, self.upper)),
            (Some(late), Some(its)) => {
                (product(late, self.congestion), product(its, other.congestion))
            }
            (late, its) => (late.is_some().into(), its.is_some().into()),
        }
    }
}

#[inline(always)]
fn product(a: u64, b: u64) -> u128 {
    u128::from(a) * u128::from(b)
}

impl Rule for Priorities {
    const GOES_BY_AGE: bool = true;

    #[inline(always)]
    fn pick<H>(&self, leaf: &mut Leaf<H>, now: Nanos) -> usize {
        let last = *leaf.state::<Choice>();
        let is_unchanged = last.among == leaf.busy()
            && leaf.oldest(last.class).0 == last.oldest
            && last.oldest <= last.from
            && last.from <= now.0;
        if is_unchanged && now.0 <= last.until {
            return last.class;
        }
        if is_unchanged && let Some(until) = self.extend(leaf, &last, now) {
            leaf.state::<Choice>().until = until.0;
            return last.class;
        }
        let class = self.choose(leaf, now);
        let (among, oldest) = (leaf.busy(), leaf.oldest(class).0);
        *leaf.state() = Choice { class, among, oldest, from: now.0, until: now.0 };
        class
    }

    #[inline(always)]
    fn prepare<H>(&self, leaf: &mut Leaf<H>, free_at: Nanos) {
        self.pick(leaf, free_at);
    }

    fn refit<H>(&self, leaf: &mut Leaf<H>) {
        *leaf.state() = Choice::zeroed();
    }
}
