//! The receiving end of a measurement: it takes the generator's stamped frames off a port.

use laneway_lab::traffic::Stamp;
use laneway_qos::units::Nanos;
use laneway_qos::{Classes, DelayStats};

use crate::dpdk::Mbuf;

/// What a [`LatencyProbe`] has measured of one class.
#[derive(Clone, Debug, Default)]
pub struct ProbeStats {
    pub latency: DelayStats,
    pub bytes: u64,
    /// Packets that came after a later one of their class (RFC 4737).
    pub reordered: u64,
    highest: u64,
}

impl ProbeStats {
    pub fn add(&mut self, other: &Self) {
        self.latency.add(&other.latency);
        self.bytes += other.bytes;
        self.reordered += other.reordered;
    }
}

/// Takes the generator's stamped frames off a port, and measures their latency and order.
pub struct LatencyProbe {
    pub port: usize,
    trial: u8,
    classes: Classes,
    pub received: Vec<ProbeStats>,
}

impl LatencyProbe {
    pub fn new(port: usize, trial: u8, classes: &Classes) -> Box<Self> {
        Box::new(Self {
            port,
            trial,
            classes: classes.clone(),
            received: vec![ProbeStats::default(); classes.len()],
        })
    }

    /// Moves the stamped frames of `burst` to `taken`.
    pub fn take(&mut self, now: Nanos, burst: &mut Vec<Mbuf>, taken: &mut Vec<Mbuf>) {
        taken.extend(burst.extract_if(.., |mbuf| {
            let stamp = Stamp::in_frame(mbuf.frame());
            if let Some(stamp) = stamp.filter(|stamp| stamp.trial == self.trial) {
                let class = &mut self.received[self.classes.classify(stamp.dscp)];
                class.latency.record(now.since(stamp.sent));
                class.bytes += mbuf.frame().len() as u64;
                class.reordered += u64::from(stamp.number < class.highest);
                class.highest = class.highest.max(stamp.number);
            }
            stamp.is_some()
        }));
    }
}
