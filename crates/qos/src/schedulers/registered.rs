//! A scheduler from another crate, as the engine's rule.

use super::{Exit, Rule};
use crate::extension::{self, Keys, QueueView, Queues};
use crate::leaf::Leaf;
use crate::registry::{Configured, installed};
use crate::settings::{Node, Result};
use crate::store::Place;
use crate::units::Nanos;
use crate::{Buffer, ClassSet, Classes, Framing, Link};

/// The parameters of a registered scheduler.
#[derive(Clone, Debug, PartialEq)]
pub struct Registered {
    discipline: Configured<dyn extension::Discipline>,
    pub buffer: Buffer,
}

impl Registered {
    /// `index` is among those that are installed.
    pub(super) fn read(index: usize, node: &Node, classes: &Classes) -> Result<Self> {
        let own = &installed().schedulers[index];
        let table = node.table(&[&["scheduler", "aqm", "limit", "shared"], own.keys].concat())?;
        let deadlines = Vec::from_iter(classes.iter().map(|class| class.deadline));
        Ok(Self {
            discipline: Configured::new(own, &table, (own.read)(&Keys(table), &deadlines))?,
            buffer: Buffer::read(&table, classes.len())?,
        })
    }

    pub(super) fn name(&self) -> &'static str {
        self.discipline.name
    }

    pub(super) fn rule(&self, link: &Link) -> Adapter {
        Adapter { discipline: self.discipline.clone(), framing: link.framing }
    }
}

/// The rule of a registered scheduler. No answer of that can harm the queues.
pub struct Adapter {
    discipline: Configured<dyn extension::Discipline>,
    framing: Framing,
}

impl Rule for Adapter {
    const GOES_BY_AGE: bool = true;

    fn pick<H>(&self, leaf: &mut Leaf<H>, now: Nanos) -> usize {
        let mut queues = Queues(leaf);
        let class = self.discipline.made.pick(&mut queues, now);
        if queues.is_busy(class) { class } else { leaf.busy().highest().unwrap_or(0) }
    }

    fn charge<H>(&self, leaf: &mut Leaf<H>, class: usize, place: Place, exit: Exit) {
        if let Exit::Sent(now) = exit {
            let wire_bytes = self.framing.wire_bytes(leaf.store[place].meta.bytes());
            self.discipline.made.sent(&mut Queues(leaf), class, wire_bytes, now);
        }
    }
}

impl<H> QueueView for Leaf<'_, H> {
    fn busy(&self) -> ClassSet {
        Leaf::busy(self)
    }

    fn length(&self, class: usize) -> u32 {
        Leaf::length(self, class)
    }

    fn oldest(&self, class: usize) -> Nanos {
        Leaf::oldest(self, class)
    }

    fn state(&mut self, class: Option<usize>) -> &mut [u64; 8] {
        match class {
            Some(class) => self.class_state(class.min(self.queues.len() - 1)),
            None => Leaf::state(self),
        }
    }

    fn draw(&mut self) -> u64 {
        self.commons.draws.take_if(true)
    }
}
