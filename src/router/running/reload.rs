//! Reloading the configuration under traffic. All that can fail is done before anything is changed.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use laneway_config::{Config, Port, QueueParts};
use laneway_qos::settings::Place;
use laneway_qos::tree::Roster;
use laneway_qos::{Link, Revision};

use super::{Router, refuse_preemption};
use crate::datapath::{Counts, Request};
use crate::linux::Follower;
use crate::route::{Ingress, Interface, Prefix, RouteSet, TableFull, Target, Topology};
use crate::router::route_feed::{RouteFeed, publish};
use crate::router::{Error, Result};

/// About a millisecond's work.
const ROUTES_A_TURN: usize = 1000;
const UNDO_PATIENCE: Duration = Duration::from_secs(20);

impl Router {
    /// Adds to `last` the final counts from before it, by the old classes.
    /// Returns, for each old class, the new one of the same name.
    pub fn reload(&mut self, config: Config, last: &mut Counts) -> Result<Vec<Option<usize>>> {
        self.take_on(config, last, false)
    }

    /// Starts every port's schedulers, AQMs and meters afresh under `config`, whose classes must be the same.
    pub fn renew(&mut self, config: Config) -> Result<()> {
        self.take_on(config, &mut self.zero_counts(), true).map(drop)
    }

    fn take_on(
        &mut self,
        mut config: Config,
        last: &mut Counts,
        afresh: bool,
    ) -> Result<Vec<Option<usize>>> {
        refuse_preemption(&config)?;
        if let Some((place, what)) =
            needs_restart(&self.config, &config, self.traffic_plan.is_some())
        {
            return Err(place
                .error(format!(
                    "{what} cannot change while the router runs; restart it, or undo the change"
                ))
                .into());
        }

        // The old rules go on choosing for a moment after the outputs have changed.
        config.rules_choose_classes |= self.config.rules_choose_classes;
        // The pools cannot grow, so a tree keeps its buffers unless it is told otherwise.
        for (port, roster) in config.ports.iter_mut().zip(&self.edge.rosters) {
            if let Some((subscribers, roster)) = port.subscribers.as_mut().zip(roster.as_ref()) {
                if subscribers.buffers.is_none() && subscribers.members.len() > roster.buffers {
                    log::warn!(
                        "port {}: it has more subscribers than its {} buffers; restart the router, or raise `subscribers.buffers`",
                        port.name,
                        roster.buffers
                    );
                }
                subscribers.buffers.get_or_insert(roster.buffers);
            }
        }
        let (mut shapings, mut queues, mut waiting) = (Vec::new(), Vec::new(), 0);
        for (index, (started, port)) in self.ports.iter().zip(&config.ports).enumerate() {
            let (link, pacing) = started.speed.shaping(port, started.is_up())?;
            waiting += config.capacity(port, &link)?;
            let earlier = self.edge.rosters[index].clone();
            queues.push(config.queue_parts(index, (&link, pacing), earlier, Roster::MOST)?);
            shapings.push((link, pacing));
        }
        if waiting > self.queue_room {
            return Err(Place::default()
                .error(format!(
                    "the queues would hold {waiting} packets, and the pools were made for {}; \
                     restart the router, with more `dpdk.spare_buffers` to allow for next time",
                    self.queue_room
                ))
                .into());
        }

        let mut topology = config.topology.clone();
        self.traffic_plan.iter().for_each(|traffic_plan| traffic_plan.add_sinks(&mut topology));
        if self.is_ending() {
            return Err(stopping());
        }
        self.take_on_topology(
            &config,
            &topology,
            &Vec::from_iter(shapings.iter().map(|(link, _)| *link)),
        )?;

        // Homes begin to hash flows before any output reads them, and stop once none does.
        let needs_flows =
            Vec::from_iter(config.ports.iter().map(|port| config.needs_flows(port)).enumerate());
        for &(port, needed) in &needs_flows {
            self.ports[port].shared.needs_flows.fetch_or(needed, Ordering::Relaxed);
        }
        // A port's first tree would take every packet for `default`'s, until the homes can tell.
        let mut meanwhile = None;
        for (port, QueueParts { roster: new, .. }) in queues.iter().enumerate() {
            if self.edge.rosters[port].is_none() && new.is_some() {
                self.edge.rosters[port] = new.clone();
                // The other ports still have their old subscribers.
                meanwhile.get_or_insert_with(|| self.config.clone()).ports[port].subscribers =
                    config.ports[port].subscribers.clone();
            }
        }
        if let Some(meanwhile) = meanwhile {
            self.send_annotators(&meanwhile, self.config.rules.clone());
        }
        let renumbered = self.config.classes.places_in(&config.classes);
        // A subscriber is in its tree before any lcore gives it a packet.
        self.revise_queues(queues, &renumbered, afresh, last)?;
        self.send_annotators(&config, config.rules.clone());
        for (port, needed) in needs_flows {
            self.ports[port].shared.needs_flows.store(needed, Ordering::Relaxed);
        }
        self.ports
            .iter_mut()
            .zip(shapings)
            .for_each(|(port, shaping)| (port.link, port.pacing) = shaping);
        for ((started, new), old) in self.ports.iter().zip(&config.ports).zip(&self.config.ports) {
            if new.rate != old.rate {
                started.speed.warn_if_outrun(new);
            }
        }
        (self.config, self.topology) = (config, topology);
        Ok(renumbered)
    }

