//! Any algorithm, fitted to a link, behind the few calls that the engine makes of it.
//!
//! WRED, CoDel and PIE only watch the packets of a class. FQ-CoDel and DualPI2 also divide its queue,
//! and so choose the packet that leaves.

use std::sync::Arc;

use bytemuck::Zeroable;

use super::codel::{self, Codel};
use super::common::{Action, Occupancy};
use super::fq_codel::{FlowTable, FqCodel};
use super::{Algorithm, Aqm, dualpi2, pie, wred};
use crate::extension::{self, Observation, Signal};
use crate::leaf::{ClassQueue, Leaf};
use crate::random::{Random, Seed};
use crate::settings::Result;
use crate::store::{Place, Placed, Store};
use crate::units::Nanos;
use crate::{Ecn, Link, Metadata};

#[repr(u8)]
enum Parameters {
    Wred(wred::Parameters),
    Codel(codel::Parameters),
    Pie(pie::Parameters),
    FqCodel(FqCodel),
    DualPi2(dualpi2::Parameters),
    Registered(Arc<dyn extension::Aqm>),
}

/// What one class's AQM remembers in one leaf. FQ-CoDel keeps its own with each flow.
#[derive(Zeroable)]
#[repr(u8)]
pub enum AqmState {
    Unused = 0,
    Wred(wred::Wred, Occupancy),
    Codel(Codel, Occupancy),
    Pie(pie::Pie, Occupancy),
    DualPi2(dualpi2::DualPi2),
    Registered([u64; 7], Occupancy),
}

/// All that the AQMs of one leaf may change.
pub struct AqmContext<'a> {
    pub leaf: u32,
    /// Those of all leaves. This one's are by instance, as are `randoms`.
    pub states: &'a mut [AqmState],
    pub first_state: usize,
    pub randoms: &'a mut [Random],
    pub flows: &'a mut FlowTable,
}

impl AqmContext<'_> {
    #[inline(always)]
    pub fn of(&mut self, manager: &Manager) -> (&mut AqmState, &mut Random) {
        (&mut self.states[self.first_state + manager.instance], &mut self.randoms[manager.instance])
    }
}

/// One class's AQM. Thousands of leaves may share it.
pub struct Manager {
    parameters: Parameters,
    /// The class whose state it keeps: its own, or the first if it manages all in one queue.
    pub instance: usize,
    /// Clears the ECN field of what it sees if nothing may be marked.
    ecn_mask: u8,
}

impl Manager {
    /// `seed` is the instance's. It keeps its flows `by_age` too, if the scheduler needs that.
    pub fn new(
        aqm: &Aqm,
        (instance, seed): (usize, Seed),
        (link, limit): (&Link, usize),
        by_age: bool,
    ) -> Result<Self> {
        let parameters = match &aqm.algorithm {
            Algorithm::Wred(settings) => Parameters::Wred(settings.on(link, limit)?),
            Algorithm::Codel(settings) => Parameters::Codel(settings.on(link)?),
            Algorithm::Pie(settings) => Parameters::Pie(settings.on(link)?),
            Algorithm::FqCodel(settings) => Parameters::FqCodel(settings.on(link, seed, by_age)?),
            Algorithm::DualPi2(settings) => Parameters::DualPi2(settings.on(link)?),
            Algorithm::Registered(own) => Parameters::Registered(own.made.clone()),
        };
        Ok(Self { parameters, instance, ecn_mask: if aqm.ecn { 3 } else { 0 } })
    }

    /// Such an AQM makes room in a full class by dropping some other packet than the arrival.
    #[inline(always)]
    pub fn flow_queues(&self) -> Option<&FqCodel> {
        if let Parameters::FqCodel(flows) = &self.parameters { Some(flows) } else { None }
    }

    #[inline(always)]
    fn ecn(&self, meta: Metadata) -> Ecn {
        Ecn::of_low_bits(meta.ecn() as u8 & self.ecn_mask)
    }

