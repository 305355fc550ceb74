//! FQ-CoDel (RFC 8290): flows are hashed to many queues, each with a CoDel of its own, and take
//! turns by deficit round robin. A flow that had no packet waiting goes first, so one that sends
//! little hardly waits.

mod lists;

use lists::{Fattest, FlowList};

use super::codel::{self, Codel};
use super::common::Action;
use crate::packet::flow::mix;
use crate::qos::slab::{PacketList, Slab};
use crate::qos::{Link, Packet};
use crate::ring::prefetch;
use crate::settings::{Result, Table};
use crate::units::Nanos;

pub const KEYS: &[&str] = &["target", "interval", "flows", "quantum"];

/// FQ-CoDel's keys, before they are fitted to a link.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub codel: codel::Settings,
    /// The number of queues.
    flows: u32,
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
}

/// One of the queues that flows are hashed to. It is kept small, since a thousand are read at random.
#[derive(Clone, Copy)]
struct Flow {
    packets: PacketList,
    /// Modulo 4 GiB.
    bytes: u32,
    /// The bytes that it may still send in this turn.
    credits: i32,
    /// The next in its list of flows.
    next: u16,
    is_listed: bool,
    /// While this is set, its CoDel need not be read for a packet that is under the target.
    is_codel_idle: bool,
}

/// The flow queues of one class.
pub struct FqCodel<H> {
    flows: Box<[Flow]>,
    codels: Box<[Codel]>,
    new_flows: FlowList,
    old_flows: FlowList,
    slab: Slab<Packet<H>>,
    fattest: Fattest,
    /// Of all queues together. As in Linux, CoDel holds back only if the link itself might run dry.
    bytes: u64,
    quantum: i32,
    codel: codel::Parameters,
    salt: u64,
}

impl<H> FqCodel<H> {
    pub fn new(settings: &Settings, link: &Link, room: usize, salt: u64) -> Result<Self> {
        let (packets, count) = (PacketList::EMPTY, settings.flows as usize);
        let flow =
            Flow { packets, bytes: 0, credits: 0, next: 0, is_listed: false, is_codel_idle: true };
        Ok(Self {
            flows: vec![flow; count].into(),
            codels: vec![Codel::default(); count].into(),
            new_flows: FlowList::EMPTY,
            old_flows: FlowList::EMPTY,
            slab: Slab::new(room),
            fattest: Fattest::new(count),
            bytes: 0,
            quantum: settings.quantum,
            codel: settings.codel.on(link)?,
            salt,
        })
    }

    /// The bytes that it reserves.
    pub fn memory(settings: &Settings, room: usize) -> usize {
        settings.flows as usize * (size_of::<Flow>() + size_of::<Codel>())
            + Slab::<Packet<H>>::memory(room)
    }

    #[inline(always)]
    fn index_of(&self, flow_hash: u32) -> usize {
        let spread = mix(u64::from(flow_hash) ^ self.salt) as u32;
        ((u64::from(spread) * self.flows.len() as u64) >> 32) as usize
    }

    /// Starts fetching the queue of a packet that is about to be enqueued.
    #[inline(always)]
    pub fn prefetch(&self, flow_hash: u32) {
        prefetch(self.flows.as_ptr().wrapping_add(self.index_of(flow_hash)));
    }

    /// Section 4.1. The caller keeps all queues together within their room.
    #[inline(always)]
    pub fn enqueue(&mut self, packet: Packet<H>, flow_hash: u32) {
        let index = self.index_of(flow_hash);
        let flow = &mut self.flows[index];
        flow.bytes = flow.bytes.wrapping_add(packet.bytes());
        self.bytes += u64::from(packet.bytes());
        self.fattest.note_change(index);
        self.slab.push(&mut flow.packets, packet);
        if !flow.is_listed {
            (flow.is_listed, flow.credits) = (true, self.quantum);
            self.new_flows.push(index, |last| &mut self.flows[last].next);
        }
    }

    /// Takes the head of the queue with the most bytes, to make room. The RFC takes up to 64 at once
    /// only to spread the cost of finding that queue, which is small here.
    #[inline]
    pub fn evict(&mut self) -> Option<Packet<H>> {
        let size = |flow: &Flow| u64::from(flow.bytes) + u64::from(!flow.packets.is_empty());
        let index = self.fattest.find(&self.flows, size);
        self.pop(index)
    }

    #[inline(always)]
    fn pop(&mut self, index: usize) -> Option<Packet<H>> {
        let flow = &mut self.flows[index];
        let packet = self.slab.pop(&mut flow.packets)?;
        flow.bytes = flow.bytes.wrapping_sub(packet.bytes());
        self.bytes -= u64::from(packet.bytes());
        self.fattest.note_change(index);
        Some(packet)
    }

    /// Section 4.2. A packet that CoDel drops costs its flow no credit, so the flow keeps its turn.
    #[inline(always)]
    pub fn dequeue(&mut self, now: Nanos) -> Option<(Packet<H>, Action)> {
        let index = self.next_flow()?;
        let packet = self.pop(index)?;
        let (flow, mut action) = (&mut self.flows[index], Action::Pass);
        if !flow.is_codel_idle || now.since(packet.arrival) >= self.codel.target {
            let (times, may_mark) = ((packet.arrival, now), packet.meta.ecn().is_capable());
            let codel = &mut self.codels[index];
            action = codel.on_departure(&self.codel, times, self.bytes, may_mark);
            flow.is_codel_idle = codel.is_idle();
        }
        flow.credits -= if action == Action::Drop { 0 } else { packet.bytes() as i32 };
        Some((packet, action))
    }

    /// Goes through the lists until a flow that has both a packet and credit is first.
    #[inline(always)]
    fn next_flow(&mut self) -> Option<usize> {
        loop {
            let is_new = self.new_flows.first().is_some();
            let list = if is_new { &mut self.new_flows } else { &mut self.old_flows };
            let index = list.first()?;
            prefetch(self.flows.as_ptr().wrapping_add(self.flows[index].next.into()));
            let flow = &mut self.flows[index];
            if flow.credits > 0 && !flow.packets.is_empty() {
                return Some(index);
            } else if flow.credits > 0 && !flow.is_codel_idle {
                self.codels[index].on_empty();
                flow.is_codel_idle = true;
            }
            list.pop(flow.next);
            if flow.credits <= 0 {
                flow.credits += self.quantum;
            } else if !is_new {
                flow.is_listed = false;
                continue;
            }
            // A new flow that has emptied passes through the old list too. Otherwise it could come
            // back as new at once, for ever, and starve the rest.
            self.old_flows.push(index, |last| &mut self.flows[last].next);
        }
    }
}
