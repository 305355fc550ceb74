//! The parts of a report that only a live router has.

use serde::{Deserialize, Serialize};

use super::Delays;

/// One lcore's part of a report.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LcoreReport {
    pub cpu: usize,
    /// The share of its time that went to rounds that moved packets.
    pub busy: f64,
    pub busy_ns: u64,
}

impl LcoreReport {
    /// The busiest come first, since a screen may have no room for all. `None` if there are none.
    pub fn line(lcores: &[Self]) -> Option<String> {
        let mut lcores = lcores.to_vec();
        lcores.sort_by(|a, b| b.busy.total_cmp(&a.busy));
        let share = |lcore: &Self| format!("lcore {} {:.1}%", lcore.cpu, 100.0 * lcore.busy);
        let shares = Vec::from_iter(lcores.iter().map(share));
        (!shares.is_empty()).then(|| format!("busy: {}", shares.join(", ")))
    }
}

/// A NIC's own counters of lost frames, which no lcore sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NicDrops {
    /// Frames that found the RX ring full, whether a NIC or Linux fills it.
    pub missed: u64,
    /// Times that the driver could not refill the ring.
    pub no_buffer: u64,
    pub rx_errors: u64,
    pub tx_errors: u64,
}

impl NicDrops {
    pub fn named(self) -> [(&'static str, u64); 4] {
        let Self { missed, no_buffer, rx_errors, tx_errors } = self;
        [
            ("missed", missed),
            ("no_buffer", no_buffer),
            ("rx_errors", rx_errors),
            ("tx_errors", tx_errors),
        ]
    }

    pub fn plus(self, other: Self) -> Self {
        self.pairwise(other, u64::saturating_add)
    }

    /// A counter that fell was reset with its device, and has counted from zero.
    pub fn since(self, earlier: Self) -> Self {
        self.pairwise(earlier, |now, then| now.checked_sub(then).unwrap_or(now))
    }

    fn pairwise(self, other: Self, join: fn(u64, u64) -> u64) -> Self {
        Self {
            missed: join(self.missed, other.missed),
            no_buffer: join(self.no_buffer, other.no_buffer),
            rx_errors: join(self.rx_errors, other.rx_errors),
            tx_errors: join(self.tx_errors, other.tx_errors),
        }
    }
}

/// How the copy of Linux's routing table stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FollowerStatus {
    /// The routes in the copy, those by other interfaces included.
    pub routes: u64,
    /// Whether every change that is known of is in the forwarding table.
    pub in_step: bool,
    /// Whether some routes are left out for lack of room.
    pub is_full: bool,
    pub dumps: u64,
    /// How often Linux had to drop notifications.
    pub overruns: u64,
    /// Messages that could not be read, and routes of a kind that the router cannot follow.
    pub unusable: u64,
}

/// The count of packet buffers at exit: how many the pools had, and how many did not come back.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Buffers {
    pub total: usize,
    pub leaked: usize,
}

/// The state and speed of a live port's link.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LinkReport {
    pub up: bool,
    pub speed_bps: Option<u64>,
}

/// What the built-in traffic generator sent, and how far behind its planned times.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GeneratorReport {
    pub packets: u64,
    pub traffic_digest: String,
    /// Whether it sent all that was planned.
    pub complete: bool,
    pub late_ns: Delays,
}
