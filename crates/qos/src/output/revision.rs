//! Building a port's queues, and changing them while they run.
//!
//! All that takes memory or may fail is done beforehand, away from the lcore. That then only swaps
//! the parts, so no queue, AQM, clock or meter loses what it holds.

use super::{Accounts, Output};
use crate::aqm::FlowTable;
use crate::engine::{Engine, Shape, TableMap, Tables};
use crate::plan::Plans;
use crate::random::Seed;
use crate::renumbering::Renumbering;
use crate::ring::Region;
use crate::store::Store;
use crate::tree::Tree;
use crate::units::Nanos;
use crate::vacations::VacationSchedule;
use crate::{
    ClassStats, Classes, Departure, FlowClassifier, LONGEST_BURST, Link, LinkClock, Pacing,
};

/// A burst may be taken in whole before any of it is dropped.
const SPARE_PLACES: usize = LONGEST_BURST + 1;

/// All that a port's queues are built from.
pub struct Blueprint {
    pub classes: Classes,
    /// FSB's first stage, if it is asked for.
    pub flows: Option<FlowClassifier>,
    /// Whether packets may come with a [class of their own](crate::PacketInfo::class).
    pub rules_choose: bool,
    pub link: Link,
    pub pacing: Pacing,
    pub seed: Seed,
    pub plans: Plans,
    /// The most leaves that it may come to have: one, unless it has subscribers.
    pub leaves: usize,
}

impl Blueprint {
    fn accounts(&mut self) -> Box<Accounts> {
        Accounts::new(&self.classes, self.flows.take(), self.rules_choose)
    }

    fn vacations(&self) -> Option<VacationSchedule> {
        self.link.vacations.map(|means| VacationSchedule::new(means, self.seed.part(0)))
    }

    /// With room for a `capacity` of packets, and for all that `earlier` tables may hold.
    fn tables(&self, capacity: usize, earlier: usize) -> Tables {
        let packets = FlowTable::room_for(capacity + SPARE_PLACES).max(earlier);
        Tables::new(Shape { leaves: self.leaves, classes: self.classes.len(), packets }, self.seed)
    }
}

/// What the control thread knows of a running [`Output`]'s memory.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    store: [Region; 3],
    tables: TableMap,
    chooses_classes: bool,
}

impl Footprint {
    /// Supplies the memory that `plans` will use, so that the lcore need not stop for it.
    fn populate(&self, plans: &Plans) {
        self.store.iter().for_each(|region| region.populate(plans.capacity + SPARE_PLACES));
        self.tables.populate(plans);
    }
}

/// A reload of one port. Once it has been [made](Output::revise), it holds the parts that it replaced.
pub struct Revision {
    accounts: Box<Accounts>,
    link: Link,
    pacing: Pacing,
    vacations: Option<VacationSchedule>,
    plans: Plans,
    /// Only where the old ones will not do.
    tables: Option<Box<Tables>>,
    /// Only where the port gains a tree, or loses it.
    tree: Option<Option<Box<Tree>>>,
    renumbering: Box<Renumbering>,
    is_afresh: bool,
    is_made: bool,
    is_finished: bool,
}

impl Revision {
    /// `kept` gives, for each old class, the new one of the same name. `tree` is for a port that had
    /// none. With `is_afresh`, schedulers, AQMs and meters forget all that they knew.
    pub fn new(
        mut blueprint: Blueprint,
        tree: Option<Tree>,
        footprint: &mut Footprint,
        kept: &[Option<usize>],
        is_afresh: bool,
    ) -> Self {
        let (shape, capacity) = (footprint.tables.shape, blueprint.plans.capacity);
        let will_do = !is_afresh
            && kept.iter().copied().eq((0..blueprint.classes.len()).map(Some))
            && shape.leaves == blueprint.leaves
            && shape.packets >= capacity + SPARE_PLACES;
        let tables = (!will_do).then(|| Box::new(blueprint.tables(capacity, shape.packets)));
        let renumbering = Renumbering::new(kept, &blueprint.classes, footprint.chooses_classes);
        let accounts = blueprint.accounts();
        footprint.chooses_classes = accounts.conditioner.may_choose_class();
        footprint.tables = tables.as_ref().map_or(footprint.tables, |tables| tables.map());
        footprint.populate(&blueprint.plans);
        Self {
            accounts,
            link: blueprint.link,
            pacing: blueprint.pacing,
            vacations: blueprint.vacations(),
            plans: blueprint.plans,
            tables,
            tree: (shape.leaves != blueprint.leaves).then(|| tree.map(Box::new)),
            renumbering: Box::new(renumbering),
            is_afresh,
            is_made: false,
            is_finished: false,
        }
    }

