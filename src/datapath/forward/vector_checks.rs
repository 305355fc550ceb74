//! Validating eight frames at once with AVX2.
//!
//! The first 48 bytes of eight frames are transposed, so that a vector holds the same four bytes of
//! each. A tag then only moves the IP header to the next vector, and every check is one operation.

use std::arch::x86_64::*;

use bytemuck::cast;
use laneway_packet::ethernet::{HEADER, IPV4, IPV6, SERVICE_VLAN, VLAN};
use laneway_packet::flow::{PATH_MULTIPLIER, WITH_PORTS};
use laneway_packet::{Mac, ipv4, ipv6};
use laneway_qos::Descriptor;

use crate::dpdk::{BURST, FrameHead, LocatedBurst};
use crate::route::RewriteDemand;

pub const LANES: usize = 8;

/// How many vectors it takes to hold `count` frames.
#[inline(always)]
pub fn groups(count: usize) -> usize {
    count.min(BURST).div_ceil(LANES)
}

/// A bit for each of `count` frames.
#[inline(always)]
pub fn first_bits(count: usize) -> u64 {
    !u64::MAX.unbounded_shl(count as u32)
}

/// A number for each frame of a burst.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub struct Column(pub [u32; BURST]);

impl Column {
    #[inline(always)]
    pub fn group(&mut self, group: usize) -> &mut [u32; LANES] {
        &mut self.0.as_chunks_mut().0[group % (BURST / LANES)]
    }
}

/// What is known of each frame of a burst. For a frame that fails a check, only `demands` is valid.
pub struct BurstChecks {
    /// [`RewriteDemand`]s. That of a frame which is invalid, or unusual in any way, cannot be met.
    pub demands: Column,
    /// As [`Descriptor::packed`] takes them.
    pub info: Column,
    /// Each IPv4 destination as a number, and zero for any other frame.
    pub destinations: Column,
    /// For [`path_hashes`](Self::path_hashes): bytes 6 to 26 of the IP packet.
    flow_rows: [Column; 5],
    /// Four bytes that lower the TTL and mend the checksum, and where in the frame they go.
    pub patches: Column,
    pub patch_offsets: Column,
    /// The outer VLAN, and the inner one above it. They are not yet checked.
    pub vlans: Column,
    /// Whether any frame has a tag. If none has, `vlans` is not filled in.
    pub tagged: bool,
    /// A bit for each valid IPv6 packet.
    pub v6: u64,
}

/// What one IP version's checks find in eight frames.
struct VersionChecks {
    valid: __m256i,
    ip_bytes: __m256i,
    traffic_class: __m256i,
    patch: __m256i,
    patch_offset: __m256i,
}

impl BurstChecks {
    pub fn new() -> Self {
        let zeros = Column([0; _]);
        Self {
            demands: zeros,
            info: zeros,
            destinations: zeros,
            flow_rows: [zeros; _],
            patches: zeros,
            patch_offsets: zeros,
            vlans: zeros,
            tagged: false,
            v6: 0,
        }
    }

    /// Places from `count` on hold nothing of use.
    #[target_feature(enable = "avx2")]
    #[inline(never)]
    pub fn take(&mut self, frames: &LocatedBurst, count: usize, own: Mac) {
        (self.tagged, self.v6) = (false, 0);
        for group in 0..groups(count) {
            let heads = std::array::from_fn(|punt_queue| frames.head(group * LANES + punt_queue));
            self.take_group(
                group,
                heads,
                cast(frames.lengths().as_chunks::<LANES>().0[group]),
                own,
            );
        }
        self.v6 &= first_bits(count);
    }

