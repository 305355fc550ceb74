//! Recognising a packet that was captured twice: coming and going, or on two links.

use foldhash::HashMap;

use super::super::Direction;

/// A packet is remembered for between one and two of these spans, in nanoseconds or in packets.
const SPAN: i128 = 5_000_000_000;
const MOST: usize = 1 << 19;

/// Where on its way a packet was captured, which tells a second capture of it from a repeat.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    /// An index into the capture's links.
    pub link: u16,
    pub direction: Option<Direction>,
    pub hop_limit: u8,
    /// A hash of the sender's MAC address.
    pub sender: u16,
}

impl Sighting {
    /// On one link, and with no directions, only a router's work shows that two are different places.
    fn is_where(self, other: Self) -> bool {
        let was_routed = self.hop_limit != other.hop_limit && self.sender != other.sender;
        (self.link, self.direction) == (other.link, other.direction) && !was_routed
    }
}

/// How often packets that look alike were seen, at each of a few places.
type Places = [Option<(Sighting, u32)>; 4];

/// A detector of packets that were captured twice. It remembers those of the last few seconds.
#[derive(Default)]
pub struct Copies {
    recent: HashMap<u64, Places>,
    older: HashMap<u64, Places>,
    recent_since: Option<i128>,
}

impl Copies {
    /// A source may send packets that are all alike, so one is a copy only if some other place has seen
    /// more of them.
    pub fn is_copy(&mut self, identity: u64, time: i128, sighting: Sighting) -> bool {
        if time - *self.recent_since.get_or_insert(time) > SPAN || self.recent.len() >= MOST {
            std::mem::swap(&mut self.recent, &mut self.older);
            self.recent.clear();
            self.recent_since = Some(time);
        }
        let places = self
            .recent
            .entry(identity)
            .or_insert_with(|| self.older.remove(&identity).unwrap_or_default());
        let most = places.iter().flatten().map(|&(_, count)| count).max().unwrap_or(0);
        let own =
            places.iter_mut().find(|place| place.is_none_or(|(known, _)| known.is_where(sighting)));
        own.is_none_or(|place| {
            let (_, count) = place.get_or_insert((sighting, 0));
            *count = count.saturating_add(1);
            *count <= most
        })
    }
}
