//! A group's tickets as a table of every way in which they can come to lie.
//!
//! Who wins is a matter of chance, so working a transfer out mispredicts at nearly every turn. But
//! tickets move in fixed steps, and a small group has few states. These are found once, by trying
//! every turn on a [`Ledger`], and a turn is then one lookup.

use foldhash::HashMap;

use super::tickets::{Holder, Ledger, Tickets};
use crate::ClassSet;
use crate::ring::cold_path;

const MOST_CLASSES: usize = 8;
/// More would not stay in a core's own caches.
const MOST_STATES: usize = 2048;

#[derive(Clone, Copy)]
struct State {
    /// Where each class's tickets end on the wheel. The last edge is the wheel's length.
    edges: [u64; MOST_CLASSES],
    /// The state after each class's win.
    next: [u16; MOST_CLASSES],
}

/// Every state that a small group's tickets can reach, so that a transfer is one lookup.
pub(super) struct TicketTable {
    states: Box<[State]>,
    /// For each set of busy classes, the state before any transfer.
    starts: Box<[u16]>,
}

impl TicketTable {
    /// `None` if there are too many classes or states.
    pub fn new<'a>(holders: &'a [Holder]) -> Option<Self> {
        let classes = Some(holders.len()).filter(|&classes| classes <= MOST_CLASSES)?;
        let (mut numbers, mut found) = (HashMap::default(), Vec::new());
        let mut number = |busy: u64, ledger: Ledger<'a>, found: &mut Vec<_>| {
            *numbers.entry((busy, edges(&ledger))).or_insert_with(|| {
                found.push((busy, ledger));
                found.len() as u16 - 1
            })
        };
        let start = |busy| {
            let mut ledger = Ledger::new(holders, ClassSet::EMPTY);
            ledger.lay_out(ClassSet::from_bits(busy));
            number(busy, ledger, &mut found)
        };
        let starts = (0..1 << classes).map(start).collect();

        let mut states = Vec::new();
        while let Some((busy, ledger)) = found.get(states.len()).cloned() {
            let mut state = State { edges: edges(&ledger), next: [states.len() as u16; _] };
            for winner in (0..classes).filter(|&class| ledger.held[class] > 0) {
                let mut after = ledger.clone();
                after.transfer(winner);
                state.next[winner] = number(busy, after, &mut found);
            }
            states.push(state);
            if found.len() > MOST_STATES {
                return None;
            }
        }
        Some(Self { states: states.into(), starts })
    }

    #[inline(always)]
    pub fn cursor(&self, number: usize) -> Cursor<'_> {
        let Self { states, starts } = self;
        Cursor { states, starts, state: &states[number], number }
    }
}

fn edges(ledger: &Ledger) -> [u64; MOST_CLASSES] {
    std::array::from_fn(|class| ledger.held[..=class].iter().sum())
}

/// A [`TicketTable`] in use, and the number of its state.
pub(super) struct Cursor<'a> {
    states: &'a [State],
    starts: &'a [u16],
    state: &'a State,
    pub number: usize,
}

impl Cursor<'_> {
    #[inline(always)]
    fn move_to(&mut self, number: u16) {
        self.number = number.into();
        self.state = &self.states[self.number];
    }
}

impl Tickets for Cursor<'_> {
    #[inline(always)]
    fn lay_out(&mut self, busy: ClassSet) -> u64 {
        self.move_to(self.starts[busy.bits() as usize]);
        self.state.edges[MOST_CLASSES - 1]
    }

    #[inline(always)]
    fn holder(&self, point: u64) -> usize {
        let edges = &self.state.edges;
        let before = |edge: usize| usize::from(point < edges[edge]);
        let mut class = 3 - before(0) - before(1) - before(2);
        // Most groups have four classes or fewer.
        if point >= edges[3] {
            cold_path();
            class = 7 - before(4) - before(5) - before(6);
        }
        class
    }

    #[inline(always)]
    fn transfer(&mut self, served: usize) -> bool {
        let before = self.number;
        self.move_to(self.state.next[served % MOST_CLASSES]);
        self.number != before
    }
}
