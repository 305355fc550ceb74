//! Every buffer's room and credit, eight buffers to a vector.
//!
//! An arrival touches all the buffers below it. Loops of that varying length would cost more in
//! mispredicted branches than the rest of forwarding does.

use bytemuck::{Pod, Zeroable};
use wide::i32x8;

use crate::leaf::Leaf;
use crate::ring::cold_path;
use crate::units::Ratio;
use crate::{ClassSet, MAX_CLASSES};

const LANES: usize = 8;

/// A leaf's counts for eight buffers. Both stand one below their true value, so that the sign says
/// when they have run out.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Counts {
    /// K - Q.
    room: i32x8,
    /// The credit that is lacking, in units of eta's denominator so that it is exact.
    lacking: i32x8,
}

/// The numerators and denominators of eight buffers' eta.
struct Eta {
    step: i32x8,
    whole: i32x8,
}

/// Keeps the room and the credit of each of FSB's buffers in a leaf's last lines. Most policies need
/// only the first eight buffers, and then no loop is entered.
pub(super) struct Counters {
    first: Eta,
    rest: Box<[Eta]>,
}

impl Counters {
    /// The largest denominator of an eta.
    pub const FINEST: u64 = 1_000_000_000;

    pub fn new(buffers: usize, eta: &[Ratio]) -> Self {
        let lanes = |first: usize| {
            // Buffer 0, and the lanes past the last buffer, earn nothing.
            let eta = |j: usize| eta.get(j.wrapping_sub(1)).copied().unwrap_or(Ratio::ZERO);
            let each = |part: fn(Ratio) -> u64| {
                i32x8::new(std::array::from_fn(|lane| part(eta(first + lane)) as i32))
            };
            Eta { step: each(Ratio::numerator), whole: each(Ratio::denominator) }
        };
        Self { first: lanes(0), rest: (LANES..buffers).step_by(LANES).map(lanes).collect() }
    }

    pub fn clear_credit<H>(&self, leaf: &mut Leaf<H>) {
        self.each(leaf, |counts, eta, _| {
            counts.lacking = eta.whole - i32x8::ONE;
            counts.lacking
        });
    }

    /// Sets each K - Q, and bounds each credit by its present eta. Returns the buffers with Q >= K,
    /// and those that hold a whole credit.
    pub fn recount<H>(&self, leaf: &mut Leaf<H>, thresholds: &[u32]) -> (ClassSet, ClassSet) {
        let (mut room, mut q) = ([0; MAX_CLASSES], 0);
        for (j, &threshold) in thresholds.iter().enumerate() {
            q += leaf.length(j) as i32;
            room[j] = threshold as i32 - q - 1;
        }
        let full = self.each(leaf, |counts, _, first| {
            counts.room = i32x8::new(std::array::from_fn(|lane| room[first + lane]));
            counts.room
        });
        let owed = self.each(leaf, |counts, eta, _| {
            counts.lacking = counts.lacking.min(eta.whole - i32x8::ONE).max(-eta.step);
            counts.lacking
        });
        (full, owed)
    }

    /// Counts one packet into the Q of each of `joined`, and gives `earning` their eta. Returns all
    /// that hold a whole credit.
    #[inline(always)]
    pub fn join<H>(&self, leaf: &mut Leaf<H>, joined: ClassSet, earning: ClassSet) -> ClassSet {
        self.each(
            leaf,
            #[inline(always)]
            |counts, eta, first| {
                counts.room += mask(joined, first);
                counts.lacking -= eta.step & mask(earning, first);
                counts.lacking
            },
        )
    }

    /// Counts one packet out of the Q of each of `left`. This and the next return all with Q >= K.
    #[inline(always)]
    pub fn leave<H>(&self, leaf: &mut Leaf<H>, left: ClassSet) -> ClassSet {
        self.each(
            leaf,
            #[inline(always)]
            |counts, _, first| {
                counts.room -= mask(left, first);
                counts.room
            },
        )
    }

    /// Takes a credit from each of `spending`, and counts one packet into the Q of each of `joined`.
    #[inline(always)]
    pub fn spend<H>(&self, leaf: &mut Leaf<H>, spending: ClassSet, joined: ClassSet) -> ClassSet {
        self.each(
            leaf,
            #[inline(always)]
            |counts, eta, first| {
                counts.lacking += eta.whole & mask(spending, first);
                counts.room += mask(joined, first);
                counts.room
            },
        )
    }

    /// The buffers with Q >= K.
    #[inline(always)]
    pub fn full<H>(&self, leaf: &mut Leaf<H>) -> ClassSet {
        self.each(leaf, |counts, _, _| counts.room)
    }

    /// Shows `work` each eight buffers and the first one's number. Returns those that it finds negative.
    #[inline(always)]
    fn each<H>(
        &self,
        leaf: &mut Leaf<H>,
        work: impl Fn(&mut Counts, &Eta, usize) -> i32x8,
    ) -> ClassSet {
        let line = 1 + leaf.queues.len();
        let mut bits = u64::from(work(leaf.lines.holding(line), &self.first, 0).to_bitmask());
        if !self.rest.is_empty() {
            cold_path();
            for (eta, block) in self.rest.iter().zip(1..MAX_CLASSES / LANES) {
                let signs = work(leaf.lines.holding(line + block), eta, block * LANES);
                bits |= u64::from(signs.to_bitmask()) << (block * LANES);
            }
        }
        ClassSet::from_bits(bits)
    }
}

/// The members of `set` among the eight buffers from `first` on, as lanes of -1.
#[inline(always)]
fn mask(set: ClassSet, first: usize) -> i32x8 {
    static MASKS: [i32x8; 256] = {
        let (mut masks, mut bits) = ([i32x8::ZERO; 256], 0);
        while bits < masks.len() {
            let (mut lanes, mut lane) = ([0; LANES], 0);
            while lane < LANES {
                lanes[lane] = -((bits >> lane & 1) as i32);
                lane += 1;
            }
            masks[bits] = i32x8::new(lanes);
            bits += 1;
        }
        masks
    };
    MASKS[usize::from((set.bits() >> first) as u8)]
}