    #[target_feature(enable = "avx2")]
    #[inline]
    fn take_group(&mut self, group: usize, frames: [&FrameHead; LANES], length: __m256i, own: Mac) {
        let [mac_start, mac_end, _, row3] = transposed(frames, 0);
        let [row4, row5, row6, row7] = transposed(frames, 1);
        let [row8, row9, row10, row11] = transposed(frames, 2);
        let own = own.to_bits();
        let ours = and(equal(mac_start, own as u32), equal(low_half(mac_end), (own >> 32) as u32));

        // From the EtherType on.
        let mut header = [row3, row4, row5, row6, row7, row8, row9];
        let (one_tag, mut tag_bytes) = (is_tag(row3), splat(0));
        if any(one_tag) || self.tagged {
            let two_tags = and(one_tag, is_tag(row4));
            header = select_rows(one_tag, [row4, row5, row6, row7, row8, row9, row10], header);
            if any(two_tags) {
                header =
                    select_rows(two_tags, [row5, row6, row7, row8, row9, row10, row11], header);
            }
            tag_bytes = add(and(one_tag, splat(4)), and(two_tags, splat(4)));
            let outer = and(one_tag, bytes_of::<3, 2, NONE, NONE>(row3));
            let inner = and(two_tags, bytes_of::<NONE, NONE, 3, 2>(row4));
            if !std::mem::replace(&mut self.tagged, true) {
                self.vlans.0.fill(0);
            }
            *self.vlans.group(group) = cast(and(or(outer, inner), splat(0x0fff_0fff)));
        }

        let mut found = check_v4(header);
        let is_v6 = equal(and(header[0], splat(0x00f0_ffff)), 0x60 << 16 | u32::from(IPV6.to_be()));
        if any(is_v6) {
            let v6 = check_v6(header);
            found = VersionChecks {
                valid: select(is_v6, v6.valid, found.valid),
                ip_bytes: select(is_v6, v6.ip_bytes, found.ip_bytes),
                traffic_class: select(is_v6, v6.traffic_class, found.traffic_class),
                patch: select(is_v6, v6.patch, found.patch),
                patch_offset: select(is_v6, v6.patch_offset, found.patch_offset),
            };
        }

        let link_bytes = add(tag_bytes, splat(HEADER as u32));
        let fills_frame = _mm256_cmpeq_epi32(add(found.ip_bytes, link_bytes), length);
        let valid = and(and(ours, found.valid), fills_frame);
        let demand =
            or(_mm256_slli_epi32::<{ RewriteDemand::LENGTH_SHIFT }>(found.ip_bytes), tag_bytes);
        // By way of the top byte, which sheds whatever stood above the traffic class.
        let traffic_class = _mm256_srli_epi32::<{ 24 - Descriptor::TRAFFIC_CLASS_SHIFT }>(
            _mm256_slli_epi32::<24>(found.traffic_class),
        );
        let info = or(_mm256_slli_epi32::<{ Descriptor::NON_IP_SHIFT }>(link_bytes), traffic_class);
        let destination =
            or(bytes_of::<NONE, NONE, 3, 2>(header[4]), bytes_of::<1, 0, NONE, NONE>(header[5]));
        *self.demands.group(group) =
            cast(select(valid, demand, splat(RewriteDemand::IMPOSSIBLE.0)));
        *self.info.group(group) = cast(or(length, info));
        // Other frames must not send the lookup to random places in memory.
        *self.destinations.group(group) = cast(and(_mm256_andnot_si256(is_v6, valid), destination));
        for (column, row) in self.flow_rows.iter_mut().zip([2, 3, 4, 5, 6]) {
            *column.group(group) = cast(header[row]);
        }
        *self.patches.group(group) = cast(found.patch);
        *self.patch_offsets.group(group) = cast(add(found.patch_offset, link_bytes));
        self.v6 |= u64::from(bits(and(is_v6, valid))) << (group * LANES % BURST);
    }

    /// [`Ip::path_hash`](laneway_packet::flow::Ip::path_hash) for a group's valid IPv4 packets.
    #[target_feature(enable = "avx2")]
    #[inline]
    pub fn path_hashes(&mut self, group: usize, salt: u32) -> __m256i {
        let [protocol, source, destination, ports, rest] =
            self.flow_rows.each_mut().map(|column| cast::<_, __m256i>(*column.group(group)));
        let whole = equal(and(protocol, splat(0x3fff_u16.to_be().into())), 0);
        let protocol = _mm256_srli_epi32::<24>(protocol);
        let least = ((ipv4::HEADER as u32 + 4) << RewriteDemand::LENGTH_SHIFT) - 1;
        let long_enough = _mm256_cmpgt_epi32(cast(*self.demands.group(group)), splat(least));
        let with_ports =
            WITH_PORTS.iter().fold(splat(0), |any, &known| or(any, equal(protocol, known.into())));
        // Each field lies across two rows.
        let field = |first, second| or(high_half(first), _mm256_slli_epi32::<16>(second));
        let known_ports = and(field(ports, rest), and(whole, and(long_enough, with_ports)));

        let scramble = |hash| _mm256_mullo_epi32(hash, splat(PATH_MULTIPLIER));
        let mut hash = _mm256_xor_si256(protocol, splat(salt));
        for word in [field(source, destination), field(destination, ports), known_ports] {
            let product = scramble(_mm256_xor_si256(hash, word));
            hash = _mm256_xor_si256(product, _mm256_srli_epi32::<15>(product));
        }
        _mm256_srli_epi32::<24>(scramble(hash))
    }
}

