//! TCP senders for the simulator. Each always has data, and sends what its window allows.
//!
//! Every packet is acknowledged, and acknowledgements are neither queued nor lost. A loss is seen
//! when a later packet is acknowledged, as with SACK, or else by a timeout.

#[cfg(test)]
mod tests;
mod window;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use laneway_config::Config;
use laneway_packet::{ethernet, ipv4, ipv6};
use laneway_qos::DelayStats;
use laneway_qos::random::Random;
use laneway_qos::settings;
use laneway_qos::units::Nanos;

use crate::traffic::{Arrival, Entry, Tcp};
use window::CongestionWindow;

/// With the timestamps option, as Linux sends it.
const TCP_HEADER: usize = 32;
/// The connections start at random within this many round trips.
const STAGGER: f64 = 5.0;
/// What a timeout adds to the round trip, as in Linux.
const TIMEOUT_MARGIN: Nanos = Nanos::from_millis(200);
const MOST_BACKOFFS: u32 = 8;
/// The most packets that one event releases. A real sender paces a window that has opened suddenly.
const MOST_AT_ONCE: u32 = 10;

/// What the connections of one TCP entry achieved after the warm-up.
#[derive(Clone, Debug)]
pub struct TcpOutcome {
    /// Its index in the configuration's `traffic`.
    pub entry: usize,
    /// The data that was acknowledged, without headers, and the time in which it was.
    pub acked_bytes: u64,
    pub duration: Nanos,
    pub rtt: DelayStats,
    pub lost: u64,
    pub marked: u64,
    pub timeouts: u64,
}

impl TcpOutcome {
    pub fn add(&mut self, other: &Self) {
        self.acked_bytes += other.acked_bytes;
        self.duration = self.duration + other.duration;
        self.rtt.add(&other.rtt);
        self.lost += other.lost;
        self.marked += other.marked;
        self.timeouts += other.timeouts;
    }

    pub fn goodput_bps(&self) -> f64 {
        8e9 * self.acked_bytes as f64 / self.duration.0.max(1) as f64
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Start,
    Ack { sent: Nanos, is_marked: bool },
    Timeout,
}

/// What the connections of one entry share.
struct Group {
    /// Any of their packets, but for its time and flow.
    packet: Arrival,
    payload: u64,
    rtt: Nanos,
    /// Each acknowledgement is up to this many nanoseconds late, at random. Without that, flows
    /// lock into phases in which one takes every loss.
    jitter: f64,
    outcome: TcpOutcome,
}

struct Connection {
    group: usize,
    window: CongestionWindow,
    /// The packets that it has sent and heard nothing of, with those in `unnoticed`.
    in_flight: u32,
    /// When each packet was sent that has been dropped, of which it does not know yet.
    unnoticed: BinaryHeap<Reverse<Nanos>>,
    smoothed_rtt: Nanos,
    last_sent: Nanos,
    last_ack: Nanos,
    backoffs: u32,
}

/// All the TCP connections of a simulation.
pub struct TcpSenders {
    groups: Vec<Group>,
    connections: Vec<Connection>,
    /// By time, and then by connection.
    events: BinaryHeap<Reverse<(Nanos, u32, Event)>>,
    /// The packets that the last event released.
    pub outbox: VecDeque<Arrival>,
    warmup: Nanos,
    random: Random,
}

impl TcpSenders {
    /// `None` if the traffic has no TCP.
    pub fn new(config: &Config, target: usize, warmup: Nanos) -> settings::Result<Option<Self>> {
        let entries = config.traffic.iter().enumerate();
        let entries = Vec::from_iter(entries.filter_map(|(n, entry)| Some((n, entry, entry.tcp?))));
        let is_alone = entries.iter().map(|(_, entry, _)| entry.sources).sum::<u32>() == 1;
        let mut senders = Self {
            groups: Vec::new(),
            connections: Vec::new(),
            events: BinaryHeap::new(),
            outbox: VecDeque::new(),
            warmup,
            random: Random::new(config.seed.for_traffic().part(config.traffic.len())),
        };
        for (index, entry, tcp) in entries {
            for _ in 0..entry.sources {
                let start = Nanos((senders.random.unit() * STAGGER * tcp.rtt.0 as f64) as u64);
                senders.schedule(start, senders.connections.len(), Event::Start);
                senders.connections.push(Connection {
                    group: senders.groups.len(),
                    window: CongestionWindow::new(tcp.congestion, is_alone),
                    in_flight: 0,
                    unnoticed: BinaryHeap::new(),
                    smoothed_rtt: tcp.rtt,
                    last_sent: Nanos::ZERO,
                    last_ack: Nanos::ZERO,
                    backoffs: 0,
                });
            }
            senders.groups.push(Group::new(config, target, (index, entry, tcp))?);
        }
        Ok((!senders.groups.is_empty()).then_some(senders))
    }

    /// The connection that a packet of `flow` belongs to. Their flows count down from the top, clear
    /// of those of the other traffic.
    #[inline(always)]
    pub fn connection_of(&self, flow: u32) -> Option<usize> {
        Some(!flow as usize).filter(|&index| index < self.connections.len())
    }

    /// The time of the next event.
    pub fn due(&self) -> Nanos {
        self.events.peek().map_or(Nanos::MAX, |Reverse((time, ..))| *time)
    }

