//! Strict head-of-line priority: the highest class with a packet waiting is served.

use super::{Discipline, Rule};
use crate::leaf::Leaf;
use crate::settings::{Result, Table};
use crate::units::Nanos;
use crate::{Buffer, Classes, Link};

/// The parameters of strict priority.
#[derive(Clone, Debug, PartialEq)]
pub struct Priority {
    pub buffer: Buffer,
    /// Preemptive-resume, which the simulator carries out.
    pub preemptive: bool,
}

impl Discipline for Priority {
    const KEYS: &[&str] = &["limit", "shared", "preemptive"];

    type Rule = HighestFirst;

    fn read(table: &Table, classes: &Classes) -> Result<Self> {
        Ok(Self {
            preemptive: table.parse("preemptive")?.unwrap_or(false),
            buffer: Buffer::read(table, classes.len())?,
        })
    }

    fn buffer(&self) -> Option<&Buffer> {
        Some(&self.buffer)
    }

    fn rule(&self, _: &Link) -> Result<HighestFirst> {
        Ok(HighestFirst)
    }
}

/// The rule of strict priority.
pub struct HighestFirst;

impl Rule for HighestFirst {
    const HAS_STATE: bool = false;

    #[inline(always)]
    fn pick<H>(&self, leaf: &mut Leaf<H>, _: Nanos) -> usize {
        leaf.busy().highest().unwrap_or(0)
    }
}
