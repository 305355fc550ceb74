//! Finding the subscriber that a packet belongs to.

use std::cmp::Reverse;

use foldhash::HashMap;
use laneway_qos::tree::{Member, Slot};

use super::address_map::{AddressMap, Steps, span};
use super::classifier::BURST;
use crate::ethernet;
use crate::flow::Ip;
use crate::key::Addresses;

/// What tells a port's subscribers apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SubscriberKey {
    Source,
    Destination,
    /// The one that the packet leaves by.
    Vlan,
}

/// A map from addresses or VLANs to a port's subscribers. The longest prefix wins.
#[derive(Debug)]
pub struct Directory {
    by: SubscriberKey,
    addresses: AddressMap,
    vlans: HashMap<[u16; 2], Slot>,
    unlisted: Slot,
}

impl Directory {
    /// `slots` has one for each of `members`.
    pub fn new(by: SubscriberKey, members: &[Member], slots: &[Slot]) -> Self {
        let all = || members.iter().zip(slots.iter().copied());
        let unlisted = all().find(|(member, _)| member.is_default()).map_or(0, |(_, slot)| slot);
        let steps = |v6: bool| {
            let owned = all()
                .flat_map(|(member, slot)| member.addresses.iter().map(move |net| (net, slot)));
            let of_version = owned.filter(|(net, _)| net.addr().is_ipv6() == v6);
            flatten(of_version.map(|(net, slot)| (span(net), slot)).collect(), unlisted)
        };
        let vlans = all().filter_map(|(member, slot)| Some((member.vlans?, slot))).collect();
        Self { by, addresses: AddressMap::new(&steps(false), steps(true)), vlans, unlisted }
    }

    /// `vlans` gives those of the link that the packet leaves by.
    #[inline(always)]
    pub fn find(&self, addresses: Option<Addresses>, vlans: impl FnOnce() -> [u16; 2]) -> Slot {
        let end = usize::from(self.by == SubscriberKey::Destination);
        match addresses {
            _ if self.by == SubscriberKey::Vlan => {
                self.vlans.get(&vlans()).copied().unwrap_or(self.unlisted)
            }
            Some(Addresses::V4(ends)) => self.addresses.v4(ends[end]),
            Some(Addresses::V6(ends)) => self.addresses.v6(ends[end]),
            None => self.unlisted,
        }
    }

    /// Gives `slots` the subscribers of up to [`BURST`] frames that are ready to be sent.
    #[inline(always)]
    pub fn of_frames<'a>(
        &self,
        frames: impl Iterator<Item = &'a [u8]> + Clone,
        slots: &mut [Slot],
    ) {
        let (mut addresses, mut unusual) = ([0; BURST], 0u64);
        let (end, by_address) =
            (usize::from(self.by == SubscriberKey::Destination), self.by != SubscriberKey::Vlan);
        for (place, frame) in frames.clone().take(BURST).enumerate() {
            match frame.first_chunk::<34>() {
                Some(start) if by_address && start[12..14] == ethernet::IPV4.to_be_bytes() => {
                    addresses[place] = u32::from_be_bytes(start[26..].as_chunks().0[end]);
                }
                _ => unusual |= 1 << place,
            }
        }
        self.addresses.all_v4(&addresses, slots);
        if unusual != 0 {
            for ((place, frame), slot) in frames.enumerate().zip(slots) {
                if unusual >> (place % BURST) & 1 == 1 {
                    *slot = self.of_frame(frame);
                }
            }
        }
    }

    #[inline(never)]
    fn of_frame(&self, frame: &[u8]) -> Slot {
        self.find(Ip::in_frame(frame).map(Addresses::of), || ethernet::vlans(frame).0)
    }
}

/// Prefixes lie inside each other or apart, so those that hold an address form a stack.
fn flatten(mut prefixes: Vec<((u128, u128), Slot)>, unlisted: Slot) -> Steps {
    prefixes.sort_unstable_by_key(|&((first, last), _)| (first, Reverse(last)));
    let (mut steps, mut open) = (vec![(0, unlisted)], Vec::<(u128, Slot)>::new());
    let mut begin = |start: u128, slot: Slot| {
        steps.pop_if(|step| step.0 == start);
        steps.push((start, slot));
    };
    for next in prefixes.into_iter().map(Some).chain([None]) {
        let start = next.map_or(u128::MAX, |((first, _), _)| first);
        while let Some((last, _)) = open.pop_if(|(last, _)| *last < start) {
            begin(last + 1, open.last().map_or(unlisted, |outer| outer.1));
        }
        if let Some(((first, last), slot)) = next {
            begin(first, slot);
            open.push((last, slot));
        }
    }
    steps
}
