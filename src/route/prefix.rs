//! A prefix of either IP version, as the routing table keys it.

use std::cmp::Ordering;
use std::net::IpAddr;
use std::ops::Bound;

use ipnet::IpNet;

/// An address, from its top bit down, and how many of its bits count. The rest are zero.
///
/// Prefixes sort by address and then by length, so those inside one follow it in a single run.
/// It is packed, since there may be millions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C, packed)]
pub struct Prefix {
    bits: u128,
    len: u8,
    v6: bool,
}

impl Prefix {
    pub fn bits(self) -> u128 {
        self.bits
    }

    pub(crate) fn len(self) -> u8 {
        self.len
    }

    pub fn is_v6(self) -> bool {
        self.v6
    }

    /// The bits that count.
    pub fn mask(self) -> u128 {
        !u128::MAX.unbounded_shr(self.len.into())
    }

    /// Cut to `len` bits, if it has more.
    pub fn truncated(self, len: u8) -> Self {
        let cut = Self { len: self.len.min(len), ..self };
        Self { bits: self.bits & cut.mask(), ..cut }
    }

    /// Whether `other` is longer, and lies inside.
    pub fn encloses(self, other: Self) -> bool {
        other.len > self.len && other.truncated(self.len) == self
    }

    /// Sorts after every other prefix inside this one.
    pub fn end(self) -> Self {
        Self { bits: self.bits | !self.mask(), len: u8::MAX, ..self }
    }

    /// The range of the prefixes that it [`encloses`](Self::encloses).
    pub fn inside(self) -> (Bound<Self>, Bound<Self>) {
        (Bound::Excluded(self), Bound::Included(self.end()))
    }
}

impl From<IpNet> for Prefix {
    fn from(net: IpNet) -> Self {
        Self::from(net.addr()).truncated(net.prefix_len())
    }
}

impl From<Prefix> for IpNet {
    fn from(Prefix { bits, len, v6 }: Prefix) -> Self {
        let ip = match v6 {
            true => IpAddr::V6(bits.into()),
            false => IpAddr::V4(((bits >> 96) as u32).into()),
        };
        Self::new_assert(ip, len)
    }
}

impl From<IpAddr> for Prefix {
    fn from(ip: IpAddr) -> Self {
        match ip {
            IpAddr::V4(ip) => Self { bits: u128::from(ip.to_bits()) << 96, len: 32, v6: false },
            IpAddr::V6(ip) => Self { bits: ip.to_bits(), len: 128, v6: true },
        }
    }
}

impl Ord for Prefix {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        (self.v6, self.bits, self.len).cmp(&(other.v6, other.bits, other.len))
    }
}

impl PartialOrd for Prefix {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
