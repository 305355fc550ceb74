//! Forwarding a burst a step at a time, on CPUs with AVX2.
//!
//! Each step is a short loop over the whole burst, with no branch that depends on what kind of
//! frame it has. So mixed traffic is not mispredicted, and the table's cache misses overlap.

use std::arch::x86_64::*;
use std::sync::atomic::Ordering::Acquire;

use bytemuck::cast;
use laneway_packet::ethernet::{ADDRESSES, HEADER};
use laneway_packet::flow::Ip;
use laneway_qos::ring::{Picker, cold_path, drain_each, zip_all};
use laneway_qos::{Descriptor, TrafficClass};

use super::vector_checks::{
    BurstChecks, Column, LANES, and, any, bits, equal, first_bits, groups, or, select, splat,
};
use super::{Forwarder, Routed, finish_resized};
use crate::dpdk::{BURST, LocatedBurst, Locations, Mbuf};
use crate::route::{Ingress, Kind, Lookup, RewriteDemand};

/// The AVX2 forwarding path and its scratch space. Having one proves that the CPU has AVX2.
pub struct VectorPath {
    locations: Locations,
    steps: Steps,
}

/// What each step leaves for the next.
struct Steps {
    vector_checks: BurstChecks,
    /// Each frame's place in the table, and in the end its adjacency.
    hops: Column,
    ports: [u8; BURST],
}

impl VectorPath {
    pub fn detect() -> Option<Box<Self>> {
        let able = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        let steps =
            Steps { vector_checks: BurstChecks::new(), hops: Column([0; _]), ports: [0; _] };
        able.then(|| Box::new(Self { locations: Locations::new(), steps }))
    }

    /// Leaves `burst` alone if its frames cannot all be [located](Locations::locate).
    #[inline]
    #[allow(unsafe_code)]
    pub fn forward(
        &mut self,
        table: &Lookup,
        ingress: &Ingress,
        burst: &mut Vec<Mbuf>,
        into: &mut Forwarder,
    ) {
        // SAFETY: `detect` has found the features.
        unsafe { self.steps.run(&mut self.locations, table, ingress, burst, into) };
    }
}

impl Steps {
    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    fn run(
        &mut self,
        locations: &mut Locations,
        table: &Lookup,
        ingress: &Ingress,
        burst: &mut Vec<Mbuf>,
        into: &mut Forwarder,
    ) {
        let count = burst.len();
        let Some(mut frames) = locations.locate(burst) else { return };
        self.vector_checks.take(&frames, count, ingress.mac);
        if self.vector_checks.tagged {
            self.check_vlans(ingress, count);
        }
        if self.look_up(table, count) {
            self.finish_v4(table, &frames, count);
        }
        if self.vector_checks.v6 != 0 {
            self.look_up_v6(table, &frames);
        }
        let mut left = match self.vector_checks.tagged || self.vector_checks.v6 != 0 {
            true => self.rewrite::<true>(table, &mut frames, count),
            false => self.rewrite::<false>(table, &mut frames, count),
        };
        if left != 0 {
            left = self.rewrite_resized(table, burst, left);
        }
        self.stage(table, ingress, burst, left, into);
    }

    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    #[inline(never)]
    fn check_vlans(&mut self, ingress: &Ingress, count: usize) {
        for group in 0..groups(count) {
            let (vlans, demands) =
                (self.vector_checks.vlans.group(group), self.vector_checks.demands.group(group));
            let one_tag_each = !any(_mm256_cmpgt_epi32(cast(*vlans), splat(0xffff)));
            if one_tag_each
                && vlans.iter().fold(true, |all, &vlan| all & ingress.has_vlan(vlan as u16))
            {
                continue;
            }
            for (&vlans, demand) in vlans.iter().zip(demands) {
                if !ingress.has_link([vlans as u16, (vlans >> 16) as u16]) {
                    *demand = RewriteDemand::IMPOSSIBLE.0;
                }
            }
        }
    }

