//! Joining nodes and subscribers, from whichever file, into one sound tree.

use foldhash::HashMap;
use ipnet::IpNet;
use laneway_qos::settings::{Place, Result, SettingError, suggest};
use laneway_qos::tree::{MAX_DEPTH, MAX_MEMBERS, Member, Profile, Share};

/// A member whose parent is still a name.
pub struct Draft {
    pub member: Member,
    pub parent: Option<String>,
    pub place: Place,
    /// Whether `place` is in one of LibreQoS's files, with that file's name as its path.
    pub is_imported: bool,
    /// For each of its addresses.
    lines: Vec<u64>,
}

impl Draft {
    pub fn new(name: String, place: Place, share: Share, profile: Option<Profile>) -> Self {
        let member = Member {
            name,
            label: None,
            parent: None,
            share,
            profile,
            addresses: Vec::new(),
            vlans: None,
        };
        Self { member, parent: None, place, is_imported: false, lines: Vec::new() }
    }

    pub fn add_address(&mut self, net: IpNet, line: u64) {
        self.member.addresses.push(net);
        self.lines.push(line);
    }

    fn error_at(&self, line: u64, problem: String) -> SettingError {
        match self.is_imported {
            true => in_file(&self.place.path, line, problem),
            false => Place { line, ..self.place.clone() }.error(problem),
        }
    }

    fn error(&self, problem: String) -> SettingError {
        self.error_at(self.place.line, problem)
    }

    /// How another member's error points here.
    fn mention(&self, line: u64) -> String {
        let file = if self.is_imported { &self.place.path } else { "the configuration" };
        format!("on line {line} of {file}")
    }
}

/// An error on a line of another file than the configuration.
pub fn in_file(file: &str, line: u64, problem: impl Into<String>) -> SettingError {
    let path = if line > 0 { format!("{file}: line {line}") } else { file.to_owned() };
    Place { line: 0, path }.error(problem)
}

/// The members, with each parent before its children.
pub fn resolve(mut drafts: Vec<Draft>) -> Result<Vec<Member>> {
    if let Some(extra) = drafts.get(MAX_MEMBERS) {
        return Err(extra.error(format!(
            "a port may have {MAX_MEMBERS} nodes and subscribers; move some to another"
        )));
    }
    check_identities(&drafts)?;
    let parents = find_parents(&drafts)?;
    let depths = (0..drafts.len())
        .map(|index| depth(&drafts, &parents, index))
        .collect::<Result<Vec<_>>>()?;
    let mut order = Vec::from_iter(0..drafts.len());
    order.sort_by_key(|&index| (drafts[index].member.profile.is_some(), depths[index]));
    sum_up_imported(&mut drafts, &parents, &order);

    let mut places = vec![0; drafts.len()];
    order.iter().enumerate().for_each(|(place, &index)| places[index] = place);
    let with_parent = |(draft, parent): (Draft, Option<usize>)| {
        Some(Member { parent: parent.map(|parent| places[parent]), ..draft.member })
    };
    let mut members = Vec::from_iter(drafts.into_iter().zip(parents).map(with_parent));
    Ok(order.into_iter().filter_map(|index| members[index].take()).collect())
}

