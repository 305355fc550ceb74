//! The members that sleep until their `max` lets them send again: Brown's "Calendar Queues", with a
//! bitmap to find the next bucket that is in use, as in Saeed et al., "Eiffel".

use bytemuck::Zeroable;

use super::{ROOT, Slot};
use crate::ring::{Region, Table};
use crate::units::Nanos;

/// A bucket covers 4 us, and all of them 0.27 s. One who sleeps for longer is passed over meanwhile.
const TICK_BITS: u32 = 12;
const BUCKETS: usize = 1 << 16;
/// Set in `previous` beside the bucket's number, for the first in a bucket.
const IS_FIRST: u32 = 1 << 31;

/// The port itself never sleeps, so its slot stands for nobody.
#[derive(Clone, Copy, Zeroable)]
struct Sleeper {
    due: Nanos,
    next: Slot,
    /// Nobody, if it is not in the calendar.
    previous: u32,
}

/// Files and finds a sleeper in constant time. Its buckets are coarse, but nobody is woken early or late.
pub struct Calendar {
    /// By slot.
    sleepers: Table<Sleeper>,
    firsts: Box<[Slot; BUCKETS]>,
    /// A bit for each bucket that has a sleeper.
    in_use: [u64; BUCKETS / 64],
    /// And one for each word of those.
    words_in_use: [u64; BUCKETS / 4096],
    /// Nobody is due before this tick, or before `earliest`.
    tick: u64,
    earliest: Nanos,
}

impl Calendar {
    pub fn new(slots: usize) -> Self {
        let (sleepers, firsts) = (Table::new(slots), bytemuck::zeroed_box());
        Self {
            sleepers,
            firsts,
            in_use: [0; _],
            words_in_use: [0; _],
            tick: 0,
            earliest: Nanos::MAX,
        }
    }

    pub fn region(&self) -> Region {
        Region::of(&self.sleepers)
    }

    /// Nobody is due before this. It lies after any time for which nobody was found.
    #[inline(always)]
    pub fn earliest(&self) -> Nanos {
        self.earliest
    }

    #[inline(always)]
    pub fn file(&mut self, slot: Slot, due: Nanos) {
        let bucket = (due.0 >> TICK_BITS).max(self.tick) as usize % BUCKETS;
        let next = std::mem::replace(&mut self.firsts[bucket], slot);
        self.sleepers[next as usize].previous = slot;
        self.sleepers[slot as usize] = Sleeper { due, next, previous: IS_FIRST | bucket as u32 };
        if next == ROOT {
            self.in_use[bucket / 64] |= 1 << (bucket % 64);
            self.words_in_use[bucket / 4096] |= 1 << (bucket / 64 % 64);
        }
        self.earliest = self.earliest.min(due);
    }

    /// Returns whether it was there.
    #[inline(always)]
    pub fn remove(&mut self, slot: Slot) -> bool {
        let Sleeper { next, previous, .. } = self.sleepers[slot as usize];
        if previous == ROOT {
            return false;
        } else if previous & IS_FIRST == 0 {
            self.sleepers[previous as usize].next = next;
        } else {
            self.set_first(previous as usize % BUCKETS, next);
        }
        self.sleepers[next as usize].previous = previous;
        self.sleepers[slot as usize].previous = ROOT;
        true
    }

    #[inline(always)]
    fn set_first(&mut self, bucket: usize, slot: Slot) {
        self.firsts[bucket] = slot;
        let word = &mut self.in_use[bucket / 64];
        *word &= !(u64::from(slot == ROOT) << (bucket % 64));
        self.words_in_use[bucket / 4096] &= !(u64::from(*word == 0) << (bucket / 64 % 64));
    }

    /// The first tick, from `tick` on, whose bucket has a sleeper.
    #[inline(always)]
    fn next_in_use(&self, mut tick: u64) -> Option<u64> {
        for _ in 0..self.words_in_use.len() + 3 {
            let bits = self.in_use[tick as usize % BUCKETS / 64] >> (tick % 64);
            if bits != 0 {
                return Some(tick + u64::from(bits.trailing_zeros()));
            }
            tick = (tick | 63) + 1;
            tick = match self.words_in_use[tick as usize % BUCKETS / 4096] >> (tick / 64 % 64) {
                0 => (tick | 4095) + 1,
                words => tick + 64 * u64::from(words.trailing_zeros()),
            };
        }
        None
    }

    /// Takes out as many of those that are due by `now` as fit in `woken`, and returns how many.
    #[inline(always)]
    pub fn take_due(&mut self, now: Nanos, woken: &mut [Slot]) -> usize {
        let last = (now.0 >> TICK_BITS).max(self.tick);
        let mut from = self.tick.max(last.saturating_sub(BUCKETS as u64 - 1));
        let (mut count, mut earliest) = (0, Nanos::MAX);
        while let Some(tick) = self.next_in_use(from) {
            if tick > last {
                earliest = earliest.min(Nanos(tick << TICK_BITS));
                break;
            }
            let (bucket, earlier) = (tick as usize % BUCKETS, count);
            let mut slot = self.firsts[bucket];
            // Mostly the whole bucket is due, and then no link need be mended on the way.
            while let sleeper = &mut self.sleepers[slot as usize]
                && slot != ROOT
                && sleeper.due <= now
                && let Some(place) = woken.get_mut(count)
            {
                (*place, count) = (slot, count + 1);
                (slot, sleeper.previous) = (sleeper.next, ROOT);
            }
            self.set_first(bucket, slot);
            self.sleepers[slot as usize].previous = IS_FIRST | bucket as u32;
            while slot != ROOT {
                let Sleeper { due, next, .. } = self.sleepers[slot as usize];
                if due > now {
                    earliest = earliest.min(due);
                } else if let Some(place) = woken.get_mut(count) {
                    self.remove(slot);
                    (*place, count) = (slot, count + 1);
                } else {
                    self.tick = tick;
                    return count;
                }
                slot = next;
            }
            // In the order in which they were filed, or two of one rate would swap at each turn.
            woken[earlier..count].reverse();
            from = tick + 1;
        }
        (self.tick, self.earliest) = (last, earliest);
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Random, Seed};

    #[test]
    fn each_sleeper_is_woken_at_its_very_time() {
        let (mut calendar, mut random) = (Calendar::new(101), Random::new(Seed(1)));
        let (mut dues, mut now, mut woken) = ([None; 101], Nanos::ZERO, [ROOT; 3]);
        for _ in 0..30_000 {
            // From less than a bucket to many laps.
            let mut time = || random.below(10u64.pow(random.clone().below(11) as u32));
            let (due, pause) = (now + Nanos(time()), Nanos(time()));
            let slot = 1 + random.below(100) as usize;
            assert_eq!(calendar.remove(slot as Slot), dues[slot].replace(due).is_some());
            calendar.file(slot as Slot, due);
            assert!(dues.iter().flatten().all(|&due| due >= calendar.earliest()));
            now = now + Nanos(pause.0 / 16);
            while calendar.earliest() <= now {
                let count = calendar.take_due(now, &mut woken);
                assert!(
                    woken[..count].iter().all(|&own| dues[own as usize].take().unwrap() <= now)
                );
            }
            assert!(dues.iter().flatten().all(|&due| due > now));
        }
    }
}
