//! The rules and the subscribers in a report, and the tables of them.

use std::cmp::Ordering;

use laneway_qos::tree::{Census, Member, MemberCounts};
use serde::{Deserialize, Serialize};

use super::table::{Table, scaled, share};
use super::{Delays, PortReport};

/// How many packets a rule has matched.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RuleReport {
    pub name: String,
    pub packets: u64,
}

/// One subscriber's packets and delays, or those of all the subscribers below a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberReport {
    pub name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    pub parent: Option<String>,
    pub min_bps: Option<u64>,
    pub max_bps: Option<u64>,
    /// In wire size. A simulation's leaves out the time in which the queues drain.
    pub rate_bps: f64,
    pub offered: u64,
    pub sent: u64,
    pub sent_bytes: u64,
    pub dropped: u64,
    pub delay_ns: Delays,
}

/// What a port that has subscribers adds to its report.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TreeReport {
    /// Parents come before their children.
    pub nodes: Vec<MemberReport>,
    /// Only those that had traffic.
    pub subscribers: Vec<MemberReport>,
    /// Packets that were given a plain queue. Only saved results of earlier releases have any.
    pub without_policy: u64,
}

/// What subscribers are sorted by. All but names have the greatest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Order {
    Rate,
    Loss,
    /// The 99th percentile
    Delay,
    Name,
}

impl MemberReport {
    pub const COLUMNS: [&str; 7] = ["max", "rate", "offered", "loss", "p50", "p99", "longest"];

    fn new(
        member: &Member,
        parent: Option<&Member>,
        counts: &MemberCounts,
        duration_ns: u64,
    ) -> Self {
        let [p50, p90, p99, p999] =
            [0.5, 0.9, 0.99, 0.999].map(|quantile| counts.delay_quantile(quantile).0);
        Self {
            name: member.name.clone(),
            label: member.label.clone(),
            parent: parent.map(|parent| parent.name.clone()),
            min_bps: member.share.min.map(|rate| rate.bits_per_second()),
            max_bps: member.share.max.map(|rate| rate.bits_per_second()),
            rate_bps: 8e9 * counts.wire_bytes as f64 / duration_ns.max(1) as f64,
            offered: counts.offered,
            sent: counts.sent,
            sent_bytes: counts.sent_bytes,
            dropped: counts.dropped,
            delay_ns: Delays {
                mean: counts.mean_delay(),
                p50,
                p90,
                p99,
                p999,
                max: counts.longest_delay.0,
            },
        }
    }

    fn loss(&self) -> f64 {
        self.dropped as f64 / self.offered.max(1) as f64
    }

    /// One for each of [`COLUMNS`](Self::COLUMNS).
    pub fn cells(&self) -> [String; 7] {
        let [_, p50, p99, _, longest] = self.delay_ns.cells(self.sent);
        let max = self.max_bps.map_or("-".to_owned(), |max| scaled(max as f64));
        let loss = share(self.dropped.min(self.offered), self.offered);
        [max, scaled(self.rate_bps), self.offered.to_string(), loss, p50, p99, longest]
    }

    /// Its name, and its label if it has one.
    pub fn title(&self) -> String {
        self.label.as_ref().map_or(self.name.clone(), |label| format!("{} ({label})", self.name))
    }
}

impl TreeReport {
    pub fn new(census: &Census, duration_ns: u64) -> Self {
        let duration_ns = census.rate_time.map_or(duration_ns, |time| time.0);
        let report = |is_node: bool| {
            let all = census.members.iter().zip(&census.counts);
            let shown = all.filter(|(member, counts)| {
                member.profile.is_none() == is_node
                    && (is_node || counts.offered + counts.sent + counts.dropped > 0)
            });
            Vec::from_iter(shown.map(|(member, counts)| {
                MemberReport::new(
                    member,
                    member.parent.map(|index| &census.members[index]),
                    counts,
                    duration_ns,
                )
            }))
        };
        Self { nodes: report(true), subscribers: report(false), without_policy: 0 }
    }

