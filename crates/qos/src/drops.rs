//! The reasons for which a packet is dropped, and their counters.

macro_rules! reasons {
    ($($reason:ident $name:literal,)*) => {
        /// Why a packet was dropped. Each reason has its own counter in reports.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason {
            $($reason,)*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$reason,)*];

            /// The counter's name in reports.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$reason => $name,)*
                }
            }
        }
    };
}

reasons! {
    Truncated "truncated",
    FrameTooLong "frame_too_long",
    NotOurMac "not_our_mac",
    LinkBroadcast "link_broadcast",
    UnknownVlan "unknown_vlan",
    NotIp "not_ip",
    BadVersion "bad_version",
    BadLength "bad_length",
    BadChecksum "bad_checksum",
    MartianSource "martian_source",
    MartianDestination "martian_destination",
    Multicast "multicast",
    Broadcast "broadcast",
    ForRouter "for_router",
    BadMessage "bad_message",
    RateLimited "rate_limited",
    SlowPathFull "slow_path_full",
    Rule "rule",
    Blackhole "blackhole",
    NoRoute "no_route",
    TtlExceeded "ttl_exceeded",
    MtuExceeded "mtu_exceeded",
    NoNeighbour "no_neighbour",
    HandoffFull "handoff_full",
    LinkDown "link_down",
    Meter "meter",
    QueueFull "queue_full",
    Aqm "aqm",
}

/// A count of dropped packets for each [`DropReason`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DropCounts([u64; DropReason::ALL.len()]);

impl Default for DropCounts {
    fn default() -> Self {
        Self([0; _])
    }
}

impl DropCounts {
    #[inline]
    pub fn count(&mut self, reason: DropReason, packets: usize) {
        self.0[reason as usize] += packets as u64;
    }

    pub fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(count, more)| *count += more);
    }

    pub fn get(&self, reason: DropReason) -> u64 {
        self.0[reason as usize]
    }

    pub fn iter(&self) -> impl Iterator<Item = (DropReason, u64)> {
        DropReason::ALL.iter().copied().zip(self.0)
    }
}
