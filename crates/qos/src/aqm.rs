//! Active queue management: dropping or marking packets before a queue is full, so that senders
//! slow down while it is still short.
//!
//! Each algorithm has a file that follows its RFC. This one reads a policy's `aqm`, and `manager`
//! is how the engine runs any of them.

mod codel;
mod common;
mod dualpi2;
mod fq_codel;
mod manager;
mod pie;
mod wred;

pub(super) use common::Action;
pub(super) use fq_codel::{FlowTable, gather};
pub(super) use manager::{AqmContext, AqmState, Manager};

use super::{Buffer, Link, Policy};
use crate::extension::{self, Keys};
use crate::params::per_class;
use crate::registry::{Configured, installed};
use crate::settings::{Node, Result, Table, Value};
use crate::units::{Bytes, Nanos};

/// One class's queue management, as the configuration gives it.
#[derive(Clone, Debug, PartialEq)]
pub struct Aqm {
    algorithm: Algorithm,
    /// Whether a packet that can be marked is marked, in place of an early drop.
    ecn: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Algorithm {
    Wred(wred::Settings),
    Codel(codel::Settings),
    FqCodel(fq_codel::Settings),
    Pie(pie::Settings),
    DualPi2(dualpi2::Settings),
    Registered(Configured<dyn extension::Aqm>),
}

/// An algorithm's own keys, and how to read them.
type Reader = (&'static [&'static str], fn(&Table) -> Result<Algorithm>);

const READERS: &[(&str, Option<Reader>)] = &[
    ("none", None),
    ("wred", Some((wred::KEYS, |table| wred::Settings::read(table).map(Algorithm::Wred)))),
    ("codel", Some((codel::KEYS, |table| codel::Settings::read(table).map(Algorithm::Codel)))),
    (
        "fq-codel",
        Some((fq_codel::KEYS, |table| fq_codel::Settings::read(table).map(Algorithm::FqCodel))),
    ),
    ("pie", Some((pie::KEYS, |table| pie::Settings::read(table).map(Algorithm::Pie)))),
    (
        "dualpi2",
        Some((dualpi2::KEYS, |table| dualpi2::Settings::read(table).map(Algorithm::DualPi2))),
    ),
];

impl Aqm {
    fn read(node: &Node) -> Result<Option<Self>> {
        let no_settings = Node { place: node.place.clone(), value: Value::Map(Vec::new()) };
        let (kind, settings) = match node.value {
            Value::Map(_) => (node.open_table()?.require("type", "fq-codel")?, node),
            _ => (node, &no_settings),
        };
        let added = &installed().aqms;
        let names = added.iter().map(|own| own.name).chain(READERS.iter().map(|own| own.0));
        let index: usize = kind.choice(&Vec::from_iter(names.zip(0..)))?;
        let table_of = |keys: &[&str]| settings.table(&[&["type", "ecn"], keys].concat());
        let algorithm = if let Some(own) = added.get(index) {
            let table = table_of(own.keys)?;
            Algorithm::Registered(Configured::new(own, &table, (own.read)(&Keys(table)))?)
        } else if let Some((keys, read)) = READERS[index - added.len()].1 {
            read(&table_of(keys)?)?
        } else {
            return settings.table(&["type"]).map(|_| None);
        };
        Ok(Some(Self { algorithm, ecn: settings.open_table()?.parse("ecn")?.unwrap_or(true) }))
    }

    /// Its `type` in the configuration.
    pub fn name(&self) -> &'static str {
        match self.algorithm {
            Algorithm::Wred(_) => "wred",
            Algorithm::Codel(_) => "codel",
            Algorithm::FqCodel(_) => "fq-codel",
            Algorithm::Pie(_) => "pie",
            Algorithm::DualPi2(_) => "dualpi2",
            Algorithm::Registered(ref own) => own.name,
        }
    }

    /// What decides the queue in which a packet waits, and the kind of state that is kept.
    pub(super) fn layout(&self) -> (&'static str, u32) {
        match &self.algorithm {
            Algorithm::FqCodel(settings) => (self.name(), settings.flows),
            Algorithm::DualPi2(_) => (self.name(), self.ecn.into()),
            // It may have the name of one of the others.
            Algorithm::Registered(_) => (self.name(), u32::MAX),
            _ => (self.name(), 0),
        }
    }

    /// Whether it sends the class's packets out of their order of arrival.
    pub(super) fn reorders(&self) -> bool {
        matches!(self.algorithm, Algorithm::FqCodel(_) | Algorithm::DualPi2(_))
    }

    /// The delay that it holds the queue to on `link`; `None` if it goes by length. Fails if it does
    /// not fit that link, or a queue of `limit` packets.
    pub fn fit(&self, link: &Link, limit: usize) -> Result<Option<Nanos>> {
        Ok(match &self.algorithm {
            Algorithm::Wred(settings) => settings.thresholds(link, limit).map(|_| None)?,
            Algorithm::Codel(settings) => Some(settings.on(link)?.target),
            Algorithm::FqCodel(settings) => Some(settings.codel.on(link)?.target),
            Algorithm::Pie(settings) => Some(settings.target.on(link)?),
            Algorithm::DualPi2(settings) => Some(settings.target.on(link)?),
            Algorithm::Registered(_) => None,
        })
    }
}