    /// Reads IPv4's root, and returns whether any frame has yet to come to an adjacency.
    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    #[inline(never)]
    fn look_up(&mut self, table: &Lookup, count: usize) -> bool {
        let (table, mut all) = (*table, 0);
        for group in 0..groups(count) {
            for (hop, &to) in self
                .hops
                .group(group)
                .iter_mut()
                .zip(self.vector_checks.destinations.group(group).iter())
            {
                *hop = table.root_v4(to);
            }
        }
        for group in 0..groups(count) {
            all |= bits(is_beyond(self.use_default(&table, group)));
        }
        all != 0
    }

    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    #[inline]
    fn use_default(&mut self, table: &Lookup, group: usize) -> __m256i {
        let hops = cast(*self.hops.group(group));
        let hops = select(equal(hops, Lookup::NO_ROUTE), splat(table.default_v4()), hops);
        *self.hops.group(group) = cast(hops);
        hops
    }

    /// Takes the frames on through a subtable, a group or both. Guards are rare, and are passed a
    /// frame at a time.
    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    #[inline(never)]
    fn finish_v4(&mut self, table: &Lookup, frames: &LocatedBurst, count: usize) {
        let mut guarded = 0;
        for group in 0..groups(count) {
            let mut hops = cast(*self.hops.group(group));
            if any(is_kind(hops, Kind::Subtable)) {
                let last_bytes =
                    and(cast(*self.vector_checks.destinations.group(group)), splat(0xff));
                *self.hops.group(group) = cast(step(table, Kind::Subtable, hops, last_bytes));
                hops = self.use_default(table, group);
            }
            if any(is_kind(hops, Kind::Group)) {
                hops = step(
                    table,
                    Kind::Group,
                    hops,
                    self.vector_checks.path_hashes(group, table.salt()),
                );
                *self.hops.group(group) = cast(hops);
            }
            guarded |= u64::from(bits(is_beyond(hops))) << (group * LANES % BURST);
        }
        for place in places(guarded & first_bits(count) & !self.vector_checks.v6) {
            if let Some((header, payload)) = self.ip_packet(frames, place) {
                self.hops.0[place] = table.find(Ip::V4(header, payload));
            }
        }
    }

    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    #[inline(never)]
    fn look_up_v6(&mut self, table: &Lookup, frames: &LocatedBurst) {
        let table = *table;
        for place in places(self.vector_checks.v6) {
            if let Some((header, payload)) = self.ip_packet(frames, place) {
                self.hops.0[place] = table.find(Ip::V6(header, payload));
            }
        }
    }

