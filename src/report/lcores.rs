//! How busy each lcore of a live router was.

use serde::{Deserialize, Serialize};

use crate::datapath::LcoreTime;

/// One lcore's part of a report.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LcoreReport {
    pub cpu: usize,
    /// The share of its time that went to rounds that moved packets.
    pub busy: f64,
    pub busy_ns: u64,
}

impl LcoreReport {
    pub(super) fn new(time: &LcoreTime) -> Self {
        Self { cpu: time.cpu, busy: time.busy_share(), busy_ns: time.busy.0 }
    }

    /// The busiest come first, since a screen may have no room for all. `None` if there are none.
    pub fn line(lcores: &[Self]) -> Option<String> {
        let mut lcores = lcores.to_vec();
        lcores.sort_by(|a, b| b.busy.total_cmp(&a.busy));
        let share = |lcore: &Self| format!("lcore {} {:.1}%", lcore.cpu, 100.0 * lcore.busy);
        let shares = Vec::from_iter(lcores.iter().map(share));
        (!shares.is_empty()).then(|| format!("busy: {}", shares.join(", ")))
    }
}
