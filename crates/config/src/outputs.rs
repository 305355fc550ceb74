//! Turning a port's settings into its queues, and working out how many packets those can hold.

use laneway_qos::params::MAX_WAITING;
use laneway_qos::settings::Result;
use laneway_qos::tree::{Edit, Roster, Tree, TreeSpec};
use laneway_qos::units::Nanos;
use laneway_qos::{Blueprint, Link, Output, Pacing, Plans};

use super::{Config, Port};

impl Config {
    /// The most packets that can wait at `port`, if its policy fits `link`.
    pub fn capacity(&self, port: &Port, link: &Link) -> Result<usize> {
        if let Some(spec) = self.tree_spec(port, link) {
            return spec.check().map(|()| spec.buffers);
        }
        self.aqm(port).check(&self.policy(port), link)?;
        match (self.policy(port).capacity(link)?, port.policy) {
            (capacity, Some(index)) if capacity > MAX_WAITING as usize => {
                Err(self.policies[index].place.error(format!(
                    "{capacity} packets could wait; lower the limits to {MAX_WAITING} in all"
                )))
            }
            (capacity, _) => Ok(capacity),
        }
    }

    /// The packets that a router makes room for at `port`, since a reload may give it any policy of the
    /// file. One that does not fit is refused then.
    pub fn room_at_start(&self, port: &Port, link: &Link) -> usize {
        let others =
            self.policies.iter().filter(|_| port.policy.is_some() && port.subscribers.is_none());
        let rooms = others.flat_map(|named| named.policy.capacity(link));
        let rooms = rooms.filter(|&room| room <= MAX_WAITING as usize);
        rooms.fold(self.capacity(port, link).unwrap_or(0), usize::max)
    }

    /// Whether any policy at `port` tells flows apart.
    pub fn needs_flows(&self, port: &Port) -> bool {
        let members = port.subscribers.iter().flat_map(|own| own.members.iter());
        let used = members.filter_map(|member| member.profile?.policy).chain(port.policy);
        used.map(|index| &self.policies[index])
            .any(|own| own.policy.classifies_by_flow() || own.aqm.needs_flows())
    }

    /// `None` if `port` has no subscribers.
    pub fn tree_spec(&self, port: &Port, link: &Link) -> Option<TreeSpec> {
        let subscribers = port.subscribers.as_ref()?;
        let named = self.policies.iter().map(|named| (named.policy.clone(), named.aqm.clone()));
        Some(TreeSpec {
            place: subscribers.place.clone(),
            members: subscribers.members.clone(),
            policies: named.chain([(self.policy(port), self.aqm(port))]).collect(),
            link: *link,
            classes: self.classes.len(),
            buffers: subscribers.buffers_on(link.rate),
        })
    }

    /// The queues of the port of this index, for a run without reloads.
    pub fn output<H>(&self, port: usize, link: &Link, pacing: Pacing) -> Result<Output<H>> {
        Ok(self.output_with_roster(port, link, pacing)?.0)
    }

    /// The same, with the roster of its subscribers if it has any.
    pub fn output_with_roster<H>(
        &self,
        index: usize,
        link: &Link,
        pacing: Pacing,
    ) -> Result<(Output<H>, Option<Roster>)> {
        let members = self.ports[index].subscribers.as_ref().map_or(0, |own| own.members.len());
        let queues = self.queue_parts(index, (link, pacing), None, members)?;
        Ok((Output::new(queues.blueprint, queues.tree), queues.roster))
    }

    /// What the port of this index is to have. Its subscribers keep the places and counts that they
    /// have in `earlier`. Without that they get a new tree, which has room for so many `members`.
    pub fn queue_parts(
        &self,
        index: usize,
        (link, pacing): (&Link, Pacing),
        earlier: Option<Roster>,
        members: usize,
    ) -> Result<QueueParts> {
        let (port, seed) = (&self.ports[index], self.seed.for_output(index));
        let blueprint = |plans, flows, leaves| Blueprint {
            classes: self.classes.clone(),
            flows,
            rules_choose: self.rules_choose_classes,
            link: *link,
            pacing,
            seed,
            plans,
            leaves,
        };
        let Some(spec) = self.tree_spec(port, link) else {
            let (policy, aqm) = (self.policy(port), self.aqm(port));
            let plans = Plans::lone((&policy, &aqm), link, self.classes.len(), seed)?;
            let blueprint = blueprint(plans, policy.flow_classifier(link)?, 1);
            return Ok(QueueParts { blueprint, roster: None, tree: None, edits: Vec::new() });
        };
        let (mut roster, mut tree) = earlier.map(|roster| (roster, None)).unwrap_or_else(|| {
            let (roster, tree) = Roster::new(members);
            (roster, Some(tree))
        });
        let mut edits = roster.update(&spec, pacing.catch_up)?;
        tree.iter_mut().for_each(|tree| tree.apply(&mut std::mem::take(&mut edits), Nanos::ZERO));
        let blueprint = blueprint(roster.plans(&spec, seed)?, None, roster.room());
        Ok(QueueParts { blueprint, roster: Some(roster), tree, edits })
    }
}

/// The parts from which a port's queues are built or revised.
pub struct QueueParts {
    pub blueprint: Blueprint,
    /// If it has subscribers.
    pub roster: Option<Roster>,
    /// Their new tree, or else the edits to the one that they have.
    pub tree: Option<Tree>,
    pub edits: Vec<Edit>,
}