    /// The subscribers whose name, label or parent holds `words`, in any case.
    pub fn select(&self, order: Order, words: &str) -> Vec<&MemberReport> {
        let words = words.to_lowercase();
        let is_found = |own: &&MemberReport| {
            let mut texts = [&own.name].into_iter().chain(&own.label).chain(&own.parent);
            words.is_empty() || texts.any(|text| text.to_lowercase().contains(&words))
        };
        let mut found = Vec::from_iter(self.subscribers.iter().filter(is_found));
        found.sort_by(|a, b| {
            let first = match order {
                Order::Rate => b.rate_bps.total_cmp(&a.rate_bps),
                Order::Loss => b.loss().total_cmp(&a.loss()),
                Order::Delay => b.delay_ns.p99.cmp(&a.delay_ns.p99),
                Order::Name => Ordering::Equal,
            };
            first.then_with(|| a.name.cmp(&b.name))
        });
        found
    }

    /// Up to `most` subscribers: those that lost most, if any did, and then those that waited longest.
    pub fn worst_served(&self, most: usize) -> Vec<&MemberReport> {
        let mut worst = self.select(Order::Loss, "");
        worst.truncate(worst.partition_point(|own| own.dropped > 0).min(most / 2));
        let is_new = |own: &&MemberReport| !worst.iter().any(|listed| listed.name == own.name);
        let slowest = Vec::from_iter(
            self.select(Order::Delay, "").into_iter().filter(is_new).take(most - worst.len()),
        );
        [worst, slowest].concat()
    }

    /// Each node with its depth, and its children straight after it.
    pub fn outline(&self) -> Vec<(usize, &MemberReport)> {
        let mut children = foldhash::HashMap::<_, Vec<_>>::default();
        self.nodes
            .iter()
            .rev()
            .for_each(|node| children.entry(node.parent.as_ref()).or_default().push(node));
        let mut below = |parent, depth| {
            children.remove(&parent).into_iter().flatten().map(move |node| (depth, node))
        };
        let (mut next, mut outline) = (Vec::from_iter(below(None, 0)), Vec::new());
        while let Some((depth, node)) = next.pop() {
            outline.push((depth, node));
            next.extend(below(Some(&node.name), depth + 1));
        }
        outline
    }

    pub fn table(subscribers: &[&MemberReport]) -> Table {
        let mut table =
            Table::new(&[&["subscriber", "parent"][..], &MemberReport::COLUMNS].concat(), 2);
        for own in subscribers {
            table.row(
                [own.title(), own.parent.clone().unwrap_or("-".to_owned())]
                    .into_iter()
                    .chain(own.cells()),
            );
        }
        table
    }
}

/// How many nodes, and how many subscribers, a report as text shows.
const SHOWN: [usize; 2] = [40, 10];

impl std::fmt::Display for TreeReport {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let nodes = Vec::from_iter(self.outline().into_iter().filter(|(_, node)| node.offered > 0));
        if !nodes.is_empty() {
            let mut table = Table::new(&[&["node"][..], &MemberReport::COLUMNS].concat(), 1);
            for (depth, node) in nodes.iter().take(SHOWN[0]) {
                table.row(
                    [format!("{}{}", "  ".repeat(*depth), node.name)]
                        .into_iter()
                        .chain(node.cells()),
                );
            }
            write!(f, "\n{table}")?;
            if nodes.len() > SHOWN[0] {
                writeln!(f, "  and {} more nodes", nodes.len() - SHOWN[0])?;
            }
        }
        if self.subscribers.len() > SHOWN[1] {
            let table = Self::table(&self.worst_served(SHOWN[1]));
            write!(
                f,
                "\n  the worst served of {} subscribers that had traffic:\n{table}",
                self.subscribers.len()
            )?;
        } else if !self.subscribers.is_empty() {
            write!(f, "\n{}", Self::table(&self.select(Order::Name, "")))?;
        }
        match self.without_policy {
            0 => Ok(()),
            count => writeln!(
                f,
                "  {count} packets were given a plain queue, since no scheduler was free"
            ),
        }
    }
}

impl PortReport {
    pub fn add_tree(&mut self, census: Option<&Census>, duration_ns: u64) {
        self.tree = census.map(|census| TreeReport::new(census, duration_ns));
    }
}