    pub fn start(&self, context: &mut AqmContext) {
        let empty = Occupancy::default();
        *context.of(self).0 = match &self.parameters {
            Parameters::Wred(_) => AqmState::Wred(Zeroable::zeroed(), empty),
            Parameters::Codel(_) => AqmState::Codel(Zeroable::zeroed(), empty),
            Parameters::Pie(with) => AqmState::Pie(pie::Pie::new(with), empty),
            Parameters::DualPi2(with) => AqmState::DualPi2(dualpi2::DualPi2::new(with)),
            Parameters::Registered(_) => AqmState::Registered([0; _], empty),
            Parameters::FqCodel(_) => return,
        };
    }

    /// Judges an arrival, before it is known whether there is room. Not for flow queues.
    #[inline(never)]
    pub fn on_arrival<H>(
        &self,
        (store, queues): (&Store<H>, &[ClassQueue]),
        (state, random): (&mut AqmState, &mut Random),
        meta: Metadata,
        now: Nanos,
    ) -> Action {
        let may_mark = self.ecn(meta).is_capable();
        match (&self.parameters, state) {
            (Parameters::Wred(with), AqmState::Wred(wred, backlog)) => {
                wred.on_arrival(with, (now, *backlog), meta.drop_precedence(), may_mark, random)
            }
            (Parameters::Pie(with), AqmState::Pie(pie, backlog)) => {
                pie.on_arrival(with, (now, *backlog), may_mark, random)
            }
            (Parameters::DualPi2(with), AqmState::DualPi2(dual)) => {
                dual.catch_up(with, store, &queues[self.instance], now);
                Action::Pass
            }
            (Parameters::Registered(aqm), AqmState::Registered(state, others)) => action_for(
                aqm.on_arrival(state, &observe(meta, (now, now), *others, random)),
                may_mark,
            ),
            _ => Action::Pass,
        }
    }

    /// Puts a packet in the queue of `class`. Its `flow` is not known if it waited under another AQM.
    #[inline(always)]
    pub fn push<H>(
        &self,
        (leaf, context): (&mut Leaf<H>, &mut AqmContext),
        (class, placed @ Placed { place, meta, .. }): (usize, Placed),
        flow: Option<u32>,
    ) {
        let queue = &mut leaf.queues[class];
        if let Some(flows) = self.flow_queues() {
            let Some(flow) = flow else { return leaf.store.push_back(&mut queue.packets, place) };
            let key = flows.key(context.leaf, class, flow);
            return flows.push(context.flows, leaf.store, queue, key, placed);
        }
        match context.of(self).0 {
            AqmState::DualPi2(dual) if self.ecn(meta).is_l4s() => {
                dual.l4s_length += 1;
                return leaf.store.push_back(&mut queue.low_latency, place);
            }
            state => state.backlog().into_iter().for_each(|backlog| backlog.add(meta.bytes())),
        }
        leaf.store.push_back(&mut queue.packets, place);
    }

    /// For an AQM that reorders: the packet that leaves `class` at `now`, and its fate.
    #[inline(always)]
    pub fn choose<H>(
        &self,
        (leaf, context): (&mut Leaf<H>, &mut AqmContext),
        class: usize,
        now: Nanos,
    ) -> (Place, Action) {
        let (queue, may_mark) = (&mut leaf.queues[class], |meta| self.ecn(meta).is_capable());
        if let Some(flows) = self.flow_queues() {
            return flows.pop(context.flows, leaf.store, queue, now, may_mark);
        }
        match (&self.parameters, context.of(self).0) {
            (Parameters::DualPi2(with), AqmState::DualPi2(dual)) => {
                dual.pop(with, leaf.store, queue, now, may_mark)
            }
            _ => (leaf.store.pop_front(&mut queue.packets), Action::Pass),
        }
    }

