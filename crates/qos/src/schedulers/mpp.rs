//! Multi-winner probabilistic priority: Tan and Tham, "Achieving Relative Differentiated Services
//! Using Proportional Probabilistic Priority Scheduling on Network Processor".
//!
//! A probability of 1 closes a segregation group, and groups are served in strict priority. Within
//! one, the busy classes' tickets (eq. 1) lie round a wheel in class order. One point is drawn and
//! the winners are spaced evenly from it; serving them is a super-quantum, which any change in the
//! group's busy set or tickets ends. Tickets move upward as in Table 1.

mod table;
#[cfg(test)]
mod tests;
mod tickets;
mod wheel;

use bytemuck::{Pod, Zeroable};
use table::TicketTable;
use tickets::{Holder, Ledger};
use wheel::Wheel;

use super::{Discipline, Exit, Rule};
use crate::leaf::Leaf;
use crate::params::{fraction, per_class, positive_fraction};
use crate::settings::{Node, Result, Table, Value};
use crate::store::Place;
use crate::units::{Nanos, Ratio};
use crate::{Buffer, ClassSet, Classes, Link};

/// The tickets of one group, which stand for a probability of 1.
pub const TICKETS: u64 = 1_000_000_000;
const DEFAULT_WINNERS: u32 = 20;

/// The parameters of multi-winner probabilistic priority.
#[derive(Clone, Debug, PartialEq)]
pub struct Mpp {
    pub probability: Vec<Ratio>,
    pub winners: u32,
    /// For each class, the probability that it passes upward when served.
    pub transfer: Vec<Ratio>,
    pub buffer: Buffer,
}

impl Mpp {
    /// Eq. 1 within each group: p times the product of (1 - p) over the classes before.
    pub fn tickets(&self) -> Vec<u64> {
        let mut left = 1.0;
        let tickets = |&p: &Ratio| {
            let share = left * p.as_f64();
            left = if p == Ratio::ONE { 1.0 } else { left - share };
            in_tickets(share).max(1)
        };
        self.probability.iter().map(tickets).collect()
    }
}

fn in_tickets(probability: f64) -> u64 {
    (probability * TICKETS as f64).round() as u64
}

/// The segregation group of each class.
pub fn groups(probability: &[Ratio]) -> Vec<usize> {
    let closed_before = |class| probability[..class].iter().filter(|&&p| p == Ratio::ONE).count();
    (0..probability.len()).map(closed_before).collect()
}

impl Discipline for Mpp {
    const KEYS: &[&str] = &["probability", "winners", "transfer", "limit", "shared"];

    type Rule = Lottery;

    fn read(table: &Table, classes: &Classes) -> Result<Self> {
        let node = table.require("probability", "[0.6, 0.7, 1]")?;
        let probability = per_class(node, classes.len(), positive_fraction)?;
        if probability.last() != Some(&Ratio::ONE) {
            return Err(node.error("the last class must close its group; end the list with 1"));
        }
        let winners = table.read("winners", |node| node.parse_in(1..=65_536))?;
        let transfer = table.read("transfer", |node| read_transfer(node, &groups(&probability)))?;
        Ok(Self {
            probability,
            winners: winners.unwrap_or(DEFAULT_WINNERS),
            transfer: transfer.unwrap_or(vec![Ratio::ZERO; classes.len()]),
            buffer: Buffer::read(table, classes.len())?,
        })
    }

    fn buffer(&self) -> Option<&Buffer> {
        Some(&self.buffer)
    }

    fn rule(&self, _: &Link) -> Result<Lottery> {
        let (group_of, tickets) = (groups(&self.probability), self.tickets());
        let (classes, winners) = (group_of.len(), u64::from(self.winners));
        let holder = |class: usize| Holder {
            issued: tickets[class] * winners,
            transfer: in_tickets(self.transfer[class].as_f64()) * winners,
        };
        let group = |group| {
            let members: ClassSet = (0..classes).filter(|&c| group_of[c] == group).collect();
            let holders: Box<[Holder]> = members.map(holder).collect();
            let first = members.highest().unwrap_or(0);
            Group { members, first, table: TicketTable::new(&holders), holders }
        };
        Ok(Lottery {
            groups: (0..=group_of[classes - 1]).map(group).collect(),
            group_of: group_of.into(),
            winners,
        })
    }
}

