//! First in, first out, whatever the class: the baseline with no QoS.

use super::{Discipline, Rule};
use crate::leaf::Leaf;
use crate::settings::{Result, Table};
use crate::units::Nanos;
use crate::{Buffer, Classes, Link};

/// The parameters of first in, first out.
#[derive(Clone, Debug, PartialEq)]
pub struct Fifo {
    pub buffer: Buffer,
}

impl Default for Fifo {
    fn default() -> Self {
        Self { buffer: Buffer::DEFAULT_IN_ALL }
    }
}

impl Discipline for Fifo {
    const KEYS: &[&str] = &["limit", "shared"];

    type Rule = OneQueue;

    fn read(table: &Table, classes: &Classes) -> Result<Self> {
        let buffer = Buffer::read_in_all(table, classes.len())?;
        Ok(Self { buffer })
    }

    fn buffer(&self) -> Option<&Buffer> {
        Some(&self.buffer)
    }

    fn rule(&self, _: &Link) -> Result<OneQueue> {
        Ok(OneQueue)
    }
}

/// The rule that keeps all classes in the first one's queue.
pub struct OneQueue;

impl Rule for OneQueue {
    const HAS_STATE: bool = false;

    #[inline(always)]
    fn pick<H>(&self, _: &mut Leaf<H>, _: Nanos) -> usize {
        0
    }

    #[inline(always)]
    fn queue_of(&self, _: usize) -> usize {
        0
    }
}