    /// For any other: the fate of a packet that has left its queue at `now`.
    #[inline(never)]
    pub fn on_departure(
        &self,
        (state, random): (&mut AqmState, &mut Random),
        meta: Metadata,
        (arrival, now): (Nanos, Nanos),
    ) -> Action {
        state.backlog().into_iter().for_each(|backlog| backlog.remove(meta.bytes()));
        match (&self.parameters, state) {
            (Parameters::Codel(with), AqmState::Codel(codel, behind)) => {
                let may_mark = self.ecn(meta).is_capable();
                return codel.on_departure(with, (arrival, now), behind.bytes, may_mark);
            }
            (Parameters::Pie(with), AqmState::Pie(pie, _)) => pie.on_departure(with, arrival, now),
            (Parameters::Registered(aqm), AqmState::Registered(state, others)) => {
                let packet = observe(meta, (arrival, now), *others, random);
                return action_for(aqm.on_departure(state, &packet), self.ecn(meta).is_capable());
            }
            (_, AqmState::Wred(wred, Occupancy { packets: 0, .. })) => wred.on_empty(now),
            _ => {}
        }
        Action::Pass
    }

    /// For an AQM that reorders: the packet that `class` can best spare.
    #[inline(always)]
    pub fn evict<H>(
        &self,
        (leaf, context): (&mut Leaf<H>, &mut AqmContext),
        class: usize,
    ) -> Place {
        let queue = &mut leaf.queues[class];
        if let Some(flows) = self.flow_queues() {
            return flows.evict(context.flows, leaf.store, queue);
        }
        let ClassQueue { packets, low_latency, length, .. } = queue;
        match context.of(self).0 {
            AqmState::DualPi2(dual) if 2 * dual.l4s_length > *length => {
                dual.l4s_length -= 1;
                leaf.store.pop_front(low_latency)
            }
            _ => leaf.store.pop_front(packets),
        }
    }

    /// A packet has been dropped for lack of room: an arrival, or else one that was `queued`.
    #[inline(always)]
    pub fn on_overflow(&self, context: &mut AqmContext, queued: Option<Metadata>) {
        if self.flow_queues().is_none() {
            let state = context.of(self).0;
            queued
                .zip(state.backlog())
                .into_iter()
                .for_each(|(meta, all)| all.remove(meta.bytes()));
            if let AqmState::Pie(pie, _) = state {
                pie.on_overflow();
            }
        }
    }

    /// For an empty leaf: whether it would neither drop nor mark a packet that came at `now`.
    pub fn is_at_rest<H>(&self, (leaf, context): (&Leaf<H>, &mut AqmContext), now: Nanos) -> bool {
        match (&self.parameters, context.of(self).0) {
            (Parameters::Wred(with), AqmState::Wred(wred, _)) => wred.is_at_rest(with, now),
            (Parameters::Pie(with), AqmState::Pie(pie, _)) => pie.is_at_rest(with, now),
            (Parameters::DualPi2(with), AqmState::DualPi2(dual)) => {
                dual.catch_up(with, leaf.store, &leaf.queues[self.instance], now);
                dual.is_at_rest()
            }
            (Parameters::Registered(_), _) => false,
            // CoDel never drops a packet that has not waited.
            _ => true,
        }
    }
}

fn observe(
    meta: Metadata,
    (arrival, now): (Nanos, Nanos),
    others: Occupancy,
    random: &mut Random,
) -> Observation {
    Observation {
        now,
        waited: now.since(arrival),
        bytes: meta.bytes(),
        queued_packets: others.packets,
        queued_bytes: others.bytes,
        draw: random.unit(),
    }
}

fn action_for(signal: Signal, may_mark: bool) -> Action {
    match signal {
        Signal::None => Action::Pass,
        Signal::Congestion => Action::signal(may_mark),
        Signal::Drop => Action::Drop,
    }
}

impl AqmState {
    /// An AQM that only watches counts its own packets, since under `fifo` and `fsb` they share
    /// queues with other classes.
    #[inline(always)]
    fn backlog(&mut self) -> Option<&mut Occupancy> {
        match self {
            Self::Wred(_, backlog)
            | Self::Codel(_, backlog)
            | Self::Pie(_, backlog)
            | Self::Registered(_, backlog) => Some(backlog),
            Self::Unused | Self::DualPi2(_) => None,
        }
    }
}
