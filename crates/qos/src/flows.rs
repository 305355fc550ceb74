//! FSB's first stage (Chang and Lee, section 3): a token bucket for each flow, with no buffer.
//!
//! The time that a packet would have waited for its tokens is its delay limit. It joins the lowest
//! class that keeps within that limit, or class 0 if none does.

use super::Framing;
use crate::units::{BitRate, Bytes, Nanos};

const WAYS: usize = 4;
/// Time is kept to 2^-32 ns, so that small packets at high rates are charged truly.
const FRACTION_BITS: u32 = 32;

/// The settings of FSB's first stage: the token bucket that each flow gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowSpec {
    pub rate: BitRate,
    pub burst: Bytes,
    /// How many flows are remembered.
    pub table: u32,
}

#[derive(Clone, Copy, Debug, Default)]
struct Bucket {
    flow: u64,
    full_at: u128,
}

/// FSB's first stage: it picks a packet's class from the state of its flow's token bucket.
#[derive(Debug)]
pub struct FlowClassifier {
    sets: Box<[[Bucket; WAYS]]>,
    per_byte: u128,
    burst: u128,
    framing: Framing,
    /// Each class's delay limit, rising.
    limits: Box<[u128]>,
}

impl FlowClassifier {
    pub fn new(spec: &FlowSpec, framing: Framing, limits: &[Nanos]) -> Self {
        let per_byte = fixed(Nanos::from_secs(8)) / u128::from(spec.rate.bits_per_second());
        Self {
            sets: vec![[Bucket::default(); WAYS]; (spec.table as usize).div_ceil(WAYS)].into(),
            per_byte,
            burst: per_byte.saturating_mul(spec.burst.0.into()),
            framing,
            limits: limits.iter().copied().map(fixed).collect(),
        }
    }

    /// Takes over the buckets of `old`, unless the table has changed its size.
    pub fn carry_on(&mut self, old: &mut Self) {
        if self.sets.len() == old.sets.len() {
            std::mem::swap(&mut self.sets, &mut old.sets);
        }
    }

    pub fn classify(&mut self, flow: u64, now: Nanos, frame_bytes: u32) -> usize {
        let spread = flow.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let index = (u128::from(spread) * self.sets.len() as u128) >> 64;
        // A new flow takes the fullest bucket as it stands. A full one is as good as new, and
        // in a crowded table nobody sheds a debt by changing ports.
        let nearest = |bucket: &&mut Bucket| (bucket.flow != flow, bucket.full_at);
        let Some(bucket) = self.sets[index as usize].iter_mut().min_by_key(nearest) else {
            return 0;
        };

        let (now, longest) = (fixed(now), self.limits.last().copied().unwrap_or(0));
        let cost = self.per_byte * u128::from(self.framing.wire_bytes(frame_bytes));
        // Debt past the last class's limit would only punish a flow after it has slowed down.
        let debt =
            (bucket.full_at.saturating_sub(now) + cost).min(self.burst.saturating_add(longest));
        *bucket = Bucket { flow, full_at: now + debt };
        let wait = debt.saturating_sub(self.burst);
        self.limits.partition_point(|&limit| limit <= wait).saturating_sub(1)
    }
}

fn fixed(time: Nanos) -> u128 {
    u128::from(time.0) << FRACTION_BITS
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A packet of 1000 bytes costs a millisecond, and two come free.
    fn classifier(table: u32) -> FlowClassifier {
        let spec = FlowSpec { rate: BitRate::new(8_000_000).unwrap(), burst: Bytes(2000), table };
        let framing = Framing { overhead: 0, min_frame: 0, ..Framing::ETHERNET };
        FlowClassifier::new(&spec, framing, &[1, 2, 4].map(Nanos::from_millis))
    }

    #[test]
    fn a_burst_sinks_through_the_classes_and_a_rest_restores_the_flow() {
        let mut flows = classifier(64);
        // They would have waited 0, 0, 1, 2, 3, 4 and 5 ms.
        assert_eq!([(); 7].map(|()| flows.classify(1, Nanos::ZERO, 1000)), [0, 0, 0, 1, 1, 2, 2]);
        assert_eq!(flows.classify(2, Nanos::ZERO, 1000), 0);
        (0..1000).for_each(|_| assert_eq!(flows.classify(1, Nanos::ZERO, 1000), 2));
        assert_eq!(flows.classify(1, Nanos::from_millis(4), 1000), 0);
    }

    #[test]
    fn a_flood_of_new_flows_gains_no_more_than_the_table_holds() {
        let mut flows = classifier(64);
        let favoured = (0..100_000).filter(|&flow| flows.classify(flow, Nanos::ZERO, 1000) == 0);
        assert_eq!(favoured.count(), 64 * 3);
    }
}