    /// Gives each port its new `queues`, in steps between which the lcores forward.
    fn revise_queues(
        &mut self,
        queues: Vec<QueueParts>,
        renumbered: &[Option<usize>],
        afresh: bool,
        last: &mut Counts,
    ) -> Result<()> {
        let mut revisions = Vec::new();
        for (port, QueueParts { blueprint, roster, tree, edits }) in queues.into_iter().enumerate()
        {
            roster.iter().for_each(Roster::populate);
            self.edit_tree(port, edits);
            self.edge.rosters[port] = roster;
            let footprint = &mut self.edge.footprints[port];
            revisions.push((port, Revision::new(blueprint, tree, footprint, renumbered, afresh)));
        }
        for (port, mut revision) in revisions {
            let worker = self.workers.iter_mut().find(|worker| worker.scheduled.contains(&port));
            let worker = worker.ok_or_else(stopping)?;
            while !revision.is_finished() {
                match worker.ask(Request::Revise(port, revision)) {
                    Some(Request::Revise(_, further)) => revision = further,
                    _ => return Err(stopping()),
                }
            }
            let totals = last.ports[port].classes.iter_mut();
            totals.zip(&revision.into_last_counts()).for_each(|(total, more)| total.add(more));
        }
        Ok(())
    }

    /// Gives the slow path, and Linux, the interfaces and routes of `config`. `links` are the ports'.
    fn take_on_topology(
        &mut self,
        config: &Config,
        topology: &Arc<Topology>,
        links: &[Link],
    ) -> Result<()> {
        // Held throughout, so that Linux's routes stand still while the two kinds are merged.
        let feed = self.linux.as_ref().map(|linux| linux.feed.clone());
        let follower = feed.as_ref().map(RouteFeed::lock);
        let taps = follower.as_ref().map(|follower| follower.prepare(topology)).transpose()?;
        if *topology != self.topology {
            self.change_topology(topology, follower.as_deref())?;
        }
        let rates = Vec::from_iter(links.iter().map(|link| link.rate));
        self.slow_path.lock().stack.configure(
            topology,
            config.neighbour_timeout,
            &rates,
            self.now(),
        );
        if let Some(((mut follower, taps), settings)) =
            follower.zip(taps).zip(config.linux.as_ref())
        {
            self.slow_path
                .lock()
                .linux
                .iter_mut()
                .for_each(|linux| linux.configure(settings, links));
            follower.configure(settings, topology, taps);
            publish(&mut follower, &self.slow_path);
        }
        Ok(())
    }

    /// Changes the routes that differ, and no others, while the lcores forward. If the table fills
    /// up, those that were changed are changed back.
    fn change_topology(&mut self, topology: &Topology, linux: Option<&Follower>) -> Result<()> {
        // Old and new VLANs both receive meanwhile, or a new gateway's answer would be dropped.
        self.receive_on(&[&self.topology.interfaces[..], &topology.interfaces].concat())?;
        self.slow_path.lock().stack.add_links(topology);
        let (old, new) = (RouteSet::new(&self.topology), RouteSet::new(topology));
        let Err(full) = self.change_routes(&uncovering(new.changes_from(&old), linux)) else {
            return self.receive_on(&topology.interfaces);
        };
        let undone = self.undo_routes(uncovering(old.changes_from(&new), linux));
        let rates = Vec::from_iter(self.ports.iter().map(|port| port.link.rate));
        let timeout = self.config.neighbour_timeout;
        self.slow_path.lock().stack.configure(&self.topology, timeout, &rates, self.now());
        self.receive_on(&self.topology.interfaces.clone())?;
        Err(match undone {
            true => full.into(),
            false => Error::Host(format!(
                "{full}. Some old routes could not be put back, so restart the router"
            )),
        })
    }

