//! Making schedulers for a tree's pools, ahead of need and within its memory.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;

use super::LISTS;
use super::edit::{Edit, Pool};
use super::spec::{Member, TreeSpec};
use crate::qos::aqm::{AqmPolicy, PolicyQueue};
use crate::qos::{Buffer, Framing, Link, Policy};
use crate::random::Seed;
use crate::settings::Result;
use crate::units::BitRate;

/// The schedulers that are made at the start, shared among the pools by their subscribers.
const AT_FIRST: usize = 1024;
/// What a pool gets even when the others have taken all the memory.
const AT_LEAST: usize = 2;
/// The most that are made for one pool at once, so that the caller is not held up for long.
const AT_ONCE: usize = 4096;

/// What is known of one [`Pool`] outside the lcore.
#[derive(Clone)]
struct PoolRecord {
    policy: Arc<(Policy, AqmPolicy)>,
    link: Link,
    bytes_each: u64,
    subscribers: usize,
    made: usize,
    is_plain: bool,
    peak: Arc<AtomicUsize>,
}

/// The record of all of a tree's pools.
#[derive(Clone)]
pub struct Stock {
    pools: Vec<PoolRecord>,
    /// Every policy that a pool has had.
    policies: Vec<Arc<(Policy, AqmPolicy)>>,
    by_fitting: HashMap<(usize, BitRate, Framing), u32>,
    /// For each policy of the present configuration, its index in `policies`.
    current: Vec<usize>,
    memory: u64,
    seed: Seed,
    ever_made: usize,
    /// Whether the last [top-up](Self::top_up) would have made more with more memory.
    pub lacks_memory: bool,
}

impl Stock {
    pub fn new(seed: Seed) -> Self {
        let (pools, policies, by_fitting, current) = Default::default();
        Self {
            pools,
            policies,
            by_fitting,
            current,
            memory: 0,
            seed,
            ever_made: 0,
            lacks_memory: false,
        }
    }

    pub fn pool_count(&self) -> usize {
        self.pools.len()
    }

    /// Takes on `spec`, whose subscribers must then each [join](Self::join) a pool.
    pub fn begin(&mut self, spec: &TreeSpec) {
        self.memory = spec.memory.0;
        self.pools.iter_mut().for_each(|pool| pool.subscribers = 0);
        self.current.clear();
        for policy in &spec.policies {
            let known = self.policies.iter().position(|known| **known == *policy);
            self.current.push(known.unwrap_or(self.policies.len()));
            self.policies.extend(known.is_none().then(|| Arc::new(policy.clone())));
        }
    }

    /// The pool of a subscriber, which is added to `edits` if it is new; `None` for a node.
    pub fn join<H>(
        &mut self,
        spec: &TreeSpec,
        member: &Member,
        edits: &mut Vec<Edit<H>>,
    ) -> Result<Option<u32>> {
        let Some((policy, link)) = spec.fitting(member) else { return Ok(None) };
        let (policy, next) = (self.current[policy], self.pools.len() as u32);
        let index = *self.by_fitting.entry((policy, link.rate, link.framing)).or_insert(next);
        if index == next {
            let (policy, peak) = (self.policies[policy].clone(), Arc::<AtomicUsize>::default());
            let limits = plain_limits(&policy.0, &policy.1);
            let bytes_each = PolicyQueue::memory(&policy.0, &policy.1, &link, spec.classes)?.0;
            edits.push(Edit::Pool(Some(Pool {
                spares: Vec::new(),
                lent: 0,
                peak: peak.clone(),
                framing: link.framing,
                limits,
            })));
            self.pools.push(PoolRecord {
                policy,
                link,
                bytes_each,
                subscribers: 0,
                made: 0,
                is_plain: limits.is_some(),
                peak,
            });
        }
        self.pools[index as usize].subscribers += 1;
        Ok(Some(index))
    }

    /// Edits that give each pool twice the schedulers that it has ever lent at once.
    pub fn top_up<H: Send + 'static>(&mut self) -> Result<Vec<Edit<H>>> {
        let all: usize = self.pools.iter().map(|pool| pool.subscribers).sum();
        let in_use = self.pools.iter().filter(|pool| pool.subscribers > 0);
        let mut free =
            self.memory.saturating_sub(in_use.map(|pool| pool.made as u64 * pool.bytes_each).sum());
        let mut edits = Vec::new();
        self.lacks_memory = false;
        for (pool, index) in self.pools.iter_mut().zip(0..) {
            let at_first = (AT_FIRST * pool.subscribers).div_ceil(all.max(1));
            let wanted = at_first
                .max((2 * pool.peak.load(Relaxed)).next_power_of_two())
                .min(pool.subscribers);
            let allowed =
                ((free / pool.bytes_each) as usize).max(AT_LEAST.saturating_sub(pool.made));
            let count = wanted.saturating_sub(pool.made).min(AT_ONCE).min(allowed);
            self.lacks_memory |= count == 0 && wanted > pool.made && !pool.is_plain;
            if count == 0 || pool.is_plain {
                continue;
            }
            (pool.made, free) =
                (pool.made + count, free.saturating_sub(count as u64 * pool.bytes_each));
            let mut more = Vec::with_capacity(pool.made);
            for _ in 0..count {
                self.ever_made += 1;
                let ((policy, aqm), seed) = (&*pool.policy, self.seed.part(self.ever_made));
                more.push(Box::new(PolicyQueue::new(policy, aqm, &pool.link, seed)?));
            }
            edits.push(Edit::Stock(index, more));
        }
        Ok(edits)
    }

    /// Edits that take the schedulers out of the pools that no subscriber uses.
    pub fn clear_unused<H>(&self) -> impl Iterator<Item = Edit<H>> {
        let unused =
            self.pools.iter().zip(0..).filter(|(pool, _)| pool.subscribers == 0 && pool.made > 0);
        unused.map(|(pool, index)| Edit::Clear(index, Vec::with_capacity(pool.made)))
    }

    /// Takes note of what came back in an edit that was applied.
    pub fn note_applied<H>(&mut self, edit: &Edit<H>) {
        if let Edit::Clear(pool, taken) = edit {
            self.pools[*pool as usize].made -= taken.len();
        }
    }
}

/// See [`Pool::limits`].
fn plain_limits(policy: &Policy, aqm: &AqmPolicy) -> Option<[u16; LISTS]> {
    let (Policy::Priority(_), Some(Buffer::PerClass(own)), true) =
        (policy, policy.buffer(), aqm.is_empty())
    else {
        return None;
    };
    let mut limits = [0; LISTS];
    for (class, &limit) in own.iter().enumerate() {
        *limits.get_mut(class)? = limit.try_into().ok()?;
    }
    Some(limits)
}
