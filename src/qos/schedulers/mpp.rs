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

use table::TicketTable;
use tickets::{Holder, Ledger};
use wheel::Wheel;

use super::params::{fraction, per_class, positive_fraction};
use super::{Arrivals, Discipline, Scheduler};
use crate::qos::{Buffer, ClassQueues, ClassSet, Classes, Link, MAX_CLASSES, OverdueBurst, Packet};
use crate::random::{BufferedRandom, Seed};
use crate::settings::{Node, Result, Table, Value};
use crate::units::{Nanos, Ratio};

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

    fn capacity(&self, _: &Link) -> Result<usize> {
        Ok(self.buffer.capacity())
    }

    fn build<H: Send + 'static>(
        &self,
        _: &Link,
        seed: Seed,
    ) -> Result<impl Scheduler<H> + 'static> {
        let (group_of, tickets) = (groups(&self.probability), self.tickets());
        let (classes, winners) = (group_of.len(), u64::from(self.winners));
        let holder = |class: usize| Holder {
            issued: tickets[class] * winners,
            held: 0,
            transfer: in_tickets(self.transfer[class].as_f64()) * winners,
        };
        let group = |group| {
            let members: ClassSet = (0..classes).filter(|&c| group_of[c] == group).collect();
            let ledger = Ledger::new(members.map(holder).collect());
            let trades = ledger.holders.iter().any(|holder| holder.transfer > 0);
            let tickets = TicketTable::new(&ledger)
                .map_or(TicketStore::InLedger(ledger), TicketStore::InTable);
            Group { wheel: Wheel::new(members, trades, winners), tickets }
        };
        Ok(State {
            queues: ClassQueues::new(&self.buffer, classes),
            group_of: std::array::from_fn(|class| {
                group_of.get(class).map_or(0, |&group| group as u8)
            }),
            groups: (0..=group_of[classes - 1]).map(group).collect(),
            draws: BufferedRandom::new(seed),
            unused_wins: [0; _],
            has_unused_wins: ClassSet::EMPTY,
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
    wheel: Wheel,
    tickets: TicketStore,
}

enum TicketStore {
    InTable(TicketTable),
    InLedger(Ledger),
}

struct State<H> {
    queues: ClassQueues<H>,
    group_of: [u8; MAX_CLASSES],
    groups: Box<[Group]>,
    draws: BufferedRandom,
    /// For each class, the wins whose packets an AQM dropped. They are served before the next draw.
    unused_wins: [u32; MAX_CLASSES],
    has_unused_wins: ClassSet,
}

impl<H> State<H> {
    /// Serves a class that is owed a win, unless a higher group is busy.
    #[cold]
    fn serve_unused_win(&mut self) -> Option<Packet<H>> {
        for class in self.has_unused_wins.without(self.queues.busy()) {
            self.unused_wins[class] = 0;
        }
        self.has_unused_wins = self.has_unused_wins & self.queues.busy();
        let group = self.group_of[self.queues.busy().highest()?];
        let class = self.has_unused_wins.highest().filter(|&own| self.group_of[own] == group)?;
        self.unused_wins[class] -= 1;
        self.has_unused_wins.remove_if(class, self.unused_wins[class] == 0);
        self.queues.pop(class)
    }
}

impl<H: Send> Scheduler<H> for State<H> {
    #[inline(always)]
    fn enqueue(&mut self, packet: Packet<H>) -> Option<Packet<H>> {
        self.queues.push(packet)
    }

    #[inline(always)]
    fn enqueue_all(&mut self, packets: impl Arrivals<H>, dropped: &mut Vec<Packet<H>>) {
        self.queues.push_all(packets, dropped);
    }

    #[inline(always)]
    fn dequeue(&mut self, _: Nanos) -> Option<Packet<H>> {
        if !self.has_unused_wins.is_empty()
            && let Some(packet) = self.serve_unused_win()
        {
            return Some(packet);
        }
        let highest = self.queues.busy().highest()?;
        let group = &mut self.groups[usize::from(self.group_of[highest])];
        let busy = self.queues.busy() & group.wheel.members;
        if busy.below(highest).is_empty() {
            // A lone class wins every draw.
            return self.queues.pop(highest);
        }
        let Group { wheel, tickets } = group;
        match tickets {
            TicketStore::InTable(table) => table.with(
                #[inline(always)]
                |tickets| {
                    wheel.lay_out(busy, tickets);
                    wheel.serve(tickets, &mut self.draws, &mut self.queues)
                },
            ),
            TicketStore::InLedger(ledger) => {
                wheel.lay_out(busy, ledger);
                wheel.serve(ledger, &mut self.draws, &mut self.queues)
            }
        }
    }

    fn refund(&mut self, class: usize, _: u32, sent: Option<u32>) {
        if sent.is_none() && self.queues.busy().contains(class) {
            self.unused_wins[class] += 1;
            self.has_unused_wins.insert(class);
        }
    }

    #[inline(always)]
    fn dequeue_overdue(&mut self, out: &mut OverdueBurst<H>) {
        while !self.has_unused_wins.is_empty()
            && out.wants_more()
            && let Some(packet) = self.dequeue(out.now())
        {
            out.push(packet);
        }
        while out.wants_more()
            && let Some(highest) = self.queues.busy().highest()
        {
            let Group { wheel, tickets } = &mut self.groups[usize::from(self.group_of[highest])];
            let busy = self.queues.busy() & wheel.members;
            if busy.below(highest).is_empty() {
                self.queues.pop_run(highest, out, |_| true);
            } else if let TicketStore::InTable(table) = tickets {
                table.with(|tickets| wheel.lay_out(busy, tickets));
                match wheel.trades {
                    true => wheel.spin(table, &mut self.draws, &mut self.queues, out),
                    false => {
                        wheel.serve_runs(&table.cursor(), &mut self.draws, &mut self.queues, out)
                    }
                }
            } else if let Some(packet) = self.dequeue(out.now()) {
                out.push(packet);
            }
        }
    }

    fn prefetch(&self, step: usize, arriving: Option<usize>) {
        self.queues.prefetch(step, arriving);
    }
}
