//! All of a port's leaves, and how they take on new plans.
//!
//! A reload only swaps the plans. Each leaf catches up when it is next used, or when a sweep reaches
//! it. Mostly that is a change of an index. Under another scheduler, kind of AQM or set of classes,
//! it takes its packets out and sorts them in again, a bounded number in each round.

use bytemuck::Zeroable;

use super::service::Service;
use super::tables::{Head, Tables};
use crate::aqm::gather;
use crate::leaf::{ClassQueue, Leaf, Line, lines_for};
use crate::plan::{Plan, Plans};
use crate::renumbering::Renumbering;
use crate::schedulers::{Rule, with_rule};
use crate::store::{List, Placed, Store, Stored};
use crate::tree::Slot;
use crate::units::Nanos;
use crate::{ClassSet, Packet};

/// The packets that are sorted and the leaves that are swept in one step. As many again may be sorted
/// for the leaves that are used before the next. Each takes a few cache misses.
const MOVES_A_STEP: usize = 256;

/// Runs `$work` with the [`Service`] and the rule of a leaf that is open. The service is put together
/// for each rule apart, so that the compiler can leave out what that does not use.
macro_rules! serve {
    ($leaves:expr, $slot:expr, |$service:ident, $rule:ident| $work:expr) => {{
        let Leaves { store, tables, plans, .. } = &mut *$leaves;
        let plan = &plans.list[tables.heads[$slot as usize].plan as usize];
        with_rule!(&plan.rule, |$rule| {
            let mut $service = tables.service($slot, plan, store);
            $work
        })
    }};
}
pub(super) use serve;

/// A port's packets, and the leaves that they wait in.
pub struct Leaves<H> {
    pub store: Store<H>,
    pub tables: Tables,
    pub plans: Plans,
    /// The tables that a reload has replaced, until their packets have been taken over.
    pub previous: Option<Box<Tables>>,
    pub renumbering: Box<Renumbering>,
    epoch: u32,
    /// The leaves that the sweep has yet to reach.
    unswept: std::ops::Range<Slot>,
    moves_left: usize,
    /// Where the search for packets to discard stands.
    cursor: Slot,
}

impl<H> Leaves<H> {
    pub fn new(store: Store<H>, tables: Tables, plans: Plans) -> Self {
        let renumbering = Box::new(Renumbering::none());
        let (previous, epoch, unswept, moves_left, cursor) = (None, 1, 0..0, MOVES_A_STEP, 0);
        Self { store, tables, plans, previous, renumbering, epoch, unswept, moves_left, cursor }
    }

    /// Swaps in `plans`, and any new `tables`. The last sweep must have ended.
    pub fn revise(&mut self, plans: &mut Plans, tables: Option<Box<Tables>>) {
        std::mem::swap(&mut self.plans, plans);
        self.previous = tables;
        self.previous.iter_mut().for_each(|new| std::mem::swap(&mut self.tables, new));
        self.epoch = self.epoch.wrapping_add(1).max(1);
        (self.unswept, self.moves_left) = (0..plans.of_leaf.len() as Slot, MOVES_A_STEP);
    }

    #[inline(always)]
    pub fn head(&self, slot: Slot) -> &Head {
        &self.tables.heads[slot as usize]
    }

    /// The plan of a leaf that is up to date.
    #[inline(always)]
    pub fn current_plan(&self, slot: Slot) -> Option<&Plan> {
        let head = self.tables.heads.get(slot as usize).filter(|head| head.epoch == self.epoch)?;
        self.plans.list.get(head.plan as usize)
    }

    /// Brings the leaf in `slot` up to date as far as there is time, and returns the slot. Where there
    /// is no leaf, it is the default one's. If the leaf has packets, some class is then busy.
    #[inline(always)]
    pub fn open(&mut self, slot: Slot) -> Slot {
        match self.tables.heads.get(slot as usize) {
            Some(head) if head.epoch == self.epoch => slot,
            _ => self.catch_up(self.owner(slot)),
        }
    }

    /// For a leaf that is [open](Self::open).
    #[inline(always)]
    pub fn plan(&self, slot: Slot) -> &Plan {
        &self.plans.list[self.head(slot).plan as usize]
    }

    /// Whether an open leaf that is empty would let by a packet that came at `now`.
    #[inline(always)]
    pub fn is_at_rest(&mut self, slot: Slot, now: Nanos) -> bool {
        self.head(slot).restless.is_empty() || self.is_resting(slot, now)
    }

    #[cold]
    fn is_resting(&mut self, slot: Slot, now: Nanos) -> bool {
        let plan = &self.plans.list[self.head(slot).plan as usize];
        self.tables.service(slot, plan, &mut self.store).is_at_rest(now)
    }

    /// Takes from an open leaf the packet that it can best spare.
    #[inline(never)]
    pub fn evict(&mut self, slot: Slot) -> Option<Packet<H>> {
        serve!(self, slot, |service, rule| service.evict(rule))
    }

    /// An arrival that finds unsorted packets must wait behind them, or its flow would be reordered.
    #[cold]
    pub fn push_unsorted(&mut self, slot: Slot, packet: Packet<H>) {
        let (place, head) =
            (self.store.insert(packet).place, &mut self.tables.heads[slot as usize]);
        self.store.push_back(&mut head.unsorted, place);
        head.backlog.packets += 1;
    }