/// No two have one name, one address or one VLAN.
fn check_identities(drafts: &[Draft]) -> Result<()> {
    let (mut names, mut addresses, mut vlans) =
        (HashMap::default(), HashMap::default(), HashMap::default());
    for draft in drafts {
        let Member { name, profile, .. } = &draft.member;
        match names.insert((profile.is_some(), name), draft) {
            Some(first) if draft.member.is_default() => {
                return Err(first.error(format!(
                    "`{name}` is the subscriber of all that is not listed; rename this one"
                )));
            }
            Some(first) => {
                let first = first.mention(first.place.line);
                return Err(draft.error(format!("the name `{name}` is also {first}; rename one")));
            }
            None => {}
        }
        for (net, &line) in draft.member.addresses.iter().zip(&draft.lines) {
            let earlier = addresses.insert(net, (draft, line));
            if let Some((first, at)) = earlier.filter(|(first, _)| first.member.name != *name) {
                let (owner, at) = (&first.member.name, first.mention(at));
                return Err(draft.error_at(
                    line,
                    format!("{net} is also given to `{owner}`, {at}; remove it from one"),
                ));
            }
        }
        if let Some(first) = draft.member.vlans.and_then(|own| vlans.insert(own, draft)) {
            let (owner, at) = (&first.member.name, first.mention(first.place.line));
            return Err(
                draft.error(format!("this VLAN is also given to `{owner}`, {at}; change one"))
            );
        }
    }
    Ok(())
}

fn find_parents(drafts: &[Draft]) -> Result<Vec<Option<usize>>> {
    let nodes = || drafts.iter().enumerate().filter(|(_, draft)| draft.member.profile.is_none());
    let by_name: HashMap<_, _> =
        nodes().map(|(index, draft)| (&draft.member.name, index)).collect();
    let find = |draft: &Draft, name: &String| {
        by_name.get(name).copied().ok_or_else(|| {
            let cure = match by_name.is_empty() {
                true => "list it under `nodes`".to_owned(),
                false => suggest(name, nodes().map(|(_, node)| node.member.name.as_str())),
            };
            draft.error(format!(
                "there is no node `{name}` to be the parent of `{}`; {cure}",
                draft.member.name
            ))
        })
    };
    drafts
        .iter()
        .map(|draft| draft.parent.as_ref().map(|name| find(draft, name)).transpose())
        .collect()
}

/// The nodes above a member.
fn depth(drafts: &[Draft], parents: &[Option<usize>], index: usize) -> Result<usize> {
    let ancestors = || std::iter::successors(parents[index], |&above| parents[above]);
    let (draft, depth) = (&drafts[index], ancestors().take(MAX_DEPTH + 1).count());
    if depth + usize::from(draft.member.profile.is_none()) <= MAX_DEPTH {
        return Ok(depth);
    }
    // Whoever has not reached the port after so many steps is going round.
    let Some(on_loop) = ancestors().nth(drafts.len()) else {
        return Err(draft.error(format!(
            "`{}` is more than {MAX_DEPTH} nodes deep; flatten the tree",
            draft.member.name
        )));
    };
    let rest = std::iter::successors(parents[on_loop], |&above| parents[above])
        .take_while(|&node| node != on_loop);
    let names = [on_loop]
        .into_iter()
        .chain(rest)
        .chain([on_loop])
        .map(|node| format!("`{}`", drafts[node].member.name));
    Err(drafts[on_loop].error(format!(
        "the parents form a loop, {}; change one `parent`",
        Vec::from_iter(names).join(" under ")
    )))
}

/// LibreQoS's nodes have only a `max`. Each is given its subscribers' minimums and weights together,
/// or a site of a thousand would count for no more than one subscriber beside it.
fn sum_up_imported(drafts: &mut [Draft], parents: &[Option<usize>], order: &[usize]) {
    let mut sums = vec![(0u64, 0u32); drafts.len()];
    for &index in order.iter().rev() {
        let Draft { member: Member { share, profile, .. }, is_imported, .. } = &mut drafts[index];
        if *is_imported && profile.is_none() {
            let most = share.max.map_or(u64::MAX, |max| max.bits_per_second());
            share.min = laneway_qos::units::BitRate::new(sums[index].0.min(most));
            share.weight = sums[index].1.clamp(1, Share::HEAVIEST);
        }
        if let Some((min, weight)) = parents[index].map(|parent| &mut sums[parent]) {
            *min = min.saturating_add(share.min.map_or(0, |min| min.bits_per_second()));
            *weight = weight.saturating_add(share.weight);
        }
    }
}
