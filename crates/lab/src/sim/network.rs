//! The simulator's event loop, which moves packets from port to port.

use std::collections::BTreeMap;

use laneway_config::Config;
use laneway_packet::{DropCounts, DropReason};
use laneway_qos::settings;
use laneway_qos::units::Nanos;
use laneway_qos::{ClassStats, Classes, DelayStats, Dscp, Ecn, Packet, Scheduler};

use super::matching::SimRules;
use super::node::{Sent, SimPort};
use super::observer::{Observer, PacketTransit};
use super::tcp::TcpSenders;
use super::{Options, Outcome, PathOutcome, Stop, Token, Windows};
use crate::traffic::Arrival;

const PACKETS_BETWEEN_PROGRESS: u64 = 1 << 16;

struct Route {
    nodes: Vec<usize>,
    /// Kept only where there are several nodes.
    outcome: Option<PathOutcome>,
}

/// A simulation in progress: its ports, and the packets in and between them.
pub struct Network {
    options: Options,
    nodes: Vec<SimPort>,
    routes: Vec<Route>,
    /// For each traffic entry.
    route_of: Vec<u16>,
    deadlines: Vec<Option<Nanos>>,
    /// Between ports, by time of arrival and then in the order sent.
    in_flight: BTreeMap<(Nanos, u64), Packet<Token>>,
    hops: u64,
    /// Of the packets now in the network, and the places that are free again.
    transits: Vec<PacketTransit>,
    free: Vec<usize>,
    drops: DropCounts,
    last_bit: Nanos,
    is_warming_up: bool,
    tcp: Option<Box<TcpSenders>>,
    rules: Option<Box<SimRules>>,
    classes: Classes,
}

impl Network {
    /// With no traffic entries, all arrivals go to the target port.
    pub fn new(config: &Config, options: &Options) -> settings::Result<Self> {
        let alone = vec![options.target];
        let mut paths: Vec<&Vec<usize>> = Vec::new();
        let mut route_of = Vec::new();
        for entry in &config.traffic {
            let path = if entry.path.is_empty() { &alone } else { &entry.path };
            let index = paths.iter().position(|&known| known == path).unwrap_or_else(|| {
                paths.push(path);
                paths.len() - 1
            });
            route_of.push(
                index
                    .try_into()
                    .map_err(|_| entry.place.error("there are too many paths; use fewer"))?,
            );
        }
        if paths.is_empty() {
            paths.push(&alone);
            route_of.push(0);
        }

        let used: Vec<usize> =
            (0..config.ports.len()).filter(|p| paths.iter().any(|path| path.contains(p))).collect();
        let classes = config.classes.len();
        let route = |path: &Vec<usize>| Route {
            nodes: path.iter().map(|port| used.partition_point(|other| other < port)).collect(),
            outcome: (path.len() > 1).then(|| PathOutcome {
                ports: path.clone(),
                classes: vec![ClassStats::default(); classes],
                transits: vec![DelayStats::default(); classes],
                windows: options.window.map(|width| Windows::new(options.warmup, width, classes)),
            }),
        };
        Ok(Self {
            options: *options,
            nodes: used
                .iter()
                .map(|&port| SimPort::new(config, port, options))
                .collect::<settings::Result<_>>()?,
            routes: paths.into_iter().map(route).collect(),
            route_of,
            deadlines: config.classes.iter().map(|class| class.deadline).collect(),
            in_flight: BTreeMap::new(),
            hops: 0,
            transits: Vec::new(),
            free: Vec::new(),
            drops: DropCounts::default(),
            last_bit: Nanos::ZERO,
            is_warming_up: true,
            tcp: TcpSenders::new(config, options.target, options.warmup)?.map(Box::new),
            rules: SimRules::new(config, options.target).map(Box::new),
            classes: config.classes.clone(),
        })
    }

    /// Gives the target port a scheduler from outside the crate.
    pub fn set_scheduler(&mut self, scheduler: impl Scheduler<Token> + 'static) {
        if let Some(node) =
            self.nodes.iter_mut().find(|node| node.outcome.port == self.options.target)
        {
            node.output.set_scheduler(scheduler);
        }
    }

