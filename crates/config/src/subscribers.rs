//! Reading a port's `subscribers`: the nodes of its tree, and who is under each.

mod devices;
mod draft;
mod libreqos;
mod mbps;
mod network;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;

use laneway_packet::classify::SubscriberKey;
use laneway_qos::params::packets;
use laneway_qos::settings::{Node, Place, Result, Table};
use laneway_qos::tree::{Member, Profile, Share};
use laneway_qos::units::{BitRate, Bytes};

use super::addresses::{prefix, read_vlan_ids};
use super::{NamedPolicy, find_policy, framing};
use draft::Draft;

const KEYS: &[&str] = &["by", "nodes", "list", "default", "libreqos", "buffers", "memory"];
const SHARE_KEYS: &[&str] = &["parent", "min", "max", "weight"];
const BY: [(&str, SubscriberKey); 3] = [
    ("destination", SubscriberKey::Destination),
    ("source", SubscriberKey::Source),
    ("vlan", SubscriberKey::Vlan),
];

/// A port's `subscribers`.
#[derive(Clone, Debug)]
pub struct Subscribers {
    pub place: Place,
    pub by: SubscriberKey,
    /// Parents come before their children, and one subscriber is the default.
    pub members: Arc<[Member]>,
    /// `None` to choose by the port's rate.
    pub buffers: Option<usize>,
    /// Those of LibreQoS that it was read from.
    pub files: Vec<PathBuf>,
}

impl Subscribers {
    pub(super) fn read(node: &Node, policies: &[NamedPolicy]) -> Result<Self> {
        let table = node.table(KEYS)?;
        // It limits nothing, but files that have it must load.
        table.parse::<Bytes>("memory")?;
        let files = table.read("libreqos", libreqos::Files::read)?;
        let is_upload = files.as_ref().is_some_and(|files| files.is_upload);
        let usual = if is_upload { SubscriberKey::Source } else { SubscriberKey::Destination };
        let by = table.read("by", |node| node.choice(&BY))?.unwrap_or(usual);
        if by == SubscriberKey::Vlan && files.is_some() {
            return Err(table
                .place_of("by")
                .error("LibreQoS's files have no VLANs; write `destination` or `source`"));
        }

        let mut drafts = Vec::new();
        for node in table.items("nodes") {
            let table = node.table(&[&["name"], SHARE_KEYS].concat())?;
            drafts.push(read_draft(&table, table.require("name", "north")?.parse()?, None)?);
        }
        let plan_keys = [SHARE_KEYS, &["policy"], framing::KEYS].concat();
        let identity = if by == SubscriberKey::Vlan { "vlan" } else { "addresses" };
        let listed_keys = [&["name", identity][..], &plan_keys].concat();
        for node in table.items("list") {
            let table = node.table(&listed_keys)?;
            let profile = read_profile(&table, policies)?;
            let mut draft =
                read_draft(&table, table.require("name", "c1001")?.parse()?, Some(profile))?;
            table.require(
                identity,
                if by == SubscriberKey::Vlan { "101" } else { "[100.64.0.7]" },
            )?;
            draft.member.vlans = table.read("vlan", read_vlan_ids)?;
            for node in table.items("addresses") {
                draft.add_address(prefix(node)?, node.place.line);
            }
            drafts.push(draft);
        }
        if let Some(files) = &files {
            files.load(&mut drafts)?;
        }
        let name = Member::DEFAULT_NAME.to_owned();
        drafts.push(match table.read("default", |node| node.table(&plan_keys))? {
            Some(table) => read_draft(&table, name, Some(read_profile(&table, policies)?))?,
            None => {
                Draft::new(name, node.place.clone(), Share::UNLIMITED, Some(Profile::default()))
            }
        });
        Ok(Self {
            place: node.place.clone(),
            by,
            members: draft::resolve(drafts)?.into(),
            buffers: table.read("buffers", packets)?.map(|count| count as usize),
            files: files.into_iter().flat_map(|files| files.paths()).collect(),
        })
    }

    /// The packets that may wait on a port of `rate`: by default a tenth of a second of full frames,
    /// or two for each subscriber if that is more.
    pub fn buffers_on(&self, rate: BitRate) -> usize {
        let by_rate = (rate.bits_per_second() / 10 / (8 * 1500)).clamp(8192, 1 << 17) as usize;
        self.buffers.unwrap_or(by_rate.max(2 * self.members.len()))
    }
}

fn read_draft(table: &Table, name: String, profile: Option<Profile>) -> Result<Draft> {
    let rate = |node: &Node| node.parse_in(Share::SLOWEST..=BitRate::FASTEST);
    let share = Share {
        min: table
            .read("min", |node| (node.text()? != "0").then(|| rate(node)).transpose())?
            .flatten(),
        max: table.read("max", rate)?,
        weight: table.read("weight", |node| node.parse_in(1..=Share::HEAVIEST))?.unwrap_or(1),
    };
    if let Some((min, max)) = share.min.zip(share.max).filter(|(min, max)| min > max) {
        return Err(table
            .place_of("min")
            .error(format!("{min} is above the `max` of {max}; lower it")));
    }
    let mut draft = Draft::new(name, table.place.clone(), share, profile);
    draft.parent = table.parse("parent")?;
    Ok(draft)
}

fn read_profile(table: &Table, policies: &[NamedPolicy]) -> Result<Profile> {
    let policy = table.read("policy", |node| find_policy(policies, node.text()?, &node.place))?;
    Ok(Profile { policy, framing: framing::read(table)? })
}