    pub fn is_finished(&self) -> bool {
        self.is_finished
    }

    /// What the port counted before the revision and has not reported, by the old classes.
    pub fn into_last_counts(mut self) -> Vec<ClassStats> {
        self.accounts.conditioner.count_into(&mut self.accounts.stats);
        self.renumbering.count_into(&mut self.accounts.stats);
        self.accounts.stats
    }
}

impl<H> Output<H> {
    /// For a port that no reload will change.
    pub fn new(blueprint: Blueprint, tree: Option<Tree>) -> Self {
        let packets = blueprint.plans.capacity;
        Self::build(blueprint, tree, packets, packets).0
    }

    /// For a router, whose reloads are likely to ask for room for `packets`, and never for more than `most`.
    pub fn revisable(
        blueprint: Blueprint,
        tree: Option<Tree>,
        packets: usize,
        most: usize,
    ) -> (Self, Footprint) {
        let (output, footprint) = Self::build(blueprint, tree, packets, most);
        footprint.populate(output.engine.plans());
        (output, footprint)
    }

    fn build(
        mut blueprint: Blueprint,
        tree: Option<Tree>,
        packets: usize,
        most: usize,
    ) -> (Self, Footprint) {
        let (mut store, tables) = (Store::new(most + SPARE_PLACES), blueprint.tables(packets, 0));
        let (accounts, vacations) = (blueprint.accounts(), blueprint.vacations());
        let Blueprint { link, pacing, plans, .. } = blueprint;
        let chooses_classes = accounts.conditioner.may_choose_class();
        let footprint = Footprint { store: store.regions(), tables: tables.map(), chooses_classes };
        let output = Self {
            accounts,
            engine: Engine::new(store, tables, plans, tree.map(Box::new)),
            custom: None,
            clock: LinkClock::new(&link, pacing),
            vacations,
            offers: Vec::with_capacity(LONGEST_BURST),
        };
        (output, footprint)
    }

    /// Takes a bounded step of `revision`. Call it until that is finished, and before any other.
    /// `released` are the packets that have left the queues, and are yet to be counted.
    #[cold]
    pub fn revise<'a>(
        &mut self,
        revision: &mut Revision,
        released: impl Iterator<Item = &'a mut Departure>,
        now: Nanos,
    ) {
        if !std::mem::replace(&mut revision.is_made, true) {
            let Revision { accounts, link, renumbering, .. } = revision;
            self.collect_events();
            if !revision.is_afresh {
                accounts.conditioner.carry_on(&mut self.accounts.conditioner, renumbering.kept());
            }
            accounts.may_remark |= self.accounts.may_remark;
            std::mem::swap(&mut self.accounts, accounts);
            if revision.tables.is_some() {
                released.for_each(|record| record.meta = renumbering.apply(record.meta));
            }
            if self.vacations.as_ref().map(|own| own.means) != link.vacations {
                self.vacations = revision.vacations.take();
            }
            self.clock.set_link(link, revision.pacing, now);
            self.engine.revise(
                &mut revision.plans,
                revision.tables.take(),
                renumbering,
                link.framing,
            );
            if let Some(tree) = &mut revision.tree {
                self.engine.swap_tree(tree, link.framing, now);
            }
        }
        revision.is_finished = self.engine.sweep(now);
        if revision.is_finished {
            revision.tables = self.engine.take_previous();
        }
    }
}