    /// Offers `arrivals`, and what the configuration's TCP entries send. `progress` is told each further share of the run that is done.
    pub fn run(
        mut self,
        mut arrivals: impl Iterator<Item = Arrival>,
        progress: &dyn Fn(f64),
        observer: &mut impl Observer,
    ) -> Outcome {
        let warmup = self.options.warmup;
        let (until, most) = match self.options.stop {
            Stop::After(time) => (warmup + time, u64::MAX),
            Stop::Packets(count) => (Nanos::MAX, count),
        };
        let (mut counted, mut done, mut last_offered) = (0, 0.0, Nanos::ZERO);
        let mut upcoming = if self.tcp.is_some() { arrivals.next() } else { None };
        for id in 0.. {
            let arrival = match self.tcp {
                None => arrivals.next(),
                Some(_) => self.next_with_tcp(&mut upcoming, &mut arrivals, until, observer),
            };
            let Some(arrival) = arrival else { break };
            if arrival.time >= until || counted == most || !observer.wants_more() {
                break;
            }
            last_offered = arrival.time;
            if arrival.time >= warmup {
                if counted == 0 {
                    self.end_warmup(observer);
                }
                counted += 1;
            }
            self.run_until(arrival.time, observer);
            let route = self.route_of[arrival.entry as usize];
            let slot = self.free.pop().unwrap_or_else(|| {
                self.transits.push(PacketTransit::default());
                self.transits.len() - 1
            });
            self.transits[slot] = PacketTransit {
                id,
                born: arrival.time,
                route,
                ecn: arrival.ecn,
                entry: (arrival.matched == Arrival::UNMATCHED).then_some(arrival.entry),
                ..PacketTransit::default()
            };
            let token = Token::new(arrival.flow, slot);
            let dscp = match self.rules {
                None => Some(arrival.dscp),
                Some(_) => self.apply_rules(&arrival, token, observer),
            };
            if let Some(dscp) = dscp {
                self.arrive(Packet::new(token, arrival.time, arrival.bytes, dscp), observer);
            }
            if id % PACKETS_BETWEEN_PROGRESS == 0 {
                let now =
                    (arrival.time.0 as f64 / until.0 as f64).max(counted as f64 / most as f64);
                progress(now - std::mem::replace(&mut done, now));
            }
        }
        if counted == 0 {
            self.end_warmup(observer);
        }
        let last_arrival = if until == Nanos::MAX { last_offered } else { until };
        self.run_until(last_arrival, observer);
        self.nodes.iter_mut().for_each(|node| node.end_rates(last_arrival.since(warmup)));
        self.run_until(Nanos::MAX, observer);
        progress(1.0 - done);

        let end = if until == Nanos::MAX { self.last_bit } else { self.last_bit.max(until) };
        Outcome {
            elapsed: end.since(warmup),
            drops: self.drops,
            rules: self.rules.map_or(Vec::new(), |rules| rules.counts),
            tcp: self.tcp.map_or(Vec::new(), |tcp| tcp.finish(last_arrival)),
            ports: self.nodes.into_iter().map(|node| node.finish(end)).collect(),
            paths: self.routes.into_iter().filter_map(|route| route.outcome).collect(),
        }
    }

    /// Returns the packet's DSCP, unless a rule drops it.
    #[inline(never)]
    fn apply_rules(
        &mut self,
        arrival: &Arrival,
        token: Token,
        observer: &mut impl Observer,
    ) -> Option<Dscp> {
        let is_counted = arrival.time >= self.options.warmup;
        let action = self.rules.as_mut()?.apply(arrival, is_counted);
        let transit = &mut self.transits[token.slot()];
        (transit.chosen, transit.class) = (action.class, self.classes.classify(arrival.dscp) as u8);
        if action.drops {
            self.drops.count(DropReason::Rule, is_counted.into());
            self.lose(token, DropReason::Rule, arrival.time, observer);
        }
        (!action.drops).then_some(action.set_dscp.unwrap_or(arrival.dscp))
    }

    /// The next packet before `until`, of the TCP senders or else `upcoming`, which is the next of
    /// `arrivals`. What TCP sends depends on the network, so that is run up to the packet's time.
    #[inline(never)]
    fn next_with_tcp(
        &mut self,
        upcoming: &mut Option<Arrival>,
        arrivals: &mut impl Iterator<Item = Arrival>,
        until: Nanos,
        observer: &mut impl Observer,
    ) -> Option<Arrival> {
        let planned = upcoming.map_or(Nanos::MAX, |arrival| arrival.time);
        loop {
            let tcp = self.tcp.as_mut()?;
            if let Some(packet) = tcp.outbox.pop_front() {
                return Some(packet);
            }
            let limit = planned.min(tcp.due()).min(until);
            if self.is_warming_up && limit >= self.options.warmup {
                if !self.step(self.options.warmup, observer) {
                    self.end_warmup(observer);
                }
                continue;
            } else if self.step(limit, observer) {
                continue;
            } else if limit == until {
                return None;
            } else if limit == planned {
                return std::mem::replace(upcoming, arrivals.next());
            }
            self.tcp.as_mut()?.step();
        }
    }

    #[cold]
    fn end_warmup(&mut self, observer: &mut impl Observer) {
        if std::mem::take(&mut self.is_warming_up) {
            let warmup = self.options.warmup;
            self.run_until(warmup, observer);
            self.nodes.iter_mut().for_each(|node| node.begin_counting(warmup));
        }
    }