/// RFC 1812, sections 5.2.2 and 5.3.7, for a header with no options.
#[target_feature(enable = "avx2")]
#[inline]
fn check_v4([kind, length, ttl, source, destination, last, _]: [__m256i; 7]) -> VersionChecks {
    let is_v4 = equal(and(kind, splat(0x00ff_ffff)), 0x45 << 16 | u32::from(IPV4.to_be()));
    let ip_bytes = bytes_of::<1, 0, NONE, NONE>(length);
    let long_enough = _mm256_cmpgt_epi32(ip_bytes, splat(ipv4::HEADER as u32 - 1));
    let expired = equal(and(ttl, splat(0x00fe_0000)), 0);

    // The low halves' sum is what the high halves' leaves of the wrapped total.
    let ends = _mm256_blend_epi16::<0b0101_0101>(kind, last);
    let (mut total, mut high) = (ends, high_half(ends));
    for row in [length, ttl, source, destination] {
        (total, high) = (add(total, row), add(high, high_half(row)));
    }
    let sum = add(_mm256_sub_epi32(total, _mm256_slli_epi32::<16>(high)), high);
    let intact = equal(add(low_half(sum), high_half(sum)), 0xffff);

    // The first two bytes of each address: 0/8, 127/8, 224/3 and 169.254/16 are martian.
    let starts = _mm256_blend_epi16::<0b0101_0101>(destination, high_half(source));
    let first = and(starts, splat(0x00ff_00ff));
    let is = |halves, value: u16| _mm256_cmpeq_epi16(halves, _mm256_set1_epi16(value as i16));
    let high_range = _mm256_cmpgt_epi16(first, _mm256_set1_epi16(223));
    let martian =
        or(or(is(first, 0), is(first, 127)), or(high_range, is(starts, 0xa9fe_u16.to_be())));

    // As `ipv4::decrement_ttl`.
    let word = or(bytes_of::<NONE, NONE, 3, 2>(ttl), bytes_of::<1, 0, NONE, NONE>(source));
    let carries = _mm256_cmpgt_epi32(low_half(word), splat(0xfefe));
    let fall = add(splat(0x100_0000 - 0x100), and(carries, splat(0xffff)));
    VersionChecks {
        valid: and(
            _mm256_andnot_si256(expired, and(is_v4, long_enough)),
            and(intact, equal(martian, 0)),
        ),
        ip_bytes,
        traffic_class: _mm256_srli_epi32::<24>(kind),
        patch: bytes_of::<3, 2, 1, 0>(_mm256_sub_epi32(word, fall)),
        patch_offset: splat(8),
    }
}

/// For a packet with a payload, between global unicast or unique local addresses.
#[target_feature(enable = "avx2")]
#[inline]
fn check_v6([kind, length, hops, _, _, _, destination]: [__m256i; 7]) -> VersionChecks {
    let payload = bytes_of::<3, 2, NONE, NONE>(length);
    let expired = equal(and(hops, splat(0xfe00)), 0);
    // The first byte of each address.
    let first =
        and(_mm256_blend_epi16::<0b0101_0101>(destination, high_half(hops)), splat(0x00ff_00ff));
    let special =
        or(_mm256_cmpeq_epi16(first, splat(0)), _mm256_cmpgt_epi16(first, _mm256_set1_epi16(0xfd)));
    VersionChecks {
        valid: _mm256_andnot_si256(or(expired, equal(payload, 0)), equal(special, 0)),
        ip_bytes: add(payload, splat(ipv6::HEADER as u32)),
        traffic_class: and(_mm256_srli_epi32::<4>(bytes_of::<3, 2, NONE, NONE>(kind)), splat(255)),
        patch: _mm256_sub_epi32(hops, splat(0x100)),
        patch_offset: splat(6),
    }
}

