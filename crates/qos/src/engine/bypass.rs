//! The one shortcut: what finds its leaf empty, and can start within the horizon, passes the queues
//! by. No policy would have had anything to choose, or any AQM a wait to judge.

use crate::units::Nanos;
use crate::{Departure, Departures, Framing, LONGEST_BURST, LinkClock, Offer};

/// An lcore may take this many bursts in before it sends any.
pub const MOST_PASSING: usize = 8 * LONGEST_BURST;

/// Packets that are passing the queues by. They leave before any that wait.
pub struct Bypass<H> {
    pub packets: Departures<H>,
    wire_bytes: u64,
}

impl<H> Bypass<H> {
    pub fn new() -> Self {
        Self { packets: Departures::new(MOST_PASSING), wire_bytes: 0 }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.packets.records.len()
    }

    /// Whether `count` more packets of so many `wire_bytes` can start in time, on a wire of that `credit`.
    #[inline(always)]
    pub fn has_room(&self, count: usize, wire_bytes: u64, credit: u64) -> bool {
        self.wire_bytes + wire_bytes <= credit && count <= self.packets.room()
    }

    #[inline(always)]
    pub fn push(&mut self, Offer { handle, meta, .. }: Offer<H>, arrival: Nanos, wire_bytes: u64) {
        self.packets.handles.push(handle);
        self.packets.records.push(Departure { arrival, meta, start: arrival });
        self.wire_bytes += wire_bytes;
    }

    #[inline(always)]
    pub fn push_all(&mut self, offers: &mut Vec<Offer<H>>, arrival: Nanos, wire_bytes: u64) {
        let Departures { handles, records, .. } = &mut self.packets;
        records.extend(offers.iter().map(|own| Departure {
            arrival,
            meta: own.meta,
            start: arrival,
        }));
        crate::ring::convert_all(offers, handles, |_, offer| offer.handle);
        self.wire_bytes += wire_bytes;
    }

    /// Moves to `out` up to `most` that are due by `now`, and returns how many.
    #[inline(always)]
    pub fn release(
        &mut self,
        now: Nanos,
        clock: &mut LinkClock,
        most: usize,
        out: &mut Departures<H>,
    ) -> usize {
        let (records, mut count) = (&mut self.packets.records, 0);
        if records.len() <= most && self.wire_bytes <= clock.arrears(now) {
            // The wire is behind, so all of them start now.
            records.iter_mut().for_each(|record| record.start = now);
            clock.transmit_wire_bytes(std::mem::take(&mut self.wire_bytes));
            count = records.len();
        }
        let mut wire = clock.clone();
        while let Some((record, start)) =
            records.get_mut(count).filter(|_| count < most).zip(wire.next_start(now))
        {
            let bytes = wire.framing().wire_bytes(record.meta.bytes());
            wire.transmit_wire_bytes(bytes);
            (record.start, self.wire_bytes, count) = (start, self.wire_bytes - bytes, count + 1);
        }
        *clock = wire;
        out.take_from(&mut self.packets, count);
        count
    }

    /// Counts its bytes again, after packets have been taken out or the `framing` has changed.
    pub fn recount(&mut self, framing: Framing) {
        let sizes = self.packets.records.iter().map(|own| framing.wire_bytes(own.meta.bytes()));
        self.wire_bytes = sizes.sum();
    }
}
