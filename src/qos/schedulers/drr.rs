//! Deficit round robin: Shreedhar and Varghese, "Efficient Fair Queueing Using Deficit Round Robin".
//!
//! The busy classes take turns in class order. A turn adds the class's quantum to its deficit, and
//! lasts while the deficit covers the head's wire size. A class that empties loses its deficit.

use super::params::proportions;
use super::{Arrivals, Discipline, Scheduler};
use crate::qos::{Buffer, ClassQueues, Classes, Framing, Link, MAX_CLASSES, Packet};
use crate::random::Seed;
use crate::settings::{Result, Table};
use crate::units::Nanos;

/// Deficits count in this part of a byte, so that nearly equal weights stay apart.
pub const PARTS: u64 = 1024;

/// The parameters of deficit round robin.
#[derive(Clone, Debug, PartialEq)]
pub struct Drr {
    pub weights: Vec<u64>,
    pub buffer: Buffer,
}

impl Drr {
    /// In [`PARTS`] of a byte.
    pub fn quanta(&self, link: &Link) -> Vec<u64> {
        // The lightest class gets one largest frame a turn, so every turn sends something.
        let least = u128::from(self.weights.iter().copied().min().unwrap_or(1));
        let frame = u128::from(link.framing.wire_bytes(link.max_frame) * PARTS);
        let quantum = |&weight: &u64| (frame * u128::from(weight) / least).min(1 << 62) as u64;
        self.weights.iter().map(quantum).collect()
    }
}

impl Discipline for Drr {
    const KEYS: &[&str] = &["weights", "limit", "shared"];

    fn read(table: &Table, classes: &Classes) -> Result<Self> {
        Ok(Self {
            weights: proportions(table.require("weights", "[6, 3, 1]")?, classes.len())?,
            buffer: Buffer::read(table, classes.len())?,
        })
    }

    fn capacity(&self, _: &Link) -> Result<usize> {
        Ok(self.buffer.capacity())
    }

    fn build<H: Send + 'static>(
        &self,
        link: &Link,
        _: Seed,
    ) -> Result<impl Scheduler<H> + 'static> {
        let quanta = self.quanta(link);
        Ok(State {
            queues: ClassQueues::new(&self.buffer, self.weights.len()),
            quanta: std::array::from_fn(|class| {
                quanta.get(class).map_or(0, |&quantum| quantum as i64)
            }),
            deficits: [0; _],
            turn: MAX_CLASSES - 1,
            framing: link.framing,
        })
    }
}

struct State<H> {
    queues: ClassQueues<H>,
    quanta: [i64; MAX_CLASSES],
    /// Below zero if an AQM sent a larger packet than was charged for.
    deficits: [i64; MAX_CLASSES],
    turn: usize,
    framing: Framing,
}

impl<H> State<H> {
    #[inline(always)]
    fn cost(&self, bytes: u32) -> i64 {
        (self.framing.wire_bytes(bytes) * PARTS) as i64
    }
}

impl<H: Send> Scheduler<H> for State<H> {
    fn refund(&mut self, class: usize, charged: u32, sent: Option<u32>) {
        if self.queues.busy().contains(class) {
            self.deficits[class] += self.cost(charged) - sent.map_or(0, |sent| self.cost(sent));
        }
    }

    #[inline(always)]
    fn enqueue(&mut self, packet: Packet<H>) -> Option<Packet<H>> {
        self.queues.push(packet)
    }

    #[inline(always)]
    fn enqueue_all(&mut self, packets: impl Arrivals<H>, dropped: &mut Vec<Packet<H>>) {
        self.queues.push_all(packets, dropped);
    }

    #[inline(always)]
    fn dequeue(&mut self, _: Nanos) -> Option<Packet<H>> {
        let busy = self.queues.busy();
        loop {
            let class = self.turn % MAX_CLASSES;
            if busy.contains(class) {
                let left = self.deficits[class] - self.cost(self.queues.head(class)?.bytes());
                if left >= 0 {
                    let packet = self.queues.pop(class);
                    self.deficits[class] =
                        if self.queues.busy().contains(class) { left } else { 0 };
                    if self.queues.busy().is_empty() {
                        // The next busy period starts from the highest class.
                        self.turn = MAX_CLASSES - 1;
                    }
                    return packet;
                }
            }
            self.turn = busy.below(class).highest().or(busy.highest())?;
            self.deficits[self.turn] += self.quanta[self.turn];
        }
    }

    fn prefetch(&self, step: usize, arriving: Option<usize>) {
        self.queues.prefetch(step, arriving);
    }
}
