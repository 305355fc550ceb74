//! Everything that the router counts.

use laneway_lab::report::NicDrops;
use laneway_packet::DropCounts;
use laneway_qos::ClassStats;

use super::LcoreTime;
use crate::route::StackCounts;

/// The router's counters. Each lcore keeps its own, and the control thread adds them up.
#[derive(Clone, Debug, Default)]
pub struct Counts {
    pub drops: DropCounts,
    /// See [`StackCounts`].
    pub generated: u64,
    pub delivered: u64,
    pub fragmented: u64,
    pub ports: Vec<PortCounts>,
    /// The counts that an lcore trades have one entry, for itself.
    pub lcores: Vec<LcoreTime>,
}

/// One port's counters.
#[derive(Clone, Debug, Default)]
pub struct PortCounts {
    pub rx_packets: u64,
    pub tx_packets: u64,
    /// Left to a NIC by a host on the same kernel, and finished here.
    pub unfinished_checksums: u64,
    pub nic: NicDrops,
    /// Empty in the counts of an lcore that does not own the port.
    pub classes: Vec<ClassStats>,
}

impl Counts {
    /// Zeros, with as many classes for each port as `classes` yields.
    pub fn new(classes: impl Iterator<Item = usize>) -> Self {
        let port = |count| PortCounts {
            classes: vec![ClassStats::default(); count],
            ..PortCounts::default()
        };
        Self { ports: classes.map(port).collect(), ..Self::default() }
    }

    pub fn add(&mut self, other: &Self) {
        let Self { generated, delivered, fragmented, .. } = *other;
        self.add_own(&StackCounts { drops: other.drops.clone(), generated, delivered, fragmented });
        for (port, more) in self.ports.iter_mut().zip(&other.ports) {
            port.rx_packets += more.rx_packets;
            port.tx_packets += more.tx_packets;
            port.unfinished_checksums += more.unfinished_checksums;
            port.nic = port.nic.plus(more.nic);
            port.classes.iter_mut().zip(&more.classes).for_each(|(class, more)| class.add(more));
        }
        for more in &other.lcores {
            match self.lcores.iter_mut().find(|time| time.cpu == more.cpu) {
                Some(time) => time.add(more),
                None => self.lcores.push(*more),
            }
        }
    }

    pub fn add_own(&mut self, own: &StackCounts) {
        self.drops.add(&own.drops);
        self.generated += own.generated;
        self.delivered += own.delivered;
        self.fragmented += own.fragmented;
    }

    /// Moves each class's counts to its place among `count` new classes, if it has one.
    pub fn renumber(&mut self, renumbered: &[Option<usize>], count: usize) {
        for port in &mut self.ports {
            let mut old = Vec::from_iter(port.classes.drain(..).map(Some));
            let kept = |new| old[renumbered.iter().position(|&to| to == Some(new))?].take();
            port.classes = (0..count).map(kept).map(Option::unwrap_or_default).collect();
        }
    }

    pub fn clear(&mut self) {
        (self.drops, self.generated, self.delivered, self.fragmented) = Default::default();
        self.lcores.clear();
        for port in &mut self.ports {
            (port.rx_packets, port.tx_packets, port.unfinished_checksums) = (0, 0, 0);
            port.nic = NicDrops::default();
            port.classes.iter_mut().for_each(ClassStats::clear);
        }
    }
}