/// The `block`th sixteen bytes of each frame, as four vectors of four bytes from each.
#[target_feature(enable = "avx2")]
#[inline]
fn transposed(frames: [&FrameHead; LANES], block: usize) -> [__m256i; 4] {
    let load =
        |punt_queue: usize| -> __m128i { cast(frames[punt_queue].as_chunks::<16>().0[block]) };
    let pair = |punt_queue: usize| _mm256_set_m128i(load(punt_queue + 4), load(punt_queue));
    let [a, b, c, d] = [pair(0), pair(1), pair(2), pair(3)];
    let (low_ab, low_cd) = (_mm256_unpacklo_epi32(a, b), _mm256_unpacklo_epi32(c, d));
    let (high_ab, high_cd) = (_mm256_unpackhi_epi32(a, b), _mm256_unpackhi_epi32(c, d));
    [
        _mm256_unpacklo_epi64(low_ab, low_cd),
        _mm256_unpackhi_epi64(low_ab, low_cd),
        _mm256_unpacklo_epi64(high_ab, high_cd),
        _mm256_unpackhi_epi64(high_ab, high_cd),
    ]
}

/// In [`bytes_of`], a zero byte.
const NONE: u8 = 0x80;

/// Each lane rebuilt from its own bytes of these numbers, the least significant first.
#[target_feature(enable = "avx2")]
#[inline]
fn bytes_of<const A: u8, const B: u8, const C: u8, const D: u8>(row: __m256i) -> __m256i {
    let places = const {
        let (mut places, mut at) = ([0u8; 32], 0);
        while at < 32 {
            places[at] = [A, B, C, D][at % 4] + (at as u8 & 12);
            at += 1;
        }
        places
    };
    _mm256_shuffle_epi8(row, cast(places))
}

#[target_feature(enable = "avx2")]
#[inline]
fn is_tag(row: __m256i) -> __m256i {
    or(equal(low_half(row), VLAN.to_be().into()), equal(low_half(row), SERVICE_VLAN.to_be().into()))
}

#[target_feature(enable = "avx2")]
#[inline]
fn select_rows(mask: __m256i, chosen: [__m256i; 7], mut others: [__m256i; 7]) -> [__m256i; 7] {
    for row in 0..others.len() {
        others[row] = select(mask, chosen[row], others[row]);
    }
    others
}

/// Short names for operations on lanes of 32 bits. A mask's lanes are all ones or all zeros.
macro_rules! lanewise {
    ($(fn $name:ident($($argument:ident: $kind:ty),*) -> $result:ty $body:block)*) => {$(
        #[target_feature(enable = "avx2")]
        #[inline]
        pub(super) fn $name($($argument: $kind),*) -> $result $body
    )*};
}

lanewise! {
    fn splat(value: u32) -> __m256i { _mm256_set1_epi32(value as i32) }
    fn and(a: __m256i, b: __m256i) -> __m256i { _mm256_and_si256(a, b) }
    fn or(a: __m256i, b: __m256i) -> __m256i { _mm256_or_si256(a, b) }
    fn add(a: __m256i, b: __m256i) -> __m256i { _mm256_add_epi32(a, b) }
    fn equal(row: __m256i, value: u32) -> __m256i { _mm256_cmpeq_epi32(row, splat(value)) }
    fn low_half(row: __m256i) -> __m256i { and(row, splat(0xffff)) }
    fn high_half(row: __m256i) -> __m256i { _mm256_srli_epi32::<16>(row) }
    fn select(mask: __m256i, chosen: __m256i, other: __m256i) -> __m256i { _mm256_blendv_epi8(other, chosen, mask) }
    fn bits(mask: __m256i) -> u8 { _mm256_movemask_ps(_mm256_castsi256_ps(mask)) as u8 }
    fn any(mask: __m256i) -> bool { bits(mask) != 0 }
}