    /// A packet `sent` at that time has reached the far end of its last link `now`.
    pub fn delivered(&mut self, index: usize, sent: Nanos, now: Nanos, is_marked: bool) {
        let connection = &mut self.connections[index];
        let group = &self.groups[connection.group];
        let time = now + group.rtt + Nanos((self.random.unit() * group.jitter) as u64);
        connection.last_ack = connection.last_ack.max(time);
        let time = connection.last_ack;
        self.schedule(time, index, Event::Ack { sent, is_marked });
    }

    /// A packet `sent` at that time has been dropped `now`.
    pub fn dropped(&mut self, index: usize, sent: Nanos, now: Nanos) {
        let connection = &mut self.connections[index];
        connection.unnoticed.push(Reverse(sent));
        self.groups[connection.group].outcome.lost += u64::from(sent >= self.warmup);
        self.time_out_if_silent(index, now);
    }

    /// Lets the next event happen. What it releases is put in `outbox`.
    pub fn step(&mut self) {
        let Some(Reverse((now, index, event))) = self.events.pop() else { return };
        let connection = &mut self.connections[index as usize];
        let (group, is_counted) = (&mut self.groups[connection.group], now >= self.warmup);
        match event {
            Event::Start => {}
            Event::Ack { sent, is_marked } => {
                connection.on_ack(sent, now, is_marked);
                if is_counted {
                    group.outcome.acked_bytes += group.payload;
                    group.outcome.marked += u64::from(is_marked);
                    group.outcome.rtt.record(now.since(sent));
                }
            }
            Event::Timeout => {
                connection.on_timeout(now);
                group.outcome.timeouts += u64::from(is_counted);
            }
        }
        let room = connection.window.packets().saturating_sub(connection.in_flight);
        for _ in 0..room.min(MOST_AT_ONCE) {
            self.outbox.push_back(Arrival { time: now, flow: !index, ..group.packet });
            (connection.in_flight, connection.last_sent) = (connection.in_flight + 1, now);
        }
        self.time_out_if_silent(index as usize, now);
    }

    /// What each entry achieved up to `end`, after which no event was let happen.
    pub fn finish(self, end: Nanos) -> Vec<TcpOutcome> {
        let duration = end.since(self.warmup);
        self.groups.into_iter().map(|group| TcpOutcome { duration, ..group.outcome }).collect()
    }

    /// A sender whose every packet is lost will hear nothing more, so only its timer can wake it.
    fn time_out_if_silent(&mut self, index: usize, now: Nanos) {
        let own = &self.connections[index];
        if own.unnoticed.len() == own.in_flight as usize {
            let wait = Nanos((own.smoothed_rtt + TIMEOUT_MARGIN).0 << own.backoffs);
            self.schedule((own.last_sent + wait).max(now), index, Event::Timeout);
        }
    }

    fn schedule(&mut self, time: Nanos, connection: usize, event: Event) {
        self.events.push(Reverse((time, connection as u32, event)));
    }
}

impl Group {
    fn new(
        config: &Config,
        target: usize,
        (index, entry, tcp): (usize, &Entry, Tcp),
    ) -> settings::Result<Self> {
        let link = config.ports[entry.first_port(target)].require_link()?;
        let bytes = entry.size.extremes().0.min(link.max_frame);
        let ip_header = if entry.is_ipv6() { ipv6::HEADER } else { ipv4::HEADER };
        let (dscp, ecn) = (entry.dscp, entry.ecn);
        Ok(Self {
            packet: Arrival {
                time: Nanos::ZERO,
                bytes,
                dscp,
                ecn,
                entry: index as u32,
                flow: 0,
                matched: Arrival::UNMATCHED,
            },
            payload: bytes
                .saturating_sub((ethernet::HEADER + ip_header + TCP_HEADER) as u32)
                .into(),
            rtt: tcp.rtt,
            jitter: link.framing.wire_bytes(bytes) as f64 * 8e9
                / link.rate.bits_per_second() as f64,
            outcome: TcpOutcome {
                entry: index,
                acked_bytes: 0,
                duration: Nanos::ZERO,
                rtt: DelayStats::default(),
                lost: 0,
                marked: 0,
                timeouts: 0,
            },
        })
    }
}

impl Connection {
    fn on_ack(&mut self, sent: Nanos, now: Nanos, is_marked: bool) {
        // RFC 6298.
        self.smoothed_rtt = Nanos((7 * self.smoothed_rtt.0 + now.since(sent).0) / 8);
        (self.in_flight, self.backoffs) = (self.in_flight - 1, 0);
        while let Some(&Reverse(lost)) = self.unnoticed.peek().filter(|lost| lost.0 <= sent) {
            self.unnoticed.pop();
            self.in_flight -= 1;
            self.window.on_loss(lost, now);
        }
        self.window.on_ack(sent, now, self.smoothed_rtt, is_marked);
    }

    fn on_timeout(&mut self, now: Nanos) {
        self.unnoticed.clear();
        // RFC 5681, section 3.1: a further timeout leaves the threshold as it is.
        if self.backoffs == 0 {
            self.window.on_timeout(now);
        }
        (self.in_flight, self.backoffs) = (0, (self.backoffs + 1).min(MOST_BACKOFFS));
    }
}
