//! Making a report of what a running router has counted.

use laneway_config::Config;
use laneway_lab::report::{
    Delays, GeneratorReport, LcoreReport, LinkReport, PortReport, Report, RuleReport,
};
use laneway_lab::traffic::Digest;
use laneway_qos::units::Nanos;
use laneway_qos::{DelayStats, Link};

use super::edge::EdgeCounts;
use crate::datapath::{Counts, LcoreTime, PortCounts};
use crate::dpdk::LinkState;
use crate::tester::GeneratorStats;

impl Counts {
    /// Its ports are in the configuration's order, as are `links`.
    pub fn report(&self, config: &Config, links: &[(Link, LinkState)], elapsed: Nanos) -> Report {
        let port = |(index, counts): (usize, &PortCounts)| {
            let (link, LinkState { up, speed }) = links[index];
            PortReport {
                rx_packets: counts.rx_packets,
                tx_packets: counts.tx_packets,
                link: Some(LinkReport { up, speed_bps: speed.map(|own| own.bits_per_second()) }),
                nic: Some(counts.nic),
                ..PortReport::new(config, index, &link, &counts.classes)
            }
        };
        let lcore = |time: &LcoreTime| LcoreReport {
            cpu: time.cpu,
            busy: time.busy_share(),
            busy_ns: time.busy.0,
        };
        Report {
            ports: self.ports.iter().enumerate().map(port).collect(),
            generated: self.generated,
            delivered: self.delivered,
            fragmented: self.fragmented,
            lcores: self.lcores.iter().map(lcore).collect(),
            ..Report::new(config, &self.drops, elapsed)
        }
    }
}

impl EdgeCounts {
    /// The ports of `report` must still be in the configuration's order.
    pub fn add_to(&self, report: &mut Report) {
        let rules = self.rules.iter().cloned();
        report.rules = rules.map(|(name, packets)| RuleReport { name, packets }).collect();
        for (port, census) in report.ports.iter_mut().zip(&self.subscribers) {
            port.add_tree(census.as_ref(), report.duration_ns);
        }
    }
}

impl GeneratorStats {
    pub fn report(runs: &[Self]) -> GeneratorReport {
        let mut lateness = DelayStats::default();
        runs.iter().for_each(|run| lateness.add(&run.lateness));
        GeneratorReport {
            packets: lateness.count(),
            traffic_digest: Digest::of_all(runs.iter().map(|run| run.digest)).to_string(),
            complete: runs.iter().all(|run| run.complete),
            late_ns: Delays::from(&lateness),
        }
    }
}