    /// Returns whether every change was made.
    fn undo_routes(&self, mut changes: Vec<(Prefix, Option<Target>)>) -> bool {
        // Removals go first, and the room that they make comes only once the lcores have moved on.
        changes.sort_by_key(|(_, target)| target.is_some());
        let deadline = Instant::now() + UNDO_PATIENCE;
        for change in changes.chunks(1) {
            while self.change_routes(change).is_err() {
                if Instant::now() > deadline {
                    return false;
                }
                std::thread::sleep(Duration::from_millis(5));
            }
        }
        true
    }

    /// Has every device and lcore take in the frames of these `interfaces`, and of no others.
    fn receive_on(&mut self, interfaces: &[Interface]) -> Result<()> {
        for (index, started) in self.ports.iter_mut().enumerate() {
            // A device that awaits a reset is told once it has had it.
            if !started.handle.wants_reset() {
                started.receive_on(interfaces, index, &self.config);
            }
        }
        let ingress = Ingress::of_ports(interfaces, &self.macs());
        for worker in &mut self.workers {
            worker.ask(Request::Ingress(ingress.clone())).ok_or_else(stopping)?;
        }
        Ok(())
    }

    /// Adds, changes or removes routes, in order. The slow path gets its turns meanwhile.
    pub fn change_routes(
        &self,
        changes: &[(Prefix, Option<Target>)],
    ) -> std::result::Result<(), TableFull> {
        for some in changes.chunks(ROUTES_A_TURN) {
            let stack = &mut self.slow_path.lock().stack;
            some.iter().try_for_each(|&(to, target)| stack.set_route(to, target))?;
        }
        Ok(())
    }
}

/// Where a change removes a route, Linux's for the same prefix takes its place.
fn uncovering<'a>(
    mut changes: Vec<(Prefix, Option<Target<'a>>)>,
    linux: Option<&'a Follower>,
) -> Vec<(Prefix, Option<Target<'a>>)> {
    for (to, target) in &mut changes {
        *target = target.or_else(|| Some(linux?.route(*to)?.0));
    }
    changes
}

fn stopping() -> Error {
    Error::Host("the router is stopping".to_owned())
}

/// The first difference that only a restart can bring about.
fn needs_restart(old: &Config, new: &Config, generating: bool) -> Option<(Place, String)> {
    let section =
        |path: &str, what: &str| Some((Place { line: 0, path: path.to_owned() }, what.to_owned()));
    let dpdk = |config: &Config| {
        let dpdk = config.dpdk.clone();
        (
            dpdk.lcores,
            dpdk.hugepages,
            dpdk.memory.map(|given| given.0),
            dpdk.eal,
            dpdk.idle_sleep,
            dpdk.spare_buffers,
        )
    };
    let linux = |config: &Config| config.linux.clone().map(|linux| (linux.namespace, linux.table));
    if dpdk(old) != dpdk(new) {
        return section("dpdk", "this section");
    } else if old.control != new.control {
        return section("control", "this section");
    } else if linux(old) != linux(new) {
        return section("linux", "its presence, `namespace` and `table`");
    } else if old.ports.len() != new.ports.len() {
        return section("ports", "the number of ports");
    } else if generating && old.traffic != new.traffic {
        return section("traffic", "the generator's traffic");
    }
    let differing = |(old, new): (&Port, &Port)| {
        let physical = new.pci_address().is_some();
        let keys = [
            ("`name`", old.name != new.name),
            ("`device`", old.device != new.device),
            ("`mac`", old.mac != new.mac),
            ("`mtu`", old.mtu != new.mtu),
            ("the number of tags in `vlans`", physical && old.tag_bytes != new.tag_bytes),
            ("`flow_control`", old.flow_control != new.flow_control),
            ("`rx_lcores`", old.rx_lcores != new.rx_lcores),
            ("`tx_lcore`", old.tx_lcore != new.tx_lcore),
            ("`tx_queues`", old.tx_queues != new.tx_queues),
            ("`rx_descriptors`", old.rx_descriptors != new.rx_descriptors),
            ("`tx_descriptors`", old.tx_descriptors != new.tx_descriptors),
        ];
        keys.iter()
            .find(|(_, differs)| *differs)
            .map(|(key, _)| (new.place.clone(), (*key).to_owned()))
    };
    old.ports.iter().zip(&new.ports).find_map(differing)
}
