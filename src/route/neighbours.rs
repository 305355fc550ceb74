//! The neighbour cache, for both IP versions. Its states are those of RFC 4861, section 7.3.

use std::net::IpAddr;

use foldhash::{HashMap, HashSet};
use laneway_packet::Mac;
use laneway_qos::units::Nanos;

use super::{LinkId, Neighbour};

/// Besides static entries and gateways.
const MAX_LEARNT: usize = 16_384;
/// A scan of a subnet ties up no more than this.
const MAX_RESOLVING: usize = 512;
const MAX_HELD: usize = 2048;
const MAX_HELD_FOR_ONE: usize = 128;
const RETRY: Nanos = Nanos::from_secs(1);
const TRIES: u8 = 3;
/// An unused entry lasts this many timeouts.
const STALE_TIMEOUTS: u64 = 20;

/// What identifies a neighbour: its link and its IP address.
pub(super) type Key = (LinkId, IpAddr);

/// How far a neighbour's MAC is known and trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NeighbourState {
    Static,
    /// A gateway that nothing has needed yet, or that did not answer.
    Unresolved,
    Resolving,
    Reachable,
    Stale,
    Probing,
}

/// The part that a neighbour plays in the routes, which decides how it is kept fresh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Host,
    /// Kept fresh whether used or not.
    Gateway,
    /// One of several gateways of a route. It is asked for even while it has no traffic, since its
    /// answers decide whether it gets any.
    EqualCost,
}

struct Entry<P> {
    mac: Option<Mac>,
    /// Whether anything was sent to it since it was last asked for.
    used: bool,
    standing: NeighbourState,
    role: Role,
    /// An equal-cost gateway that left its tries unanswered, and has not answered since.
    dead: bool,
    due: Nanos,
    tries: u8,
    held: Vec<P>,
}

/// Work that the neighbour cache leaves for the IP stack, since it does no I/O itself.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum NeighbourAction<P> {
    /// Ask for an address: of its last known holder, or of everyone.
    Solicit(Key, Option<Mac>),
    Send(Mac, P),
    /// Nobody answered for it.
    Abandon(P),
    /// Take its flows from an equal-cost gateway, or give them back.
    SetDead(Key, bool),
}

/// What an ARP or neighbour discovery message is allowed to change in the cache.
#[derive(Clone, Copy, Debug)]
pub(super) struct Confirmation {
    /// It answers a question of ours.
    pub solicited: bool,
    /// It may replace a known address.
    pub overrides: bool,
    /// It may start an entry.
    pub creates: bool,
}

/// The ARP and neighbour discovery cache. `P` is a packet that waits for its next hop's address.
pub struct Neighbours<P> {
    entries: HashMap<Key, Entry<P>>,
    timeout: Nanos,
    pinned: usize,
    resolving: usize,
    held: usize,
    /// The addresses that were learnt or forgotten, in order, for the lcores' table.
    pub(super) changes: Vec<(Key, Option<Mac>)>,
    pub(super) actions: Vec<NeighbourAction<P>>,
}

impl<P> Neighbours<P> {
    pub(super) fn new() -> Self {
        let entries = HashMap::default();
        Self {
            entries,
            timeout: RETRY,
            pinned: 0,
            resolving: 0,
            held: 0,
            changes: Vec::new(),
            actions: Vec::new(),
        }
    }

    fn entry(&mut self, key: Key) -> &mut Entry<P> {
        self.entries.entry(key).or_insert_with(|| Entry {
            mac: None,
            used: false,
            standing: NeighbourState::Unresolved,
            role: Role::Host,
            dead: false,
            due: Nanos::ZERO,
            tries: 0,
            held: Vec::new(),
        })
    }

    pub(super) fn set_role(&mut self, key: Key, role: Role) {
        let entry = self.entry(key);
        entry.role = role;
        if role != Role::EqualCost && std::mem::take(&mut entry.dead) {
            self.actions.push(NeighbourAction::SetDead(key, false));
        }
    }

    /// Takes on a configuration. What was learnt stays, if its link does.
    pub(super) fn configure(
        &mut self,
        fixed: &[Neighbour],
        timeout: Nanos,
        exists: impl Fn(LinkId) -> bool,
    ) {
        self.timeout = timeout;
        let listed: HashSet<Key> = fixed.iter().map(|n| (n.link, n.ip)).collect();
        for (key, entry) in &mut self.entries {
            if !exists(key.0) || entry.standing == NeighbourState::Static && !listed.contains(key) {
                entry.forget(*key, &mut self.changes, &mut self.actions);
            }
        }
        self.fix(fixed);
        self.sweep();
    }