    /// Everything before `limit`. At any one time, arrivals come before decisions.
    #[inline(always)]
    fn run_until(&mut self, limit: Nanos, observer: &mut impl Observer) {
        while self.step(limit, observer) {}
    }

    /// Lets the first event before `limit` happen, and returns whether there was one.
    #[inline(always)]
    fn step(&mut self, limit: Nanos, observer: &mut impl Observer) -> bool {
        let (mut due, mut node) = (limit, None);
        for (index, candidate) in self.nodes.iter().enumerate() {
            if candidate.due < due {
                (due, node) = (candidate.due, Some(index));
            }
        }
        if let Some(landing) = self
            .in_flight
            .first_entry()
            .filter(|first| first.key().0 <= due && first.key().0 < limit)
        {
            let packet = landing.remove();
            self.arrive(packet, observer);
            return true;
        }
        let Some(node) = node else { return false };
        let sent = self.nodes[node].serve(&mut self.drops);
        while let Some(dropped) = self.nodes[node].early_drops.pop() {
            self.lose(dropped.handle, DropReason::Aqm, due, observer);
        }
        if let Some(sent) = sent {
            self.pass_on(node, sent, observer);
        }
        true
    }

    #[inline(always)]
    fn arrive(&mut self, packet: Packet<Token>, observer: &mut impl Observer) {
        let (transit, now) = (&mut self.transits[packet.handle.slot()], packet.arrival);
        let node = self.routes[usize::from(transit.route)].nodes[usize::from(transit.hop)];
        let (class, dropped) = self.nodes[node].arrive(packet, transit, &mut self.drops);
        if transit.hop == 0 {
            transit.class = class as u8;
        }
        if let Some((token, reason)) = dropped {
            self.lose(token, reason, now, observer);
        }
    }

    fn lose(&mut self, token: Token, why: DropReason, now: Nanos, observer: &mut impl Observer) {
        if let Some(tcp) = &mut self.tcp
            && let Some(connection) = tcp.connection_of(token.flow())
        {
            tcp.dropped(connection, self.transits[token.slot()].born, now);
        }
        if let (transit, Some(path)) = self.settle(token, None, observer) {
            let stats = &mut path.classes[usize::from(transit.class)];
            (stats.offered, stats.dropped) = (stats.offered + 1, stats.dropped + 1);
            stats.aqm_dropped += u64::from(why == DropReason::Aqm);
        }
    }

    #[inline(always)]
    fn pass_on(&mut self, node: usize, sent: Sent, observer: &mut impl Observer) {
        let Sent { token, record, finish } = sent;
        self.last_bit = self.last_bit.max(finish);
        let (landing, transit) =
            (finish + self.nodes[node].propagation, &mut self.transits[token.slot()]);
        transit.waited = transit.waited + record.start.since(record.arrival);
        if record.meta.is_marked() {
            (transit.ecn, transit.is_marked) = (Ecn::Ce, true);
        }
        if usize::from(transit.hop) + 1 < self.routes[usize::from(transit.route)].nodes.len() {
            transit.hop += 1;
            self.hops += 1;
            let packet = Packet::new(token, landing, record.meta.bytes(), record.meta.dscp());
            self.in_flight.insert((landing, self.hops), packet);
            return;
        }
        if let Some(tcp) = &mut self.tcp
            && let Some(connection) = tcp.connection_of(token.flow())
        {
            tcp.delivered(connection, transit.born, landing, transit.is_marked);
        }
        let class = usize::from(transit.class);
        let deadline = self.deadlines[class].unwrap_or(Nanos::MAX);
        if let (transit, Some(path)) = self.settle(token, Some(record.start), observer) {
            let stats = &mut path.classes[class];
            stats.offered += 1;
            stats.marked += u64::from(transit.is_marked);
            stats.sent_bytes += u64::from(record.meta.bytes());
            // A deadline holds for each port, so a path's is their sum.
            let late = transit.waited.0 > deadline.0.saturating_mul(path.ports.len() as u64);
            stats.deadline_missed += u64::from(late);
            stats.delay.record(transit.waited);
            path.transits[class].record(landing.since(transit.born));
            if let Some(windows) = &mut path.windows {
                windows.sent(record.start, class, transit.waited, late);
            }
        }
    }

    /// Ends a packet's transit, and returns it with the path that counts it, if one does.
    #[inline(always)]
    fn settle(
        &mut self,
        token: Token,
        start: Option<Nanos>,
        observer: &mut impl Observer,
    ) -> (&PacketTransit, Option<&mut PathOutcome>) {
        self.free.push(token.slot());
        let transit = &self.transits[token.slot()];
        observer.settled(transit, start);
        let counted = transit.born >= self.options.warmup;
        (transit, self.routes[usize::from(transit.route)].outcome.as_mut().filter(|_| counted))
    }
}
