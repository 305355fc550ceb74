//! The burst loops of a port that has one leaf.
//!
//! They are compiled for each rule, so that a burst costs one choice among them. The store and the
//! tables are separate arguments, since only then may the compiler keep their counts in registers.

use super::service::Service;
use super::tables::Tables;
use crate::leaf::Leaf;
use crate::plan::Plan;
use crate::ring::drain_each;
use crate::schedulers::{Rule, with_rule};
use crate::store::Store;
use crate::tree::ROOT;
use crate::units::Nanos;
use crate::{ClassSet, Departures, LONGEST_BURST, LinkClock, Offer, Packet};

#[inline(always)]
pub fn enqueue<H>(
    tables: &mut Tables,
    plan: &Plan,
    store: &mut Store<H>,
    burst: (&mut Vec<Offer<H>>, Nanos),
    dropped: &mut Vec<Packet<H>>,
) {
    with_rule!(&plan.rule, |rule| match plan.is_plain() {
        true => enqueue_all::<true, H>(tables, plan, rule, store, burst, dropped),
        false => enqueue_all::<false, H>(tables, plan, rule, store, burst, dropped),
    });
}

#[inline(never)]
fn enqueue_all<const PLAIN: bool, H>(
    tables: &mut Tables,
    plan: &Plan,
    rule: &impl Rule,
    store: &mut Store<H>,
    (offers, arrival): (&mut Vec<Offer<H>>, Nanos),
    dropped: &mut Vec<Packet<H>>,
) {
    with_service::<PLAIN, H>(
        tables.service(ROOT, plan, store),
        #[inline(always)]
        |service| {
            drain_each(
                offers,
                #[inline(always)]
                |_, offer, _| {
                    let (flow, packet) = (offer.flow, offer.arriving_at(arrival));
                    if let Some(packet) = service.enqueue::<PLAIN>(rule, packet, flow) {
                        dropped.push(packet);
                    }
                },
            )
        },
    );
}

#[inline(always)]
pub fn dequeue<H>(
    tables: &mut Tables,
    plan: &Plan,
    store: &mut Store<H>,
    wire: (Nanos, &mut LinkClock, usize),
    to: (&mut Departures<H>, &mut Vec<Packet<H>>),
) {
    with_rule!(&plan.rule, |rule| match plan.is_plain() {
        true => dequeue_all::<true, H>(tables, plan, rule, store, wire, to),
        false => dequeue_all::<false, H>(tables, plan, rule, store, wire, to),
    });
}

#[inline(never)]
fn dequeue_all<const PLAIN: bool, H>(
    tables: &mut Tables,
    plan: &Plan,
    rule: &impl Rule,
    store: &mut Store<H>,
    (now, clock, most): (Nanos, &mut LinkClock, usize),
    (out, dropped): (&mut Departures<H>, &mut Vec<Packet<H>>),
) {
    let mut wire = clock.clone();
    with_service::<PLAIN, H>(
        tables.service(ROOT, plan, store),
        #[inline(always)]
        |service| {
            out.fill(
                most,
                #[inline(always)]
                || loop {
                    let start = wire.next_start(now).filter(|_| !service.leaf.busy().is_empty())?;
                    let packet = service.dequeue::<PLAIN>(rule, start)?;
                    if PLAIN || !packet.meta.is_dropped_early() {
                        wire.transmit(packet.bytes());
                        return Some((packet, start));
                    }
                    dropped.push(packet);
                    if dropped.len() >= LONGEST_BURST {
                        return None;
                    }
                },
            );
            if wire.next_start(now).is_none() && !service.leaf.busy().is_empty() {
                rule.prepare(&mut service.leaf, wire.free_at());
            }
        },
    );
    *clock = wire;
}

/// Lends `work` the leaf with a copy of its backlog, which can stay in registers.
#[inline(always)]
fn with_service<const PLAIN: bool, H>(service: Service<H>, work: impl FnOnce(&mut Service<H>)) {
    let Service { plan, leaf, aqms, restless } = service;
    let kept = leaf.backlog;
    let mut backlog = *kept;
    let reordered = if PLAIN { ClassSet::EMPTY } else { leaf.reordered };
    work(&mut Service {
        plan,
        leaf: Leaf { backlog: &mut backlog, reordered, ..leaf },
        aqms,
        restless,
    });
    *kept = backlog;
}
