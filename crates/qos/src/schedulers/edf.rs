//! Earliest deadline first: the head whose arrival plus deadline is least is served.

use super::{Discipline, Rule};
use crate::leaf::Leaf;
use crate::params::deadlines;
use crate::settings::{Result, Table};
use crate::units::Nanos;
use crate::{Buffer, Classes, Link};

/// The parameters of earliest deadline first.
#[derive(Clone, Debug, PartialEq)]
pub struct Edf {
    pub deadlines: Vec<Nanos>,
    pub buffer: Buffer,
}

impl Discipline for Edf {
    const KEYS: &[&str] = &["deadlines", "limit", "shared"];

    type Rule = Self;

    fn read(table: &Table, classes: &Classes) -> Result<Self> {
        Ok(Self {
            deadlines: deadlines(table, "deadlines", classes)?,
            buffer: Buffer::read(table, classes.len())?,
        })
    }

    fn buffer(&self) -> Option<&Buffer> {
        Some(&self.buffer)
    }

    fn rule(&self, _: &Link) -> Result<Self> {
        Ok(self.clone())
    }
}

impl Rule for Edf {
    const GOES_BY_AGE: bool = true;
    const HAS_STATE: bool = false;

    #[inline(always)]
    fn pick<H>(&self, leaf: &mut Leaf<H>, _now: Nanos) -> usize {
        // Of equals the first is taken, which is the higher class.
        leaf.busy().min_by_key(|&class| leaf.oldest(class) + self.deadlines[class]).unwrap_or(0)
    }
}
