//! One segregation group's tickets, and how they move between its classes.

use crate::{ClassSet, MAX_CLASSES};

/// Who holds which tickets. Classes are numbered from the group's first.
pub(super) trait Tickets {
    /// Gives the `busy` classes their own tickets, and returns how many that makes.
    fn lay_out(&mut self, busy: ClassSet) -> u64;

    /// The class that holds the ticket at `point` on the wheel.
    fn holder(&self, point: u64) -> usize;

    /// Table 1, after `served` has won. Returns whether any ticket moved.
    fn transfer(&mut self, served: usize) -> bool;
}

/// One class's part in the lottery.
#[derive(Clone, Copy)]
pub(super) struct Holder {
    /// Its tickets before any transfer.
    pub issued: u64,
    pub transfer: u64,
}

/// Tickets that are worked out at each turn, as the paper does.
#[derive(Clone)]
pub(super) struct Ledger<'a> {
    holders: &'a [Holder],
    /// An idle class holds none.
    pub held: [u64; MAX_CLASSES],
    on_wheel: ClassSet,
}

impl<'a> Ledger<'a> {
    pub fn new(holders: &'a [Holder], on_wheel: ClassSet) -> Self {
        Self { holders, held: [0; _], on_wheel }
    }
}

impl Tickets for Ledger<'_> {
    fn lay_out(&mut self, busy: ClassSet) -> u64 {
        self.on_wheel = busy;
        let restore = |(class, (held, holder)): (usize, (&mut u64, &Holder))| {
            *held = holder.issued * u64::from(busy.contains(class));
            *held
        };
        self.held.iter_mut().zip(self.holders).enumerate().map(restore).sum()
    }

    /// It runs over all classes, since a count that never varies is never mispredicted.
    fn holder(&self, point: u64) -> usize {
        let mut edge = 0;
        let is_passed = |held: &&u64| {
            edge += **held;
            edge <= point
        };
        self.held.iter().take(self.holders.len()).filter(is_passed).count()
    }

    fn transfer(&mut self, served: usize) -> bool {
        let Some(receiver) = self.on_wheel.above(served).lowest() else {
            let has_traded = |class: usize| self.held[class] != self.holders[class].issued;
            return { self.on_wheel }.any(has_traded) && self.lay_out(self.on_wheel) > 0;
        };
        let (held, lower) = (&mut self.held, self.on_wheel.below(served));
        let floor = lower.highest().map_or(0, |next| held[next]);
        let (giver, spare) = match held[served].saturating_sub(floor) {
            0 => match lower.filter(|&class| held[class] > 0).last() {
                Some(lowest) => (lowest, held[lowest]),
                None => return false,
            },
            spare => (served, spare),
        };
        let moved = self.holders[giver].transfer.min(spare);
        held[giver] -= moved;
        held[receiver] += moved;
        moved > 0
    }
}