fn read_transfer(node: &Node, group_of: &[usize]) -> Result<Vec<Ratio>> {
    let (classes, groups) = (group_of.len(), group_of[group_of.len() - 1] + 1);
    match &node.value {
        Value::List(items) if items.len() == groups => {
            group_of.iter().map(|&g| fraction(&items[g])).collect()
        }
        Value::List(items) if items.len() != classes => Err(node.error(format!(
            "the list has {} values; give one for each of the {groups} groups, \
             or one for each of the {classes} classes",
            items.len()
        ))),
        _ => per_class(node, classes, fraction),
    }
}

struct Group {
    members: ClassSet,
    first: usize,
    holders: Box<[Holder]>,
    /// Without one, tickets are worked out at each turn.
    table: Option<TicketTable>,
}

/// MPP's rule. A leaf's state is the set of classes that have unused wins.
pub struct Lottery {
    group_of: Box<[usize]>,
    groups: Box<[Group]>,
    winners: u64,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct ClassState {
    /// Its group's, if it is the first of that.
    wheel: Wheel,
    /// Its tickets, if its group has no table.
    held: u64,
    /// The wins whose packets an AQM dropped. They are served before the next draw.
    unused_wins: u64,
}

impl Lottery {
    /// A class of `group` that is owed a win.
    #[cold]
    fn take_unused_win<H>(&self, leaf: &mut Leaf<H>, group: &Group) -> Option<usize> {
        let (owed, busy) = (*leaf.state::<ClassSet>(), leaf.busy());
        owed.without(busy).for_each(|class| leaf.class_state::<ClassState>(class).unused_wins = 0);
        *leaf.state() = owed & busy;
        let class = (owed & busy & group.members).highest()?;
        let unused = &mut leaf.class_state::<ClassState>(class).unused_wins;
        *unused -= 1;
        let is_paid = *unused == 0;
        leaf.state::<ClassSet>().remove_if(class, is_paid);
        Some(class)
    }

    #[inline(never)]
    fn turn_by_ledger<H>(&self, leaf: &mut Leaf<H>, group: &Group, busy: ClassSet) -> usize {
        let mut wheel = leaf.class_state::<ClassState>(group.first).wheel;
        let mut ledger = Ledger::new(&group.holders, wheel.laid_out);
        for (held, class) in ledger.held.iter_mut().zip(group.members) {
            *held = leaf.class_state::<ClassState>(class).held;
        }
        let winner = wheel.turn(&mut ledger, (busy, self.winners), &mut leaf.commons.draws);
        for (&held, class) in ledger.held.iter().zip(group.members) {
            leaf.class_state::<ClassState>(class).held = held;
        }
        leaf.class_state::<ClassState>(group.first).wheel = wheel;
        winner
    }
}

impl Rule for Lottery {
    #[inline(always)]
    fn pick<H>(&self, leaf: &mut Leaf<H>, _: Nanos) -> usize {
        let highest = leaf.busy().highest().unwrap_or(0);
        let group = &self.groups[self.group_of[highest]];
        if !leaf.state::<ClassSet>().is_empty()
            && let Some(class) = self.take_unused_win(leaf, group)
        {
            return class;
        }
        let busy = leaf.busy() & group.members;
        if busy.below(highest).is_empty() {
            // A lone class wins every draw.
            return highest;
        }
        let busy = ClassSet::from_bits(busy.bits() >> group.first);
        let winner = match &group.table {
            Some(table) => {
                let wheel = &mut leaf.lines.holding::<ClassState>(1 + group.first).wheel;
                let mut tickets = table.cursor(wheel.table_state);
                let winner =
                    wheel.turn(&mut tickets, (busy, self.winners), &mut leaf.commons.draws);
                wheel.table_state = tickets.number;
                winner
            }
            None => self.turn_by_ledger(leaf, group, busy),
        };
        if leaf.length(group.first + winner) == 1 {
            // The busy set changes, even if the class is busy again by the next draw.
            leaf.class_state::<ClassState>(group.first).wheel.laid_out = ClassSet::EMPTY;
        }
        group.first + winner
    }

    #[inline(always)]
    fn charge<H>(&self, leaf: &mut Leaf<H>, class: usize, _: Place, exit: Exit) {
        if matches!(exit, Exit::Dropped(_)) && leaf.busy().contains(class) {
            leaf.class_state::<ClassState>(class).unused_wins += 1;
            leaf.state::<ClassSet>().insert(class);
        }
    }

    fn refit<H>(&self, leaf: &mut Leaf<H>) {
        for group in &self.groups {
            leaf.class_state::<ClassState>(group.first).wheel = Wheel::zeroed();
        }
    }
}
