//! A tree of subscribers as the configuration describes it.

use std::sync::Arc;

use foldhash::HashSet;
use ipnet::IpNet;

use crate::aqm::AqmPolicy;
use crate::settings::{Place, Result};
use crate::units::BitRate;
use crate::{Framing, Link, Policy};

/// The most nodes between a subscriber and the port.
pub const MAX_DEPTH: usize = 16;
/// Nodes and subscribers together.
pub const MAX_MEMBERS: usize = 250_000;

/// What a node or a subscriber may have of its parent's rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share {
    pub min: Option<BitRate>,
    pub max: Option<BitRate>,
    pub weight: u32,
}

impl Share {
    pub const UNLIMITED: Self = Self { min: None, max: None, weight: 1 };
    pub const SLOWEST: BitRate = BitRate::new(1000).unwrap();
    pub const HEAVIEST: u32 = MAX_MEMBERS as u32;
}

/// How one subscriber's packets are queued and counted. `None` stands for the port's own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Profile {
    /// An index into the configuration's policies.
    pub policy: Option<usize>,
    pub framing: Option<Framing>,
}

/// A node of the tree, or a subscriber.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    /// More words to know it by, such as a circuit's name.
    pub label: Option<String>,
    /// The index of an earlier member; `None` for the port.
    pub parent: Option<usize>,
    pub share: Share,
    /// `None` for a node.
    pub profile: Option<Profile>,
    pub addresses: Vec<IpNet>,
    pub vlans: Option<[u16; 2]>,
}

impl Member {
    /// The subscriber that takes all that no other does.
    pub const DEFAULT_NAME: &str = "default";

    pub fn is_default(&self) -> bool {
        self.profile.is_some() && self.name == Self::DEFAULT_NAME
    }
}

/// All that a port's tree is built from.
pub struct TreeSpec {
    pub place: Place,
    pub members: Arc<[Member]>,
    /// The configuration's, and last the port's own.
    pub policies: Vec<(Policy, AqmPolicy)>,
    pub link: Link,
    pub classes: usize,
    /// The most packets that may wait, for all subscribers together.
    pub buffers: usize,
}

impl TreeSpec {
    /// The index of a subscriber's policy, and the link that this is fitted to; `None` for a node.
    pub(super) fn fitting(&self, member: &Member) -> Option<(usize, Link)> {
        let profile = member.profile?;
        // To two digits, so that subscribers of nearly one rate share a plan.
        let exact = member.share.max.map_or(self.link.rate, |max| max.min(self.link.rate));
        let unit = 10u64.pow(exact.bits_per_second().ilog10().saturating_sub(1));
        let rate = BitRate::new(exact.bits_per_second().next_multiple_of(unit)).unwrap_or(exact);
        let link =
            Link { rate, framing: profile.framing.unwrap_or(self.link.framing), ..self.link };
        Some((profile.policy.unwrap_or(self.policies.len() - 1), link))
    }

    /// Fails if some subscriber's policy does not fit its rate, or cannot run in a tree.
    pub fn check(&self) -> Result<()> {
        let mut checked = HashSet::default();
        for member in self.members.iter() {
            let is_new =
                |&(index, link): &(usize, Link)| checked.insert((index, link.rate, link.framing));
            let Some((index, link)) = self.fitting(member).filter(is_new) else { continue };
            let ((policy, aqm), name) = (&self.policies[index], &member.name);
            if policy.is_preemptive() || policy.classifies_by_flow() {
                return Err(self.place.error(format!(
                    "the policy of `{name}` has `preemptive` or `flows`, which only a whole port can; remove that"
                )));
            }
            policy.capacity(&link).and_then(|_| aqm.check(policy, &link)).map_err(|error| {
                error.place.error(format!(
                    "for the subscriber `{name}` at {}, {}",
                    link.rate, error.problem
                ))
            })?;
        }
        Ok(())
    }
}
