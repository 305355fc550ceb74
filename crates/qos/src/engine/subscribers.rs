//! The burst loops of a port that has a leaf for each subscriber.

use super::Engine;
use super::foresight::Arrivals;
use super::leaves::{Leaves, serve};
use crate::ring::drain_each;
use crate::schedulers::with_rule;
use crate::tree::{Sent, Slot, Tree, slot_of};
use crate::units::Nanos;
use crate::{Departures, Framing, LONGEST_BURST, LinkClock, Offer, Packet};

impl<H> Engine<H> {
    #[inline(never)]
    pub(super) fn enqueue_for_subscribers(
        &mut self,
        offers: &mut Vec<Offer<H>>,
        arrival: Nanos,
        (credit, framing): (u64, Framing),
    ) {
        let now = arrival.max(self.now);
        let Self { leaves, tree: Some(tree), bypass, passing, dropped, .. } = self else { return };
        let mut arrivals = Arrivals::begin(leaves, tree, offers);
        drain_each(
            offers,
            #[inline(always)]
            |_, offer, later| {
                arrivals.advance(leaves, tree, later);
                let slot = leaves.open(slot_of(offer.flow));
                let (head, bytes) = (leaves.head(slot), offer.meta.bytes());
                let waiting = head.backlog.packets as usize;
                let free = leaves.plans.capacity.saturating_sub(leaves.store.len() + bypass.len());
                tree.count_offer(slot, arrival);
                if waiting == 0 && free > 0 {
                    let own = leaves.plan(slot).framing;
                    let sizes = [own.wire_bytes(bytes), framing.wire_bytes(bytes)];
                    if bypass.has_room(1, sizes[1], credit)
                        && leaves.is_at_rest(slot, arrival)
                        && tree.shaper.try_pass(slot, sizes, now)
                    {
                        passing.push(Sent { slot, bytes, sizes });
                        return bypass.push(offer, arrival, sizes[1]);
                    }
                }
                if let Some((loser, packet)) =
                    enqueue_sharing(leaves, tree, slot, offer, arrival, free)
                {
                    tree.count_drop(loser, packet.arrival);
                    dropped.push(packet);
                }
                if waiting == 0 && leaves.head(slot).backlog.packets > 0 {
                    tree.shaper.begin_backlog(slot, arrival);
                }
            },
        );
    }

    #[inline(never)]
    pub(super) fn dequeue_from_subscribers(
        &mut self,
        now: Nanos,
        clock: &mut LinkClock,
        most: usize,
        out: &mut Departures<H>,
    ) {
        let Self { leaves, tree: Some(tree), turns, dropped, .. } = self else { return };
        let mut wire = clock.clone();
        out.fill(
            most,
            #[inline(always)]
            || loop {
                let start = wire.next_start(now).filter(|_| dropped.len() < LONGEST_BURST)?;
                let slot = tree.shaper.begin_turn(start)?;
                turns.advance(leaves, tree);
                leaves.open(slot);
                let sent = serve!(leaves, slot, |service, rule| loop {
                    let is_over = service.leaf.busy().is_empty() || dropped.len() == LONGEST_BURST;
                    match if is_over { None } else { service.dequeue::<false>(rule, start) } {
                        Some(packet) if packet.meta.is_dropped_early() => {
                            tree.count_drop(slot, packet.arrival);
                            dropped.push(packet);
                        }
                        sent => break sent,
                    }
                });
                let has_more = leaves.head(slot).backlog.packets > 0;
                let Some(packet) = sent else {
                    tree.shaper.finish_turn(slot, [0; 2], has_more, (wire.free_at(), start));
                    continue;
                };
                let bytes = packet.bytes();
                let sizes =
                    [leaves.plan(slot).framing, wire.framing()].map(|own| own.wire_bytes(bytes));
                tree.shaper.finish_turn(slot, sizes, has_more, (wire.free_at(), start));
                tree.count_served(Sent { slot, bytes, sizes }, packet.arrival, start);
                wire.transmit_wire_bytes(sizes[1]);
                return Some((packet, start));
            },
        );
        tree.count_buckets();
        *clock = wire;
        if self.next_due() > now {
            // All that waits is held back by some `max`, so the wire is idle and saves up nothing.
            clock.advance(now, true);
        }
    }
}

/// Queues a subscriber's arrival in buffers of which so many are `free`. Returns the packet that is
/// dropped, if any, and whose it was.
///
/// Nobody may come to hold more than is still free: Choudhury and Hahne's dynamic threshold. Past it
/// the arrival is let in all the same, and a packet is evicted, so that a flood loses and not the
/// call beside it. No leaf loses its only packet.
#[inline(always)]
fn enqueue_sharing<H>(
    leaves: &mut Leaves<H>,
    tree: &mut Tree,
    slot: Slot,
    offer: Offer<H>,
    arrival: Nanos,
    free: usize,
) -> Option<(Slot, Packet<H>)> {
    let (flow, packet) = (offer.flow, offer.arriving_at(arrival));
    let (waiting, most) =
        (leaves.head(slot).backlog.packets, leaves.head(tree.hog).backlog.packets);
    tree.hog = if waiting > most { slot } else { tree.hog };
    let loser =
        (waiting as usize >= free).then_some(if most > 2 * waiting + 1 { tree.hog } else { slot });
    if loser == Some(slot) && waiting == 0 {
        return Some((slot, packet));
    }
    if leaves.head(slot).unsorted.is_empty() {
        let lost =
            serve!(leaves, slot, |service, rule| service.enqueue::<false>(rule, packet, flow));
        if let Some(lost) = lost {
            return Some((slot, lost));
        }
    } else {
        leaves.push_unsorted(slot, packet);
    }
    let loser = leaves.open(loser?);
    Some((loser, leaves.evict(loser)?))
}
