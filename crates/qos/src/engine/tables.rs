//! The memory of all of a port's leaves.

use bytemuck::Zeroable;

use super::service::Service;
use crate::aqm::{AqmContext, AqmState, FlowTable};
use crate::leaf::{Backlog, ClassQueue, Commons, Leaf, Line, Lines, lines_for};
use crate::plan::{Plan, Plans, aqm_seed};
use crate::random::{BufferedRandom, Random, Seed};
use crate::ring::{Region, Table};
use crate::store::{List, Store};
use crate::tree::Slot;
use crate::{BufferEvents, ClassSet};

/// The first of a leaf's cache lines.
#[derive(Clone, Copy, Zeroable)]
#[repr(align(64))]
pub struct Head {
    /// It counts the unsorted packets too.
    pub backlog: Backlog,
    pub restless: ClassSet,
    /// An index into the plans of that `epoch`.
    pub plan: u32,
    /// The reload with which it is up to date.
    pub epoch: u32,
    /// That of the plan under which its queues were filled; 0 if it was never used.
    pub layout: u64,
    /// Packets that a reload has taken out of their queues, and those that came after them.
    pub unsorted: List,
    /// How many of those have the class numbers from before the reload.
    pub misnumbered: u32,
}

/// How much a port's [`Tables`] hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub leaves: usize,
    pub classes: usize,
    pub packets: usize,
}

/// Each leaf's queues and state. A table takes memory only if some plan uses it.
pub struct Tables {
    pub shape: Shape,
    pub heads: Table<Head>,
    pub queues: Table<ClassQueue>,
    pub lines: Table<Line>,
    pub aqm_states: Table<AqmState>,
    pub flows: FlowTable,
    /// For each class's AQM, in all leaves.
    randoms: Box<[Random]>,
    pub commons: Commons,
}

impl Tables {
    pub fn new(shape @ Shape { leaves, classes, packets }: Shape, seed: Seed) -> Self {
        Self {
            shape,
            heads: Table::new(leaves),
            queues: Table::new(leaves * classes),
            lines: Table::new(leaves * lines_for(classes)),
            aqm_states: Table::new(leaves * classes),
            flows: FlowTable::new(packets),
            randoms: (0..classes).map(|class| Random::new(aqm_seed(seed, class))).collect(),
            commons: Commons {
                draws: BufferedRandom::new(seed),
                events: [BufferEvents::default(); _],
            },
        }
    }

    #[inline(always)]
    pub fn service<'a, H>(
        &'a mut self,
        slot: Slot,
        plan: &'a Plan,
        store: &'a mut Store<H>,
    ) -> Service<'a, H> {
        let (index, classes) = (slot as usize, self.shape.classes);
        let Head { backlog, restless, .. } = &mut self.heads[index];
        let leaf = Leaf {
            backlog,
            queues: &mut self.queues[index * classes..][..classes],
            lines: Lines { all: &mut self.lines, first: index * lines_for(classes) },
            store,
            commons: &mut self.commons,
            reordered: plan.reordered,
        };
        let aqms = AqmContext {
            leaf: slot,
            states: &mut self.aqm_states,
            first_state: index * classes,
            randoms: &mut self.randoms,
            flows: &mut self.flows,
        };
        Service { plan, leaf, aqms, restless }
    }

    pub fn map(&self) -> TableMap {
        TableMap {
            shape: self.shape,
            heads: Region::of(&self.heads),
            queues: Region::of(&self.queues),
            lines: Region::of(&self.lines),
            aqm_states: Region::of(&self.aqm_states),
            flows: self.flows.regions(),
        }
    }
}

/// What another thread knows of a running port's [`Tables`].
#[derive(Clone, Copy, Debug)]
pub struct TableMap {
    pub shape: Shape,
    heads: Region,
    queues: Region,
    lines: Region,
    aqm_states: Region,
    flows: [Region; 2],
}

impl TableMap {
    /// Supplies the memory that `plans` will use.
    pub fn populate(&self, plans: &Plans) {
        let (leaves, classes) = (plans.of_leaf.len(), self.shape.classes);
        let any = |uses: fn(&Plan) -> bool| usize::from(plans.list.iter().any(uses));
        self.heads.populate(leaves);
        self.queues.populate(leaves * classes);
        self.lines.populate(leaves * lines_for(classes) * any(|plan| plan.has_state));
        self.aqm_states.populate(leaves * classes * any(|plan| plan.has_aqm_state));
        // Flows are numbered as they come, and there are seldom this many.
        self.flows[1].populate(self.shape.packets / 2 * usize::from(plans.has_flows));
        self.flows[0].populate(usize::MAX * usize::from(plans.has_flows));
    }
}
