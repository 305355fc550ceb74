//! Weighted fair queueing, or packet GPS, as Laalaoua and Atmaca describe it in section 1.
//!
//! A fluid system serves all its backlogged classes at once, by weight and in wire size. The packet
//! that it would finish first is sent. Its virtual time is followed exactly: the slope changes at
//! every moment when a class empties in the fluid, not only when packets come and go.
//!
//! A real link loses time: in a stall, or while its driver refuses frames. The fluid then waits for it.
//! If it ran ahead, a full queue's packets would all seem overdue, and every class would wait behind them.

use std::hint::select_unpredictable;

use bytemuck::{Pod, Zeroable};

use super::{Discipline, Exit, Rule};
use crate::leaf::Leaf;
use crate::params::proportions;
use crate::settings::{Result, Table};
use crate::store::{NOWHERE, Place, Placed};
use crate::units::Nanos;
use crate::{Buffer, ClassSet, Classes, Framing, Link, Metadata};

/// Virtual time is wound back here, so that it keeps a millionth of a byte however long the uptime.
const REWIND_AT: f64 = (1u64 << 32) as f64;

/// The parameters of weighted fair queueing.
#[derive(Clone, Debug, PartialEq)]
pub struct Wfq {
    pub weights: Vec<u64>,
    pub buffer: Buffer,
}

impl Discipline for Wfq {
    const KEYS: &[&str] = &["weights", "limit", "shared"];

    type Rule = FairShares;

    fn read(table: &Table, classes: &Classes) -> Result<Self> {
        Ok(Self {
            weights: proportions(table.require("weights", "[0.6, 0.3, 0.1]")?, classes.len())?,
            buffer: Buffer::read(table, classes.len())?,
        })
    }

    fn buffer(&self) -> Option<&Buffer> {
        Some(&self.buffer)
    }

    fn rule(&self, link: &Link) -> Result<FairShares> {
        let least = self.weights.iter().copied().min().unwrap_or(1) as f64;
        Ok(FairShares {
            weights: self.weights.iter().map(|&weight| weight as f64 / least).collect(),
            bytes_per_nano: link.rate.bits_per_second() as f64 / 8e9,
            framing: link.framing,
            max_frame: link.max_frame,
        })
    }
}

/// The rule of weighted fair queueing. A packet's note is its virtual finishing time, or tag.
pub struct FairShares {
    weights: Box<[f64]>,
    bytes_per_nano: f64,
    framing: Framing,
    max_frame: u32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Fluid {
    backlogged: ClassSet,
    virtual_time: f64,
    as_of: u64,
    /// The bytes that it may serve before it would be ahead of the real link.
    allowance: f64,
    /// The bytes that it had the time for, but not the allowance.
    held_back: f64,
}

/// One class's virtual times.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Times {
    /// When its last packet ends in the fluid.
    finish: f64,
    /// When its next packet does.
    head: f64,
    /// A packet ends at its tag times `scale`, plus `shift`. These change for all of its packets at
    /// once, when some are dropped or a reload changes the `weight` that they were tagged under.
    scale: f64,
    shift: f64,
    weight: f64,
    /// Of all its packets.
    wire_bytes: f64,
}

impl FairShares {
    #[inline(always)]
    fn size(&self, meta: Metadata) -> f64 {
        self.framing.wire_bytes(meta.bytes()) as i64 as f64
    }

    #[inline(never)]
    fn advance<H>(&self, leaf: &mut Leaf<H>, now: Nanos) {
        let mut fluid = *leaf.state::<Fluid>();
        let due = fluid.held_back + (now.0 - fluid.as_of) as f64 * self.bytes_per_nano;
        let mut bytes = due.min(fluid.allowance.max(0.0));
        (fluid.as_of, fluid.held_back) = (now.0, due - bytes);
        fluid.allowance -= bytes;
        while !fluid.backlogged.is_empty() {
            let (mut first, mut finish, mut weight) = (0, f64::INFINITY, 0.0);
            for class in fluid.backlogged {
                let own = leaf.class_state::<Times>(class).finish;
                weight += self.weights[class];
                (first, finish) = if own < finish { (class, own) } else { (first, finish) };
            }
            let until_empty = (finish - fluid.virtual_time) * weight;
            if bytes < until_empty {
                fluid.virtual_time += bytes / weight;
                break;
            }
            bytes -= until_empty;
            fluid.virtual_time = finish;
            fluid.backlogged.remove_if(first, true);
        }
        if fluid.backlogged.is_empty() {
            // An idle system saves up no time.
            (fluid.allowance, fluid.held_back) = (fluid.allowance + bytes, 0.0);
        }
        *leaf.state() = fluid;
        if fluid.virtual_time > REWIND_AT {
            self.rewind(leaf);
        }
    }

