//! FQ-CoDel (RFC 8290): flows are hashed to many queues, each with a CoDel of its own, and take
//! turns by deficit round robin. A flow that had no packet waiting goes first, so one that sends
//! little hardly waits.

mod table;

use bytemuck::Zeroable;
pub use table::FlowTable;
use table::NONE;

use super::codel;
use super::common::Action;
use crate::leaf::{ClassQueue, FlowLists};
use crate::random::Seed;
use crate::random::mix;
use crate::settings::{Result, Table};
use crate::store::{List, Place, Placed, Store};
use crate::units::Nanos;
use crate::{Link, Metadata};

/// The search for a class's fattest flow looks at no more than this many.
const LONGEST_SEARCH: usize = 64;

pub const KEYS: &[&str] = &["target", "interval", "flows", "quantum"];

/// FQ-CoDel's keys, before they are fitted to a link.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub codel: codel::Settings,
    /// The number of queues.
    pub flows: u32,
    /// The bytes that a queue may send in one turn.
    quantum: i32,
}

impl Settings {
    pub fn read(table: &Table) -> Result<Self> {
        let number = |key, range| table.read(key, |node| node.parse_in::<u32>(range));
        Ok(Self {
            codel: codel::Settings::read(table)?,
            flows: number("flows", 1..=65_536)?.unwrap_or(1024),
            quantum: number("quantum", 64..=1 << 20)?.unwrap_or(1514) as i32,
        })
    }

    pub fn on(&self, link: &Link, seed: Seed, keeps_ages: bool) -> Result<FqCodel> {
        let Self { flows, quantum, .. } = *self;
        Ok(FqCodel { codel: self.codel.on(link)?, flows, quantum, salt: seed.0, keeps_ages })
    }
}

/// FQ-CoDel on one link. A class's plain list holds only packets that waited under another policy.
/// Their flows are not known, so they go before all others.
pub struct FqCodel {
    codel: codel::Parameters,
    flows: u32,
    quantum: i32,
    salt: u64,
    keeps_ages: bool,
}

impl FqCodel {
    /// What names a packet's queue in the port's [`FlowTable`].
    #[inline(always)]
    pub fn key(&self, leaf: u32, class: usize, flow_hash: u32) -> u64 {
        let spread = mix(u64::from(flow_hash) ^ self.salt) as u32;
        let queue = (u64::from(spread) * u64::from(self.flows)) >> 32;
        (u64::from(leaf) + 1) << 22 | (class as u64) << 16 | queue
    }

    /// Section 4.1.
    #[inline(always)]
    pub fn push<H>(
        &self,
        table: &mut FlowTable,
        store: &mut Store<H>,
        queue: &mut ClassQueue,
        key: u64,
        Placed { place, arrival, meta }: Placed,
    ) {
        let (index, bytes) = (table.find(key, arrival), meta.bytes());
        let (flow, lists) = (&mut table[index], &mut queue.flows);
        let (was_empty, was_listed) = (flow.packets.is_empty(), flow.next != NONE);
        store.push_back(&mut flow.packets, place);
        flow.bytes = flow.bytes.wrapping_add(bytes);
        (lists.bytes, lists.busy) =
            (lists.bytes + u64::from(bytes), lists.busy + u32::from(was_empty));
        note_size(lists, index, flow.bytes);
        if was_listed {
            table.lingering -= usize::from(was_empty);
        } else {
            flow.credits = self.quantum;
            table.link(&mut lists.new, index);
        }
        if self.keeps_ages {
            store.thread(&mut queue.by_age, place);
        }
    }

    #[inline(always)]
    fn take<H>(
        &self,
        table: &mut FlowTable,
        store: &mut Store<H>,
        queue: &mut ClassQueue,
        index: u32,
    ) -> Place {
        let (flow, lists) = (&mut table[index], &mut queue.flows);
        let place = store.pop_front(&mut flow.packets);
        let (bytes, is_empty) = (store[place].meta.bytes(), flow.packets.is_empty());
        flow.bytes = flow.bytes.wrapping_sub(bytes);
        (lists.bytes, lists.busy) =
            (lists.bytes - u64::from(bytes), lists.busy - u32::from(is_empty));
        note_size(lists, index, flow.bytes);
        if self.keeps_ages {
            store.unthread(&mut queue.by_age, place);
        }
        place
    }

    /// Takes the head of the queue with the most bytes, to make room. The RFC takes up to 64 at once
    /// only to spread the cost of finding that queue, which here is nearly always known.
    #[inline(always)]
    pub fn evict<H>(
        &self,
        table: &mut FlowTable,
        store: &mut Store<H>,
        queue: &mut ClassQueue,
    ) -> Place {
        if !queue.packets.is_empty() {
            return store.pop_front(&mut queue.packets);
        }
        let lists = &mut queue.flows;
        if 2 * u64::from(lists.fattest_bytes) * u64::from(lists.busy) <= lists.bytes {
            find_fattest(table, lists);
        }
        let index = lists.fattest;
        let place = self.take(table, store, queue, index);
        if table[index].packets.is_empty() {
            retire(table, &mut queue.flows, index);
        }
        place
    }