    /// Makes each of `fixed` a static entry.
    pub(super) fn fix(&mut self, fixed: &[Neighbour]) {
        for &Neighbour { link, ip, mac } in fixed {
            self.settle((link, ip), mac, NeighbourState::Static, Nanos::MAX);
        }
    }

    fn settle(&mut self, key: Key, mac: Mac, standing: NeighbourState, due: Nanos) {
        let entry = self.entry(key);
        let changed = entry.mac.replace(mac) != Some(mac);
        let was = std::mem::replace(&mut entry.standing, standing);
        (entry.due, entry.tries) = (due, 0);
        let held = std::mem::take(&mut entry.held);
        // Being heard is not enough: a gateway that is deaf still asks for the router.
        if standing != NeighbourState::Stale && std::mem::take(&mut entry.dead) {
            self.actions.push(NeighbourAction::SetDead(key, false));
        }
        self.resolving -= usize::from(was == NeighbourState::Resolving);
        self.held -= held.len();
        self.changes.extend(changed.then_some((key, Some(mac))));
        self.actions.extend(held.into_iter().map(|packet| NeighbourAction::Send(mac, packet)));
    }

    /// Sends `packet` to `key`, now or once it answers. It comes back if there is no room to wait.
    pub(super) fn send(&mut self, key: Key, packet: P, now: Nanos) -> Result<(), P> {
        let known = self.entries.get_mut(&key).map(|entry| {
            entry.used = true;
            entry.mac
        });
        if let Some(Some(mac)) = known {
            self.actions.push(NeighbourAction::Send(mac, packet));
            return Ok(());
        }
        if known.is_none() && (self.resolving >= MAX_RESOLVING || !self.make_room()) {
            return Err(packet);
        }
        let full = self.held >= MAX_HELD;
        let entry = self.entry(key);
        if entry.standing == NeighbourState::Unresolved {
            (entry.standing, entry.due, entry.tries) = (NeighbourState::Resolving, now + RETRY, 1);
            // Each may always hold its first packet.
            entry.held.push(packet);
            self.resolving += 1;
            self.actions.push(NeighbourAction::Solicit(key, None));
        } else if full || entry.held.len() >= MAX_HELD_FOR_ONE {
            return Err(packet);
        } else {
            entry.held.push(packet);
        }
        self.held += 1;
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.entries.len() >= MAX_LEARNT + self.pinned
    }

    /// A neighbour that traffic needs displaces one that none has used.
    fn make_room(&mut self) -> bool {
        if self.is_full() {
            let spare = |entry: &Entry<P>| {
                entry.standing == NeighbourState::Stale && !entry.is_gateway() && !entry.used
            };
            let mut room = MAX_RESOLVING;
            for (key, entry) in self.entries.iter_mut().filter(|(_, entry)| spare(entry)).take(room)
            {
                entry.forget(*key, &mut self.changes, &mut self.actions);
                room -= 1;
            }
            if room < MAX_RESOLVING {
                self.sweep();
            }
        }
        !self.is_full()
    }

    /// `mac` is `None` if the message confirms the known address without repeating it.
    pub(super) fn learn(&mut self, key: Key, mac: Option<Mac>, evidence: Confirmation, now: Nanos) {
        let (standing, known) = match self.entries.get(&key) {
            Some(entry) => (entry.standing, entry.mac),
            None if evidence.creates && !self.is_full() => (NeighbourState::Unresolved, None),
            None => return,
        };
        let Some(mac) =
            mac.or(known).filter(|mac| mac.is_station() && standing != NeighbourState::Static)
        else {
            return;
        };
        let stale_until = now + Nanos(self.timeout.0.saturating_mul(STALE_TIMEOUTS));
        match known {
            Some(known) if known != mac && !evidence.overrides => {
                if standing == NeighbourState::Reachable {
                    self.settle(key, known, NeighbourState::Stale, stale_until);
                }
            }
            _ if evidence.solicited => {
                self.settle(key, mac, NeighbourState::Reachable, now + self.timeout)
            }
            Some(known) if known == mac => {}
            _ => self.settle(key, mac, NeighbourState::Stale, stale_until),
        }
    }

