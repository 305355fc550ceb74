//! A policy fitted to a link: the parameters that leaves share, and never change.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use super::aqm::{AqmPolicy, Manager};
use super::schedulers::{AnyRule, Rule, with_rule};
use super::{Buffer, ClassSet, Framing, Link, MAX_CLASSES, Policy, Shared};
use crate::random::Seed;
use crate::settings::Result;

/// All that the engine needs to know of a leaf's policy.
pub struct Plan {
    pub rule: AnyRule,
    /// For each class's queue. They are out of reach where the limit is `shared`, or the rule's own.
    pub limits: [u32; MAX_CLASSES],
    pub shared: Option<Shared>,
    /// Whether `shared` has a `cross` threshold.
    pub counts_committed: bool,
    /// For each class. It is empty if none has an AQM.
    pub managers: Box<[Option<Manager>]>,
    /// The classes whose AQM chooses the packet that leaves.
    pub reordered: ClassSet,
    pub framing: Framing,
    /// Equal for plans under which a leaf's queues and state mean the same. It is never 0.
    pub layout: u64,
    /// Whether its rule keeps any in the leaf, and whether an AQM does.
    pub has_state: bool,
    pub has_aqm_state: bool,
    /// Whether the highest busy class is the only one that its rule looks at.
    pub serves_highest: bool,
    /// Whether it has [`BufferEvents`](super::BufferEvents) to report.
    pub counts_events: bool,
}

impl Plan {
    /// Fails if the policy does not fit `link`. `seed` is the port's.
    pub fn new(
        (policy, aqm): (&Policy, &AqmPolicy),
        link: &Link,
        classes: usize,
        seed: Seed,
    ) -> Result<Self> {
        fn needs<R: Rule>(_: &R) -> (bool, bool) {
            (R::GOES_BY_AGE, R::HAS_STATE)
        }
        let rule = policy.rule(link)?;
        let (by_age, has_state) = with_rule!(&rule, |rule| needs(rule));
        let manager = |class| {
            let Some(own) = aqm.of_class(class) else { return Ok(None) };
            let instance = if aqm.in_common { 0 } else { class };
            let queue = (link, policy.class_capacity(instance, link)?);
            Manager::new(own, (instance, aqm_seed(seed, instance)), queue, by_age).map(Some)
        };
        let managers: Box<[_]> =
            (0..classes).filter(|_| !aqm.is_empty()).map(manager).collect::<Result<_>>()?;
        let (mut limits, mut shared) = ([u32::MAX; _], None);
        match policy.buffer() {
            Some(Buffer::PerClass(own)) => limits[..own.len()].copy_from_slice(own),
            Some(Buffer::Shared(own)) => shared = Some(own.clone()),
            None => {}
        }
        let counts_committed = shared.as_ref().is_some_and(|shared| !shared.cross.is_empty());
        let aqms = Vec::from_iter((0..classes).map(|class| Some(aqm.of_class(class)?.layout())));
        let scheduler = (std::mem::discriminant(policy), policy.scheduler());
        let layout = (scheduler, aqms, aqm.in_common, counts_committed, seed.0);
        let reorders = |&class: &usize| aqm.of_class(class).is_some_and(|own| own.reorders());
        Ok(Self {
            rule,
            limits,
            shared,
            counts_committed,
            reordered: (0..classes).filter(reorders).collect(),
            framing: link.framing,
            layout: FixedState::default().hash_one(layout) | 1,
            has_state,
            has_aqm_state: managers.iter().flatten().any(|own| own.flow_queues().is_none()),
            managers,
            serves_highest: matches!(
                policy,
                Policy::Fifo(_) | Policy::Priority(_) | Policy::Fsb(_)
            ),
            counts_events: matches!(policy, Policy::Fsb(_)),
        })
    }

    /// Whether it has neither an AQM nor a `cross` threshold.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        self.managers.is_empty() && !self.counts_committed
    }

    #[inline(always)]
    pub fn manager(&self, class: usize) -> Option<&Manager> {
        self.managers.get(class)?.as_ref()
    }
}

/// The seed of one class's AQM, at a port of this `seed`.
pub fn aqm_seed(seed: Seed, class: usize) -> Seed {
    seed.part(1 + class)
}

/// The plans of all of a port's leaves.
pub struct Plans {
    pub list: Box<[Plan]>,
    /// For each leaf, an index into `list`, or [`Plans::NO_LEAF`].
    pub of_leaf: Box<[u32]>,
    /// The leaf that takes the packets of any that is not there.
    pub default_leaf: u32,
    /// The most packets that may wait in all leaves together.
    pub capacity: usize,
    pub has_aqm: bool,
    pub has_flows: bool,
}

impl Plans {
    pub const NO_LEAF: u32 = u32::MAX;

    pub fn new(list: Vec<Plan>, of_leaf: Vec<u32>, default_leaf: u32, capacity: usize) -> Self {
        let managers = || list.iter().flat_map(|plan| plan.managers.iter().flatten());
        let has_aqm = managers().next().is_some();
        let has_flows = managers().any(|manager| manager.flow_queues().is_some());
        Self {
            list: list.into(),
            of_leaf: of_leaf.into(),
            default_leaf,
            capacity,
            has_aqm,
            has_flows,
        }
    }

    /// For a port without subscribers.
    pub fn lone(
        policy: (&Policy, &AqmPolicy),
        link: &Link,
        classes: usize,
        seed: Seed,
    ) -> Result<Self> {
        let plan = Plan::new(policy, link, classes, seed)?;
        Ok(Self::new(vec![plan], vec![0], 0, policy.0.capacity(link)?))
    }
}