    #[cold]
    fn rewind<H>(&self, leaf: &mut Leaf<H>) {
        let by = std::mem::take(&mut leaf.state::<Fluid>().virtual_time);
        for class in 0..self.weights.len() {
            let times = leaf.class_state::<Times>(class);
            let change = std::mem::take(&mut times.shift) - by;
            let scale = std::mem::replace(&mut times.scale, 1.0);
            times.finish -= by;
            for list in [leaf.queues[class].packets, leaf.queues[class].low_latency] {
                let mut place = list.first;
                while place != NOWHERE {
                    *tag(leaf, place) = *tag(leaf, place) * scale + change;
                    place = leaf.store[place].next;
                }
            }
            self.note_head(leaf, class);
        }
    }

    #[inline(always)]
    fn note_head<H>(&self, leaf: &mut Leaf<H>, class: usize) {
        let Times { finish, scale, shift, wire_bytes, .. } = *leaf.class_state(class);
        leaf.class_state::<Times>(class).head = match leaf.next_of(class) {
            Some(next) => *tag(leaf, next) * scale + shift,
            // An AQM has yet to choose it, so it is taken to be of the mean size.
            None => {
                let behind = wire_bytes - wire_bytes / f64::from(leaf.length(class));
                finish - behind / self.weights[class]
            }
        };
    }
}

#[inline(always)]
fn tag<'a, H>(leaf: &'a mut Leaf<H>, place: Place) -> &'a mut f64 {
    bytemuck::cast_mut(leaf.store.note(place))
}

impl Rule for FairShares {
    #[inline(always)]
    fn pick<H>(&self, leaf: &mut Leaf<H>, _: Nanos) -> usize {
        let mut first = (0, f64::INFINITY);
        for class in leaf.busy() {
            let own = (class, leaf.class_state::<Times>(class).head);
            first = select_unpredictable(own.1 < first.1, own, first);
        }
        first.0
    }

    #[inline(always)]
    fn note_joined<H>(&self, leaf: &mut Leaf<H>, class: usize, packet: Placed) {
        let (Placed { place, arrival, .. }, size) = (packet, self.size(packet.meta));
        let fluid = leaf.state::<Fluid>();
        if arrival.0 > fluid.as_of {
            self.advance(leaf, arrival);
        }
        let fluid = leaf.state::<Fluid>();
        fluid.backlogged.insert(class);
        let (now, times) = (fluid.virtual_time, leaf.class_state::<Times>(class));
        times.finish = times.finish.max(now) + size / self.weights[class];
        times.wire_bytes += size;
        *tag(leaf, place) = (times.finish - times.shift) / times.scale;
        if leaf.length(class) == 1 || leaf.reordered.contains(class) {
            self.note_head(leaf, class);
        }
    }

    #[inline(always)]
    fn charge<H>(&self, leaf: &mut Leaf<H>, class: usize, place: Place, exit: Exit) {
        let (size, weight) = (self.size(leaf.store[place].meta), self.weights[class]);
        leaf.state::<Fluid>().allowance += size;
        // A reload of the framing leaves the sum out, but only until the class is empty.
        let is_busy = leaf.busy().contains(class);
        let wire_bytes = &mut leaf.class_state::<Times>(class).wire_bytes;
        *wire_bytes = if is_busy { *wire_bytes - size } else { 0.0 };
        if !matches!(exit, Exit::Sent(_)) {
            // The fluid is spared the packet, as far as it has not served it yet.
            let now = leaf.state::<Fluid>().virtual_time;
            let times = leaf.class_state::<Times>(class);
            let before = times.finish.max(now);
            times.shift -= size / weight;
            times.finish = (before - size / weight).max(now);
            let spared = (times.finish - before) * weight;
            let fluid = leaf.state::<Fluid>();
            fluid.allowance += spared;
            fluid.backlogged.insert(class);
        }
        self.note_head(leaf, class);
    }

    /// A frame to spare, so that rounding never holds the fluid back on a link that keeps time.
    fn start<H>(&self, leaf: &mut Leaf<H>) {
        leaf.state::<Fluid>().allowance = self.framing.wire_bytes(self.max_frame) as f64;
        for (class, &weight) in self.weights.iter().enumerate() {
            *leaf.class_state(class) = Times { scale: 1.0, weight, ..Times::zeroed() };
        }
    }

    /// What waits is served by the new weights, as if it had come under them.
    fn refit<H>(&self, leaf: &mut Leaf<H>) {
        let now = leaf.state::<Fluid>().virtual_time;
        for (class, &weight) in self.weights.iter().enumerate() {
            let times = leaf.class_state::<Times>(class);
            if times.weight != weight {
                let ratio = std::mem::replace(&mut times.weight, weight) / weight;
                times.finish = now + (times.finish - now) * ratio;
                (times.scale, times.shift) =
                    (times.scale * ratio, now + (times.shift - now) * ratio);
                self.note_head(leaf, class);
            }
        }
    }
}