    /// Some leaf that has packets, if one is found in a bounded search.
    pub fn find_busy(&mut self) -> Option<Slot> {
        for _ in 0..self.plans.of_leaf.len().min(MOVES_A_STEP) {
            self.cursor %= self.plans.of_leaf.len() as Slot;
            if self.head(self.cursor).backlog.packets > 0 {
                return Some(self.open(self.cursor));
            }
            self.cursor += 1;
        }
        None
    }

    fn owner(&self, slot: Slot) -> Slot {
        match self.plans.of_leaf.get(slot as usize) {
            None | Some(&Plans::NO_LEAF) => self.plans.default_leaf,
            Some(_) => slot,
        }
    }

    #[inline(always)]
    pub fn is_sweeping(&self) -> bool {
        !self.unswept.is_empty()
    }

    /// Takes a step of the sweep. `inherited` is told of each leaf that gets another's packets, and
    /// of how many.
    #[cold]
    pub fn sweep(&mut self, mut inherited: impl FnMut(Slot, u32)) {
        self.moves_left = MOVES_A_STEP;
        while self.is_sweeping() && self.moves_left > 0 {
            let (slot, owner) = (self.unswept.start, self.owner(self.unswept.start));
            let count = self.inherit(slot, owner);
            if count > 0 && owner != slot {
                inherited(owner, count);
            }
            if self.head(owner).backlog.packets > 0 {
                self.open(owner);
            }
            self.unswept.start += u32::from(self.head(owner).unsorted.is_empty());
            self.moves_left = self.moves_left.saturating_sub(1);
        }
        // For the leaves that are used before the next step.
        self.moves_left = MOVES_A_STEP;
    }

    /// Gives `heir` the packets that `slot` has in the previous tables, and returns how many.
    fn inherit(&mut self, slot: Slot, heir: Slot) -> u32 {
        let has_packets = |head: &Head| head.backlog.packets > 0;
        let previous = self.previous.as_mut();
        let Some(previous) =
            previous.filter(|own| own.heads.get(slot as usize).is_some_and(has_packets))
        else {
            return 0;
        };
        take_out(previous, &mut self.store, slot);
        let old = std::mem::replace(&mut previous.heads[slot as usize], Head::zeroed());
        let head = &mut self.tables.heads[heir as usize];
        head.unsorted = self.store.join(old.unsorted, head.unsorted);
        head.backlog.packets += old.backlog.packets;
        (head.misnumbered, head.epoch) = (head.misnumbered + old.backlog.packets, 0);
        old.backlog.packets
    }

    #[cold]
    #[inline(never)]
    fn catch_up(&mut self, slot: Slot) -> Slot {
        if self.head(slot).epoch == self.epoch {
            return slot;
        }
        self.inherit(slot, slot);
        let index = self.plans.of_leaf[slot as usize];
        let (plan, head) = (&self.plans.list[index as usize], *self.head(slot));
        if head.layout != plan.layout {
            take_out(&mut self.tables, &mut self.store, slot);
        }
        let (mut unsorted, mut misnumbered) = (self.head(slot).unsorted, head.misnumbered);
        let mut service = self.tables.service(slot, plan, &mut self.store);
        with_rule!(&plan.rule, |rule| {
            if head.layout != plan.layout {
                start(&mut service, rule);
            }
            while !unsorted.is_empty() && (self.moves_left > 0 || service.leaf.busy().is_empty()) {
                let place = service.leaf.store.pop_front(&mut unsorted);
                let Stored { meta, arrival, .. } = &mut service.leaf.store[place];
                if misnumbered > 0 {
                    (*meta, misnumbered) = (self.renumbering.apply(*meta), misnumbered - 1);
                }
                let (class, placed) =
                    (rule.queue_of(meta.class()), Placed { place, arrival: *arrival, meta: *meta });
                service.leaf.backlog.packets -= 1;
                service.join::<false>(
                    rule,
                    plan.manager(placed.meta.class()),
                    (class, placed),
                    None,
                );
                self.moves_left = self.moves_left.saturating_sub(1);
            }
            rule.refit(&mut service.leaf);
        });
        let head = &mut self.tables.heads[slot as usize];
        let epoch = if unsorted.is_empty() { self.epoch } else { 0 };
        *head = Head { plan: index, epoch, layout: plan.layout, unsorted, misnumbered, ..*head };
        slot
    }
}

fn start<H>(service: &mut Service<H>, rule: &impl Rule) {
    if service.plan.has_state {
        let Leaf { lines, queues, .. } = &mut service.leaf;
        (0..lines_for(queues.len())).for_each(|line| *lines.holding(line) = Line::zeroed());
    }
    rule.start(&mut service.leaf);
    service.plan.managers.iter().flatten().for_each(|manager| manager.start(&mut service.aqms));
    *service.restless = ClassSet::EMPTY;
}

/// Empties a leaf's queues into its unsorted list. That takes a step for each class and each flow,
/// however many packets they hold.
fn take_out<H>(tables: &mut Tables, store: &mut Store<H>, slot: Slot) {
    let (head, classes) = (&mut tables.heads[slot as usize], tables.shape.classes);
    if std::mem::take(&mut head.backlog.busy).is_empty() {
        return;
    }
    let mut all = List::default();
    for queue in &mut tables.queues[slot as usize * classes..][..classes] {
        let ClassQueue { packets, low_latency, mut flows, .. } = std::mem::take(queue);
        for list in [packets, low_latency, gather(&mut tables.flows, store, &mut flows)] {
            all = store.join(all, list);
        }
    }
    head.unsorted = store.join(all, head.unsorted);
}
