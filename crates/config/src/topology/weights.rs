//! Turning the weights of a route's next hops into shares of its flows.

use std::sync::Arc;

use super::{MAX_SHARES, NextHop};

/// Lists each hop as often as its weight, in the smallest numbers that keep the proportions. There
/// may be [`MAX_EQUAL_HOPS`](super::MAX_EQUAL_HOPS) of them, and no weight is zero.
pub fn shares_by_weight(hops: &[(NextHop, u32)]) -> Arc<[NextHop]> {
    let divisor = hops.iter().fold(0, |divisor, &(_, weight)| gcd(divisor, weight));
    let total: u64 = hops.iter().map(|&(_, weight)| u64::from(weight / divisor)).sum();
    // Each keeps a share however light it is, and there must be room for that.
    let room = (MAX_SHARES - hops.len()) as u64;
    let mut turns = Vec::new();
    for &(hop, weight) in hops {
        let weight = u64::from(weight / divisor);
        let shares =
            if total <= MAX_SHARES as u64 { weight } else { (weight * room).div_ceil(total) };
        // Buckets go round the list and stop part of the way, so any first part must be fair too.
        turns.extend((0..shares).map(|n| (((2 * n + 1) << 32) / shares, hop)));
    }
    turns.sort_by_key(|&(turn, _)| turn);
    turns.into_iter().map(|(_, hop)| hop).collect()
}

fn gcd(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { gcd(b, a % b) }
}
