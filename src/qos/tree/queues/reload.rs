//! Changing a tree while it runs, and moving its packets to another.

use super::Tree;
use crate::qos::Packet;
use crate::qos::tree::edit::{Edit, Setting};
use crate::qos::tree::leaf::Leaf;
use crate::qos::tree::{ROOT, Slot};
use crate::units::Nanos;

impl<H: Send + 'static> Tree<H> {
    #[cold]
    pub fn apply(&mut self, edits: &mut [Edit<H>], now: Nanos) {
        for edit in edits.iter_mut() {
            match edit {
                Edit::Room(slot, heaps) => self.shaper.give_room(*slot, heaps),
                Edit::Pool(pool) => self.pools.extend(pool.take()),
                Edit::Stock(pool, more) => {
                    let spares = &mut self.pools[*pool as usize].spares;
                    more.append(spares);
                    std::mem::swap(spares, more);
                }
                Edit::Clear(pool, taken) => taken.append(&mut self.pools[*pool as usize].spares),
                Edit::Set(slot, setting, old_parent) => {
                    *old_parent = self.set(*slot, *setting, now)
                }
                Edit::Default(slot) => self.default = *slot,
            }
        }
        for edit in edits {
            if let Edit::Set(_, _, old_parent) = edit {
                self.shaper.tidy(*old_parent);
            }
        }
    }

    /// Returns its old parent.
    fn set(&mut self, slot: Slot, Setting { parent, share, pool }: Setting, now: Nanos) -> Slot {
        self.leaves.resize_with(self.leaves.len().max(slot as usize + 1), Leaf::blank);
        let leaf = &mut self.leaves[slot as usize];
        if leaf.pool() != pool {
            // Its packets wait outside until the next one brings a scheduler of the new kind.
            while let Some(packet) = leaf.queue.as_mut().and_then(|queue| queue.drain_one(now)) {
                leaf.list(packet, &mut self.slab);
            }
            leaf.give_back(&mut self.pools);
            leaf.set_pool(pool);
        }
        let framing = pool.map_or(self.link.framing, |pool| self.pools[pool as usize].framing);
        self.shaper.set(slot, parent, share, framing.wire_bytes(self.link.max_frame), now)
    }

    /// Gives up some packet with its subscriber, whatever the rates and the AQMs would say.
    #[cold]
    pub fn drain_one(&mut self, now: Nanos) -> Option<(Packet<H>, Slot)> {
        let passing = self.take_passing();
        for (packet, slot) in
            passing.iter().filter(|(packet, _)| packet.arrival >= self.counted_from)
        {
            self.counters.count_passed(*slot, packet.bytes(), self.sizes(*slot, packet), -1);
        }
        passing.or_else(|| {
            let slot = self.shaper.begin_turn(Nanos::LATEST)?;
            let leaf = &mut self.leaves[slot as usize];
            let packet =
                leaf.unlist(&mut self.slab).or_else(|| leaf.queue.as_mut()?.drain_one(now))?;
            let has_more = self.count_out(slot, now);
            self.shaper.finish_turn(slot, None, has_more, Nanos::LATEST);
            Some((packet, slot))
        })
    }

    /// As [`drain_one`](Self::drain_one), for a packet that is lost.
    pub fn discard_one(&mut self, now: Nanos) -> Option<Packet<H>> {
        let (packet, slot) = self.drain_one(now)?;
        self.count_drop(slot, &packet);
        Some(packet)
    }

    /// Queues a packet that waited in an earlier tree, or in none. It comes back if there is no room.
    #[cold]
    pub fn adopt(&mut self, packet: Packet<H>, slot: Option<Slot>) -> Option<Packet<H>> {
        let (owner, arrival) = (self.subscriber(slot.unwrap_or(ROOT)), packet.arrival);
        if slot != Some(owner) {
            self.count_offer(owner, &packet);
        }
        if self.free_buffers == 0 {
            self.count_drop(owner, &packet);
            return Some(packet);
        }
        self.leaves[owner as usize].list(packet, &mut self.slab);
        self.count_in(owner, arrival);
        None
    }
}