    /// Anyone could be at the far end of a link that has been down.
    pub(super) fn doubt_port(&mut self, port: usize, now: Nanos) {
        let on_port = self.entries.iter_mut().filter(|((link, _), _)| link.port() == port);
        for (_, entry) in on_port
            .filter(|(_, e)| !matches!(e.standing, NeighbourState::Static | NeighbourState::Stale))
        {
            (entry.due, entry.tries) = (now, 0);
        }
    }

    /// Ages, refreshes and retries. `take_used` tells whether an lcore has sent to a neighbour.
    pub(super) fn tick(&mut self, now: Nanos, take_used: impl Fn(Key) -> bool) {
        for (&key, entry) in &mut self.entries {
            let ages = !(entry.is_gateway() || entry.standing == NeighbourState::Static);
            entry.used = entry.used || ages && take_used(key);
            if entry.standing == NeighbourState::Reachable && now >= entry.due {
                let lasts = Nanos(self.timeout.0.saturating_mul(STALE_TIMEOUTS));
                (entry.standing, entry.due) = (NeighbourState::Stale, now + lasts);
            }
            if entry.standing == NeighbourState::Stale
                && (std::mem::take(&mut entry.used) || entry.is_gateway())
            {
                (entry.standing, entry.due, entry.tries) = (NeighbourState::Probing, now, 0);
            }
            if entry.standing == NeighbourState::Unresolved
                && entry.role == Role::EqualCost
                && !entry.dead
            {
                (entry.standing, entry.due, entry.tries) = (NeighbourState::Resolving, now, 0);
            }
            match entry.standing {
                _ if now < entry.due => {}
                NeighbourState::Unresolved if entry.dead => {
                    entry.due = now + RETRY;
                    self.actions.push(NeighbourAction::Solicit(key, None));
                }
                NeighbourState::Resolving | NeighbourState::Probing if entry.tries < TRIES => {
                    (entry.due, entry.tries) = (now + RETRY, entry.tries + 1);
                    // The last try goes to everyone, in case the address has a new holder.
                    let holder = entry.mac.filter(|_| entry.tries < TRIES);
                    self.actions.push(NeighbourAction::Solicit(key, holder));
                }
                NeighbourState::Resolving | NeighbourState::Probing | NeighbourState::Stale => {
                    if entry.role == Role::EqualCost && !std::mem::replace(&mut entry.dead, true) {
                        self.actions.push(NeighbourAction::SetDead(key, true));
                    }
                    entry.forget(key, &mut self.changes, &mut self.actions)
                }
                _ => {}
            }
        }
        self.sweep();
    }

    /// Removes what has been forgotten, and counts the rest afresh.
    fn sweep(&mut self) {
        self.entries
            .retain(|_, entry| entry.is_gateway() || entry.standing != NeighbourState::Unresolved);
        let count =
            |test: fn(&Entry<P>) -> bool| self.entries.values().filter(|entry| test(entry)).count();
        self.pinned = count(|entry| entry.is_gateway() || entry.standing == NeighbourState::Static);
        self.resolving = count(|entry| entry.standing == NeighbourState::Resolving);
        self.held = self.entries.values().map(|entry| entry.held.len()).sum();
    }

    pub(super) fn held(&self) -> impl Iterator<Item = &P> {
        self.entries.values().flat_map(|entry| &entry.held)
    }

    pub fn list(&self) -> Vec<(LinkId, IpAddr, Option<Mac>, NeighbourState)> {
        let mut list = Vec::from_iter(
            self.entries.iter().map(|(&(link, ip), e)| (link, ip, e.mac, e.standing)),
        );
        list.sort_unstable_by_key(|&(link, ip, ..)| (link, ip));
        list
    }
}

impl<P> Entry<P> {
    fn is_gateway(&self) -> bool {
        self.role != Role::Host
    }