    /// The IP header of the frame at `place`, and what follows it.
    #[inline(always)]
    fn ip_packet<'a, const N: usize>(
        &self,
        frames: &'a LocatedBurst,
        place: usize,
    ) -> Option<(&'a [u8; N], &'a [u8])> {
        let start = HEADER + RewriteDemand(self.vector_checks.demands.0[place]).tag_bytes();
        frames.frame(place).get(start..)?.split_first_chunk()
    }

    /// Rewrites the frames whose link headers keep their length, and returns a bit for each other.
    /// Unless the burst is `VARIED` it is all untagged IPv4, and every offset is known.
    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    #[inline(never)]
    fn rewrite<const VARIED: bool>(
        &mut self,
        table: &Lookup,
        frames: &mut LocatedBurst,
        count: usize,
    ) -> u64 {
        let (table, mut left) = (*table, 0);
        for place in 0..count.min(BURST) {
            let demand = RewriteDemand(self.vector_checks.demands.0[place]);
            let Some(adjacency) = table.at(self.hops.0[place]).filter(|to| to.meets(demand)) else {
                cold_path();
                left |= 1 << place;
                continue;
            };
            let frame = frames.head_mut(place);
            let (tag_bytes, offset) = match VARIED {
                true => {
                    (demand.tag_bytes(), self.vector_checks.patch_offsets.0[place] as usize % 32)
                }
                false => (0, HEADER + 8),
            };
            adjacency.header().write(&mut frame[..ADDRESSES + tag_bytes]);
            frame[offset..][..4]
                .copy_from_slice(&self.vector_checks.patches.0[place].to_ne_bytes());
            self.ports[place] = adjacency.port() as u8;
        }
        left
    }

    /// Rewrites those of the frames `left` that are valid and can leave, and returns the rest.
    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    #[inline(never)]
    fn rewrite_resized(&mut self, table: &Lookup, burst: &mut [Mbuf], mut left: u64) -> u64 {
        for place in places(left) {
            let (demand, info) = (
                RewriteDemand(self.vector_checks.demands.0[place]),
                &mut self.vector_checks.info.0[place],
            );
            let (ip_bytes, traffic_class) =
                (demand.ip_bytes(), TrafficClass((*info >> Descriptor::TRAFFIC_CLASS_SHIFT) as u8));
            if let Some(adjacency) = table.at(self.hops.0[place]).filter(|to| to.takes(ip_bytes))
                && let Some(mbuf) = burst.get_mut(place)
                && let Some(routed) = finish_resized(
                    mbuf,
                    ADDRESSES + demand.tag_bytes(),
                    adjacency,
                    ip_bytes,
                    traffic_class,
                )
            {
                let Routed { port, frame_bytes, .. } = routed;
                (*info, self.ports[place]) =
                    (Descriptor::<()>::pack(frame_bytes, ip_bytes, traffic_class), port as u8);
                left &= !(1 << place);
            }
        }
        left
    }

    /// Sorts the burst by port. The frames that are `left` go one at a time, in their turn.
    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    #[inline(never)]
    fn stage(
        &mut self,
        table: &Lookup,
        ingress: &Ingress,
        burst: &mut Vec<Mbuf>,
        left: u64,
        into: &mut Forwarder,
    ) {
        let (info, mut unsorted) = (&self.vector_checks.info.0, first_bits(burst.len()));
        let descriptor_of = |place: usize, mbuf| Descriptor::packed(mbuf, info[place % BURST]);
        let bound_for = |port: u8| {
            let half = |ports| {
                _mm256_movemask_epi8(_mm256_cmpeq_epi8(ports, _mm256_set1_epi8(port as i8))) as u32
            };
            let [low, high] = cast::<_, [__m256i; 2]>(self.ports).map(half);
            u64::from(low) | u64::from(high) << 32
        };
        if left == 0 && unsorted & !bound_for(self.ports[0]) == 0 {
            zip_all(burst, info, &mut into.routed[usize::from(self.ports[0])], Descriptor::packed);
        } else if left == 0 {
            let mut frames = Picker::new(burst);
            while let Some(port) = places(unsorted).next().map(|place| self.ports[place]) {
                frames.move_to(
                    0,
                    bound_for(port),
                    &mut into.routed[usize::from(port)],
                    descriptor_of,
                );
                unsorted &= !bound_for(port);
            }
        } else {
            drain_each(burst, |place, mbuf, _| match left >> (place % BURST) & 1 {
                0 => into.routed[usize::from(self.ports[place % BURST])]
                    .push(descriptor_of(place, mbuf)),
                _ => into.forward_one(table, ingress, mbuf),
            });
        }
    }
}

/// Whether each entry leads on to something other than an adjacency.
#[target_feature(enable = "avx2")]
#[inline]
fn is_beyond(entries: __m256i) -> __m256i {
    _mm256_cmpgt_epi32(_mm256_srli_epi32::<30>(entries), splat(0))
}

#[target_feature(enable = "avx2")]
#[inline]
fn is_kind(entries: __m256i, kind: Kind) -> __m256i {
    equal(and(entries, splat(!Lookup::LAST_ADJACENCY)), kind.first_entry())
}

/// Replaces each entry of this `kind` by the cell of its node that `bytes` picks.
#[target_feature(enable = "avx2")]
#[inline]
fn step(table: &Lookup, kind: Kind, entries: __m256i, bytes: __m256i) -> __m256i {
    let (chosen, cells) = (is_kind(entries, kind), table.cells(kind));
    // The shift drops the kind.
    let indexes: [u32; LANES] = cast(and(chosen, or(_mm256_slli_epi32::<8>(entries), bytes)));
    let read =
        |index: u32| cells.get(index as usize).map_or(Lookup::NO_ROUTE, |cell| cell.load(Acquire));
    select(chosen, cast(indexes.map(read)), entries)
}

/// The numbers of the bits that are set.
#[inline(always)]
fn places(mut chosen: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let place = (chosen != 0).then(|| chosen.trailing_zeros() as usize % BURST)?;
        chosen &= chosen - 1;
        Some(place)
    })
}
