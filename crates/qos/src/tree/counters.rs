//! Each subscriber's counts and delays. One lcore writes them, and any thread may read them, since
//! trading them as a class's are traded would move hundreds of megabytes a second.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytemuck::Zeroable;

use super::Slot;
use crate::ring::{Region, Table};
use crate::units::Nanos;

/// Eight for each doubling, from 1 us to 17 s. A delay is thus known to within about 6%.
pub const BUCKETS: usize = 200;
/// The logarithm of the narrowest bucket's width, in nanoseconds.
const FINEST: u32 = 7;
/// The buckets in a cache line, and the lines in a page.
const IN_A_LINE: usize = 16;
const IN_A_PAGE: usize = 64;
const LINES: usize = BUCKETS.div_ceil(IN_A_LINE);
/// A bucket counts in 32 bits, and its laps of half as many are counted apart.
const LAP: u32 = 1 << 31;

#[inline(always)]
fn bucket_of(delay: Nanos) -> usize {
    let units = delay.0 >> FINEST;
    let shift = (units | 8).ilog2() - 3;
    (8 * shift as usize + (units >> shift) as usize).min(BUCKETS - 1)
}

/// Where a slot's bucket is kept. A page holds the same few buckets of many slots. Subscribers wait
/// about as long as each other, so few pages are then in use.
#[inline(always)]
fn place_of(slot: Slot, bucket: usize) -> usize {
    let (block, line) = (slot as usize / IN_A_PAGE, slot as usize % IN_A_PAGE);
    let page = block * LINES + bucket / IN_A_LINE;
    (page * IN_A_PAGE + line) * IN_A_LINE + bucket % IN_A_LINE
}

fn places_for(slots: usize) -> usize {
    slots.next_multiple_of(IN_A_PAGE) * LINES * IN_A_LINE
}

/// The least delay in a bucket.
pub fn start_of(bucket: usize) -> Nanos {
    let shift = (bucket / 8).saturating_sub(1);
    Nanos(((bucket - 8 * shift) as u64) << (shift as u32 + FINEST))
}

/// One subscriber's sums.
#[derive(Zeroable)]
#[repr(align(64))]
pub struct Totals {
    pub offered: AtomicU64,
    pub dropped: AtomicU64,
    pub sent: AtomicU64,
    pub sent_bytes: AtomicU64,
    pub wire_bytes: AtomicU64,
    /// The same in the port's framing.
    pub port_bytes: AtomicU64,
    pub delay_sum: AtomicU64,
    pub delay_max: AtomicU64,
}

/// A packet that has left, to be counted for its subscriber.
pub struct Sent {
    pub slot: Slot,
    pub bytes: u32,
    /// In its subscriber's framing, and in the port's.
    pub sizes: [u64; 2],
}

/// The counts of every slot. Packets that did not wait are in no bucket.
pub struct Counters {
    pub totals: Table<Totals>,
    delays: Table<AtomicU32>,
    /// Nearly all of it is never written, and so takes no memory.
    laps: Table<AtomicU32>,
}

/// With one writer, this needs no locked instruction.
#[inline(always)]
pub fn add(counter: &AtomicU64, more: u64) {
    counter.store(counter.load(Relaxed).wrapping_add(more), Relaxed);
}

impl Counters {
    pub fn new(slots: usize) -> Self {
        let [delays, laps] = [(); 2].map(|()| Table::new(places_for(slots)));
        Self { totals: Table::new(slots), delays, laps }
    }

    /// Supplies the memory of the first `slots`.
    pub fn populate(&self, slots: usize) {
        Region::of(&self.totals).populate(slots);
        Region::of(&self.delays).populate(places_for(slots));
    }

    pub fn buckets(&self, slot: Slot) -> impl Iterator<Item = u64> {
        let may_have_laps = self.totals[slot as usize].sent.load(Relaxed) >= u64::from(LAP / 2);
        (0..BUCKETS).map(move |bucket| place_of(slot, bucket)).map(move |place| {
            // The count's top bit repeats the laps' lowest, so a lap that ends meanwhile is not lost.
            let laps = if may_have_laps { self.laps[place].load(Acquire) } else { 0 };
            let earlier = u64::from(laps) * u64::from(LAP);
            earlier + u64::from(self.delays[place].load(Relaxed).wrapping_sub(earlier as u32))
        })
    }

    #[inline(always)]
    pub fn count_sent(&self, Sent { slot, bytes, sizes: [wire_bytes, port_bytes] }: Sent) {
        let totals = &self.totals[slot as usize];
        add(&totals.sent, 1);
        add(&totals.sent_bytes, bytes.into());
        add(&totals.wire_bytes, wire_bytes);
        add(&totals.port_bytes, port_bytes);
    }

    /// Counts a delay but for its bucket, which is fetched and returned for [`count_in`](Self::count_in).
    #[inline(always)]
    pub fn count_delay(&self, slot: Slot, delay: Nanos) -> usize {
        let totals = &self.totals[slot as usize];
        add(&totals.delay_sum, delay.0);
        totals.delay_max.store(totals.delay_max.load(Relaxed).max(delay.0), Relaxed);
        let place = place_of(slot, bucket_of(delay));
        self.delays.prefetch(place);
        place
    }

    #[inline(always)]
    pub fn count_in(&self, place: usize) {
        let count = self.delays[place].load(Relaxed).wrapping_add(1);
        self.delays[place].store(count, Relaxed);
        if count.is_multiple_of(LAP) {
            self.laps[place].fetch_add(1, Release);
        }
    }

    /// For a slot that gets no more packets: whether all that it had are gone.
    pub fn is_drained(&self, slot: Slot) -> bool {
        let Totals { offered, dropped, sent, .. } = &self.totals[slot as usize];
        offered.load(Relaxed) == sent.load(Relaxed) + dropped.load(Relaxed)
    }

    /// For a slot that is to have a new owner.
    pub fn clear(&self, slot: Slot) {
        let Totals {
            offered,
            dropped,
            sent,
            sent_bytes,
            wire_bytes,
            port_bytes,
            delay_sum,
            delay_max,
        } = &self.totals[slot as usize];
        if offered.load(Relaxed) > 0 {
            let all =
                [offered, dropped, sent, sent_bytes, wire_bytes, port_bytes, delay_sum, delay_max];
            all.into_iter().for_each(|count| count.store(0, Relaxed));
            let places = (0..BUCKETS).map(|bucket| place_of(slot, bucket));
            let counts = places.flat_map(|place| [&self.delays[place], &self.laps[place]]);
            counts.filter(|own| own.load(Relaxed) > 0).for_each(|own| own.store(0, Relaxed));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_counts_past_32_bits() {
        let counters = Counters::new(1);
        let place = counters.count_delay(0, Nanos(1));
        counters.totals[0].sent.store(u64::MAX, Relaxed);
        for end in (1..=5).map(|laps| laps << 31) {
            counters.delays[place].store((end - 2) as u32, Relaxed);
            for expected in end - 1..=end + 1 {
                counters.count_in(place);
                assert_eq!(counters.buckets(0).next(), Some::<u64>(expected));
            }
        }
    }
}