    fn forget(
        &mut self,
        key: Key,
        changes: &mut Vec<(Key, Option<Mac>)>,
        actions: &mut Vec<NeighbourAction<P>>,
    ) {
        changes.extend(self.mac.take().map(|_| (key, None)));
        self.standing = NeighbourState::Unresolved;
        actions.extend(self.held.drain(..).map(NeighbourAction::Abandon));
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::NeighbourAction::*;
    use super::*;

    const MAC: Mac = Mac::new([2, 0, 0, 0, 0, 1]);
    const OTHER: Mac = Mac::new([2, 0, 0, 0, 0, 2]);
    const ANSWER: Confirmation = Confirmation { solicited: true, overrides: true, creates: false };
    const QUESTION: Confirmation =
        Confirmation { solicited: false, overrides: true, creates: true };

    fn key(n: u32) -> Key {
        (LinkId::untagged(0), Ipv4Addr::from(n).into())
    }

    fn cache(fixed: &[Neighbour]) -> Neighbours<u32> {
        let mut cache = Neighbours::new();
        cache.configure(fixed, Nanos::from_secs(10), |_| true);
        cache
    }

    fn at(cache: &mut Neighbours<u32>, seconds: u64) -> Vec<NeighbourAction<u32>> {
        cache.tick(Nanos::from_secs(seconds), |_| false);
        std::mem::take(&mut cache.actions)
    }

    #[test]
    fn packets_wait_in_order_for_an_answer_or_for_three_tries() {
        let mut cache = cache(&[]);
        (1..=2).for_each(|packet| cache.send(key(1), packet, Nanos::ZERO).unwrap());
        cache.learn(key(1), Some(MAC), ANSWER, Nanos::ZERO);
        assert_eq!(at(&mut cache, 0), [Solicit(key(1), None), Send(MAC, 1), Send(MAC, 2)]);

        cache.send(key(2), 3, Nanos::ZERO).unwrap();
        (0..3).for_each(|second| assert_eq!(at(&mut cache, second), [Solicit(key(2), None)]));
        assert_eq!(at(&mut cache, 3), [Abandon(3)]);
        assert_eq!((cache.list().len(), cache.held), (1, 0));
    }

    #[test]
    fn a_used_entry_is_refreshed_and_an_unused_one_ages_away() {
        let mut cache = cache(&[]);
        for n in [1, 2] {
            cache.learn(key(n), Some(MAC), Confirmation { creates: true, ..ANSWER }, Nanos::ZERO);
        }
        cache.tick(Nanos::ZERO, |used| used == key(1));
        assert_eq!(at(&mut cache, 9), []);
        for (second, to) in [(10, Some(MAC)), (11, Some(MAC)), (12, None)] {
            assert_eq!(at(&mut cache, second), [Solicit(key(1), to)]);
        }
        cache.learn(key(1), Some(OTHER), ANSWER, Nanos::from_secs(12));
        assert_eq!(cache.changes.last(), Some(&(key(1), Some(OTHER))));
        at(&mut cache, 22);
        assert_eq!((at(&mut cache, 222), cache.list().len()), (vec![], 0));
        assert!([1, 2].iter().all(|&n| cache.changes.contains(&(key(n), None))));
    }

    #[test]
    fn static_entries_and_polite_advertisements_change_nothing() {
        let mut cache = cache(&[Neighbour { link: key(1).0, ip: key(1).1, mac: MAC }]);
        cache.learn(key(1), Some(OTHER), ANSWER, Nanos::ZERO);
        cache.learn(key(2), Some(MAC), QUESTION, Nanos::ZERO);
        cache.learn(key(2), Some(OTHER), Confirmation { overrides: false, ..ANSWER }, Nanos::ZERO);
        cache.learn(key(3), Some(OTHER), ANSWER, Nanos::ZERO);
        assert_eq!(Vec::from_iter(cache.list().iter().map(|entry| entry.2)), [Some(MAC); 2]);
    }

    #[test]
    fn floods_and_scans_stay_bounded_and_leave_room_for_real_traffic() {
        let mut cache = cache(&[]);
        (0..100_000).for_each(|n| cache.learn(key(n), Some(MAC), QUESTION, Nanos::ZERO));
        assert_eq!(cache.list().len(), MAX_LEARNT);
        let waiting = (200_000..300_000)
            .flat_map(|n| [n; 10])
            .filter(|&n| cache.send(key(n), n, Nanos::ZERO).is_ok());
        assert!((MAX_HELD..=MAX_HELD + MAX_RESOLVING).contains(&waiting.count()));
        assert_eq!((cache.resolving, cache.list().len()), (MAX_RESOLVING, MAX_LEARNT));

        cache.set_role(key(500_000), Role::Gateway);
        assert_eq!(cache.send(key(500_000), 0, Nanos::ZERO), Ok(()));
    }
}
