//! What Linux's paths mean to the router. A million routes share a few, so each is kept and resolved
//! once.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::message::abi::LOOPBACK_IFINDEX;
use super::message::{Hop, Path};
use crate::route::{Discard, LinkId, MAX_EQUAL_HOPS, NextHop, Target, shares_by_weight};

/// A path's number in [`Paths`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PathId(u32);

/// The taps that are up, by their indexes. Each has its link, and whether that has a carrier.
pub type UpTaps = HashMap<u32, (LinkId, bool)>;

/// An owned [`Target`].
#[derive(Clone, Debug, PartialEq, Eq)]
enum Resolved {
    Via(Arc<[NextHop]>),
    Discard(Discard),
    Local,
    Broadcast,
}

struct Slot {
    path: Path,
    routes: usize,
    /// `None` if it leads by none of the router's links that work.
    resolved: Option<Resolved>,
}

/// The paths that Linux's routes have, with the taps and nexthop objects that they depend on.
#[derive(Default)]
pub struct Paths {
    ids: HashMap<Path, PathId>,
    slots: Vec<Slot>,
    free: Vec<PathId>,
    taps: UpTaps,
    objects: HashMap<u32, Path>,
    is_stale: bool,
}

impl Paths {
    /// The number of `path`, which stays its own until it is [released](Self::release).
    pub fn acquire(&mut self, path: Path) -> PathId {
        let id = self.ids.get(&path).copied().unwrap_or_else(|| {
            let slot = Slot { resolved: self.resolve(&path), path: path.clone(), routes: 0 };
            let id = self.free.pop().unwrap_or(PathId(self.slots.len() as u32));
            match self.slots.get_mut(id.0 as usize) {
                Some(old) => *old = slot,
                None => self.slots.push(slot),
            }
            self.ids.insert(path, id);
            id
        });
        self.slots[id.0 as usize].routes += 1;
        id
    }

    pub fn release(&mut self, id: PathId) {
        let slot = &mut self.slots[id.0 as usize];
        slot.routes -= 1;
        if slot.routes == 0 {
            self.ids.remove(&slot.path);
            self.free.push(id);
        }
    }

    pub fn get(&self, id: PathId) -> &Path {
        &self.slots[id.0 as usize].path
    }

    pub fn target(&self, id: PathId) -> Option<Target<'_>> {
        Some(match self.slots[id.0 as usize].resolved.as_ref()? {
            Resolved::Via(next) => Target::Via(next),
            Resolved::Discard(discard) => Target::Discard(*discard),
            Resolved::Local => Target::Local,
            Resolved::Broadcast => Target::Broadcast,
        })
    }

    pub fn is_object_used(&self, id: u32) -> bool {
        let has_it = |(&group, path): (&u32, &Path)| {
            matches!(path, Path::Group(members) if members.iter().any(|member| member.0 == id))
                && self.ids.contains_key(&Path::Object(group))
        };
        self.ids.contains_key(&Path::Object(id)) || self.objects.iter().any(has_it)
    }

    pub fn set_object(&mut self, id: u32, path: Option<Path>) {
        match path {
            Some(path) => self.objects.insert(id, path),
            None => self.objects.remove(&id),
        };
        self.is_stale = true;
    }

    /// With no `objects`, it keeps those that it has.
    pub fn set_all(&mut self, taps: UpTaps, objects: Option<HashMap<u32, Path>>) {
        objects.into_iter().for_each(|objects| self.objects = objects);
        (self.taps, self.is_stale) = (taps, true);
    }

    /// Resolves the paths afresh if a tap or an object has changed, and returns those that differ.
    pub fn refresh(&mut self) -> HashSet<PathId> {
        let mut changed = HashSet::default();
        if std::mem::take(&mut self.is_stale) {
            for (path, &id) in &self.ids {
                let resolved = self.resolve(path);
                if self.slots[id.0 as usize].resolved != resolved {
                    self.slots[id.0 as usize].resolved = resolved;
                    changed.insert(id);
                }
            }
        }
        changed
    }

    fn resolve(&self, path: &Path) -> Option<Resolved> {
        // The addresses of the host's other interfaces are not to be reached through the router.
        let is_own = |index: &u32| *index == LOOPBACK_IFINDEX || self.taps.contains_key(index);
        match path {
            Path::Hops(hops) => self.resolve_hops(hops.iter().copied()),
            Path::Object(id) => self.resolve(self.objects.get(id)?),
            Path::Group(members) => match members[..] {
                [(only, _)] if matches!(self.objects.get(&only), Some(Path::Discard(_))) => {
                    self.resolve(self.objects.get(&only)?)
                }
                _ => self.resolve_hops(members.iter().filter_map(|&(id, weight)| {
                    let Path::Hops(hops) = self.objects.get(&id)? else { return None };
                    Some(Hop { weight, ..*hops.first()? })
                })),
            },
            Path::Discard(discard) => Some(Resolved::Discard(*discard)),
            Path::Local(index) => is_own(index).then_some(Resolved::Local),
            Path::Broadcast(index) => is_own(index).then_some(Resolved::Broadcast),
            Path::Elsewhere => None,
        }
    }

    fn resolve_hops(&self, hops: impl Iterator<Item = Hop>) -> Option<Resolved> {
        let usable = |hop: Hop| {
            let &(link, has_carrier) = self.taps.get(&hop.index)?;
            (has_carrier && !hop.encapsulates)
                .then_some((NextHop { link, via: hop.via }, hop.weight))
        };
        let mut hops = Vec::from_iter(hops.filter_map(usable));
        hops.sort_unstable();
        hops.truncate(MAX_EQUAL_HOPS);
        (!hops.is_empty()).then(|| Resolved::Via(shares_by_weight(&hops)))
    }
}
