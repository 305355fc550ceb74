//! A fingerprint of the packets that were offered, and of their planned times.

use std::fmt;

use laneway_qos::random::mix;

use super::Arrival;

/// A running hash of arrivals, which shows whether two runs were offered identical traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest(u64);

impl Digest {
    #[inline]
    pub fn add(&mut self, arrival: &Arrival) {
        let rest = u64::from(arrival.flow) << 32
            | (arrival.ecn as u64) << 30
            | u64::from(arrival.bytes) << 6
            | u64::from(arrival.dscp.value());
        self.0 = mix(mix(self.0 ^ arrival.time.0) ^ rest);
    }

    /// That of several runs, one after another; of one run, its own.
    pub fn of_all(digests: impl IntoIterator<Item = Self>) -> Self {
        digests.into_iter().reduce(|all, next| Self(mix(all.0) ^ next.0)).unwrap_or_default()
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