    /// Section 4.2. A packet that CoDel drops costs its flow no credit, so the flow keeps its turn.
    /// A flow moves on as soon as its turn is over, while its line is in the cache.
    #[inline(always)]
    pub fn pop<H>(
        &self,
        table: &mut FlowTable,
        store: &mut Store<H>,
        queue: &mut ClassQueue,
        now: Nanos,
        may_mark: impl Fn(Metadata) -> bool,
    ) -> (Place, Action) {
        if !queue.packets.is_empty() {
            return (store.pop_front(&mut queue.packets), Action::Pass);
        }
        let is_new = queue.flows.new != NONE;
        let index = if is_new { queue.flows.new } else { self.next_old(table, &mut queue.flows) };
        let place = self.take(table, store, queue, index);
        let (flow, lists, packet) = (&mut table[index], &mut queue.flows, &store[place]);
        // As in Linux, CoDel holds back only if the whole class might run dry.
        let times = (packet.arrival, now);
        let action =
            flow.codel.on_departure(&self.codel, times, lists.bytes, may_mark(packet.meta));
        flow.credits -= if action == Action::Drop { 0 } else { packet.meta.bytes() as i32 };

        let (is_spent, is_empty, next) = (flow.credits <= 0, flow.packets.is_empty(), flow.next);
        if !is_spent && !is_empty {
            return (place, action);
        }
        flow.credits += if is_spent { self.quantum } else { 0 };
        // A new flow that has emptied passes through the old list too. Otherwise it could come back
        // as new at once, for ever, and starve the old ones.
        let lingers = lists.busy > 0 && (is_spent || is_new && lists.old != NONE);
        if is_empty && !(lingers && table.may_linger()) {
            retire(table, lists, index);
            return (place, action);
        }
        table.lingering += usize::from(is_empty);
        if is_new {
            table.unlink(&mut lists.new, index);
            table.link(&mut lists.old, index);
        } else {
            lists.old = next;
        }
        (place, action)
    }

    /// Goes through the old list until a flow that has both a packet and credit is first.
    #[inline(always)]
    fn next_old(&self, table: &mut FlowTable, lists: &mut FlowLists) -> u32 {
        loop {
            let (index, flow) = (lists.old, &mut table[lists.old]);
            if flow.credits <= 0 {
                (flow.credits, lists.old) = (flow.credits + self.quantum, flow.next);
            } else if flow.packets.is_empty() {
                table.lingering -= 1;
                retire(table, lists, index);
            } else {
                return index;
            }
        }
    }
}

#[inline(always)]
fn note_size(lists: &mut FlowLists, index: u32, bytes: u32) {
    let is_fattest = (index == lists.fattest) | (bytes > lists.fattest_bytes);
    lists.fattest = std::hint::select_unpredictable(is_fattest, index, lists.fattest);
    lists.fattest_bytes = std::hint::select_unpredictable(is_fattest, bytes, lists.fattest_bytes);
}

/// For when the flow that was fattest has shrunk to half the mean. Some flow has a packet.
#[inline(never)]
fn find_fattest(table: &FlowTable, lists: &mut FlowLists) {
    let members = |first: u32| {
        let next = move |&index: &u32| Some(table[index].next).filter(|&next| next != first);
        std::iter::successors((first != NONE).then_some(first), next)
    };
    let all = members(lists.old).chain(members(lists.new));
    let mut busy = all.filter(|&index| !table[index].packets.is_empty()).take(LONGEST_SEARCH);
    let mut fattest = busy.next().unwrap_or(NONE);
    while u64::from(table[fattest].bytes) * u64::from(lists.busy) < lists.bytes
        && let Some(index) = busy.next()
    {
        fattest = if table[index].bytes > table[fattest].bytes { index } else { fattest };
    }
    (lists.fattest, lists.fattest_bytes) = (fattest, table[fattest].bytes);
}

/// Takes an empty flow out of its list. With the class's last packet, all that linger go too.
#[inline(always)]
fn retire(table: &mut FlowTable, lists: &mut FlowLists, index: u32) {
    table[index].codel.on_empty();
    table.unlink(if lists.new == index { &mut lists.new } else { &mut lists.old }, index);
    while lists.busy == 0 && lists.old != NONE {
        let index = lists.old;
        table[index].codel.on_empty();
        table.unlink(&mut lists.old, index);
        table.lingering -= 1;
    }
}

/// Empties a class's flow queues into one list, in which each flow keeps its order.
pub fn gather<H>(table: &mut FlowTable, store: &mut Store<H>, lists: &mut FlowLists) -> List {
    let mut all = List::default();
    for first in [&mut lists.new, &mut lists.old] {
        while *first != NONE {
            let index = *first;
            table.lingering -= usize::from(table[index].packets.is_empty());
            all = store.join(all, std::mem::take(&mut table[index].packets));
            (table[index].bytes, table[index].codel) = (0, Zeroable::zeroed());
            table.unlink(first, index);
        }
    }
    all
}