/// A policy's `aqm`: the queue management of each class. By default there is none.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct AqmPolicy {
    /// Empty if no class has any.
    classes: Vec<Option<Aqm>>,
    /// Whether one instance manages all classes together, as it does in `fifo`'s one queue.
    pub(super) in_common: bool,
}

impl AqmPolicy {
    /// Reads the `aqm` of the policy at `node`, and refuses one that cannot work under `policy`.
    pub fn read(node: &Node, policy: &Policy, classes: usize) -> Result<Self> {
        let Some(node) = node.open_table()?.get("aqm") else { return Ok(Self::default()) };
        let classes = per_class(node, classes, Aqm::read)?;
        if classes.iter().all(Option::is_none) {
            return Ok(Self::default());
        }
        let is_fifo = matches!(policy, Policy::Fifo(_));
        let in_common = is_fifo && classes.iter().all(|aqm| *aqm == classes[0]);
        let has_thresholds = matches!(policy.buffer(),
            Some(Buffer::Shared(shared)) if shared.excess.len() + shared.cross.len() > 0);
        let reordering = classes.iter().flatten().find(|aqm| aqm.reorders()).map(Aqm::name);
        let problem = match reordering {
            _ if policy.is_preemptive() => "an AQM is for real links, which cannot interrupt a \
                frame; remove `aqm` or `preemptive`"
                .to_owned(),
            Some(name) if matches!(policy, Policy::Fsb(_)) => format!(
                "`fsb` moves packets between the classes' buffers, so `{name}` would have no \
                 queue of its own to divide; use `codel`, `pie` or `wred`, or another scheduler"
            ),
            Some(name) if is_fifo && !in_common => format!(
                "`fifo` has one queue for all classes, so `{name}` cannot reorder only some of \
                 them; write one `aqm` for all, or use another scheduler"
            ),
            Some(name) if has_thresholds => format!(
                "`{name}` itself picks the packet that a full queue loses, so `excess` and `cross` \
                 would not protect committed packets; remove them, or use `wred`"
            ),
            _ => return Ok(Self { classes, in_common }),
        };
        Err(node.error(problem))
    }

    pub fn is_empty(&self) -> bool {
        self.classes.is_empty()
    }

    pub fn of_class(&self, class: usize) -> Option<&Aqm> {
        self.classes.get(class)?.as_ref()
    }

    /// Whether any class tells flows apart, and so needs their hashes.
    pub fn needs_flows(&self) -> bool {
        self.classes.iter().flatten().any(|aqm| matches!(aqm.algorithm, Algorithm::FqCodel(_)))
    }

    /// Fails if some class's settings do not fit `link` or its limit.
    pub fn check(&self, policy: &Policy, link: &Link) -> Result<()> {
        self.outrun(policy, link).map(drop)
    }

    /// The classes whose queues fill before they reach their target delay, when they have the whole
    /// of `link`. Each comes with a limit that holds four times its target.
    pub fn outrun(&self, policy: &Policy, link: &Link) -> Result<Vec<(usize, u64)>> {
        let (mut found, frame) = (Vec::new(), link.longest_frame_time().0.max(1));
        for (class, aqm) in self.instances() {
            let limit = policy.class_capacity(class, link)?;
            let target = aqm.fit(link, limit)?.filter(|target| target.0 > limit as u64 * frame);
            found.extend(target.map(|target| (class, 4 * target.0 / frame)));
        }
        Ok(found)
    }

    /// The memory that it takes beside the packets' own, for one port or one subscriber.
    pub fn memory(&self, policy: &Policy, link: &Link) -> Result<Bytes> {
        let flows = if self.needs_flows() { FlowTable::memory(policy.capacity(link)?) } else { 0 };
        Ok(Bytes((self.instances().count() * size_of::<AqmState>() + flows) as u64))
    }

    /// Each running instance of an algorithm, with the first class that it manages.
    fn instances(&self) -> impl Iterator<Item = (usize, &Aqm)> {
        let count = if self.in_common { 1 } else { self.classes.len() };
        (0..count).filter_map(|class| Some((class, self.of_class(class)?)))
    }
}
