//! Turning a port's settings into its queues, and working out how many packets those can hold.

use super::{Config, Port};
use crate::qos::schedulers::params::MAX_WAITING;
use crate::qos::tree::{Roster, TreeSpec};
use crate::qos::{Link, Output, Pacing, Policy};
use crate::settings::Result;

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
        let used = members.filter_map(|member| member.plan?.policy).chain(port.policy);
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
            memory: subscribers.memory,
        })
    }

    /// The queues of the port of this index.
    pub fn output<H: Send + 'static>(
        &self,
        port: usize,
        link: &Link,
        pacing: Pacing,
    ) -> Result<Output<H>> {
        Ok(self.output_with_roster(port, link, pacing, None)?.0)
    }

    /// The same, with the roster of its subscribers if it has any. They keep the places and counts
    /// that they have in `earlier`. Without that, there is room for no more of them.
    pub fn output_with_roster<H: Send + 'static>(
        &self,
        index: usize,
        link: &Link,
        pacing: Pacing,
        earlier: Option<Roster>,
    ) -> Result<(Output<H>, Option<Roster>)> {
        let (port, seed) = (&self.ports[index], self.seed.for_output(index));
        let output = |(policy, aqm)| {
            Output::new(
                &self.classes,
                (&policy, &aqm),
                link,
                pacing,
                seed,
                // Always for a tree, so that a change of the rules need not rebuild it.
                self.rules_choose_classes || port.subscribers.is_some(),
            )
        };
        let Some(spec) = self.tree_spec(port, link) else {
            return Ok((output((self.policy(port), self.aqm(port)))?, None));
        };
        let mut roster = earlier.unwrap_or_else(|| Roster::with_room_for(spec.members.len()));
        let mut output = output((Policy::default(), Default::default()))?;
        output.set_tree(roster.build(&spec, pacing, seed)?);
        Ok((output, Some(roster)))
    }
}
